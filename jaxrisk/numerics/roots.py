"""Searches for where a monotone condition changes."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.numerics.special.elementary import take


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


def zero_of_rising(
    value_and_slope: Callable[[Array], tuple[Array, Array | None]],
    start: Array,
    low: Array,
    high: Array,
) -> Array:
    """Elementwise, Newton's method, which halves the bracket whenever it would do worse.

    With None for the slope it takes secants, after a first slope of 2. It stops at steps of 1e-12,
    and has no derivative.
    """

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, low, high, moved, last, rounds = state
        value, slope = value_and_slope(x)
        if slope is None:
            slope = jnp.where(jnp.isfinite(last) & (value != 0), (value - last) / moved, 2.0)
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        newton, reach = x - value / slope, jnp.abs(moved)
        gains = (newton >= low) & (newton <= high) & (jnp.abs(newton - x) < 0.9 * reach)
        better = jnp.where(reach <= 1e-12, x, jnp.where(gains, newton, (low + high) / 2))
        return better, low, high, better - x, value, rounds + 1

    unsettled = lambda state: jnp.any(jnp.abs(state[3]) > 1e-12) & (state[5] < 200)
    start, low, high = jnp.broadcast_arrays(start, low, high)
    first = start, low, high, 2 * (high - low), jnp.full_like(start, jnp.nan), jnp.zeros(())
    return lax.while_loop(unsettled, improve, first)[0]


@partial(jax.jit, static_argnames=("side", "unroll"))
def searchsorted(table: Array, x: ArrayLike, side: str = "left", unroll: bool = False) -> Array:
    """It replaces JAX's, which does not vectorise and takes several more loops to compile."""
    passes = jnp.less if side == "left" else jnp.less_equal
    table, x = lax.stop_gradient((table, jnp.asarray(x)))
    if len(table) <= 8:
        return sum((passes(entry, x) for entry in table), jnp.zeros(x.shape, jnp.int32))

    def narrow(count: Array, step: Array) -> tuple[Array, None]:
        wider = jnp.minimum(count + step, len(table))
        return jnp.where(passes(take(table, wider - 1), x), wider, count), None

    steps = 1 << np.arange(len(table).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(narrow, jnp.zeros(x.shape, jnp.int32), jnp.asarray(steps), unroll=unroll)[0]


def count_above(falling: Array, limits: Array) -> Array:
    """How many entries of a falling table exceed each of many limits."""
    # A long table's time goes in memory reads, so writing its steps out only slows compiling.
    return searchsorted(-falling, -limits, unroll=len(falling) <= 2**13)


def first_float(reached: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Elementwise, the least float of zero or more for which `reached`, by bisecting its bits."""
    as_float = lambda bits: lax.bitcast_convert_type(bits, jnp.float64)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        found = reached(as_float(middle))
        return jnp.where(found, low, middle), jnp.where(found, middle, high)

    infinity = np.array(np.inf).view(np.int64)
    return as_float(
        lax.fori_loop(0, 63, halve, (jnp.zeros(shape, jnp.int64), jnp.full(shape, infinity)))[1]
    )
