"""Draw the sum of a given number of claims for each path, without padding to the largest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.scores import noted, with_scores
from jaxrisk.models.years.claims import Largest
from jaxrisk.numerics.loops.adding import adding_loop, is_reversing
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import first_whole_number
from jaxrisk.numerics.scatter import added_at
from jaxrisk.numerics.sums import running_counts, total
from jaxrisk.numerics.tracing import Tree, nodes_of
from jaxrisk.programs import on_a_cpu

Draw = Callable[[Stream, Array, Array], Any]
"""Draws one claim for each of these paths, which have had so many claims before it."""

_MANY_CLAIMS = 10_000
_ROUNDS_A_KERNEL = 4
_FLAT_COST = 3
"""A claim that must be scattered to its path costs about as much as this many that need not."""


def with_claims(
    totals: Tree,
    claims: Tree,
    add: Callable[..., Array] = jnp.add,
    most: Callable[..., Array] = jnp.maximum,
) -> Tree:
    """Add `claims` to `totals`, but keep the greater of any that are `Largest`."""
    is_largest = lambda node: isinstance(node, Largest)
    each = lambda old, new: Largest(most(*old, *new)) if is_largest(old) else add(old, new)
    return jax.tree.map(each, totals, claims, is_leaf=is_largest)


def _loop(totals: object) -> Callable[..., Any]:
    """The largest of the claims is no sum."""
    return lax.fori_loop if nodes_of(totals, Largest) else adding_loop


def sum_by_path(counts: Array, claim: Draw, stream: Stream) -> Any:
    """For each path, the sum of `counts` draws of `claim`.

    A claim may be a tuple of arrays, each with the paths on its last axis.
    """
    claim = with_scores(claim, len(counts))
    wanted, stream = stream.wanted or (0, len(counts)), stream._replace(wanted=None)
    rounds, totals = _in_rounds(counts, claim, stream.branch(0))
    left = jnp.where(counts > rounds, counts - rounds, 0)
    later = lambda stream, paths, ranks: claim(stream.for_paths(paths), paths, rounds + ranks)
    return noted(_in_a_row(left, totals, later, stream.branch(1), wanted))


def _in_rounds(counts: Array, claim: Draw, stream: Stream) -> tuple[Array, Any]:
    """Draw one claim for every path, again and again while enough of them still want one."""
    n, mean = len(counts), total(counts) / len(counts)
    # Rounds must draw for every path, wanted or not, which is too much if each has very many.
    is_light = mean < _MANY_CLAIMS

    def crowded(done: Array) -> Array:
        return is_light & (_FLAT_COST * total(jnp.where(counts > done, 1.0, 0.0)) > n)

    def one_round(done: Array, wanted: Array | bool = True) -> Any:
        drawn = claim(stream.branch(done), jnp.arange(n), done)
        return jax.tree.map(lambda x: jnp.where(wanted & (counts > done), x, 0.0), drawn)

    def several_rounds(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        _, done, totals = state
        rounds = done + jnp.arange(_ROUNDS_A_KERNEL + 1)
        wanted = jax.vmap(crowded)(rounds)
        drawn = jax.vmap(one_round)(rounds[:-1], wanted[:-1])
        add, most = lambda x, new: x + new.sum(0), lambda x, new: jnp.maximum(x, new.max(0))
        totals = with_claims(totals, drawn, add, most)
        return in_any_member(wanted[-1]), done + wanted[:-1].sum(), totals

    zeros = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(claim, stream, jnp.arange(n), jnp.zeros((), int))
    )
    # The host decides on each turn of a loop, so a GPU takes few.
    if not (on_a_cpu() or is_reversing()):
        none = jnp.zeros((), int)
        start = in_any_member(crowded(none)), none, zeros
        return lax.while_loop(lambda state: state[0], several_rounds, start)[1:]
    # By Cantelli's inequality, the count that a third of the paths exceed is this near the mean.
    spread = jnp.sqrt(jnp.maximum(counts @ counts / n - mean**2, 0) + 1e-9 * mean**2)
    least = jnp.where(is_light, jnp.maximum(jnp.floor(mean - 0.71 * spread), 0), 0.0)
    most = jnp.where(is_light, jnp.floor(mean + 1.42 * spread), 0.0)
    rounds = (least + first_whole_number(lambda k: ~crowded(least + k), most - least)).astype(int)
    add = lambda done, totals: with_claims(totals, one_round(done))
    return rounds, _loop(zeros)(0, rounds, add, zeros)


def _in_a_row(counts: Array, totals: Tree, claim: Draw, stream: Stream, wanted: tuple) -> Tree:
    """Lay all the claims end to end, draw them a tile at a time, and add each to its path."""
    n, ends = len(counts), running_counts(counts).astype(int)

    def draw(tile: Array, totals: Tree) -> Tree:
        def paths() -> Array:
            """A claim's path is the number of paths that end at or before it."""
            marks = jnp.zeros(n).at[jnp.maximum(ends - tile * n, 0)].add(1, mode="drop")
            return running_counts(marks).astype(jnp.int32)

        def added(owners: Array, add: Callable[..., Array], drawn: Tree) -> Tree:
            most = lambda old, new: old.at[..., owners].max(new, mode="drop")
            return with_claims(totals, drawn, add, most)

        def drawn_for(owners: Array) -> Any:
            paths_here = jnp.minimum(owners, n - 1)
            ranks = tile * n + jnp.arange(n) - (ends - counts.astype(int))[paths_here]
            return claim(stream.branch(tile), paths_here, ranks)

        if not on_a_cpu():  # with blocks abreast, it would take both sides of each branch below
            owners = paths()
            return added(
                owners, lambda old, new: added_at(old.T, owners, new.T).T, drawn_for(owners)
            )
        first, last = jnp.searchsorted(ends, tile * n + np.array([1, n]))
        owners = lax.cond(first == last, lambda: jnp.full(n, first), paths)
        to_one = lambda old, new: old.at[..., first].add(new @ jnp.ones(n), mode="drop")
        to_each = lambda old, new: old.at[..., owners].add(new, mode="drop")
        adding = (partial(added, owners, add) for add in (to_one, to_each))
        return lax.cond(first == last, *adding, drawn_for(owners))

    first, end = (jnp.where(path > 0, ends[path - 1], 0) for path in wanted)
    # A tile past the end adds only to paths that are not wanted.
    tiles = in_any_member(-(-end // n) - first // n)
    return _loop(totals)(0, tiles, lambda k, totals: draw(first // n + k, totals), totals)
