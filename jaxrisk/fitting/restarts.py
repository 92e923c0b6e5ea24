"""A start for a law with a mixture in it, whose likelihood has many maxima."""

from typing import Any

import jax
import numpy as np

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.fitting.likelihoods.base import Likelihood
from jaxrisk.fitting.parameters import Parameters
from jaxrisk.fitting.search import Search
from jaxrisk.fitting.starts import Sample, banded, is_mixture, reordered, start_of
from jaxrisk.numerics.tracing import nodes_of

_TRIES = 12  # for each component after the first
_MOST_TRIES = 48
_MOST_ROWS = 2**13
_FEWEST = 10  # observations. A component can gain without end by closing in on fewer
_GAIN = 0.1


def best_start(law: Distribution, sample: Sample, likelihood: Likelihood) -> Distribution:
    """The highest of the maxima that are reached from several starts, or the first start."""
    first = start_of(law, sample)
    others = sum(max(len(banded(x)) - 1, 0) for x in nodes_of(law, Mixture))
    if not others:
        return first
    search = Search(Parameters.of(law, (), lambda _: True), law, _thinned(likelihood, sample))
    observations, random = search.likelihood.observations(), np.random.default_rng(0)
    tries = range(min(_TRIES * others, _MOST_TRIES))
    starts = first, *(start_of(law, sample._replace(random=random)) for _ in tries)
    ends = [
        end for x in starts if (end := search.descended(search.parameters.free_numbers(x, law)))
    ]
    for end in sorted(ends, key=lambda end: end.cost + _GAIN * (end is not ends[0])):
        found = search.fitted(end.free)[0]
        mixtures = nodes_of(found, Mixture)
        weights = np.concatenate([np.asarray(x.weights)[banded(x)] for x in mixtures])
        is_backed = end is ends[0] or weights.min() * observations >= _FEWEST
        if is_backed and search.at(end.free).flat_direction() is None:
            return first if end is ends[0] else _in_order_of(law, found)
    return first


def _thinned(likelihood: Likelihood, sample: Sample) -> Likelihood:
    """Every so many rows, in the order of their values."""
    rows = np.flatnonzero(sample.weights)
    if len(rows) <= 2 * _MOST_ROWS:
        return likelihood
    places = ((np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS * len(rows)).astype(int)
    kept = rows[np.argsort(sample.values[rows])][places]
    return jax.tree.map(lambda column: np.asarray(column)[kept], likelihood)


def _in_order_of(given: Distribution, found: Distribution) -> Distribution:
    """`found`, with like components ranked by their medians as those `given` are."""

    def ordered(given: Any, found: Any) -> Any:
        if not isinstance(found, Mixture):
            return found
        order, kinds = np.arange(len(found.components)), {}
        for i in banded(found):
            kinds.setdefault(jax.tree.structure(found.components[i]), []).append(i)
        for places in kinds.values():
            ranked = lambda law, at=places: sorted(
                at, key=lambda i: float(law.components[i].ppf(0.5))
            )
            order[ranked(given)] = ranked(found)
        return reordered(found, order.tolist())

    return jax.tree.map(ordered, given, found, is_leaf=is_mixture)
