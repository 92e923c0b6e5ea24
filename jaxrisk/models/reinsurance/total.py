"""A reinsured total as U + H(T): a sum over claims, and a function of one treaty's own sum."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import Ramp
from jaxrisk.distributions.loss import Loss
from jaxrisk.models.events.claim_table import each_line
from jaxrisk.models.events.slots import contents, with_slots
from jaxrisk.models.reinsurance.inversions import MOST_HITS
from jaxrisk.models.reinsurance.treaty import Programme


class Total(NamedTuple):
    """The sum over claims of `terms.ramp(base, weights)`, plus `gain` times what `pivot` takes."""

    terms: Programme
    base: Any
    weights: Array
    pivot: Any
    gain: Array

    @property
    def treaty(self) -> Programme:
        return self.terms.entry(self.pivot)

    def ramps(self) -> tuple[Ramp, Ramp, Ramp]:
        """From a claim to u and to y, and from T to H(T)."""
        own, treaty = self.terms.ramp(self.base, self.weights), self.treaty
        starts = self._within(own.knots, 1 - 1e-12) & (own.widths > 1e-12 * own.knots)
        slope = jnp.where(
            starts.any(), own.slopes[jnp.where(starts, own.slopes, jnp.inf).argmin()], 0
        )
        unit = (jnp.arange(len(self.weights)) == self.pivot).astype(float)
        of_sum = Ramp.of_layers(
            slope, self.gain[None], treaty.deductibles[None], treaty.covers[None]
        )
        rest = self.terms.ramp(self.base, self.weights - slope * unit)
        return rest, self.terms.ramp(0.0, unit), of_sum

    def _within(self, knots: Array, slack: float) -> Array:
        low, high = self.treaty.attachments, self.treaty.attachments + self.treaty.limits
        is_above = knots >= low * slack if slack < 1 else knots > low * slack
        return is_above & (knots < high * (1 - 1e-12))

    def most_hits(self, model: Loss) -> tuple[Array, Array]:
        """Chernoff's bound on the claims that reach the layer, and whether `by_hits` serves."""
        model, own = lax.stop_gradient((model, self))
        chance = lambda parts: parts.between(own.treaty.attachments, jnp.inf).mass()
        form, rates = (
            with_slots(model, lambda x: each_line(x, chance).sum()),
            2.0 ** np.arange(-8, 4, 0.5),
        )
        most = (jnp.log(form.transform(lambda p, _: p * np.expm1(rates), None)) + 35) / rates
        most = jnp.where(most > 0, most, jnp.inf).min()
        has_one_law = [x.ndim for x in contents(form)] == [0]
        has_kinks = own._within(own.terms.ramp(0.0, own.weights).knots, 1 + 1e-12).any()
        return most, has_one_law & (most < MOST_HITS) & ~has_kinks
