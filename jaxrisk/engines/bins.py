"""Bins for simulated totals, laid out from a first block of paths so that no sort is needed after.

A total's bin is the sum of two rising step functions, which therefore refines both. One follows the
first block's quantiles: it is fine wherever the mass is, and gives each atom found there a bin to
itself. The other is even in the logarithm, for whatever the first block did not see.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.quadrature import expit
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.sums import total
from jaxrisk.programs import on_a_cpu

_KNOTS = 512
_STRIDE = 32
_OUTER_KNOTS = 16  # at each end, past the extremes of the first block
_BINS_PER_KNOT = 16
_OCTAVE_BITS = 6
_LOG_BINS = 128 << _OCTAVE_BITS

BIN_COUNT = _KNOTS * _BINS_PER_KNOT + _LOG_BINS + 1


class Bins(NamedTuple):
    """The `knots` rise from zero, and bin 0 holds exactly the totals of zero.

    For a total that may be negative they rise from below zero, and the logarithm is that of its
    distance from the middle knot.
    """

    knots: Array

    @staticmethod
    def unset() -> "Bins":
        return Bins(constant(np.zeros(_KNOTS)))

    @property
    def is_unset(self) -> Array:
        return (self.knots[0] == 0) & (self.knots[-1] == 0)

    @staticmethod
    def around(totals: Array, may_gain: bool) -> "Bins":
        # Positive floats sort as their bits do, and XLA sorts integers faster.
        keys = jnp.sort(_bits(jnp.abs(_tied(totals))) * jnp.where(totals < 0, -1, 1))
        ordered = lax.bitcast_convert_type(jnp.abs(keys), jnp.float64) * jnp.where(keys < 0, -1, 1)
        size, is_signed = len(totals), may_gain | (keys[0] < 0)
        positive = jnp.where(is_signed, size, total(jnp.where(totals > 0, 1.0, 0.0)))
        # Ranks that are even in the logit give each bin a like share of the tail that it is in.
        shares = expit(np.linspace(-1, 1, _KNOTS - 2 * _OUTER_KNOTS) * np.log(2 * size))
        ranks = (size - positive + jnp.floor(shares * positive)).astype(int)
        inner = jnp.where(positive > 0, ordered[jnp.minimum(ranks, size - 1)], 1.0)
        doubling = 2.0 ** np.arange(1, _OUTER_KNOTS + 1) / 16
        near = len(inner) // 6
        lower = inner[0] - (inner[near] - inner[0]) * doubling[-2::-1]
        upper = inner[-1] + (inner[-1] - inner[-near]) * doubling
        below = jnp.append(jnp.minimum(lower[0], 0) - 1e-300, lower)
        return Bins(jnp.concatenate([jnp.where(is_signed | (below > 0), below, 0.0), inner, upper]))

    def locate(self, totals: Array) -> Array:
        totals = _tied(totals)
        index = self._by_quantile(totals) + self._by_logarithm(totals)
        return jnp.where((totals > 0) | (self.knots[0] < 0), index, 0)

    def _by_quantile(self, totals: Array) -> Array:
        knot = self._last_knot_reached(totals)
        start, end = take(self.knots, knot), take(self.knots, jnp.minimum(knot + 1, _KNOTS - 1))
        between = jnp.minimum(
            (totals - start) / (end - start) * (_BINS_PER_KNOT - 1), _BINS_PER_KNOT - 2
        )
        return knot * _BINS_PER_KNOT + jnp.where(totals > start, 1 + between.astype(jnp.int32), 0)

    def _last_knot_reached(self, totals: Array) -> Array:
        """A few knots are compared with every total, which is quicker than looking each up."""
        passes = lambda knots, step: jnp.where(knots <= totals, step, np.int32(0))
        first = sum(passes(knot, np.int32(_STRIDE)) for knot in self.knots[_STRIDE::_STRIDE])
        halve = lambda knot, step: (knot + passes(take(self.knots, knot + step), step), None)
        steps = _STRIDE >> np.arange(1, _STRIDE.bit_length(), dtype=np.int32)
        return lax.scan(halve, jnp.asarray(first), steps, unroll=not on_a_cpu())[0]

    def _by_logarithm(self, totals: Array) -> Array:
        shift, half, middle = 52 - _OCTAVE_BITS, _LOG_BINS // 2, self.knots[_KNOTS // 2]
        is_signed, spread = self.knots[0] < 0, self.knots[-_OUTER_KNOTS] - self.knots[_OUTER_KNOTS]
        least = jnp.where(spread > 0, spread, jnp.abs(middle) + 1) * 2.0**-24
        distance = totals - jnp.where(is_signed, middle, 0.0)
        unit = jnp.where(is_signed, least, middle)
        offset = ((_bits(jnp.abs(distance)) >> shift) - (_bits(unit) >> shift)).astype(jnp.int32)
        either_way = jnp.where(distance < 0, -jnp.maximum(offset, 0), jnp.maximum(offset, 0))
        return jnp.clip(jnp.where(is_signed, either_way, offset) + half, 1, _LOG_BINS - 1)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _tied(x: Array) -> Array:
    """`x` without its last ten bits, so that sums which differ only by rounding share a bin."""
    return lax.bitcast_convert_type((_bits(x) + 2**9) >> 10 << 10, jnp.float64)
