"""The likelihood of claims that are independent of their number."""

from dataclasses import replace
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.arrivals.series import Series
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.fitting.covariates.rating import has_a_hurdle
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, Responses, likelihood_of
from jaxrisk.fitting.likelihoods.claims import NO_CLAIMS, as_claims, by_policy
from jaxrisk.fitting.likelihoods.sample import SampleLikelihood
from jaxrisk.models.claims.claims import Claims
from jaxrisk.models.compound.model import Compound
from jaxrisk.numerics.checks import FINITE, Numbers, as_floats, as_rows
from jaxrisk.numerics.labels import DataFrame
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.programs import stage


@final
class CompoundLikelihood(Likelihood):
    """With a `truncation` for each policy, the claims below it are missing from its count too.

    Attributes:
        owners: each claim's policy.
        scale: the factor of each policy's claims.
    """

    counts: Any
    amounts: Any
    owners: Array | None = None
    truncation: Array | None = None
    scale: Array | None = None

    def __call__(self, model: Compound) -> Array:
        of_amounts = 0 if self.amounts is None else self.amounts(model.severity)
        return self._reported(model.severity)(model.count) + of_amounts

    def _reported(self, severity: Distribution) -> Likelihood:
        """Thinning a count scales its mean, as an exposure does."""
        if self.truncation is None:
            return self.counts
        points = self.truncation if self.scale is None else self.truncation / self.scale
        return self.counts.exposed(_chance_above(severity, points))

    def observations(self) -> float:
        return self.counts.observations()

    def start(self, model: Compound) -> Compound:
        severity = model.severity if self.amounts is None else self.amounts.start(model.severity)
        return Compound(self._reported(severity).start(model.count), severity)

    def fingerprint(self, model: Compound) -> list[float]:
        of_counts = self.counts.fingerprint(model.count)
        of_amounts = self.amounts.fingerprint(model.severity)
        return [of_counts[0] + of_amounts[0], of_amounts[1]]

    def responses(self, model: Compound) -> dict[str, list[Responses]]:
        if not isinstance(self.counts, SampleLikelihood):
            raise TypeError("covariates do not apply to a series of counts")
        weights, counts = np.asarray(self.counts.weights), np.asarray(self.counts.values)
        found = by_policy(weights, counts)
        (of_claims,) = self.amounts.responses(model.severity)[""]
        if of_claims.kind == "count":
            return found | {"severity": []}
        settled = np.bincount(
            np.asarray(self.owners), of_claims.claims * of_claims.weights, len(counts)
        )
        found["severity"] = [found["severity"][0]._replace(claims=settled)]
        if self.truncation is None:
            found["severity"].append(of_claims._replace(kind="claim", noun="claims"))
        return found

    def rated(self, indices: dict[str, Array]) -> "CompoundLikelihood":
        counts, amounts, scale = self.counts, self.amounts, None
        if "count" in indices:
            counts = counts.exposed(jnp.exp(indices["count"]))
        if "severity" in indices:
            amounts = replace(amounts, scale=(scale := jnp.exp(indices["severity"]))[self.owners])
        if "claim" in indices:
            amounts = replace(amounts, scale=jnp.exp(indices["claim"]))
        return replace(self, counts=counts, amounts=amounts, scale=scale)

    def check_fits(self, model: Compound) -> None:
        if self.amounts is None:
            raise ValueError(NO_CLAIMS)
        self.amounts.check_fits(model.severity)


_chance_above = stage(lambda law, x: law._log_tails(x).upper)


def _by_policy_or_all(truncation: Numbers, claims: Claims) -> Any:
    given = as_floats("truncation", truncation)
    if given.size == len(claims.amounts) != len(claims):
        if not isinstance(given, np.ndarray) or np.ptp(given):
            raise ValueError(
                "truncation needs one point for each policy, or one for all: it also thins the "
                "counts of the policies that reported no claim"
            )
        given = given.ravel()[0]
    return as_rows("truncation", given, len(claims), FINITE)


@likelihood_of.register
def _(model: Compound, data: DataFrame, options: Options) -> Likelihood:
    options.allow(model, "weights", "exposure", "truncation", "censored", "upper", "covariates")
    if isinstance(model.severity, tuple) or not isinstance(model.count, Countable | Series):
        raise TypeError(
            "a Compound can be fitted if it has one severity, and one count or a series"
        )
    claims = as_claims(model, data, options)
    counts = likelihood_of(model.count, claims.counts, Options(options.weights, claims.exposure))
    if not len(claims.amounts):
        return CompoundLikelihood(counts, None)
    weights, truncation = options.weights, options.truncation
    if weights is not None:
        rows = np.resize(np.asarray(weights, float), len(claims))
        weights = jnp.repeat(rows, claims.counts, total_repeat_length=len(claims.amounts))
    claim_options, owners = Options(weights, censored=options.censored, upper=options.upper), None
    if truncation is not None or options.covariates is not None:
        owners = np.repeat(np.arange(len(claims)), np.asarray(claims.counts))
    if truncation is not None:
        _check_thinning(model.count)
        truncation = _by_policy_or_all(truncation, claims)
        claim_options = replace(claim_options, truncation=truncation[owners])
    amounts = likelihood_of(model.severity, claims.amounts, claim_options)
    return CompoundLikelihood(counts, amounts, *jax.tree.map(padded, (owners, truncation)))


def _check_thinning(count: Any) -> None:
    try:
        if has_a_hurdle(count):
            raise TypeError
        jax.eval_shape(lambda count: count._exposed(jnp.ones(())), count)
    except (TypeError, AttributeError):
        raise TypeError(
            f"truncation also thins the count, which takes a {type(count).__name__} out of its "
            "family; fit the counts and the amounts apart"
        ) from None
