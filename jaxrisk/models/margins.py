"""The law of one line, as a copula needs it: its quantiles, and its levels at chosen amounts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.frailty.leaves import FEW_LEVELS
from jaxrisk.distributions.base import Distribution, Margin, Quantiles, ScoredMargin
from jaxrisk.distributions.capability import require
from jaxrisk.distributions.counts.classical import Binomial
from jaxrisk.distributions.loss import ExactLoss, Loss
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import amounts_of, chances_of, is_scoring
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.models.far_tail import with_far_tail
from jaxrisk.models.multiscale_table import MultiscaleTable, ScoredRows
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.loops.padding import power_of_four
from jaxrisk.numerics.quadrature import tail_mesh
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.tracing import refuse_gradient, tangent_only
from jaxrisk.programs import is_concrete, stage

_RAREST = 1e-18
_MANY_LINES = 16  # fewer do not repay programs of their own
_FEW_VALUES = FEW_LEVELS - 1


class Cells(NamedTuple):
    """A law cut at its quantiles: the level at the top of each cell, and the mean within it."""

    levels: LogTails
    means: Array

    @staticmethod
    @stage
    def of(law: Margin, count: int) -> "Cells":
        lower, upper, _ = tail_mesh(count - 2)
        tops = jnp.minimum(lax.stop_gradient(law)._quantile(lower, upper), 1e150)
        return Cells.up_to(law, lax.cummax(lax.stop_gradient(tops)))

    @staticmethod
    def up_to(law: Margin, tops: Array) -> "Cells":
        """With one more cell above the last of the `tops`."""
        cdf, sf, _, stop_loss = law._split(tops * (1 + 1e-12))
        later = jnp.where(stop_loss < jnp.inf, stop_loss, 0.0) + tops * (1 + 1e-12) * sf
        mean = jnp.where(law._mean() < jnp.inf, law._mean(), 0.0)
        amounts = -jnp.diff(later, prepend=mean[None], append=0.0)
        probs = -jnp.diff(sf, prepend=1.0, append=0.0)
        # Far down the lower tail these differences have no digits left, and the cell's ends serve.
        probs = jnp.where(probs > 1e-12 * jnp.append(1.0, sf), probs, 0.0)
        # A quotient's derivatives raise its divisor to powers, which far up the tail underflow.
        scale = lax.stop_gradient(ratio(1.0, jnp.where(probs > 1e-140, probs, 0.0)))
        moving = ratio(scale * amounts, scale * probs)
        means = lax.stop_gradient(ratio(amounts, probs))
        within = jnp.clip(means, jnp.append(0.0, tops), jnp.append(tops, 2 * tops[-1]))
        levels = LogTails.of(jnp.append(cdf, 1.0), jnp.append(sf, 0.0))
        return Cells(levels, lax.stop_gradient(within) + tangent_only(moving))

    def compacted(self) -> "Cells":
        """Stacked cells without the empty ones, which are most of those of a law with few atoms."""
        if not is_concrete(self):
            return self
        lower, upper, means = map(np.asarray, (*self.levels, self.means))
        is_empty = (np.diff(lower, prepend=np.nan) == 0) & (np.diff(upper, prepend=np.nan) == 0)
        needed = (~is_empty).sum(axis=1, keepdims=True)
        room = power_of_four(needed.max())
        if room >= means.shape[1]:
            return self
        order = np.argsort(is_empty, axis=1, stable=True)
        kept = np.take_along_axis(order, np.minimum(np.arange(room), needed - 1), axis=1)
        lower, upper, means = (
            constant(np.take_along_axis(x, kept, 1)) for x in (lower, upper, means)
        )
        return Cells(LogTails(lower, upper), means)

    @property
    def probs(self) -> Array:
        return -jnp.diff(self.levels.upper, prepend=1.0)

    def tilted(self, t: Array, least_tail: Array | float) -> tuple[Array, Array]:
        """exp(t x) over its mean in each cell, and the log of that mean.

        Amounts past `least_tail` count as the last before it.
        """
        kept = (self.probs > 0) & (self.levels.upper + self.probs > least_tail)
        largest = jnp.where(kept, self.means, 0.0).max()
        exponents = t * jnp.where(self.means > largest, largest, self.means)
        top = lax.stop_gradient(exponents + log(jnp.maximum(self.probs, 0))).max()
        terms = jnp.exp(jnp.minimum(exponents - top, 690))
        return terms / (self.probs @ terms), top + log(self.probs @ terms)


def few_values(lines: Sequence[Loss]) -> Array | None:
    """A row of values for each line, if they are many and each is known to have few, like loans.

    A value below a line's least would have a huge term in a cgf, which could only cancel.
    """
    if len(lines) < _MANY_LINES or not is_concrete(lines):
        return None
    rows = []
    for line in lines:
        if isinstance(line, Binomial) and (trials := float(np.asarray(line.n))) < _FEW_VALUES:
            rows.append(np.arange(trials if np.asarray(line.p) == 1 else 0, trials + 1))
        elif isinstance(line, Discrete) and len(line.values) <= _FEW_VALUES:
            rows.append(line._atom_amounts(0))
        else:
            return None
    room = 3 if max(map(len, rows)) <= 3 else _FEW_VALUES
    return constant([np.pad(row, (0, room - len(row)), "edge") for row in rows])


def doubt_of_mixed_cgf(cgf: Callable[[Array, Array], Array], trusted_tail: float) -> Array:
    """Whether `cgf(bound, least_tail)` rests on noise in the weights or on far tails."""
    variants = np.array([False, True, False]), np.array([0, 0, trusted_tail])
    value, bound, capped = lax.map(lambda variant: cgf(*variant), variants)
    holds = lambda rtol: (
        (bound - value < np.log(5e6 * rtol))
        & (jnp.abs(capped - value) < rtol * jnp.abs(value) + 1e-9)
    )
    return jnp.maximum(Doubt.FAR_TAIL.when(~holds(1e-5)), Doubt.LOST_CGF.when(~holds(1e-3)))


class ListedCounts(NamedTuple):
    """A count's levels just below `first` and at each value from there on.

    Attributes:
        needs: how many of those values have any mass.
        error: the mass that is left after the last.
    """

    first: Array
    needs: Array
    levels: LogTails
    error: Array

    size = 2**14

    @staticmethod
    def room_for(needs: Array) -> int:
        """It is all of `size` if they are not known."""
        if not is_concrete(needs):
            return ListedCounts.size
        return power_of_four(np.asarray(needs).max())

    @staticmethod
    @stage
    def of(line: ExactLoss) -> "ListedCounts":
        law, size = margin_of(line, jnp.zeros(()), jnp.full((), jnp.inf)), ListedCounts.size
        first = lax.stop_gradient(law)._quantile(jnp.full(1, _RAREST), jnp.ones(1))
        first = jnp.floor(lax.stop_gradient(first[0]))
        cdf, sf = law._split(first - 0.5 + jnp.arange(size + 64))[:2]
        needs = jnp.minimum((sf > _RAREST).sum(), size)
        return ListedCounts(first, needs, LogTails.of(cdf, sf), lax.stop_gradient(sf[size]))


def margin_of(line: ExactLoss, mean: Array, variance: Array) -> Margin:
    """The line itself if it is a distribution, or else a table of its total."""
    return line if isinstance(line, Distribution) else with_far_tail(line, mean, variance)


def margin_for_draws(line: Loss) -> tuple[Quantiles, ScoredMargin | None]:
    """The second is None if there is nothing to score."""
    if isinstance(line, Distribution):
        return amounts_of(line)._for_quantiles(), chances_of(line)
    line = require(line, ExactLoss)
    amounts, chances = amounts_of(line), chances_of(line)
    if is_scoring() and line._is_costly():
        reason = (
            "a copula's line that holds a copula of its own is too large a table; use aggregate"
        )
        amounts, chances = refuse_gradient(line, reason), None
    table = MultiscaleTable.of(amounts).for_draws()
    if chances is None:
        return table, None
    rows = ScoredRows.of(chances)
    moves = tangent_only(rows.values) + (0.0 if table.moves is None else table.moves)
    return with_fields(table, moves=moves), rows
