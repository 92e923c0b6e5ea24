"""The exact model of scaled lines. The factors go down to the laws wherever they can."""

import jax.numpy as jnp

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.distributions.loss import Loss
from jaxrisk.models.base import Model, OneLine
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.lines import Factors
from jaxrisk.programs import stage


def exactly_scaled(loss: Loss, factors: Factors) -> Loss:
    """For a restated loss. One factor may stand for all its lines."""
    if set(factors.chosen) == {None}:
        return loss
    c = factors.values[factors.chosen[0] or 0]
    if isinstance(loss, Distribution):
        return _scaled_law(loss, c)
    assert isinstance(loss, Model)
    if isinstance(loss, OneLine):
        return OneLine(_scaled_law(loss.law, c))
    factors = factors.of_lines([0] * len(loss.lines)) if factors.is_even else factors
    if (found := loss._scaled_lines(factors)) is not None:
        return found
    if not factors.is_even:
        raise NeedsSimulation(
            "these lines share a copula's total or a treaty, so with unequal factors they have no "
            "exact total; use simulate(model, key, paths)"
        )
    return ramped(loss, len(loss.lines) > 1, _times(c))


_scaled_law = stage(lambda law, c: law._scaled(c))
_times = stage(lambda c: Tower(jnp.zeros(1), c[None]))
