"""Simulated paths, reduced to exact sums in each of some bins."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Tally(NamedTuple):
    """For each bin, sums over its paths, and their extreme totals.

    A path has a weight w, which is 1 except in tail mode, a total s, and lines x. A sum that is
    the same as another is None: those of the lines if there is one, and of w**2 if w is 1.

    Attributes:
        weights, squares, totals: the sums of w, w**2 and w s.
        lines, crosses, line_squares: those of w x, w**2 x and (w x)**2, a column for each line.
        group_squares: the last of those for each of the lines' `subtotals`. Either may be unknown.
    """

    weights: Array
    squares: Array | None
    totals: Array
    lines: Array | None
    crosses: Array | None
    line_squares: Array | None
    least: Array
    most: Array
    group_squares: Array | None = None

    def __add__(self, other: Any) -> "Tally":
        """In NumPy, since tallies are added between programs."""
        unknown = {
            name: None for x in (self, other) for name in x._fields if getattr(x, name) is None
        }
        ours, other = jax.tree.map(
            np.asarray, (self._replace(**unknown), other._replace(**unknown))
        )
        least, most = np.minimum(ours.least, other.least), np.maximum(ours.most, other.most)
        return jax.tree.map(np.add, ours, other)._replace(least=least, most=most)

    def by_line(self) -> Array:
        """`lines`, even if there is only one."""
        return self.totals[:, None] if self.lines is None else self.lines

    def of_total(self) -> "Tally":
        return self._replace(lines=None, crosses=None, line_squares=None, group_squares=None)

    def over_devices(self, axes: tuple[str, ...]) -> "Tally":
        extremes = lax.pmax(lax.stop_gradient(jnp.stack([-self.least, self.most])), axes)
        return lax.psum(self, axes)._replace(least=-extremes[0], most=extremes[1])
