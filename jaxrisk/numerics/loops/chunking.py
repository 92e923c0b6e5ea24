"""Long arrays and large batches, a cache-sized chunk at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.loops.stacking import Result
from jaxrisk.numerics.special.elementary import vector_length
from jaxrisk.numerics.tracing import holds_nan, jvp_of_moving_leaves
from jaxrisk.programs import on_a_cpu


def chunk_values(on_cpu: int = 2**18) -> int:
    """How many values to work on at once: what fits a CPU's cache, or spares a GPU's memory."""
    return on_cpu if on_a_cpu() else 2**25


def by_chunks(function: Callable[..., Result], cost: int, *arrays: Array) -> Result:
    """`function` of arrays whose last axis it treats point by point, a chunk at a time.

    `cost` is the number of values that one point needs. Reverse mode keeps only one chunk's.
    """
    points, chunks = arrays[0].shape[-1], _chunks(cost, arrays)
    if chunks is None:
        return function(*arrays)

    def join(x: Array) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :points]

    each = jax.checkpoint(lambda chunk: function(*chunk))
    return jax.tree.map(join, lax.map(each, chunks))


def _chunks(cost: int, arrays: Sequence[Array]) -> tuple[Array, ...] | None:
    """The arrays cut along their last axis and filled with their last point; None if short."""
    points, budget = arrays[0].shape[-1], chunk_values()
    count = -(-points // max(budget // cost // 16 * 16, 16))
    length = vector_length(-(-points // max(count, 1)))

    def split(x: Array) -> Array:
        filled = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count * length - points)], mode="edge")
        return jnp.moveaxis(filled.reshape(*x.shape[:-1], count, length), -2, 0)

    return tuple(map(split, arrays)) if count > 1 else None


def sum_by_chunks(
    function: Callable[..., Array], shared: object, cost: int, weights: Array, points: Array
) -> Array:
    """The sum over chunks of `function(shared, weights, points)`, skipping those with no weight.

    Each chunk is differentiated as it is reached, so reverse mode runs none of them twice.
    """
    chunks = _chunks(cost, [weights, points])
    if chunks is None:
        return function(shared, weights, points)
    is_real = np.arange(chunks[0].size).reshape(chunks[0].shape) < len(weights)
    return _summed(function, shared, chunks[0] * is_real, chunks[1])


def _over_weighted(
    function: Callable[..., Result], shared: object, weights: Array, points: Array
) -> Result:
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, shared, weights[0], points[0]))
    visit = lambda x: lax.cond(
        in_any_member((x[0] != 0).any()), lambda: function(shared, *x), lambda: zeros
    )
    return jax.tree.map(lambda parts: parts.sum(axis=0), lax.map(visit, (weights, points)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _summed(function: Callable[..., Array], shared: object, weights: Array, points: Array) -> Array:
    return _over_weighted(function, shared, weights, points)


@partial(_summed.defjvp, symbolic_zeros=True)
def _(function: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    if not all(type(tangent) is SymbolicZero for tangent in tangents[1:]):
        each = lambda shared, *arrays: lax.map(
            jax.checkpoint(lambda x: function(shared, *x)), arrays
        ).sum()
        return _jvp_batched_alike(each, primals, tangents)
    value, slopes = _over_weighted(jax.value_and_grad(function), *primals)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
    return value, sum(
        (jnp.vdot(s, t) for s, t in pairs if type(t) is not SymbolicZero), jnp.zeros(())
    )


def pointwise(function: Callable[[Array], Result], cost: int, x: Array) -> Result:
    """`by_chunks` for one array of any shape. `function` takes and gives vectors."""
    return jax.tree.map(lambda y: y.reshape(x.shape), by_chunks(function, cost, x.ravel()))


def in_chunks(function: Callable[..., Result], points: int) -> Callable[..., Result]:
    """`function`, which under `vmap` takes a few members of the batch at a time.

    A whole batch of arrays of `points` entries would fall out of the cache at every step.
    """
    chunked = custom_vmap(function)

    @chunked.def_vmap
    def _(count: int, batched: list[Any], *args: Any) -> tuple[Result, Any]:
        moving, fixed = eqx.partition(args, tuple(batched))
        most = max(chunk_values() // points, 1)
        # A size that divides the batch spares compiling a second copy for the remainder.
        size = next(size for size in range(min(most, count), 0, -1) if count % size == 0)
        result = lax.map(lambda x: function(*eqx.combine(x, fixed)), moving, batch_size=size)
        return result, jax.tree.map(lambda _: True, result)

    # `custom_vmap` has no reverse mode, so derivatives go through the plain function.
    wrapped = jax.custom_jvp(chunked)
    wrapped.defjvp(partial(_jvp_batched_alike, function), symbolic_zeros=True)
    return wrapped


def _jvp_batched_alike(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    result, change = jvp_of_moving_leaves(function, primals, tangents)
    # JAX needs this result batched just as the chunked one is: in every leaf, if in any argument.
    on_every_argument = holds_nan(primals)
    return jax.tree.map(lambda leaf: jnp.where(on_every_argument, leaf, leaf), result), change
