"""The rows of a table after terms on its total.

The terms are straight below, within and above their layer. The two rows that hold a kink are each
cut in two, so n rows become n + 2 pieces, which are still in order. Where the terms are flat, all
the pieces join in one tied row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.derived.payoff import Payoff
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.numerics.arithmetic import held_within, ratio, times
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.tracing import holds_nan, nan_where, tangent_only
from jaxrisk.programs import stage


class Pieces(NamedTuple):
    """Where each piece comes from and goes to.

    Attributes:
        sources, targets: its row in the old table, and in the new.
        portions: its share of its old row's mass.
        factors: what the lines of its old row are multiplied by within it.
    """

    sources: Array
    targets: Array
    portions: Array
    factors: Array

    def carried(self, columns: Array, power: int = 1) -> Array:
        """Sums over the old rows' paths of amounts to that `power`, for the new rows."""
        weights = (self.portions * self.factors**power).reshape(-1, *[1] * (columns.ndim - 1))
        moved = times(weights, columns[self.sources])
        return jax.ops.segment_sum(moved, self.targets, len(self.targets), True)

    def carried_back(self, weights: Array) -> Array:
        """The weights on the old rows' parts that these are on the new."""
        moved = weights[self.targets] * self.portions * self.factors
        return jax.ops.segment_sum(moved, self.sources, len(weights) - 2)


@stage
def cut(rows: Rows, payoff: Payoff) -> tuple[Rows, Pieces]:
    sources, region = _layout(rows, payoff)
    probs, atoms, centres, widths = _within_regions(rows, payoff, sources, region)
    slopes = jnp.where(region == 1, payoff.slope, float(payoff.keeps_the_rest))
    is_flat = (slopes == 0) | ((region == 1) & (payoff.limit == 0))
    values, index = payoff(centres), jnp.arange(len(probs))

    # Rounding must not part the pieces of a flat stretch, so each takes the value at its edge.
    edges = jnp.stack([jnp.zeros(()), payoff(payoff.attachment), payoff(payoff.top)])
    levels = lax.stop_gradient(
        jnp.where(is_flat & (edges[region] < jnp.inf), edges[region], values)
    )
    is_tied = is_flat & jnp.roll(is_flat, 1) & (levels == jnp.roll(levels, 1))
    targets = lax.cummax(jnp.where(is_tied, 0, index))
    pooled = lambda x: jax.ops.segment_sum(x, targets, len(x), True)
    moves = tangent_only(jnp.where(jnp.isinf(values), 0.0, values))
    held = lax.stop_gradient(jnp.where(is_flat, probs, 1.0))
    new = Rows(
        nan_where(holds_nan(payoff), levels + ratio(pooled(held * moves), pooled(held))),
        nan_where(holds_nan(payoff), pooled(probs)),
        jnp.where(is_flat, 0.0, slopes * widths),
        atoms,
    )

    # A last row with no mean has no finite parts, so its lines share as the row before it does.
    finite = jnp.max(jnp.where((rows.probs > 0) & (rows.values < jnp.inf), index[:-2], 0))
    sources = jnp.where(jnp.isinf(rows.values[sources]) & (values < jnp.inf), finite, sources)
    totals, at_zero = rows.values[sources], float(payoff.keeps_the_rest)
    bounded = lambda x: jnp.where(totals < jnp.inf, x, 1.0)
    factors = ratio(bounded(values), bounded(totals), at_zero)
    return new, Pieces(sources, targets, ratio(probs, rows.probs[sources]), factors)


def _cells(rows: Rows, row: Array) -> tuple[Array, Array]:
    """The ends of each row's spread mass. That of the first counts at its value, as in a mean."""
    value, half = rows.values[row], rows.width(row) / 2
    return jnp.where(row > 0, value - half, value), value + jnp.where(row > 0, half, 1e-9 * half)


def _layout(rows: Rows, payoff: Payoff) -> tuple[Array, Array]:
    """Each piece's row, and whether it is below the layer, within it or above it: 0, 1 or 2."""
    size = len(rows.values)
    ends = lax.cummax(lax.stop_gradient(_cells(rows, jnp.arange(size))[1]))
    kinks = lax.stop_gradient(jnp.stack([payoff.attachment, payoff.top]))
    first, second = jnp.minimum(searchsorted(ends, kinks), size - 1)
    index = jnp.arange(size + 2)
    region = (index > first).astype(int) + (index > second + 1)
    return index - region, region


def _within_regions(rows: Rows, payoff: Payoff, row: Array, region: Array) -> tuple[Array, ...]:
    """Each piece's mass and the atom in it, and its mean and width before the terms."""
    value, spread, (start, end) = rows.values[row], rows.spread(row), _cells(rows, row)
    floor = jnp.where(region == 0, -jnp.inf, jnp.where(region == 1, payoff.attachment, payoff.top))
    roof = jnp.where(region == 2, jnp.inf, jnp.where(region == 1, payoff.top, payoff.attachment))
    low, high = (jnp.where(spread > 0, x, 0.0) for x in (start, end))
    inside = lambda x: held_within(x, low, high)
    span = inside(roof) - inside(floor)
    spread_here = spread * ratio(span, high - low)

    # The atom stays with the row's own piece. In a row that is cut, it goes to the flat side.
    slack = TIE if payoff.keeps_the_rest else -TIE
    side = (value > payoff.attachment * (1 - slack) - 1e-300 * payoff.keeps_the_rest).astype(int)
    side += (value >= payoff.top * (1 + slack)) & (side > 0)
    least = jax.ops.segment_min(region, row, len(row))[row]
    most = jax.ops.segment_max(region, row, len(row))[row]
    atom = jnp.where(region == jnp.clip(side, least, most), rows.probs[row] - spread, 0.0)

    is_cut = least < most
    middle = jnp.where(
        is_cut & (spread > 0), (inside(floor) + inside(roof)) / 2 - (low + high) / 2, 0.0
    )
    centre = value + middle * ratio(spread_here, spread_here + atom)
    largest = jnp.where(rows.values < jnp.inf, rows.values, 0.0).max()
    empty = jnp.clip(jnp.minimum(value, largest), jnp.minimum(floor, largest), roof)
    is_empty = is_cut & (spread_here + atom == 0)
    centre = jnp.where(is_empty, lax.stop_gradient(empty), centre)
    return spread_here + atom, atom, centre, jnp.where(is_cut | (row == 0), span, rows.width(row))
