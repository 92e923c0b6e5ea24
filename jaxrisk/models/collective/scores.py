"""The score of a simulated policy, for slopes in the count's parameters and the generators'.

Given the frailties, the count's level and each claim's are independent, with the density
V exp(-V t) |dt / du| at t = psi_inv(u). A continuous frailty moves along its path, and a discrete
one is scored by its own mass.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.archimedean.edge import Edge, Law
from jaxrisk.copulas.archimedean.generator import Generator
from jaxrisk.distributions.base import Distribution, ScoredMargin
from jaxrisk.distributions.scores import chances_of, note_slope
from jaxrisk.models.collective.density import law_of_claims
from jaxrisk.numerics.special.logspace import LogTails, Tails, bounded_exp
from jaxrisk.numerics.tracing import refuse_gradient

_NEVER_DRAWN = "a Frank, Joe or AMH inner frailty is never drawn, so it has no score; use aggregate"


class PolicyScores(NamedTuple):
    """The parts of a `Collective`, in which only the chances move."""

    root: Edge
    inner: Edge | None
    count: Any
    severity: Distribution | None

    @staticmethod
    def of(
        root: Edge, inner: Edge | None, count: Distribution | None, severity: Distribution | None
    ) -> "PolicyScores":
        severity = chances_of(severity)
        if inner is not None and inner.is_discrete:
            root, inner, severity = refuse_gradient((root, inner, severity), _NEVER_DRAWN)
        return PolicyScores(root, inner, count, severity)

    def frailty_edges(self) -> tuple[Edge, Edge | None]:
        """The edges to draw the frailties from."""
        held = lambda edge: lax.stop_gradient(edge) if edge and edge.is_discrete else edge
        return held(self.root), held(self.inner)

    def note_count(self, log_root: Array, counts: Array, tails: Tails, flip: bool) -> None:
        generator, n = self.root.inner, len(counts)
        note_slope(_log_level, n, Law(generator), self.count, log_root, counts, tails, flip)
        if self.root.is_discrete:
            note_slope(_log_mass, n, generator, log_root)

    def note_claim(self, log_frailty: Array, amounts: Array, tails: Tails) -> None:
        law = law_of_claims(self.root, self.inner)
        held = lax.stop_gradient(amounts)
        note_slope(
            _log_level, len(log_frailty), law, self.severity, log_frailty, held, tails, False
        )


def _log_mass(generator: Generator, log_v: Array) -> Array:
    return generator._log_frailty_mass(jnp.round(jnp.exp(jnp.minimum(log_v, 600))))


def _log_level(
    law: Law, margin: ScoredMargin | None, log_v: Array, x: Array, tails: Tails, flip: Any
) -> Array:
    """That of a value x of `margin`, drawn at `tails`. With `flip`, those are of 1 - u."""
    rise, log_chance = (0.0, 0.0) if margin is None else margin._moved_level(x, *tails)
    level = LogTails.of(tails.lower + rise, tails.upper - rise)
    level = level.flipped().where(flip, level)
    log_t, log_slope = law.inverse_and_slope(level)
    return log_chance + log_v - bounded_exp(log_v + log_t) - log_slope - level.log_lower
