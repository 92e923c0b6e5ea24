"""The covariances and the cumulant generating function of lines under a copula, with no grid."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.mixture import Given, Mixture
from jaxrisk.distributions.count_base import Count
from jaxrisk.distributions.loss import Loss
from jaxrisk.models.margins import Cells, is_settled, masses_in, tail_depth
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.batching import Stacks
from jaxrisk.numerics.kernels import log

_TRUSTED_TAIL = 1e-24


@final
class JoinedMoments(eqx.Module):
    """Each line is cut into cells, whose chances depend on the state of the copula's mixture."""

    lines: Stacks[Loss]
    cells: Cells
    mixture: Mixture
    tail_indices: Array
    tied: Array

    @staticmethod
    def of(lines: Stacks[Loss], copula: Copula) -> "JoinedMoments":
        count = 2048 if all(isinstance(group, Count) for group in lines.groups) else 8192
        cells = lines.collect(lambda line, _: Cells.of(line, count), in_turn=True)
        indices = lax.stop_gradient(lines.collect(lambda line, _: line._tail_index()))
        tied = copula._ties_tails(upper=True)
        mixture = copula._mixture(cells.levels, tail_depth(indices.min(), tied.any()))
        return JoinedMoments(lines, cells, mixture, indices, tied)

    def _masses(self, given: Given) -> Array:
        return masses_in(given, self.cells.means.shape[1])

    def cov(self) -> tuple[Array, Any]:
        """The matrix, and any doubt about it."""
        means, variances = self.lines.collect(lambda line, _: (line._mean(), line._var()))
        centred = self.cells.means - jnp.where(means < jnp.inf, means, self.cells.means.T).T
        between, from_ends = self.mixture.second_moments(
            lambda column, given: self._masses(given) @ centred[column], len(means)
        )
        heaviness = 1 / self.tail_indices[:, None] + 1 / self.tail_indices
        infinite = (self.tied & (heaviness >= 1)) | jnp.isinf(means[:, None] + means)
        size = jnp.abs(between) + means[:, None] * means
        cut_short = ~infinite & (heaviness > 0) & (jnp.abs(from_ends) > 1e-7 * size)
        cov = jnp.where(
            np.eye(len(means), dtype=bool), variances, jnp.where(infinite, jnp.inf, between)
        )
        return cov, Doubt.FRAILTY.when(cut_short.any() | (self.mixture.error > 1e-6))

    def cgf(self, t: Array, bound: Any = False, least_tail: Any = 0.0) -> Array:
        """The lines' own cgfs, which are exact, and what their dependence adds.

        `bound` is as in `Mixture.average`. Amounts past `least_tail` count as the last before it.
        """
        own = self.lines.collect(lambda line, i: line._cgf(t[i]))
        diverges = (own == jnp.inf).any()
        ratios, _ = self._ratios(jnp.where(diverges, 0.0, t), least_tail)
        term = lambda column, given: self._masses(given) @ ratios[column, :, None]
        mean = self.mixture.average(term, ratios.shape[1], bound)[0]
        added = log(jnp.where(mean > 0, mean, jnp.inf))
        return jnp.where(
            diverges,
            jnp.inf,
            own.sum() + jnp.where((t == 0).all(), added - lax.stop_gradient(added), added),
        )

    def _ratios(self, t: Array, least_tail: Any) -> tuple[Array, Array]:
        return jax.vmap(lambda cells, t: cells.tilted(t, least_tail))(self.cells, t)

    def doubt_of_cgf(self, t: Array) -> Any:
        """Whether the answer rests on rounding in the weights, or on tails beyond the cells."""
        own = self.lines.collect(lambda line, i: line._cgf(t[i]))
        settled = is_settled(lambda *variant: self.cgf(t, *variant), _TRUSTED_TAIL)
        settled &= jnp.abs(self._ratios(t, 0.0)[1] - own).sum() <= 1e-3 * jnp.abs(own).sum() + 1e-9
        far = Doubt.FAR_TAIL.when(~settled & (own < jnp.inf).all())
        return jnp.maximum(far, Doubt.FRAILTY.when(self.mixture.error > 1e-6))
