"""Draw the sum of a given number of claims for each path, without padding to the largest."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.loss import Sampler
from jaxrisk.numerics.streams import Stream
from jaxrisk.numerics.sums import running_counts, total

Draw = Callable[[Stream, Array], Array]
"""Draws one claim for each of these paths."""

_FLAT_COST = 3
"""A claim that must be scattered to its path costs about as much as this many that need not."""


def sum_claims(counts: Array, claim: Sampler, stream: Stream) -> Array:
    """For each path, the sum of `counts` independent draws of `claim`."""
    return sum_by_path(counts, lambda stream, paths: claim(stream, len(paths)), stream)


def sum_by_path(counts: Array, claim: Draw, stream: Stream) -> Array:
    """The same, for claims whose law depends on their path."""
    rounds, totals = _in_rounds(counts, claim, stream.branch(0))
    left = jnp.where(counts > rounds, counts - rounds, 0)
    return _in_a_row(left, totals, claim, stream.branch(1))


def _in_rounds(counts: Array, claim: Draw, stream: Stream) -> tuple[Array, Array]:
    """Draw one claim for every path, again and again while enough of them still want one."""
    n = len(counts)

    def crowded(state: tuple[Array, Array]) -> Array:
        return _FLAT_COST * total(jnp.where(counts > state[0], 1.0, 0.0)) > n

    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, totals = state
        return done + 1, totals + jnp.where(
            counts > done, claim(stream.branch(done), jnp.arange(n)), 0.0
        )

    return lax.while_loop(crowded, draw, (jnp.zeros((), int), jnp.zeros(n)))


def _in_a_row(counts: Array, totals: Array, claim: Draw, stream: Stream) -> Array:
    """Lay all the claims end to end, draw them a tile at a time, and add each to its path."""
    n, ends = len(counts), running_counts(counts).astype(int)

    def draw(tile: Array, totals: Array) -> Array:
        # A claim's path is the number of paths that end at or before it.
        marks = jnp.zeros(n).at[jnp.maximum(ends - tile * n, 0)].add(1, mode="drop")
        paths = running_counts(marks).astype(jnp.int32)
        return totals.at[paths].add(
            claim(stream.branch(tile), jnp.minimum(paths, n - 1)), mode="drop"
        )

    return lax.fori_loop(0, -(-ends[-1] // n), draw, totals)
