"""Exact variates, as logarithms, for laws whose draws span more than float64 can hold."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.random.variates import by_rejection, exponential, normal
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.elementary import log, log_of_positive
from jaxrisk.numerics.special.incomplete_gamma import at_fixed_level
from jaxrisk.numerics.special.logspace import bounded_exp, log_expm1, log_log1p
from jaxrisk.numerics.tracing import tangent_only

_HUGE = 1e8


def log_exponential(stream: Stream, n: int) -> Array:
    return log_of_positive(exponential(stream, n))


def log_gamma(stream: Stream, n: int, log_shape: Array) -> Array:
    """Marsaglia and Tsang's method, in a form that serves shapes from 1e-300 to infinity.

    `variates.gamma` is quicker, but its draws underflow at small shapes.
    """
    shape = bounded_exp(log_shape)
    raised = jnp.where(shape < 1, shape + 1, shape)
    d = lax.stop_gradient(raised) - 1 / 3

    def propose(stream: Stream) -> Array:
        x = normal(stream.branch(0), n) / jnp.sqrt(9 * d)
        rest = elementary.log1p(jnp.maximum(x, -0.999)) - x * (1 - x * (1 / 2 - x / 3))
        rest = jnp.where(jnp.abs(x) < 1e-3, x**4 * (x * (1 / 5 - x / 6) - 1 / 4), rest)
        rejected = (x <= -0.999) | (stream.branch(1).uniform(n) > jnp.exp(3 * d * rest))
        return jnp.where(rejected, -1.0, 1 + x)

    draws = d * by_rejection(propose, stream.branch(0), n) ** 3
    # At a huge shape a draw moves in proportion to it.
    moved = at_fixed_level(jnp.minimum(raised, _HUGE), jnp.minimum(draws, 2 * _HUGE))
    body = log(jnp.where(raised < _HUGE, moved, draws * (1 + tangent_only(log_shape))))
    # A gamma(a + 1) draw times U**(1/a) is a gamma(a) draw.
    shrink = exponential(stream.branch(1), n) / jnp.maximum(shape, 1e-300)
    return body + jnp.where(shape < 1, -shrink, lax.stop_gradient(jnp.maximum(log_shape - 700, 0)))


def beta(stream: Stream, n: int, a: Array, b: Array) -> Array:
    """From the logs of two gamma draws. Each shape is one number, or `n`."""
    shapes = jnp.append(jnp.broadcast_to(a, n), jnp.broadcast_to(b, n))
    first, second = log_gamma(stream, 2 * n, jnp.log(shapes)).reshape(2, n)
    return sigmoid(first - second)


def log_stable(stream: Stream, n: int, alpha: Array, gap: Array) -> Array:
    """Kanter's method for the law with Laplace transform exp(-t**alpha). `gap` is 1 - alpha."""
    rest = stream.branch(0).uniform(n)  # the heavy tail comes from angles near pi

    def sine(share: Array, spare: Array) -> Array:
        turn = jnp.minimum(share * (1 - rest), spare + share * rest)
        return jnp.maximum(elementary.sin(math.pi * turn), 1e-300)

    whole = elementary.sin(math.pi * jnp.minimum(rest, 1 - rest))
    spread = log(sine(gap, alpha) / (whole * exponential(stream.branch(1), n)))
    return log(sine(alpha, gap) / whole) + gap / alpha * spread


def log_geometric(stream: Stream, n: int, log_odds: Array) -> Array:
    """The number of trials up to the first success, at these odds against it."""
    log_wait = log_exponential(stream, n) - log_log1p(-log_odds)
    whole = log_of_positive(1 + jnp.floor(jnp.exp(jnp.minimum(log_wait, 40))))
    return jnp.where(log_wait < 40, whole, log_wait)


def log_logarithmic(stream: Stream, n: int, norm: Array) -> Array:
    """Kemp's mixture of geometric counts, for the logarithmic law with p = 1 - exp(-norm)."""
    return log_geometric(stream.branch(1), n, log_expm1(log(norm * stream.branch(0).uniform(n))))
