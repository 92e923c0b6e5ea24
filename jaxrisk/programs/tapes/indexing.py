"""JAX's primitives that move entries about, in NumPy. An index out of range acts as in XLA."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Shape = tuple[int, ...]


def _broadcast_in_dim(x: np.ndarray, *, shape: Shape, broadcast_dimensions: Shape) -> np.ndarray:
    # This is `np.broadcast_to` in a fifth of the time, and it is the commonest step of all.
    x, strides = np.asarray(x, order="C"), [0] * len(shape)
    for axis, length, stride in zip(broadcast_dimensions, x.shape, x.strides, strict=True):
        strides[axis] = stride * (length > 1)
    return np.ndarray(shape, x.dtype, x, 0, strides)


def _iota(*, dtype: np.dtype, shape: Shape, dimension: int) -> np.ndarray:
    counts = np.arange(shape[dimension], dtype=dtype)
    return _broadcast_in_dim(counts, shape=shape, broadcast_dimensions=(dimension,))


def _empty(
    *, dtype: np.dtype, out_shape: Shape, shape: tuple[int, ...] = (), memory_space: object = None
) -> np.ndarray:
    """What the branch not taken hands to reverse mode. It is never read."""
    return _broadcast_in_dim(dtype.type(0), shape=out_shape, broadcast_dimensions=())


def _reshape(x: np.ndarray, *, new_sizes: Shape, dimensions: Shape | None = None) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(
    x: np.ndarray,
    *,
    start_indices: Shape,
    limit_indices: Shape,
    strides: tuple[int, ...] | None = None,
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(shape: Shape, starts: Sequence[np.ndarray], sizes: Shape) -> tuple[slice, ...]:
    triples = zip(shape, starts, sizes, strict=True)
    held = [(min(max(int(start), 0), length - size), size) for length, start, size in triples]
    return tuple(slice(start, start + size) for start, size in held)


def _dynamic_update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = np.array(x)
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _pad(x: np.ndarray, fill: np.ndarray, *, padding_config: tuple[Shape, ...]) -> np.ndarray:
    lengths, places, kept = [], [], []
    for length, (before, after, between) in zip(x.shape, padding_config, strict=True):
        first, span = max(before, 0), length + max(length - 1, 0) * between
        lengths.append(first + span + max(after, 0))
        places.append(slice(first, first + span, between + 1))
        kept.append(slice(first - before, first + span + after))
    padded = np.full(lengths, fill, x.dtype)
    padded[tuple(places)] = x
    return padded[tuple(kept)]


def _windows(
    shape: Shape, indices: np.ndarray, sizes: Shape, dimension_numbers: tuple[Shape, ...]
) -> tuple[tuple[Any, ...], Any]:
    """The index of each entry of a gather or a scatter, and whether its window fitted unmoved."""
    window_axes, collapsed, indexed, batched, batched_in_indices = dimension_numbers
    rank = indices.ndim - 1 + len(window_axes)
    batch_axes = [axis for axis in range(rank) if axis not in window_axes]

    def along(axis: int, length: int) -> np.ndarray:
        return np.arange(length).reshape(-1, *[1] * (rank - 1 - axis))

    index: list[Any] = [0] * len(shape)
    fits = np.True_
    for column, axis in enumerate(indexed):
        start = np.expand_dims(indices[..., column], window_axes).astype(int, copy=False)
        index[axis] = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
        fits = fits & (index[axis] == start)
    for axis, place in zip(batched, batched_in_indices, strict=True):
        index[axis] = along(batch_axes[place], shape[axis])
    kept = [axis for axis in range(len(shape)) if axis not in collapsed + batched]
    for axis, place in zip(kept, window_axes, strict=True):
        index[axis] = index[axis] + along(place, sizes[axis])
    return tuple(index), fits


def _gather(
    x: np.ndarray,
    indices: np.ndarray,
    *,
    dimension_numbers: tuple[Shape, ...],
    slice_sizes: Shape,
    mode: str,
    out_shape: Shape,
    fill_value: float | None = None,
) -> np.ndarray:
    index, fits = _windows(x.shape, indices, slice_sizes, dimension_numbers)
    taken = x[index]
    if mode == "FILL_OR_DROP":
        taken = np.where(fits, taken, x.dtype.type(fill_value))
    return taken if taken.shape == out_shape else np.broadcast_to(taken, out_shape)


def _scatter(
    combine: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
) -> Callable[..., np.ndarray]:
    def scatter(
        x: np.ndarray,
        indices: np.ndarray,
        updates: np.ndarray,
        *,
        dimension_numbers: tuple,
        mode: str,
    ) -> np.ndarray:
        window_axes, collapsed, _, batched, _ = dimension_numbers
        lengths = (updates.shape[axis] for axis in window_axes)
        sizes = tuple(1 if i in collapsed + batched else next(lengths) for i in range(x.ndim))
        index, fits = _windows(x.shape, indices, sizes, dimension_numbers)
        flat = sum(i * math.prod(x.shape[axis + 1 :]) for axis, i in enumerate(index))
        # What falls outside goes to one spare entry at the end.
        flat = flat if mode == "CLIP" else np.where(fits, flat, x.size)
        result = np.append(x, x.dtype.type(0))
        combine(result, np.broadcast_to(flat, updates.shape).ravel(), updates.ravel())
        return result[:-1].reshape(x.shape)

    return scatter


VIEWS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x.shape, starts, slice_sizes)],
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "real": lambda x: x.real,
    "imag": lambda x: x.imag,
    "bitcast_convert_type": lambda x, *, new_dtype: x.view(new_dtype),
}

COPIES: dict[str, Callable[..., Any]] = {
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis) if axis else np.array(arrays),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "pad": _pad,
    "dynamic_update_slice": _dynamic_update_slice,
}

LOOKUPS: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
    "scatter-mul": _scatter(np.multiply.at),
    "scatter-min": _scatter(np.minimum.at),
    "scatter-max": _scatter(np.maximum.at),
}
