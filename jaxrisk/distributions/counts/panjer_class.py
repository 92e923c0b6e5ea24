"""Counts in Panjer's class, whose mean and dispersion give nearly every method."""

import math
from abc import abstractmethod

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.counts.base import Count, whole_part
from jaxrisk.distributions.counts.sampling import CountSampler
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.scores import scored
from jaxrisk.programs import compiled_stage


class PanjerCount(Count):
    """A count whose pgf is (1 - excess w)**(-mean / excess) at 1 + w."""

    @abstractmethod
    def _excess_dispersion(self) -> Array:
        """variance / mean - 1."""

    def _var(self) -> Array:
        return self._mean() * (1 + self._excess_dispersion())

    def _third_cumulant(self) -> Array:
        return self._var() * (1 + 2 * self._excess_dispersion())

    def _mode(self) -> Array:
        return jnp.floor(jnp.maximum(self._mean() - self._excess_dispersion(), 0))

    def _bracket(self, tail: float) -> tuple[Array, Array]:
        """Counts with less than `tail` outside them on each side, by Bernstein's inequality."""
        depth, scale = -math.log(tail), 1 + jnp.maximum(self._excess_dispersion(), 0)
        reach = jnp.sqrt(2 * depth * self._var()) + depth * scale
        high = jnp.minimum(jnp.ceil(self._mean() + reach), self._largest())
        return jnp.maximum(jnp.floor(self._mean() - reach), 0), high

    def _beyond_quantile(self, upper: Array) -> Array:
        return jnp.broadcast_to(self._bracket(1e-308)[1], upper.shape)

    def _pmf(self, x: Array) -> Array:
        steps = jnp.where(self._largest() == 0, x, self._largest() - x)
        one, two = self._leaks()
        return super()._pmf(x) + (one - two) * (steps == 1) + two * (steps == 2)

    def _leaks(self) -> tuple[Array, Array]:
        """For a count that is certain, as at a rate of zero: its chances of being one step off or
        more, and two or more. They are zero, with the two derivatives that log-probabilities lose.
        """
        is_zero, excess = self._largest() == 0, self._excess_dispersion()
        gap = jnp.where(is_zero, self._mean(), self._largest() - self._mean())
        gap = jnp.where(self._var() == 0, gap, 0.0)
        pairs = gap * (gap + jnp.where(is_zero, excess, -1 - excess)) / 2
        return gap - pairs, pairs

    def _split_inside(self, x: Array) -> Split:
        k, is_zero = whole_part(x), self._largest() == 0
        steps, (one, two) = jnp.where(is_zero, k + 1, self._largest() - k), self._leaks()
        outflow = jnp.where(is_zero, 1, -1) * (one * (steps == 1) + two * (steps == 2))
        cdf, sf = self._tails(k)
        cdf, sf = cdf - outflow, sf + outflow
        # Panjer's relation sums to E[N; N > k] = mean P(N > k) + edge.
        edge = (self._mean() + k * self._excess_dispersion()) * self._pmf(k)
        edge = jnp.where((k < self._largest()) | is_zero, edge, 0.0)
        below = jnp.where(k > 0, self._mean() * cdf - edge, 0.0)
        return Split(cdf, sf, below + x * sf, (self._mean() - x) * sf + edge)

    def _factorial_moments(self, orders: Array) -> Array:
        factors = self._mean() + (orders - 1) * self._excess_dispersion()
        return jnp.cumprod(jnp.where(orders > 0, factors, 1))

    @scored
    def _sampler(self) -> Sampler:
        return _count_sampler(self)


_count_sampler = compiled_stage(lambda law: CountSampler(law))
