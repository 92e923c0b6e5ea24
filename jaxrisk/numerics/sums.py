"""Sums of the head or the tail of a long vector, and searches in them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.roots import searchsorted
from jaxrisk.programs import on_a_cpu


def total(x: Array) -> Array:
    """`x.sum()` as a dot product, which XLA need not compile as a tree of partial sums."""
    return x @ jnp.ones(len(x))


def sums_before(x: Array) -> Array:
    """Entry k is `x[:k].sum()`, for k = 0, ..., len(x)."""
    return jnp.cumsum(jnp.pad(x, (1, 0)))


def sums_from(x: Array) -> Array:
    """Entry k is `x[k:].sum()`, for k = 0, ..., len(x). Small tails keep their digits."""
    return lax.cumsum(jnp.pad(x, (0, 1)), reverse=True)


def sum_after(x: Array, index: Array) -> Array:
    """`x[index + 1:].sum()`, elementwise in `index`."""
    if index.ndim:
        return sums_from(x)[index + 1]
    later = jnp.where(jnp.arange(len(x)) > index, 1.0, 0.0) @ x
    return jnp.where(index < len(x) - 1, later, 0.0)  # the last entry may be infinite


def first_with_sum_after(x: Array, limit: Array) -> Array:
    """The first index with at most `limit` after it, passing over leading zeros. `x` is >= 0."""
    if limit.ndim:
        sums = sums_from(x)
        return searchsorted(-sums[1:], -jnp.minimum(limit, sums[0] * (1 - 1e-15)))
    # One search needs only the sums of blocks, which cost a fraction of all the running sums.
    width = math.isqrt(len(x))
    spare = -len(x) % width
    if on_a_cpu():
        blocks = lax.reduce_window(x, 0.0, lax.add, (width,), (width,), [(spare, 0)])
    else:  # a GPU would give each window to one thread
        blocks = jnp.pad(x, (spare, 0)).reshape(-1, width).sum(axis=1)
    limit = jnp.minimum(limit, total(blocks) * (1 - 1e-14))
    later = sums_from(blocks)[1:]
    block = (later > limit).sum()
    near = block * width - spare + jnp.arange(width)
    within = sums_from(jnp.where(near < 0, 0.0, x[jnp.maximum(near, 0)]))[1:]
    return jnp.maximum(near[0] + (within + later[block] > limit).sum(), 0)


def running_counts(counts: Array) -> Array:
    """The running sums of whole floats. They are exact.

    Small matrix products compile and run faster than the tree that `cumsum` becomes on a CPU.
    """
    if not on_a_cpu():
        return jnp.cumsum(counts)
    if len(counts) <= 128:
        return counts @ np.tri(len(counts)).T
    within = jnp.pad(counts, (0, -len(counts) % 16)).reshape(-1, 16) @ np.tri(16).T
    before = running_counts(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).ravel()[: len(counts)]
