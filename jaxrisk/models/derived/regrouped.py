"""A model whose lines are added into groups, or moved by constants.

The exact engine needs losses that are never negative. So restating a model lifts all its constants
to the top, where `without_shifts` takes them off.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast, final

import equinox as eqx
import numpy as np
from jax import Array

from jaxrisk.distributions.capability import NeedsSimulation, restated
from jaxrisk.distributions.loss import ClaimChange, Loss, WithClaims, WithConstants, map_claims
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.discretization import laid_out, on_grid
from jaxrisk.lattice.form import GridForm, Lattice, Reader, Rule, SameTotal
from jaxrisk.models.base import LineMoments, Model, OneLine, as_model, regrouped
from jaxrisk.models.derived.exact_scaling import exactly_scaled
from jaxrisk.models.lines import (
    Factors,
    Grouping,
    Names,
    carried_shifts,
    group_minima,
    times_factors,
)
from jaxrisk.models.restated import Restated
from jaxrisk.models.years.plans import Affine, Ask, Derived, Plan, plan_of
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.tracing import known


@final
class Regrouped(Derived, Restated, WithClaims, WithConstants):
    grouping: Grouping = eqx.field(static=True)
    shifts: Array | None

    @property
    def lines(self) -> Names:
        return self.grouping.names

    def __repr__(self) -> str:
        groups = [i if i is None else self.lines[i] for i in self.grouping.targets]
        changed = {x: y for x, y in zip(self.model.lines, groups, strict=True) if x != y}
        text = repr(self.model) + (f".grouped({changed!r:.300})" if changed else "")
        if self.shifts is None:
            return text
        seen = known(self.shifts)
        pairs = [] if seen is None or seen.ndim > 1 else zip(self.lines, seen.tolist(), strict=True)
        return f"{text}.shifted({ {line: x for line, x in pairs if x}!r:.300})"

    def _recipe(self) -> Recipe:
        return "regrouped", {"model": self.model, **self.grouping._asdict(), "shifts": self.shifts}

    def _plan(self, ask: Ask) -> Plan:
        change = Affine(self.grouping.targets, len(self.lines), None, self.shifts)
        return change.plan(partial(plan_of, self.model), ask)

    @property
    def _may_gain(self) -> bool:
        return self.shifts is not None

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        members = self.grouping.members(lines)
        part = self.model._part(members) if members else None
        if part is None or self.shifts is None:
            return part
        return as_model(part).shifted(np.asarray(self.shifts)[list(lines)].sum())

    def _tail_index(self) -> Array:
        return self.model._tail_index()

    def _tail_indices(self) -> Array:
        return group_minima(self.model._tail_indices(), self.grouping.targets, len(self.lines))

    @property
    def _needs_restating(self) -> bool:
        return self.shifts is not None

    def _restated(self, for_means: bool) -> Model:
        return regrouped(restated(self.model, for_means), self.grouping, self.shifts)

    def _from_zero(self) -> tuple[Any, Array | None]:
        return regrouped(self.model, self.grouping, None), self.shifts

    def _model(self) -> LineMoments:
        return cast(LineMoments, self.model)

    def _prepared(self, for_mean: bool = False) -> Self:
        return with_fields(self, model=self._model()._prepared(for_mean))

    def _means(self) -> Array:
        return self.grouping.summed(super()._means()) + (
            0.0 if self.shifts is None else self.shifts
        )

    def _cov(self) -> Array:
        if len(self.lines) == 1:
            return self._var()[None, None]
        return self.grouping.summed(self.grouping.summed(super()._cov()).T)

    def _cov_with_total(self) -> Array:
        return self.grouping.summed(super()._cov_with_total())

    def _joint_cgf(self, t: Array) -> Figure:
        return self._cgf_from(super()._joint_cgf, t)

    def _even_cgf(self, t: Array) -> Figure:
        return self._cgf_from(super()._even_cgf, t)

    def _cgf_from(self, inner: Callable[[Array], Figure], t: Array) -> Figure:
        added = 0.0 if self.shifts is None else t @ self.shifts
        return inner(t[np.array(self.grouping.targets)]).map(lambda cgf: cgf + added)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        if self.shifts is not None:
            raise NeedsSimulation(
                "a claim that is a shifted model, or has gains, has no exact total; use "
                "simulate(model, key, paths)"
            )
        return GroupedForm(on_grid(self.model, step, size, rule), self.grouping)

    def _map_claims(self, change: ClaimChange, independent: bool) -> Model:
        return map_claims(self.model, lambda claim, _: change(claim, False), independent)

    def _scaled_lines(self, factors: Factors) -> Model:
        inner = factors.of_lines(cast(tuple[int, ...], self.grouping.targets))
        shifts = None if self.shifts is None else times_factors(self.shifts, factors.each())
        return Regrouped(as_model(exactly_scaled(self.model, inner)), self.grouping, shifts)


@regrouped.register
def _(model: Model, grouping: Grouping, shifts: Array | None) -> Model:
    if isinstance(model, Regrouped):
        shifts = carried_shifts(model.shifts, grouping.targets, len(grouping.names), shifts)
        model, grouping = model.model, model.grouping.then(grouping)
    is_same = shifts is None and grouping == Grouping.into(model.lines)
    return model if is_same else Regrouped(model, grouping, shifts)


def constants(lines: Names, amounts: Array) -> Model:
    """It stands for a model of which only the means are known."""
    return Regrouped(OneLine(Discrete([0], [1])), Grouping((0,), lines), amounts)


@final
class GroupedForm(SameTotal):
    grouping: Grouping = eqx.field(static=True)

    def transform(self, read: Reader, marks: Array | None) -> Array:
        return self.form.transform(
            read, None if marks is None else marks[np.array(self.grouping.targets)]
        )

    def slopes(self, read: Reader, cotangent: Array) -> Array:
        if lines := self.form.line_transforms(read):
            return self.grouping.summed(lines.by_line(lambda rows: (rows @ cotangent).real))
        return self.grouping.summed(self.form.slopes(read, cotangent))

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return self.grouping.summed(self.form.line_sums(read))


@laid_out.register
def _(model: Regrouped, step: Array, size: int, slides: bool = False) -> Regrouped:
    return with_fields(model, model=laid_out(model.model, step, size, slides))
