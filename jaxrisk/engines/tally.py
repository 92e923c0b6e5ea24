"""Draw paths a block at a time, and reduce them into bins that keep exact sums."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxrisk.engines.bins import BIN_COUNT, Bins
from jaxrisk.models.base import Model
from jaxrisk.numerics.streams import Stream
from jaxrisk.numerics.tracing import refuse_gradient

MAX_GRADIENT_PARAMETERS = 256


class Tally(NamedTuple):
    """For each bin: its paths, the sums of their totals and lines, and their extreme totals."""

    counts: Array
    totals: Array
    lines: Array
    least: Array
    most: Array


def _tally(model: Model, stream: Stream, paths: Array) -> Tally:
    sampler, size = model._line_sampler(), model._block_size()

    def add_block(block: Array, state: tuple[Bins, Array, Array]) -> tuple[Bins, Array, Array]:
        bins, sums, extremes = state
        lines = sampler(stream.branch(block), size)
        totals = lax.stop_gradient(lines.sum(axis=0))
        bins = lax.cond(block == 0, lambda: Bins.around(totals), lambda: bins)
        # The last block is drawn whole, so that a path does not depend on how many follow it.
        index = jnp.where(jnp.arange(size) < paths - block * size, bins.locate(totals), BIN_COUNT)
        sums = sums.at[index].add(jnp.vstack([jnp.ones(size), lines]).T, mode="drop")
        extremes = extremes.at[index].max(jnp.column_stack([-totals, totals]), mode="drop")
        return bins, sums, extremes

    sums, extremes = (
        jnp.zeros((BIN_COUNT, 1 + len(model.lines))),
        jnp.full((BIN_COUNT, 2), -jnp.inf),
    )
    _, sums, extremes = lax.fori_loop(
        0, -(-paths // size), add_block, (Bins.unset(), sums, extremes)
    )
    return Tally(sums[:, 0], sums[:, 1:].sum(axis=1), sums[:, 1:], -extremes[:, 0], extremes[:, 1])


@jax.custom_jvp
def tally(model: Model, stream: Stream, paths: Array) -> Tally:
    """The tally of the first `paths` paths. Only its `totals` have a derivative."""
    return _tally(model, stream, paths)


@partial(tally.defjvp, symbolic_zeros=True)
def _(primals: tuple[Model, Stream, Array], tangents: tuple[Any, ...]) -> tuple[Tally, Tally]:
    """Run the paths again for each moving parameter, so reverse mode needs no more memory."""
    model, stream, paths = primals
    leaves, structure = jax.tree.flatten(model)
    changes = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if type(t) is not SymbolicZero
    }
    result = tally(*primals)
    still = jax.tree.map(lambda field: SymbolicZero(jax.typeof(field).to_tangent_aval()), result)
    if not changes:
        return result, still
    start, unravel = ravel_pytree({i: leaves[i] for i in changes})
    if len(start) > MAX_GRADIENT_PARAMETERS:
        raise TypeError(
            f"gradient refused: simulate takes at most {MAX_GRADIENT_PARAMETERS} moving "
            f"parameters, got {len(start)}; use aggregate"
        )

    def totals(parameters: Array) -> Array:
        moved = unravel(parameters)
        model = structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves))
        return _tally(model, stream, paths).totals

    start = refuse_gradient(start, "simulate has first derivatives only; use aggregate")
    slopes = lax.map(lambda unit: jax.jvp(totals, (start,), (unit,))[1], np.eye(len(start)))
    return result, still._replace(totals=ravel_pytree(changes)[0] @ slopes)
