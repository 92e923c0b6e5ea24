"""JAX's sums, products, sorts and transforms in NumPy, with no more rounding than XLA leaves."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrisk.programs.tapes.indexing import Shape

_BLOCK = 128


def _reduction(function: np.ufunc) -> Callable[..., np.ndarray]:
    return lambda x, *, axes: function.reduce(x, axes, x.dtype)


def _sum(x: np.ndarray, *, axes: Shape) -> np.ndarray:
    """NumPy adds in pairs only along the axis that is last in memory."""
    if len(axes) == 1 and x.shape[axes[0]] > _BLOCK:
        return np.ascontiguousarray(np.moveaxis(x, *axes, -1)).sum(-1, x.dtype)
    return np.add.reduce(x, axes, x.dtype)


def _running(accumulate: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def running(x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        order = np.s_[..., :: -1 if reverse else 1]
        return accumulate(x.swapaxes(axis, -1)[order], -1, x.dtype)[order].swapaxes(axis, -1)

    return running


def _cumsum(x: np.ndarray, axis: int, dtype: np.dtype) -> np.ndarray:
    """Along the last axis, by blocks. One long run would lose a digit for each factor of ten."""
    *rows, length = x.shape
    if length <= _BLOCK:
        return np.add.accumulate(x, axis, dtype)
    padded = np.concatenate([x, np.zeros((*rows, -length % _BLOCK), dtype)], axis)
    sums = np.add.accumulate(padded.reshape(*rows, -1, _BLOCK), axis, dtype)
    sums[..., 1:, :] += _cumsum(sums[..., :-1, -1], axis, dtype)[..., None]
    return sums.reshape(*rows, -1)[..., :length]


def _dot_general(
    x: np.ndarray, y: np.ndarray, *, dimension_numbers: tuple, out_shape: Shape
) -> np.ndarray:
    def as_matrices(array: np.ndarray, summed: Shape, batch: Shape) -> np.ndarray:
        free = tuple(axis for axis in range(array.ndim) if axis not in summed + batch)
        sizes = [math.prod(array.shape[i] for i in axes) for axes in (batch, free, summed)]
        return array.transpose(batch + free + summed).reshape(sizes)

    x, y = map(as_matrices, (x, y), *dimension_numbers)
    # BLAS would wake its threads for little, and they then spin on the cores that XLA needs.
    if x.shape[1] == y.shape[1] == 1:
        return (x * y).sum(axis=-1).reshape(out_shape)
    if 1 in (x.shape[1], y.shape[1]) and x.size + y.size < 2**21:
        return np.einsum("bik,bjk->bij", x, y).reshape(out_shape)
    return (np.ascontiguousarray(x) @ np.ascontiguousarray(y).swapaxes(1, 2)).reshape(out_shape)


def _reduce_window_sum(
    x: np.ndarray,
    *,
    window_dimensions: Shape,
    window_strides: Shape,
    padding: tuple[Shape, ...],
    base_dilation: Shape,
    window_dilation: Shape,
) -> np.ndarray:
    if {*base_dilation, *window_dilation} != {1}:
        raise ValueError("dilated windows are left to XLA")
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, padding), window_dimensions)
    taken = windows[tuple(np.s_[::stride] for stride in window_strides)]
    return taken.sum(tuple(range(x.ndim, 2 * x.ndim)), x.dtype)


def _fft(x: np.ndarray, *, fft_type: str, fft_lengths: Shape) -> np.ndarray:
    transform = getattr(np.fft, f"{fft_type.lower()}n")
    return transform(x, fft_lengths, range(-len(fft_lengths), 0))


def _sort(*arrays: np.ndarray, dimension: int, num_keys: int, is_stable: bool) -> list[np.ndarray]:
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in arrays]


def _triangular_solve(
    a: np.ndarray,
    b: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> np.ndarray:
    if conjugate_a or unit_diagonal or b.ndim < a.ndim:
        raise ValueError("these solves are left to XLA")
    a = np.tril(a) if lower else np.triu(a)
    a = a.mT if transpose_a == left_side else a
    return np.linalg.solve(a, b) if left_side else np.linalg.solve(a, b.mT).mT


def _eigh(x: np.ndarray, *, lower: bool, sort_eigenvalues: bool) -> list[np.ndarray]:
    values, vectors = np.linalg.eigh(x, "L" if lower else "U")
    return [vectors, values]


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": _sum,
    "reduce_prod": _reduction(np.multiply),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "argmax": lambda x, *, axes, index_dtype: np.argmax(x, *axes).astype(index_dtype),
    "argmin": lambda x, *, axes, index_dtype: np.argmin(x, *axes).astype(index_dtype),
    "dot_general": _dot_general,
}

SWEEPS: dict[str, Callable[..., Any]] = {
    "cumsum": _running(_cumsum),
    "cumprod": _running(np.multiply.accumulate),
    "cummax": _running(np.maximum.accumulate),
    "cummin": _running(np.minimum.accumulate),
    "reduce_window_sum": _reduce_window_sum,
    "fft": _fft,
    "sort": _sort,
    "cholesky": lambda x: np.linalg.cholesky(x),
    "eigh": _eigh,
    "triangular_solve": _triangular_solve,
}
