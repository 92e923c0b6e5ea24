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
from jaxrisk.numerics.random.blocks import LongBlocks, block_size
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.sums import sums_before
from jaxrisk.numerics.tracing import tangent_only

_CHUNK = 8192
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
    """`uses` lists the rows of `Stream.given` on which its taps depend."""

    years: Draws
    uses: tuple[np.ndarray | Array, ...] | None
    is_rich: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(plan: Plan, ask: Ask) -> "Pool":
        used = lambda depth: np.array([j for own, j in sorted(plan.varying) if own == depth], int)
        return Pool(plan.draws, tuple(map(used, range(ask.depth))) if plan.varying else None)

    def ready(self, tail: bool) -> "Pool":
        """In tail mode the paths crowd the tail, so more of the pool must lie there."""
        return Pool(self.years.ready(True), self.uses, tail)

    @property
    def length(self) -> int:
        return (3 if self.is_rich else 2) * LongBlocks.size

    @property
    def proposed_share(self) -> float:
        return 0.5 if self.is_rich else 0.125

    def drawn(self, stream: Stream) -> tuple[Years, Array | None]:
        """The whole pool, and its scores."""
        # A pool within this one is as large for a chunk as for a block.
        size = LongBlocks.size if block_size(1, self.years) > _CHUNK else _CHUNK
        proposed = np.arange(size) % 8 < 8 * self.proposed_share
        part = lambda x: jnp.moveaxis(x.reshape(len(x), self.length // size, size), 1, 0)

        def chunk(pair: tuple[Array, tuple]) -> tuple[Years, Array | None]:
            own = Stream(stream.branch(pair[0]).seed, None, pair[1])
            return with_scores(self.years, size)(own, size, proposed)

        chunks = lax.map(chunk, (jnp.arange(self.length // size), jax.tree.map(part, stream.given)))
        whole = lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], self.length)
        return jax.tree.map(whole, chunks)

    def sorted(self, years: Years) -> Sorted:
        assert years.ratios is not None
        totals, ratios = lax.stop_gradient((years.lines.sum(axis=0), years.ratios[0]))
        order, share = _falling_order(totals), self.proposed_share
        weights = take(1 / (1 - share + share * ratios), order)
        survival = jnp.cumsum(weights)
        return Sorted(order, weights / survival[-1], survival / survival[-1])

    def pick(self, stream: Stream, lower: Array, upper: Array) -> Picked:
        none_given = jax.tree.map(lambda x: jnp.zeros((len(x), self.length)), stream.given)
        years, scores = self.drawn(stream._replace(given=none_given))
        pool = self.sorted(years)
        ranks = jnp.minimum(searchsorted(pool.survival, upper), self.length - 1)
        places = take(pool.order, ranks)
        # A year that is not valid must show, even if no path picks it.
        lines = (
            years.lines[:, places]
            + 0 * jnp.where(jnp.isnan(years.lines), jnp.nan, 0.0).sum(1)[:, None]
        )
        layers, rise = years.layers[:, places], jnp.zeros(len(upper))
        if self.uses is not None and jax.tree.leaves(stream.given):
            layers = self._replayed(stream, places, layers)
        if scores is not None:
            note(scores[places])
            rise = _rises(pool, years.lines.sum(axis=0)[pool.order], scores[pool.order])[ranks]
        return Picked(lines, layers, rise[None])

    def _replayed(self, stream: Stream, places: Array, layers: Array) -> Array:
        """The pool was drawn as if no aggregate term would bite. Where one did, it is drawn again.

        Paths that share a year may differ in that, and then take turns.
        """
        paths, pairs = jnp.arange(len(places)), zip(self.uses or (), stream.given, strict=False)
        rows = jnp.concatenate([x[used] for used, x in pairs if x is not None])

        def replay(state: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, layers = state
            served = jnp.zeros(self.length, int).at[places].max(jnp.where(waiting, paths, 0))
            again = self.drawn(stream.for_paths(served))[0].layers
            # Equal values may have unequal slopes.
            twin = served[places]
            is_done = waiting & (
                (twin == paths) | (rows[:, twin] == rows).all(0) & (not is_scoring())
            )
            return waiting & ~is_done, jnp.where(is_done, again[:, places], layers)

        waiting = (rows != 0).any(axis=0) | is_scoring()
        return lax.while_loop(lambda state: state[0].any(), replay, (waiting, layers))[1]

    def strength(self) -> Array:
        """The share of tail mode's proposals that this pool can serve with little added noise."""
        with scoring(False):
            pool = self.sorted(lax.stop_gradient(self).drawn(Stream(jnp.zeros((), jnp.uint64)))[0])
        tails = TAILS[:4]
        squares = (pool.survival - pool.weights < tails[:, None]) @ pool.weights**2
        wanted = LongBlocks.size * (1 - np.arange(len(tails)) / len(TAILS))
        return jnp.minimum((tails**2 / squares / (3 * wanted)).min(), 1.0)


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
