"""Custom derivatives that hold to every order.

This replaces `jax.custom_jvp`. When JAX linearises a `scan`, it inlines each custom function in the
body and forgets its rule. A second derivative then goes through the function's own steps, and if
those are bit tricks or a search, it is wrong with no error.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero

from jaxrisk.programs import broadcasting

Result = TypeVar("Result")


class custom_jvp(jax.custom_jvp[Result]):
    """What JAX inlines is a copy with the same rule, in a checkpoint that it leaves whole."""

    def __init__(self, fun: Callable[..., Result], nondiff_argnums: Sequence[int] = ()) -> None:
        copy = jax.custom_jvp(fun, nondiff_argnums)
        kept = jax.checkpoint(copy, prevent_cse=False, static_argnums=tuple(nondiff_argnums))

        @wraps(fun)
        def body(*args: object) -> Result:
            is_traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(args))
            return (kept if is_traced else fun)(*args)

        super().__init__(body, nondiff_argnums)
        self._copy = copy

    def defjvp(self, jvp: Callable, symbolic_zeros: bool = False) -> Callable:
        # A rule is traced after its stage has been, so it needs the stage's setting again.
        self._copy.defjvp(broadcasting(jvp), symbolic_zeros)
        return super().defjvp(broadcasting(jvp), symbolic_zeros)


def forward_partials(
    function: Callable[..., Result], slopes: Mapping[int, Callable[..., Result]]
) -> Callable[..., Result]:
    """Differentiate an elementwise `function` by one forward pass for each moving argument.

    Reverse mode then works through its loops, to any order, and stores none of their steps.
    `slopes` are the partial derivatives that have a closed form, by the argument's position.
    """
    function = jax.jit(function)  # every slope, of every order, starts from this one trace
    wrapped = custom_jvp(function)

    @cache
    def in_argument(position: int) -> Callable[..., Any]:
        if position in slopes:
            return forward_partials(slopes[position], {})
        # Mixed derivatives commute, so those of the closed forms need no loop either.
        mixed = {other: _with_slope(slope, position) for other, slope in slopes.items()}
        return forward_partials(_with_slope(function, position), mixed)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Result, Result]:
        value, terms = None, []
        for position, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                found = in_argument(position)(*primals)
                value, slope = (value, found) if position in slopes else found
                terms.append(jax.tree.map(partial(jnp.multiply, tangent), slope))
        value = wrapped(*primals) if value is None else value
        return value, jax.tree.map(lambda x, *terms: sum(terms, jnp.zeros_like(x)), value, *terms)

    return wrapped


def _with_slope(function: Callable[..., Any], position: int) -> Callable[..., Any]:
    def with_slope(*args: Array) -> Any:
        along = lambda x: function(*args[:position], x, *args[position + 1 :])
        return jax.jvp(along, (args[position],), (jnp.ones_like(args[position]),))

    return with_slope
