"""The exact side of a programme.

The exact engine knows treaties that all cover the same independent claims. So a programme is taken
apart into independent pieces of that kind, where it can be. Anything else is left to `simulate`.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.capability import NeedsSimulation, restated
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.scaled import Scaled
from jaxrisk.distributions.derived.segments import Atoms, Parts, parts_of
from jaxrisk.distributions.inversion import search_quantile
from jaxrisk.distributions.loss import Loss, map_claims
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.models.base import Model, OneLine, as_model, regrouped
from jaxrisk.models.compound.model import Compound
from jaxrisk.models.derived.regrouped import Regrouped
from jaxrisk.models.lines import Grouping, numbered_lines, spans_of
from jaxrisk.models.portfolio.by_line import ByLine
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.models.reinsurance.ceding import View
from jaxrisk.models.reinsurance.covered import WithTreaties
from jaxrisk.models.reinsurance.sides import side_of
from jaxrisk.models.reinsurance.treaty import Placement, Programme, Treaty
from jaxrisk.programs import stage


class Piece(NamedTuple):
    """A part of a model, the place of each of its lines in the whole, and its treaties by place."""

    model: Any
    lines: tuple[int, ...]
    treaties: dict[int, Treaty]
    is_on_total: bool = False

    def side(self, view: View) -> Any:
        if not (treaties := tuple(self.treaties.values())):
            return self.model
        names = numbered_lines(len(treaties), "treaty")
        if all(x._franchise is None for x in treaties):
            side = side_of(self.model, treaties, names, view)
            return with_fields(side, _is_on_total=self.is_on_total)
        treaty, *others = treaties
        if others or view == "whole" or (view == "net" and treaty._varies):
            raise _not_exact("a franchise beside other terms")
        if self.is_on_total:
            raise _not_exact("a franchise on a period's total")
        plain, franchise = with_fields(treaty, _franchise=None), treaty.franchise

        def changed(claim: Loss, _: bool) -> Loss:
            if not isinstance(claim, Distribution):
                raise _not_exact("a franchise on events")
            return Franchised(claim, franchise, plain if view == "net" else None)

        model = map_claims(self.model, changed)
        return model if view == "net" else side_of(model, (plain,), names, view)


@final
class Franchised(Composite):
    """A claim above the `franchise`, or else zero; or what a `treaty` with it leaves."""

    law: Distribution
    franchise: Array
    treaty: Treaty | None

    def _recipe(self) -> Recipe:
        return "franchised", {"law": self.law, "franchise": self.franchise, "treaty": self.treaty}

    def _parts_of_law(self) -> Parts:
        parts = parts_of(self.law)
        below, above = parts.between(-1.0, self.franchise), parts.between(self.franchise, jnp.inf)
        if self.treaty is None:
            return Parts.joined(Parts(Atoms.of((0.0, below.mass()))), above)
        return Parts.joined(below, Programme.of([self.treaty]).kept().of_parts(above).pooled())

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return search_quantile(self, self._parts_of_law().corners(), lower, upper)

    def _scaled(self, c: Array) -> Distribution:
        return Scaled(self, c)


def _not_exact(what: str) -> NeedsSimulation:
    return NeedsSimulation(f"under {what} there is no exact law; use simulate(model, key, paths)")


def _entries(model: Loss, lines: tuple[int, ...]) -> list[tuple[Loss, tuple[int, ...]]] | None:
    """Its independent parts with their lines' places, or None if it has none."""
    book = model.book if isinstance(model, ByLine) else model
    if not isinstance(book, Portfolio) or book.copula is not None:
        return None
    spans = spans_of(book.components)
    part_in = lambda i, span: (
        lines[span.start : span.stop] if book is not model else lines[i : i + 1] * len(span)
    )
    return [(entry, part_in(i, spans[i])) for i, entry in enumerate(book.components)]


def _ungrouped(model: Loss, lines: tuple[int, ...]) -> tuple[Loss, tuple[int, ...]]:
    if not isinstance(model, Regrouped):
        return model.law if isinstance(model, OneLine) else model, lines
    if model.shifts is not None:
        raise _not_exact("treaties on shifted lines")
    return model.model, tuple(lines[i or 0] for i in model.grouping.targets)


def _flat(model: Loss, lines: tuple[int, ...]) -> list[tuple[Loss, int]]:
    """Independent parts, each of whose totals falls on one line."""
    model, lines = _ungrouped(model, lines)
    if len(set(lines)) == 1:
        return [(model, lines[0])]
    if (entries := _entries(model, lines)) is None:
        raise _not_exact("treaties on lines within these lines")
    return [pair for entry in entries for pair in _flat(*entry)]


def _on_claims(model: Loss, lines: tuple[int, ...], treaties: dict[int, Treaty]) -> Piece | None:
    """The piece in which every treaty is a layer on each claim, if there is one."""
    plain = {j: with_fields(x, lines=None, basis="claim") for j, x in treaties.items()}
    if all(x.basis == "claim" for x in treaties.values()):
        with suppress(NeedsSimulation, TypeError):
            map_claims(model, lambda claim, _: claim)
            if not isinstance(model, ByLine):
                return Piece(model, lines, plain)
            parts, places = zip(*_flat(model, lines), strict=True)
            return Piece(Portfolio(parts), places, plain)
    if any(x._needs_claims for x in treaties.values()):
        return None
    return Piece(Compound(Discrete([1], [1]), model, by_line=len(lines) > 1), lines, plain, True)


def pieces_of(
    model: Loss, lines: tuple[int, ...], placement: Placement, wanted: Sequence[int]
) -> list[Piece]:
    """Those of a restated model under the `wanted` treaties."""
    covers = {j: set(placement.covers[j]) & set(lines) for j in wanted}
    treaties = {j: placement.treaties[j] for j in wanted if covers[j]}
    if not treaties:
        return [Piece(model, lines, {})]
    model, lines = _ungrouped(model, lines)
    if all(covers[j] == set(lines) for j in treaties) and (
        piece := _on_claims(model, lines, treaties)
    ):
        return [piece]
    if (entries := _entries(model, lines)) is None:
        is_tied = getattr(getattr(model, "book", model), "copula", None) is not None
        raise _not_exact("a copula on the gross" if is_tied else "these treaties on these lines")
    # Entries belong together if they share aggregate terms.
    groups = np.arange(len(entries))
    for j in (j for j, treaty in treaties.items() if treaty._varies):
        linked = groups[[not covers[j].isdisjoint(entry_lines) for _, entry_lines in entries]]
        groups[np.isin(groups, linked)] = linked[0]
    if len(entries) > 1 and len(set(groups)) == 1:
        raise _not_exact("aggregate terms across lines that have other treaties too")
    found = []
    for group in np.unique(groups):
        parts, places = zip(*(entries[i] for i in np.flatnonzero(groups == group)), strict=True)
        found += pieces_of(_side_by_side(parts), sum(places, ()), placement, wanted)
    return found


def _side_by_side(parts: Sequence[Loss]) -> Any:
    return parts[0] if len(parts) == 1 else restated(Portfolio(parts, by_line=True))


def exact_side(model: Model, placement: Placement, view: View) -> Model:
    """The "whole", "net" or "ceded" of a restated model under one placement."""
    everything = range(len(placement.names))
    pieces = pieces_of(model, tuple(range(len(model.lines))), placement, everything)
    pieces = [piece for piece in pieces if piece.treaties or view != "ceded"]

    def places(piece: Piece) -> tuple[int, ...]:
        if view == "net":
            return piece.lines
        if view == "ceded":
            return tuple(piece.treaties)
        return (0, *(1 + j for j in piece.treaties)) if piece.treaties else (0,) * len(piece.lines)

    names = {"net": model.lines, "ceded": placement.names}.get(view, ("net", *placement.names))
    joined = as_model(_side_by_side([piece.side(view) for piece in pieces]))
    targets = sum(map(places, pieces), ())
    if view != "net" and isinstance(joined, WithTreaties) and targets == tuple(range(len(names))):
        return with_fields(joined, _names=placement.names)
    return regrouped(joined, Grouping(targets, names), None)


def by_treaty(model: Model, placement: Placement, for_premiums: bool) -> Array:
    """What each treaty pays on average, or else its pure premium.

    Neither depends on the other treaties, so those that make no pieces together are taken singly.
    """
    lines, count = tuple(range(len(model.lines))), len(placement.names)

    def figures(wanted: Sequence[int]) -> list[tuple[np.ndarray, Array]]:
        pieces = [x for x in pieces_of(model, lines, placement, wanted) if x.treaties]
        sides = [(np.array(list(x.treaties)), x.side("ceded")) for x in pieces]
        return [
            (treaty_places, side.premiums() if for_premiums else side.means())
            for treaty_places, side in sides
        ]

    try:
        found = figures(range(count))
    except NeedsSimulation:
        found = [pair for j in range(count) for pair in figures([j])]
    return _scattered(found, count)


@stage
def _scattered(pairs: list[tuple[Array, Array]], count: int) -> Array:
    places, figures = map(jnp.concatenate, zip(*pairs, strict=True))
    return jnp.zeros(count).at[places].add(figures)


def untied(model: Model, placements: Sequence[Placement]) -> Model:
    """Without its copula, if no aggregate terms span two of its entries: means stay as they are."""
    if not isinstance(model, Portfolio):
        return model
    spans = model._spans()
    varying = (
        covered
        for x in placements
        for covered, y in zip(x.covers, x.treaties, strict=True)
        if y._varies
    )
    is_within = lambda covered: any(covered[0] in span and covered[-1] in span for span in spans)
    return with_fields(model, copula=None) if all(map(is_within, varying)) else model
