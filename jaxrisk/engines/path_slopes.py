"""First derivatives of a simulation in its model's parameters.

An amount moves each path within its bin, and a chance changes each path's weight by its score; see
`distributions/scores.py`. The paths are run once for each parameter that moves, so reverse mode
needs no more memory than the run itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxrisk.distributions.scores import on_bounds
from jaxrisk.engines.bins import Bins
from jaxrisk.losses.tally import Tally
from jaxrisk.numerics.tracing import (
    Tree,
    as_known,
    nan_where,
    no_tangent,
    refuse_gradient,
    with_leaves,
)

MAX_GRADIENT_PARAMETERS = 256


def with_slopes(run: Callable[..., tuple[Bins, Tally]]) -> Callable[..., tuple[Bins, Tally]]:
    """Differentiate the weights and totals of `run(scored, model, *rest)`: bins and a tally."""
    wrapped = jax.custom_jvp(partial(run, False))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        changes = {
            i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if type(t) is not SymbolicZero
        }
        if not changes:
            return (result := wrapped(*primals)), no_tangent(result)
        model = refuse_gradient(primals[0], "simulate has first derivatives only; use aggregate")
        leaves = jax.tree.leaves(model)
        start, unravel = ravel_pytree({i: leaves[i] for i in changes})
        if len(start) > MAX_GRADIENT_PARAMETERS:
            raise TypeError(
                f"gradient refused: simulate takes at most {MAX_GRADIENT_PARAMETERS} moving "
                f"parameters, got {len(start)}; use aggregate"
            )

        def sums(parameters: Array) -> tuple[Array, tuple[Bins, Tally]]:
            bins, tally = run(True, with_leaves(model, unravel(parameters)), *primals[1:])
            return jnp.append(tally.weights, tally.totals), (bins, tally)

        def along(_: tuple[Bins, Tally], unit: Array) -> tuple[tuple[Bins, Tally], Array]:
            """Each run gives the result too, so the sampler is compiled only once."""
            here = start + 0 * unit  # or JAX would move a copy of the run out of the loop
            _, slopes, result = jax.jvp(sums, (here,), (unit,), has_aux=True)
            return result, slopes

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(wrapped, *primals))
        result, slopes = lax.scan(along, empty, jnp.eye(len(start)))
        bounds = on_bounds(primals[0])
        unseen = ravel_pytree({i: jnp.broadcast_to(bounds[i], leaves[i].shape) for i in changes})[0]
        change = ravel_pytree(changes)[0] @ nan_where(unseen[:, None], slopes)
        weights, totals = jnp.split(change, 2)
        bins, tally = no_tangent(result)
        return result, (bins, tally._replace(weights=weights, totals=totals))

    return wrapped


def held_on_bounds(model: Tree) -> Tree:
    """`model`, refusing a slope in any single chance that is known to be at an end of its range."""
    if (values := as_known(model)) is None:
        return model
    reason = "a count's or a copula's parameter, or a probability, is at an end of its range"
    leaves, structure = jax.tree.flatten(model)
    return structure.unflatten(
        refuse_gradient(leaf, f"{reason}; use aggregate") if np.ndim(ends) == 0 and ends else leaf
        for leaf, ends in zip(leaves, on_bounds(values), strict=True)
    )
