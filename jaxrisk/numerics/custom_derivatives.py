"""Custom derivatives that hold to every order.

This replaces `jax.custom_jvp`. When JAX linearises a `scan`, it inlines each custom function in the
body and forgets its rule. A second derivative then goes through the function's own steps, and if
those are bit tricks or a search, it is wrong with no error.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

import jax
from jax.core import Tracer

from jaxrisk.programs.stage import broadcasting

Result = TypeVar("Result")


class custom_jvp(jax.custom_jvp[Result]):
    """What JAX inlines is a copy with the same rule, in a checkpoint that it leaves whole."""

    def __init__(self, fun: Callable[..., Result], nondiff_argnums: Sequence[int] = ()) -> None:
        copy = jax.custom_jvp(fun, nondiff_argnums)
        kept = jax.checkpoint(copy, prevent_cse=False, static_argnums=tuple(nondiff_argnums))

        @wraps(fun)
        def body(*args: Any) -> Result:
            is_traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(args))
            return (kept if is_traced else fun)(*args)

        super().__init__(body, nondiff_argnums)
        self._copy = copy

    def defjvp(self, jvp: Any, symbolic_zeros: bool = False) -> Any:
        # A rule is traced after its stage has been, so it needs the stage's setting again.
        self._copy.defjvp(broadcasting(jvp), symbolic_zeros)
        return super().defjvp(broadcasting(jvp), symbolic_zeros)
