"""One claim of a Poisson process, discounted from its random time of arrival."""

from typing import Any, final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.arrivals.intensity import Intensity
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import ExactLoss, Sampler
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import Approximate, GridForm, Lattice, Rule, WithGridForm
from jaxrisk.numerics.accuracy import Figure, worst
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.loops.stacking import weighted_sum
from jaxrisk.numerics.quadrature import GaussRule, tail_mesh
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.numerics.tracing import drift_of

_NODES = 48
_MESH = 2**14
_SPREAD_ATOMS = 2**20


@final
class DiscountedClaim(ExactLoss, WithGridForm):
    """`severity` times exp(-force T), where T has a density in proportion to `timing`."""

    severity: ExactLoss
    timing: Intensity
    horizon: Array
    force: Array

    def _mesh(self) -> tuple[Array, Array]:
        """Shares of the horizon that are fine enough for any intensity, and their probabilities."""
        shares, _, weights = tail_mesh(_MESH)
        horizon = jnp.maximum(self.horizon, 1e-7)
        heights = self.timing._masses(shares * horizon, weights)
        return shares, heights / heights.sum()

    def _factors(self, shares: Array) -> Array:
        return jnp.exp(-self.force * self.horizon * shares)

    def _factor_moments(self) -> tuple[Array, Array]:
        shares, probs = self._mesh()
        mean = probs @ self._factors(shares)
        return mean, probs @ (self._factors(shares) - mean) ** 2

    def _mean(self) -> Array:
        return times(self._factor_moments()[0], self.severity._mean())

    def _var(self) -> Array:
        (mean, var), claim = self._factor_moments(), self.severity
        return times(var + mean**2, claim._var()) + times(var, claim._mean() ** 2)

    def _cgf(self, t: Array) -> Figure:
        rule = GaussRule.of(*self._mesh(), _NODES)
        shares = jnp.append(rule.nodes, jnp.array([0.0, 1.0]))
        cgfs, doubts = jax.vmap(self.severity._cgf)(t * self._factors(shares))
        diverges = jnp.any(cgfs == jnp.inf)
        cgf = log_mean_exp(rule.weights, jnp.where(diverges, 0, cgfs[:-2]))
        return Figure(jnp.where(diverges, jnp.inf, cgf), ~diverges * worst(doubts))

    def _tail_index(self) -> Array:
        return self.severity._tail_index()

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        if isinstance(self.severity, Discrete):
            return on_grid(self._spread_out(self.severity), step, size, rule)
        if not isinstance(self.severity, Distribution):
            raise ValueError(
                "an exact discounted total needs a distribution as its severity; use simulate"
            )

        def at_factor(node: tuple[Array, Array]) -> tuple[Any, ...]:
            factor, weights = node
            law: Any = on_grid(self.severity, step / factor, size, rule)
            checks = weights[1:, None] * lax.stop_gradient(law.survival)
            first_term = (
                weights[0] * x for x in (law.survival, factor * law.excess, law.atoms[:1])
            )
            return *first_term, drift_of(weights[0] * factor, law.drift), checks

        gauss = GaussRule.of(*self._mesh(), _NODES)
        nodes = self._factors(gauss.nodes), jnp.vstack([gauss.weights, gauss.checks]).T
        survival, excess, at_zero, drift, checks = weighted_sum(at_factor, jnp.ones(_NODES), nodes)
        lattice = Lattice(step, survival, excess, at_zero, jnp.asarray(False), drift)
        # The rule's own error is about the square of that of a rule with half its nodes.
        return Approximate(lattice, 100 * jnp.abs(checks).max() ** 2)

    def _spread_out(self, claim: Discrete) -> Discrete:
        """Each atom at very many times, since an atom does not smooth the gaps between nodes."""
        cells = max(_SPREAD_ATOMS // len(claim.values), 256)
        edges = jnp.linspace(0, 1, cells + 1)
        cumulative = self.timing._cumulative(
            jnp.maximum(edges, 1e-290) * jnp.maximum(self.horizon, 1e-7)
        )
        probs = ratio(
            jnp.maximum(jnp.diff(cumulative), 0), cumulative[-1] - cumulative[0], 1 / cells
        )
        factors = self._factors(edges[1:] - 0.5 / cells)
        factors *= jnp.where(self.force == 0, 1.0, self._factor_moments()[0] / (probs @ factors))
        return claim._replaced(
            jnp.outer(claim.values, factors).ravel(), jnp.outer(claim.probs, probs).ravel()
        )

    def _sampler(self) -> Sampler:
        return Partial(_draw, self, self.severity._sampler())


def _draw(claim: DiscountedClaim, size: Sampler, stream: Stream, n: int) -> Array:
    reading = stream.branch(0).uniform(n) * claim.timing._cumulative(claim.horizon)
    return size(stream.branch(1), n) * jnp.exp(-claim.force * claim.timing._time_of(reading))
