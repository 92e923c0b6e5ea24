"""Loops of a fixed length that skip the steps they do not need."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxrisk.numerics.loops.stacking import Result


@custom_vmap
def in_any_member(flag: Array) -> Array:
    """`flag`, or under `vmap` whether any member has it, so that a `cond` can still skip work.

    Of a number of turns it gives the most, so that a loop need not keep its members apart.

    JAX also cannot transpose a `cond` whose flag was batched after it was differentiated.
    """
    return flag


@in_any_member.def_vmap
def _(count: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    if batched[0]:
        flag = flag.max(axis=0) if count else jnp.zeros(flag.shape[1:], flag.dtype)
    return in_any_member(flag), False


def fold_needed(step: Callable[[Result, Array], Result], start: Result, needed: Array) -> Result:
    """Reduce by `step(total, index)` over the indices that are `needed`.

    The loop has a fixed length, so reverse mode works; it keeps nothing from within a step.
    `step` must be linear in `total`, and harmless where it is not needed.
    """
    if len(needed) == 1:
        return step(start, jnp.zeros((), int))

    @jax.checkpoint
    def visit(total: Result, pair: tuple[Array, Array]) -> tuple[Result, None]:
        return lax.cond(pair[0], step, lambda total, _: total, total, pair[1]), None

    return lax.scan(visit, start, (in_any_member(needed), jnp.arange(len(needed))))[0]


def map_needed(function: Callable[[Array], Array], needed: Array) -> Array:
    """Stack `function(index)` where `needed`, and zeros elsewhere."""
    like = jax.eval_shape(function, 0)

    @jax.checkpoint
    def visit(pair: tuple[Array, Array]) -> Array:
        return lax.cond(pair[0], function, lambda _: jnp.zeros_like(like), pair[1])

    return lax.map(visit, (in_any_member(needed), jnp.arange(len(needed))))
