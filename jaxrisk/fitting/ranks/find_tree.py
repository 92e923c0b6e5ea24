"""Find the nesting of an Archimedean copula from raw columns.

Columns that first meet at a node have that node's Kendall's tau. So clustering by mean tau gives a
binary tree that holds the true one. Its nodes are merged with their parents while their taus, and
after a full fit their thetas, differ by no more than the best of so many pairs would by chance.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrisk.copulas.archimedean.generator import Generator
from jaxrisk.copulas.archimedean.trees import Archimedean
from jaxrisk.fitting.copula_starts import generator_near
from jaxrisk.fitting.fit import fit
from jaxrisk.fitting.ranks.concordance import kendall_terms
from jaxrisk.fitting.ranks.table import RankTable, raw_columns
from jaxrisk.fitting.result import Fit
from jaxrisk.numerics.checks import LEVEL, Numbers

Nesting = tuple[Any, ...]
"""A node's children: columns, and other nodes."""

_TAUS = 0.1, 0.25, 0.45, 0.65, 0.8, 0.95


def find_tree(family: type[Generator] | Generator, data: Numbers, *, level: float = 0.01) -> Fit:
    """The fit of a nested copula of that family, such as `Gumbel`, with its tree found from `data`.

    The columns are raw, as for `ranks=True`. `level` is about the chance of a needless node.

    >>> import jax
    >>> from jaxrisk import Archimedean, Gumbel, find_tree
    >>> truth = Archimedean(Gumbel(1.2), [1, Archimedean(Gumbel(3), [0, 2])])
    >>> print(find_tree(Gumbel, truth.sample(jax.random.key(0), 100)).model.children[1].children)
    (0, 2)
    """
    from scipy.special import ndtri

    kind: Any = family if isinstance(family, type) else type(family)
    if not issubclass(kind, Generator):
        raise TypeError(
            f"family must be a family of generators, such as Gumbel, got {family!r:.80}"
        )
    build: Any = kind
    table, plain = RankTable.of(raw_columns(data)), build(kind._independence)
    if len(table.values) < 2:
        raise ValueError("find_tree needs two or more columns")
    pairs = list(itertools.combinations(range(len(table.values)), 2))
    terms = dict(zip(pairs, _untied_terms(table, plain), strict=True))
    least = -ndtri(float(LEVEL.scalar("level")(level)) / len(pairs))

    def by_tau(child: Nesting, parent: Nesting) -> float:
        gaps = _mean_terms(child, terms) - _mean_terms(parent, terms)
        return gaps.mean() / (2 * gaps.std() / len(gaps) ** 0.5 + 1e-12)

    nesting = _clustered(terms, len(table.values))
    while merged := _merged(nesting, {x: by_tau(x, y) for x, y, _ in _edges(nesting)}, least):
        nesting = merged
    while True:
        result = fit(_copula(nesting, plain), data, ranks=True)
        scores = {child: _by_theta(result, name) for child, _, name in _edges(nesting)}
        if not (merged := _merged(nesting, scores, min(least, 2.0))):
            return result
        nesting = merged


def _untied_terms(table: RankTable, family: Generator) -> np.ndarray:
    """Ties weaken each pair's tau by its own amount. Draws with the same ties show by how much."""
    terms, rows = kendall_terms(table.values), table.values.shape[1]
    if (table.sizes**2).sum() - table.values.size < 0.01 * rows**2:
        return terms
    tied, untied = [np.zeros(len(terms))], [np.zeros(len(terms))]
    for tau in _TAUS:
        copula = _copula(tuple(range(len(table.values))), generator_near(family, tau))
        draws = np.asarray(copula.sample(jax.random.key(0), rows)).T
        tied.append(kendall_terms(table.with_order_of(draws).values).mean(axis=1))
        untied.append(kendall_terms(draws).mean(axis=1))
    taus, curves = terms.mean(axis=1), zip(np.transpose(tied), np.transpose(untied), strict=True)
    restored = [np.interp(tau, *np.sort(curve)) for tau, curve in zip(taus, curves, strict=True)]
    return terms * np.where(taus > 0, restored / np.maximum(taus, 1e-9), 1.0)[:, None]


def _columns(node: Any) -> list[int]:
    return [x for child in node for x in _columns(child)] if isinstance(node, tuple) else [node]


def _mean_terms(node: Nesting, terms: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    """Over the pairs that first meet at this node."""
    sides = itertools.combinations(map(_columns, node), 2)
    pairs = [(min(x), max(x)) for both in sides for x in itertools.product(*both)]
    return np.sum([terms[pair] for pair in pairs], axis=0) / len(pairs)


def _clustered(terms: dict[tuple[int, int], np.ndarray], dimension: int) -> Nesting:
    from scipy.cluster.hierarchy import average

    nodes: list[Any] = list(range(dimension))
    for first, second, *_ in average([np.maximum(2 - x.mean(), 0) for x in terms.values()]):
        nodes.append(_in_order([nodes[int(first)], nodes[int(second)]]))
    return nodes[-1]


def _in_order(children: list[Any]) -> Nesting:
    return tuple(sorted(children, key=lambda x: (isinstance(x, tuple), min(_columns(x)))))


def _edges(node: Nesting, prefix: str = "") -> Iterator[tuple[Nesting, Nesting, str]]:
    """Each node but the root, its parent, and how the names of its parameters begin."""
    for position, child in enumerate(node):
        if isinstance(child, tuple):
            yield child, node, (name := f"{prefix}children.{position}.")
            yield from _edges(child, name)


def _merged(root: Nesting, scores: dict[Nesting, float], least: float) -> Nesting | None:
    """Without the node that has the lowest score, if that is under `least`."""
    weakest = min(scores, key=scores.__getitem__, default=None)
    if weakest is None or scores[weakest] >= least:
        return None

    def without(node: Any) -> Any:
        if not isinstance(node, tuple):
            return node
        return _in_order(
            [x for child in node for x in (child if child == weakest else [without(child)])]
        )

    return without(root)


def _by_theta(result: Fit, prefix: str) -> float:
    """By how many standard errors a node's theta exceeds its parent's."""
    names = [f"{x}generator.theta" for x in (prefix, prefix.rpartition("children.")[0])]
    if not result.converged:
        return np.inf
    child, parent = (result._loadings[list(result.params).index(name)] for name in names)
    gap = result.params[names[0]] - result.params[names[1]]
    return gap / (float(np.linalg.norm(child - parent)) + 1e-9) if gap > 1e-8 else 0.0


def _copula(node: Nesting, generator: Generator) -> Archimedean:
    children = [_copula(x, generator) if isinstance(x, tuple) else x for x in node]
    build: Any = Archimedean
    return build(generator, children)
