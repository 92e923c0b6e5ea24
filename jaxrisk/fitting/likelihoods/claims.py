"""The likelihood of the claims of many policies."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.arrivals.series import Series
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, likelihood_of, weighted_total
from jaxrisk.fitting.likelihoods.sample import check_counts
from jaxrisk.fitting.starts import Sample, generator_near, sample_tau, start_of
from jaxrisk.models.claims.claims import Claims
from jaxrisk.models.claims.layout import Ragged
from jaxrisk.models.collective.density import Density
from jaxrisk.models.collective.model import Collective
from jaxrisk.models.compound.model import Compound
from jaxrisk.numerics.tracing import known
from jaxrisk.programs.gradient import scalar_stage
from jaxrisk.programs.stage import on_device

_NO_CLAIMS = "the policies have no claims at all, so there is nothing to fit"


def _as_claims(model: Any, data: Any, options: Options) -> Claims:
    if not isinstance(data, Claims):
        raise TypeError(
            f"a {type(model).__name__} is fitted to Claims, as from Claims.from_lists or "
            f"Claims.from_tables, got {data!r:.80}"
        )
    if options.exposure is not None and data.exposure is not None:
        raise ValueError("exposure was given twice: the Claims have their own")
    if (counts := known(data.counts)) is not None:
        check_counts(model.count, counts)
    return data if options.exposure is None else Claims(data.counts, data.amounts, options.exposure)


@final
class CompoundLikelihood(Likelihood):
    counts: Likelihood
    amounts: Likelihood | None

    def __call__(self, model: Compound) -> Array:
        of_amounts = 0 if self.amounts is None else self.amounts(model.severity)
        return self.counts(model.count) + of_amounts

    def observations(self) -> float:
        return self.counts.observations()

    def start(self, model: Compound) -> Compound:
        severity = model.severity if self.amounts is None else self.amounts.start(model.severity)
        return Compound(self.counts.start(model.count), severity)

    def check_fits(self, model: Compound) -> None:
        if self.amounts is None:
            raise ValueError(_NO_CLAIMS)
        self.amounts.check_fits(model.severity)


@likelihood_of.register
def _(model: Compound, data: Any, options: Options) -> Likelihood:
    options.allow(model, "weights", "exposure", "censored")
    if isinstance(model.severity, tuple) or not isinstance(model.count, Countable | Series):
        raise TypeError(
            "a Compound can be fitted if it has one severity, and one count or a series"
        )
    claims = _as_claims(model, data, options)
    counts = likelihood_of(model.count, claims.counts, Options(options.weights, claims.exposure))
    if not len(claims.amounts):
        return CompoundLikelihood(counts, None)
    weights = options.weights
    if weights is not None:
        rows = np.resize(np.asarray(weights, float), len(claims))
        weights = jnp.repeat(rows, claims.counts, total_repeat_length=len(claims.amounts))
    amounts = likelihood_of(
        model.severity, claims.amounts, Options(weights, censored=options.censored)
    )
    return CompoundLikelihood(counts, amounts)


@scalar_stage
def _over_policies(density: Density, ragged: Ragged, weights: Array) -> Array:
    return weighted_total(weights, density.logs(ragged))


@final
class CollectiveLikelihood(Likelihood):
    """`weights` are those of the ragged policies, and then of each kind that has no claim."""

    ragged: Ragged
    weights: Array

    def __call__(self, model: Collective) -> Array:
        return _over_policies(model._density(self.ragged), self.ragged, self.weights)

    def start(self, model: Collective) -> Collective:
        ragged, weights = jax.tree.map(np.asarray, (self.ragged, self.weights))
        counts = np.pad(ragged.counts, (0, len(weights) - len(ragged.counts)))
        exposure = np.ones(len(weights))
        if ragged.idle_exposures is not None:
            exposure = np.append(ragged.kind_exposures[ragged.kinds], ragged.idle_exposures)
        count = start_of(model.count, Sample(counts, weights / weights.sum(), exposure))

        # One claim of each policy is a less biased sample than all of them.
        real = ragged.owners < ragged.policies
        firsts, seconds = (ragged.amounts[real & (ragged.ranks == rank)] for rank in (0, 1))
        shares = weights[: len(firsts)] / weights[: len(firsts)].sum()
        severity = start_of(model.severity, Sample(firsts, shares, np.ones(len(firsts))))

        with_count = sample_tau(counts[: len(firsts)], firsts) * (-1 if model.flip_count else 1)
        between = sample_tau(firsts[: len(seconds)], seconds)
        outer = generator_near(model.outer, float(np.clip(1.3 * with_count, 0.05, 0.9)))
        inner = model.inner and generator_near(model.inner, float(np.clip(between, 0.05, 0.9)))
        return Collective(count, severity, outer, inner, model.flip_count)

    def check_fits(self, model: Collective) -> None:
        if not np.asarray(self.weights)[: len(self.ragged.counts)].any():
            raise ValueError(_NO_CLAIMS)


@likelihood_of.register
def _(model: Collective, data: Any, options: Options) -> Likelihood:
    options.allow(model, "weights", "exposure")
    layout = _as_claims(model, data, options)._layout
    ragged, weights = layout.ragged, options.row_weights(len(data))
    size = len(ragged.counts) + (1 if ragged.idle_exposures is None else len(ragged.idle_exposures))
    is_plain = isinstance(weights, np.ndarray) and known(layout.places) is not None
    gathered = (
        np.bincount(layout.places, weights, size)
        if is_plain
        else jnp.zeros(size).at[layout.places].add(weights)
    )
    return CollectiveLikelihood(ragged, on_device(gathered))
