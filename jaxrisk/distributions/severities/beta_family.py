"""Laws that are transformed betas and gammas.

They are built as a user's would be. Each then replaces the fallbacks for which it has a formula.
"""

import math
from dataclasses import replace
from typing import ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import Quantiles, Split
from jaxrisk.distributions.custom import parameter
from jaxrisk.distributions.inversion import as_quantile
from jaxrisk.distributions.severities.base import power_at_zero
from jaxrisk.distributions.severities.classical import gamma_moment
from jaxrisk.distributions.severities.custom import CustomSeverity
from jaxrisk.numerics.checks import POSITIVE, Numbers
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.log_variates import beta
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.incomplete_beta import beta_tails
from jaxrisk.numerics.special.incomplete_gamma import gamma_quantile, gamma_tails
from jaxrisk.numerics.special.logspace import LogTails, softplus
from jaxrisk.numerics.special.saddle_point import binomial_logpmf, poisson_logpmf


class _PowerTailed(CustomSeverity):
    """A family with a `scale`, whose moments end at its `shape`."""

    _is_ours: ClassVar[bool] = True
    shape: eqx.AbstractVar[Numbers]
    scale: eqx.AbstractVar[Numbers]

    def _mean(self) -> Array:
        return self._moment(jnp.ones(()))

    def _tail_index(self) -> Array:
        return self.shape

    def _cgf_radius(self) -> Array:
        return jnp.zeros(())

    def _scaled(self, c: Array) -> Self:
        return replace(self, scale=self.scale * c)


@final
class LogLogistic(_PowerTailed):
    """The law with sf(x) = 1 / (1 + (x / scale)**shape), also called Fisk's.

    Its median is `scale`, and moments of order `shape` are infinite.

    >>> from jaxrisk import LogLogistic
    >>> print(f"{LogLogistic(2, 100).sf(300):.4f}")
    0.1000
    """

    shape: Numbers = parameter()
    scale: Numbers = parameter()

    def _logit(self, x: Array) -> Array:
        return self.shape * log(x / self.scale)

    def log_density(self, x: Array) -> Array:
        return jnp.log(self.shape) - log(x) - softplus(self._logit(x)) - softplus(-self._logit(x))

    def survival(self, x: Array) -> Array:
        return jnp.exp(-softplus(self._logit(x)))

    def _tails_inside(self, x: Array) -> tuple[Array, Array]:
        return jnp.exp(-softplus(-self._logit(x))), self.survival(x)

    def _logpdf_at_zero(self) -> Array:
        return power_at_zero(self.shape, -jnp.log(self.scale))

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        return self.scale * jnp.exp(LogTails.of(lower, upper).logit / self.shape)

    def _for_quantiles(self) -> Quantiles:
        return self

    def _moment(self, k: Array) -> Array:
        share = jnp.where(k < self.shape, k / self.shape, 0.5)
        return jnp.where(k < self.shape, self.scale**k / jnp.sinc(share), jnp.inf)


@final
class InverseGamma(_PowerTailed):
    """The law of scale / G, where G is `Gamma(shape, 1)`. The mean is scale / (shape - 1).

    Its density is in proportion to x**(-shape - 1) exp(-scale / x).

    >>> from jaxrisk import InverseGamma
    >>> print(f"{InverseGamma(3, 100).mean():.4f}")
    50.0000
    """

    shape: Numbers = parameter()
    scale: Numbers = parameter()

    def log_density(self, x: Array) -> Array:
        return poisson_logpmf(self.shape, self._inverse(x)) + jnp.log(self.shape) - log(x)

    def survival(self, x: Array) -> Array:
        return self._tails_inside(x)[1]

    def _inverse(self, x: Array) -> Array:
        return jnp.clip(self.scale / x, 1e-307, 1e300)

    def _tails_inside(self, x: Array) -> tuple[Array, Array]:
        tails = gamma_tails(self.shape, self._inverse(x))
        return tails.upper, tails.lower

    def _logpdf_at_zero(self) -> Array:
        return jnp.asarray(-jnp.inf)

    def _quantile_inside(self, lower: Array, upper: Array) -> Array:
        return self.scale / gamma_quantile(self.shape, upper, lower)

    def _moment(self, k: Array) -> Array:
        rest = jnp.where(k < self.shape, self.shape - k, 1.0)
        return jnp.where(k < self.shape, 1 / gamma_moment(rest, self.scale, k), jnp.inf)

    def _draw(self, stream: Stream, n: int) -> Array:
        return self.scale / variates.gamma(stream, n, self.shape)


@final
class Beta(CustomSeverity):
    """The law of scale B, where B has a density in proportion to u**(a - 1) (1 - u)**(b - 1).

    The mean is scale a / (a + b). `fit` holds `scale`, which is a known largest loss.

    >>> from jaxrisk import Beta
    >>> print(f"{Beta(2, 6, scale=100).mean():.4f}")
    25.0000
    """

    _is_ours: ClassVar[bool] = True
    a: Numbers = parameter()
    b: Numbers = parameter()
    scale: Numbers = eqx.field(
        default=1, converter=POSITIVE.scalar("Beta's scale"), metadata={"held": True}
    )

    def upper_end(self) -> Array:
        return self.scale

    def _shares(self, x: Array) -> tuple[Array, Array]:
        return x / self.scale, (self.scale - x) / self.scale

    def log_density(self, x: Array) -> Array:
        factor = jnp.log(self.a * self.b / (self.a + self.b) * self.scale)
        kernel = binomial_logpmf(self.a, self.b, *self._shares(x))
        return kernel + factor - log(x) - log(self.scale - x)

    def survival(self, x: Array) -> Array:
        return self._tails_inside(x)[1]

    def _tails_inside(self, x: Array) -> tuple[Array, Array]:
        return beta_tails(self.a, self.b, *self._shares(x))

    def _logpdf(self, x: Array) -> Array:
        at_end = power_at_zero(self.b, jnp.log(self.a / self.scale))
        return jnp.where(x == self.scale, at_end, super()._logpdf(x))

    def _logpdf_at_zero(self) -> Array:
        return power_at_zero(self.a, jnp.log(self.b / self.scale))

    def _split_inside(self, x: Array) -> Split:
        inside, mean = x < self.scale, self._mean()
        x = jnp.where(inside, x, self.scale / 2)
        (cdf, sf), shares = self._tails_inside(x), self._shares(x)
        below = mean * beta_tails(self.a + 1, self.b, *shares)[0]
        short = (self.scale - mean) * beta_tails(self.a, self.b + 1, *shares)[1]
        split = Split(cdf, sf, below + x * sf, (self.scale - x) * sf - short)
        return split.where(inside, Split(jnp.ones(()), jnp.zeros(()), mean, jnp.zeros(())))

    def _mean(self) -> Array:
        return self.scale * self.a / (self.a + self.b)

    def _var(self) -> Array:
        return self._mean() ** 2 * self.b / self.a / (self.a + self.b + 1)

    def _moment(self, k: Array) -> Array:
        total = self.a + self.b
        return gamma_moment(self.a, total / self.scale, k) / gamma_moment(total, total, k)

    def _tail_index(self) -> Array:
        return jnp.asarray(math.inf)

    def _cgf_radius(self) -> Array:
        return jnp.asarray(math.inf)

    def _scaled(self, c: Array) -> "Beta":
        return Beta(self.a, self.b, self.scale * c)

    def _draw(self, stream: Stream, n: int) -> Array:
        a, b, scale = lax.stop_gradient((self.a, self.b, self.scale))
        return as_quantile(self, scale * beta(stream, n, a, b))
