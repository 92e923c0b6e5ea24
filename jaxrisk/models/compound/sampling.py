"""Draw the sum of a given number of claims for each path, without padding to the largest."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.scores import is_scoring, noted, with_scores
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import count_above
from jaxrisk.numerics.sums import running_counts, total
from jaxrisk.programs.program import on_a_cpu

Draw = Callable[[Stream, Array], Array]
"""Draws one claim for each of these paths."""

_MANY_CLAIMS = 10_000
_ROUNDS_A_KERNEL = 8
_FLAT_COST = 3
"""A claim that must be scattered to its path costs about as much as this many that need not."""


def sum_claims(counts: Array, claim: Sampler, stream: Stream) -> Array:
    """For each path, the sum of `counts` independent draws of `claim`."""
    return sum_by_path(counts, lambda stream, paths: claim(stream, len(paths)), stream)


def sum_by_path(counts: Array, claim: Draw, stream: Stream) -> Array:
    """The same, for claims whose law depends on their path. A claim may be a column of numbers."""
    if is_scoring():
        return _sum_with_scores(counts, claim, stream)
    return _sum(counts, claim, stream)


def _sum_with_scores(counts: Array, claim: Draw, stream: Stream) -> Array:
    def rows(stream: Stream, paths: Array) -> Array:
        return jnp.vstack(with_scores(claim, len(paths))(stream, paths))

    sums = _sum(counts, rows, stream)
    return noted((sums[0] if len(sums) == 2 else sums[:-1], sums[-1]))


def _sum(counts: Array, claim: Draw, stream: Stream) -> Array:
    wanted, stream = stream.wanted or (0, len(counts)), stream._replace(wanted=None)
    rounds, totals = _in_rounds(counts, claim, stream.branch(0))
    left = jnp.where(counts > rounds, counts - rounds, 0)
    return _in_a_row(left, totals, claim, stream.branch(1), wanted)


def _in_rounds(counts: Array, claim: Draw, stream: Stream) -> tuple[Array, Array]:
    """Draw one claim for every path, again and again while enough of them still want one."""
    n = len(counts)
    # Rounds must draw for every path, wanted or not, which is too much if each has very many.
    is_light = total(counts) < n * _MANY_CLAIMS

    def crowded(done: Array) -> Array:
        return is_light & (_FLAT_COST * total(jnp.where(counts > done, 1.0, 0.0)) > n)

    def one_round(done: Array) -> Array:
        return jnp.where(counts > done, claim(stream.branch(done), jnp.arange(n)), 0.0)

    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, totals = state
        if on_a_cpu():
            return done + 1, totals + one_round(done)
        # The host decides on each turn of a loop, so a GPU takes several rounds in one.
        rounds = done + jnp.arange(_ROUNDS_A_KERNEL)
        is_drawn = jax.vmap(crowded)(rounds)
        drawn = jax.vmap(lambda k, wanted: jnp.where(wanted, one_round(k), 0.0))(rounds, is_drawn)
        return done + is_drawn.sum(), totals + drawn.sum(axis=0)

    zeros = jnp.zeros_like(jax.eval_shape(claim, stream, jnp.arange(n)))
    return lax.while_loop(lambda state: crowded(state[0]), draw, (jnp.zeros((), int), zeros))


def _in_a_row(counts: Array, totals: Array, claim: Draw, stream: Stream, wanted: tuple) -> Array:
    """Lay all the claims end to end, draw them a tile at a time, and add each to its path."""
    n, ends = len(counts), running_counts(counts).astype(int)

    def draw(tile: Array, totals: Array) -> Array:
        def paths() -> Array:
            """A claim's path is the number of paths that end at or before it."""
            marks = jnp.zeros(n).at[jnp.maximum(ends - tile * n, 0)].add(1, mode="drop")
            return running_counts(marks).astype(jnp.int32)

        first, last = count_above(-ends, -(tile * n + np.array([1, n])))
        owners = lax.cond(first == last, lambda: jnp.full(n, first), paths)
        drawn = claim(stream.branch(tile), jnp.minimum(owners, n - 1))
        return lax.cond(
            first == last,
            lambda: totals.at[..., first].add(drawn @ jnp.ones(n), mode="drop"),
            lambda: totals.at[..., owners].add(drawn, mode="drop"),
        )

    first, end = (jnp.where(path > 0, ends[path - 1], 0) for path in wanted)
    return lax.fori_loop(first // n, -(-end // n), draw, totals)
