"""A simulation's derivatives in all its parameters, by one reverse pass over the same paths.

The first run gives the measure's slope in each bin's weight and total. Those make one number of
each path, whose gradient the second run adds up, a block at a time.
"""

from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.scores import on_bounds
from jaxrisk.engines.bins import Bins
from jaxrisk.engines.monte_carlo import Source
from jaxrisk.engines.path_slopes import held_on_bounds
from jaxrisk.engines.simulate import simulate
from jaxrisk.losses.simulated import Run, SimulatedLosses
from jaxrisk.models.base import Model, for_draws
from jaxrisk.numerics.loops.adding import adding_loop, dense, moving_and_held, reversing
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import as_known, nan_where
from jaxrisk.programs import compiled_stage


def simulate_in_reverse(model: Model, key: Array, paths: range) -> SimulatedLosses:
    """`simulate` for a bare `grad`. JAX raises a ValueError if a sampler has no reverse mode."""
    drawn = for_draws(held_on_bounds(model))
    plain = simulate(
        cast(Model, as_known(drawn)), key, len(paths), start=paths.start, progress=False
    )
    run = cast(SimulatedLosses, plain).run
    sums = jax.custom_vjp(lambda _: (run.tally.weights, run.tally.totals))
    forward = lambda primal: ((run.tally.weights, run.tally.totals), moving_and_held(primal))
    backward = lambda kept, cotangents: (_slopes(kept[0], kept[1], run, dense(cotangents)),)
    sums.defvjp(forward, backward, symbolic_zeros=True)
    weights, totals = sums(drawn)
    tally = run.tally._replace(weights=weights, totals=totals)
    return SimulatedLosses.of(model, run._replace(tally=tally))


def _slopes(moving: Any, held: Any, run: Run, cotangents: tuple[Array, Array]) -> Any:
    leaves = _pulled_back(moving, held, run.seed, run.knots, np.asarray(run.ranges)[0], cotangents)
    return jax.tree.structure(moving).unflatten(leaves)  # a stored program's would be only a copy


@partial(compiled_stage, one_core=True)
def _pulled_back(
    moving: Any, held: Any, seed: Array, knots: Array, ends: Array, cotangents: tuple[Array, Array]
) -> list[Array]:
    def figure(moving: Any) -> Array:
        source, bins = (
            Source.of(eqx.combine(moving, held), Stream(seed), False, True),
            Bins(knots),
        )

        def add_block(block: Array, total: Array) -> Array:
            low, high = jnp.clip(ends - block * source.size, 0, source.size)
            lines, weights = source.block(block, low, high)
            totals, place = lines.sum(axis=0), jnp.arange(source.size)
            of_weight, of_total = (x[bins.locate(lax.stop_gradient(totals))] for x in cotangents)
            is_wanted = (place >= low) & (place < high)
            return total + weights @ jnp.where(is_wanted, of_weight + of_total * totals, 0.0)

        return adding_loop(
            ends[0] // source.size, -(-ends[1] // source.size), add_block, jnp.zeros(())
        )

    with reversing():
        slopes = jax.grad(figure)(moving)
    # No score can see the slope in a chance that is at an end of its range.
    model = eqx.combine(moving, held)
    is_unseen = jax.tree.structure(model).unflatten(on_bounds(model))
    marked = lambda x, unseen: x if x is None else nan_where(unseen, x)
    return jax.tree.leaves(jax.tree.map(marked, slopes, is_unseen, is_leaf=lambda x: x is None))
