"""Maps from free real numbers onto the values that parameters may take.

A bound that belongs to the range is reached at a finite point, where the map folds back. An optimum
on that bound is then an ordinary smooth one.
"""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.checks import Floats, Range

MARGIN = 1e-12
"""Derivatives are taken this far inside a bound, relative to its size."""

_INSIDE = 0.05
"""A search starts at least this far from a fold, where it would see no slope."""


class Coordinates(ABC):
    """A map from free numbers onto one leaf, whose bounds may be among the other `leaves`."""

    @abstractmethod
    def value(self, free: Array, leaves: list[Floats], margin: float) -> Array: ...

    @abstractmethod
    def free(self, value: np.ndarray, leaves: list[Floats]) -> np.ndarray: ...

    def nearest_fold(self, free: np.ndarray) -> np.ndarray:
        return np.full(len(free), np.inf)

    def has_run_away(self, free: np.ndarray) -> np.ndarray:
        return np.zeros(len(free), bool)


@dataclass(frozen=True)
class Scalar(Coordinates):
    """One number in a range.

    Attributes:
        above, below: the positions of other parameters that also bound it, as in a nested tree.
        largest: the size past which the likelihood is only rounding noise.
    """

    allowed: Range
    above: tuple[int, ...] = ()
    below: tuple[int, ...] = ()
    largest: float = math.inf

    size = 1
    entries = ((),)

    def _ends(self, leaves: list[Floats]) -> tuple[Any, Any]:
        low = leaves[self.above[0]] if self.above else self.allowed.low
        highs = [leaves[i] for i in self.below]
        # An open end of a folded range, such as AMH's theta of 1, is as good as reached.
        high = self.allowed.high - 1e-9 * (not self.allowed.includes_high)
        return low, reduce(jnp.minimum, highs) if highs else high

    @property
    def _folds(self) -> bool:
        return bool(self.above) or self.allowed.includes_low

    @property
    def _is_bounded(self) -> bool:
        return bool(self.below) or self.allowed.high < math.inf

    def value(self, free: Array, leaves: list[Floats], margin: float) -> Array:
        (y,), (low, high) = free, self._ends(leaves)
        if not self._folds and self.allowed.low == -math.inf:
            return jnp.sinh(y)
        if not self._folds:
            return low + (
                (self.allowed.high - low) / (1 + jnp.exp(-y)) if self._is_bounded else jnp.exp(y)
            )
        low = low + margin * jnp.abs(low)
        if not self._is_bounded:
            return low + jnp.sinh(y) ** 2
        return low + jnp.maximum(high - margin * jnp.abs(high) - low, 0) * jnp.sin(y) ** 2

    def free(self, value: np.ndarray, leaves: list[Floats]) -> np.ndarray:
        low, high = map(float, self._ends(leaves))
        if not self._folds and self.allowed.low == -math.inf:
            return np.arcsinh([value])
        if not self._is_bounded:
            rise = np.maximum([value - low], 0)
            if not self._folds:
                return np.log(rise)
            return np.where(rise == 0, _INSIDE, np.arcsinh(np.sqrt(rise)))
        share = np.clip([(value - low) / max(high - low, 1e-300)], 0, 1)
        if not self._folds:
            return np.log(np.clip(share, 1e-300, 1 - 1e-9) / np.maximum(1 - share, 1e-9))
        return np.arcsin(np.sqrt(share)) + _INSIDE * (share == 0) - _INSIDE * (share == 1)

    def nearest_fold(self, free: np.ndarray) -> np.ndarray:
        if not self._folds:
            return np.full(1, np.inf)
        return np.round(free / (np.pi / 2)) * (np.pi / 2) if self._is_bounded else np.zeros(1)

    def has_run_away(self, free: np.ndarray) -> np.ndarray:
        reach = math.asinh(self.largest ** (0.5 if self._folds else 1))
        return (np.abs(free) > reach) & (not self._is_bounded)


@dataclass(frozen=True)
class Simplex(Coordinates):
    """Probabilities that add to one: each takes its share of what the earlier ones left."""

    size: int

    @property
    def entries(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self.size + 1))

    def value(self, free: Array, leaves: list[Floats], margin: float) -> Array:
        left = jnp.cumprod(jnp.append(1.0, jnp.cos(free) ** 2))
        return left * jnp.append(jnp.sin(free) ** 2, 1.0)

    def free(self, value: np.ndarray, leaves: list[Floats]) -> np.ndarray:
        value = np.maximum(value, _INSIDE**2 * (value == 0))
        return np.arcsin(np.sqrt(value / np.cumsum(value[::-1])[::-1]))[:-1]

    def nearest_fold(self, free: np.ndarray) -> np.ndarray:
        return np.round(free / (np.pi / 2)) * (np.pi / 2)


@dataclass(frozen=True)
class Correlation(Coordinates):
    """A correlation matrix, from a Cholesky factor whose rows are scaled to length one."""

    dimension: int

    @property
    def entries(self) -> list[tuple[int, ...]]:
        return list(itertools.combinations(range(self.dimension), 2))

    @property
    def size(self) -> int:
        return len(self.entries)

    def value(self, free: Array, leaves: list[Floats], margin: float) -> Array:
        factor = jnp.eye(self.dimension).at[np.triu_indices(self.dimension, 1)].set(jnp.sinh(free))
        factor /= jnp.linalg.norm(factor, axis=0)
        return jnp.where(np.eye(self.dimension), 1.0, factor.T @ factor)

    def free(self, value: np.ndarray, leaves: list[Floats]) -> np.ndarray:
        factor = np.linalg.cholesky(value).T
        return np.arcsinh(factor / np.diag(factor))[np.triu_indices(self.dimension, 1)]

    def has_run_away(self, free: np.ndarray) -> np.ndarray:
        return np.abs(free) > math.asinh(1e6)  # the matrix is singular to twelve digits


@dataclass(frozen=True)
class Loadings(Coordinates):
    """Numbers between -1 and 1."""

    size: int

    @property
    def entries(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self.size))

    def value(self, free: Array, leaves: list[Floats], margin: float) -> Array:
        return (1 - 1e-9) * jnp.sin(free)

    def free(self, value: np.ndarray, leaves: list[Floats]) -> np.ndarray:
        return np.arcsin(np.clip(value / (1 - 1e-9), _INSIDE**2 - 1, 1 - _INSIDE**2))

    def nearest_fold(self, free: np.ndarray) -> np.ndarray:
        return (np.floor(free / np.pi) + 0.5) * np.pi


@dataclass(frozen=True)
class Held:
    """Terms that are never fitted, and so have no free numbers."""

    shape: tuple[int, ...] = ()

    @property
    def entries(self) -> list[tuple[int, ...]]:
        return list(np.ndindex(self.shape))


@dataclass(frozen=True)
class Linear(Coordinates):
    """One number that is its own coordinate."""

    size = 1
    entries = ((),)

    def value(self, free: Array, leaves: list[Floats], margin: float) -> Array:
        return free[0]

    def free(self, value: np.ndarray, leaves: list[Floats]) -> np.ndarray:
        return np.reshape(value, 1)
