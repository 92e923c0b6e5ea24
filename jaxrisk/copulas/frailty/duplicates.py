"""Columns under one node that have the same law. One leaf stands for them all, raised to a power.

That leaf has the mean of their marks, which is right to first order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Duplicates(NamedTuple):
    """A node's `columns`, the leaf that stands for each, and how many `copies` each leaf has."""

    columns: Array
    leaves: Array
    copies: Array

    @staticmethod
    def among(columns: Array, kinds: Array | None, count: int) -> tuple[Array, "Duplicates | None"]:
        """Each leaf's row of the levels, if a column has the row `kinds[column]` of `count`."""
        if kinds is None or not len(columns):
            return columns, None
        room = min(count, len(columns))
        rows, leaves, copies = jnp.unique(kinds[columns], False, True, True, size=room)
        return rows, Duplicates(columns, leaves, copies)

    def pooled(self, marks: Array) -> Array:
        """The mark of each leaf."""
        sums = jax.ops.segment_sum(marks[self.columns], self.leaves, len(self.copies))
        return sums / jnp.maximum(self.copies, 1)

    def raised(self, z: Array, leaf: Array, but: int = 0) -> Array:
        """By squaring, which is quicker than a complex logarithm, and has a slope at zero."""
        power, copies = jnp.ones_like(z), self.copies[leaf] - but
        for bit in reversed(range(len(self.columns).bit_length())):
            power = power * power * jnp.where(copies >> bit & 1, z, 1)
        return power
