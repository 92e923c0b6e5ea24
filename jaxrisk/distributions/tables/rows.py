"""A law held as sorted rows, and the arithmetic on it that every table shares."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import DistortionFunction, Split
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.numerics.sums import first_with_sum_after, sum_after, sums_before, sums_from, total
from jaxrisk.numerics.tracing import first_order_only, tangent_only

TIE = 1e-13
"""Amounts this close, relative to their size, are one amount: 0.1 + 0.2 is 0.3."""

LEVEL_SLACK = 1e-12
"""The share of a tail that stops rounding from carrying a level that ends an atom to the next."""


class Place(NamedTuple):
    """Where a quantile falls: its row, that row's mass above it, and its offset in row widths."""

    row: Array
    mass_above: Array
    offset: Array


class Rows(NamedTuple):
    """Rising `values` with their `probs`.

    A row is an atom at its value, plus mass spread evenly over its width around that value. The
    first row spreads upwards only, and the last not at all. `widths` is one number or one for each
    row; a row of width zero is all atom. `atoms` may stop early, the rest being zero.
    """

    values: Array
    probs: Array
    widths: Array
    atoms: Array

    @staticmethod
    def of_atoms(values: Array, probs: Array) -> "Rows":
        return Rows(values, probs, jnp.zeros(()), jnp.zeros(1))

    def width(self, row: Array) -> Array:
        width = self.widths[row] if self.widths.ndim else self.widths
        return jnp.where(row < len(self.values) - 1, width, 0.0)

    def spread(self, row: Array) -> Array:
        """The mass of `row` that is not in its atom."""
        rest = self.probs[row] - self.atoms.at[row].get(mode="fill", fill_value=0.0)
        return jnp.where((self.width(row) > 0) & (rest > 1e-9 * self.probs[row]), rest, 0.0)

    def expectation(self, function: Callable[[Array], Array]) -> Array:
        """The mean of a function of the values."""
        return total(times(self.probs, function(self.values)))

    def atom_at(self, x: Array) -> Array:
        """P(X = x)."""
        first = searchsorted(self.values, _nudged(x, -1))
        end = searchsorted(self.values, _nudged(x, +1), side="right")
        atoms = self.probs - self.spread(jnp.arange(len(self.probs)))
        # Rows that repeat a value are nearly always empty padding.
        sums = sums_from(atoms)
        repeats = sums[first + 1] - sums[end]
        return jnp.where(end > first, atoms[first] + jnp.where(repeats > 1e-14, repeats, 0.0), 0.0)

    def density(self, x: Array) -> Array:
        """The density of the spread mass."""
        row, offset = self._row_at(x)
        inside = (offset <= 0.5) & (offset >= jnp.where(row > 0, -0.5, 0.0))
        return jnp.where(inside, self._height(row) + self._inflow(row), 0.0)

    def _height(self, row: Array) -> Array:
        width = lax.stop_gradient(self.width(row))
        return ratio(self.spread(row), width) * jnp.where(row > 0, 1, 2)

    def _inflow(self, row: Array) -> Array:
        """Zero, with the slope that the density has as the values move."""
        below, above = jnp.maximum(row - 1, 0), jnp.minimum(row + 1, len(self.values) - 2)
        flow = lambda row: self._height(row) * tangent_only(self.values[row])
        return ratio(flow(below) - flow(above), self.values[above] - self.values[below])

    def split(self, x: Array) -> Split:
        """The split at a finite x."""
        row, offset = self._row_at(x)
        value, prob, spread = self.values[row], self.probs[row], self.spread(row)
        passed = jnp.clip(jnp.where(row > 0, offset + 0.5, 2 * offset), 0, 1)
        below = spread * passed + (prob - spread) * (_nudged(x, +1) >= value)
        later = sums_from(self.probs)[row + 1]
        cdf, sf = sums_before(self.probs)[row] + below, later + (prob - below)
        amounts = times(self.probs, self.values)
        bulge = (
            (row > 0) * spread * self.width(row) * jnp.maximum(0.5 - jnp.abs(offset), 0) ** 2 / 2
        )
        under = x < value
        limited = sums_before(amounts)[row] + prob * jnp.where(under, x, value) + x * later
        excess = (
            sums_from(amounts)[row + 1] - x * later + times(prob, jnp.where(under, value - x, 0))
        )
        left = cdf < sf
        return Split(
            jnp.where(left, cdf, 1 - sf),
            jnp.where(left, 1 - cdf, sf),
            limited - bulge,
            excess + bulge,
        )

    def place(self, upper: Array) -> Place:
        """Find the least amount with at most `upper` above it."""
        row = first_with_sum_after(*lax.stop_gradient((self.probs, upper * (1 + LEVEL_SLACK))))
        mass, spread = upper - sum_after(self.probs, row), self.spread(row)
        top, atom = jnp.where(row > 0, spread / 2, spread), self.probs[row] - spread
        rise = ratio(jnp.where(mass < top, top - mass, 0.0), top)
        fall = ratio(jnp.where(mass > top + atom, mass - top - atom, 0.0), spread - top)
        return Place(row, mass, (rise - fall) / 2)

    def quantile(self, upper: Array) -> Array:
        place = self.place(upper)
        offset = first_order_only(place.offset, "an interpolated quantile has no second derivative")
        return self.values[place.row] + offset * self._moving_width(place)

    def is_flat(self, upper: Array) -> Array:
        """Whether the cdf is so flat at this tail that rounding could move the quantile by 1e-5."""
        row = self.place(upper).row
        blur = (LEVEL_SLACK * upper + 1e-16) * self.width(row)
        return (
            (self.spread(row) > 0) & (row > 0) & (blur > 1e-5 * self.values[row] * self.probs[row])
        )

    def tail_integral(self, upper: Array) -> Array:
        """The integral of the quantile function over its top `upper`."""
        row, mass, offset = place = self.place(upper)
        later = sum_after(times(self.probs, self.values), row)
        bulge = (row > 0) * self.spread(row) * self._moving_width(place) * (0.25 - offset**2) / 2
        return later + times(mass, self.values[row]) + bulge + self._curvature(place)

    def _curvature(self, place: Place) -> Array:
        """Zero, with no slope. It gives second derivatives the density at the quantile itself."""
        held, row = lax.stop_gradient(self), place.row
        below, spread, above = (held.spread(row + side) for side in (-1, 0, 1))
        is_smooth = (row > 1) & (jnp.maximum(below, above) < 2 * jnp.minimum(below, above))
        is_smooth &= (below - spread) * (spread - above) > 0
        rise = jnp.where(is_smooth, (above - below) / 2 * lax.stop_gradient(place.offset), 0.0)
        excess = ratio(rise, spread + rise) * spread * held.width(row)
        return excess * tangent_only(place.offset) ** 2 / 2

    def distorted_mean(self, g: DistortionFunction) -> Array:
        heights = jnp.pad(g(sums_from(self.probs)[1:]), (1, 0), constant_values=1.0)
        return times(-jnp.diff(heights), self.values).sum()

    def cgf(self, t: Array) -> Array:
        return log_mean_exp(self.probs, t * self.values)

    def _row_at(self, x: Array) -> tuple[Array, Array]:
        """The last row that starts at or below x, and how many of its widths x is above it."""
        starts = self.values - self.width(jnp.arange(len(self.values))) / 2
        row = jnp.maximum(searchsorted(starts, _nudged(x, +1), side="right") - 1, 0)
        width = self.width(row)
        return row, ratio(jnp.where(width > 0, x - self.values[row], 0.0), width)

    def _moving_width(self, place: Place) -> Array:
        """The row's width as a function of the values, so that allocation can move it.

        Where the next row continues this one, that is the gap between them, and shares are then
        interpolated between the two. Elsewhere the width moves in proportion to the row's value.
        """
        row, side = place.row, jnp.where(place.offset < 0, -1, 1)
        width, spread = lax.stop_gradient((self.width(row), self.spread(row)))
        value = jnp.where(width > 0, self.values[row], 0.0)
        gap, beside = side * (self.values[row + side] - value), self.probs[row + side]
        alike = (beside > spread / 4) & ((beside < 4 * spread) | (row == 0))
        continues = alike & (jnp.abs(gap - width) < 1e-6 * width)
        return jnp.where(continues, gap, width * ratio(value, lax.stop_gradient(value), 1.0))


def scaled_rows(rows: Rows, c: Array) -> Rows:
    return rows._replace(values=c * rows.values, widths=c * rows.widths)


def _nudged(x: Array, direction: int) -> Array:
    return x * (1 + direction * TIE * jnp.sign(x))


def cgf_rests_on_tail(
    values: Array, probs: Array, t: Array, tail: Array | float, rtol: float = 1e-5
) -> Array:
    """Whether the cgf of rising `values` depends on how they rise within this last `tail`."""
    trusted = values[(sums_from(probs)[1:] > tail).sum()]
    whole, capped = (log_mean_exp(probs, t * x) for x in (values, jnp.minimum(values, trusted)))
    return jnp.abs(whole - capped) > rtol * jnp.abs(whole)
