"""A simulation's derivatives in all its parameters, by one reverse pass over the same paths.

The first run gives the measure's slope in each bin's weight and total. Those make one number of
each path, whose gradient the second run adds up, a block at a time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxrisk.distributions.scores import on_bounds
from jaxrisk.engines.bins import Bins
from jaxrisk.engines.devices import progress_bar
from jaxrisk.engines.monte_carlo import Source
from jaxrisk.engines.path_slopes import held_on_bounds
from jaxrisk.losses.base import Losses
from jaxrisk.losses.simulated import Run, SimulatedLosses
from jaxrisk.models.base import Model, for_draws
from jaxrisk.numerics.loops.adding import adding_loop, reversing
from jaxrisk.numerics.loops.cores import core_count, divided, map_on_cores
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import Tree, nan_where
from jaxrisk.programs import compiled_stage

_BATCHES_A_CALL = 8  # each call maps hundreds of MB, which takes half as long as a block of years


class _BinSums(NamedTuple):
    """The parts of a tally that a measure of the total reads."""

    weights: Array
    totals: Array


class _Batch(NamedTuple):
    """Its first path and its end, and the measure's slopes in its bins' sums."""

    ends: Array | np.ndarray
    cotangents: _BinSums


def reverse_slopes(
    measure: Callable[[Losses], Array],
    build: Callable[[Tree], Model],
    parameters: Tree,
    runs: Sequence[Run],
) -> list[Tree]:
    """For each run of `build(parameters)`, the gradient of `measure` in the parameters.

    JAX raises a ValueError if a sampler has no reverse mode.
    """

    def to_draw(parameters: Tree) -> tuple[Model, Model]:
        drawn = for_draws(held_on_bounds(build(parameters)))
        return eqx.partition(drawn, lambda leaf: isinstance(leaf, Tracer))

    model = build(parameters)
    moving, to_parameters, held = jax.vjp(to_draw, parameters, has_aux=True)

    def of_sums(sums: _BinSums, run: Run) -> Array:
        tally = run.tally._replace(**sums._asdict())
        return measure(SimulatedLosses.of(model, run._replace(tally=tally)))

    def batch_of(run: Run) -> _Batch:
        sums = _BinSums(run.tally.weights, run.tally.totals)
        return _Batch(np.asarray(run.ranges)[0], jax.grad(of_sums)(sums, run))

    def pulled_back(places: range) -> list[list[np.ndarray]]:
        batches = [batch_of(runs[i]) for i in places]
        spare = [jax.tree.map(np.zeros_like, first)] * (_BATCHES_A_CALL - len(batches))
        stacked = jax.tree.map(lambda *x: np.stack(x), *batches, *spare)
        count = np.array(len(batches))
        slopes = _pulled_back(moving, held, runs[0].seed, runs[0].knots, stacked, count)
        rows = [[np.asarray(x)[row] for x in slopes] for row in range(len(batches))]
        bar.update(len(rows))
        return rows

    first = batch_of(runs[0])
    calls = core_count() * -(-len(runs) // core_count() // _BATCHES_A_CALL)
    with progress_bar(len(runs), "batches", None) as bar:
        # With no batches it only compiles, so that a refusal comes once and not from every core.
        pulled_back(range(0))
        slopes = chain(*map_on_cores(pulled_back, divided(range(len(runs)), calls, 1), calls))
    return [to_parameters(jax.tree.structure(moving).unflatten(x))[0] for x in slopes]


@partial(compiled_stage, one_core=True)
def _pulled_back(
    moving: Model, held: Model, seed: Array, knots: Array, batches: _Batch, count: Array
) -> list[Array]:
    """The slopes in the leaves of `moving`, with a row for each of the first `count` batches."""

    def figure(moving: Model, batch: _Batch) -> Array:
        source = Source.of(eqx.combine(moving, held), Stream(seed), False, True)

        def add_block(block: Array, total: Array) -> Array:
            low, high = jnp.clip(batch.ends - block * source.size, 0, source.size)
            lines, weights = source.block(block, low, high)
            totals, place = lines.sum(axis=0), jnp.arange(source.size)
            bins = Bins(knots).locate(lax.stop_gradient(totals))
            terms = batch.cotangents.weights[bins] + batch.cotangents.totals[bins] * totals
            return total + weights @ jnp.where((place >= low) & (place < high), terms, 0.0)

        first, end = batch.ends
        return adding_loop(first // source.size, -(-end // source.size), add_block, jnp.zeros(()))

    def fill(row: Array, table: Model) -> Model:
        slopes = jax.grad(figure)(moving, jax.tree.map(lambda x: x[row], batches))
        return jax.tree.map(lambda rows, x: rows.at[row].set(x), table, slopes)

    empty = jax.tree.map(lambda x: jnp.zeros((_BATCHES_A_CALL, *x.shape)), moving)
    with reversing():
        slopes = lax.fori_loop(0, count, fill, empty)
    # No score can see the slope in a chance that is at an end of its range.
    model = eqx.combine(moving, held)
    is_unseen = jax.tree.structure(model).unflatten(on_bounds(model))
    marked = lambda x, unseen: x if x is None else nan_where(unseen, x)
    return jax.tree.leaves(jax.tree.map(marked, slopes, is_unseen, is_leaf=lambda x: x is None))
