"""Quantiles of the normal and t laws, at levels however near to 0 or 1. JAX has no t quantile."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.roots import zero_of_rising
from jaxrisk.numerics.special.elementary import log, log1p
from jaxrisk.numerics.special.logspace import LogTails, log_less, softplus
from jaxrisk.numerics.special.normal import mills_ratio, upper_normal_quantile
from jaxrisk.numerics.special.student import student_log_density, student_two_sided
from jaxrisk.programs import stage

_FAINT = -600.0


def _smaller_tail(levels: LogTails) -> tuple[Array, Array]:
    """The sign of the score, and the log of the tail beyond it."""
    high = levels.log_upper < levels.log_lower
    return jnp.where(high, 1.0, -1.0), jnp.where(high, levels.log_upper, levels.log_lower)


def normal_log_tails(z: Array) -> LogTails:
    """The normal cdf at a finite z."""
    high = z > 0
    small = log(mills_ratio(jnp.where(high, z, -z))) - z * z / 2
    large = log1p(-jnp.exp(small))
    return LogTails(jnp.where(high, large, small), jnp.where(high, small, large))


def normal_quantile(levels: LogTails) -> Array:
    sign, log_tail = _smaller_tail(levels)
    depth = -2 * jnp.minimum(log_tail, _FAINT) - math.log(2 * math.pi)
    square = depth
    for _ in range(4):  # the asymptotic series of the tail, solved for the score
        square = depth - log(square) + 2 * log1p((3 / square - 1) / square)
    near = upper_normal_quantile(jnp.exp(jnp.maximum(log_tail, _FAINT)))
    return sign * jnp.where(log_tail < _FAINT, jnp.sqrt(square), near)


def student_log_quantile(df: Array, levels: LogTails) -> tuple[Array, Array]:
    """The sign of the t quantile, and the log of its size."""
    sign, log_tail = _smaller_tail(levels)
    held = jnp.maximum(log_tail, jnp.maximum(-40 * df - 1, _FAINT))
    outside = 2 * jnp.exp(held)
    inside = 1 - outside
    inside += lax.stop_gradient(jnp.maximum(1e-17 - inside, 0))
    log_size = _solve(df, inside, outside)
    return sign, log_size + _growth(df, log_size, held - log_tail)


def _growth(df: Array, log_size: Array, fall: Array) -> Array:
    """How much further out the log of a far tail is lower by `fall`.

    There the tail goes as w**(-df / 2) / sqrt(1 - 1 / w), where w = 1 + t**2 / df.
    """
    is_far = fall > 0
    start = end = jnp.where(is_far, 2 * log_size - jnp.log(df), 0.0)  # log(w - 1)
    for _ in range(2):
        log_w = softplus(start) + (2 * fall + softplus(-end) - softplus(-start)) / df
        end = log_less(log_w, jnp.zeros(()))
    return jnp.where(is_far, (end - start) / 2, 0.0)


def _log_density(df: Array, log_size: Array) -> Array:
    """That of log|T|."""
    log_kernel = softplus(2 * log_size - jnp.log(df))
    return math.log(2) + log_size + student_log_density(df, 1, log_kernel)


@custom_jvp
@stage
def _solve(df: Array, inside: Array, outside: Array) -> Array:
    near, target = inside < outside, log(jnp.minimum(inside, outside))

    def gap(log_size: Array) -> tuple[Array, Array]:
        log_tail = log(jnp.where(near, *student_two_sided(df, jnp.exp(log_size))))
        value = jnp.where(near, 1, -1) * (log_tail - target)
        return value, jnp.exp(_log_density(df, log_size) - log_tail)

    z = jnp.where(inside < 1e-3, 1.25 * inside, upper_normal_quantile(outside / 2))
    guess = log(z) + (z * z + 1) / (4 * df)
    return zero_of_rising(gap, jnp.minimum(guess, 60), jnp.asarray(-45.0), jnp.asarray(300.0))


@_solve.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (df, inside, outside), log_size = primals, _solve(*primals)
    moved = jax.jvp(lambda df: student_two_sided(df, jnp.exp(log_size)), (df,), (tangents[0],))[1]
    rise = jnp.where(inside < outside, tangents[1] - moved[0], moved[1] - tangents[2])
    return log_size, rise * jnp.exp(-_log_density(df, log_size))
