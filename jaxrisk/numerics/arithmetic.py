"""Products, quotients and roots whose values and gradients survive zeros and infinities."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.numerics.special.elementary import log1p


def times(weight: ArrayLike, x: ArrayLike) -> Array:
    """`weight * x`, where a weight of zero cancels an infinite `x`."""
    infinite = jnp.isinf(x)
    unbounded = jnp.where(weight == 0, 0.0, lax.stop_gradient(weight * x))
    return jnp.where(infinite, unbounded, weight * jnp.where(infinite, 0.0, x))


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero."""
    zero = jnp.abs(bottom) < np.finfo(float).tiny  # a CPU flushes these to zero, and a GPU does not
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1.0, bottom))


def held_within(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`jnp.clip`, but an `x` that is on a bound keeps its whole slope, and not half."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def root(x: Array) -> Array:
    """The square root, with a finite gradient at zero."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


def power(x: Array, k: Array) -> Array:
    """`x**k` for k > 0. At zero it has the derivatives of x and of x**2, and otherwise none."""
    at_zero = jnp.where(x > 0, 0.0, x)
    at_zero *= (k == 1) + (k == 2) * at_zero
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** k, at_zero)


def expm1_over(x: Array) -> Array:
    """(exp(x) - 1) / x, by its series where that is nearly 0 / 0."""
    flat = jnp.abs(x) < 1e-3
    steep = jnp.where(flat, 1.0, x)
    return jnp.where(
        flat, 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5))), jnp.expm1(steep) / steep
    )


def log1p_over(x: Array) -> Array:
    """log(1 + x) / x, by its series where that is nearly 0 / 0."""
    flat = jnp.abs(x) < 5e-4
    steep = jnp.where(flat, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(flat, series, log1p(steep) / steep)


def real_times(matrix: Array, values: Array) -> Array:
    """`matrix @ values` for a real matrix, in half the work of a complex product."""
    if jnp.iscomplexobj(values):
        return lax.complex(matrix @ values.real, matrix @ values.imag)
    return matrix @ values


def all_but_each(factors: Array, beside: Array) -> Array:
    """For each of a stack of `factors`, `beside` times all the others. Any of them may be zero."""
    if len(factors) <= 3:  # written out, they are one fused loop
        others = (factors[np.arange(len(factors)) - k] for k in range(1, len(factors)))
        return math.prod(others, start=beside[None])
    running = lambda product, factor: (product * factor, product)
    before = lax.scan(running, beside, factors)[1]
    return before * lax.scan(running, jnp.ones_like(beside), factors, reverse=True)[1]
