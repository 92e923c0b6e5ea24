"""Draw paths a block at a time, and reduce them into bins that keep exact sums.

A measure needs only the law of the total and each line's mean given the total. Both are sums over
paths, so memory does not grow with the paths, and runs can be added.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.scores import scoring, with_scores
from jaxrisk.engines.bins import BIN_COUNT, Bins
from jaxrisk.engines.importance_weights import Paths, weighted_paths
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import Model, any_part, line_sampler
from jaxrisk.models.lines import subtotals
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.numerics.random.blocks import abreast, block_size, blocks_abreast
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.scatter import added_at
from jaxrisk.numerics.special.elementary import take
from jaxrisk.programs import Module

_PILOT_DRAWS = 1e8  # the bins are set from the first block, or from as many paths as this buys


class Source(Module):
    """A model, with the tables that all its blocks share.

    Attributes:
        cost: about how many values one path draws.
        scored: whether each path's weight has its score for a derivative.
        size: the paths in a block.
        groups: the sums of lines whose squares are kept too.
    """

    sampler: Callable
    stream: Stream
    cost: Array
    lines: int = eqx.field(static=True)
    tail: bool = eqx.field(static=True)
    scored: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    may_gain: bool = eqx.field(static=True)

    @staticmethod
    def of(model: Model, stream: Stream, tail: bool, scored: bool = False) -> "Source":
        with scoring(scored):
            sampler = model._tail_line_sampler() if tail else line_sampler(model)
        cost = jnp.nan_to_num(lax.stop_gradient(model)._draws_per_path(), nan=1.0, posinf=1e3)
        layout = block_size(len(model._source().lines), sampler), subtotals(model.lines)
        lines, may_gain = len(model.lines), any_part(model, "_may_gain")
        return Source(sampler, stream, cost, lines, tail, scored, *layout, may_gain)

    @property
    def tally_size(self) -> int:
        """About how many numbers a tally holds."""
        return BIN_COUNT * (4 + (2 + self.tail) * self.lines + len(self.groups))

    def blocks_abreast(self, paths: int) -> int:
        return blocks_abreast(self.lines, paths, self.size)

    def block(self, number: Array, first: Array, end: Array) -> Paths:
        """Only its paths from `first` to `end` are sure."""
        stream, size = self.stream.branch(number)._replace(wanted=(first, end)), self.size

        def draw() -> Paths:
            if self.tail:
                return weighted_paths(self.sampler, stream, size)
            return Paths(self.sampler(stream, size), jnp.ones(size))

        with scoring(self.scored):
            paths, scores = with_scores(draw, size)()
        return paths if scores is None else paths._replace(weights=paths.weights * (1 + scores))

    def tally(self, bins: Bins, first: Array, end: Array, count: int) -> tuple[Bins, Tally]:
        """The paths from `first` up to `end`, drawn `count` blocks abreast.

        Bins that are not yet set come from block 0.
        """
        size, unset = self.size, bins.is_unset
        pilot = jnp.clip(_PILOT_DRAWS / self.cost, 256, size).astype(int)
        start, place = first // size, jnp.arange(size, dtype=jnp.int32)
        # Neighbours add to different copies of the table, lest a GPU's threads queue at an atom.
        copies = power_of_two(2**22 // self.tally_size, 32, count)

        def add_blocks(turn: Array, state: tuple[Bins, Any]) -> tuple[Bins, Any]:
            bins, sums = state
            blocks = jnp.where(turn < 0, 0, start + turn * count) + jnp.arange(count)
            low, high = (jnp.clip(x - blocks * size, 0, size) * (turn >= 0) for x in (first, end))
            sets_bins = unset & (blocks == 0)
            wanted = (
                jnp.where(sets_bins, 0, low),
                jnp.where(sets_bins, jnp.maximum(pilot, high * (high > low)), high),
            )
            lines, weights = abreast(self.block, blocks, *wanted)
            totals = lines.sum(axis=0)
            held = lax.stop_gradient(totals)
            firsts = lambda: take(held, lax.rem(place, pilot.astype(jnp.int32)))
            piloted = lambda: Bins.around(firsts(), self.may_gain)
            bins = lax.cond(sets_bins[0], piloted, lambda: bins)
            is_wanted = ((place >= low[:, None]) & (place < high[:, None])).ravel()
            index = bins.locate(held) + jnp.arange(len(held), dtype=jnp.int32) % copies * BIN_COUNT
            index = jnp.where(is_wanted, index, copies * BIN_COUNT)
            least, most = (table.at[index] for table in sums[0])
            extremes = least.min(held, mode="drop"), most.max(held, mode="drop")
            add = lambda table, rows: added_at(table, index, rows.T, len(held) // copies)
            return bins, (extremes, jax.tree.map(add, sums[1], self._terms(lines, totals, weights)))

        like = jax.eval_shape(self._terms, jnp.zeros((self.lines, 1)), jnp.zeros(1), jnp.zeros(1))
        empty = jax.tree.map(lambda rows: jnp.zeros((copies * BIN_COUNT, len(rows))), like)
        turns = jnp.where(end > first, -((start * size - end) // (count * size)), 0)
        before = unset & ((start > 0) | (turns == 0))
        far = jnp.full(copies * BIN_COUNT, jnp.inf)
        state = bins, ((far, -far), empty)
        bins, ((least, most), sums) = lax.fori_loop(-before.astype(int), turns, add_blocks, state)
        by_copy = lambda table: table.reshape(copies, BIN_COUNT, -1)
        of_paths, *of_lines, of_groups = jax.tree.map(
            lambda table: by_copy(table).sum(axis=0), sums
        )
        least, most = by_copy(least).min(axis=(0, 2)), by_copy(most).max(axis=(0, 2))
        squares = of_paths[:, 2] if self.tail else None
        return bins, Tally._make(
            [of_paths[:, 0], squares, of_paths[:, 1], *of_lines, least, most, of_groups]
        )

    def _terms(self, lines: Array, totals: Array, weights: Array) -> list[Any]:
        """What each path adds to a tally: for itself, and then to the sums of its lines."""
        of_path = jnp.stack([weights, weights * totals, *[weights**2] * self.tail])
        if self.lines == 1:
            return [of_path, None, None, None, None]
        weights, lines = lax.stop_gradient((weights, lines))  # shares have no slopes
        weighted = weights * lines
        members = np.array([np.isin(range(self.lines), group) for group in self.groups], float)
        of_groups = (members @ weighted) ** 2 if self.groups else None
        crosses = weights * weighted if self.tail else None
        return [of_path, weighted, crosses, weighted**2, of_groups]
