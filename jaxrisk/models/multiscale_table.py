"""The law of a model's total at every scale, with no search for a grid.

It is tabulated on eight grids, each 16 times coarser than the last, and each amount is read from
the finest that holds it. For a total of many claims they start where its law does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.distributions.scores import if_moving
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.lattice.many_claims import Body, variance_of_rounding
from jaxrisk.lattice.tabulate import GridTable, tabulate
from jaxrisk.numerics.accuracy import Doubt, Doubted
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.stacking import Result
from jaxrisk.numerics.roots import count_above, searchsorted
from jaxrisk.numerics.special.elementary import log, take
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.sums import sums_from
from jaxrisk.numerics.tracing import drift_of, tangent_only
from jaxrisk.programs import stage

SIZE = 2**16
_RATIO = 16
_SCALES = np.arange(-1, 7)
_MOST_ERROR = 1e-3


@final
class MultiscaleTable(Doubted):
    """`Rows` whose last one holds all that is beyond the grids, where the tail is a power law.

    Attributes:
        moves: zeros, whose slopes are those of the atoms' amounts; or None, for a continuous law.
    """

    rows: Rows
    moves: Array | None
    tail_index: Array
    doubt: Array

    @staticmethod
    @stage(runs="once")
    def of(
        loss: ExactLoss,
        size: int = SIZE,
        unit: Array | float = 1.0,
        factor: Array | float = 1.0,
        std: Array | None = None,
    ) -> "MultiscaleTable":
        """Its steps are `unit` times a power of two, and `factor` times the usual ones.

        Given a `std` that dwarfs the law's body, they are stretched to reach as far beyond that.
        """

        def columns_of(table: GridTable, used: Array) -> tuple[Any, ...]:
            rows = table.rows
            spread = lax.stop_gradient(ratio(rows.spread(used), rows.probs[used]))
            moves = drift_of(ratio(1.0, rows.probs[:-1]), table.drift)
            columns = rows.values, sums_from(rows.probs)[1:], moves
            return spread, *jax.tree.map(lambda x: x[used], columns)

        scales = _Scales.of(loss, size, unit, factor, std)
        (spread, values, survival, moves), errors = scales.joined(loss, columns_of)
        survival = lax.cummin(_without_noise_past_its_end(jnp.minimum(survival, 1)))
        probs, beyond, index = -jnp.diff(survival, prepend=1.0), survival[-1], loss._tail_index()
        # The last row is at the mean of what it holds, or far out if there is none.
        growth = jnp.where(index > 1, jnp.maximum(1 + ratio(1.0, index - 1), 1.001), 1e3)
        last = growth * lax.stop_gradient(values[-1])
        widths = _joined(jnp.broadcast_to(scales.steps[:, None], (len(_SCALES), size // 2)))
        atoms = probs * (1 - spread)
        rows = Rows(
            jnp.append(values, last), jnp.append(probs, beyond), jnp.append(widths, 0), atoms
        )
        doubt = Doubt.COARSE_MARGIN.when(errors[scales.for_body] > _MOST_ERROR)
        return MultiscaleTable(rows=rows, moves=moves, tail_index=index, doubt=doubt)

    def _if_finite(self, amount: Array) -> Array:
        return jnp.where((self.tail_index > 1) | (self.rows.probs[-1] == 0), amount, jnp.inf)

    def _mean(self) -> Array:
        return self._if_finite(self.rows.expectation(lambda x: x))

    def _split(self, x: Array) -> Split:
        """The split at the top of the last row whose value is at most x."""
        values, probs, *_ = self.rows
        above = searchsorted(values[:-1], x, side="right")
        sf = sums_from(probs)[above]
        stop_loss = self._if_finite(sums_from(probs * values)[above]) - x * sf
        # Past the grids it follows the power law that the quantiles do.
        index, end = self.tail_index, lax.stop_gradient(values[-2])
        is_beyond = (x > end) & (index < jnp.inf)
        far, index = jnp.where(is_beyond, x, end), jnp.where(is_beyond, index, 2.0)
        sf = jnp.where(is_beyond, probs[-1] * jnp.exp(-index * log(far / end)), sf)
        stop_loss = jnp.where(is_beyond, self._if_finite(ratio(far * sf, index - 1)), stop_loss)
        return Split(1 - sf, sf, self._mean() - stop_loss, stop_loss)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.for_draws()._quantile(lower, upper)

    def for_draws(self) -> "DrawTable":
        rows, count = lax.stop_gradient(self.rows), len(self.rows.atoms)
        firsts, with_atoms = np.append(0, _starts(count)), 1 if self.moves is None else count
        return DrawTable(
            survival=sums_from(self.rows.probs)[1:-1],
            firsts=rows.values[firsts],
            steps=rows.widths[firsts],
            spread=1 - ratio(rows.atoms[:with_atoms], rows.probs[:with_atoms], 1.0),
            moves=self.moves,
            tail_index=self.tail_index,
            doubt=self.doubt,
        )


def _starts(rows: int) -> np.ndarray:
    """The first row of each grid but the finest, in a joined table of that many rows."""
    later = len(_SCALES) - 1
    half = (rows + len(_SCALES) * _RATIO // 2) * _RATIO // (_RATIO + later * (_RATIO - 1))
    first, end = half // _RATIO, half - _RATIO // 2
    return end + (end - first) * np.arange(later)


@final
class DrawTable(Doubted):
    """As little of a `MultiscaleTable` as its quantiles need, since a book may hold hundreds.

    Attributes:
        survival: the mass above each row.
        firsts, steps: each grid's first value, and its step.
        spread: the share of each row that is no atom; only the first row's, if no other has one.
    """

    survival: Array
    firsts: Array
    steps: Array
    spread: Array
    moves: Array | None
    tail_index: Array
    doubt: Array

    def _value_and_width(self, row: Array) -> tuple[Array, Array]:
        starts = _starts(len(self.survival))
        grid = searchsorted(starts, row, side="right")
        first, step = take(self.firsts, grid), take(self.steps, grid)
        value = first + step * (row - take(jnp.append(0, starts), grid))
        return value + (0.0 if self.moves is None else take(self.moves, row)), step

    def _quantile(self, lower: Array, upper: Array) -> Array:
        last = len(self.survival) - 1
        row = jnp.minimum(count_above(self.survival, upper), last)
        above, spread = take(self.survival, row), self.spread.at[row].get(mode="fill", fill_value=1)
        top = jnp.where(row > 0, take(self.survival, jnp.maximum(row - 1, 0)), 1.0)
        passed = ratio(top - upper, top - above)
        # The atom lies in the middle of its row, or at the start of the first.
        below = jnp.where(row > 0, spread / 2, 0.0)
        rise = ratio(jnp.maximum(passed - (1 - spread + below), 0), spread - below)
        fall = ratio(jnp.maximum(below - passed, 0), below)
        value, width = self._value_and_width(row)
        end, _ = self._value_and_width(jnp.array(last))
        is_beyond = upper < self.survival[-1]
        # A side that is not taken must stay finite, or reverse mode would give NaN.
        rarity = jnp.where(is_beyond, self.survival[-1], upper) / upper
        beyond = end * jnp.exp(log(rarity) / self.tail_index)
        return jnp.where(is_beyond, beyond, value + width * (rise - fall) / 2)


class _Scales(NamedTuple):
    """Each grid's step, and the point from which it is read."""

    steps: Array
    firsts: Array
    size: int

    @staticmethod
    def of(
        loss: ExactLoss,
        size: int,
        unit: Array | float = 1.0,
        factor: Array | float = 1.0,
        std: Array | None = None,
    ) -> "_Scales":
        origin, length = Body.of(loss)
        if std is not None:
            length = jnp.where((std > _RATIO * length) & (std < jnp.inf), std, length)
        # Far from zero there is nothing for a finer grid than the body's to find.
        from_zero = jnp.ldexp(unit, jnp.ceil(jnp.log2(length / unit) - 1e-9).astype(int))
        length = factor * jnp.where(origin > 0, _RATIO * length, from_zero)
        steps = lax.stop_gradient(length / (size // 2) * float(_RATIO) ** _SCALES)
        firsts = [jnp.floor(origin / steps[0])]
        for _ in _SCALES[1:]:  # rounding up keeps their rows apart
            firsts.append(jnp.ceil(firsts[-1] / _RATIO))
        return _Scales(steps, jnp.stack(firsts), size)

    @property
    def for_body(self) -> Array:
        """Which grid is the first to hold the body."""
        return jnp.where(self.firsts[0] > 0, 0, 1)

    def joined(
        self, loss: ExactLoss, read: Callable[[GridTable, Array], Result]
    ) -> tuple[Result, Array]:
        """What `read` gives of the rows in use, and the error that each grid may leave.

        Only half of a grid is used, since the far half holds its rounding noise.
        """

        def on_one_grid(pair: tuple[Array, Array]) -> tuple[Result, Array]:
            step, first = pair
            table = tabulate(loss, step, self.size, "mean", "fft", step * (first + 0.5))
            used = (first - table.fft.first).astype(int) + jnp.arange(self.size // 2)
            error = jnp.where(used[-1] < self.size, table.error, 1.0)
            if table.form.is_costly():  # its claims keep all the variance that rounding adds
                error = jnp.maximum(error, _widening(loss, table, step))
            return read(table, jnp.minimum(used, self.size - 1)), error

        columns, errors = lax.map(on_one_grid, (self.steps, self.firsts))
        return jax.tree.map(_joined, columns), errors


def _without_noise_past_its_end(survival: Array) -> Array:
    """A law that drops from a clear atom to noise ends there. A cgf would magnify that noise."""
    drops = (survival < 1e-15) & (jnp.roll(survival, 1) > 1e-9) & (survival.min() == 0)
    is_past = drops.any() & (jnp.arange(len(survival)) >= drops.argmax())
    return jnp.where(is_past, 0.0, survival)


def _widening(loss: ExactLoss, table: GridTable, step: Array) -> Array:
    loss, (values, probs, *_) = lax.stop_gradient((loss, table.rows))
    return ratio(variance_of_rounding(loss, step), 2 * probs @ (values - probs @ values) ** 2)


def _joined(x: Array) -> Array:
    """Each grid takes over where the finer one ends."""
    first, end = x.shape[1] // _RATIO, x.shape[1] - _RATIO // 2
    return jnp.concatenate([x[0, :end], x[1:, first:end].reshape(-1, *x.shape[2:])])


@stage(runs="once")
def line_shares(model: ExactLoss) -> Array:
    """Each line's share of the total in each of the table's `rows`."""
    parts, _ = _Scales.of(model, SIZE).joined(model, lambda table, used: table.parts()[used])
    sums = parts.sum(axis=1, keepdims=True)
    # A row that is empty, or lost in noise, shares as the last sound one does.
    sound = lax.cummax(jnp.where(sums[:, 0] > 0, jnp.arange(len(parts)), 0))
    return ratio(parts, sums, 1 / parts.shape[1])[jnp.append(sound, sound[-1])]


class ScoredRows(NamedTuple):
    """A table's rows as the model's chances move. If none does, the table is not built."""

    values: Array
    survival: Array

    @staticmethod
    def of(chances: ExactLoss) -> "ScoredRows":
        (rows,) = jax.eval_shape(_joined, np.empty((len(_SCALES), SIZE // 2))).shape
        return ScoredRows(*if_moving(_columns, (2, rows), (chances,)))

    def _ends(self, row: Array) -> tuple[Array, Array]:
        """The survival below and above a row. One row more holds all that is beyond."""
        survival = jnp.pad(self.survival, 1, constant_values=(1.0, 0.0))
        return survival[row], survival[row + 1]

    def _moved_level(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        top, bottom = self._ends(count_above(self.survival, upper))
        share = lax.stop_gradient(ratio(upper - bottom, top - bottom))
        return -tangent_only(bottom + share * (top - bottom)), log_of_chance(top - bottom)


def _columns(loss: ExactLoss) -> Array:
    rows = MultiscaleTable.of(loss).rows
    return jnp.stack([rows.values[:-1], sums_from(rows.probs)[1:-1]])
