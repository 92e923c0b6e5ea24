"""Likelihoods with many maxima, or with none."""

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from tests.helpers import close

slow = pytest.mark.slow


@pytest.mark.parametrize("seed", [1, *(pytest.param(x, marks=slow) for x in range(2, 8))])
def test_a_mixture_fits_at_least_as_well_as_the_truth(seed):
    parts, sizes = [(6, 0.8), (8, 0.15), (9, 1.5)], np.array([900, 60, 40])
    random = np.random.default_rng(seed)
    x = np.concatenate([random.lognormal(*part, n) for part, n in zip(parts, sizes, strict=True)])
    truth = rk.Mixture([rk.Lognormal(*part) for part in parts], sizes / 1000)
    found = rk.fit(rk.Mixture([rk.Lognormal(0, 1)] * 3, [1 / 3] * 3), x)
    assert found.converged
    assert found.loglik >= rk.loglik(truth, x)


@slow
@pytest.mark.parametrize("weights", [[0.1, 0.9], [0.2, 0.8], [0.9, 0.1]])
def test_held_weights_go_to_the_components_that_they_suit(weights):
    random = np.random.default_rng(0)
    x = np.append(random.lognormal(6, 0.8, 1800), random.lognormal(9, 0.6, 200))
    truth = rk.Mixture([rk.Lognormal(9, 0.6), rk.Lognormal(6, 0.8)], sorted(weights))
    found = rk.fit(rk.Mixture([rk.Lognormal(0, 1)] * 2, weights), x, fixed=["weights"])
    assert found.loglik >= rk.loglik(truth, x)


@pytest.mark.parametrize("shape", [1e-17, 1e-8, 0.01, 0.049, 0.051])
def test_the_tails_of_a_small_shape(shape):
    x = np.array([1e-9, 0.1, 0.45, 2.9, 3.1])
    with mpmath.workdps(50):
        gammas = [mpmath.gammainc(shape, one, regularized=True) for one in x]
        betas = [mpmath.betainc(shape, 0.7, one, 1, regularized=True) for one in x[:3]]
    close(rk.Gamma(shape, 1).sf(x), gammas, 1e-11)
    close(rk.Beta(shape, 0.7).sf(x[:3]), betas, 1e-11)
    close(rk.NegativeBinomial(shape, 0.3).sf(0), -np.expm1(shape * np.log(0.3)), 1e-11)


@slow
@pytest.mark.filterwarnings("ignore:the fit did not converge")
@pytest.mark.parametrize(
    "law",
    [rk.Gamma(1, 1), rk.Lognormal(0, 1), rk.Weibull(1, 1), rk.InverseGaussian(1, 1)],
    ids=repr,
)
def test_a_runaway_fit_scores_no_more_than_it_can(law):
    x = 500 * (1 + np.random.default_rng(1).pareto(1.2, 200))
    found = rk.fit(law, x, truncation=500)
    with mpmath.workdps(60):
        first, second = map(mpmath.mpf, found.params.values())
        shape = {
            rk.Gamma: lambda y: (first - 1) * mpmath.log(y) - second * y,
            rk.Lognormal: lambda y: -mpmath.log(y) - ((mpmath.log(y) - first) / second) ** 2 / 2,
            rk.Weibull: lambda y: (first - 1) * mpmath.log(y) - (y / second) ** first,
            rk.InverseGaussian: lambda y: (
                -1.5 * mpmath.log(y) - second * (y / first**2 + 1 / y) / 2
            ),
        }[type(law)]
        density = lambda z: mpmath.exp(shape(500 * mpmath.exp(z)) - shape(500) + z)
        norm = shape(500) + mpmath.log(500 * mpmath.quad(density, [0, 1, 3, 6, 10, 20, 60]))
        close(found.loglik, sum(shape(mpmath.mpf(y)) - norm for y in x), 1e-7)


def test_a_best_fit_with_no_maximum_says_so():
    counts = [1, 2, 2, 3] * 10
    with pytest.warns(rk.AccuracyWarning, match="did not converge"):
        fits = [rk.fit(law, counts) for law in (rk.NegativeBinomial(1, 0.5), rk.Logarithmic(0.5))]
    with pytest.warns(rk.AccuracyWarning, match="comes first"):
        ranked = rk.compare(fits)
    with pytest.warns(rk.AccuracyWarning, match="no maximum"):
        assert ranked.best is fits[0]


def test_whatever_is_held_shows():
    assert rk.fit(rk.Exponential(1).shifted(3), [4, 5, 9]).fixed == {"shift": 3}
    assert rk.fit(rk.Binomial(9, 0.5), [4, 5, 9]).fixed == {"n": 9}


ZERO = rk.Discrete([0], [1])


@slow
@pytest.mark.parametrize(
    ("law", "is_hurdle"),
    [
        (rk.Mixture([ZERO, rk.Poisson(1)], [0.5, 0.5]), False),
        (rk.ZeroModified(rk.Poisson(1), 0.5), True),
        (rk.Mixture([ZERO, rk.Truncated(rk.Poisson(1))], [0.5, 0.5]), True),
    ],
    ids=["inflated", "hurdle", "mixed hurdle"],
)
def test_extra_zeros_with_exposure_and_covariates(law, is_hurdle):
    random = np.random.default_rng(0)
    years, x = random.uniform(0.1, 2, 400), random.normal(size=400)
    counts = random.poisson(1.2 * years * np.exp(0.4 * x)) * (random.random(400) > 0.3)

    def parts(numbers):
        rates = years * np.exp(numbers[0] + numbers[1] * x)
        return rates, (1 - numbers[2]) / (-np.expm1(-rates) if is_hurdle else 1)

    def cost(numbers):
        rates, factors = parts(numbers)
        zeros = 1 + factors * np.expm1(-rates)
        return -np.log(
            np.where(counts > 0, factors * stats.poisson.pmf(counts, rates), zeros)
        ).sum()

    best = optimize.minimize(cost, [0, 0, 0.3], method="Nelder-Mead", tol=1e-9)
    found = rk.fit(law, counts, exposure=years, covariates={"x": x})
    close(found.loglik, -best.fun, 1e-9)
    close(found.predict({"x": x}, years), np.multiply(*parts(best.x)), 1e-5)


def test_a_hurdle_is_not_thinned():
    model = rk.Compound(rk.ZeroModified(rk.Poisson(1), 0.5), rk.Exponential(1))
    with pytest.raises(TypeError, match="thins the count"):
        rk.fit(model, rk.Claims.from_lists([[2.0], [], [3.0, 4.0]]), truncation=1)
