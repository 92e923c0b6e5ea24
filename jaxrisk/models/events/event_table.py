"""The event loss table that a catastrophe model gives."""

from collections.abc import Hashable
from functools import partial
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jax import Array

from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.loss import ClaimChange, Loss, Planning, WithClaims, map_claims
from jaxrisk.distributions.moments import Reading
from jaxrisk.distributions.printable import Recipe, show, with_fields
from jaxrisk.models.base import Model
from jaxrisk.models.compound.model import Compound
from jaxrisk.models.events.claim_table import ClaimTable
from jaxrisk.models.events.events import Events, scaled_events
from jaxrisk.models.lines import ONE_LINE, Factors, numbered_lines
from jaxrisk.models.restated import Restated
from jaxrisk.models.years.plans import Ask, Plan, Planned
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import (
    NON_NEGATIVE,
    Floats,
    Numbers,
    as_column,
    as_floats,
    as_rows,
    named_matrix,
)
from jaxrisk.numerics.labels import DataFrame, aligned_column, aligned_together, column_labels
from jaxrisk.numerics.tracing import nan_where, refuse, value_of
from jaxrisk.programs import on_device, remembered, stage

_SINGLE = 1e-6


@final
class EventTable(Planned, Restated, WithClaims, Planning):
    """The total of independent events, each of which happens a Poisson number of times.

    That is a Poisson count at the sum of the rates, whose claims are event e with a chance in
    proportion to rates[e].

    Args:
        rates: the mean number of times that each event happens in a period.
        means: each event's mean loss. A frame, dict or matrix with a column for each line gives
            those lines.
        stds: the standard deviation of each event's total loss, which is then gamma. Its lines
            keep their proportions. Where it is zero, the loss is certain.
        maxima: each event's largest total loss. With `stds`, a loss is then a scaled beta.

    >>> from jaxrisk import EventTable
    >>> print(EventTable([0.5, 0.01], {"homes": [10, 300], "shops": [0, 200]}).means())
    [8. 2.]
    """

    rates: Array = eqx.field(metadata={"chance": NON_NEGATIVE})
    amounts: Array
    stds: Array | None
    maxima: Array | None
    _names: tuple[Hashable, ...] = eqx.field(static=True)
    _table: ClaimTable | None

    def __init__(
        self,
        rates: Numbers,
        means: Numbers,
        stds: Numbers | None = None,
        maxima: Numbers | None = None,
    ) -> None:
        if maxima is not None and stds is None:
            raise ValueError("EventTable's maxima bound uncertain losses, so they need stds too")
        self._names, means, rates, stds, maxima = event_columns(
            "EventTable's means", means, rates, stds, maxima
        )
        rates = as_rows("EventTable's rates", rates, len(means), NON_NEGATIVE)
        stds, maxima = (_of_totals(*pair, means) for pair in [("stds", stds), ("maxima", maxima)])
        if stds is not None:
            stds = _within_bounds(means.sum(axis=1), stds, maxima)
        arrays = (None if x is None else on_device(x) for x in (rates, means, stds, maxima))
        self.rates, self.amounts, self.stds, self.maxima = arrays  # pyright: ignore[reportAttributeAccessIssue]
        self._table = None

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self._names

    def __repr__(self) -> str:
        kind = "certain" if self.stds is None else "gamma" if self.maxima is None else "beta"
        return (
            f"EventTable({self.rates.shape[-1]:,} events, {kind} losses, lines={show(self.lines)})"
        )

    def _recipe(self) -> Recipe:
        means = dict(zip(self.lines, np.asarray(self.amounts).T, strict=True))
        spreads = {"stds": self.stds, "maxima": self.maxima}
        return "EventTable", {"rates": self.rates, "means": means, **spreads}

    def _model(self) -> Compound:
        rate, probs = _rate_and_chances(self.rates)
        events = Events(self.amounts, probs, self.lines, self.stds, self.maxima, self._table)
        return Compound(Poisson(rate), events, by_line=True)

    def _planned(self) -> Self:
        return self if self.stds is None or self._table else with_fields(self, _table=_table(self))

    def _reduced(self, reading: Reading) -> Self:
        return self._planned() if reading == "cgf" and self.maxima is not None else self

    def _scaled_lines(self, factors: Factors) -> "EventTable":
        scaled = scaled_events(self.amounts, self.stds, self.maxima, factors.each())
        return with_fields(self, **scaled, _table=None)

    def _plan(self, ask: Ask) -> Plan:
        return self._model()._plan(ask)

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        return self._model()._part(lines)

    def _map_claims(self, change: ClaimChange, independent: bool) -> Model:
        return map_claims(self._model(), change, independent)


@remembered
def _table(events: EventTable) -> ClaimTable:
    return events._model().severity._table()


@stage
def _rate_and_chances(rates: Array) -> tuple[Array, Array]:
    return rates.sum(), ratio(rates, rates.sum(), 1 / len(rates))


def event_columns(name: str, means: DataFrame, *others: Numbers) -> tuple[Any, ...]:
    """The lines' names, the means as a matrix, and the other inputs with their rows in order."""
    first = next(iter(means.values()), None) if isinstance(means, dict) else means
    others = tuple(
        aligned_together([first, *others], f"{name} and the other columns", aligned_column)[1:]
    )
    if column_labels(means) is None:
        matrix = as_floats(name, means)
        if matrix.ndim != 2 or not matrix.size:
            matrix = as_column(name, matrix)[:, None]
        names = ONE_LINE if matrix.shape[1] == 1 else numbered_lines(matrix.shape[1])
    else:
        names, matrix = named_matrix(name, means)
    checked = NON_NEGATIVE.check(name, matrix[:, 0] if len(names) == 1 else matrix)
    matrix = matrix if isinstance(matrix, np.ndarray) else checked.reshape(matrix.shape)
    in_order = lambda x: (
        x if column_labels(x) is None else named_matrix(f"a table beside {name}", x, names)[1]
    )
    return names, matrix, *map(in_order, others)


def _of_totals(name: str, x: Numbers, means: Floats) -> Floats | None:
    """One value for each event. Those of its lines add up, if they are in proportion to `means`."""
    if x is None:
        return None
    x = as_floats(f"EventTable's {name}", x)
    if x.shape == means.shape and x.shape[1] > 1:
        NON_NEGATIVE.check(f"EventTable's {name}", x)
        sizes = x.sum(axis=1, keepdims=True) * means.sum(axis=1, keepdims=True)
        gaps = x * means.sum(axis=1, keepdims=True) - means * x.sum(axis=1, keepdims=True)
        refuse(
            (abs(gaps) > 1e-6 * sizes).any(axis=1),
            lambda row: (
                f"an event's lines keep their proportions, but the {name} at row "
                f"{row} are not in those of the means; pass one for each total"
            ),
        )
        x = x.sum(axis=1)
    return as_rows(f"EventTable's {name}", x, len(means), NON_NEGATIVE)


def _within_bounds(means: Floats, stds: Any, maxima: Floats | None) -> Floats:
    """`stds`, if a law can have them."""
    faults = {"a loss with a mean of zero can have no spread": (means == 0) & (stds > 0)}
    if maxima is not None:
        # In single precision a total loss is a few ulp from its maximum, and has a little spread.
        stds = stds * ((abs(means - maxima) > _SINGLE * maxima) | (stds**2 > _SINGLE * maxima**2))
        faults["a mean must not be above its maximum"] = means > maxima * (1 + _SINGLE)
        faults[
            "the spread is too large for the maximum: std**2 must be below mean (maximum - mean)"
        ] = (stds > 0) & (stds**2 >= means * (maxima - means))

    def reason(cause: str, row: int) -> str:
        named = zip(("means", "stds", "maxima"), (means, stds, maxima), strict=True)
        got = ", ".join(f"{name} {value_of(x[row]):.10g}" for name, x in named if x is not None)
        return f"{cause}, but EventTable's row {row} has {got}"

    for cause, is_bad in faults.items():
        if not refuse(is_bad, partial(reason, cause)):
            stds = nan_where(is_bad.any(), stds)
    return stds
