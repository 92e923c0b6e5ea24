"""The probability of a row of counts, however rare, against differences in 700 digits."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrisk as rk
from tests.copulas import definitions
from tests.helpers import close, slope

Nested, Mixed = rk.Archimedean, rk.CompoundArchimedean
slow = pytest.mark.slow
RATES = 0.06, 0.3, 2.0, 0.01, 40.0, 0.1, 0.1, 0.2, 0.05, 1.0


def poissons(copula):
    return rk.Portfolio([rk.Poisson(rate) for rate in RATES[: copula.dimension]], copula)


def by_definition(copula, row, digits=700):
    turned = isinstance(copula, rk.Survival)
    with mp.workdps(digits):
        cdf = lambda k, x: mp.exp(-x) * mp.fsum(x**j / mp.factorial(j) for j in range(k + 1))
        sides = [[cdf(k - i, mp.mpf(x)) for i in (0, 1)] for k, x in zip(row, RATES, strict=False)]
        sides = [[1 - bottom, 1 - top] for top, bottom in sides] if turned else sides
        terms = (
            (-1) ** sum(corner)
            * definitions.cdf(
                copula.copula if turned else copula,
                [side[i] for side, i in zip(sides, corner, strict=True)],
            )
            for corner in itertools.product([0, 1], repeat=len(row))
        )
        return float(mp.log(mp.re(mp.fsum(terms))))


def rows_for(dimension):
    rows = [[4] * 10, [1] * 10, [0] * 10, [30, 0] * 5, [0, 25] * 5, [9, 12, 0, 0, 40] * 2]
    rows += [[2, 3, 12, 1, 90] * 2, [12, 1, 30, 9, 0] * 2, [36, 2, 1, 0, 3] * 2]
    return [row[:dimension] for row in rows]


def tree(family, outer, *inner):
    groups = Nested(family(inner[0]), [0, 1]), Nested(family(inner[1]), [2, 4])
    return Nested(family(outer), [groups[0], 3, groups[1]])


PAIRS = {
    rk.Frank: (2, -3, 40, -40, 1e-4),
    rk.Clayton: (2, -0.2, -0.04, 15, 1e-5),
    rk.Gumbel: (1, 1.001, 2, 6),
    rk.Joe: (1, 1.001, 3),
    rk.AMH: (-1, -0.4, 0.5, 0.999),
}
CASES = {
    **{f"{kind.__name__} pairs": [Nested(kind(x), 2) for x in xs] for kind, xs in PAIRS.items()},
    "five Claytons": [Nested(rk.Clayton(x), 5) for x in (0.01, 1, 8)],
    "five Gumbels": [Nested(rk.Gumbel(x), 5) for x in (1, 1.01, 1.5, 4)],
    "five Franks": [Nested(rk.Frank(x), 5) for x in (0.1, 5, 30)],
    "survival Claytons": [rk.Survival(Nested(rk.Clayton(x), 4)) for x in (0.05, 2)],
    "survival Gumbels": [rk.Survival(Nested(rk.Gumbel(x), 3)) for x in (1.05, 3)],
    "Gumbel trees": [tree(rk.Gumbel, *x) for x in [(1, 2, 1.5), (1.3, 1.3, 3), (1.2, 2, 2)]],
    "Joe trees": [tree(rk.Joe, 1.2, 2, 3)],
    "Frank trees": [tree(rk.Frank, 1, 4, 9)],
    "Clayton trees": [tree(rk.Clayton, 0.5, 1, 3)],
    "AMH trees": [tree(rk.AMH, 0.2, 0.5, 0.9)],
    "compound trees": [Mixed(rk.AMH(0.5), [Mixed(rk.Gumbel(2), [0, 2]), 1])],
}
QUICK = "Frank pairs", "five Gumbels"


@pytest.mark.parametrize("name", [x if x in QUICK else pytest.param(x, marks=slow) for x in CASES])
def test_rare_rows(name):
    for copula in CASES[name]:
        rows, book = rows_for(copula.dimension), poissons(copula)
        expected = [by_definition(copula, row) for row in rows]
        close([rk.loglik(book, [row]) for row in rows], expected, 1e-10, 1e-8)


@slow
def test_a_rare_row_of_ten():
    for theta, row in (1, [2] * 10), (4, [1, 1, 3, 1, 44, 1, 1, 1, 1, 2]), (1, [9, 0] * 5):
        copula = Nested(rk.Clayton(theta), 10)
        close(rk.loglik(poissons(copula), [row]), by_definition(copula, row, 150), 0, 1e-6)


def one_factor(row, rho, df=None):
    """With equal correlations, the normals are independent once a common one is known."""
    laws = stats.poisson(np.array(RATES[: len(row)]))
    margin, ends = stats.t(df) if df else stats.norm, np.array(row) - np.array([[1], [0]])
    ends = np.where(laws.cdf(ends) < 0.5, margin.ppf(laws.cdf(ends)), margin.isf(laws.sf(ends)))
    common = np.arange(-40, 40, 0.1)[:, None]

    def given(scale):
        low, high = ((scale * x - np.sqrt(rho) * common) / np.sqrt(1 - rho) for x in ends)
        width = scale * (ends[1] - ends[0]) / np.sqrt(1 - rho)
        low, high = np.where(low + high > 0, [-high, -low], [low, high])
        with np.errstate(all="ignore"):
            top, bottom = special.log_ndtr([high, low])
            wide, narrow = (
                top + np.log(-np.expm1(bottom - top)),
                stats.norm.logpdf((low + high) / 2),
            )
            logs = np.where(width < 1e-5, narrow + np.log(width), wide)
        return special.logsumexp(logs.sum(axis=1) + stats.norm.logpdf(common[:, 0])) + np.log(0.1)

    if df is None:
        return given(1)
    y = np.arange(-30, 3, 0.05)
    logs = [given(x) for x in np.exp(y)] + stats.chi(df, scale=df**-0.5).logpdf(np.exp(y)) + y
    return logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), y))


@slow
@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("dimension", [2, 3, 5])
def test_rare_rows_under_a_correlation_matrix(dimension, df):
    rows = rows_for(dimension)[:4] + rows_for(dimension)[5:7]
    for rho in 0.2, 0.8:
        corr = rho + (1 - rho) * np.eye(dimension)
        book = poissons(rk.StudentT(corr, df) if df else rk.Gaussian(corr))
        rows = [row for row in rows if max(row) < 30 or not df]
        tolerance = 1e-8 if dimension + bool(df) <= 3 else 1e-3
        expected = [one_factor(row, rho, df) for row in rows]
        close([rk.loglik(book, [row]) for row in rows], expected, 0, tolerance)


@pytest.mark.slow
def test_one_rare_policy_does_not_spoil_a_fit():
    cells, weights = [[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [4, 4]], [900, 45, 40, 6, 2, 1]
    book = lambda p: rk.Portfolio([rk.Poisson(p[0]), rk.Poisson(p[1])], Nested(rk.Frank(p[2]), 2))
    result = rk.fit(book([1, 1, 1]), cells, weights=weights)
    assert result.converged
    best = np.array(list(result.params.values()))
    for unit in np.eye(3):
        along = lambda x, unit=unit: rk.loglik(book(best * (1 + x * unit)), cells, weights=weights)
        close(slope(along, 0.0), 0, 0, 1e-4)


@slow
def test_a_survival_cdf_keeps_its_digits_and_its_slope():
    copula = rk.Survival(Nested(rk.Frank(3), 3))
    corner = np.exp(copula.logpdf([0, 0, 0]))
    close(copula.cdf([1e-12, 1e-20, 1e-30]), 1e-62 * corner)
    close(
        jax.grad(copula.cdf)(np.array([1e-12, 1e-20, 1e-30])),
        corner * np.array([1e-50, 1e-42, 1e-32]),
    )


def test_an_impossible_row_has_no_likelihood():
    book = rk.Portfolio([rk.Binomial(2, 0.5)] * 2, Nested(rk.Frank(2), 2))
    assert rk.loglik(book, [[1, 1], [3, 0]]) == -np.inf
