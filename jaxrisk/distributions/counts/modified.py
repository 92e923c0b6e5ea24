"""Counts with few or no zeros, or with more than their family gives."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.counts.base import Count, whole_part
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import scored
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import log1p_over, times
from jaxrisk.numerics.checks import LEVEL, PROBABILITY
from jaxrisk.numerics.loops.chunking import pointwise
from jaxrisk.numerics.random.log_variates import log_logarithmic
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import refuse

_LOG_STEP = 0.25
_NODES = np.exp(np.arange(-64, 4, _LOG_STEP))


@final
class Logarithmic(Count):
    """The count on 1, 2, ... whose probabilities are proportional to p**k / k.

    >>> from jaxrisk import Logarithmic
    >>> print(f"{Logarithmic(0.5).pmf(1):.4f}")
    0.7213
    """

    p: Array = eqx.field(converter=LEVEL.scalar("Logarithmic's p"))

    @property
    def _norm(self) -> Array:
        return -jnp.log1p(-self.p)

    @property
    def _odds(self) -> Array:
        return self.p / (1 - self.p)

    def _mean(self) -> Array:
        return self._odds / self._norm

    def _var(self) -> Array:
        return self._mean() * (1 / (1 - self.p) - self._mean())

    def _factorial_moments(self, orders: Array) -> Array:
        moments = jnp.exp(gammaln(jnp.maximum(orders, 1))) * self._odds**orders / self._norm
        return jnp.where(orders > 0, moments, 1.0)

    def _pgf1p(self, w: Array) -> Array:
        return 1 - jnp.log1p(-self._odds * w) / self._norm

    def _cgf(self, t: Array) -> Figure:
        inside = t < -jnp.log(self.p)
        t = jnp.where(inside, t, 0.0)
        near = jnp.log1p(-jnp.log1p(-self._odds * jnp.expm1(jnp.maximum(t, -1))) / self._norm)
        far = t + jnp.log(self.p * log1p_over(-self.p * jnp.exp(t)) / self._norm)
        return Figure(jnp.where(inside, jnp.where(t > -1, near, far), jnp.inf))

    def _logpmf_inside(self, k: Array) -> Array:
        inside = k * jnp.log(self.p) - jnp.log(jnp.maximum(k, 1) * self._norm)
        return jnp.where(k > 0, inside, -jnp.inf)

    def _tails(self, k: Array) -> tuple[Array, Array]:
        def series(k: Array) -> Array:
            """The sum over j of p**j / (k + 1 + j), by a trapezoid rule for its integral."""
            gaps = 1 - self.p - self.p * jnp.expm1(-_NODES[:, None] / (k + 1))
            return jnp.dot(_LOG_STEP * _NODES * np.exp(-_NODES), 1 / gaps) / (k + 1)

        sf = jnp.exp((k + 1) * jnp.log(self.p)) * pointwise(series, len(_NODES), k) / self._norm
        sf = jnp.where(k > 0, sf, 1.0)
        return 1 - sf, sf

    def _split_inside(self, x: Array) -> Split:
        k = whole_part(x)
        (cdf, sf), exponent = self._tails(k), k * jnp.log(self.p)
        below, above = -self._mean() * jnp.expm1(exponent), self._mean() * jnp.exp(exponent)
        return Split.of_partial_means(x, cdf, sf, below, above)

    def _beyond_quantile(self, upper: Array) -> Array:
        return jnp.ceil(jnp.log(jnp.maximum(upper, 1e-307)) / jnp.log(self.p)) + 1

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.maximum(super()._quantile(lower, upper), 1)

    @scored
    def _sampler(self) -> Sampler:
        return Partial(_draw_logarithmic, self._norm)


def _draw_logarithmic(norm: Array, stream: Stream, n: int) -> Array:
    return jnp.round(jnp.exp(log_logarithmic(stream, n, norm)))


def _as_family(count: object) -> Count:
    if not isinstance(count, Count):
        raise TypeError(f"ZeroModified's count must be a law such as Poisson(3), got {count!r:.80}")
    refuse(
        count._mean() == 0, lambda _: f"ZeroModified's count must not always be zero, got {count!r}"
    )
    return count


@final
class ZeroModified(Count):
    """`count` with the probability `p0` at zero, and the rest in its own proportions.

    For k > 0, P(N = k) is that of `count` times (1 - p0) / P(count > 0).

    With `p0` = 0 it is zero-truncated.

    >>> from jaxrisk import Poisson, ZeroModified
    >>> print(f"{ZeroModified(Poisson(1), 0).mean():.4f}")
    1.5820
    """

    count: Count = eqx.field(converter=_as_family)
    p0: Array = eqx.field(converter=PROBABILITY.scalar("ZeroModified's p0"))

    @property
    def _positive(self) -> Array:
        return -jnp.expm1(jnp.maximum(self.count._logpmf(jnp.zeros(())), -1e3))

    @property
    def _factor(self) -> Array:
        return (1 - self.p0) / self._positive

    def _mean(self) -> Array:
        return times(self._factor, self.count._mean())

    def _var(self) -> Array:
        mean = jnp.where(self.count._var() < jnp.inf, self.count._mean(), 0.0)
        return times(self._factor, self.count._var() + (1 - self._factor) * mean**2)

    def _factorial_moments(self, orders: Array) -> Array:
        return jnp.where(
            orders > 0, times(self._factor, self.count._factorial_moments(orders)), 1.0
        )

    def _pgf1p(self, w: Array) -> Array:
        return 1 + self._factor * (self.count._pgf1p(w) - 1)

    def _cgf(self, t: Array) -> Figure:
        inner, doubt = self.count._cgf(t)
        held = jnp.minimum(inner, 300)
        near = jnp.log1p(jnp.maximum(self._factor * jnp.expm1(held), -1))
        return Figure(near + times(self.p0 < 1, inner - held), doubt)

    def _logpmf_inside(self, k: Array) -> Array:
        weight = jnp.where(k > 0, 1 - self.p0, self.p0)
        rest = jnp.where(
            k > 0, self.count._logpmf(jnp.maximum(k, 1)) - jnp.log(self._positive), 0.0
        )
        return jnp.log(weight) + rest

    def _pmf(self, x: Array) -> Array:
        return jnp.where(x == 0, self.p0, self._factor * self.count._pmf(x))

    def _split_inside(self, x: Array) -> Split:
        cdf, sf, limited_mean, stop_loss = self.count._split_inside(x)
        at_zero = self.count._pmf(jnp.zeros(()))
        between = jnp.where(x < 1, 0.0, jnp.where(cdf < sf, cdf - at_zero, self._positive - sf))
        scaled = (times(self._factor, part) for part in (sf, limited_mean, stop_loss))
        return Split(self.p0 + self._factor * between, *scaled)

    def _exposed(self, exposure: Array) -> "ZeroModified":
        return with_fields(self, count=self.count._exposed(exposure))

    def _largest(self) -> Array:
        return jnp.where(self.p0 < 1, self.count._largest(), 0.0)

    def _widest_support(self) -> float:
        return self.count._widest_support()

    def _tail_index(self) -> Array:
        return self.count._tail_index()

    def _beyond_quantile(self, upper: Array) -> Array:
        return self.count._beyond_quantile(upper * self._positive)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return jnp.maximum(super()._quantile(lower, upper), self.p0 == 0)
