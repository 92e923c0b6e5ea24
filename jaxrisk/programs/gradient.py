"""A stage whose gradient is one program with its value."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrisk.programs.staging import stage


def scalar_stage(function: Callable[..., Array]) -> Callable[..., Array]:
    """A stage that gives one number.

    JAX would split its gradient into a forward and a backward program, and store all that passes
    between them.
    """

    @stage(runs="often")
    def with_gradient(moving: Any, held: Any) -> tuple[Array, Any]:
        return jax.value_and_grad(lambda moving: function(*eqx.combine(moving, held)))(moving)

    wrapped = jax.custom_jvp(stage(function))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        is_moving = jax.tree.map(lambda tangent: type(tangent) is not SymbolicZero, tangents)
        value, slopes = with_gradient(*eqx.partition(primals, is_moving))
        changes = jax.tree.map(jnp.vdot, slopes, eqx.filter(tangents, is_moving))
        return value, sum(jax.tree.leaves(changes), jnp.zeros(()))

    return wrapped
