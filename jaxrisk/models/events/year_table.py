"""Years that a catastrophe model has simulated, or that were observed, with their events."""

from functools import partial
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrisk.distributions.importance_sampling import Lottery
from jaxrisk.distributions.printable import Recipe, show, with_fields
from jaxrisk.distributions.scores import amounts_of, chances_of, note_slope
from jaxrisk.models.compound.draws import years_of
from jaxrisk.models.compound.sampling import sum_by_path, with_claims
from jaxrisk.models.events.event_table import event_columns
from jaxrisk.models.events.events import Events, log_chance_of_rows, scaled_events
from jaxrisk.models.lines import ONE_LINE, Factors, Names
from jaxrisk.models.restated import Restated
from jaxrisk.models.years.claims import Route
from jaxrisk.models.years.listing import ListOfYears
from jaxrisk.models.years.plans import Ask, Draws, Plan, Years, as_asked
from jaxrisk.numerics.checks import (
    NON_NEGATIVE,
    PROBABILITY,
    SUM_TOLERANCE,
    Numbers,
    as_rows,
    as_whole,
)
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.scatter import added_at
from jaxrisk.numerics.tracing import value_of
from jaxrisk.programs import on_device, stage


@final
class YearTable(ListOfYears, Restated):
    """One of a table's years, with all its events. Years are never broken up.

    `aggregate` lists the years exactly, under any treaties.

    Args:
        years: for each event, the year that it is in. Any labels serve.
        losses: each event's loss. A frame, dict or matrix with a column for each line gives those.
        length: the number of years, counting those that have no row. All are equally likely.
        weights: in place of `length`, the chance of each row's year. What the years leave of one
            is a year with no loss.

    >>> from jaxrisk import VaR, YearTable, aggregate
    >>> print(VaR(0.8)(aggregate(YearTable([1, 1, 4], [60, 30, 10], length=4))))
    90.0
    """

    amounts: Array
    probs: Array = eqx.field(metadata={"chance": NON_NEGATIVE})
    _years: Array  # each row's place in `probs`, whose last entry is a year with no loss
    _names: Names = eqx.field(static=True)

    def __init__(
        self,
        years: Numbers,
        losses: Numbers,
        length: int | None = None,
        *,
        weights: Numbers | None = None,
    ) -> None:
        if (length is None) == (weights is None):
            raise ValueError(
                "YearTable needs either length, the number of years with those that have no row, "
                "or weights"
            )
        self._names, amounts, years, weights = event_columns(
            "YearTable's losses", losses, years, weights
        )
        labels, places = _places(years, len(amounts))
        probs = (
            _even(len(labels), length) if weights is None else _weighted(labels, places, weights)
        )
        order = np.s_[:] if np.all(places[1:] >= places[:-1]) else np.argsort(places, stable=True)
        self.amounts, self._years, self.probs = map(
            on_device, (amounts[order], places[order], probs)
        )

    @property
    def lines(self) -> Names:
        return self._names

    def __repr__(self) -> str:
        events, years = self._years.shape[-1], self.probs.shape[-1] - 1
        return (
            f"YearTable({events:,} events in {years:,} years with a loss, lines={show(self.lines)})"
        )

    def _recipe(self) -> Recipe:
        losses = dict(zip(self.lines, np.asarray(self.amounts).T, strict=True))
        return "year_table", {"years": self._years, "losses": losses, "probs": self.probs}

    @staticmethod
    def of_recipe(years: np.ndarray, losses: dict, probs: np.ndarray) -> "YearTable":
        table = YearTable(years, losses, weights=probs[years])
        return (
            with_fields(table, probs=on_device(probs)) if np.allclose(table.probs, probs) else table
        )

    def _model(self) -> Events:
        return Events(_by_year(self.amounts, self._years, len(self.probs)), self.probs, self.lines)

    def _part(self, lines: tuple[int, ...]) -> "YearTable":
        amounts = np.asarray(self.amounts)[:, list(lines)].sum(axis=1, keepdims=True)
        return with_fields(self, amounts=on_device(amounts), _names=ONE_LINE)

    def _scaled_lines(self, factors: Factors) -> "YearTable":
        return with_fields(
            self, amounts=scaled_events(self.amounts, None, None, factors.each())["amounts"]
        )

    def _draws_per_path(self) -> Array:
        return len(self.lines) * (1 + self.probs[self._years].sum())

    def _plan(self, ask: Ask) -> Plan:
        kind = _Listed if ask.lists else _Drawn
        by_line = lambda ask: ask.plan(range(len(self.lines)), partial(kind, self))
        return as_asked(by_line, len(self.lines), ask)


@stage
def _by_year(rows: Array, years: Array, count: int) -> Array:
    return added_at(jnp.zeros((count, rows.shape[1])), years, rows)


@final
class _Listed(Draws):
    table: YearTable
    route: Route

    def ready(self, tail: bool) -> "_Listed":
        return self

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        years = self.table._years
        events = self.route(self.table.amounts.T, stream.for_paths(years))
        none = jax.tree.map(lambda x: jnp.zeros((len(x), n)), events)
        add = lambda _, x: _by_year(x.T, years, n).T
        return years_of(
            with_claims(none, events, add, lambda old, x: old.at[:, years].max(x)), None
        )


class _Index(NamedTuple):
    """`starts` has each year's first row, and then the end. `chances` are for scores."""

    lottery: Lottery
    starts: Array
    totals: Array
    chances: Array | None


@final
class _Drawn(Draws):
    table: YearTable
    route: Route
    index: _Index | None = None

    def ready(self, tail: bool) -> "_Drawn":
        table, chances = amounts_of(self.table), chances_of(self.table)
        totals = table._model().amounts
        starts = searchsorted(table._years, jnp.arange(len(totals) + 1))
        lottery = Lottery.of(table.probs, totals.sum(axis=1), tail)
        return _Drawn(table, self.route, _Index(lottery, starts, totals, chances and chances.probs))

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        assert self.index is not None
        lottery, starts, totals, chances = self.index
        years, ratios = lottery.draw(stream.branch(0), n, proposed)
        if chances is not None:
            note_slope(log_chance_of_rows, n, chances, years)
        drawn = Years.of(totals[years].T, proposed, ratios)
        if not self.route.steps:
            return drawn
        first = starts[years]
        event = lambda stream, paths, ranks: self.route(
            self.table.amounts[first[paths] + ranks].T, stream
        )
        counts = (starts[years + 1] - first).astype(float)
        return drawn._replace(layers=sum_by_path(counts, event, stream).layers())


def _places(years: Numbers, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct years, and each row's place among them."""
    if isinstance(years, Tracer):
        raise TypeError("YearTable's years must be known, and not traced")
    labels = np.asarray(years)
    if labels.shape != (rows,):
        raise ValueError(
            f"YearTable's years must have one for each of {rows:,} rows, got shape {labels.shape}"
        )
    is_missing = (
        labels != labels
        if labels.dtype != object
        else np.isin(list(map(str, labels)), ["None", "nan", "<NA>", "NaT"])
    )
    if is_missing.any():
        raise ValueError(f"YearTable's years have a missing value at row {is_missing.argmax()}")
    if labels.dtype == object:  # they may be of mixed types, which NumPy cannot sort
        place = {label: i for i, label in enumerate(sorted(set(labels), key=repr))}
        return np.fromiter(place, object), np.fromiter(map(place.get, labels), np.int32)
    distinct, places = np.unique(labels, return_inverse=True)
    return distinct, places.astype(np.int32)


def _even(distinct: int, length: Numbers) -> np.ndarray:
    length = as_whole("YearTable's length", length, 1, 2**53)
    if distinct > length:
        raise ValueError(
            f"YearTable has {distinct:,} distinct years, more than its length of {length:,}"
        )
    return np.append(np.ones(distinct), length - distinct) / length


def _weighted(labels: np.ndarray, places: np.ndarray, weights: Numbers) -> np.ndarray:
    weights = as_rows("YearTable's weights", weights, len(places), PROBABILITY)
    weights = value_of(weights, "YearTable's weights must be known, and not traced")
    probs = np.zeros(len(labels))
    probs[places] = weights
    if (is_uneven := ~np.isclose(probs[places], weights, SUM_TOLERANCE, 0)).any():
        row = is_uneven.argmax()
        raise ValueError(
            f"each row has the chance of its year, but the year {labels[places[row]]} has the "
            f"weights {weights[row]:.10g} and {probs[places[row]]:.10g}"
        )
    probs = _as_meant(probs)
    if (whole := probs.sum()) > 1 + SUM_TOLERANCE:
        raise ValueError(
            f"YearTable's weights add to {whole:.10g} over the years, which is more than 1"
        )
    return np.append(probs / whole, 0.0) if whole > 1 - 1e-12 else np.append(probs, 1 - whole)


def _as_meant(probs: np.ndarray) -> np.ndarray:
    """Weights that float32 has rounded, as the 1 / n or the decimal that they stand for.

    As they are, 0.001 is a little more than that, and moves a VaR at a round level by a year.
    """
    short = probs.astype(np.float32)
    if np.any(short != probs):
        return probs
    with np.errstate(divide="ignore"):
        even = 1 / np.round(1 / probs)
    return np.where(even.astype(np.float32) == short, even, short.astype(str).astype(float))
