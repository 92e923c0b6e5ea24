"""The t law's density and tails at many points, for one number of degrees of freedom.

With w = df / (df + x**2), the smaller tail is w**(df / 2) I(w) / (2 I(1)), where I(w) is the
integral over t > 0 of exp(-t) / sqrt(1 - w exp(-2 t / df)). Once the power is taken out, what is
left is smooth all the way to infinity. So a short Chebyshev series, fitted to a few values of I,
takes the place of a continued fraction at each point.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.special.elementary import horner, log1p
from jaxrisk.numerics.special.saddle_point import log_peak

_TERMS = 40
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_TO_SERIES = 2 / _TERMS * np.cos(np.arange(_TERMS)[:, None] * _ANGLES)
_TIMES = np.exp(np.arange(-76, 4, 0.25))  # for the trapezoid rule in log(t)


def student_log_density(df: Array, dimension: int, log_kernel: Array) -> Array:
    """That of the standard multivariate t, where `log_kernel` is log(1 + |x|**2 / df)."""
    shape, rise = df / 2, dimension / 2
    # A difference of log-gammas would lose its digits as df grows.
    height = (shape + rise - 1) * jnp.log1p(rise / shape) + log_peak(shape) - log_peak(shape + rise)
    return height - rise * (1 + math.log(2 * math.pi)) - (shape + rise) * log_kernel


def student_two_sided(df: Array, x: Array) -> tuple[Array, Array]:
    """P(|T| <= x) and P(|T| > x). Near zero the first is the density's integrated series."""
    outside, is_near = 2 * student_tails(df, x)[1], x * x * (df + 3) < 0.02 * df
    near, k = jnp.where(is_near, x, 0.0), np.arange(8)
    terms = jnp.append(1.0, jnp.cumprod((df + 1 + 2 * k) / (2 * k + 2) / df) / (2 * k + 3))
    inside = 2 * jnp.exp(student_log_density(df, 1, 0 * df)) * near * horner(terms, -near * near)
    return jnp.where(is_near, inside, 1 - outside), outside


def student_tails(df: Array, x: Array) -> tuple[Array, Array]:
    """P(T <= x) and P(T > x). The log of each has a relative error of about 5e-15."""
    bend, size = jnp.minimum(jnp.sqrt(df), 4.0), jnp.minimum(jnp.abs(x), 1e140)
    near = bend / (bend + size)
    twice, following, later = 2 - 4 * near, 0.0, 0.0
    first, *others = _series(df, bend)
    for term in reversed(others):  # Clenshaw's recurrence
        following, later = twice * following + (term - later), following
    smooth = (twice * following + first) / 2 - later
    small = jnp.exp((1 - df) / 2 * log1p(size * size * (1 / df))) * near * smooth
    return jnp.where(x > 0, 1 - small, small), jnp.where(x > 0, small, 1 - small)


def _series(df: Array, bend: Array) -> Array:
    near = np.append((1 - np.cos(_ANGLES)) / 2, 1.0)
    odds = (bend * (1 / near - 1)) ** 2 / df
    # These are I(w) sqrt(w), and the last is at x = 0.
    gaps = odds[:, None] - jnp.expm1(-2 * _TIMES / df)
    integrals = lax.rsqrt(gaps) @ (_TIMES * np.exp(-_TIMES))
    return jnp.dot(_TO_SERIES, (integrals / (2 * integrals[-1] * near))[:-1])
