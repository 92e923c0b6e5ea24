"""Continuous laws for tails and for flexible bodies."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrisk.distributions.base import Quantiles, Split
from jaxrisk.distributions.inversion import as_quantile, solve_quantile
from jaxrisk.distributions.polynomial_inverse import PolynomialInverse
from jaxrisk.distributions.severities.base import HazardSeverity, Severity, power_at_zero
from jaxrisk.distributions.severities.classical import gamma_moment
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import expm1_over, log1p_over, ratio
from jaxrisk.numerics.checks import FINITE, POSITIVE
from jaxrisk.numerics.quadrature import unit_rule
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.incomplete_beta import beta_tails
from jaxrisk.numerics.special.incomplete_gamma import gamma_tails
from jaxrisk.numerics.special.logspace import bounded_exp, log_expm1, softplus
from jaxrisk.numerics.special.normal import mills_ratio, normal_tails


@final
class GeneralizedPareto(HazardSeverity):
    """The law with sf(x) = (1 + xi x / scale)**(-1 / xi).

    It is exponential at xi = 0. For a negative xi it ends at -scale / xi.

    >>> from jaxrisk import GeneralizedPareto
    >>> print(f"{GeneralizedPareto(0.5, 10).sf(20):.4f}")
    0.2500
    """

    xi: Array = eqx.field(converter=FINITE.scalar("GeneralizedPareto's xi"))
    scale: Array = eqx.field(converter=POSITIVE.scalar("GeneralizedPareto's scale"))

    def _hazard(self, x: Array) -> Array:
        inside = self.xi * x > -self.scale
        z = jnp.where(inside, x, 0.0) / self.scale
        return jnp.where(inside, z * log1p_over(self.xi * z), jnp.inf)

    def _amount_at(self, hazard: Array) -> Array:
        return self.scale * hazard * expm1_over(self.xi * hazard)

    def _largest(self) -> Array:
        return jnp.where(self.xi < 0, ratio(-self.scale, self.xi), jnp.inf)

    def _tail_index(self) -> Array:
        return jnp.where(self.xi > 0, ratio(1.0, self.xi), jnp.inf)

    def _cgf_radius(self) -> Array:
        return jnp.where(self.xi == 0, 1 / self.scale, jnp.where(self.xi < 0, jnp.inf, 0.0))

    def _over_margin(self, top: Array, order: float) -> Array:
        finite = order * self.xi < 1
        return jnp.where(finite, top / jnp.where(finite, 1 - order * self.xi, 1.0), jnp.inf)

    def _mean(self) -> Array:
        return self._over_margin(self.scale, 1)

    def _var(self) -> Array:
        return self._over_margin((self.scale / jnp.maximum(1 - self.xi, 0.25)) ** 2, 2)

    def _moment(self, k: Array) -> Array:
        flat, finite = jnp.abs(self.xi) < 1e-8, k * self.xi < 1
        size = 1 / jnp.where(flat | ~finite, 1 / (k + 1), jnp.abs(self.xi))
        bent = 1 / gamma_moment(jnp.where(self.xi > 0, size - k, size + 1), size, k)
        factor = jnp.where(flat, 1 + self.xi * k * (k + 1) / 2, bent)
        return jnp.where(
            finite, factor * jnp.exp(gammaln(k + 1) + k * jnp.log(self.scale)), jnp.inf
        )

    def _logpdf_inside(self, x: Array) -> Array:
        hazard = self._hazard(x)
        inside = -jnp.log(self.scale) - (1 + self.xi) * jnp.where(hazard < jnp.inf, hazard, 0.0)
        return jnp.where(hazard < jnp.inf, inside, -jnp.inf)

    def _logpdf_at_zero(self) -> Array:
        return -jnp.log(self.scale)

    def _split_inside(self, x: Array) -> Split:
        hazard = jnp.minimum(self._hazard(x), 1e5)
        growth = (self.xi - 1) * hazard
        limited_mean = self.scale * hazard * expm1_over(growth)
        stop_loss = self._over_margin(self.scale * jnp.exp(growth), 1)
        return Split.of_hazard(hazard, limited_mean, stop_loss)

    def _scaled(self, c: Array) -> "GeneralizedPareto":
        return GeneralizedPareto(self.xi, self.scale * c)


@final
class Weibull(HazardSeverity):
    """The law with sf(x) = exp(-(x / scale)**shape).

    >>> from jaxrisk import Weibull
    >>> print(f"{Weibull(2, 10).sf(10):.4f}")
    0.3679
    """

    shape: Array = eqx.field(converter=POSITIVE.scalar("Weibull's shape"))
    scale: Array = eqx.field(converter=POSITIVE.scalar("Weibull's scale"))

    def _hazard(self, x: Array) -> Array:
        return bounded_exp(self.shape * log(x / self.scale))

    def _amount_at(self, hazard: Array) -> Array:
        return self.scale * jnp.exp(log(hazard) / self.shape)

    def _cgf_radius(self) -> Array:
        return jnp.where(self.shape == 1, 1 / self.scale, jnp.where(self.shape > 1, jnp.inf, 0.0))

    def _moment(self, k: Array) -> Array:
        return jnp.exp(k * jnp.log(self.scale) + gammaln(1 + k / self.shape))

    def _var(self) -> Array:
        excess = gammaln(1 + 2 / self.shape) - 2 * gammaln(1 + 1 / self.shape)
        return self._mean() ** 2 * jnp.expm1(excess)

    def _logpdf_inside(self, x: Array) -> Array:
        return (
            jnp.log(self.shape / self.scale)
            + (self.shape - 1) * log(x / self.scale)
            - self._hazard(x)
        )

    def _logpdf_at_zero(self) -> Array:
        return power_at_zero(self.shape, -jnp.log(self.scale))

    def _split_inside(self, x: Array) -> Split:
        hazard, mean = self._hazard(x), self._mean()
        lower, upper, *_ = gamma_tails(1 / self.shape, jnp.clip(hazard, 1e-30, 1e300))
        limited_mean = jnp.where(hazard < 1e-30, x, mean * lower)
        stop_loss = jnp.where(hazard < 1e-30, mean - x, mean * upper)
        return Split.of_hazard(hazard, limited_mean, stop_loss)

    def _scaled(self, c: Array) -> "Weibull":
        return Weibull(self.shape, self.scale * c)


@final
class Burr(HazardSeverity):
    """Burr's type XII, with sf(x) = (1 + (x / scale)**c)**-k. Moments of order c k are infinite.

    >>> from jaxrisk import Burr
    >>> print(f"{Burr(2, 3, 100).sf(100):.4f}")
    0.1250
    """

    c: Array = eqx.field(converter=POSITIVE.scalar("Burr's c"))
    k: Array = eqx.field(converter=POSITIVE.scalar("Burr's k"))
    scale: Array = eqx.field(converter=POSITIVE.scalar("Burr's scale"))

    def _hazard(self, x: Array) -> Array:
        return self.k * softplus(self.c * log(x / self.scale))

    def _amount_at(self, hazard: Array) -> Array:
        return self.scale * jnp.exp(log_expm1(log(hazard / self.k)) / self.c)

    def _tail_index(self) -> Array:
        return self.c * self.k

    def _moment(self, k: Array) -> Array:
        power = k / self.c
        rest = jnp.where(power < self.k, self.k - power, 1.0)
        log_moment = k * jnp.log(self.scale) + gammaln(1 + power) + gammaln(rest) - gammaln(self.k)
        return jnp.where(power < self.k, jnp.exp(log_moment), jnp.inf)

    def _logpdf_inside(self, x: Array) -> Array:
        y = log(x / self.scale)
        return (
            jnp.log(self.c * self.k / self.scale)
            + (self.c - 1) * y
            - (self.k + 1) * softplus(self.c * y)
        )

    def _logpdf_at_zero(self) -> Array:
        return power_at_zero(self.c, jnp.log(self.k / self.scale))

    def _split_inside(self, x: Array) -> Split:
        y, mean, hazard = log(x / self.scale), self._mean(), self._hazard(x)

        def by_beta() -> tuple[Array, Array]:
            logit = jnp.clip(self.c * y, -650, 650)
            shapes = 1 / self.c, jnp.maximum(self.k - 1 / self.c, 1e-300)
            lower, upper = beta_tails(*shapes, *(jnp.exp(-softplus(s * logit)) for s in (-1, 1)))
            upper *= jnp.exp(-shapes[1] * jnp.maximum(self.c * y - 650, 0))
            inside = logit > -650
            return jnp.where(inside, mean * lower, x), jnp.where(inside, mean * upper, mean - x)

        def by_quadrature() -> tuple[Array, Array]:
            """The incomplete beta function has no second shape below zero."""

            def add(total: Array, node: Array) -> tuple[Array, None]:
                early, late = jnp.minimum(y, 0) + jnp.log(node[0]), jnp.maximum(y, 0) * node[0]
                height = lambda z: jnp.exp(z - self.k * softplus(self.c * z))
                both = height(early) / node[0] + height(late) * jnp.maximum(y, 0)
                return total + node[1] * both, None

            nodes = jnp.array(unit_rule(160)[::2]).T
            limited = self.scale * lax.scan(add, jnp.zeros_like(x), nodes)[0]
            return limited, mean - limited

        means = lax.cond(self.c * self.k > 1.01, by_beta, by_quadrature)
        return Split.of_hazard(hazard, *means)

    def _scaled(self, c: Array) -> "Burr":
        return Burr(self.c, self.k, self.scale * c)


@final
class InverseGaussian(Severity):
    """The law with mean `mu` and variance mu**3 / shape.

    Its density is sqrt(shape / (2 pi x**3)) exp(-shape (x - mu)**2 / (2 mu**2 x)).

    >>> from jaxrisk import InverseGaussian
    >>> print(InverseGaussian(2, 4).var())
    2.0
    """

    mu: Array = eqx.field(converter=POSITIVE.scalar("InverseGaussian's mu"))
    shape: Array = eqx.field(converter=POSITIVE.scalar("InverseGaussian's shape"))

    def _mean(self) -> Array:
        return self.mu

    def _var(self) -> Array:
        return self.mu**3 / self.shape

    def _moment(self, k: Array) -> Array:
        """mu**k times a ratio of Bessel functions, each by its integral."""
        peak = self.shape / self.mu
        t = lax.stop_gradient(2 * jnp.arcsinh(jnp.sqrt((40 + 4 * k) / peak))) * np.linspace(
            -1, 1, 513
        )
        weights = jnp.exp(-2 * peak * jnp.sinh(t / 2) ** 2 - t / 2)
        return self.mu**k * (weights @ jnp.exp(k * t)) / weights.sum()

    def _cgf_radius(self) -> Array:
        return self.shape / (2 * self.mu**2)

    def _exponent(self, t: Array) -> Array:
        return 2 * self.mu * t / (1 + jnp.sqrt(1 - t / self._cgf_radius()))

    def _cgf(self, t: Array) -> Figure:
        inside = t <= self._cgf_radius()
        return Figure(jnp.where(inside, self._exponent(jnp.where(inside, t, 0.0)), jnp.inf))

    def _mgf(self, w: Array) -> Array:
        return elementary.exp(self._exponent(w))

    def _logpdf_inside(self, x: Array) -> Array:
        spread = jnp.log(self.shape / (2 * math.pi)) - 3 * log(x)
        return (spread - self.shape / x * (x / self.mu - 1) ** 2) / 2

    def _logpdf_at_zero(self) -> Array:
        return jnp.asarray(-jnp.inf)

    def _split_inside(self, x: Array) -> Split:
        a, b = (jnp.sqrt(self.shape / x) * (x / self.mu + sign) for sign in (-1, 1))
        (below, above), mirrored = normal_tails(a), jnp.exp(-a * a / 2) * mills_ratio(b)
        sf = jnp.maximum(above - mirrored, 0)
        stop_loss = jnp.maximum((self.mu - x) * above + (self.mu + x) * mirrored, 0)
        return Split(below + mirrored, sf, x * sf + self.mu * (below - mirrored), stop_loss)

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        # In either tail, a**2 / 2 is about minus its log.
        smaller = self._smaller_root(-2 * jnp.log(1.5 * jnp.minimum(lower, upper)))
        guess = self.mu * jnp.where(lower < upper, smaller, 1 / smaller)
        return solve_quantile(self, lower, upper, lax.stop_gradient(guess))

    def _smaller_root(self, square: Array) -> Array:
        """The x / mu below 1 at which shape (x / mu - 1)**2 / x is `square`."""
        half = square * self.mu / (2 * self.shape)
        return 1 / (1 + half + jnp.sqrt(half * (half + 2)))

    def _for_quantiles(self) -> Quantiles:
        return PolynomialInverse.of(self, jnp.zeros(1))

    def _scaled(self, c: Array) -> "InverseGaussian":
        return InverseGaussian(self.mu * c, self.shape * c)

    def _draw(self, stream: Stream, n: int) -> Array:
        """Michael, Schucany and Haas's method. It jumps between two roots, so has no gradient."""
        law = lax.stop_gradient(self)
        smaller = law._smaller_root(variates.normal(stream.branch(0), n) ** 2)
        chosen = jnp.where(stream.branch(1).uniform(n) * (1 + smaller) < 1, smaller, 1 / smaller)
        return as_quantile(self, law.mu * chosen)
