"""Draw paths a block at a time, and reduce them into bins that keep exact sums.

A measure needs only the law of the total and each line's mean given the total. Both are sums over
paths, so memory does not grow with the paths, and runs can be added.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxrisk.engines.bins import BIN_COUNT, Bins
from jaxrisk.engines.importance_weights import weighted_paths
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import Model
from jaxrisk.numerics.random.streams import Stream, block_size
from jaxrisk.numerics.tracing import refuse_gradient

MAX_GRADIENT_PARAMETERS = 256

_PILOT_DRAWS = 1e8  # the bins are set from the first block, or from as many paths as this buys


class Source(eqx.Module):
    """A model, with the tables that all its blocks share.

    Attributes:
        cost: about how many values one path draws.
    """

    sampler: Any
    stream: Stream
    cost: Array
    lines: int = eqx.field(static=True)
    tail: bool = eqx.field(static=True)

    @staticmethod
    def of(model: Model, stream: Stream, tail: bool) -> "Source":
        sampler = model._tail_line_sampler() if tail else model._line_sampler()
        cost = jnp.nan_to_num(lax.stop_gradient(model)._draws_per_path(), nan=1.0, posinf=1e3)
        return Source(sampler, stream, cost, len(model.lines), tail)

    @property
    def size(self) -> int:
        return block_size(self.lines)

    def block(self, number: Array, first: Array, end: Array) -> tuple[Array, Array | None]:
        """The lines and any weights of a block. Only its paths from `first` to `end` are sure."""
        stream = self.stream.branch(number)._replace(wanted=(first, end))
        if not self.tail:
            return self.sampler(stream, self.size), None
        return weighted_paths(self.sampler, stream, self.size)

    def tally(self, bins: Bins, first: Array, end: Array) -> tuple[Bins, Tally]:
        """The paths from `first` up to `end`. Bins that are not yet set come from block 0."""
        size, unset = self.size, bins.knots[-1] == 0
        pilot = jnp.clip(_PILOT_DRAWS / self.cost, 256, size).astype(int)
        start = first // size

        def add_block(turn: Array, state: tuple[Bins, Array, Array]) -> tuple[Bins, Array, Array]:
            bins, sums, extremes = state
            block = jnp.where(turn < start, 0, turn)
            low, high = (jnp.clip(x - block * size, 0, size) for x in (first, end))
            sets_bins = unset & (block == 0)
            wanted = (
                jnp.where(sets_bins, 0, low),
                jnp.where(sets_bins, jnp.maximum(pilot, high * (high > low)), high),
            )
            lines, weights = self.block(block, *wanted)
            totals, place = lax.stop_gradient(lines.sum(axis=0)), jnp.arange(size)
            bins = lax.cond(sets_bins, lambda: Bins.around(totals[place % pilot]), lambda: bins)
            index = jnp.where((place >= low) & (place < high), bins.locate(totals), BIN_COUNT)
            rows = (
                [jnp.ones(size), lines]
                if weights is None
                else [weights, weights**2, weights * lines]
            )
            sums = sums.at[index].add(jnp.vstack(rows).T, mode="drop")
            extremes = extremes.at[index].max(jnp.column_stack([-totals, totals]), mode="drop")
            return bins, sums, extremes

        empty = (
            jnp.zeros((BIN_COUNT, 1 + self.tail + self.lines)),
            jnp.full((BIN_COUNT, 2), -jnp.inf),
        )
        stop = jnp.where(end > first, -(-end // size), jnp.maximum(start, unset))
        bins, sums, extremes = lax.fori_loop(
            start - (unset & (start > 0)), stop, add_block, (bins, *empty)
        )
        lines, squares = sums[:, -self.lines :], sums[:, 1] if self.tail else None
        return bins, Tally(
            sums[:, 0], squares, lines.sum(axis=1), lines, -extremes[:, 0], extremes[:, 1]
        )


def with_pathwise_slopes(run: Any) -> Any:
    """Differentiate the `totals` of `run(model, *rest)`, a `Tally`, in the model's parameters.

    The paths are run again for each that moves, so reverse mode needs no more memory.
    """
    wrapped = jax.custom_jvp(run)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Tally, Tally]:
        leaves, structure = jax.tree.flatten(primals[0])
        changes = {
            i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if type(t) is not SymbolicZero
        }
        result = wrapped(*primals)
        still = jax.tree.map(
            lambda field: SymbolicZero(jax.typeof(field).to_tangent_aval()), result
        )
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
            return run(model, *primals[1:]).totals

        start = refuse_gradient(start, "simulate has first derivatives only; use aggregate")
        slopes = lax.map(lambda unit: jax.jvp(totals, (start,), (unit,))[1], np.eye(len(start)))
        return result, still._replace(totals=ravel_pytree(changes)[0] @ slopes)

    return wrapped
