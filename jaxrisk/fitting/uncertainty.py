"""Fitted models drawn from the estimates' uncertainty, inside the parameters' ranges.

The errors are normal on a scale that has no ends: the log of the distance from a bound, or the
logit between two. That keeps a ridge such as a negative binomial's, along which its mean is fixed.
A wide error on such a scale would be far wider on the parameter's own, so where it is s it is cut
to s / sqrt(1 + s**2), which gives the parameter about its standard error again.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrisk.fitting.coordinates import Correlation, Loadings, Scalar, Simplex
from jaxrisk.fitting.parameters import Parameter, estimated
from jaxrisk.numerics.tracing import with_leaves
from jaxrisk.programs import on_device, stage

Drawn = dict[int, np.ndarray]
"""The draws of each leaf, on its first axis."""


class _Scale(NamedTuple):
    """`errors` has a row for each free number. `back` takes their moves, and the earlier leaves."""

    errors: np.ndarray
    back: Callable[[np.ndarray, Drawn], np.ndarray]
    is_linear: bool = False


def even_normals(key: Array, n: int, dimension: int) -> np.ndarray:
    """A Latin hypercube. If it has rows enough, its means and covariances are made exact."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    cells = random.permuted(np.tile(np.arange(n), (dimension, 1)), axis=1).T
    levels = (cells + random.uniform(1e-9, 1 - 1e-9, cells.shape)) / n
    normals = np.vectorize(NormalDist().inv_cdf, [float])(levels)
    if not 0 < 4 * dimension < n:
        return normals
    normals -= normals.mean(axis=0)
    return np.linalg.solve(np.linalg.cholesky(normals.T @ normals / n), normals.T).T


def drawn_models(
    model: Any,
    names: Sequence[str],
    loadings: np.ndarray,
    ranges: Mapping[str, Sequence[float]],
    normals: np.ndarray,
) -> list[Any]:
    """One for each row of `normals`. `ranges` has those that the parameters do not declare."""
    leaves, found = jax.tree.leaves(model), estimated(model, names)
    errors = {parameter.leaf: loadings[rows] for parameter, rows in found}
    scales = {p.leaf: _scale_of(p, leaves, errors, ranges.get(p.name)) for p, _ in found}
    if bounded := [scale.errors for scale in scales.values() if not scale.is_linear]:
        directions = np.linalg.svd(rows := np.vstack(bounded), full_matrices=False)[2]
        cuts = 1 - (1 + ((rows @ directions.T) ** 2).max(axis=0)) ** -0.5
        normals = normals - (normals @ directions.T * cuts) @ directions
    drawn: Drawn = {}
    for leaf, scale in scales.items():
        drawn[leaf] = scale.back(normals @ scale.errors.T, drawn)
    leaf_of = lambda i, k: on_device(drawn[i][k].reshape(np.shape(leaves[i])))
    return [with_leaves(model, {i: leaf_of(i, k) for i in drawn}) for k in range(len(normals))]


def _scale_of(
    parameter: Parameter, leaves: list[Array], errors: Drawn, ends: Sequence[float] | None
) -> _Scale:
    value, error = np.asarray(leaves[parameter.leaf]), errors[parameter.leaf]
    match parameter.coordinates:
        case Simplex():
            rescaled = lambda x: x / x.sum(axis=1, keepdims=True)
            return _Scale(_relative(error, value), lambda moves, _: rescaled(value * np.exp(moves)))
        case Correlation() as kind:
            return _of_a_matrix(kind, value, error)
        case Loadings():
            return _between(value, error, -1.0, 1.0)
        case Scalar(allowed, above, below):
            high = min([allowed.high, *(float(leaves[i]) for i in below if i not in errors)])
            if not above:
                return _between(value, error, allowed.low, high)
            # A child in a tree keeps above its parent.
            return _between(
                value, error - errors.get(above[0], 0), float(leaves[above[0]]), high, *above
            )
    low, high = ends or (-math.inf, math.inf)
    return _between(value, error, low, high)


def _relative(errors: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """An estimate on its bound stays there."""
    return errors / np.where(distances > 0, distances, np.inf).reshape(-1, 1)


def _between(
    value: np.ndarray, errors: np.ndarray, low: float, high: float, low_leaf: int = -1
) -> _Scale:
    if low == -math.inf:
        return _Scale(errors, lambda moves, _: value + moves, is_linear=True)

    def back(moves: np.ndarray, drawn: Drawn) -> np.ndarray:
        start, rise = drawn.get(low_leaf, low), (value - low) * np.exp(moves)
        if high == math.inf or high == low:
            return start + rise
        return start + (high - start) * rise / (rise + (high - value))

    return _Scale(_relative(errors, value - low) + _relative(errors, high - value), back)


def _of_a_matrix(kind: Correlation, value: np.ndarray, errors: np.ndarray) -> _Scale:
    def moved(change: np.ndarray) -> np.ndarray:
        upper = np.zeros_like(value)
        upper[np.triu_indices(len(value), 1)] = change
        return kind.free(value + upper + upper.T, [])

    slopes = np.transpose([(moved(1e-6 * x) - moved(-1e-6 * x)) / 2e-6 for x in errors.T])
    return _Scale(
        slopes, lambda moves, _: np.asarray(_matrices(kind, kind.free(value, []) + moves))
    )


_matrices = stage(lambda kind, free: jax.vmap(lambda x: kind.value(x, [], 0.0))(free))
