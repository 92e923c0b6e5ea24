"""The regularised incomplete gamma function and its inverse.

JAX's `gammainc` is eight times slower than SciPy's on a CPU, has no second derivative in the shape
and no inverse. This one takes a fixed number of steps in each of three regions: a power series, a
continued fraction, and for large shapes Temme's uniform expansion about the mode.

The expansion is from Temme (1979).
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln, ndtri

from jaxrisk.numerics.custom_derivatives import custom_jvp, forward_partials
from jaxrisk.numerics.special.elementary import atanh_remainder
from jaxrisk.numerics.special.normal import normal_tails
from jaxrisk.numerics.special.saddle_point import (
    SMALL_SHAPE,
    gamma_logpdf,
    log_gamma_rise,
    poisson_logpmf,
)

_LARGE_SHAPE = 12.0
_STEPS_A_DIVISION = 6
_HUGE = 1e40  # products of steps would overflow past this, where their factor has long been zero


class GammaTails(NamedTuple):
    """Both tails at x of a unit-rate gamma law, and of the one whose shape is larger by 1."""

    lower: Array
    upper: Array
    next_lower: Array
    next_upper: Array


def _backwards(step: Callable[..., tuple[Array, Array]], depth: int, like: Array) -> Array:
    """Run a recurrence on a fraction from n = depth down to 1, dividing only now and then."""

    def several_steps(done: Array, value: Array) -> Array:
        top, bottom = value, jnp.ones(())
        for extra in range(_STEPS_A_DIVISION):
            top, bottom = step(depth - extra - _STEPS_A_DIVISION * done.astype(float), top, bottom)
        return top / bottom

    return lax.fori_loop(0, depth // _STEPS_A_DIVISION, several_steps, jnp.zeros_like(like))


def _series(a: Array, x: Array) -> Array:
    """The sum over n >= 1 of x**n / ((a + 1) ... (a + n))."""
    a, x = jnp.minimum(a, _HUGE), jnp.minimum(x, _HUGE)
    return _backwards(lambda n, top, bottom: ((bottom + top) * x, bottom * (a + n)), 42, x)


def _upper_at_a_small_shape(a: Array, x: Array) -> Array:
    """It is about `a` times the exponential integral, and 1 less the lower tail has no digits."""
    a, x = jnp.minimum(a, SMALL_SHAPE), jnp.minimum(x, 3.0)
    step = lambda n, top, bottom: (x * (bottom - (a + n) * top), n * (a + n) * bottom)
    lead = a * jnp.log(x) - log_gamma_rise(jnp.ones(()), a)
    return a * jnp.exp(lead) * _backwards(step, 30, x) - jnp.expm1(lead)


def _fraction(a: Array, x: Array) -> Array:
    """Legendre's continued fraction for the upper tail over x**a * exp(-x) / gamma(a)."""
    gap, a = jnp.minimum(x - a, _HUGE), jnp.minimum(a, _HUGE)

    def step(n: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        return n * (a - n) * bottom, (gap + 2 * n + 1) * bottom + top

    return 1 / (gap + 1 + _backwards(step, 30, x))


def _temme_coefficients(count: int) -> np.ndarray:
    """The Taylor coefficients of eta / d after the first, where eta**2 / 2 = d - log(1 + d)."""
    d = [Fraction(0), Fraction(1)]
    for k in range(2, count + 2):
        d.append((d[k - 1] - sum(j * d[j] * d[k + 1 - j] for j in range(2, k))) / (k + 1))
    inverse = [Fraction(1)]
    for k in range(1, count + 1):
        inverse.append(-sum((d[j + 1] * inverse[k - j] for j in range(1, k + 1)), Fraction(0)))
    return np.array(inverse[1:], float)


_TEMME = _temme_coefficients(28)


def _temme(a: Array, x: Array) -> tuple[Array, Array]:
    """Both tails as a normal tail and a correction, for a >= 12 and x / a in [0.3, 2.35]."""
    s = (x - a) / (x + a)
    eta = 2 * s * jnp.sqrt((x + a) * (0.5 / a) - s * atanh_remainder(s, 28))
    inverse = 1 / a

    def step(state: tuple, term: tuple) -> tuple[tuple, None]:
        (total, following, after_that), (n, coefficient) = state, term
        current = coefficient + (n + 2) * after_that * inverse
        return (total * eta + current, current, following), None

    start = jnp.zeros_like(eta), jnp.zeros_like(a), jnp.zeros_like(a)
    terms = np.arange(len(_TEMME), dtype=float), _TEMME
    (total, _, second), _ = lax.scan(step, start, terms, reverse=True)
    correction = jnp.exp(-a * eta**2 / 2) * total * (jnp.sqrt(a / (2 * math.pi)) / (a + second))
    lower, upper = normal_tails(eta * jnp.sqrt(a))
    return lower - correction, upper + correction


def _densities(a: Array, x: Array) -> GammaTails:
    following = jnp.exp(poisson_logpmf(a, x))
    density = jnp.where(x > 0, jnp.exp(gamma_logpdf(a, x)), 0.0)
    return GammaTails(density, -density, following, -following)


@jax.jit
@partial(forward_partials, slopes={1: _densities})
def gamma_tails(a: Array, x: Array) -> GammaTails:
    """The tails at a finite x > 0 for the shape a > 0, each to full relative accuracy."""
    term = jnp.exp(poisson_logpmf(a, x))
    central = (a >= _LARGE_SHAPE) & (x > 0.3 * a) & (x < 2.35 * a)
    left = x < jnp.maximum(a + 1, 3.0)
    # Outside its region a method may overflow. Forward derivatives drop that with the value.
    x = jnp.broadcast_to(x, term.shape)
    next_lower = term * _series(a, x)
    far_upper = term * a * _fraction(a, x)
    central_lower, central_upper = lax.cond(
        jnp.any(a >= _LARGE_SHAPE), _temme, lambda _, x: (x, x), a, x
    )
    lower = jnp.where(central, central_lower, jnp.where(left, next_lower + term, 1 - far_upper))
    upper = jnp.where(central, central_upper, jnp.where(left, 1 - next_lower - term, far_upper))
    is_small = left & (a < SMALL_SHAPE)
    small = lax.cond(jnp.any(is_small), _upper_at_a_small_shape, lambda _, x: x, a, x)
    upper = jnp.where(is_small, small, upper)
    next_lower = jnp.where(left & ~central, next_lower, lower - term)
    return GammaTails(lower, upper, next_lower, upper + term)


@custom_jvp
def at_fixed_level(a: Array, x: Array) -> Array:
    """`x`, with the derivative in the shape `a` that keeps its probability level unchanged."""
    return x


@at_fixed_level.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    a, x = primals[0], at_fixed_level(*primals)
    return x, _slope_in_shape(a, x) * tangents[0]


def _slope_in_shape(a: Array, x: Array) -> Array:
    inside = (x > 0) & (x < jnp.inf)
    safe = jnp.where(inside, x, 1.0)
    tails, slopes = jax.jvp(lambda a: gamma_tails(a, safe), (a,), (jnp.ones_like(a),))
    rise = jnp.where(tails.lower < 0.5, -slopes.lower, slopes.upper)
    return jnp.where(inside, rise / (a * jnp.exp(poisson_logpmf(a, safe))) * safe, 0.0)


@jax.jit
def gamma_quantile(a: Array, lower: Array, upper: Array) -> Array:
    """The x with these tails, which are positive and add to one. It is differentiable."""
    x = _solve(*lax.stop_gradient((a, lower, upper)))
    return _as_quantile(a, jnp.where(lower < upper, lower, -upper), x)


@custom_jvp
def _as_quantile(a: Array, level: Array, x: Array) -> Array:
    return x


@partial(_as_quantile.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, x = primals[0], _as_quantile(*primals)
    change = jnp.zeros_like(x)
    if type(tangents[0]) is not SymbolicZero:
        change += _slope_in_shape(a, x) * tangents[0]
    if type(tangents[1]) is not SymbolicZero:
        safe = jnp.maximum(x, 1e-300)
        log_density = jnp.log(a) + poisson_logpmf(a, safe) - jnp.log(safe)
        change += jnp.exp(jnp.minimum(-log_density, 690)) * tangents[1]
    return x, change


def _solve(a: Array, lower: Array, upper: Array) -> Array:
    """Newton's method on the log of the smaller tail, which is concave in log(x)."""
    left = lower < upper
    target, sign = jnp.minimum(lower, upper), jnp.where(left, 1.0, -1.0)
    # The first term of the series bounds x from below, and Chernoff's inequality from above.
    least = jnp.exp((jnp.log(lower) + gammaln(a + 1)) / a)
    most = a + jnp.sqrt(-2 * a * jnp.log(upper)) - jnp.log(upper)
    wilson_hilferty = a * (1 - 1 / (9 * a) + sign * ndtri(target) / (3 * jnp.sqrt(a))) ** 3
    tiny = least < 1e-17  # that first term is then exact

    def improve(state: tuple) -> tuple:
        x, _, rounds = state
        tails = gamma_tails(a, x)
        tail = jnp.where(left, tails.lower, tails.upper)
        move = sign * jnp.log(target / tail) * jnp.exp(jnp.log(tail) - poisson_logpmf(a, x)) / a
        underflowed = sign * jnp.abs(jnp.log(a / x)) / 64
        move = jnp.where(tiny, 0.0, jnp.where(tail > 0, move, underflowed))
        return jnp.minimum(x * jnp.exp(move), most), jnp.max(jnp.abs(move), initial=0.0), rounds + 1

    start = jnp.where(tiny, 1.0, jnp.clip(wilson_hilferty, least, most))
    unsettled = lambda state: (state[1] > 1e-11) & (state[2] < 200)
    return jnp.where(tiny, least, lax.while_loop(unsettled, improve, (start, jnp.inf, 0))[0])
