"""Simulated paths, reduced to exact sums in each of some bins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Tally(NamedTuple):
    """For each bin, sums over its paths, and their extreme totals.

    Attributes:
        weights: the sum of their weights, which are 1 except in tail mode.
        squares: the sum of the weights' squares, in tail mode.
        totals, lines: the weighted sums of their totals and of each line.
    """

    weights: Array
    squares: Array | None
    totals: Array
    lines: Array
    least: Array
    most: Array

    def __add__(self, other: Any) -> "Tally":
        sums = jax.tree.map(jnp.add, self, other)
        return sums._replace(
            least=jnp.minimum(self.least, other.least), most=jnp.maximum(self.most, other.most)
        )

    def over_devices(self, axis: str) -> "Tally":
        extremes = lax.pmax(lax.stop_gradient(jnp.stack([-self.least, self.most])), axis)
        return lax.psum(self, axis)._replace(least=-extremes[0], most=extremes[1])
