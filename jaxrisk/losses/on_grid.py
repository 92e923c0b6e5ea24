"""The table of the exact engine, and what it knows of its own limits."""

from collections.abc import Hashable
from dataclasses import replace
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jaxrisk
from jaxrisk.distributions.base import DistortionFunction
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.moments import Reading
from jaxrisk.distributions.printable import Printable, with_fields
from jaxrisk.distributions.tables.rows import Rows, scaled_rows
from jaxrisk.lattice.discretization import ON_GRID
from jaxrisk.lattice.grid import Grid
from jaxrisk.lattice.grid_error import doubling_error
from jaxrisk.lattice.tabulate import GridTable, tabulate
from jaxrisk.losses.base import Losses, OwnLines
from jaxrisk.losses.reread import OnAGrid, Rereading
from jaxrisk.losses.single_amounts import Lookup, Table
from jaxrisk.models.base import WeightedTotal, regrouped, rescaled
from jaxrisk.models.derived.regrouped import GroupedForm
from jaxrisk.models.lines import Factors, Grouping
from jaxrisk.numerics.accuracy import NO_DOUBT, Doubt, Figure, warn, worst
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import NUMBER, Numbers
from jaxrisk.numerics.tracing import as_known, known, refuse_gradient
from jaxrisk.programs import remembered, stage

_FEWEST_STEPS = 4
"""A quantile nearer to zero than this many steps can be off by a percent."""

_NEGLIGIBLE_MASS = 1e-12
_TOLERANCE = 1e-4
_CLEAR_OF_NOISE = 100


@final
class GridDiagnostics(Printable):
    """The accuracy of a table from `aggregate`.

    Attributes:
        step: the grid's step.
        size: its number of points.
        mass_beyond: the probability that the total lies beyond it.
        error: an estimate of the largest relative error of VaR and TVaR from the median up to
            `level`: their change when the step is doubled. It is zero for an exact discrete law,
            and infinite if the grid does not reach `level`.
        level: the level that was passed to `aggregate`.
    """

    step: Array
    size: int = eqx.field(static=True)
    mass_beyond: Array
    error: Array
    level: Array


@final
class GridLosses(OnAGrid):
    """A total on a grid. Its last row holds the mass beyond the grid, at the mean of that mass.

    Attributes:
        total: the model, which gives the variance and cgf that no table of finite reach can.
        coarse_below: on a chosen grid, the amount under which VaR from the median up is unchecked.
        unit: what `scaled` has multiplied the table by.
    """

    table: GridTable
    total: WeightedTotal
    grid: Grid
    level: Array
    coarse_below: Array | None
    unit: Array

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.total.model.lines

    @property
    def diagnostics(self) -> GridDiagnostics:
        grid = self.grid
        doubled = tabulate(*grid._laid_out(self.total.model, 2), "fft", grid._highest)
        error, _ = doubling_error(self._rows(), scaled_rows(doubled.rows, self.unit), self.level)
        error = jnp.where(self.table.exact & jnp.isfinite(error), 0.0, error)
        return GridDiagnostics(self._step(), grid.size, self.probs[-1], error, self.level)

    def pmf(self, x: Numbers) -> Array:
        if self.coarse_below is None:
            self._check_atoms(x)
        return super().pmf(x)

    def _reread(self, x: np.ndarray, for_pmf: bool) -> Rereading:
        if self.coarse_below is None or self.table.exact or self.table.fft.first:
            return None
        return _lookup(self).at(x / float(self.unit), for_pmf)

    def _check_atoms(self, x: Numbers) -> None:
        """Warn if `x` may be a sum of amounts of which some were spread over the grid."""
        held = as_known((NUMBER.check("x", x), self.unit, self.grid.step, self.table.rows.widths))
        model = as_known(self.total.model)
        if held is None or model is None or not np.any(held[3]):
            return
        amounts, unit, step = map(np.asarray, held[:3])
        is_off = lambda x: np.abs(x / step - np.round(x / step)) > ON_GRID * x / step
        first_stray = lambda x: x[is_off(x)].min(initial=np.inf) * (1 - ON_GRID)
        one, two = (first_stray(model._atom_amounts(x)) for x in (_NEGLIGIBLE_MASS, 1e-6))
        amounts = amounts[np.isfinite(amounts)] / unit
        # It takes two amounts that are off the grid to land on it again.
        if (amounts >= np.where(is_off(amounts), one, 2 * two)).any():
            warn(
                f"the amount {unit * one / (1 - ON_GRID):.10g} is not on the grid, so pmf misses "
                "the atoms of the totals that include it; round the amounts to a common step"
            )

    def _each_line(self) -> OwnLines:
        return OwnLines(self.total.model, self.unit, self.level)

    def _regrouped(self, grouping: Grouping) -> "GridLosses":
        model = regrouped(self.total.model, grouping, None)
        form, weights = GroupedForm(self.table.form, grouping), _each(self.unit, len(model.lines))
        return replace(
            self,
            table=replace(self.table, form=form, lines=None),
            total=WeightedTotal(model, weights),
        )

    def _scaled_lines(self, factors: Factors) -> Losses:
        model = rescaled(self.total.model, factors)
        grid = self.grid if self.coarse_below is None else None
        return jaxrisk.aggregate(model, grid, level=self.level)._scaled(self.unit)

    def _rows(self) -> Rows:
        return self.table.rows

    def _step(self) -> Array:
        return self.unit * self.grid.step

    def _end(self) -> Array:
        return self._step() * (self.table.fft.first + self.grid.size)

    def _for_shares(self) -> "GridLosses":
        return self if len(self.lines) == 1 else with_fields(self, table=self.table.for_shares())

    def _parts(self) -> Array:
        if len(self.lines) == 1:
            return times(self.probs, self.values)[:, None]
        return self.unit * self.table.parts()

    def _weigh_parts(self, weights: Array) -> Array:
        if len(self.lines) == 1:  # the line is the total, so its transform need not be read again
            return _weigh_total(self.probs, self.values, weights)
        return self.table.weigh_parts(weights, self.unit)

    def _reduced(self, reading: Reading) -> "GridLosses":
        total = None if reading in ("law", "mean") else self.total._reduced(reading)
        return with_fields(self, table=with_fields(self.table, form=None), total=total)

    def _reweighted(self, values: Array, weights: Array) -> "GridLosses":
        table = replace(self.table, rows=self._rows()._replace(values=values))
        total = self.total and replace(self.total, weights=self.total.weights * weights)
        return replace(self, table=table, total=total)

    def _scaled(self, c: Array) -> "GridLosses":
        table = replace(self.table, rows=scaled_rows(self._rows(), c))
        total = replace(self.total, weights=c * self.total.weights)
        return replace(self, table=table, total=total, unit=c * self.unit)

    def _var(self) -> Array:
        exact = self.total._var()
        if self.grid.rule == "mean":
            return exact
        return jnp.where(jnp.isinf(exact), exact, super()._var())

    def _third_cumulant(self) -> Array:
        return self.total._third_cumulant()

    def _tail_index(self) -> Array:
        return super()._tail_index() if self.total is None else self.total._tail_index()

    def _cgf(self, t: Array) -> Figure:
        return self.total._cgf(t)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        rows = self._rows()
        if self.grid.rule in ("upper", "lower"):
            rows = refuse_gradient(rows, "a bounding rule makes VaR jump; use the mean rule")
        return rows.quantile(upper)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        premium, mass = self._rows().distorted_mean(g), self.probs[-1]
        # The last row stands for a whole tail. See what a thinner, longer one would change.
        change = jnp.abs(16 * g(mass / 16) - g(mass))
        change = jnp.where(change > 1e-12 * g(mass), change, 0.0)
        from_shape = times(change, jnp.maximum(self.values[-1] - self._end(), self._step()))
        # Past its last row a fading law goes on unseen, for about a sixteenth of its length.
        from_noise = g(self._unseen_mass()) * self.values[self.table.last_row] / 16
        infinite = jnp.isinf(premium) & (g(mass / 16) * 16 >= g(mass) * (1 - 1e-12))
        doubtful = ~infinite & (from_shape + from_noise >= _TOLERANCE * premium) & (premium > 0)
        return Figure(premium, Doubt.BEYOND_GRID.when(doubtful))

    def _unseen_mass(self) -> Array:
        """The tail that noise may hide. There is none if the law ends well clear of the noise."""
        fades = self.probs[self.table.last_row] < _CLEAR_OF_NOISE * self.table.noise
        return jnp.where(fades, self.table.noise, 0.0)

    def _doubt_at(self, x: Array) -> Array:
        beyond = (x >= self._end()) & (x < jnp.inf)
        return Doubt.BEYOND_GRID.when(beyond & (self.probs[-1] > _NEGLIGIBLE_MASS))

    def _is_beyond(self, upper: Array) -> Array:
        return upper < jnp.maximum(self.probs[-1], _CLEAR_OF_NOISE * self._unseen_mass())

    def _tail_mean(self, level: Array) -> Figure:
        return super()._tail_mean(level).doubted(Doubt.BEYOND_GRID.when(self._is_beyond(1 - level)))

    def _quantile_figure(self, lower: Array, upper: Array) -> Figure:
        quantile, least = self._quantile(lower, upper), _FEWEST_STEPS * self._step()
        if self.coarse_below is not None:
            least = jnp.where(lower >= 0.5, self.unit * self.coarse_below, least)
        interpolated = self._rows().place(upper).offset != 0
        coarse = interpolated & (quantile < least * (1 - 1e-9)) & (quantile > 0)
        flat = self._rows().is_flat(upper) & (upper > 0) & (upper < 1)
        doubt = jnp.maximum(Doubt.FLAT_CDF.when(flat), Doubt.COARSE_STEP.when(coarse))
        return Figure(quantile, jnp.maximum(doubt, Doubt.BEYOND_GRID.when(self._is_beyond(upper))))

    def _rests_on_the_end(self, k: Array) -> Array:
        from_tail = times(self.probs[-1], self.values[-1] ** k)
        is_exact = (k == 1) | (k == 0) | ((k == 2) & (self.grid.rule == "mean"))
        return (
            ~is_exact
            & (k < self._tail_index())
            & (from_tail > _TOLERANCE * Losses._moment(self, k))
        )

    def _moment_figure(self, k: Array) -> Figure:
        beyond = Doubt.BEYOND_GRID.when(self._rests_on_the_end(k))
        return Figure(self._moment(k), worst(beyond, self.total._doubt_of_cumulant(1)))

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        if order == 1:
            return NO_DOUBT  # the mean is the table's own
        is_short = order == 2 and self._rests_on_the_end(jnp.asarray(2.0))
        return worst(Doubt.BEYOND_GRID.when(is_short), self.total._doubt_of_cumulant(order))

    def _as_component(self) -> Loss:
        if known(self.probs[-1] > _NEGLIGIBLE_MASS):
            warn("these losses keep their far tail as one value; pass the model itself instead")
        return super()._as_component()


_each = stage(lambda unit, lines: jnp.full(lines, unit))


@remembered
def _lookup(losses: GridLosses) -> Lookup:
    return Lookup(losses.total.model, Table.of(losses.table.rows, float(losses.grid.step)))


@stage
def _weigh_total(probs: Array, values: Array, weights: Array) -> Array:
    return times(weights * probs, values).sum(keepdims=True)
