"""Polynomial versions of `log`, `sin` and `cos`, good to a few ulp on the ranges they state.

They replace JAX's, which on a CPU call the C library one element at a time and so stop the whole
fused loop around them from being vectorised.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(12)]
_ATANH = [1 / (2 * k + 3) for k in range(10)]

_MANTISSA = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of `coefficients[k] * x**k`, as two Horner chains that a CPU runs side by side."""

    def horner(terms: Sequence[float], y: Array) -> Any:
        total: Any = terms[-1]
        for term in terms[-2::-1]:
            total = total * y + term
        return total

    square = x * x
    return horner(coefficients[::2], square) + x * horner(coefficients[1::2], square)


def small_integer_to_float(bits: Array) -> Array:
    """An unsigned integer below 2**52 as a float. AVX2 has no instruction for the cast."""
    return lax.bitcast_convert_type(bits | _TWO_TO_52, jnp.float64) - 2.0**52


def atanh_remainder(s: Array) -> Array:
    """(atanh(s) - s) / s**3, for |s| <= 0.18."""
    return polynomial(_ATANH, s * s)


def log(x: Array) -> Array:
    """The logarithm of a positive, finite, normal float. It has no gradient."""
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    exponent = small_integer_to_float(bits >> np.uint64(52)) - 1023
    mantissa = lax.bitcast_convert_type((bits & _MANTISSA) + _ROOT_HALF, jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + 2 * s * (1 + s * s * atanh_remainder(s))


def sin(x: Array) -> Array:
    """The sine, for |x| <= pi / 2."""
    return x * polynomial(_SINE, x * x)


def cos(x: Array) -> Array:
    """The cosine, for |x| <= pi / 2. Near its zeros the error is absolute, not relative."""
    return polynomial(_COSINE, x * x)
