"""The law of a model's total at every scale, with no search for a grid.

It is tabulated on eight grids, each 16 times coarser than the last, and each amount is read from
the finest that holds it. Fixed sizes let it run under `jit`.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.scores import if_moving
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.tabulate import tabulate
from jaxrisk.numerics.accuracy import Doubt, Doubted
from jaxrisk.numerics.arithmetic import ratio, root, times
from jaxrisk.numerics.roots import count_above, first_whole_number, searchsorted
from jaxrisk.numerics.special.elementary import log, take
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import drift_of, tangent_only
from jaxrisk.programs.stage import planning_stage

_SIZE = 2**16
_USED = _SIZE // 2  # the far half of a grid holds its rounding noise
_RATIO = 16
_SCALES = np.arange(-1, 7)
_FIRST, _END = _USED // _RATIO, _USED - _RATIO // 2  # of the rows that a coarser grid adds
_ROWS = _END + (len(_SCALES) - 1) * (_END - _FIRST)
_MANY_CLAIMS = 3000


@final
class MultiscaleTable(Doubted):
    """Rising rows, each an atom at its value and some mass spread over its width around it.

    Attributes:
        survival: the mass above each row. What is left after the last falls as a power law.
        later: E[S; above each row].
        spread: the share of each row's mass that is not in its atom.
        moves: zeros, whose slopes are those of the atoms' amounts; or None, for a continuous law.
    """

    values: Array
    widths: Array
    survival: Array
    later: Array
    spread: Array
    moves: Array | None
    tail_index: Array
    doubt: Array

    @staticmethod
    @planning_stage
    def of(loss: Loss) -> "MultiscaleTable":
        reach, claims = _reach(lax.stop_gradient(loss))

        def on_one_grid(step: Array) -> tuple[Any, ...]:
            rows = (table := tabulate(loss, step, _SIZE, "mean", "fft")).rows
            spread = ratio(rows.spread(jnp.arange(_USED)), rows.probs[:_USED])
            moves = drift_of(ratio(1.0, rows.probs[:-1]), table.drift)
            columns = rows.values, sums_from(rows.probs)[1:], lax.stop_gradient(spread), moves
            return jnp.full(_USED, step), *jax.tree.map(lambda x: x[:_USED], columns)

        columns = jax.tree.map(_joined, lax.map(on_one_grid, _steps(reach)))
        widths, values, survival, spread, moves = columns
        survival = lax.cummin(jnp.minimum(survival, 1))
        probs, index = -jnp.diff(survival, prepend=1.0), loss._tail_index()

        # Rounding many claims widens their sum. Where that shows, the exact variance undoes it.
        mean, variance = loss._mean(), loss._var()
        corrects = (claims > 100) & (variance < jnp.inf)
        centre = jnp.where(corrects, mean, 0.0)
        shrink = root(
            ratio(jnp.where(corrects, variance, 1.0), probs @ (values - centre) ** 2, 1.0)
        )
        shrink = jnp.where(corrects & (shrink < 1 - 1e-6) & (survival[0] > 1 - 1e-12), shrink, 1.0)
        values = values + (1 - shrink) * (centre - values)

        excess = times(
            survival[-1] * values[-1], jnp.where(index > 1, 1 + ratio(1.0, index - 1), jnp.inf)
        )
        later = sums_from(probs * values)[1:] + lax.stop_gradient(excess)
        doubt = Doubt.COARSE_MARGIN.when((claims > _MANY_CLAIMS) & ~corrects)
        widths *= shrink
        return MultiscaleTable(values, widths, survival, later, spread, moves, index, doubt)

    def rows(self) -> Rows:
        """With one more row for what lies beyond, at its mean if it has one."""
        beyond = self.survival[-1]
        last = jnp.clip(
            ratio(self.later[-1], beyond), 1.001 * self.values[-1], 1e3 * self.values[-1]
        )
        probs = -jnp.diff(self.survival, prepend=1.0)
        return Rows(
            jnp.append(self.values, last),
            jnp.append(probs, beyond),
            jnp.append(self.widths, 0),
            probs * (1 - self.spread),
        )

    def _mean(self) -> Array:
        return self.later[0] + (1 - self.survival[0]) * self.values[0]

    def _split(self, x: Array) -> Split:
        """The split at the top of the last row whose value is at most x."""
        row = searchsorted(self.values, x, side="right") - 1
        sf, stop_loss = self.survival[row], self.later[row] - x * self.survival[row]
        return Split(1 - sf, sf, self._mean() - stop_loss, stop_loss)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        row = jnp.minimum(count_above(self.survival, upper), len(self.survival) - 1)
        above, spread = take(self.survival, row), take(self.spread, row)
        top = jnp.where(row > 0, take(self.survival, jnp.maximum(row - 1, 0)), 1.0)
        passed = ratio(top - upper, top - above)
        # The atom lies in the middle of its row, or at the start of the first.
        below = jnp.where(row > 0, spread / 2, 0.0)
        rise = ratio(jnp.maximum(passed - (1 - spread + below), 0), spread - below)
        fall = ratio(jnp.maximum(below - passed, 0), below)
        inside = take(self.values, row) + take(self.widths, row) * (rise - fall) / 2
        beyond = self.values[-1] * jnp.exp(log(self.survival[-1] / upper) / self.tail_index)
        return jnp.where(upper < self.survival[-1], beyond, inside)


def _steps(reach: Array) -> Array:
    return reach / _USED * float(_RATIO) ** _SCALES


def _joined(x: Array) -> Array:
    """Each grid takes over where the finer one ends."""
    return jnp.concatenate([x[0, :_END], x[1:, _FIRST:_END].reshape(-1, *x.shape[2:])])


@planning_stage
def line_shares(model: Any) -> Array:
    """Each line's share of the total in each of the table's `rows`."""
    on_one_grid = lambda step: tabulate(model, step, _SIZE, "mean", "fft").parts()[:_USED]
    parts = _joined(lax.map(on_one_grid, _steps(_reach(lax.stop_gradient(model))[0])))
    sums = parts.sum(axis=1, keepdims=True)
    # A row that is empty, or lost in noise, shares as the last sound one does.
    sound = lax.cummax(jnp.where(sums[:, 0] > 0, jnp.arange(len(parts)), 0))
    return ratio(parts, sums, 1 / parts.shape[1])[jnp.append(sound, sound[-1])]


class ScoredRows(NamedTuple):
    """A table's rows as the model's chances move. If none does, the table is not built."""

    values: Array
    survival: Array

    @staticmethod
    def of(chances: Loss) -> "ScoredRows":
        return ScoredRows(*if_moving(_columns, (2, _ROWS), (chances,)))

    def _ends(self, row: Array) -> tuple[Array, Array]:
        """The survival below and above a row. One row more holds all that is beyond."""
        survival = jnp.pad(self.survival, 1, constant_values=(1.0, 0.0))
        return survival[row], survival[row + 1]

    def _moved_level(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        top, bottom = self._ends(count_above(self.survival, upper))
        share = lax.stop_gradient(ratio(upper - bottom, top - bottom))
        return -tangent_only(bottom + share * (top - bottom)), log_of_chance(top - bottom)


def _columns(loss: Loss) -> Array:
    table = MultiscaleTable.of(loss)
    return jnp.stack([table.values, table.survival])


def _reach(loss: Loss) -> tuple[Array, Array]:
    """A power of two above the body of the total, and the mean number of claims."""

    def claims_in(step: Array) -> Array:
        """The sum of the claims, each capped at `step`, in units of `step`."""
        return on_grid(loss, step, 16, "mean").line_sums(lambda law: law.survival[0]).sum()

    claims = claims_in(jnp.asarray(1e-100))
    is_long = lambda k: claims_in(2.0 ** (k - 300)) <= jnp.minimum(claims, 1) * 0.6
    power = first_whole_number(is_long, jnp.full((), 600.0)) - 300
    return jnp.ldexp(1.0, jnp.where(claims > 0, power, 0).astype(int)), claims
