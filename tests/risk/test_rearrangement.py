import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from tests.helpers import close


def test_paretos_against_the_closed_forms():
    low, high = rk.worst_var([rk.Pareto(2, 1)] * 8, 0.99)
    assert low <= 2 * np.sqrt(8 * 7 / 0.01) - 8 <= high < 1.001 * low
    close(rk.best_var([rk.Pareto(2, 1)] * 8, 0.99), [9, 9], 1e-3)


@pytest.mark.slow
def test_a_pair_with_a_model_against_makarovs_bounds():
    total = rk.Compound(rk.Poisson(3), rk.Exponential(1))
    lines, u = {"model": total, "law": rk.Lognormal(1, 0.5)}, np.linspace(0, 1, 2001)[1:-1]
    add = lambda x, y: rk.closed_form(total).ppf(x) + stats.lognorm(0.5, scale=np.e).ppf(y)
    close(rk.worst_var(lines, 0.9), [add(0.9 + u / 10, 1 - u / 10).min()] * 2, 5e-4)
    close(rk.best_var(lines, 0.9), [add(0.9 * u, 0.9 - 0.9 * u).max()] * 2, 5e-4)


def test_small_tables_against_a_linear_programme():
    random, outcomes = np.random.default_rng(0), np.indices([4] * 4).reshape(4, -1)
    margins = (outcomes[:, None] == np.arange(4)[:, None]).reshape(16, -1)
    for _ in range(8):
        values, probs = random.integers(0, 12, (4, 4)), random.dirichlet([2] * 4, 4)
        sums = np.take_along_axis(values, outcomes, 1).sum(axis=0)
        low, high = rk.best_var(list(map(rk.Discrete, values, probs)), 0.9)
        below, at = (
            -optimize.linprog(-1.0 * event, A_eq=margins, b_eq=probs.ravel()).fun
            for event in (sums < low, sums <= high)
        )
        assert low == high
        assert below < 0.9 <= at


def test_in_the_worst_case_many_loans_default_in_equal_numbers():
    close(rk.worst_var([rk.Binomial(1, 0.00435)] * 100, 0.99), [43, 43])


@pytest.mark.parametrize(
    ("lines", "level", "cause"), [([], 0.9, "empty"), ([rk.Poisson(1)], 1, "level")]
)
def test_bad_input_is_named(lines, level, cause):
    with pytest.raises(ValueError, match=cause):
        rk.worst_var(lines, level)


@pytest.mark.slow
def test_a_solver_that_gives_up_leaves_sure_bounds(monkeypatch):
    random = np.random.default_rng(0)
    values, probs = random.integers(0, 12, (4, 4)), random.dirichlet([2] * 4, 4)
    lines = list(map(rk.Discrete, values, probs))
    exact, _ = rk.best_var(lines, 0.9)
    stuck = optimize.OptimizeResult(success=False, status=4, message="numerical difficulties")
    monkeypatch.setattr(optimize, "linprog", lambda *_, **__: stuck)
    with pytest.warns(rk.AccuracyWarning, match="apart"):
        low, high = rk.best_var(lines, 0.9)
    assert low <= exact <= high
