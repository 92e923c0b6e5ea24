"""What all claim counts share: a pgf, and for Panjer's class nearly every method."""

import math
from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import stirling2

from jaxrisk.distributions.base import DistortionFunction, Split, WithAtoms
from jaxrisk.distributions.count_sampler import CountSampler
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.quadrature import whole_number_sum
from jaxrisk.distributions.scaled import Scaled
from jaxrisk.numerics.accuracy import NO_DOUBT, compiled
from jaxrisk.numerics.checks import (
    Numbers,
)
from jaxrisk.numerics.roots import first_whole_number
from jaxrisk.numerics.tracing import refuse_gradient, tangent_only

JUMPING_DRAWS = "draws jump as the parameters of a count or a probability move; use aggregate"
_WHOLE_SLACK = 1e-15  # so that 0.3 / 0.1 counts as 3


class Countable(WithAtoms):
    """A law that can serve as the count of a compound model, if its values are whole numbers."""

    def pgf(self, z: Numbers) -> Array:
        """E[z**N], for real or complex z."""
        return _pgf(self._as_count(), jnp.asarray(z if isinstance(z, Array) else np.asarray(z)))

    @abstractmethod
    def _pgf1p(self, w: Array) -> Array:
        """E[(1 + w)**N]. A large count needs the digits of w that adding 1 would lose."""

    def _as_count(self) -> "Countable":
        """This law, checked to hold whole numbers only."""
        return self


@compiled
def _pgf(count: Countable, z: Array) -> tuple[Array, Any]:
    value = count._pgf1p(z.astype(complex) - 1)
    log_radius = jnp.log(jnp.maximum(jnp.abs(lax.stop_gradient(z)), 1.0))
    diverges = jnp.isinf(jnp.vectorize(count._cgf)(log_radius))
    return jnp.where(diverges, jnp.inf, value if jnp.iscomplexobj(z) else value.real), NO_DOUBT


def log_one_plus(w: Array) -> Array:
    """`log1p`, moved off its complex pole so that a power of zero is zero and not NaN."""
    return jnp.log1p(w + 1e-100j if jnp.iscomplexobj(w) else w)


class Count(Countable):
    """A count in Panjer's class, whose pgf is (1 - excess w)**(-mean / excess) at 1 + w."""

    @abstractmethod
    def _excess_dispersion(self) -> Array:
        """variance / mean - 1."""

    @abstractmethod
    def _logpmf_inside(self, k: Array) -> Array:
        """log P(N = k), for a whole k >= 0."""

    @abstractmethod
    def _tails(self, k: Array) -> tuple[Array, Array]:
        """P(N <= k) and P(N > k), for a whole k >= 0."""

    def _largest(self) -> Array:
        return jnp.where(self._mean() > 0, jnp.inf, 0.0)

    def _var(self) -> Array:
        return self._mean() * (1 + self._excess_dispersion())

    def _mode(self) -> Array:
        return jnp.floor(jnp.maximum(self._mean() - self._excess_dispersion(), 0))

    def _bracket(self, tail: float) -> tuple[Array, Array]:
        """Counts with less than `tail` outside them on each side, by Bernstein's inequality."""
        depth, scale = -math.log(tail), 1 + jnp.maximum(self._excess_dispersion(), 0)
        reach = jnp.sqrt(2 * depth * self._var()) + depth * scale
        high = jnp.minimum(jnp.ceil(self._mean() + reach), self._largest())
        return jnp.maximum(jnp.floor(self._mean() - reach), 0), high

    def _logpmf(self, x: Array) -> Array:
        k = jnp.round(x)
        possible = (jnp.abs(x - k) <= _WHOLE_SLACK * k) & (k >= 0)
        return jnp.where(possible, self._logpmf_inside(jnp.where(possible, k, 0.0)), -jnp.inf)

    def _pmf(self, x: Array) -> Array:
        neighbour, leak = self._leak()
        return super()._pmf(x) + leak * (x == neighbour)

    def _leak(self) -> tuple[Array, Array]:
        """For a count that is certain, as at a rate of zero: where mass first goes, and how fast.

        Log-probabilities lose that slope, since they are minus infinity there.
        """
        neighbour = jnp.where(self._largest() == 0, 1.0, self._largest() - 1)
        return neighbour, jnp.where(self._var() == 0, tangent_only(self._var()), 0.0)

    def _split_inside(self, x: Array) -> Split:
        k = jnp.floor(x * (1 + _WHOLE_SLACK))
        neighbour, leak = self._leak()
        outflow = jnp.where(self._largest() == 0, leak * (k == 0), -leak * (k == neighbour))
        cdf, sf = self._tails(k)
        cdf, sf = cdf - outflow, sf + outflow
        # Panjer's relation sums to E[N; N > k] = mean P(N > k) + edge.
        edge = (self._mean() + k * self._excess_dispersion()) * self._pmf(k)
        edge = jnp.where((k < self._largest()) | (k == 0), edge, 0.0)
        below = jnp.where(k > 0, self._mean() * cdf - edge, 0.0)
        return Split(cdf, sf, below + x * sf, (self._mean() - x) * sf + edge)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        law, lower, upper = lax.stop_gradient((self, lower, upper))

        def reached(k: Array) -> Array:
            cdf, sf = law._tails(k)
            return jnp.where(lower < upper, cdf >= lower * (1 - 1e-13), sf <= upper * (1 + 1e-13))

        k = first_whole_number(reached, jnp.broadcast_to(law._bracket(1e-308)[1], lower.shape))
        return jnp.where((upper > 0) & (law._var() > 0), jnp.abs(k), law._largest())

    def _moment(self, k: Array) -> Array:
        def rise(j: Array) -> Array:
            """(j + 1)**k - j**k, without cancelling."""
            safe = jnp.maximum(j, 1)
            return jnp.where(j > 0, safe**k * jnp.expm1(k * jnp.log1p(1 / safe)), 1.0)

        least, by_parts = whole_number_sum(self, lambda j: rise(j) * self._tails(j)[1])
        is_whole = (k == jnp.round(k)) & (k <= _WHOLE_ORDERS)
        return jnp.where(is_whole, self._whole_moment(k), least**k + by_parts)

    def _whole_moment(self, k: Array) -> Array:
        """Factorial moments, combined by Stirling numbers of the second kind."""
        j = jnp.arange(_WHOLE_ORDERS + 1.0)
        factors = jnp.where(
            (j > 0) & (j <= k), self._mean() + (j - 1) * self._excess_dispersion(), 1
        )
        return jnp.asarray(_STIRLING)[jnp.minimum(k, _WHOLE_ORDERS).astype(int)] @ jnp.cumprod(
            factors
        )

    def _scaled(self, c: Array) -> Scaled:
        return Scaled(self, c)

    def _distorted_mean(self, g: DistortionFunction) -> tuple[Array, Any]:
        least, rest = whole_number_sum(self, lambda k: g(self._tails(k)[1]))
        return least + rest, NO_DOUBT

    def _atom_amounts(self) -> np.ndarray:
        return np.ones(1)

    def _sampler(self) -> Sampler:
        return CountSampler(refuse_gradient(self, JUMPING_DRAWS))


_WHOLE_ORDERS = 20
_STIRLING = stirling2(*np.ogrid[: _WHOLE_ORDERS + 1, : _WHOLE_ORDERS + 1], exact=True).astype(float)
