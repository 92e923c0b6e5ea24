"""Like lines and short lines take their own paths to the same total."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.lattice.discretization import laid_out
from jaxrisk.lattice.tabulate import tabulate
from jaxrisk.numerics.checks import constant
from tests.helpers import close, in_numpy, interpreted, outcomes_of, slope

pytestmark = pytest.mark.slow

node, TAIL = rk.Archimedean, rk.TVaR(0.99)
LOANS = [
    rk.Discrete([0, 1 + i % 3 + 0.5 * (i == 7)], [0.99 - i / 500, 0.01 + i / 500])
    for i in range(40)
]
BOOKS = {
    "duplicates in a tree": rk.Portfolio(
        [rk.Poisson(2), rk.Gamma(2, 1)] * 3,
        rk.Survival(node(rk.Clayton(1), [1, node(rk.Clayton(2), [0, 2, 3, 4, 5])])),
    ),
    "short lines in a tree": rk.Portfolio(
        LOANS, node(rk.Frank(1), [node(rk.Frank(3), range(20)), node(rk.Frank(2), range(20, 40))])
    ),
    "short duplicates with their own loadings": rk.Portfolio(
        LOANS[:20] * 3, rk.Gaussian.from_loadings(np.tile(np.linspace(-0.2, 0.7, 20), 3))
    ),
}


@pytest.mark.parametrize("name", BOOKS)
def test_against_one_transform_for_each_line(name):
    book, step = BOOKS[name], constant(1)
    assert laid_out(book, step, 512) is not book
    with in_numpy():
        ours, plain = (
            tabulate(x, step, 512, "mean", "fft") for x in (laid_out(book, step, 512), book)
        )
        weights = np.maximum(np.arange(513.0) - 10, 0).clip(max=1)
        close(ours.rows.probs, plain.rows.probs, 0, 1e-12)
        close(ours.rows.atoms, plain.rows.atoms, 0, 1e-12)
        close(ours.weigh_parts(weights, step), plain.weigh_parts(weights, step), 1e-8, 1e-12)


def joe(theta, *children):
    return node(rk.Joe(theta), list(children))


@pytest.mark.parametrize(
    "copula",
    [
        joe(2, *range(6)),
        joe(1.2, joe(2, 0, 2), joe(3, 4, 1), 3, 5),
        joe(1.2, joe(2, joe(3, 5, 2), 0), joe(1.5, 4, 1, 3)),
    ],
    ids=["flat", "like nodes", "three levels"],
)
def test_like_lines_have_the_parts_of_their_own_node(copula):
    chances = [0.1, 0.3] * 3
    book = rk.Portfolio([rk.Binomial(2, p) for p in chances], copula)
    assert laid_out(book, constant(1), 64) is not book
    outcomes, probs = outcomes_of(copula, [stats.binom(2, p).cdf(range(3)) for p in chances])
    parts = [np.bincount(outcomes.sum(axis=1), probs * line) for line in outcomes.T]
    close(np.asarray(rk.aggregate(book).parts)[:13].T, parts, 0, 1e-8)


def loans(chances):
    copula = rk.Gaussian.from_loadings(np.ones(len(chances)) * 0.5)
    return rk.Portfolio([rk.Binomial(1, p) for p in chances], copula)


def by_recursion(chances):
    w = np.linspace(-8, 8, 401)
    pmf = np.eye(1, len(chances) + 1).repeat(len(w), axis=0)
    for p in stats.norm.cdf((stats.norm.ppf(chances)[:, None] - 0.5 * w) / 0.75**0.5):
        pmf += p[:, None] * (np.roll(pmf, 1, axis=1) - pmf)
    return np.average(pmf, 0, stats.norm.pdf(w))


def test_hundreds_of_loans():
    chances = np.linspace(0.001, 0.05, 300)
    losses, pmf = rk.aggregate(loans(chances)), by_recursion(chances)
    close(losses.pmf(np.arange(301)), pmf, 1e-8, 1e-12)
    close(rk.allocate(TAIL, losses).sum(), TAIL(rk.Discrete(np.arange(301), pmf)), 1e-8)
    with in_numpy():
        found = rk.aggregate(loans(chances), rk.Grid(1, 128)).sf(40)
    close(found, pmf[41:].sum(), 1e-8)


@pytest.mark.parametrize(
    "copula",
    [
        node(rk.Frank(3), 20),
        pytest.param(rk.Survival(node(rk.AMH(0.6), 20)), marks=pytest.mark.slow),
        pytest.param(rk.Gaussian.from_loadings(np.linspace(0, 0.7, 20)), marks=pytest.mark.slow),
    ],
    ids=["Frank", "turned", "factor"],
)
def test_the_moments_of_many_loans_are_those_of_their_table(copula):
    lines = [rk.Discrete([0, 1 + i % 3], [0.9, 0.1]) for i in range(18)] + [rk.Binomial(4, 0.1)] * 2
    losses = rk.aggregate(book := rk.Portfolio(lines, copula))
    table = rk.Discrete(losses.values, losses.probs)
    close([book.var(), book.cgf(0.2)], [table.var(), table.cgf(0.2)], 1e-7)


@pytest.mark.slow
def test_certain_loans_only_shift_a_cgf():
    loans, copula = [rk.Binomial(1, 0.1)] * 16, node(rk.Frank(3), 18)
    certain = rk.Portfolio([rk.Binomial(14, 1), rk.Discrete([0, 100], [0, 1]), *loans], copula)
    close(certain.cgf(-3), rk.Portfolio(loans, node(rk.Frank(3), 16)).cgf(-3) - 3 * 114)


def test_lines_with_slopes_are_no_duplicates():
    def sf(first):
        return rk.aggregate(loans([first] + [0.2] * 23), rk.Grid(1, 1024)).sf(8)

    expected = slope(lambda p: by_recursion(np.array([p] + [0.2] * 23))[9:].sum(), 0.2)
    close(jax.jvp(sf, (0.2,), (1.0,))[1], expected, 1e-6)


def test_known_duplicates_under_jit():
    lines = [rk.Discrete([0, 1], [0.5, 0.5]), rk.Discrete([0, 1, 2], [0.5, 0.3, 0.2])] * 2
    book = lambda theta: rk.Portfolio(lines, node(rk.Frank(theta), 4))
    none = interpreted(lambda theta: rk.aggregate(book(theta), rk.Grid(1, 8)).cdf(0))(2.0)
    close(none, book(2).copula.cdf([0.5] * 4), 1e-8)
