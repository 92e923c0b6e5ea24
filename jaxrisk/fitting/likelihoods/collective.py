"""The likelihood of claims that depend on their number, and on each other."""

from dataclasses import replace
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.fitting.copula_starts import generator_near, sample_tau
from jaxrisk.fitting.likelihoods.base import (
    Likelihood,
    Options,
    Responses,
    fingerprint,
    likelihood_of,
    weighted_total,
)
from jaxrisk.fitting.likelihoods.claims import NO_CLAIMS, as_claims, by_policy
from jaxrisk.fitting.likelihoods.sample import SampleLikelihood
from jaxrisk.fitting.starts import Sample, start_of
from jaxrisk.models.claims.claims import Claims
from jaxrisk.models.claims.layout import Layout, Ragged
from jaxrisk.models.collective.density import Density
from jaxrisk.models.collective.model import Collective
from jaxrisk.numerics.labels import DataFrame
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.numerics.tracing import known
from jaxrisk.programs import on_device, scalar_stage


@scalar_stage
def _over_policies(density: Density, ragged: Ragged, weights: Array) -> Array:
    return weighted_total(weights, density.logs(ragged))


@final
class CollectiveLikelihood(Likelihood):
    """`weights` are those of the ragged policies, and then of each kind that has no claim.

    Attributes:
        policies: for covariates, every policy is a kind of its own. These are the policies of the
            kinds with claims, and of the others.
        log_scale: the sum of the logs of the factors by which the amounts have been divided.
    """

    ragged: Ragged
    weights: Array
    policies: Any = None
    log_scale: Array | None = None

    def __call__(self, model: Collective) -> Array:
        total = _over_policies(model._density(self.ragged), self.ragged, self.weights)
        return total if self.log_scale is None else total - self.log_scale

    def _counts(self) -> np.ndarray:
        return np.pad(
            np.asarray(self.ragged.counts), (0, len(self.weights) - len(self.ragged.counts))
        )

    def fingerprint(self, model: Collective) -> list[float]:
        ragged, weights = jax.device_get((self.ragged, self.weights))
        of_claims = weights[ragged.owners] * (ragged.owners < ragged.policies)
        return [
            fingerprint(weights, self._counts())[0] + fingerprint(of_claims, ragged.amounts)[0],
            0.0,
        ]

    def responses(self, model: Collective) -> dict[str, list[Responses]]:
        claiming, idle = jax.device_get(self.policies)
        policies = np.append(claiming[np.asarray(self.ragged.kinds)], idle)
        weights = np.bincount(policies, self.weights)
        counts = np.zeros(len(weights))
        np.maximum.at(counts, policies, self._counts())
        return by_policy(*(np.asarray(padded(x, 0.0)) for x in (weights, counts)))

    def rated(self, indices: dict[str, Array]) -> "CollectiveLikelihood":
        (claiming, idle), log_scale = self.policies, None
        ragged: Any = self.ragged
        if "count" in indices:
            ragged = replace(
                ragged,
                kind_exposures=ragged.kind_exposures * jnp.exp(indices["count"][claiming]),
                idle_exposures=ragged.idle_exposures * jnp.exp(indices["count"][idle]),
            )
        if "severity" in indices:
            of_claims = indices["severity"][claiming[ragged.kinds]]
            factors = jnp.exp(-of_claims)[jnp.minimum(ragged.owners, ragged.policies - 1)]
            ragged = replace(ragged, amounts=ragged.amounts * factors)
            log_scale = self.weights[: len(of_claims)] @ (ragged.counts * of_claims)
        return replace(self, ragged=ragged, log_scale=log_scale)

    def start(self, model: Collective) -> Collective:
        ragged, weights = jax.tree.map(np.asarray, (self.ragged, self.weights))
        counts = self._counts()
        exposure = np.ones(len(weights))
        if ragged.idle_exposures is not None:
            exposure = np.append(ragged.kind_exposures[ragged.kinds], ragged.idle_exposures)
        count = start_of(model.count, Sample(counts, weights / weights.sum(), exposure))

        # One claim of each policy is a less biased sample than all of them.
        real = ragged.owners < ragged.policies
        firsts, seconds = (ragged.amounts[real & (ragged.ranks == rank)] for rank in (0, 1))
        sample = SampleLikelihood.of(model.severity, firsts, Options(weights[: len(firsts)]))
        severity = sample.start(model.severity)

        with_count = sample_tau(counts[: len(firsts)], firsts) * (-1 if model.flip_count else 1)
        between = sample_tau(firsts[: len(seconds)], seconds)
        outer = generator_near(model.outer, float(np.clip(1.3 * with_count, 0.05, 0.9)))
        inner = model.inner and generator_near(model.inner, float(np.clip(between, 0.05, 0.9)))
        return Collective(count, severity, outer, inner, model.flip_count)

    def check_fits(self, model: Collective) -> None:
        if not np.asarray(self.weights)[: len(self.ragged.counts)].any():
            raise ValueError(NO_CLAIMS)


@likelihood_of.register
def _(model: Collective, data: DataFrame, options: Options) -> Likelihood:
    options.allow(model, "weights", "exposure", "covariates")
    claims = as_claims(model, data, options)
    layout, policies = (claims._layout, None) if options.covariates is None else _apart(claims)
    ragged, weights = layout.ragged, options.row_weights(len(data))
    size = len(ragged.counts) + (1 if ragged.idle_exposures is None else len(ragged.idle_exposures))
    is_plain = isinstance(weights, np.ndarray) and known(layout.places) is not None
    gathered = (
        np.bincount(layout.places, weights, size)
        if is_plain
        else jnp.zeros(size).at[layout.places].add(weights)
    )
    return CollectiveLikelihood(ragged, on_device(gathered), policies)


def _apart(claims: Claims) -> tuple[Layout, tuple[Array, Array]]:
    """Kinds go by exposure, so each policy's number stands in for that while they are laid out."""
    counts, amounts = np.asarray(claims.counts), np.asarray(claims.amounts)
    layout = Layout.of(counts, amounts, np.arange(len(claims), dtype=float))
    exposures = np.ones(len(claims)) if claims.exposure is None else np.asarray(claims.exposure)
    claiming, idle = (
        np.asarray(x, int) for x in (layout.ragged.kind_exposures, layout.ragged.idle_exposures)
    )
    ragged = replace(
        layout.ragged,
        kind_exposures=on_device(exposures[claiming]),
        idle_exposures=on_device(exposures[idle]),
    )
    return replace(layout, ragged=ragged), (on_device(claiming), on_device(idle))
