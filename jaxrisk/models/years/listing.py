"""The exact law of a model whose chance all comes from one table of years."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.models.base import Model, any_part, regrouped
from jaxrisk.models.events.events import Events
from jaxrisk.models.lines import Grouping, Names
from jaxrisk.models.years.plans import Ask, plan_of
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import holds_nan, nan_where
from jaxrisk.programs import stage


@stage
def list_years(model: Model) -> tuple[Array, Array]:
    """A row of lines for each year, and each year's chance."""
    table: Any = model._table_of_years()
    draws, stream = (
        plan_of(model, Ask(lists=True)).draws.ready(False),
        Stream(jnp.zeros((), jnp.uint64)),
    )
    lines = draws(stream, len(table.probs), None).lines
    return nan_where(holds_nan(model), lines.T), table.probs


def listed(model: Model) -> Model:
    """One of its years, drawn by their chances."""
    amounts, probs = list_years(model)
    model._check_draws(amounts)
    return (
        of_scenarios_with_gains(amounts, probs, model.lines)
        if any_part(model, "_may_gain")
        else Events(amounts, probs, model.lines)
    )


def of_scenarios_with_gains(amounts: Array, probs: Array, lines: Names) -> Model:
    above, least = above_least(amounts)
    return regrouped(Events(above, probs, lines), Grouping.into(lines), least)


@stage
def above_least(amounts: Array) -> tuple[Array, Array]:
    """The amounts less each column's worst gain, and that gain."""
    least = lax.stop_gradient(jnp.minimum(amounts.min(axis=0), 0))
    return amounts - least, least
