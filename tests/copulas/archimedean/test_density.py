import jax
import mpmath as mp
import numpy as np
import pytest

import jaxrisk as rk
from tests.copulas import definitions
from tests.helpers import close, interpreted, slope

Nested, Mixed = rk.Archimedean, rk.CompoundArchimedean
slow = pytest.mark.slow

POINTS = np.array(
    [
        [0.3, 0.31, 0.29, 0.305, 0.32],
        [0.2, 0.5, 0.7, 0.9, 0.35],
        [1e-30, 1 - 1e-12, 1e-5, 0.5, 1 - 1e-4],
        [1 - 1e-9, 1 - 3e-9, 1 - 2e-10, 1 - 1e-8, 1 - 1e-9],
        [1e-20, 2e-20, 3e-19, 1e-21, 1e-20],
    ]
)


def holds_to_the_definition(copula, digits=1500):
    u = POINTS[:, : copula.dimension]
    with mp.workdps(digits):
        close(copula.cdf(u), [definitions.cdf(copula, row) for row in u], 1e-10)
        close(copula.logpdf(u), [definitions.logpdf(copula, row) for row in u], 1e-10, 1e-10)


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=slow)])
@pytest.mark.parametrize(
    ("family", "thetas"),
    [
        (rk.Clayton, [1e-9, 2, 15]),
        (rk.Gumbel, [1, 1 + 1e-9, 2, 40]),
        (rk.Frank, [1e-9, 5, 800]),
        (rk.Joe, [1, 1 + 1e-9, 3, 40]),
        (rk.AMH, [0, 0.5, 0.999999]),
    ],
)
def test_flat_copulas_at_the_extremes(family, thetas, dimension):
    for theta in thetas:
        holds_to_the_definition(Nested(family(theta), dimension))


@pytest.mark.parametrize(
    "generator", [rk.Frank(-60), rk.Frank(-1e-9), rk.AMH(-1), rk.Clayton(-0.01)]
)
def test_negative_dependence(generator):
    holds_to_the_definition(Nested(generator, 2), 300)


def test_negative_clayton_is_zero_outside_its_support():
    pair = Nested(rk.Clayton(-0.5), 2)
    close(
        pair.cdf([[0.1, 0.1], [1e-60, 1], [0.5, 0.6]]), [0, 1e-60, (0.5**0.5 + 0.6**0.5 - 1) ** 2]
    )
    close(pair.logpdf([[0.1, 0.1], [0.5, 0.6]]), [-np.inf, np.log(0.5 / 0.3**0.5)])
    close(Nested(rk.Clayton(-1), 2).cdf([0.7, 0.6]), 0.3)


def three_levels(kind, top, middle, bottom):
    return kind(top, [3, kind(middle, [kind(bottom, [4, 0]), 1, 2])])


TREES = {
    "Gumbel": three_levels(Nested, *map(rk.Gumbel, [1.5, 1.5, 12])),
    "Clayton": three_levels(Nested, *map(rk.Clayton, [1e-9, 2, 9])),
    "Frank": three_levels(Nested, *map(rk.Frank, [2, 40, 90])),
    "Joe": three_levels(Nested, *map(rk.Joe, [1, 6, 9])),
    "AMH": three_levels(Nested, *map(rk.AMH, [0.2, 0.2, 0.99])),
    "whole": three_levels(Mixed, rk.Joe(2), rk.Frank(3), rk.AMH(0.4)),
    "continuous": three_levels(Mixed, rk.AMH(0.6), rk.Gumbel(2), rk.Gumbel(1.2)),
    "siblings": Mixed(rk.Frank(4), [Mixed(rk.Clayton(2), [0, 3]), Mixed(rk.Joe(2), [1, 2, 4])]),
}


@pytest.mark.parametrize(
    "name", ["Gumbel", *(pytest.param(x, marks=slow) for x in list(TREES)[1:])]
)
def test_trees(name):
    holds_to_the_definition(TREES[name], 700)


@slow
def test_a_gamma_frailty_over_children():
    tree, u = three_levels(Mixed, rk.Clayton(0.3), rk.Gumbel(2), rk.Clayton(0.5)), POINTS[1]
    with mp.workdps(200):
        close(tree.logpdf(u), definitions.logpdf(tree, u), 1e-10)


@slow
@pytest.mark.parametrize(
    "generator", [rk.Clayton(3), rk.Gumbel(10), rk.Frank(38), rk.Joe(6), rk.AMH(0.9)]
)
def test_a_hundred_dimensions(generator):
    u = np.random.default_rng(1).uniform(0.3, 0.9, 100)
    with mp.workdps(3200):
        close(Nested(generator, 100).logpdf(u), definitions.flat_logpdf(generator, u), 1e-10)


@slow
@pytest.mark.parametrize(
    ("generator", "size"), [(rk.Gumbel(2), 30), (rk.Clayton(2), 90), (rk.Frank(5), 30)]
)
def test_large_groups_of_equal_theta_are_the_flat_copula(generator, size):
    u = np.random.default_rng(2).uniform(size=(4, 2 * size))
    tree = Nested(generator, [Nested(generator, range(i, 2 * size, 2)) for i in (0, 1)])
    close(tree.logpdf(u), Nested(generator, 2 * size).logpdf(u), 1e-10)


@pytest.mark.slow
def test_limits_on_the_edges():
    u = np.array([[0, 0.4], [1, 0.4], [0, 0], [1, 1]])
    for generator, limits in [
        (rk.Clayton(2), [0, 3 * 0.4**2, np.inf, 3]),
        (rk.Gumbel(2), [0, 0, np.inf, np.inf]),
        (rk.Joe(2), [2 * 0.6, 0, 2, np.inf]),
        (rk.Frank(2), 2 * np.exp([-0.8, -1.2, 0, 0]) / -np.expm1(-2)),
        (rk.Gumbel(1), [1, 1, 1, 1]),
    ]:
        close(Nested(generator, 2).pdf(u), limits)
        close(Nested(generator, 2).cdf(u), [0, 0.4, 0, 1], 1e-14)
    slopes = jax.jacfwd(lambda x: Nested(rk.AMH(0.5), 2).cdf([[x, 0.4], [1 - x, 0.4]]))(0.0)
    close(slopes, [0.4 / 0.7, -0.4 * 0.7])


@slow
@pytest.mark.parametrize(
    ("family", "thetas"),
    [(rk.Gumbel, [1, 1]), (rk.Clayton, [0, 0]), (rk.Frank, [2, 2]), (rk.AMH, [0.1, 0.7])],
)
def test_gradients_even_where_the_parameters_meet_their_bounds(family, thetas):
    tree = lambda a, b: Nested(family(a), [0, Nested(family(b), [1, 2])])
    u, (a, b), h = np.array([0.2, 0.6, 0.7]), thetas, 1e-7
    slopes = interpreted(jax.grad(lambda a, b, u: tree(a, b).logpdf(u), (0, 1, 2)))(
        float(a), float(b), u
    )
    at = tree(a, b).logpdf(u)
    close(slopes[1], (tree(a, b + h).logpdf(u) - at) / h, 1e-5)
    close(slopes[0] + slopes[1], (tree(a + h, b + h).logpdf(u) - at) / h, 1e-5)
    close(slopes[2][0], slope(lambda x: tree(a, b).logpdf([x, 0.6, 0.7]), 0.2), 1e-6, 1e-9)


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_leaves_or_the_groups():
    def operations(groups, size):
        children = [Nested(rk.Frank(3), range(i * size, (i + 1) * size)) for i in range(groups)]
        traced = jax.jit(lambda tree, u: tree.logpdf(u)).lower
        text = traced(Nested(rk.Frank(2), children), np.ones((4096, groups * size))).as_text()
        return text.count("stablehlo.")

    assert operations(6, 40) < 1.3 * operations(2, 20)


def test_a_bad_tree_under_tracing_is_nan():
    cdf = jax.jit(lambda a: Nested(rk.Gumbel(a), [0, Nested(rk.Gumbel(2), [1, 2])]).cdf([0.5] * 3))
    assert np.isfinite(cdf(2.0))
    assert np.isnan(cdf(2.1))


def test_the_repr_shows_the_tree():
    assert repr(Nested(rk.Joe(2), [0, Nested(rk.Joe(3), range(1, 40))])) == (
        "Archimedean(Joe(theta=2), [\n    0,\n    Archimedean(Joe(theta=3), range(1, 40)),\n])"
    )
