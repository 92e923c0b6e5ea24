"""A few standard lengths, so that data of like size shares one compiled program."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.tracing import Tree, as_numpy


def standard_length(length: int, least: int = 64) -> int:
    """The next of 64, 96, 128, 192, ..."""
    power = 1 << (max(length, least) - 1).bit_length()
    return 3 * power // 4 if 3 * power // 4 >= max(length, least) else power


def padded(x: Floats, fill: float | None = None) -> Array:
    """`x` with a standard number of rows. The new ones hold `fill`, or else repeat the last."""
    return jax.device_put(_extended(as_numpy(x).T, standard_length(len(x)), fill).T)


def _extended(x: Floats, length: int, fill: float | None) -> Any:
    """Along its last axis."""
    widths = [(0, 0)] * (x.ndim - 1) + [(0, length - x.shape[-1])]
    pad: Any = np.pad if isinstance(x, np.ndarray) else jnp.pad
    return pad(x, widths, "edge") if fill is None else pad(x, widths, constant_values=fill)


def power_of_two(x: int, *limits: int) -> int:
    """The largest that is at most `x`, or else the least of `limits`."""
    return min(1 << (max(x, 1).bit_length() - 1), *limits)


def power_of_four(x: float, least: int = 64) -> int:
    """The first that holds `x`. So few sizes leave few programs to compile."""
    return 4 ** math.ceil(math.log(max(x, least), 4) - 1e-9)


def with_spare(x: np.ndarray, fill: float | None = None, least: int = 8) -> np.ndarray:
    """`x` at a standard length along its last axis, with at least one entry of padding.

    Repeating the last entry then does no harm, so that unlike data can be stacked.
    """
    return _extended(x, standard_length(x.shape[-1] + 1, least), fill)


def padded_alike(trees: Sequence[Tree]) -> list[Tree]:
    """Trees of NumPy arrays that were padded `with_spare`, at one shape if they are of one kind."""
    if len(set(map(jax.tree.structure, trees))) > 1:
        return list(trees)
    shapes = [np.max(x, axis=0) for x in zip(*map(_shapes, trees), strict=True)]

    def grown(x: np.ndarray, shape: np.ndarray) -> np.ndarray:
        extra = shape - x.shape
        return np.pad(x, [(0, n) for n in extra], "edge") if extra.any() else x

    flat = map(jax.tree.flatten, trees)
    return [structure.unflatten(map(grown, leaves, shapes)) for leaves, structure in flat]


def _shapes(tree: object) -> list[tuple[int, ...]]:
    return [x.shape for x in jax.tree.leaves(tree)]


def stacked_alike(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *padded_alike(trees))
