"""Rough estimates of a copula, from which the search begins."""

import itertools
from typing import Any

import numpy as np

from jaxrisk.copulas.archimedean.families import AMH, Clayton, Frank, Gumbel, Joe
from jaxrisk.copulas.archimedean.generator import Generator
from jaxrisk.copulas.archimedean.trees import CompoundArchimedean, Tree
from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.elliptical.families import Elliptical, Gaussian, OneFactor, StudentT
from jaxrisk.copulas.survival import Survival

_ROWS_FOR_TAU = 1000


def copula_start(copula: Copula, u: np.ndarray) -> Copula:
    if isinstance(copula, Survival):
        return Survival(copula_start(copula.copula, 1 - u))
    if isinstance(copula, Tree):
        return _tree_start(copula, u)
    return _elliptical_start(copula, u) if isinstance(copula, Elliptical) else copula


def _elliptical_start(copula: Elliptical, u: np.ndarray) -> Copula:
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


def _tree_start(tree: Tree, u: np.ndarray, above: float | None = None) -> Tree:
    """Each node takes the mean tau of a few pairs of columns that first meet there."""
    firsts = [child._columns[0] if isinstance(child, Tree) else child for child in tree.children]
    taus = [sample_tau(u[:, a], u[:, b]) for a, b in itertools.pairwise(firsts[:6])]
    floor = above or 0
    least = -0.9 if tree._signed and above is None else floor + 0.02 * (1 - floor)
    tau = max(min(float(np.mean(taus or [0])), 0.98), least)
    node_tau = (tau - floor) / (1 - floor) if isinstance(tree, CompoundArchimedean) else tau
    # Negative Clayton has no density outside a curve, which rough estimates would cross.
    node_tau = max(node_tau, 0.02) if not tree.generator._is_discrete else node_tau
    children = [
        _tree_start(child, u, tau) if isinstance(child, Tree) else child for child in tree.children
    ]
    build: Any = type(tree)
    return build(generator_near(tree.generator, node_tau), children)


def sample_tau(x: np.ndarray, y: np.ndarray) -> float:
    """Kendall's tau-b of some of the rows. Importing SciPy's takes longer than a fit."""
    stride = len(x) // _ROWS_FOR_TAU + 1
    signs = lambda v: (v[:, None] > v).view(np.int8) - (v[:, None] < v).view(np.int8)
    across, along = signs(x[::stride]), signs(y[::stride])
    pairs = np.count_nonzero(across) * np.count_nonzero(along)
    return float((across * along).sum() / pairs**0.5) if pairs and len(x) > 2 else 0.0


def generator_near(generator: Generator, tau: float) -> Generator:
    """`from_tau` to within a few percent, with nothing to compile."""
    rough = {
        Clayton: 2 * tau / (1 - tau),
        Gumbel: 1 / (1 - tau),
        Frank: tau * (9 - 6 * abs(tau)) / (1 - abs(tau)),
        Joe: (1 + tau) / (1 - tau),
        AMH: np.clip(3.6 * tau, -0.9, 0.9),
    }
    build: Any = type(generator)
    return build(rough[build]) if build in rough else generator
