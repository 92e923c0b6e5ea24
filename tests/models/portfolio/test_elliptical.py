"""Exact totals and moments under Gaussian and t copulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import lebedev_rule, quad
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

import jaxrisk as rk
from tests.helpers import (
    check_slopes,
    close,
    interpreted,
    outcomes_of,
    shares_by_enumeration,
    slope,
)
from tests.models.portfolio.test_dependence import TAIL

slow = pytest.mark.slow
GENERAL = np.array([[1, 0.6, -0.4], [0.6, 1, 0.2], [-0.4, 0.2, 1]])
CHANCES = np.array([0.1, 0.3, 0.4])


def risks(copula):
    return rk.Portfolio([rk.Binomial(2, p) for p in CHANCES], copula)


def enumerated(corr):
    return outcomes_of(rk.Gaussian(corr), [stats.binom(2, p).cdf(np.arange(3)) for p in CHANCES])


@slow
def test_a_basket_of_lognormals():
    """Choi (2018), table 7."""
    lines = [rk.Lognormal(np.log(25) - 0.4, 0.8**0.5)] * 4
    for rho, premium in (0.1, 21.6920965), (0.5, 28.0073695):
        book = rk.Portfolio(lines, rk.Gaussian(rho + (1 - rho) * np.eye(4)))
        close(rk.aggregate(book).stop_loss(100), premium, 2e-5)


@slow
def test_like_loans_under_a_t_copula():
    w, u = np.linspace(-8, 8, 321)[:, None], np.linspace(-7, 2, 451)
    chance = stats.norm.cdf((stats.t(5).ppf(0.02) * np.exp(u) - 0.4 * w) / 0.84**0.5)
    weights = stats.norm.pdf(w) * stats.chi2(5).pdf(5 * np.exp(2 * u)) * np.exp(2 * u)
    expected = [np.average(stats.binom.sf(k, 50, chance), weights=weights) for k in (0, 5, 30)]
    book = rk.Portfolio([rk.Binomial(1, 0.02)] * 50, rk.StudentT.from_loadings([0.4] * 50, 5))
    close(rk.aggregate(book).sf(np.array([0, 5, 30])), expected, 1e-6)


@pytest.mark.parametrize("strength", [1, 1.35])
def test_covariances_of_lognormals_under_any_matrix(strength):
    corr, sigma = np.where(np.eye(3), 1, strength**0.5 * GENERAL), np.array([0.3, 0.8, 1.1])
    book, mean = (
        rk.Portfolio([rk.Lognormal(0, s) for s in sigma], rk.Gaussian(corr)),
        np.exp(sigma**2 / 2),
    )
    close(book.cov(), np.outer(mean, mean) * np.expm1(corr * np.outer(sigma, sigma)), 3e-6)


@slow
def test_covariances_of_counts_and_their_slopes():
    outcomes, probs = enumerated(GENERAL)
    close(risks(rk.Gaussian(GENERAL)).cov(), np.cov(outcomes.T, aweights=abs(probs), ddof=0), 1e-7)
    std = lambda x: risks(rk.StudentT(jnp.where(np.eye(3), 1, x * GENERAL), 4 + x)).std()[None]
    check_slopes(std, 0.9, 1e-4, 1e-7)


@slow
@pytest.mark.parametrize(("df", "loadings"), [(5, [0.7, -0.6]), (1.5, [0.9, 0.9])])
def test_the_cgf_under_a_t_copula_against_a_double_integral(df, loadings):
    copula, rho = rk.StudentT.from_loadings(loadings, df), np.prod(loadings)
    book = rk.Portfolio([rk.Gamma(2, 1), rk.Exponential(2)], copula)
    assert book._prepared()._moments.mixture.leaves.mesh is not None

    def rule(df, count):
        tails = expit(-np.abs(logits := np.linspace(-70, 70, count)))
        return np.sign(logits) * stats.t(df).isf(tails), tails * (1 - tails)

    # Given one t score, the other is a t with one more degree of freedom, and may cross zero fast.
    (first, across), (other, down) = rule(df, 401), rule(df + 1, 5601)
    second = rho * first + other[:, None] * np.sqrt((df + first**2) * (1 - rho**2) / (df + 1))
    totals = stats.gamma(2).isf(stats.t(df).sf(first)) - stats.t(df).logsf(second) / 2
    weights = np.outer(down, across)
    for t in -1.0, 0.3:
        close(book.cgf(t), np.log(np.average(np.exp(t * totals), weights=weights)), 1e-6)


@slow
def test_evar_under_a_t_copula_is_given_while_the_rule_reaches_its_tilt():
    """The scores are a direction on the sphere times a radius, whose square is 3 F(3, 5)."""
    corr, shapes = 0.5 + 0.5 * np.eye(3), np.array([1, 2, 3])
    (directions, areas), radii = lebedev_rule(41), np.exp(np.arange(-6, 60, 0.25))
    tails = stats.t(5).sf(radii[:, None, None] * (directions.T @ np.linalg.cholesky(corr).T))
    totals = stats.gamma(shapes).isf(tails).sum(axis=2)
    weights = np.outer(stats.f(3, 5).pdf(radii**2 / 3) * radii**2, areas)
    bound = lambda t: np.log(100 * np.average(np.exp(t * totals), weights=weights)) / t
    book = rk.Portfolio([rk.Gamma(shape, 1) for shape in shapes], rk.StudentT(corr, 5))
    with pytest.warns(rk.AccuracyWarning, match="too far in the tail"):
        close(rk.EVaR(0.99)(book), minimize_scalar(bound, bounds=(0.1, 0.33)).fun, 1e-4)
    with pytest.raises(ValueError, match="too far in the tail"):
        book.cgf(0.31)  # it would be 0.6% low


def test_a_matrix_with_more_factors_points_to_simulate():
    book = risks(rk.Gaussian(GENERAL))
    for call in rk.aggregate, lambda book: rk.aggregate(rk.Layer(book, 1)), rk.Entropic(0.1):
        with pytest.raises(ValueError, match=r"more than one factor.*simulate"):
            call(book)


@slow
def test_slopes_of_shares_in_each_correlation_even_away_from_one_factor():
    """At independence, no move of three negative correlations keeps a single factor."""
    moves = np.array([[0, -1, -2], [-1, 0, -0.5], [-2, -0.5, 0]])

    def share(corr):
        losses = rk.aggregate(risks(rk.Gaussian(corr)), rk.Grid(1, 8))
        return rk.allocate(rk.TVaR(0.9), losses)[1]

    for corr in np.eye(3), 0.3 + 0.7 * np.eye(3):
        expected = slope(
            lambda x, c=corr: shares_by_enumeration(*enumerated(c + x * moves), 0.9)[1], 0, 1e-3
        )
        close((interpreted(jax.grad(share))(corr) * moves).sum(), expected, 1e-6)
    with pytest.raises(TypeError, match="use from_loadings"):
        jax.eval_shape(jax.hessian(share), corr)


@slow
def test_second_derivatives_in_a_pairs_correlation_and_in_df():
    def risk(x):
        book = rk.Portfolio(
            [rk.Binomial(3, 0.3), rk.Binomial(2, 0.2)],
            rk.StudentT(x + (1 - x) * np.eye(2), 5 + 9 * x),
        )
        return TAIL(rk.aggregate(book, rk.Grid(1, 8)))

    check_slopes(lambda x: jnp.stack(jax.jvp(risk, (x,), (1.0,))), 0.0, 1e-4, 1e-5, False)


@slow
def test_heavy_tails_under_a_gaussian_copula():
    """Hoeffding's integral is finite if (a - 1) (b - 1) exceeds the squared correlation."""
    cov = lambda r: rk.Portfolio([rk.Pareto(1.6, 1)] * 2, rk.Gaussian([[1, r], [r, 1]])).cov()[0, 1]
    z = np.linspace(-9, 30, 1561)
    amounts = np.expm1(-stats.norm.logsf(z) / 1.6)
    density = stats.multivariate_normal(cov=[[1, 0.2], [0.2, 1]]).pdf(np.dstack(np.meshgrid(z, z)))
    close(cov(0.2), amounts @ density @ amounts * 0.025**2 - 1 / 0.36, 1e-5)
    assert cov(0.7) == np.inf


@slow
@pytest.mark.parametrize("index", [1.1, 1.3])
def test_a_series_that_magnifies_its_rounding_gives_no_covariance(index):
    """It does once the squared correlation passes the index less one."""
    book = rk.Portfolio([rk.Pareto(index, 1), rk.Gamma(2, 1)], rk.Gaussian([[1, 0.7], [0.7, 1]]))
    with pytest.raises(ValueError, match="too far in their tails"):
        book.cov()
    variance, cov = jax.jit(lambda book: (book.var(), book.cov()))(book)
    assert book.var() == variance == np.inf
    assert np.isnan(cov[0, 1])


@slow
def test_too_few_states_warn():
    book = rk.Portfolio([rk.Binomial(5, 0.3)] * 2, rk.StudentT([[1, 0.999999], [0.999999, 1]], 2))
    with pytest.warns(rk.AccuracyWarning, match="did not settle"):
        rk.aggregate(book)


@slow
def test_a_t_copula_with_a_fraction_of_a_degree():
    """It tends to an even mixture of the comonotone and the countermonotone copula."""
    book = rk.Portfolio([rk.Lognormal(0, 1)] * 2, rk.StudentT(np.eye(2), 0.15))
    half_and_half = ((np.e**2 - np.e) + (1 - np.e)) / 2
    close(book.cov()[0, 1], half_and_half, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
def test_the_chosen_grid_keeps_its_tolerance_with_no_doubled_table(rtol):
    book = rk.Portfolio([rk.Lognormal(0, 1)] * 2, rk.Gaussian([[1, 0.5], [0.5, 1]]))

    def cdf(total):
        given = lambda z: stats.norm.cdf((np.log(total - np.exp(z)) - z / 2) / 0.75**0.5)
        return quad(lambda z: stats.norm.pdf(z) * given(z), -9, np.log(total), epsabs=1e-12)[0]

    levels = [0.5, 0.9, 0.999]
    expected = [brentq(lambda x, p=p: cdf(x) - p, 0.1, 99) for p in levels]
    close(rk.aggregate(book, rtol=rtol).ppf(levels), expected, rtol)
