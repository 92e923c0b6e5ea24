import itertools

import numpy as np
import pytest
from scipy import stats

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


def test_small_tables_against_every_pairing():
    tails = np.array([[1, 2, 7, 9], [1, 4, 5, 11], [2, 3, 3, 8.0]])
    orders = [list(order) for order in itertools.permutations(range(4))]
    best = max((tails[0] + tails[1, i] + tails[2, j]).min() for i in orders for j in orders)
    low, high = rk.worst_var(
        [rk.Discrete([0, *x], [0.6, 0.1, 0.1, 0.1, 0.1]) for x in tails], 0.6001
    )
    assert best <= low <= high <= tails.mean(axis=1).sum()


@pytest.mark.parametrize(
    ("lines", "level", "cause"), [([], 0.9, "empty"), ([rk.Poisson(1)], 1, "level")]
)
def test_bad_input_is_named(lines, level, cause):
    with pytest.raises(ValueError, match=cause):
        rk.worst_var(lines, level)
