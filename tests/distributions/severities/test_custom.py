"""A user's own severity, from two formulas, against laws that are known in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close, slope

LEVELS = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-9])


class Lomax(rk.CustomSeverity):
    shape: float = rk.parameter()
    scale: float = rk.parameter()

    def log_density(self, x):
        return jnp.log(self.shape / self.scale) - (self.shape + 1) * jnp.log1p(x / self.scale)

    def survival(self, x):
        return (1 + x / self.scale) ** -self.shape


class LogNormal(rk.CustomSeverity):
    mu: float = rk.parameter(-np.inf)
    sigma: float = rk.parameter()

    def log_density(self, x):
        z = (jnp.log(x) - self.mu) / self.sigma
        return -(z**2) / 2 - jnp.log(x * self.sigma * np.sqrt(2 * np.pi))

    def survival(self, x):
        return ndtr((self.mu - jnp.log(x)) / self.sigma)


class Ending(rk.CustomSeverity):
    """With a plain field, and an upper end."""

    power: float

    def log_density(self, x):
        return jnp.log(self.power / 5) + (self.power - 1) * jnp.log1p(-x / 5)

    def survival(self, x):
        return (1 - x / 5) ** self.power

    def upper_end(self):
        return 5


PAIRS = {
    "a power law": (lambda: Lomax(2.5, 1e7), rk.Pareto(2.5, 1e7)),
    "no mean": (lambda: Lomax(0.8, 1), rk.Pareto(0.8, 1)),
    "a mean on the boundary": (lambda: Lomax(1, 1), rk.Pareto(1, 1)),
    "a lognormal": (lambda: LogNormal(-9, 2), rk.Lognormal(-9, 2)),
    "scaled": (lambda: LogNormal(0, 0.1).scaled(np.e), rk.Lognormal(1, 0.1)),
    "an upper end": (lambda: Ending(2.0), rk.GeneralizedPareto(-0.5, 2.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_the_fallbacks(name):
    law, twin = PAIRS[name][0](), PAIRS[name][1]
    x, t = twin.ppf(LEVELS), np.array([-1, 0.01]) / twin.ppf(0.5)
    close(law.ppf(LEVELS), x)
    for method in "cdf", "sf", "pdf", "limited_mean", "stop_loss":
        close(getattr(law, method)(x), getattr(twin, method)(x), 1e-8)
    close([law.mean(), law.var(), law.moment(3)], [twin.mean(), twin.var(), twin.moment(3)], 1e-8)
    close(law.cgf(t), twin.cgf(t), 1e-8)


@pytest.mark.slow
def test_both_engines_a_copula_and_a_gradient():
    def book(line):
        lines = [rk.Compound(rk.Poisson(3), line), line]
        return rk.Portfolio(lines, rk.Archimedean(rk.Gumbel(1.5), 2))

    tail, grid = rk.TVaR(0.99), rk.Grid(1 / 16, 4096)
    ours, theirs = (rk.aggregate(book(kind(4.5, 3)), grid) for kind in (Lomax, rk.Pareto))
    close(rk.allocate(tail, ours), rk.allocate(tail, theirs), 1e-8)
    paths = rk.simulate(book(Lomax(4.5, 3)), KEY, 10**5)
    close(tail(paths), tail(theirs), 0, 4 * rk.standard_error(tail, paths))
    figure = lambda kind: lambda shape: tail(kind(shape, 3))
    close(jax.grad(figure(Lomax))(2.5), slope(figure(rk.Pareto), 2.5), 1e-7)


@pytest.mark.slow
def test_a_fit_in_another_unit_with_truncation_and_censoring():
    x = 1e6 * (1 + np.random.default_rng(0).pareto(2.5, 200))
    options = {"truncation": 1e6, "censored": x > 6e6}
    ours, theirs = (rk.fit(kind(0, 1), 3 * x, **options) for kind in (LogNormal, rk.Lognormal))
    close(*([*fit.params.values(), *fit.stderr.values()] for fit in (ours, theirs)), 1e-5)


class Frechet(rk.CustomSeverity):
    """Its formulas overflow near zero."""

    shape: float = rk.parameter()
    scale: float = rk.parameter()

    def log_density(self, x):
        power = (x / self.scale) ** -self.shape
        return jnp.log(self.shape / x) - self.shape * jnp.log(x / self.scale) - power

    def survival(self, x):
        return -jnp.expm1(-((x / self.scale) ** -self.shape))


@pytest.mark.slow
def test_a_law_whose_formulas_overflow_near_zero_has_gradients():
    x = stats.invweibull(3, scale=10).rvs(200, random_state=1)
    shape, _, scale = stats.invweibull.fit(x, 3, floc=0, scale=10)
    close(list(rk.fit(Frechet(1, 1), x).params.values()), [shape, scale], 1e-4)
    total = lambda shape: rk.Compound(rk.Poisson(2), Frechet(shape, 10))
    figure = lambda shape: rk.aggregate(total(shape), rk.Grid(1, 256)).stop_loss(60)
    close(jax.grad(figure)(3.0), slope(figure, 3.0), 1e-6)


class Mismatched(Lomax):
    def survival(self, x):
        return (1 + x / self.scale) ** -(1.01 * self.shape)


class Rounded(Lomax):
    def survival(self, x):
        return 1 - (x / (x + self.scale)) ** self.shape


class WithNumPy(Lomax):
    def survival(self, x):
        return np.exp(-x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Mismatched(2, 1), "not the integral"),
        (lambda: Rounded(1, 1), "1 - cdf"),
        (lambda: WithNumPy(2, 1), r"jax\.numpy"),
        (lambda: Lomax(0, 1), "Lomax's shape must be above 0"),
        (lambda: rk.parameter(1, 0), "low < high"),
    ],
)
def test_a_wrong_law_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(("a", "b"), [(2, 5), (0.5, 0.7), (300, 20)])
def test_beta(a, b):
    law, twin = rk.Beta(a, b, 40), stats.beta(a, b, scale=40)
    x = twin.ppf([1e-9, 0.01, 0.5, 0.999])
    for method in "cdf", "sf", "pdf":
        close(getattr(law, method)(x), getattr(twin, method)(x))
    close(law.ppf([0, 1e-9, 0.01, 0.5, 0.999, 1]), [0, *x, 40])
    close([law.mean(), law.var(), law.moment(3)], [*twin.stats(), twin.moment(3)])
    close(law.stop_loss(x[2]), twin.expect(lambda y: y - x[2], lb=x[2]), 1e-7)
    close(law.limited_mean([x[2], 50]), [twin.mean() - law.stop_loss(x[2]), twin.mean()])
    assert stats.kstest(law.sample(KEY, 20_000), twin.cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "twin", "held"),
    [
        (rk.Beta(1, 1, 4e6), stats.beta(2, 5, scale=4e6), {"fscale": 4e6}),
        (rk.LogLogistic(1, 1), stats.fisk(3, scale=1e4), {"scale": 1e4}),
        (rk.InverseGamma(1, 1), stats.invgamma(3, scale=1e4), {"scale": 1e4}),
    ],
    ids=["Beta", "LogLogistic", "InverseGamma"],
)
def test_the_fits_are_scipys(law, twin, held):
    x = twin.rvs(300, random_state=0)
    *shapes, _, scale = twin.dist.fit(x, *twin.args, floc=0, **held)
    close(list(rk.fit(law, x).params.values()), [*shapes, scale][:2], 1e-4)
