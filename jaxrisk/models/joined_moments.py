"""The covariances and the cumulant generating function of lines under a copula, with no grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.mixture import Mixture, Term
from jaxrisk.distributions.count_base import Count
from jaxrisk.distributions.discrete import padded_alike
from jaxrisk.distributions.loss import Loss
from jaxrisk.models.margins import Cells, is_settled, masses_in, tail_depth
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.batching import Stacks
from jaxrisk.numerics.kernels import log
from jaxrisk.numerics.logspace import Level
from jaxrisk.numerics.skipping import in_any_member
from jaxrisk.programs.stage import stage

_TRUSTED_TAIL = 1e-24
_MOST_CHANCES = 2**24  # a larger table is not kept, and each pass works its entries out again


@final
class JoinedMoments(eqx.Module):
    """Each line is cut into cells, whose chances depend on the state of the copula's mixture."""

    lines: Stacks[Loss]
    cells: Cells
    mixture: Mixture
    chances: "_Chances | None"
    cov: Array
    doubt_of_cov: Array

    @staticmethod
    def of(components: Sequence[Loss], copula: Copula) -> "JoinedMoments":
        lines, cells, moments = _margins(components)
        cells = cells.compacted()
        mixture, tied = _mixture(copula, cells.levels, moments[2])
        mixture = mixture.trimmed()
        fits = cells.means.size * mixture.weights.shape[1] <= _MOST_CHANCES
        chances = _chances(mixture, cells.means.shape[1]) if fits else None
        cov = _cov(cells.means, mixture, chances, tied, *moments)
        return JoinedMoments(lines, cells, mixture, chances, *cov)

    def cgf(self, t: Array, bound: Any = False, least_tail: Any = 0.0) -> Array:
        """The lines' own cgfs, which are exact, and what their dependence adds.

        `bound` is as in `Mixture.average`. Amounts past `least_tail` count as the last before it.
        """
        own = self.lines.collect(lambda line, i: line._cgf(t[i]))
        diverges = (own == jnp.inf).any()
        ratios, _ = self._ratios(jnp.where(diverges, 0.0, t), least_tail)
        mean = lax.cond(
            in_any_member(~diverges),
            lambda: _mean_product(self.mixture, self.chances, ratios, jnp.asarray(bound)),
            lambda: jnp.ones(()),
        )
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
        check = lambda: is_settled(lambda *variant: self.cgf(t, *variant), _TRUSTED_TAIL)
        # So near zero, nothing is large enough to matter.
        settled = lax.cond(jnp.abs(own).sum() < 1e-11, lambda: jnp.asarray(True), check)
        settled &= jnp.abs(self._ratios(t, 0.0)[1] - own).sum() <= 1e-3 * jnp.abs(own).sum() + 1e-9
        far = Doubt.FAR_TAIL.when(~settled & (own < jnp.inf).all())
        return jnp.maximum(far, Doubt.FRAILTY.when(self.mixture.error > 1e-6))


@stage
def _margins(components: Sequence[Loss]) -> tuple[Stacks[Loss], Cells, tuple[Array, ...]]:
    """The lines, their cells, and their means, variances and tail indices."""
    lines = Stacks.of(padded_alike(components))
    count = 2048 if all(isinstance(group, Count) for group in lines.groups) else 8192
    cells = lines.collect(lambda line, _: Cells.of(line, count), in_turn=True)
    moments = lambda line, _: (line._mean(), line._var(), lax.stop_gradient(line._tail_index()))
    return lines, cells, lines.collect(moments)


@stage
def _mixture(copula: Copula, levels: Level, tail_indices: Array) -> tuple[Mixture, Array]:
    tied = copula._ties_tails(upper=True)
    return copula._mixture(levels, tail_depth(tail_indices.min(), tied.any())), tied


class _Chances(NamedTuple):
    """For each of `columns`, the chance of each of its cells in each state."""

    columns: Array
    table: Array


@stage
def _chances(mixture: Mixture, cells: int) -> _Chances:
    return _Chances(*mixture.listed(lambda _, given: masses_in(given, cells)))


def _conditional_means(chances: _Chances | None, values: Array) -> tuple[Term, int]:
    """A term for the mean of a line's `values` over its cells, and the entries that it reads."""
    if chances is None:
        cells = values.shape[1]
        return lambda column, given: masses_in(given, cells) @ values[column], cells
    means = jnp.einsum("lsc,lc->ls", chances.table, values[chances.columns])
    means = means[jnp.argsort(chances.columns)]
    return lambda column, given: means[column, given.states], 1


@stage
def _cov(
    amounts: Array,
    mixture: Mixture,
    chances: _Chances | None,
    tied: Array,
    means: Array,
    variances: Array,
    indices: Array,
) -> tuple[Array, Array]:
    """The matrix, and any doubt about it, from the amount in each cell."""
    centred = amounts - jnp.where(means < jnp.inf, means, amounts.T).T
    between, from_ends = mixture.second_moments(_conditional_means(chances, centred)[0], len(means))
    heaviness = 1 / indices[:, None] + 1 / indices
    infinite = (tied & (heaviness >= 1)) | jnp.isinf(means[:, None] + means)
    size = jnp.abs(between) + means[:, None] * means
    cut_short = ~infinite & (heaviness > 0) & (jnp.abs(from_ends) > 1e-7 * size)
    cov = jnp.where(
        jnp.eye(len(means), dtype=bool), variances, jnp.where(infinite, jnp.inf, between)
    )
    return cov, Doubt.FRAILTY.when(cut_short.any() | (mixture.error > 1e-6))


@stage
def _mean_product(mixture: Mixture, chances: _Chances | None, values: Array, bound: Array) -> Array:
    """The mean of the product, over the lines, of the value in the cell that each falls in."""
    term, cost = _conditional_means(chances, values)
    return mixture.average(lambda column, given: term(column, given)[:, None], cost, bound)[0]
