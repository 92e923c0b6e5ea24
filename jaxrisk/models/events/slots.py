"""A model's grid form with other things than lattices in the places of its claim laws.

A form knows only how its claims' transforms combine. So with a reader of its own, a caller can ask
for any expectation that is a product over the claims.
"""

from collections.abc import Callable, Hashable
from typing import Any, Protocol, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.loss import ExactLoss, Loss, map_claims
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import GridForm, Rule, WithGridForm
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.lines import ONE_LINE
from jaxrisk.numerics.tracing import nodes_of


@final
class Slot(GridForm):
    """A reader gets the `content`, and a mark for each of the claim's `lines` or None."""

    content: object
    lines: int = eqx.field(static=True)

    def transform(self, read: Callable[..., Array], marks: Array | None) -> Array:
        return 1 + read(self.content, marks)

    def transform_minus_one(self, read: Callable[..., Array], marks: Array | None) -> Array:
        return read(self.content, marks)

    def total_transform_minus_one(self, read: Callable[..., Array], mark: Array | None) -> Array:
        return read(self.content, None if mark is None else jnp.full(self.lines, mark))

    def line_sums(self, read: Callable[..., Array]) -> Array:
        return jnp.full(self.lines, read(self.content) / self.lines)


class SlotForm(Protocol):
    """A `GridForm` whose readers take what its slots hold."""

    def transform(self, read: Callable[..., Array], marks: Array | None) -> Array: ...
    def line_sums(self, read: Callable[..., Array]) -> Array: ...


def with_slots(model: Loss, fill: Callable[[ExactLoss], object]) -> SlotForm:
    """The form of `model`, with `fill` of each claim law as `ramped` gives it."""
    waiting = lambda claim, by_line: _Unfilled(ramped(claim, by_line), fill)
    return on_grid(map_claims(model, waiting, independent=True), jnp.ones(()), 16, "mean")


def contents(form: SlotForm) -> list[Any]:
    return [slot.content for slot in nodes_of(form, Slot)]


@final
class _Unfilled(WithGridForm):
    claim: ExactLoss
    fill: Callable[[ExactLoss], object] = eqx.field(static=True)

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return getattr(self.claim, "lines", ONE_LINE)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> Slot:
        return Slot(self.fill(self.claim), len(self.lines))
