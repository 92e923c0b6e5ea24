"""The gamma and beta losses of a table's events, and one histogram of them all.

The histogram has cells that are even in the log of the amount. An event adds its density at each
cell's centre. That is the trapezoid rule, whose error falls faster than any power of the cell's
width, and it takes no incomplete gamma or beta function. What it leaves of the event's known
moments, as at a beta's pole or for a loss narrower than a cell, is put where those moments say.

A few losses may be so narrow and so large that those cells would blur a layer at them. Each of
those has cells of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.severities.classical import gamma_cgf
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.chunking import chunk_values
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.numerics.loops.stacking import weighted_sum
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.log_variates import beta
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.saddle_point import binomial_logpmf, poisson_logpmf
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import known
from jaxrisk.programs import stage

_FEWEST_CELLS, _MOST_CELLS, _DENSITIES = 2**12, 2**16, 2**28
_MOST_BLUR = 2e-5
_SHARP_ROWS, _MOST_SHARP, _SHARP_UNDER_JIT = 2**19, 2**11, 16
_LOWEST = 1e-6  # the first cell's centre, over the mean loss


class UncertainLosses(NamedTuple):
    """With no `maxima` they are gamma. A loss with no spread, or no mean, is certain."""

    means: Array
    stds: Array
    maxima: Array | None

    @property
    def is_uncertain(self) -> Array:
        return (self.stds > 1e-9 * self.means) & (self.means > 0)

    def _harmless(self) -> "UncertainLosses":
        """With a plain law in the place of each certain loss."""
        fill = lambda x, value: None if x is None else jnp.where(self.is_uncertain, x, value)
        return UncertainLosses(*map(fill, self, (1.0, 0.25, 2.0)))  # pyright: ignore[reportArgumentType]

    def _shapes(self) -> tuple[Array, Array | None]:
        if self.maxima is None:
            return (self.means / self.stds) ** 2, None
        room = self.maxima - self.means
        both = self.means / self.stds * room / self.stds - 1
        return both * self.means / self.maxima, both * room / self.maxima

    def third_cumulants(self) -> Array:
        means, stds, maxima = self._harmless()
        if maxima is None:
            return self.is_uncertain * 2 * stds**4 / means
        lean = (maxima - 2 * means) / (means * (maxima - means) + stds**2)
        return self.is_uncertain * 2 * stds**4 * lean

    def gamma_cgfs(self, t: Array) -> Array:
        safe = self._harmless()
        shape = safe._shapes()[0]
        uncertain = gamma_cgf(shape, shape / safe.means, jnp.where(self.is_uncertain, t, 0.0))
        return jnp.where(self.is_uncertain, uncertain, t * self.means)

    def draw_factors(self, stream: Stream) -> Array:
        """One draw of each loss, over its mean."""
        safe, n = self._harmless(), len(self.means)
        a, b = safe._shapes()
        if b is None:
            return jnp.where(self.is_uncertain, variates.gamma(stream, n, a) / a, 1.0)
        return jnp.where(self.is_uncertain, beta(stream, n, a, b) * (a + b) / a, 1.0)

    def _reach(self) -> Array:
        """An amount that each loss exceeds with a chance below 1e-19."""
        reach = self.means + 10 * self.stds + 50 * self.stds**2 / self.means
        return reach if self.maxima is None else jnp.minimum(2 * reach - self.means, self.maxima)

    def _floor(self) -> Array:
        """The same for an amount that it falls below, which may be negative."""
        lean = 0.0 if self.maxima is None else self.stds**2 / (self.maxima - self.means)
        return self.means - 10 * self.stds - 50 * lean

    def _masses(self, x: Array, width: Array) -> Array:
        """The mass of each loss, a column of them, in cells of this `width` in the logarithm."""
        (a, b), logs = self._shapes(), elementary.log(x) - jnp.log(self.means)
        if b is None or self.maxima is None:
            peak = poisson_logpmf(a, a) + jnp.log(a * width)
            return jnp.exp(peak + a * (logs + 1 - x * (1 / self.means)))
        room = self.maxima - self.means
        peak = binomial_logpmf(a, b, self.means / self.maxima, room / self.maxima)
        peak += jnp.log(a * b / (a + b) * self.maxima / room * width)
        left = jnp.maximum(self.maxima - x, 1e-12 * room)
        # The density fades out over the last few cells, where the rule could not follow it.
        fade = (left * (1 / (3 * width * self.maxima))) ** 4
        logs = peak + a * logs + (b - 1) * elementary.log(left * (1 / room))
        return jnp.where(x < self.maxima, jnp.exp(jnp.minimum(logs, 50)) * fade / (1 + fade), 0.0)


def histogram(losses: UncertainLosses, weights: Array) -> Rows:
    """The uncertain losses in one table. Like `weights`, its `probs` have a row for each line."""
    blur, count = _blur(losses, weights)
    seen = known(count)
    room = _SHARP_UNDER_JIT if seen is None else seen and 1 << int(seen - 1).bit_length()
    return _histogram(losses, weights, blur, int(min(room, len(blur), _MOST_SHARP)))


def _common_cells(losses: UncertainLosses, weights: Array) -> tuple[Array, Array, int]:
    """The first centre, the cells' width in the logarithm, and their number."""
    cells = max(power_of_two(_DENSITIES // len(losses.means), _MOST_CELLS), _FEWEST_CELLS)
    held, chances = lax.stop_gradient((losses, weights.sum(axis=0)))
    lowest = _LOWEST * ratio(chances @ held.means, chances.sum(), 1.0)
    highest = jnp.maximum(jnp.where(chances > 0, held._reach(), 0.0).max(), 1e3 * lowest)
    return lowest, jnp.log(highest / lowest) / (cells - 4), cells


@stage
def _blur(losses: UncertainLosses, weights: Array) -> tuple[Array, Array]:
    """The share by which the common cells may raise the stop-loss at each loss's mean.

    The second is how many losses need cells of their own.
    """
    losses, weights = lax.stop_gradient((losses, weights))
    weights, safe = weights * losses.is_uncertain, losses._harmless()
    (means, stds, _), chances = safe, weights.sum(axis=0)
    lowest, width, cells = _common_cells(safe, weights)
    cell = jnp.clip(jnp.log(means / lowest) / width, 0, cells - 1).astype(int)
    by_cell = lambda x: jnp.zeros(cells).at[cell].add(chances * x)
    blurred = width * means * jnp.minimum(width * means / (60 * stds), 0.25)
    above = sums_from(by_cell(means))[cell + 1] - means * sums_from(by_cell(1.0))[cell + 1]
    blur = ratio(by_cell(blurred)[cell], above + 0.4 * by_cell(stds)[cell]) * (chances > 0)
    return blur, (blur > _MOST_BLUR).sum()


@stage(runs="often")
def _histogram(losses: UncertainLosses, weights: Array, blur: Array, sharp: int) -> Rows:
    weights, safe = weights * losses.is_uncertain, losses._harmless()
    common = _common_cells(safe, weights)
    if not sharp:
        return _on_cells(safe, weights, *common)
    chosen = lax.top_k(blur, sharp)[1]
    cells = power_of_two(_SHARP_ROWS // sharp, 2**11)

    def of_one(loss: UncertainLosses) -> Rows:
        held = lax.stop_gradient(loss)
        lowest = jnp.maximum(held._floor(), _LOWEST * held.means)
        width = jnp.log(held._reach() / lowest) / (cells - 4)
        return _on_cells(jax.tree.map(jnp.atleast_1d, loss), jnp.ones((1, 1)), lowest, width, cells)

    apart = jax.vmap(of_one)(jax.tree.map(lambda column: column[chosen], safe))
    moved = weights[:, chosen] * (blur[chosen] > _MOST_BLUR)
    apart = apart._replace(probs=moved[..., None] * apart.probs[:, 0])
    return _overlaid(_on_cells(safe, weights.at[:, chosen].add(-moved), *common), apart)


def _overlaid(common: Rows, apart: Rows) -> Rows:
    """One table, cut at the edges of all. Those `apart` are stacked, and `probs` are by line."""

    def edges_and_heights(rows: Rows) -> tuple[Array, Array]:
        edges = lax.stop_gradient(rows.values + rows.widths / 2)
        return edges, rows.probs / jnp.diff(edges, prepend=0.0)

    (edges, heights), (own_edges, own_heights) = map(edges_and_heights, (common, apart))
    tops = jnp.sort(jnp.append(edges, own_edges))
    # Summed from the top down, the jumps in height keep the digits of each upper tail.
    jumps = -jnp.diff(own_heights, append=0.0).reshape(len(heights), -1)
    order = jnp.argsort(own_edges.ravel())
    later = searchsorted(own_edges.ravel()[order], tops)
    added = jax.vmap(sums_from)(jumps[:, order])[:, later]
    added = jnp.maximum(added, 0)
    heights = jnp.pad(heights, [(0, 0), (0, 1)])[:, searchsorted(edges, tops)] + added
    widths = jnp.diff(tops, prepend=0.0)
    values, probs = (tops - widths / 2).at[0].set(0.0), heights * widths
    return Rows(values, probs, widths.at[0].multiply(2), jnp.zeros(1))


def _on_cells(
    losses: UncertainLosses, weights: Array, lowest: Array, width: Array, cells: int
) -> Rows:
    x = lowest * jnp.exp(width * jnp.arange(cells))
    values = jnp.append(0.0, x)

    def of_chunk(chunk: tuple[UncertainLosses, Array]) -> Array:
        losses, weights = chunk
        masses = jax.tree.map(lambda column: column[:, None], losses)._masses(x, width)
        is_wide = losses.stds > 1.2 * width * losses.means
        seen = is_wide[:, None] * (masses @ jnp.stack([jnp.ones(cells), x, x * x], axis=1))
        rest = _rest(losses, seen, is_wide, values, width)
        inside = jnp.pad((weights * is_wide) @ masses, [(0, 0), (1, 0)])
        return inside.at[:, rest[0].ravel()].add(
            (weights[..., None] * rest[1]).reshape(len(weights), -1)
        )

    length = min(max(chunk_values() // cells, 8), len(losses.means))
    in_chunks = lambda x, mode: jnp.pad(x, (0, -len(x) % length), mode).reshape(-1, length)
    chunks = jax.tree.map(lambda column: in_chunks(column, "edge"), losses)
    weights = jax.vmap(lambda line: in_chunks(line, "constant"), out_axes=1)(weights)
    probs = weighted_sum(of_chunk, jnp.ones(len(weights)), (chunks, weights))
    half = jnp.tanh(width / 2)  # so that the cells meet
    return Rows(values, probs, 2 * jnp.append(lowest * (1 - half), x * half), jnp.zeros(1))


def _rest(
    losses: UncertainLosses, seen: Array, is_wide: Array, values: Array, width: Array
) -> tuple[Array, Array]:
    """Three rows for each loss and their masses, which make up its own mass and mean."""
    mass, first = 1 - seen[:, 0], losses.means - seen[:, 1]
    second = losses.means**2 + losses.stds**2 - seen[:, 2]
    is_real = (first > 1e-13 * losses.means) & (mass > 0)
    place = jnp.clip(ratio(second, first), ratio(first, mass), losses._reach())
    place = jnp.where(is_wide & is_real, place, losses.means)
    row = jnp.floor(jnp.log(lax.stop_gradient(place) / values[1]) / width).astype(int) + 1
    row = jnp.clip(row, 0, len(values) - 3)
    moved = jnp.where(is_real, jnp.minimum(first / place, mass), 0.0)
    raised = moved * jnp.minimum((place - values[row]) / (values[row + 1] - values[row]), 1)
    masses = jnp.stack([jnp.maximum(mass - moved, 0), moved - raised, raised], axis=1)
    return jnp.stack([0 * row, row, row + 1], axis=1), masses
