"""A loop of unknown length that only adds to its totals, and so can be reversed with no record."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.typing import ArrayLike

from jaxrisk.numerics.tracing import Tree, setting

_is_reversing = ContextVar("is_reversing", default=False)


def reversing() -> AbstractContextManager[bool]:
    """Loops that are traced here have a reverse mode in place of their forward one."""
    return setting(_is_reversing, True)


def is_reversing() -> bool:
    return _is_reversing.get()


def _moving_and_held(primals: Any) -> tuple[Any, Any]:
    """The arguments of a `custom_vjp` with symbolic zeros, as `eqx.partition` gives them."""
    is_moving = jax.tree.map(lambda x: x.perturbed, primals)
    return eqx.partition(custom_vjp_primal_tree_values(primals), is_moving)


def _dense(cotangents: Tree) -> Tree:
    zeros = lambda x: jnp.zeros(x.shape) if isinstance(x, SymbolicZero) else x
    return jax.tree.map(zeros, cotangents)


def adding_loop(
    first: ArrayLike, end: ArrayLike, add: Callable[[Array, Tree], Tree], totals: Tree
) -> Tree:
    """`lax.fori_loop`, where what each turn adds does not depend on the totals."""
    if not is_reversing():
        return lax.fori_loop(first, end, add, totals)
    ends, (leaves, structure) = jnp.array([first, end]), jax.tree.flatten(totals)
    traced = jax.make_jaxpr(add)(ends[0], totals)
    steps, shapes = traced.jaxpr, [jnp.shape(x) for x in leaves]
    one_turn = lambda shared, turn, sums: jaxpr_as_fun(ClosedJaxpr(steps, shared))(turn, *sums)

    def run(shared: list[Array], ends: Array, sums: list[Array]) -> list[Array]:
        return lax.fori_loop(ends[0], ends[1], lambda *state: one_turn(shared, *state), sums)

    def forward(*primals: Any) -> tuple[list[Array], Any]:
        values = custom_vjp_primal_tree_values(primals)
        return run(*values), (*_moving_and_held(primals[0]), values[1])

    def backward(kept: Any, cotangents: list[Array]) -> tuple[Any, None, list[Array]]:
        (moving, held, ends), cotangents = kept, _dense(cotangents)

        def add_slopes(turn: Array, slopes: Any) -> Any:
            added = lambda x: one_turn(eqx.combine(x, held), turn, map(jnp.zeros, shapes))
            return jax.tree.map(jnp.add, slopes, *jax.vjp(added, moving)[1](cotangents))

        zeros = jax.tree.map(jnp.zeros_like, moving)
        return lax.fori_loop(ends[0], ends[1], add_slopes, zeros), None, cotangents

    loop = jax.custom_vjp(run)
    loop.defvjp(forward, backward, symbolic_zeros=True)
    return structure.unflatten(loop(list(traced.consts), ends, leaves))
