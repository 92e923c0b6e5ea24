import numpy as np
import pytest
from scipy import integrate, stats

import jaxrisk as rk
from tests.helpers import close

RULES = ["mean", "round", "upper", "lower"]


@pytest.mark.parametrize(("rule", "top"), [("upper", 1), ("round", 0.5), ("lower", 0)])
def test_cell_rules_keep_their_digits_in_the_tail(rule, top):
    law = rk.discretize(rk.Gamma(2, 1), rk.Grid(2, 64, rule))
    survival = stats.gamma(2).sf(2 * (np.arange(64) + top))
    close(law.probs, -np.diff(survival, prepend=1, append=0), 1e-11)
    close(law.values[:-1], 2 * np.arange(64))


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (rk.Gamma(2, 1), stats.gamma(2)),
        (rk.Pareto(0.7, 3), stats.lomax(0.7, scale=3)),
        (rk.Lognormal(0, 5), stats.lognorm(5)),
    ],
    ids=["gamma", "no mean", "huge mean"],
)
def test_mean_rule_shares_each_amount_between_its_neighbours(law, twin):
    survival = [
        integrate.quad(twin.sf, 2 * k, 2 * k + 2, epsabs=0, epsrel=1e-12)[0] / 2 for k in range(64)
    ]
    rounded = rk.discretize(law, rk.Grid(2, 64))
    close(rounded.probs, -np.diff(survival, prepend=1, append=0), 1e-9)
    close(rounded.mean(), law.mean(), 1e-12)


@pytest.mark.parametrize(
    ("rule", "want"),
    [
        ("mean", [0.3, 0.45, 0.05, 0.2]),
        ("round", [0.4, 0.4, 0, 0.2]),
        ("upper", [0.4, 0.4, 0, 0.2]),
        ("lower", [0, 0.7, 0.1, 0.2]),
    ],
)
def test_atoms_on_the_grid_stay_and_the_rest_are_rounded(rule, want):
    rounded = rk.discretize(
        rk.Discrete([0.25, 1, 1.5, 7.2], [0.4, 0.3, 0.1, 0.2]), rk.Grid(1, 3, rule)
    )
    close(rounded.probs, want, atol=1e-15)
    close(rounded.values, [0, 1, 2, 7.2])


@pytest.mark.parametrize("rule", RULES)
def test_a_count_on_the_grid_is_unchanged(rule):
    rounded = rk.discretize(rk.Poisson(2).scaled(0.3), rk.Grid(0.1, 64, rule))
    close(rounded.probs[:-1:3], stats.poisson(2).pmf(np.arange(22)), 1e-11)
    assert np.count_nonzero(rounded.probs[:-1]) == 22


def test_a_count_off_the_grid_keeps_its_mean():
    close(rk.discretize(rk.Poisson(20).scaled(1), rk.Grid(0.7, 64)).mean(), 20, 1e-12)


@pytest.mark.parametrize("rule", ["mean", "upper"])
def test_a_long_grid_of_odd_size_is_rounded_without_seams(rule):
    size, step = 2**17 + 5, 1e-5
    rounded = rk.discretize(rk.Exponential(1), rk.Grid(step, size, rule))
    within = -np.expm1(-step) / step if rule == "mean" else np.exp(-step)
    close(rounded.sf(step * np.arange(size)), within * np.exp(-step * np.arange(size)), 1e-10)
    close(rounded.stop_loss(step * size), np.exp(-step * size))
