"""The likelihood of a table with one column for each coordinate of a copula."""

import itertools
from functools import singledispatch
from typing import Any, final

import numpy as np
from jax import Array

from jaxrisk.copulas.archimedean.trees import CompoundArchimedean, Tree
from jaxrisk.copulas.base import Copula, levels_of
from jaxrisk.copulas.elliptical.families import Elliptical, Gaussian, OneFactor, StudentT
from jaxrisk.copulas.survival import Survival
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, likelihood_of, weighted_total
from jaxrisk.fitting.starts import generator_near, sample_tau
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import named_columns
from jaxrisk.numerics.labels import column_labels
from jaxrisk.numerics.loops.chunking import sum_by_chunks
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.numerics.tracing import known

_MOST_TIED_PAIRS = 0.05  # as a share of all the pairs of rows


@final
class CopulaLikelihood(Likelihood):
    points: Array
    weights: Array

    def __call__(self, model: Copula) -> Array:
        def of_chunk(copula: Copula, weights: Array, columns: Array) -> Array:
            return weighted_total(weights, copula._logpdf(levels_of(columns.T)))

        return sum_by_chunks(of_chunk, model, model._row_cost(), self.weights, self.points.T)

    def start(self, model: Copula) -> Copula:
        return copula_start(model, np.asarray(self.points)[np.asarray(self.weights) > 0])

    def check_fits(self, model: Copula) -> None:
        points = np.asarray(self.points)[np.asarray(self.weights) > 0]
        for column, levels in enumerate(points.T):
            sizes = np.unique(levels, return_counts=True)[1]
            if sizes @ (sizes - 1) > _MOST_TIED_PAIRS * len(levels) ** 2:
                warn(
                    f"column {column} has many ties ({sizes.max():,} of {len(levels):,} rows share "
                    "one level), which bias a copula's fit; break the ties at random, or fit a "
                    "Portfolio whose lines are counts"
                )
                return


@likelihood_of.register
def _(model: Copula, data: Any, options: Options) -> Likelihood:
    options.allow(model, "weights")
    if column_labels(data):
        data = named_columns("the data", data)
    points = model._as_points(data).reshape(-1, model.dimension)
    if not len(points):
        raise ValueError("the data is empty; it needs at least one row")
    if (seen := known(points)) is not None and ((seen == 0) | (seen == 1)).any():
        row, column = np.argwhere((seen == 0) | (seen == 1))[0]
        raise ValueError(
            f"u must be strictly between 0 and 1 for a likelihood, got {seen[row, column]:g} in "
            f"row {row}, column {column}; divide ranks by n + 1, not by n"
        )
    return CopulaLikelihood(padded(points), padded(options.row_weights(len(points)), 0.0))


@singledispatch
def copula_start(copula: Copula, u: np.ndarray) -> Copula:
    return copula


@copula_start.register
def _(copula: Tree, u: np.ndarray) -> Copula:
    return _tree_start(copula, u, None)


@copula_start.register
def _(copula: Survival, u: np.ndarray) -> Copula:
    return Survival(copula_start(copula.copula, 1 - u))


@copula_start.register
def _(copula: Elliptical, u: np.ndarray) -> Copula:
    from scipy.special import ndtri

    scores = ndtri(u)
    square = scores.T @ scores + np.eye(copula.dimension)
    corr = square / np.sqrt(np.outer(np.diag(square), np.diag(square)))
    if isinstance(copula, OneFactor):
        values, vectors = np.linalg.eigh(corr)
        first = vectors[:, -1] * np.copysign(1, vectors[:, -1].sum())
        a = np.clip(
            first * np.sqrt(max(values[-1] - values[:-1].sum() / len(values), 0)), -0.95, 0.95
        )
        return (
            StudentT.from_loadings(a, 6)
            if isinstance(copula, StudentT)
            else Gaussian.from_loadings(a)
        )
    return StudentT(corr, 6) if isinstance(copula, StudentT) else Gaussian(corr)


def _tree_start(tree: Tree, u: np.ndarray, above: float | None) -> Tree:
    """Each node takes the mean tau of a few pairs of columns that first meet there."""
    firsts = [child._columns[0] if isinstance(child, Tree) else child for child in tree.children]
    taus = [sample_tau(u[:, a], u[:, b]) for a, b in itertools.pairwise(firsts[:6])]
    least = (
        -0.9 if tree._is_signed_pair and above is None else (above or 0) + 0.02 * (1 - (above or 0))
    )
    tau = max(min(float(np.mean(taus or [0])), 0.98), least)
    own = (
        (tau - (above or 0)) / (1 - (above or 0)) if isinstance(tree, CompoundArchimedean) else tau
    )
    # Negative Clayton has no density outside a curve, which rough estimates would cross.
    own = max(own, 0.02) if not tree.generator._whole else own
    children = [
        _tree_start(child, u, tau) if isinstance(child, Tree) else child for child in tree.children
    ]
    build: Any = type(tree)
    return build(generator_near(tree.generator, own), children)
