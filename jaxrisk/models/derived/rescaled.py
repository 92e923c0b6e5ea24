"""A model whose lines, and their claims, are multiplied by factors."""

from functools import partial
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.printable import Recipe, show
from jaxrisk.models.base import Model, as_model, require_line_moments, rescaled
from jaxrisk.models.derived.exact_scaling import exactly_scaled
from jaxrisk.models.derived.regrouped import constants
from jaxrisk.models.lines import Factors, Names, as_vector, times_factors
from jaxrisk.models.years.plans import Affine, Ask, Derived, Plan, plan_of


@final
class Rescaled(Derived):
    values: tuple[Array, ...]
    chosen: tuple[int | None, ...] = eqx.field(static=True)

    @property
    def lines(self) -> Names:
        return self.model.lines

    @property
    def _factors(self) -> Factors:
        return Factors(self.chosen, self.values)

    def __repr__(self) -> str:
        factors = self._factors.each()
        if self._factors.is_even:
            return f"{self.model!r}.scaled({show(factors[0])})"
        pairs = zip(self.lines, factors, strict=True)
        shown = ", ".join(f"{line!r}: {show(c)}" for line, c in pairs if c is not None)
        return f"{self.model!r}.scaled({{{shown}}})"

    def _recipe(self) -> Recipe:
        return "rescaled", {"model": self.model, **self._factors._asdict()}

    def _plan(self, ask: Ask) -> Plan:
        change = Affine(tuple(range(len(self.lines))), len(self.lines), self._factors.each())
        return change.plan(partial(plan_of, self.model), ask)

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        part, factors = self.model._part(lines), self._factors.of_lines(lines)
        if part is None or set(factors.chosen) == {None}:
            return part
        return as_model(part).scaled(factors.each()[0]) if factors.is_even else None

    def _tail_indices(self) -> Array:
        return jnp.where(as_vector(self._factors.each()) > 0, self.model._tail_indices(), jnp.inf)

    @property
    def _needs_restating(self) -> bool:
        return True

    def _restated(self, for_means: bool) -> Model:
        model = require_line_moments(self.model, for_means)
        if for_means:
            return constants(self.lines, times_factors(model.means(), self._factors.each()))
        return as_model(exactly_scaled(model, self._factors))


@rescaled.register
def _(model: Model, factors: Factors) -> Model:
    return Rescaled(model, factors.values, factors.chosen)
