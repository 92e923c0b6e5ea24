"""Bisection for monotone conditions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def first_whole_number(reached: Callable[[Array], Array], high: Array) -> Array:
    """Elementwise, the least whole k in [0, high] for which `reached(k)`, or else `high`."""

    def unsettled(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return jnp.any(high - low > jnp.maximum(1, high * 2.0**-51))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.ceil((low + high) / 2)
        found = reached(middle)
        return jnp.where(found, low, middle), jnp.where(found, middle, high)

    return lax.while_loop(unsettled, halve, (jnp.full_like(high, -1.0), high))[1]


def last_point_where(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The point of [low, high] up to which `holds`, from the side on which it does."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        inside = holds(middle)
        return jnp.where(inside, middle, low), jnp.where(inside, high, middle)

    return lax.fori_loop(0, 56, halve, (low, high))[0]
