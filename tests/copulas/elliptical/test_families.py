"""The Gaussian, t and survival copulas."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import jaxrisk as rk
from tests.copulas.archimedean.test_sampling import follows_its_law
from tests.helpers import KEY, close, shares_by_enumeration
from tests.models.portfolio.test_dependence import TAIL, binomials

slow = pytest.mark.slow
CORR = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
POINTS = np.array([[0.3, 0.5, 0.999], [1e-12, 0.4, 1 - 1e-9], [0.7, 0.7, 0.2]])


def test_densities_against_scipy():
    z = stats.norm.ppf(POINTS)
    close(
        rk.Gaussian(CORR).logpdf(POINTS),
        stats.multivariate_normal(cov=CORR).logpdf(z) - stats.norm.logpdf(z).sum(axis=1),
    )
    for df in (0.7, 4, 300):
        x = stats.t(df).ppf(POINTS)
        expected = stats.multivariate_t(shape=CORR, df=df).logpdf(x) - stats.t(df).logpdf(x).sum(
            axis=1
        )
        close(rk.StudentT(CORR, df).logpdf(POINTS), expected, 1e-8)


@slow
@pytest.mark.parametrize("make", [rk.Gaussian, lambda corr: rk.StudentT(corr, 3)])
def test_orthant_probabilities(make):
    close(make(CORR[:2, :2]).cdf([0.5, 0.5]), 1 / 4 + np.arcsin(0.6) / (2 * np.pi), 1e-9)
    close(make(CORR[:2, :2]).cdf([[0.2, 1], [0, 0.3]]), [0.2, 0], 1e-9, 1e-15)
    close(make(CORR).cdf([0.5] * 3), 1 / 8 + np.arcsin([0.6, -0.2, 0.3]).sum() / (4 * np.pi), 1e-4)


@slow
@pytest.mark.parametrize(
    "copula",
    [rk.Gaussian(CORR), rk.StudentT(CORR, 2.5), rk.Survival(rk.Archimedean(rk.Clayton(3), 3))],
)
def test_draws_and_fits(copula):
    follows_its_law(copula)
    result = rk.fit(copula, copula.sample(KEY, 3000))
    assert result.converged
    assert 0 < result.loglik - rk.loglik(copula, copula.sample(KEY, 3000)) < 10
    close(result.model.tau(), copula.tau(), 0, 0.03)


@slow
@pytest.mark.parametrize(
    "inner", [rk.Archimedean(rk.Clayton(3), 3), rk.Archimedean(rk.AMH(-0.7), 2)]
)
def test_survival_copulas_have_exact_totals(inner):
    book, outcomes, probs = binomials(rk.Survival(inner))
    close(rk.allocate(TAIL, rk.aggregate(book)), shares_by_enumeration(outcomes, probs, 0.99), 1e-6)


@slow
def test_simulation_under_a_t_copula_in_both_modes():
    book = rk.Portfolio([rk.Exponential(1)] * 3, rk.StudentT(CORR, 4))
    plain, proposed = (rk.simulate(book, KEY, 200_000, tail=tail) for tail in (False, True))
    close(proposed.means(), 1, 0.02)
    close(rk.Mean()(book), 3)
    close(TAIL(proposed), TAIL(plain), 0, 4 * rk.standard_error(TAIL, plain))
    close(rk.Entropic(0.05)(proposed), rk.Entropic(0.05)(plain), 0.01)


@pytest.mark.slow
def test_the_cdf_of_a_t_with_few_degrees_is_zero_on_the_edge():
    found = rk.StudentT([[1, -0.5], [-0.5, 1]], 1).cdf([[0, 0], [0, 0.3], [1e-100, 0.3]])
    close(found, [0, 0, 1e-100 * stats.t(2).cdf(-0.5 * (2 / 0.75) ** 0.5)], 1e-8)


def test_the_cdf_of_a_t_with_one_degree_against_its_conditional_law():
    df = 1

    def given(level, y):
        x = stats.t(df).ppf(level)
        return stats.t(df + 1).cdf((y + x / 2) / np.sqrt(0.75 * (df + x * x) / (df + 1)))

    points = [(0.999, 0.4), (0.98, 0.98), (0.9, 0.97)]
    expected = [quad(given, 0, u, stats.t(df).ppf(v), epsabs=1e-12)[0] for u, v in points]
    close(rk.StudentT([[1, -0.5], [-0.5, 1]], df).cdf(points), expected, 1e-8)


def test_turning_a_symmetric_copula_over_changes_nothing():
    point = np.linspace(0.6, 0.9, 20)
    close(rk.Survival(rk.Survival(rk.Comonotone(20))).cdf(point), 0.6)
