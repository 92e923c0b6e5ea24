"""The exact law of a model whose chance all comes from one table of years."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.models.base import Model, any_part, check_draws, regrouped
from jaxrisk.models.events.events import Events
from jaxrisk.models.lines import Grouping, Names
from jaxrisk.models.years.plans import Ask, Planned, plan_of
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import holds_nan, nan_where
from jaxrisk.programs import stage


class ListOfYears(Planned):
    """A model whose plan can give all its years in order. `probs` are their chances."""

    probs: eqx.AbstractVar[Array]


def year_chances(model: Model) -> Array | None:
    """Those of the table from which all its chance comes, if there is one."""
    return source.probs if isinstance(source := model._source(), ListOfYears) else None


def list_years(model: Model, probs: Array) -> Array:
    """A row of lines for each year."""
    check_draws(model, amounts := _in_order(model, len(probs)))
    return amounts


@stage
def _in_order(model: Model, count: int) -> Array:
    draws = plan_of(model, Ask(lists=True)).draws.ready(False)
    lines = draws(Stream(jnp.zeros((), jnp.uint64)), count, None).lines
    return nan_where(holds_nan(model), lines.T)


def listed(model: Model) -> Model | None:
    """One of its years, drawn by their chances, if it has a table of them."""
    if (probs := year_chances(model)) is None:
        return None
    events = of_scenarios_with_gains if any_part(model, "_may_gain") else Events
    return events(list_years(model, probs), probs, model.lines)


def of_scenarios_with_gains(amounts: Array, probs: Array, lines: Names) -> Model:
    above, least = above_least(amounts)
    return regrouped(Events(above, probs, lines), Grouping.into(lines), least)


@stage
def above_least(amounts: Array) -> tuple[Array, Array]:
    """The amounts less each column's worst gain, and that gain."""
    least = lax.stop_gradient(jnp.minimum(amounts.min(axis=0), 0))
    return amounts - least, least
