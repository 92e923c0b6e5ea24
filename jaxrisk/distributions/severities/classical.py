"""Continuous laws of claim sizes."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxrisk.distributions.base import Quantiles, Split
from jaxrisk.distributions.polynomial_inverse import PolynomialInverse
from jaxrisk.distributions.severities.base import HazardSeverity, Severity, power_at_zero
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import expm1_over
from jaxrisk.numerics.checks import FINITE, POSITIVE
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.incomplete_gamma import gamma_quantile, gamma_tails
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.special.normal import mills_ratio, normal_tails, upper_normal_quantile
from jaxrisk.numerics.special.saddle_point import log_peak, poisson_logpmf


def gamma_cgf(shape: Array | float, rate: Array, t: Array) -> Array:
    return jnp.where(t < rate, -shape * jnp.log1p(-jnp.where(t < rate, t, 0.0) / rate), jnp.inf)


def gamma_moment(shape: Array, rate: Array, k: Array) -> Array:
    # gamma(shape + k) / gamma(shape), arranged so that a large shape does not cancel.
    correction = (shape - 1) * jnp.log1p(k / shape) - k + log_peak(shape) - log_peak(shape + k)
    return jnp.exp(k * jnp.log((shape + k) / rate) + correction)


def gamma_split(shape: Array, rate: Array, x: Array) -> Split:
    tails, mean = gamma_tails(shape, jnp.clip(rate * x, 1e-307, 1e300)), shape / rate
    below, above = mean * tails.next_lower, mean * tails.next_upper
    return Split.of_partial_means(x, tails.lower, tails.upper, below, above)


def gamma_mgf(shape: Array | float, rate: Array, w: Array) -> Array:
    return elementary.exp(-shape * jnp.log1p(-w / rate))


@final
class Exponential(HazardSeverity):
    """The law with sf(x) = exp(-rate x), and mean 1 / rate.

    >>> from jaxrisk import Exponential
    >>> print(Exponential(0.25).mean())
    4.0
    """

    rate: Array = eqx.field(converter=POSITIVE.scalar("Exponential's rate"))

    def _mean(self) -> Array:
        return 1 / self.rate

    def _var(self) -> Array:
        return 1 / self.rate**2

    def _moment(self, k: Array) -> Array:
        return jnp.exp(gammaln(k + 1) - k * jnp.log(self.rate))

    def _cgf(self, t: Array) -> Figure:
        return Figure(gamma_cgf(1.0, self.rate, t))

    def _logpdf_inside(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def _logpdf_at_zero(self) -> Array:
        return jnp.log(self.rate)

    def _hazard(self, x: Array) -> Array:
        return self.rate * x

    def _amount_at(self, hazard: Array) -> Array:
        return hazard / self.rate

    def _split_inside(self, x: Array) -> Split:
        cdf, sf = -jnp.expm1(-self.rate * x), jnp.exp(-self.rate * x)
        return Split(cdf, sf, cdf / self.rate, sf / self.rate)

    def _mgf(self, w: Array) -> Array:
        return gamma_mgf(1.0, self.rate, w)

    def _scaled(self, c: Array) -> "Exponential":
        return Exponential(self.rate / c)


@final
class Gamma(Severity):
    """The law with density proportional to x**(shape - 1) exp(-rate x), and mean shape / rate.

    >>> from jaxrisk import Gamma
    >>> print(Gamma(2, 0.5).var())
    8.0
    """

    shape: Array = eqx.field(converter=POSITIVE.scalar("Gamma's shape"))
    rate: Array = eqx.field(converter=POSITIVE.scalar("Gamma's rate"))

    def _mean(self) -> Array:
        return self.shape / self.rate

    def _var(self) -> Array:
        return self.shape / self.rate**2

    def _moment(self, k: Array) -> Array:
        return gamma_moment(self.shape, self.rate, k)

    def _cgf(self, t: Array) -> Figure:
        return Figure(gamma_cgf(self.shape, self.rate, t))

    def _logpdf_inside(self, x: Array) -> Array:
        return poisson_logpmf(self.shape, self.rate * x) + jnp.log(self.shape) - jnp.log(x)

    def _logpdf_at_zero(self) -> Array:
        return power_at_zero(self.shape, jnp.log(self.rate))

    def _split_inside(self, x: Array) -> Split:
        return gamma_split(self.shape, self.rate, x)

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        return gamma_quantile(self.shape, lower, upper) / self.rate

    def _for_quantiles(self) -> Quantiles:
        return PolynomialInverse.of(self, jnp.zeros(1))

    def _mgf(self, w: Array) -> Array:
        return gamma_mgf(self.shape, self.rate, w)

    def _scaled(self, c: Array) -> "Gamma":
        return Gamma(self.shape, self.rate / c)

    def _draw(self, stream: Stream, n: int) -> Array:
        return variates.gamma(stream, n, self.shape) / self.rate


@final
class Lognormal(Severity):
    """The law of exp(mu + sigma Z), for a standard normal Z.

    >>> from jaxrisk import Lognormal
    >>> print(f"{Lognormal(0, 1).mean():.4f}")
    1.6487
    """

    mu: Array = eqx.field(converter=FINITE.scalar("Lognormal's mu"))
    sigma: Array = eqx.field(converter=POSITIVE.scalar("Lognormal's sigma"))

    def _var(self) -> Array:
        return self._mean() ** 2 * jnp.expm1(self.sigma**2)

    def _moment(self, k: Array) -> Array:
        return jnp.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def _logpdf_inside(self, x: Array) -> Array:
        z = (jnp.log(x) - self.mu) / self.sigma
        return -(z**2) / 2 - jnp.log(x) - jnp.log(self.sigma * math.sqrt(2 * math.pi))

    def _logpdf_at_zero(self) -> Array:
        return jnp.asarray(-jnp.inf)

    def _split_inside(self, x: Array) -> Split:
        z = (elementary.log(x) - self.mu) * (1 / self.sigma)
        cdf, sf = normal_tails(z)
        below, above = normal_tails(z - self.sigma)
        return Split.of_partial_means(x, cdf, sf, self._mean() * below, self._mean() * above)

    def _log_tails(self, x: Array) -> LogTails:
        inside = (x > 0) & (x < jnp.inf)
        z = jnp.abs(elementary.log(jnp.where(inside, x, 1.0)) - self.mu) * (1 / self.sigma)
        far = elementary.log(mills_ratio(z)) - z * z / 2
        return LogTails.of(*self._probabilities(x)).with_faint(inside & (z > 35), far)

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        left = lower < upper
        z = jnp.where(left, -1.0, 1.0) * upper_normal_quantile(jnp.where(left, lower, upper))
        return jnp.exp(self.mu + self.sigma * z)

    def _scaled(self, c: Array) -> "Lognormal":
        return Lognormal(self.mu + jnp.log(c), self.sigma)

    def _draw(self, stream: Stream, n: int) -> Array:
        return elementary.real_exp(self.mu + self.sigma * variates.normal(stream, n))


@final
class Pareto(HazardSeverity):
    """The law with sf(x) = (1 + x / scale)**-shape, also called Lomax or Pareto type II.

    >>> from jaxrisk import Pareto
    >>> print(Pareto(3, 100).mean())
    50.0
    """

    shape: Array = eqx.field(converter=POSITIVE.scalar("Pareto's shape"))
    scale: Array = eqx.field(converter=POSITIVE.scalar("Pareto's scale"))

    def _tail_index(self) -> Array:
        return self.shape

    def _over_margin(self, top: Array, order: float) -> Array:
        """top / (shape - order), or infinity if the moment of that order is."""
        finite = self.shape > order
        return jnp.where(finite, top / jnp.where(finite, self.shape - order, 1.0), jnp.inf)

    def _mean(self) -> Array:
        return self._over_margin(self.scale, 1)

    def _var(self) -> Array:
        mean = self.scale / jnp.maximum(self.shape - 1, 0.5)
        return self._over_margin(mean**2 * self.shape, 2)

    def _moment(self, k: Array) -> Array:
        margin = jnp.where(self.shape > k, self.shape - k, 1.0)
        log_moment = (
            k * jnp.log(self.scale) + gammaln(k + 1) + gammaln(margin) - gammaln(self.shape)
        )
        return jnp.where(self.shape > k, jnp.exp(log_moment), jnp.inf)

    def _logpdf_inside(self, x: Array) -> Array:
        return self._logpdf_at_zero() - (self.shape + 1) * elementary.log1p(x / self.scale)

    def _logpdf_at_zero(self) -> Array:
        return jnp.log(self.shape / self.scale)

    def _hazard(self, x: Array) -> Array:
        return self.shape * elementary.log1p(x / self.scale)

    def _amount_at(self, hazard: Array) -> Array:
        return self.scale * jnp.expm1(hazard / self.shape)

    def _split_inside(self, x: Array) -> Split:
        span = jnp.log1p(x / self.scale)
        growth = (1 - self.shape) * span
        limited_mean = self.scale * span * expm1_over(growth)
        stop_loss = self._over_margin(self.scale * jnp.exp(growth), 1)
        return Split.of_hazard(self.shape * span, limited_mean, stop_loss)

    def _scaled(self, c: Array) -> "Pareto":
        return Pareto(self.shape, self.scale * c)
