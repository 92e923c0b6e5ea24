"""The parameters and terms of models that are never fitted, but have sensitivities."""

from collections.abc import Iterator
from typing import Any, cast

from jax import Array

from jaxrisk.distributions.loss import Loss
from jaxrisk.fitting.coordinates import Held, Simplex
from jaxrisk.fitting.parameters import Parameter, parameters_in, parameters_of, within
from jaxrisk.models.derived.mapped import Mapped
from jaxrisk.models.derived.regrouped import Regrouped
from jaxrisk.models.derived.rescaled import Rescaled
from jaxrisk.models.events.event_table import EventTable
from jaxrisk.models.lines import label_of
from jaxrisk.models.mixture.model import ModelMixture
from jaxrisk.models.reinsurance.reinsured import Cover
from jaxrisk.models.reinsurance.terms import Terms
from jaxrisk.models.reinsurance.treaty import Treaty


def parameters_and_terms(model: Loss) -> list[Parameter]:
    return parameters_of(model, with_held=True)


@parameters_in.register(Regrouped)
@parameters_in.register(Rescaled)
@parameters_in.register(Mapped)
def _(node: Regrouped | Rescaled | Mapped, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield from parameters_in(node.model, name, leaves)


@parameters_in.register
def _(node: ModelMixture, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    if node._is_stacked:
        yield Parameter(within(name, "components"), node.weights, node._models)
        return
    yield from parameters_in(node.components, within(name, "components"), leaves)
    yield Parameter(within(name, "weights"), node.weights, Simplex(len(node.components) - 1))


@parameters_in.register
def _(node: Cover, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield from parameters_in(node.model, name, leaves)
    for placement in node._by_name():
        for treaty_name, treaty in placement.items():
            yield from parameters_in(treaty, within(name, label_of(treaty_name)), leaves)


@parameters_in.register
def _(node: Treaty, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    terms: dict[str, Any] = (
        {} if node._is_quota else {"attachment": node.attachment, "limit": node.limit}
    )
    terms |= {
        "share": node.share,
        "aggregate_deductible": node._deductible,
        "aggregate_limit": node._aggregate_limit,
        "franchise": node._franchise,
        "premium": node.premium,
    }
    yield from parameters_in(terms, name, leaves)
    if (rates := cast(int | None, node.reinstatements)) is not None:
        yield Parameter(within(name, "reinstatements"), rates, Held(leaves[rates].shape))


@parameters_in.register
def _(node: Terms, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    yield from parameters_in(node.loss, within(name, "loss"), leaves)
    for term in "attachment", "limit", "share":
        yield Parameter(within(name, term), getattr(node, term), Held())


@parameters_in.register
def _(node: EventTable, name: str, leaves: list[Array]) -> Iterator[Parameter]:
    rates = cast(int, node.rates)
    yield Parameter(within(name, "rates"), rates, Held(leaves[rates].shape))
