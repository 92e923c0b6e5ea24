"""A reinsured total as U + H(T): a sum over claims, and a function of one treaty's own sum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.distributions.loss import Loss
from jaxrisk.models.events.claim_table import each_line
from jaxrisk.models.events.slots import contents, with_slots
from jaxrisk.models.reinsurance.aggregate_terms.inversions import MOST_HITS
from jaxrisk.models.reinsurance.aggregate_terms.poisson_lines import are_poisson
from jaxrisk.models.reinsurance.treaty import Programme


class Total(NamedTuple):
    """The sum over claims of `terms.ramp(base, weights)`, plus `gain` times what `treaty` takes."""

    terms: Programme
    base: float
    weights: Array
    which: Array | int
    gain: Array

    @property
    def treaty(self) -> Programme:
        return self.terms.entry(self.which)

    def ramps(self) -> tuple[Tower, Tower, Tower]:
        """From a claim to u and to y, and from T to H(T)."""
        per_claim, treaty = self.terms.ramp(self.base, self.weights), self.treaty
        # H takes the least slope that the function of a claim has within the layer.
        top = treaty.attachments + treaty.limits
        common = jnp.minimum(per_claim.ends, top) - jnp.maximum(per_claim.knots, treaty.attachments)
        inside = common > 1e-12 * jnp.maximum(per_claim.knots, treaty.attachments)
        least = per_claim.slopes[jnp.where(inside, per_claim.slopes, jnp.inf).argmin()]
        slope = jnp.where(inside.any(), least, 0.0)
        unit = (jnp.arange(len(self.weights)) == self.which).astype(float)
        aggregate_terms = self.gain[None], treaty.deductibles[None], treaty.covers[None]
        of_sum = Tower.of_layers(slope, *aggregate_terms)
        rest = self.terms.ramp(self.base, self.weights - slope * unit)
        return rest, self.terms.ramp(0.0, unit), of_sum

    def _is_between_ends(self, knots: Array) -> Array:
        low, high = self.treaty.attachments, self.treaty.attachments + self.treaty.limits
        return (knots > low * (1 + 1e-12)) & (knots < high * (1 - 1e-12))

    def most_hits(self, model: Loss) -> tuple[Array, Array]:
        """Chernoff's bound on the claims that reach the layer, and whether `by_hits` serves."""
        model, total = lax.stop_gradient((model, self))
        chance = lambda parts: parts.between(total.treaty.attachments, jnp.inf).mass()
        form = with_slots(model, lambda claim: each_line(claim, chance).sum())
        rates = 2.0 ** np.arange(-8, 4, 0.5)
        most = (jnp.log(form.transform(lambda p, _: p * np.expm1(rates), None)) + 35) / rates
        most = jnp.where(most > 0, most, jnp.inf).min()
        has_one_law = [x.ndim for x in contents(form)] == [0] or are_poisson(form)
        has_kinks = total._is_between_ends(total.terms.ramp(0.0, total.weights).knots).any()
        return most, has_one_law & (most < MOST_HITS) & ~has_kinks
