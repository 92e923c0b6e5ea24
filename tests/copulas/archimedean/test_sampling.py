import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.copulas.archimedean.test_density import TREES, Mixed, Nested, three_levels
from tests.helpers import KEY, close

DRAWS = 200_000


def follows_its_law(copula):
    draws = np.asarray(copula.sample(KEY, DRAWS))
    assert ((draws > 0) & (draws < 1)).all()
    assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-4
    rng = np.random.default_rng(0)
    points = np.vstack([rng.choice([0.02, 0.4, 0.8, 0.99, 1], (20, copula.dimension)), draws[:20]])
    expected = np.asarray(copula.cdf(points))
    seen = np.array([(draws <= point).all(axis=1).mean() for point in points])
    assert (
        abs(seen - expected) <= 4.5 * np.sqrt(expected * abs(1 - expected) / DRAWS) + 1e-5
    ).all()
    tau = np.asarray(copula.tau())
    for i, j in itertools.combinations(range(copula.dimension), 2):
        # The estimate's spread shrinks as tau nears 1, so this is sharp for strong dependence.
        margin = 0.008 * (1 - abs(tau[i, j])) ** 0.5 + 1e-6
        close(stats.kendalltau(draws[:, i], draws[:, j])[0], tau[i, j], 0, margin)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "thetas"),
    [
        (rk.Clayton, [-1, -0.6, 0, 1e-9, 2, 1e4]),
        (rk.Gumbel, [1, 2, 500]),
        (rk.Frank, [-900, -3, 0, 5, 2000]),
        (rk.Joe, [1, 2, 300]),
        (rk.AMH, [-1, 0, 0.9999]),
    ],
)
def test_flat_pairs(family, thetas):
    for theta in thetas:
        follows_its_law(Nested(family(theta), 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
def test_trees(name):
    follows_its_law(TREES[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "thetas"),
    [
        (rk.Clayton, [[0.05, 0.5, 3], [40, 100, 1e4], [0, 0, 2]]),
        (rk.Frank, [[0.5, 2, 5], [300, 800, 1500], [0, 3, 3]]),
        (rk.Joe, [[1.2, 1.5, 3], [30, 31, 200]]),
    ],
)
def test_frailties_that_are_never_drawn(family, thetas):
    for levels in thetas:
        follows_its_law(three_levels(Nested, *map(family, levels)))


@pytest.mark.slow
def test_continuous_frailties_under_one_that_is_never_drawn():
    for top, middle in [(1.5, 2), (100, 5)]:
        follows_its_law(three_levels(Mixed, rk.Joe(top), rk.Frank(middle), rk.Clayton(3)))


def test_the_upper_tail_reaches_the_margins_with_its_digits():
    lines = np.asarray(
        rk.Portfolio([rk.Pareto(1, 1)] * 2, Nested(rk.Gumbel(2), 2)).sample(KEY, 10**6)
    )
    survival = 1 / (1 + lines.max())
    # Had it come as 1 - u, it would be a multiple of 2**-53.
    assert 0.001 < survival * 2**53 % 1 < 0.999
    close((lines > 999).mean(axis=0), 1e-3, 0.15)


def test_a_gradient_through_draws_is_refused():
    with pytest.raises(TypeError, match="gradient refused"):
        jax.grad(lambda theta: Nested(rk.Frank(theta), 3).sample(KEY, 10).sum())(2.0)
