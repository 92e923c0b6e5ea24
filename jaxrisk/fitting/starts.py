"""Rough estimates from which the search begins. They come from the data, in any currency unit."""

import itertools
from collections.abc import Iterator, Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.distributions.counts.classical import Binomial, NegativeBinomial, Poisson
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson
from jaxrisk.distributions.counts.modified import Logarithmic, ZeroModified
from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.distributions.derived.shifted import Shifted
from jaxrisk.distributions.derived.spliced import Spliced
from jaxrisk.distributions.derived.truncated import Truncated
from jaxrisk.distributions.severities.beta_family import Beta, InverseGamma, LogLogistic
from jaxrisk.distributions.severities.classical import Exponential, Gamma, Lognormal, Pareto
from jaxrisk.distributions.severities.flexible import (
    Burr,
    GeneralizedPareto,
    InverseGaussian,
    Weibull,
)
from jaxrisk.distributions.severities.mixed_erlang import MixedErlang
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.models.reinsurance.terms import Terms


class Sample(NamedTuple):
    """Values, with weights that add to one. With `random`, a mixture starts from random bands."""

    values: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray
    random: np.random.Generator | None = None

    def mean(self) -> float:
        """For each unit of exposure."""
        return max(float(self.weights @ self.values / (self.weights @ self.exposure)), 1e-300)

    def where(self, chosen: np.ndarray) -> "Sample":
        """The chosen values, or all if none of them has any weight."""
        weights = self.weights * chosen if self.weights @ chosen > 0 else self.weights
        return self._replace(weights=weights / weights.sum())

    def log_moments(self) -> tuple[float, float]:
        """The mean and the spread of the logs."""
        logs = np.log(np.where(self.values > 0, self.values, self.mean() / 10))
        centre = float(self.weights @ logs)
        return centre, max(float(self.weights @ (logs - centre) ** 2) ** 0.5, 1e-8)

    def mixing_variance(self) -> float:
        """The squared coefficient of variation that a Poisson's rate would need."""
        expected = self.mean() * self.exposure
        excess = self.weights @ ((self.values - expected) ** 2 - expected)
        return float(np.clip(excess / max(self.weights @ expected**2, 1e-300), 0.02, 20))


@singledispatch
def start_of(law: Any, sample: Sample) -> Any:
    """A law with no rule of its own keeps its shape, and takes the data's unit if it can."""
    try:
        scaled = law.scaled(np.exp(sample.log_moments()[0]) / law.ppf(0.5))
    except (AttributeError, ValueError):
        return law
    return scaled if type(scaled) is type(law) else law


@start_of.register
def _(law: Exponential, sample: Sample) -> Exponential:
    return Exponential(1 / sample.mean())


@start_of.register
def _(law: Gamma, sample: Sample) -> Gamma:
    spread = max(np.log(sample.mean()) - sample.log_moments()[0], 1e-8)
    shape = (1 + np.sqrt(1 + 4 * spread / 3)) / (4 * spread)  # Thom's approximation
    return Gamma(shape, shape / sample.mean())


@start_of.register
def _(law: Lognormal, sample: Sample) -> Lognormal:
    return Lognormal(*sample.log_moments())


@start_of.register
def _(law: Pareto, sample: Sample) -> Pareto:
    # At a shape of 2, the mean log is 1 below the log of the scale.
    return Pareto(2, np.exp(sample.log_moments()[0] + 1))


@start_of.register
def _(law: MixedErlang, sample: Sample) -> MixedErlang:
    shapes = np.asarray(law.shapes)
    return MixedErlang(np.full(len(shapes), 1 / len(shapes)), shapes.mean() / sample.mean(), shapes)


@start_of.register
def _(law: Discrete, sample: Sample) -> Discrete:
    return Discrete(law.values, np.full(len(law.values), 1 / len(law.values)))


@start_of.register
def _(law: Poisson, sample: Sample) -> Poisson:
    return Poisson(sample.mean())


@start_of.register
def _(law: Binomial, sample: Sample) -> Binomial:
    return Binomial(
        law.n, min(sample.mean() / max(float(law.n), 1), 0.99 / max(sample.exposure.max(), 1))
    )


@start_of.register
def _(law: NegativeBinomial, sample: Sample) -> NegativeBinomial:
    r = 1 / sample.mixing_variance()
    return NegativeBinomial(r, r / (r + sample.mean()))


@start_of.register
def _(law: MixedPoisson, sample: Sample) -> MixedPoisson:
    sigma = np.sqrt(np.log1p(sample.mixing_variance()))
    rates = sample.mean() * np.exp(sigma * np.array([-1.0, 1.0]) - sigma**2 / 2)
    return MixedPoisson(start_of(law.mixing, Sample(rates, np.full(2, 0.5), np.ones(2))))


@start_of.register
def _(law: GeneralizedPareto, sample: Sample) -> GeneralizedPareto:
    return GeneralizedPareto(0.3, 1.3 * np.exp(sample.log_moments()[0]))


@start_of.register
def _(law: Weibull, sample: Sample) -> Weibull:
    centre, spread = sample.log_moments()
    return Weibull(1.28 / spread, np.exp(centre + 0.45 * spread))  # the logs have Gumbel's law


@start_of.register
def _(law: Burr, sample: Sample) -> Burr:
    centre, spread = sample.log_moments()
    return Burr(1.81 / spread, 1, np.exp(centre))  # at k = 1 the logs are logistic


@start_of.register
def _(law: InverseGaussian, sample: Sample) -> InverseGaussian:
    excess = sample.weights @ (sample.mean() / np.maximum(sample.values, 1e-9 * sample.mean())) - 1
    return InverseGaussian(sample.mean(), sample.mean() / max(excess, 1e-12))


@start_of.register
def _(law: LogLogistic, sample: Sample) -> LogLogistic:
    centre, spread = sample.log_moments()
    return LogLogistic(1.81 / spread, np.exp(centre))  # the logs are logistic


@start_of.register
def _(law: InverseGamma, sample: Sample) -> InverseGamma:
    inverses = 1 / np.maximum(sample.values, 1e-9 * sample.mean())
    gamma = start_of(Gamma(1, 1), sample._replace(values=inverses))
    return InverseGamma(gamma.shape, gamma.rate)


@start_of.register
def _(law: Beta, sample: Sample) -> Beta:
    shares = sample.values / float(law.scale)
    mean = np.clip(sample.weights @ shares, 1e-9, 1 - 1e-9)
    size = max(mean * (1 - mean) / max(sample.weights @ (shares - mean) ** 2, 1e-18) - 1, 0.01)
    return Beta(mean * size, (1 - mean) * size, law.scale)


@start_of.register
def _(law: Logarithmic, sample: Sample) -> Logarithmic:
    mean = max(sample.mean(), 1.01)
    return Logarithmic(1 - 1 / (mean * (1 + np.log(mean))))


@start_of.register
def _(law: ZeroModified, sample: Sample) -> ZeroModified:
    positive = sample.where(sample.values > 0)
    count = start_of(law.count, positive._replace(values=np.maximum(positive.values - 0.5, 0.5)))
    return ZeroModified(count, np.clip(sample.weights @ (sample.values == 0), 1e-3, 1 - 1e-3))


@start_of.register
def _(law: Mixture, sample: Sample) -> Mixture:
    """A `Discrete` takes its values. The others take bands, in the order of their medians."""
    parts, weights = list(law.components), np.zeros(len(law.components))
    others = banded(law)
    for i in set(range(len(parts))) - set(others):
        component: Any = parts[i]
        is_own = np.isin(sample.values, np.asarray(component.values))
        weights[i] = (1 - weights.sum()) * np.clip(sample.weights @ is_own, 1e-3, 0.999)
        parts[i], sample = start_of(component, sample), sample.where(~is_own)
    levels, order = np.empty(len(sample.values)), np.argsort(sample.values)
    levels[order] = np.minimum(np.cumsum(sample.weights[order]), 1 - 1e-12)
    left, bands = 1 - weights.sum(), _bands(len(others), sample.random)
    ranked = sorted(others, key=lambda i: float(parts[i].ppf(0.5)))
    for i, (low, high, share) in zip(ranked, bands, strict=True):
        inside = sample.where((levels >= low) & (levels < high))
        parts[i], weights[i] = start_of(parts[i], inside), left * share
    return Mixture(parts, weights / weights.sum())


def is_mixture(node: object) -> bool:
    return isinstance(node, Mixture)


def banded(law: Mixture) -> list[int]:
    """The places of the components that start from a band of the data."""
    return [i for i, x in enumerate(law.components) if not isinstance(x, Discrete)]


def reordered(law: Mixture, order: Sequence[int]) -> Mixture:
    return Mixture([law.components[i] for i in order], np.asarray(law.weights)[list(order)])


def reorderings(model: Any) -> Iterator[Any]:
    """`model` with the like components of one of its mixtures in another order."""
    nodes, structure = jax.tree.flatten(model, is_leaf=is_mixture)
    for at, law in enumerate(nodes):
        kinds = list(map(jax.tree.structure, law.components)) if isinstance(law, Mixture) else []
        for order in itertools.islice(itertools.permutations(range(len(kinds))), 1, 24):
            if [kinds[i] for i in order] == kinds:
                yield structure.unflatten([*nodes[:at], reordered(law, order), *nodes[at + 1 :]])


def _bands(count: int, random: np.random.Generator | None) -> np.ndarray:
    """The two levels and the weight of each. A component may be a narrow peak within another."""
    if random is None or count < 2:
        edges = np.linspace(0, 1, count + 1)
        return np.column_stack([edges[:-1], edges[1:], np.diff(edges)])
    centres, reach = random.uniform(-4, 4.5, count), np.exp(random.uniform(-2, 0.5, count))
    body = random.integers(count)
    centres[body], reach[body] = 0, random.choice([2, 20])
    low, high = (1 / (1 + np.exp(-centres + side * reach)) for side in (1, -1))
    return np.column_stack([low, high, (high - low) / (high - low).sum()])[
        random.permutation(count)
    ]


@start_of.register
def _(law: Spliced, sample: Sample) -> Spliced:
    threshold = float(law.threshold)
    above = sample.values > threshold
    excess = sample._replace(values=np.where(above, sample.values - threshold, threshold))
    body, tail = start_of(law.body, sample.where(~above)), start_of(law.tail, excess.where(above))
    return Spliced(body, tail, threshold, np.clip(sample.weights @ above, 1e-3, 1 - 1e-3))


@start_of.register
def _(law: Truncated, sample: Sample) -> Truncated:
    return Truncated(start_of(law.law, sample), law.low, law.high)


@start_of.register
def _(law: Shifted, sample: Sample) -> Shifted:
    moved = sample._replace(values=np.maximum(sample.values - float(law.shift), 0))
    return Shifted(start_of(law.law, moved), law.shift)


@start_of.register
def _(law: Terms, sample: Sample) -> Terms:
    gross = sample._replace(values=np.asarray(law._ramp.source(sample.values)))
    return type(law)(start_of(law.loss, gross), law.attachment, law.limit, law.share)
