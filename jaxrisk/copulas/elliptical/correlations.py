"""Correlation matrices: checking one, mending one, and finding the factor in one."""

from typing import Any
from warnings import warn

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.checks import FINITE, Numbers, as_floats, constant
from jaxrisk.numerics.labels import column_labels, positions_of, row_labels
from jaxrisk.numerics.tracing import known, nan_where, value_of

FLOAT32_ROUNDING = 1e-6
_LEAST_EIGENVALUE = 1e-8
_SLIP = 0.05  # a larger fault is taken for a mistake


def in_order(name: str, corr: Numbers) -> Numbers:
    """A frame with its rows in the order of its columns."""
    rows = positions_of(column_labels(corr), row_labels(corr), f"the rows and columns of {name}")
    return corr if rows is None else corr.iloc[rows]


def _as_square(name: str, x: Numbers) -> Array:
    corr = jnp.asarray(FINITE.check(name, x))
    if corr.ndim != 2 or corr.shape[0] != corr.shape[1] or not corr.size:
        raise ValueError(
            f"{name} must be a square matrix, such as [[1, 0.5], [0.5, 1]], got shape {corr.shape}"
        )
    return corr


def _tidied(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(matrix)), 1.0, (matrix + matrix.T) / 2)


def _strays(corr: Array | np.ndarray) -> Array | np.ndarray:
    """The entries that break the symmetry, or the diagonal of 1."""
    return (abs(corr - corr.T) > 1e-10) | (abs(corr - 1) * np.eye(len(corr)) > 1e-10)


def as_correlation(name: str, x: Numbers) -> Array:
    corr = _as_square(name, x)
    if isinstance(given := as_floats(name, x), np.ndarray):
        # What is only the rounding of a matrix that was computed in float32 is taken out.
        tidy = _tidied(given)
        corr = constant(tidy) if np.abs(tidy - given).max() < FLOAT32_ROUNDING else corr
    if (seen := known(corr)) is None:
        return nan_where(_strays(corr).any() | jnp.isnan(jnp.linalg.cholesky(corr)).any(), corr)
    if (strays := _strays(seen)).any():
        i, j = np.argwhere(strays)[0]
        raise ValueError(
            f"{name} must be symmetric with a diagonal of 1, "
            f"got {seen[i, j]:.15g} in row {i}, column {j}"
        )
    if (least := np.linalg.eigvalsh(seen)[0]) <= 1e-14:
        raise ValueError(
            f"{name} must be positive definite, but its least eigenvalue is {least:.3g}; "
            "nearest_correlation(matrix) gives the nearest one that is, and Comonotone has "
            "correlations of 1"
        )
    return corr


def nearest_correlation(matrix: Numbers) -> Numbers:
    """The positive definite correlation matrix nearest to `matrix`, in the sum of squares.

    It is the positive part of `matrix + diag(y)`, for the y that gives it a diagonal of 1. That y
    minimises a smooth convex function. No eigenvalue is left below 1e-8. A data frame
    keeps its labels.

    >>> from jaxrisk import nearest_correlation
    >>> print(nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0].round(4))
    [1.     0.7607 0.1573]
    """
    from scipy.optimize import minimize

    frame = in_order("the matrix", matrix)
    given = value_of(
        _as_square("the matrix", frame),
        "nearest_correlation cannot run under jit or vmap; mend the matrix first",
    )
    if (largest := np.abs(given).max()) > 2:
        raise ValueError(
            f"the matrix has an entry of size {largest:g}, so it holds no correlations"
        )
    if np.abs(np.diag(given) - 1).max() > _SLIP:
        warn("the matrix's diagonal is far from 1; scale a covariance matrix first", stacklevel=2)
    if np.abs(given - given.T).max() > _SLIP:
        warn("the matrix is far from symmetric, so its two halves are averaged", stacklevel=2)
    found = _tidied(given)
    if np.linalg.eigvalsh(found)[0] < _LEAST_EIGENVALUE / 2:
        floor = _LEAST_EIGENVALUE * np.eye(len(found))

        def positive_part(y: np.ndarray, start: np.ndarray = found - floor) -> np.ndarray:
            values, vectors = np.linalg.eigh(start + np.diag(y))
            return vectors * np.maximum(values, 0) @ vectors.T

        def dual(y: np.ndarray) -> tuple[float, np.ndarray]:
            part, wanted = positive_part(y), 1 - _LEAST_EIGENVALUE
            return (part**2).sum() / 2 - wanted * y.sum(), np.diag(part) - wanted

        options = {"ftol": 0.0, "gtol": 1e-10}
        y = minimize(dual, np.zeros(len(found)), jac=True, method="L-BFGS-B", options=options).x
        found = positive_part(y) + floor
        found = _tidied(found / np.sqrt(np.outer(np.diag(found), np.diag(found))))
    if hasattr(frame, "iloc"):
        return type(frame)(found, frame.index, frame.columns)
    return constant(found)


def factor_in(corr: Any) -> tuple[Any, Any]:
    """The loadings a with corr[i, j] = a[i] a[j] if there are any, and how far they miss it."""
    xp: Any = np if isinstance(corr, np.ndarray) else jnp
    index = np.arange(len(corr))
    off = xp.where(index[:, None] == index, 0.0, corr)
    first, second = xp.divmod(xp.abs(off).argmax(), len(corr))
    pair, others = off[first, second], xp.where(index == first, 0.0, off[second])
    # With no third column to go by, the pair shares its correlation evenly.
    spare = 1e-30 * pair**2 + 1e-300
    square = (pair * off[first] @ others + spare * xp.abs(pair)) / (others @ others + spare)
    first_loading = xp.sqrt(xp.clip(square, 1e-100, 1))
    loadings = xp.where(index == first, first_loading, xp.clip(off[first] / first_loading, -1, 1))
    missed = xp.where(index[:, None] == index, 0.0, off - xp.outer(loadings, loadings))
    return loadings, xp.abs(missed).max()
