"""A pool of a line's years, from which a copula's levels pick.

A copula ties totals. If more than a total is wanted of a line, or its total has no exact law, each
block draws a fresh pool of that line's years and sorts it. A path takes the year at its level, with
all its inner lines and claims. Some of the pool comes from tail mode's proposal and has weights, so
that levels far beyond one over its size still find a year close by.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.importance_sampling import TAILS
from jaxrisk.distributions.scores import is_scoring, note, scoring, with_scores
from jaxrisk.models.years.plans import Ask, Draws, Plan, Years
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.adding import adding_loop, is_reversing
from jaxrisk.numerics.random.blocks import LongBlocks, block_size
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.sums import running_counts, sums_before, total
from jaxrisk.numerics.tracing import tangent_only
from jaxrisk.programs import on_a_cpu

_CHUNK = LongBlocks.size // 11  # XLA would share a longer sum among threads, which is slower
_OCTAVES = 32
_WINDOW = 64  # years on each side, over which a density is taken


class Sorted(NamedTuple):
    """The years of a pool, from the largest total down.

    Attributes:
        order: their places in the pool.
        survival: the sum of the weights up to each.
    """

    order: Array
    weights: Array
    survival: Array


class Picked(NamedTuple):
    """A year for each level. `rise` is a row of zeros, with the slope of each year's level."""

    lines: Array
    layers: Array
    rise: Array


@final
class Pool(LongBlocks):
    """The pool of one line.

    Attributes:
        uses: the rows of `Stream.given` on which its taps depend.
        plain, proposed: how many chunks it draws from the line itself, and from the proposal.
    """

    years: Draws
    uses: tuple[np.ndarray | Array, ...] | None
    plain: int = eqx.field(static=True, default=0)
    proposed: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(plan: Plan, ask: Ask) -> "Pool":
        used = lambda depth: np.array(
            [j for level, j in sorted(plan.varying) if level == depth], int
        )
        return Pool(plan.draws, tuple(map(used, range(ask.depth))) if plan.varying else None)

    def ready(self, tail: bool, among: int) -> "Pool":
        """Each pool adds noise of its own, which averages out `among` many lines.

        In `tail` mode the paths crowd the tail, so more of the pool must lie there.
        """
        years_a_path = min(max(round(16 / among), 1), 4)
        plain, proposed = years_a_path * self.size // _CHUNK, years_a_path * (6 if tail else 1)
        return Pool(self.years.ready(True), self.uses, plain, proposed)

    @property
    def length(self) -> int:
        return (self.plain + self.proposed) * _CHUNK

    def drawn(self, stream: Stream) -> tuple[Years, Array | None]:
        """The whole pool and its scores, with the chunks on their first axis."""
        # A pool within this one is as large for a chunk as for a block.
        is_nested = block_size(1, self.years) == self.size
        count = self.plain * _CHUNK // self.size if is_nested else self.plain + self.proposed
        size = self.length // count
        in_chunks = lambda x: jnp.moveaxis(x.reshape(len(x), count, size), 1, 0)

        def chunk(pair: tuple[Array, tuple]) -> tuple[Years, Array | None]:
            substream = Stream(stream.branch(pair[0]).seed, None, pair[1])
            is_proposed = pair[0] * size + jnp.arange(size) < self.proposed * _CHUNK
            return with_scores(self.years, size)(substream, size, is_proposed)

        # Drawing each chunk again is as quick as keeping a record of all, in less memory.
        each = jax.checkpoint(chunk, prevent_cse=False) if is_reversing() else chunk
        chunks = jnp.arange(count), jax.tree.map(in_chunks, stream.given)
        return lax.map(each, chunks) if on_a_cpu() else jax.vmap(each)(chunks)

    def sorted(self, years: Years) -> Sorted:
        assert years.ratios is not None
        totals, ratios = lax.stop_gradient((years.lines.sum(axis=1).ravel(), years.ratios.ravel()))
        order = _falling_order(totals)
        weights = 1 / (self.plain + self.proposed * take(ratios, order))
        survival = running_counts(weights)
        return Sorted(order, weights / survival[-1], survival / survival[-1])

    def pick(self, stream: Stream, lower: Array, upper: Array) -> Picked:
        none_given = jax.tree.map(lambda x: jnp.zeros((len(x), self.length)), stream.given)
        years, scores = self.drawn(stream._replace(given=none_given))
        pool = self.sorted(years)
        ranks = _ranks(pool.survival, upper)
        places = take(pool.order, ranks)
        # NaN sorts first. It must show even if no path picks it.
        lines = _at(years.lines, places) + 0 * jnp.where(
            jnp.isnan(top := _at(years.lines, pool.order[:1])), top, 0
        )
        layers, rise = _at(years.layers, places), jnp.zeros(len(upper))
        if self.uses is not None and jax.tree.leaves(stream.given):
            layers = self._replayed(stream, places, layers)
        if scores is not None:
            totals, scores = years.lines.sum(axis=1).ravel(), scores.ravel()
            note(scores[places])
            rise = _rises(pool, totals[pool.order], scores[pool.order])[ranks]
        return Picked(lines, layers, rise[None])

    def pinned(self, upper: Array) -> Array:
        """The pool adds noise to a block's mean level, so half as much is taken out of these."""
        share = 1 - (1 - self.size / self.length / 2) ** 0.5
        excess = (total(upper) - len(upper) / 2) / max(len(upper), self.size)
        return upper - share * excess * 6 * upper * (1 - upper)

    def _replayed(self, stream: Stream, places: Array, layers: Array) -> Array:
        """The pool was drawn as if no aggregate term would bite. Where one did, it is drawn again.

        Paths that share a year may differ in that, and then take turns.
        """
        paths, pairs = jnp.arange(len(places)), zip(self.uses or (), stream.given, strict=False)
        rows = jnp.concatenate([x[used] for used, x in pairs if x is not None])

        def one_for_each_year(wanting: Array) -> Array:
            return jnp.zeros(self.length, int).at[places].max(jnp.where(wanting, paths, 0))

        def book(state: tuple[Array, Array]) -> tuple[Array, Array]:
            turn, turns = state
            chosen = one_for_each_year(turns == turn)[places]
            # Equal values may have unequal slopes.
            is_served = (chosen == paths) | (rows[:, chosen] == rows).all(0) & (not is_scoring())
            return turn + 1, turns + ((turns == turn) & ~is_served)

        def replay(turn: Array, layers: Array) -> Array:
            again = self.drawn(stream.for_paths(one_for_each_year(turns == turn)))[0].layers
            return layers + jnp.where(turns == turn, _at(again, places), 0.0)

        waits = (rows != 0).any(axis=0) | is_scoring()
        start = jnp.zeros((), int), waits.astype(int) - 1
        count, turns = lax.while_loop(lambda state: (state[1] == state[0]).any(), book, start)
        return adding_loop(0, count, replay, jnp.where(waits, 0.0, layers))

    def strengths(self) -> Array:
        """For each of tail mode's tails, the share of its paths that this pool can serve.

        Each path needs four years of its own, or the pool's noise would pass the error bars.
        """
        with scoring(False):
            pool = self.sorted(lax.stop_gradient(self).drawn(Stream(jnp.zeros((), jnp.uint64)))[0])
        squares = (pool.survival - pool.weights < TAILS[:, None]) @ pool.weights**2
        return jnp.minimum(TAILS**2 / squares / (4 * self.size / len(TAILS)), 1.0)


def _at(chunks: Array, places: Array) -> Array:
    """The rows at these places in the pool."""
    _, rows, size = chunks.shape
    first = lax.div(places, np.int32(size)) * ((rows - 1) * size) + places
    return (
        take(chunks.ravel(), first + size * jnp.arange(rows, dtype=jnp.int32)[:, None])
        if rows
        else jnp.zeros((0, len(places)))
    )


def _ranks(survival: Array, upper: Array) -> Array:
    """How many years have less `survival` than each level.

    It replaces `searchsorted`, which takes twice as long. The years are counted into cells that are
    even in the level and in its logarithm, so that the search need only cover the fullest cell.
    """
    size, per_octave = len(survival), len(survival).bit_length() - 8

    def cell(level: Array) -> Array:
        bits = lax.bitcast_convert_type(jnp.maximum(level, 2.0**-_OCTAVES), jnp.int64)
        octaves = (bits >> 52 - per_octave) - (1023 - _OCTAVES << per_octave)
        return (level * (size // 2)).astype(jnp.int32) + octaves.astype(jnp.int32)

    counts = jnp.zeros(size // 2 + (_OCTAVES << per_octave) + 16).at[cell(survival) + 1].add(1.0)
    ranks = take(running_counts(counts), cell(upper)).astype(jnp.int32)

    steps = 32 - lax.clz(counts.max().astype(jnp.int32))

    def halve(done: Array, ranks: Array) -> Array:
        wider = jnp.minimum(ranks + (1 << steps - 1 - done), size - 1)
        return jnp.where(take(survival, wider - 1) < upper, wider, ranks)

    return lax.fori_loop(np.int32(0), steps, halve, jnp.minimum(ranks, size - 1))


def _falling_order(totals: Array) -> Array:
    """It replaces `argsort`, which takes XLA several times as long as one column of integers does.

    Each place goes in the last bits of its total, so totals that differ by rounding are ties.
    """
    spare = (len(totals) - 1).bit_length()
    sizes = (lax.bitcast_convert_type(jnp.abs(totals), jnp.int64) + (1 << spare - 1)) >> spare
    keys = jnp.where(totals < 0, sizes, -sizes) << spare | jnp.arange(len(totals))
    return (lax.sort(keys) & (1 << spare) - 1).astype(jnp.int32)


def _rises(pool: Sorted, totals: Array, scores: Array) -> Array:
    """Zeros, with the slope of each year's level.

    The years above it gain weight by their scores, and it overtakes the neighbours that move less.
    """
    gains = pool.weights * (scores - pool.weights @ scores)
    from_chances = gains / 2 - jnp.cumsum(gains)
    held, moves, index = lax.stop_gradient(totals), tangent_only(totals), jnp.arange(len(totals))
    reach = jnp.minimum(jnp.minimum(index, index[::-1]), _WINDOW)
    first, last = index - reach, index + reach
    within = lambda x: (sums := sums_before(x))[last + 1] - sums[first]
    lead = moves * within(pool.weights) - within(pool.weights * moves)
    span = held[first] - held[last]
    return from_chances + lead * ratio(1.0, jnp.where(span > 1e-9 * jnp.abs(held), span, 0.0))
