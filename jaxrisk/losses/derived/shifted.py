"""Losses with a constant added to each line, such as a premium, which is a gain."""

from collections.abc import Callable
from typing import Self, final

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.distributions.base import DistortionFunction
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.losses.base import Losses, OwnLines, with_shifts
from jaxrisk.losses.derived.base import Base, Derived, DerivedSample
from jaxrisk.losses.derived.layered import Layered
from jaxrisk.losses.reread import OnAGrid, Rereading
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.models.base import Model
from jaxrisk.models.lines import Factors, Grouping, carried_shifts, times_factors
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.tracing import tangent_only
from jaxrisk.programs import stage


class ShiftedLosses(Derived[Base]):
    shifts: Array

    def _carried(self, parts: Array) -> Array:
        return parts + self.probs[:, None] * self.shifts

    def _weigh_parts(self, weights: Array) -> Array:
        return _with_constants(self.base._weigh_parts(weights), weights, self.probs, self.shifts)

    def _scaled(self, c: Array) -> Losses:
        return with_shifts(self.base._scaled(c), c * self.shifts)

    def _scaled_lines(self, factors: Factors) -> Losses:
        shifts = times_factors(self.shifts, factors.each())
        return with_shifts(self.base._scaled_lines(factors), shifts)

    def _regrouped(self, grouping: Grouping) -> Losses:
        shifts = carried_shifts(self.shifts, grouping.targets, len(grouping.names), None)
        return with_shifts(self.base._regrouped(grouping), shifts)

    def _each_line(self) -> OwnLines:
        of_base = self.base._each_line()
        shifts = np.asarray(self.shifts) / float(of_base.unit)
        if isinstance(of_base.source, Model):
            return of_base._replace(
                source=of_base.source.shifted(dict(zip(self.lines, shifts, strict=True)))
            )
        return of_base._replace(
            source=[line.shifted(x) for line, x in zip(of_base.source, shifts, strict=True)]
        )

    def _tail_index(self) -> Array:
        return self.base._tail_index()

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return self.base._doubt_of_cumulant(order)

    def _doubt_at(self, x: Array) -> ArrayLike:
        return self.base._doubt_at(x - self.shifts.sum())

    def _moment_figure(self, k: Array) -> Figure:
        return Figure(self._moment(k), self.base._moment_figure(k).doubt)

    def _doubted(self, value: Array, read: Callable[[Losses], Figure]) -> Figure:
        """With the doubt that the same figure has before the shift."""
        return Figure(value, read(lax.stop_gradient(self.base)).doubt)

    def _quantile_figure(self, lower: Array, upper: Array) -> Figure:
        levels = lax.stop_gradient((lower, upper))
        return self._doubted(self._quantile(lower, upper), lambda x: x._quantile_figure(*levels))

    def _tail_mean(self, level: Array) -> Figure:
        return self._doubted(super()._tail_mean(level).value, lambda x: x._tail_mean(level))

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return self._doubted(self.rows.distorted_mean(g), lambda x: x._distorted_mean(g))


@final
class _ShiftedOnGrid(OnAGrid, ShiftedLosses[OnAGrid]):
    """Its variance and its cgf are those of the `base`, whose model knows them."""

    def _reread(self, x: np.ndarray, for_pmf: bool) -> Rereading:
        return self.base._reread(x - np.asarray(self.shifts).sum(), for_pmf)

    def _reweighted(self, values: Array, weights: Array) -> Self:
        base = self.base._reweighted(values - self.shifts.sum(), weights)
        # A table under terms reads its own rows, which carry the constants' slopes already.
        shifts = self.shifts if isinstance(base, Layered) else self.shifts * weights
        return with_fields(self, base=base, shifts=shifts, rows=self.rows._replace(values=values))

    def _var(self) -> Array:
        return self.base._var()

    def _third_cumulant(self) -> Array:
        return self.base._third_cumulant()

    def _cgf(self, t: Array) -> Figure:
        return self.base._cgf(t).map(lambda cgf: cgf + t * self.shifts.sum())

    def _as_component(self) -> Loss:
        self.base._as_component()  # it warns if its far tail is one value
        return super()._as_component()


@final
class _ShiftedSample(DerivedSample, ShiftedLosses[SampledLosses]):
    def _line_sums(self) -> LineSums:
        (crosses, squares), moved = self.base._line_sums(), self._squares()[:, None] * self.shifts
        return LineSums(crosses + moved, squares + (2 * crosses + moved) * self.shifts)

    def _held(self, x: Array) -> Array:
        return self.base._held(x + 0 * self.shifts.sum())

    def _cgf(self, t: Array) -> Figure:
        return self._doubted(self.rows.cgf(t), lambda x: x._cgf(lax.stop_gradient(t)))


@with_shifts.register
def _(base: Losses, shifts: Array) -> Losses:
    if isinstance(base, ShiftedLosses):
        base, shifts = base.base, base.shifts + shifts
    fields = {"base": base, "shifts": shifts, "rows": _moved(base._rows(), shifts)}
    if isinstance(base, SampledLosses):
        return _ShiftedSample(paths=base.paths, squares=base.squares, **fields)
    return _ShiftedOnGrid(**fields)


@stage
def _moved(rows: Rows, shifts: Array) -> Rows:
    """An atom that lands on zero must do so exactly."""
    values = rows.values + shifts.sum()
    is_zero = jnp.abs(values) < TIE * jnp.abs(shifts).sum()
    return rows._replace(
        values=jnp.where(is_zero, tangent_only(jnp.where(is_zero, values, 0.0)), values)
    )


_with_constants = stage(lambda shares, weights, probs, shifts: shares + weights @ probs * shifts)
