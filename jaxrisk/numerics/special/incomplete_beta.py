"""The regularised incomplete beta function.

JAX's `betainc` has no gradient in its shapes, and its log-beta factor is off by up to 2e-7.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.custom_derivatives import forward_partials
from jaxrisk.numerics.special.saddle_point import (
    SMALL_SHAPE,
    binomial_logpmf,
    gamma_logpdf,
    log_gamma_rise,
    log_peak,
)


def _fraction(a: Array, b: Array, x: Array, y: Array) -> Array:
    """x**a * y**b / B(a, b) over the lower tail: the even part of the usual continued fraction."""
    lead = a * y - b * x + 1
    # The depth is set beforehand. A test for convergence would stop where a whole b ends the
    # fraction, long before its derivative in b has settled.
    spread = jnp.nan_to_num(jnp.max(a * b / (a + b), initial=0.0))
    depth = (100 + 8 * jnp.cbrt(lax.stop_gradient(spread))).astype(int)

    def step(i: Array, rest: Array) -> Array:
        m = depth - i
        shrink = m * (b - m) * x / (a + 2 * m - 1)
        top = shrink * (a + m - 1) * (a + b + m - 1) * x / (a + 2 * m - 1)
        return top / (m + shrink + (a + m) * (lead + m * (1 + y)) / (a + 2 * m + 1) + rest)

    return a * lead / (a + 1) + lax.fori_loop(0, depth, step, jnp.zeros_like(lead))


def _rest_at_a_small_shape(a: Array, b: Array, x: Array) -> Array:
    """The upper tail below the mean, where 1 less the lower has no digits."""
    a = jnp.minimum(a, SMALL_SHAPE)
    lead = a * jnp.log(jnp.maximum(x, 1e-307)) - jnp.log1p(a / b)
    lead += log_gamma_rise(b + 1, a) - log_gamma_rise(jnp.ones(()), a)

    def step(i: Array, rest: Array) -> Array:
        n = 60 - i
        return (n - b) * x / n * (1 / (a + n) + rest)

    series = lax.fori_loop(0, 60, step, jnp.zeros_like(x))
    return jnp.where(x > 0, -jnp.expm1(lead) - a * jnp.exp(lead) * series, 1.0)


def _density(a: Array, b: Array, x: Array, y: Array) -> Array:
    """That of two gammas, given their sum."""
    n = a + b
    return n * jnp.exp(gamma_logpdf(a, n * x) + gamma_logpdf(b, n * y) - log_peak(n))


def _slopes_in_x(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The two move as one, so the smaller, which has the digits, takes the whole slope."""
    density = jnp.where((x > 0) & (x <= y), _density(a, b, x, y), 0.0)
    return density, -density


def _slopes_in_y(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    density = jnp.where((y > 0) & (y < x), _density(a, b, x, y), 0.0)
    return -density, density


@jax.jit
@partial(forward_partials, slopes={2: _slopes_in_x, 3: _slopes_in_y})
def beta_tails(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """P(B <= x) and P(B > x) for a beta(a, b) variable. `y` is 1 - x, passed to keep its digits."""
    left = x * (b + 1) < y * (a + 1)
    kernel = jnp.exp(binomial_logpmf(a, b, x, y)) * a * b / (a + b)
    mirrored = [jnp.where(left, *pair) for pair in [(a, b), (b, a), (x, y), (y, x)]]
    small = kernel / _fraction(*mirrored)
    is_tiny = mirrored[0] < SMALL_SHAPE
    rest = lax.cond(jnp.any(is_tiny), _rest_at_a_small_shape, lambda a, *_: a, *mirrored[:3])
    rest = jnp.where(is_tiny, rest, 1 - small)
    return jnp.where(left, small, rest), jnp.where(left, rest, small)
