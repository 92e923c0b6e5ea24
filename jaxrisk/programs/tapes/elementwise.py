"""JAX's elementwise primitives in NumPy, each with XLA's answer where the two differ."""

import importlib
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np


def _div(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if x.dtype.kind in "fc":
        return x / y
    return np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)  # it rounds toward zero


def _rem(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _round(x: np.ndarray, *, rounding_method: str) -> np.ndarray:
    even = np.rint(x)
    if rounding_method == "TO_NEAREST_EVEN":
        return even
    return np.where(abs(x - even) == 0.5, x + np.sign(x) / 2, even)


def _log1p(z: Any) -> Any:
    """NumPy's complex `log1p` adds the one first, and so loses the digits near zero."""
    if z.dtype.kind != "c":
        return np.log1p(z)
    x, y = z.real, z.imag
    near = np.log1p(x * (2 + x) + y * y) / 2
    size = np.where(abs(x) + abs(y) < 0.5, near, np.log(np.hypot(1 + x, y)))
    return _complex(size, np.arctan2(y, 1 + x))


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    z = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    z.real, z.imag = real, imaginary
    return z


def _integer_pow(x: np.ndarray, *, y: int) -> np.ndarray:
    if y < 0:
        return 1 / _integer_pow(x, y=-y)
    if y < 2:
        return x if y else np.ones_like(x)
    half = _integer_pow(x * x, y=y // 2)
    return half * x if y % 2 else half


def _select_n(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if not which.ndim:
        return cases[min(max(int(which), 0), len(cases) - 1)]
    is_long = which.size > 4096 and which.dtype == bool  # then counting is far quicker than copying
    if is_long and (count := int(np.count_nonzero(which))) in (0, which.size):
        return np.broadcast_to(cases[count > 0], np.broadcast(which, *cases).shape)
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = np.where(which if which.dtype == bool else which >= number, case, chosen)
    return chosen


def _convert_element_type(x: Any, *, new_dtype: np.dtype) -> Any:
    if x.dtype.kind == "c" and new_dtype.kind not in "cb":
        x = x.real
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype, copy=False)
    ends = np.iinfo(new_dtype)  # XLA saturates, and takes NaN to zero
    if x.size and ends.min <= x.min() and x.max() < ends.max:
        return x.astype(new_dtype)
    inside = np.where(x == x, np.maximum(x, ends.min), 0).astype(new_dtype)
    return np.where(x >= ends.max, new_dtype.type(ends.max), inside)


def _shift_right(kind: str) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    def shift(x: np.ndarray, bits: np.ndarray) -> np.ndarray:
        as_kind = f"{kind}{x.itemsize}"
        return (x.view(as_kind) >> bits.view(as_kind)).view(x.dtype)

    return shift


def sorts_before(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`x < y`, where NaN comes last."""
    return (x < y) | ((x == x) & (y != y))


def _polynomial(x: np.ndarray, *coefficients: np.ndarray, unroll: int = 0) -> np.ndarray:
    return reduce(lambda total, term: total * x + term, reversed(coefficients))


def _lgamma(x: float) -> float:
    return math.inf if x > 1e305 or (x <= 0 and not x % 1) else math.lgamma(x)


def _of_math(function: Callable[[float], float]) -> Callable[[np.ndarray], np.ndarray]:
    """Python has these three, and importing SciPy's would take longer than most programs do."""

    def each(x: np.ndarray) -> np.ndarray:
        result = np.array(list(map(function, np.ravel(x).tolist())), x.dtype).reshape(x.shape)
        return np.where(abs(result) < np.finfo(x.dtype).tiny, 0, result)

    return each


def _of_scipy(name: str) -> Callable[..., np.ndarray]:
    function = lambda: getattr(importlib.import_module("scipy.special"), name)
    return lambda *arrays: np.asarray(function()(*arrays), arrays[-1].dtype)


CHEAP: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign", "conj", "square", "sqrt")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "lt_to": sorts_before,
    "le_to": lambda x, y: ~sorts_before(y, x),
    "shift_left": operator.lshift,
    "shift_right_logical": _shift_right("u"),
    "shift_right_arithmetic": _shift_right("i"),
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "div": _div,
    "round": _round,
    "is_finite": np.isfinite,
    "integer_pow": _integer_pow,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "complex": _complex,
    "select_n": _select_n,
    "convert_element_type": _convert_element_type,
}

TRANSCENDENTAL: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log2", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh")},
    "log1p": _log1p,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rem": _rem,
    "polynomial": _polynomial,
}

SPECIAL: dict[str, Callable[..., Any]] = {
    "erf": _of_math(math.erf),
    "erfc": _of_math(math.erfc),
    "lgamma": _of_math(_lgamma),
    "digamma": _of_scipy("digamma"),
    "polygamma": _of_scipy("polygamma"),
}
