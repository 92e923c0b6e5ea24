"""The covariances and the cumulant generating function of lines under a copula, with no grid.

Each line is cut into cells at its quantiles. Given the state of the copula's mixture the lines are
independent, so the mean of a product is the mean over states of a product of conditional means.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.copulas.base import MANY_FACTORS, Copula, MomentRules
from jaxrisk.copulas.elliptical.mehler import Mehler
from jaxrisk.copulas.frailty.mixture import Mixture
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.counts.base import Count
from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.models.margins import Cells, doubt_of_mixed_cgf, few_values, margin_of
from jaxrisk.numerics.accuracy import Doubt, Figure, worst
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.programs import Module, stage

_TRUSTED_TAIL = 1e-24
_NOISE = 1e-14  # the chance near which the table of a line ends
_LEVERAGE = 100  # a covariance's error over its mean's, for the widest lognormals


@final
class JoinedMoments(Module):
    """Each line is cut into cells, whose chances depend on the state of the copula's mixture.

    A copula that is no mixture may still have covariances.
    """

    lines: Stacks[ExactLoss]
    cells: Cells
    mixture: Mixture | None
    pairs: Mehler | None  # what gives the covariances, if the mixture does not
    cov: Array
    doubt_of_cov: ArrayLike

    @staticmethod
    def of(components: Sequence[ExactLoss], copula: Copula) -> "JoinedMoments":
        lines, cells, exact = _margins(components, few_values(components))
        cells = cells.compacted()
        (mixture, pairs, infinite), tied = _rules(copula._examined(), cells.levels, exact.indices)
        mixture = mixture and mixture.for_means()
        is_tabled = np.array([not isinstance(line, Distribution) for line in components])
        cov = _cov(cells, pairs or mixture, infinite, tied, is_tabled, exact)
        return JoinedMoments(lines, cells, mixture, pairs, *cov)

    def _mixture(self) -> Mixture:
        if self.mixture is None:
            raise NeedsSimulation(MANY_FACTORS)
        return self.mixture

    def cgf(self, t: Array) -> Figure:
        return self.cgf_from(self.lines.collect(lambda line, i: line._cgf(t[i])), t)

    def cgf_from(self, of_lines: Figure, t: Array) -> Figure:
        """Given each line's own. `t` has an entry for each line, or for each of its cells."""
        line_cgfs, doubt = of_lines
        held = lax.stop_gradient((with_fields(self, lines=None, pairs=None), line_cgfs, t))
        return Figure(self._mixed_cgf(line_cgfs, t), worst(doubt, _doubt_of_tail(*held)))

    def cov_with_others(self, line: Array, centred: Array) -> Array:
        """That of a part of one line, with these amounts in its cells, and all the other lines."""
        amounts, is_other = self.cells.means, jnp.arange(len(self.cov)) != line
        values = amounts - (amounts * self.cells.probs).sum(axis=1, keepdims=True)
        is_finite = jnp.where(is_other, self.cov[line], 0.0).sum() < jnp.inf
        values = values.at[line].set(jnp.where(is_finite, centred, 0.0))
        between, _ = (self.pairs or self._mixture()).second_moments(values, jnp.array(False))
        return jnp.where(is_finite, jnp.where(is_other, between[line], 0.0).sum(), jnp.inf)

    def _mixed_cgf(
        self,
        line_cgfs: Array,
        t: Array,
        bound: Array | bool = False,
        least_tail: Array | float = 0.0,
    ) -> Array:
        """The `line_cgfs`, which are exact, and what their dependence adds.

        `bound` is as in `Mixture.average`. Amounts past `least_tail` count as the last before it.
        """
        diverges = (line_cgfs == jnp.inf).any()
        ratios, _ = self._ratios(jnp.where(diverges, 0.0, t), least_tail)
        mean = lax.cond(
            in_any_member(~diverges),
            lambda: _mean_product(self._mixture(), ratios, jnp.asarray(bound)),
            lambda: jnp.ones(()),
        )
        added = log(jnp.where(mean > 0, mean, jnp.inf))
        return jnp.where(
            diverges,
            jnp.inf,
            line_cgfs.sum() + jnp.where((t == 0).all(), added - lax.stop_gradient(added), added),
        )

    def _ratios(self, t: Array, least_tail: Array | float) -> tuple[Array, Array]:
        return jax.vmap(lambda cells, t: cells.tilted(t, least_tail))(self.cells, t)


@stage
def _doubt_of_tail(joined: JoinedMoments, line_cgfs: Array, t: Array) -> Array:
    """Whether a cgf rests on rounding in the weights, or on tails beyond the cells."""
    check = lambda: doubt_of_mixed_cgf(partial(joined._mixed_cgf, line_cgfs, t), _TRUSTED_TAIL)
    # So near zero, nothing is large enough to matter.
    far = lax.cond(jnp.abs(line_cgfs).sum() < 1e-11, lambda: Doubt.NONE.when(True), check)
    missed = jnp.abs(joined._ratios(t, 0.0)[1] - line_cgfs).sum()
    far = jnp.maximum(far, Doubt.FAR_TAIL.when(missed > 1e-3 * jnp.abs(line_cgfs).sum() + 1e-9))
    far *= (line_cgfs < jnp.inf).all()
    return jnp.maximum(far, Doubt.FRAILTY.when(joined._mixture().error > 1e-6))


class _Summaries(NamedTuple):
    """Each line's exact moments, and its tail index."""

    means: Array
    variances: Array
    indices: Array


@stage
def _margins(
    components: Sequence[ExactLoss], tops: Array | None
) -> tuple[Stacks[ExactLoss], Cells, _Summaries]:
    lines = stacked(components)
    summary = lambda x, _: _Summaries(x._mean(), x._var(), lax.stop_gradient(x._tail_index()))
    means, variances, _ = exact = lines.collect(summary)
    if tops is not None:
        return lines, lines.collect(lambda x, i: Cells.up_to(x, jnp.asarray(tops)[i])), exact
    count = 2048 if all(isinstance(group, Count) for group in lines.groups) else 8192
    cut = lambda line, i: Cells.of(margin_of(line, means[i], variances[i]), count)
    return lines, lines.collect(cut, in_turn=True), exact


@stage
def _rules(copula: Copula, levels: LogTails, tail_indices: Array) -> tuple[MomentRules, Array]:
    return copula._moment_rules(levels, tail_indices), copula._ties_tails(upper=True)


@stage
def _cov(
    cells: Cells,
    rule: Mehler | Mixture,
    infinite: Array,
    tied: Array,
    is_tabled: Array,
    exact: _Summaries,
) -> Figure:
    means, variances, indices = exact
    centred = cells.means - jnp.where(means < jnp.inf, means, cells.means.T).T
    is_heavy = jnp.minimum(indices[:, None], indices) < jnp.inf
    between, missed = rule.second_moments(centred, is_heavy)
    infinite |= jnp.isinf(means[:, None] + means)
    is_own, size = jnp.eye(len(means), dtype=bool), jnp.abs(between) + means[:, None] * means
    cov = jnp.where(is_own, variances, jnp.where(infinite, jnp.inf, between))
    is_cut = is_tabled & (indices == jnp.inf)  # a power tail is continued
    meets_heavy = tied & ~infinite & is_cut[:, None] & (indices < jnp.inf)
    carried = jnp.where(meets_heavy, ratio(_past_the_noise(cells), size), 0.0)
    lost = _lost_in_cells(cells, centred, between, tied, is_cut, exact)
    lost, missed = (jnp.where(infinite | is_own, 0.0, x) for x in (lost, ratio(missed, size)))
    return Figure(cov).doubted(
        Doubt.FRAILTY.when((missed > 1e-7).any() | (rule.error > 1e-6)),
        Doubt.TIED_TAILS.when((lost + carried > 1e-3).any()),
        Doubt.LOST_COV.when((lost + (indices <= 2) * carried + is_heavy * missed > 1e-2).any()),
    )


def _lost_in_cells(
    cells: Cells, centred: Array, between: Array, tied: Array, is_cut: Array, exact: _Summaries
) -> Array:
    """Each covariance's relative error, from the moments that a table lacks or its noise adds."""
    means, variances, _ = exact
    unseen = jnp.abs(variances - (cells.probs * centred * centred).sum(axis=1))
    unseen = jnp.where(variances < jnp.inf, ratio(unseen, variances + (means / 100) ** 2), 0.0)
    corr = ratio(jnp.abs(between), jnp.sqrt(jnp.outer(variances, variances)))
    unseen_mean = jnp.where(is_cut, ratio(jnp.abs((cells.probs * centred).sum(axis=1)), means), 0.0)
    return (
        jnp.where(tied, 1.0, corr) * jnp.sqrt(jnp.outer(unseen, unseen)) + _LEVERAGE * unseen_mean
    )


def _past_the_noise(cells: Cells) -> Array:
    """Each line's amount where a table fades into noise, times each line's mean from there up."""
    upper, amounts, probs = cells.levels.upper, cells.means, cells.probs
    fades = jnp.where((upper > _NOISE) & (upper < 1e3 * _NOISE), amounts, 0.0).max(axis=1)
    return jnp.outer(fades, jnp.where(upper < _NOISE, probs * amounts, 0.0).sum(axis=1))


@stage
def _mean_product(mixture: Mixture, values: Array, bound: Array) -> Array:
    return mixture.mean_product(values, bound)[0]
