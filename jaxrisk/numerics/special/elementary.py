"""Polynomial versions of elementary functions, good to a few ulp on the ranges they state.

They replace JAX's, which on a CPU call the C library one element at a time and so stop the whole
fused loop around them from being vectorised. A GPU's sine serves any angle, and would take most of
the time of a normal draw.
"""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

from jaxrisk.numerics.custom_derivatives import custom_jvp


def _economized(series: list[float], low: float, high: float, terms: int) -> list[float]:
    """A shorter power series, for that range: Chebyshev polynomials cancel its top terms."""
    short = np.array(series)
    while len(short) > terms:
        least = Chebyshev.basis(len(short) - 1, [low, high]).convert(kind=Polynomial).coef
        short = (short - short[-1] / least[-1] * least)[:-1]
    return short.tolist()


_SINE = _economized([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)], 0, 2.56, 9)
_COSINE = _economized([(-1) ** k / math.factorial(2 * k) for k in range(12)], 0, 2.56, 9)
_EXP = _economized([1 / math.factorial(k) for k in range(14)], -0.35, 0.35, 12)
_EXPM1 = _economized([1 / math.factorial(k + 2) for k in range(13)], -0.35, 0.35, 11)
_ATANH = _economized([1 / (2 * k + 3) for k in range(10)], 0, 0.03, 7)
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # whole multiples of the first are exact

_WORTH_COMPILING = 2048  # the size of array from which a polynomial logarithm repays its compiling
_LONG_LOOP = 2**16  # the same for expm1, which gains less
_TINY = np.finfo(float).tiny
_MANTISSA = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)


def _over_one(x: Array) -> Array:
    """`x`, divided by a one that XLA cannot see, and that LLVM can and so drops.

    XLA copies any chain of cheap steps into each fused loop that reads it, but never a division.
    """
    one = np.ones((), x.dtype).view(np.uint64)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.uint64)
    return lax.div(x, lax.bitcast_convert_type((bits | one) & one, x.dtype))


def _in_place_of(native: Callable[..., Array], on: Sequence[str] = ("cpu",)) -> Callable:
    """Use the decorated kernel `on` these platforms, and `native` on any other."""

    def decorate(kernel: Callable[..., Array]) -> Callable[..., Array]:
        ours = dict.fromkeys(on, lambda *x: _over_one(kernel(*x)))
        return jax.jit(wraps(kernel)(lambda *x: lax.platform_dependent(*x, default=native, **ours)))

    return decorate


def horner(coefficients: Any, x: Array) -> Array:
    """The sum of `coefficients[k] * x**k`."""
    total = coefficients[-1]
    for k in reversed(range(len(coefficients) - 1)):
        total = total * x + coefficients[k]
    return total


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The same, as two chains that a CPU runs side by side."""
    square = x * x
    return horner(coefficients[::2], square) + x * horner(coefficients[1::2], square)


def small_integer_to_float(bits: Array) -> Array:
    """An unsigned integer below 2**52 as a float. AVX2 has no instruction for the cast."""
    return lax.bitcast_convert_type(bits | _TWO_TO_52, jnp.float64) - 2.0**52


def take(table: Array, index: Array) -> Array:
    """`table[index]` for indices known to be in range, with no code for the other cases."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def vector_length(n: int) -> int:
    """`n`, rounded up. XLA does not vectorise a loop that it cannot split evenly among threads."""
    return n + -n % 16


def atanh_remainder(s: Array, terms: int = 10) -> Array:
    """(atanh(s) - s) / s**3. Ten terms serve |s| <= 0.18."""
    return polynomial([1 / (2 * k + 3) for k in range(terms)], s * s)


def split_exponent(x: Array) -> tuple[Array, Array]:
    """The e and m in [sqrt(1/2), sqrt(2)) with x = m 2**e, for a positive, normal x."""
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    exponent = small_integer_to_float(bits >> np.uint64(52)) - 1023
    return exponent, lax.bitcast_convert_type((bits & _MANTISSA) + _ROOT_HALF, jnp.float64)


def _native_log_of_sum(total: Array, excess: Array | None) -> Array:
    if excess is None:
        return jnp.log(total)
    return jnp.where(jnp.abs(total - 1) < 0.3, jnp.log1p(excess), jnp.log(total))


@_in_place_of(_native_log_of_sum)
def log_of_sum(total: Array, excess: Array | None) -> Array:
    """log(total), taking its digits near 1 from `excess` = total - 1. It has no gradient."""
    exponent, mantissa = split_exponent(total)
    top = mantissa - 1 if excess is None else jnp.where(exponent == 0, excess, mantissa - 1)
    s = top / (mantissa + 1)
    return exponent * math.log(2) + 2 * s * (1 + s * s * polynomial(_ATANH, s * s))


def log_of_positive(x: Array) -> Array:
    """The logarithm of a positive, finite, normal float. It has no gradient."""
    return log_of_sum(x, None)


def log(x: ArrayLike) -> Array:
    """The logarithm of any float."""
    return jnp.log(x) if jnp.size(x) < _WORTH_COMPILING else _log(x)


def log1p(x: ArrayLike) -> Array:
    """log(1 + x), for any real or complex x."""
    return jnp.log1p(x) if jnp.size(x) < _WORTH_COMPILING or jnp.iscomplexobj(x) else _log1p(x)


@custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    edge = jnp.where(x < 0, jnp.nan, jnp.where(x < _TINY, -jnp.inf, x))
    return jnp.where((x >= _TINY) & (x < jnp.inf), log_of_positive(x), edge)


@custom_jvp
@jax.jit
def _log1p(x: Array) -> Array:
    edge = jnp.where(x < -1, jnp.nan, jnp.where(x == -1, -jnp.inf, x))
    return jnp.where((x > -1) & (x < jnp.inf), log_of_sum(1 + x, x), edge)


_log.defjvps(lambda tangent, _, x: tangent / x)
_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@_in_place_of(jnp.sin, on=("cpu", "cuda"))
def sin(x: Array) -> Array:
    """The sine, for |x| <= pi / 2."""
    return x * polynomial(_SINE, x * x)


@_in_place_of(jnp.cos, on=("cpu", "cuda"))
def cos(x: Array) -> Array:
    """The cosine, for |x| <= pi / 2. Near its zeros the error is absolute, not relative."""
    return polynomial(_COSINE, x * x)


def _in_doublings(x: Array) -> tuple[Array, Array]:
    """Half of the power of two that is nearest to exp(x), and the rest of x."""
    doublings = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - doublings * _LOG_2[0] - doublings * _LOG_2[1]
    half = lax.bitcast_convert_type(doublings + (2.0**52 + 1022), jnp.uint64) << np.uint64(52)
    return lax.bitcast_convert_type(half, jnp.float64), rest


@custom_jvp
@_in_place_of(jnp.exp)
def real_exp(x: Array) -> Array:
    """The exponential, for draws. XLA's is vectorised, but its division makes it a third slower."""
    half, rest = _in_doublings(jnp.clip(x, -708.5, 710.0))  # the ends give 0 and infinity
    return polynomial([2 * c for c in _EXP], rest) * half


def expm1_of_negative(x: Array) -> Array:
    """exp(x) - 1, for x <= 0. XLA's works out both an exp and a tanh, and takes twice as long."""
    return jnp.expm1(x) if x.size < _LONG_LOOP else _expm1_of_negative(x)


@custom_jvp
@_in_place_of(jnp.expm1)
def _expm1_of_negative(x: Array) -> Array:
    half, rest = _in_doublings(jnp.maximum(x, -40.0))
    return 2 * half * (rest + rest * rest * polynomial(_EXPM1, rest)) + (2 * half - 1)


@custom_jvp
def exp(z: Array) -> Array:
    """The exponential of a real or complex z, whose imaginary part is taken as rounded."""
    if not jnp.iscomplexobj(z):
        return jnp.exp(z)
    half_turns = jnp.round(z.imag * (1 / math.pi))
    angle = jnp.clip(z.imag - half_turns * math.pi, -1.6, 1.6)
    radius = jnp.exp(z.real) * jnp.where(half_turns == 2 * jnp.floor(half_turns / 2), 1.0, -1.0)
    return lax.complex(radius * cos(angle), radius * sin(angle))


real_exp.defjvps(lambda tangent, value, _: tangent * value)
exp.defjvps(lambda tangent, value, _: tangent * value)
_expm1_of_negative.defjvps(lambda tangent, value, _: tangent * (value + 1))
