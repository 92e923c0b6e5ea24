"""The normal law's two tails and its quantile, each with its relative accuracy in the far tail."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.special.elementary import log, polynomial

# A minimax fit to P(Z > z) exp(z**2 / 2) on [0, 40], with relative error 6e-17.
_MILLS_TOP = [
    0.5,
    0.7752248465303252,
    0.5945479074133696,
    0.2896864538759663,
    0.09785605925554387,
    0.02366959926380103,
    0.004099162990747441,
    0.0004918126318529323,
    3.737760875960357e-05,
    1.3909992924161217e-06,
]


_MILLS_BOTTOM = [
    1.0,
    2.348334253863509,
    2.5627954595892195,
    1.7159822307861003,
    0.7830366655515076,
    0.25537644790678576,
    0.06055670518668658,
    0.01036876961518125,
    0.0012362781671684314,
    9.36917709529173e-05,
    3.4867181563715063e-06,
]


def normal_tails(z: Array) -> tuple[Array, Array]:
    """P(Z <= z) and P(Z > z), each to full relative accuracy.

    JAX's `erfc` evaluates three approximations and picks one, through as many temporary arrays.
    """
    small = _smaller_normal_tail(z)
    return jnp.where(z > 0, 1 - small, small), jnp.where(z > 0, small, 1 - small)


def _fitted_mills(z: Array) -> Array:
    return polynomial(_MILLS_TOP, z) / polynomial(_MILLS_BOTTOM, z)


def mills_ratio(z: Array) -> Array:
    """P(Z > z) exp(z**2 / 2), for z >= 0."""
    near, far = jnp.minimum(z, 40.0), jnp.maximum(z, 40.0)
    series = polynomial([1, -1, 3, -15, 105, -945, 10395], far**-2) / (far * math.sqrt(2 * math.pi))
    return jnp.where(z < 40, _fitted_mills(near), series)


@custom_jvp
def _smaller_normal_tail(z: Array) -> Array:
    size = jnp.minimum(jnp.abs(z), 40.0)
    top = jnp.exp(-0.5 * size * size) * polynomial(_MILLS_TOP, size)
    return top / polynomial(_MILLS_BOTTOM, size)


@_smaller_normal_tail.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    density = jnp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    return _smaller_normal_tail(z), jnp.where(z > 0, -density, density) * tangents[0]


@custom_jvp
def upper_normal_quantile(tail: Array) -> Array:
    """The z >= 0 with P(Z > z) = tail. JAX's `ndtri` calls the C library's `log` three times.

    Hastings's rational start is good to 5e-4, and the Taylor series of the inverse does the rest.
    """
    log_tail = log(tail)
    r = jnp.sqrt(-2 * log_tail)
    z = r - polynomial([2.515517, 0.802853, 0.010328], r) / polynomial(
        [1, 1.432788, 0.189269, 0.001308], r
    )
    mills = _fitted_mills(z)
    u, square = math.sqrt(2 * math.pi) * (mills - jnp.exp(log_tail + z * z / 2)), z * z
    late = z * (7 + 6 * square) / 24 + u * (7 + square * (46 + 24 * square)) / 120
    return z + u * (1 + u * (z / 2 + u * ((1 + 2 * square) / 6 + u * late)))


@upper_normal_quantile.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = upper_normal_quantile(*primals)
    return z, -math.sqrt(2 * math.pi) * jnp.exp(z * z / 2) * tangents[0]
