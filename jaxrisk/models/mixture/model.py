"""The mixture of models that have the same lines."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.capability import NeedsSimulation, restated
from jaxrisk.distributions.derived.mixture import as_weights, of_models
from jaxrisk.distributions.loss import (
    ClaimChange,
    ExactLoss,
    Loss,
    Planning,
    WithClaims,
    WithConstants,
    as_loss,
    planned,
    without_shifts,
)
from jaxrisk.distributions.printable import Recipe, show, with_fields
from jaxrisk.distributions.tables.discrete import stacked
from jaxrisk.lattice.discretization import mixed_lattices, on_grid
from jaxrisk.lattice.form import Approximate, Costly, GridForm, Lattice, Marked, Rule
from jaxrisk.lattice.tabulate import as_lattice, marked_amounts
from jaxrisk.models.base import ExactModel, Model, any_part, as_model, regrouped
from jaxrisk.models.derived.exact_scaling import exactly_scaled
from jaxrisk.models.lines import ONE_LINE, Factors, Grouping, Names
from jaxrisk.models.mixture.draws import AmongOthers, Mixed
from jaxrisk.models.total_form import TotalForm
from jaxrisk.models.years.plans import Ask, Draws, Plan, Planned, plan_of
from jaxrisk.numerics.accuracy import Figure, worst
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers
from jaxrisk.numerics.loops.stacking import Result, Stacks
from jaxrisk.numerics.special.saddle_point import log_mean_exp
from jaxrisk.numerics.tracing import nodes_of, refuse_gradient
from jaxrisk.programs import is_concrete

_FEW = 8  # more components are held stacked, so that no program grows with their number
_MOVING_ATOMS = "a mixture's lines have no slope in the amounts of a claim's atoms"


@final
class ModelMixture(Planned, ExactModel, WithClaims, WithConstants, Planning):
    """What `Mixture` gives for models."""

    _models: tuple[Model, ...] | Stacks[Model]
    weights: Array = eqx.field(metadata={"chance": NON_NEGATIVE})

    @property
    def components(self) -> tuple[Any, ...]:
        return tuple(self._models)

    @property
    def lines(self) -> Names:
        return self._kinds[0].lines

    @property
    def _is_stacked(self) -> bool:
        return isinstance(self._models, Stacks)

    _takes_long = _is_stacked

    @property
    def _kinds(self) -> tuple[Any, ...]:
        """Models or stacks of them, which answer only what their structure settles."""
        return self._models.groups if isinstance(self._models, Stacks) else self._models

    def __repr__(self) -> str:
        return f"Mixture(components={show(self.components)}, weights={show(self.weights)})"

    def _recipe(self) -> Recipe:
        return "Mixture", {"components": self.components, "weights": self.weights}

    def each(self, change: Callable[[Any], Any]) -> "ModelMixture":
        """With the same change to every component."""
        if isinstance(self._models, Stacks) and not is_concrete(self):
            return with_fields(self, _models=self._models.map(change))
        return with_fields(self, _models=_held(list(map(change, self._models))))

    def _read(self, figure: Callable[[ExactModel], Result]) -> Result:
        """A figure of every component, on the first axis."""
        return stacked(self._models).collect(lambda model, _: figure(model), in_turn=True)

    def _mean_of(self, values: Array) -> Array:
        return times(self.weights.reshape(-1, *[1] * (values.ndim - 1)), values).sum(axis=0)

    def _means(self) -> Array:
        return self._mean_of(self._read(lambda x: x._means()))

    def _gaps(self) -> Array:
        """How far each component's means lie from the mixture's, where they are finite."""
        means = self._read(lambda x: x._means())
        means = jnp.where(jnp.isinf(means), 0.0, means)
        return means - self.weights @ means

    def _cov(self) -> Array:
        gaps = self._gaps()
        return self._mean_of(self._read(lambda x: x._cov()) + gaps[:, :, None] * gaps[:, None])

    def _cov_with_total(self) -> Array:
        gaps, within = self._gaps(), self._read(lambda x: x._cov_with_total())
        return self._mean_of(within + gaps * gaps.sum(axis=1, keepdims=True))

    def _var(self) -> Array:
        return self._mean_of(self._read(lambda x: x._var()) + self._gaps().sum(axis=1) ** 2)

    def _third_cumulant(self) -> Array:
        var, third = self._read(lambda x: (x._var(), x._third_cumulant()))
        gaps = self._gaps().sum(axis=1)
        return self._mean_of(third + 3 * var * gaps + gaps**3)

    def _mixed_cgf(self, cgf: Callable[[ExactModel], Figure]) -> Figure:
        used = lambda cgfs: jnp.where(self.weights > 0, cgfs, 0.0)
        return self._read(cgf).map(lambda cgfs: log_mean_exp(self.weights, used(cgfs)))

    def _joint_cgf(self, t: Array) -> Figure:
        return self._mixed_cgf(lambda x: x._joint_cgf(t))

    def _even_cgf(self, t: Array) -> Figure:
        return self._mixed_cgf(lambda x: x._even_cgf(t))

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return worst(self._read(lambda x: x._doubt_of_cumulant(order)))

    def _prepared(self, for_mean: bool = False) -> "ModelMixture":
        return self if self._is_stacked else self.each(lambda x: x._prepared(for_mean))

    def _tail_indices(self) -> Array:
        indices = self._read(lambda x: x._tail_indices())
        return jnp.where(self.weights[:, None] > 0, indices, jnp.inf).min(axis=0)

    def _tail_index(self) -> Array:
        return self._tail_indices().min()

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        parts = [model._part(lines) for model in self._models]
        if any(part is None for part in parts):
            return None
        total = lambda x: regrouped(x, Grouping((0,) * len(x.lines), ONE_LINE), None)
        return with_fields(self, _models=_held([total(as_model(part)) for part in parts]))

    def _scaled_lines(self, factors: Factors) -> "ModelMixture":
        return self.each(partial(exactly_scaled, factors=factors))

    def _restated(self, for_means: bool) -> "ModelMixture":
        return self.each(partial(restated, for_means=for_means))

    def _planned(self) -> "ModelMixture":
        return self.each(planned) if nodes_of(self._models, Planning) else self

    def _from_zero(self) -> tuple[ExactLoss, Array | None]:
        """Only constants that every component has can move outside."""
        shifts = [without_shifts(kind)[1] for kind in self._kinds]
        if any(x is None for x in shifts) or not is_concrete(shifts):
            return self, None
        if len(np.unique(np.vstack(shifts), axis=0)) > 1:  # pyright: ignore[reportCallIssue, reportArgumentType]
            return self, None
        _, shared = without_shifts(next(iter(self._models)))
        return self.each(lambda x: without_shifts(x)[0]), shared

    def _map_claims(self, change: ClaimChange, independent: bool) -> Model:
        raise NeedsSimulation(
            "the claims of a Mixture of models have no exact law; put the treaties inside each "
            "component, or use simulate(model, key, paths)"
        )

    def _atom_amounts(self, least: float) -> np.ndarray:
        return np.unique(np.concatenate([x._atom_amounts(least) for x in self.components]))

    def _over_claims(self, read: Callable[[ExactLoss], Array]) -> Array:
        return self._mean_of(self._read(lambda x: x._over_claims(read)))

    def _is_costly(self) -> bool:
        return self._is_stacked or any(kind._is_costly() for kind in self._kinds)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        """The components' tables are made one at a time, so memory does not grow with them."""
        if any_part(self._models, "_may_gain"):
            raise NeedsSimulation(
                "the components of this Mixture have unequal constants, so it has no exact total; "
                "shift the mixture itself, or use simulate(model, key, paths)"
            )
        of_model = partial(as_lattice, step=step, size=size, rule=rule)
        total, error = mixed_lattices(stacked(self._models), self.weights, step, of_model)
        lines = (None, None) if len(self.lines) == 1 else (self._means(), self)
        return Approximate(_MixedForm(total, *lines, rule, self._is_costly()), error)

    def _marked(self, total: Lattice, rule: Rule, marks: Array) -> Marked:
        size = len(total.survival)
        term = lambda x, w: w * marked_amounts(on_grid(x, total.step, size, rule), size, marks)
        still = (
            jnp.zeros(size) if total.drift is None else refuse_gradient(total.drift, _MOVING_ATOMS)
        )
        return Marked(stacked(self._models).summed(term, self.weights), still, still)

    def _plan(self, ask: Ask) -> Plan:
        plans: list[Plan] = []

        def draws_of(model: Model) -> Draws:
            plans.append(plan_of(model, ask))
            return plans[-1].draws

        models = self._models
        is_stacked = isinstance(models, Stacks)
        kinds = (
            models.map(draws_of, at_once=True).groups if is_stacked else [*map(draws_of, models)]
        )
        layouts = list(dict.fromkeys(plan.taps for plan in plans))
        firsts = dict(zip(layouts, accumulate(map(len, layouts), initial=0), strict=False))
        taps = sum(layouts, ())
        placed = tuple(
            AmongOthers(draws, firsts[layout], len(taps) - firsts[layout] - len(layout))
            for draws, (_, layout, _) in zip(kinds, plans, strict=True)
        )
        draws = Mixed(self.weights, Stacks(placed, models.positions) if is_stacked else placed)
        return Plan(draws, taps, frozenset().union(*(plan.varying for plan in plans)))

    def _draws_per_path(self) -> Array:
        return 10 + self._mean_of(self._read(lambda x: x._draws_per_path()))


@final
class _MixedForm(TotalForm, Costly):
    is_slow: bool = eqx.field(static=True)

    def largest_size(self) -> int:
        return super().largest_size() if self.is_slow else 2**22


def _held(models: Sequence[Model]) -> tuple[Model, ...] | Stacks[Model]:
    return tuple(models) if len(models) <= _FEW else Stacks.of_known(models)


@of_models.register
def _(first: Model, components: Sequence[Loss], weights: Numbers) -> ModelMixture:
    def with_its_lines(i: int, component: Loss) -> Model:
        model = as_model(as_loss(f"Mixture's component {i}", component))
        if set(model.lines) != set(first.lines):
            raise ValueError(
                f"a Mixture's models must have the same lines, but component {i} has "
                f"{list(model.lines)!r:.200} and another has {list(first.lines)!r:.200}"
            )
        return regrouped(
            model, Grouping(tuple(map(first.lines.index, model.lines)), first.lines), None
        )

    models = [with_its_lines(*pair) for pair in enumerate(components)]
    return ModelMixture(_held(models), as_weights(weights, len(models)))
