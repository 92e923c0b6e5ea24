"""Simulated years under treaties.

The sum in each layer is tapped as the claims are drawn. A treaty's payment for the year is shared
among the claims by their parts of that sum, so what it leaves of a claim is known only at the end.
If a later layer needs that, the same claims are drawn again, with the unpaid parts given.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import overlap
from jaxrisk.distributions.scores import noted, with_scores
from jaxrisk.distributions.tables.rows import TIE
from jaxrisk.models.base import Model
from jaxrisk.models.lines import Names, group_minima, group_sums
from jaxrisk.models.reinsurance.treaty import Placement, Programme, Treaty
from jaxrisk.models.years.claims import Passage, Step, Tap, Tapped
from jaxrisk.models.years.plans import Affine, Around, Ask, Plan, Years, plan_of
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import nan_where, refuse_gradient, tangent_only

View = Literal["whole", "net", "ceded", "net_cost", "pricing"]
"""The last has what each treaty pays, and then its premiums for each unit of the first."""

_FRANCHISE = "payments jump as an amount crosses a franchise"


def _in_layer(x: Array, attachment: Array, limit: Array, franchise: Array | None = None) -> Array:
    paid = jnp.where(x > attachment + limit, limit, overlap(x, attachment, attachment + limit))
    if franchise is None:
        return paid
    x, franchise = refuse_gradient((x, franchise), _FRANCHISE)
    return jnp.where(x > franchise * (1 + TIE), paid + 0 * x + 0 * franchise, 0.0)


class _Cession(NamedTuple):
    """The frame of a placement. Its payments are lines too, from `width` on."""

    placement: Placement
    names: Names
    width: int
    depth: int

    def on(self, lines: tuple[int, ...]) -> Passage:
        touched = set(lines)
        spots = {
            j: tuple(k for k, line in enumerate(lines) if line in covered)
            for j, covered in enumerate(self.placement.covers)
            if not touched.isdisjoint(covered)
        }
        if not spots:
            return Passage(None, lines)
        treaties = {j: self.placement.treaties[j] for j in spots}
        layers = [j for j, treaty in treaties.items() if treaty._needs_claims]
        taps = tuple(Tap(self.depth, j, lines[k]) for j in layers for k in spots[j])
        need = "".join(
            f"the treaty {self.placement.names[tap.treaty]!r} is a layer on each claim of the line "
            f"{self.names[tap.line]!r} (lines= narrows it, and basis='period' takes the total)"
            for tap in taps[:1]
        )
        step = _Cede(
            tuple(_Share.of(x, j) for j, x in treaties.items()), tuple(spots.values()), self.depth
        )
        varying = frozenset((self.depth, j) for j, treaty in treaties.items() if treaty._varies)
        return Passage(step, (*lines, *(self.width + j for j in spots)), taps, varying, need)


class _Share(NamedTuple):
    """What a claim needs to know of a treaty. `row` is its place, if its part varies by year."""

    layer: tuple[Array, Array, Array | None] | None
    share: Array
    row: np.ndarray | Array | None

    @staticmethod
    def of(treaty: Treaty, row: int) -> "_Share":
        layer = (
            (treaty.attachment, treaty.limit, treaty._franchise) if treaty._needs_claims else None
        )
        return _Share(layer, treaty.share, np.array(row) if treaty._varies else None)


@final
class _Cede(Step):
    """`spots` are the rows of the claim that each treaty covers."""

    shares: tuple[_Share, ...]
    spots: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)

    def __call__(self, claim: Array, stream: Stream) -> tuple[Array, Tapped]:
        unpaid = next(iter(stream.given[self.depth :]), None)
        left, paid, tapped = claim, [], ()
        for (layer, share, row), spots in zip(self.shares, self.spots, strict=True):
            rows = np.s_[:] if len(spots) == len(claim) else np.array(spots)
            parts = claim[rows]
            if layer is not None:
                whole = parts.sum(axis=0, keepdims=True)
                parts = _in_layer(whole, *layer) * (ratio(parts, whole) if spots[1:] else 1)
                tapped += (parts,)
            parts *= share if row is None or unpaid is None else share * (1 - unpaid[row])
            left = left.at[rows].add(-parts)
            paid.append(parts.sum(axis=0, keepdims=True))
        return jnp.concatenate([left, *paid]), tapped


@final
class _Ceding(Around):
    """Its lines are the net ones, then what each treaty pays, and with `has_costs` its premiums.

    Attributes:
        taps: those of `inner`.
        repeats: whether taps further out depend on what it leaves unpaid.
    """

    placement: Placement
    taps: tuple[Tap, ...] = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    repeats: bool = eqx.field(static=True)
    has_costs: bool = eqx.field(static=True)

    def __call__(self, stream: Stream, n: int, proposed: Array | None) -> Years:
        outer = (*stream.given, *[None] * self.depth)[: self.depth]

        def draw(unpaid: Array | None) -> tuple[Array, Years]:
            years = self.inner(stream._replace(given=(*outer, unpaid)), n, proposed)
            is_own = np.array([tap.depth == self.depth for tap in self.taps], bool)
            unpaid, lines = self._settled(years.lines, years.layers[is_own])
            return unpaid, Years(lines, years.layers[~is_own], years.ratios)

        if not self.repeats:
            return draw(None)[1]

        def again(unpaid: Array, _: None) -> tuple[Array, tuple[Years, Array | None]]:
            (unpaid, years), scores = with_scores(draw, n)(unpaid)
            return unpaid, (years, scores)

        both = lax.scan(again, jnp.zeros((len(self.placement.names), n)), length=2)[1]
        return noted(jax.tree.map(lambda x: x[1], both))

    def _settled(self, gross: Array, layers: Array) -> tuple[Array, Array]:
        """The part of each treaty's sum that it does not pay, and the lines."""
        treaties, taps = self.placement.treaties, [x for x in self.taps if x.depth == self.depth]
        terms = jax.tree.map(lambda x: x[:, None], checked_terms(self.placement, len(gross)))
        on_claims = np.array([[x._needs_claims] for x in treaties])
        on_totals = self.placement.matrix(len(gross)) * ~on_claims
        owners = [tap.treaty for tap in taps]
        sums = group_sums(layers, owners, len(treaties)) if taps else jnp.zeros(())
        sums = sums if on_claims.all() else sums + on_totals @ gross
        due = sums
        for j, treaty in enumerate(treaties):
            if treaty.basis == "period":
                due = due.at[j].set(
                    _in_layer(sums[j], treaty.attachment, treaty.limit, treaty._franchise)
                )
        varies = np.array([[x._varies] for x in treaties])
        paid = jnp.where(varies, _in_layer(due, terms.deductibles, terms.covers), due)
        unpaid = jnp.where(varies, jnp.where(sums > 0, 1 - ratio(paid, sums), ~on_claims), 0.0)
        rates, net = terms.shares * (1 - unpaid), gross
        if taps:
            net -= group_sums(rates[np.array(owners)] * layers, [x.line for x in taps], len(gross))
        if not on_claims.all():
            net -= gross * (on_totals.T @ rates)
        # What is ceded in full must leave an atom at zero, and not rounding noise.
        net = jnp.where(jnp.abs(net) < 1e-14 * jnp.abs(gross), tangent_only(net), net)
        costs = map(_premiums_paid, treaties, due) if self.has_costs else ()
        return unpaid, jnp.vstack([net, terms.shares * paid, *costs])


def checked_terms(placement: Placement, lines: int) -> Programme:
    """NaN if they overlap, or if a quota share has been given a layer since it was built."""
    terms = Programme.listing(placement.treaties)
    ends = [(x.attachment, x.limit) for x in placement.treaties if x._is_quota]
    ends = refuse_gradient(
        ends, "a quota share has no layer to move; build the Treaty in the function"
    )
    is_bad = (placement.ceded_at_most(terms[:3], lines) > 1 + 1e-9).any()
    is_bad |= jnp.array([(low != 0) | (width != jnp.inf) for low, width in ends], bool).any()
    return terms._replace(shares=nan_where(is_bad, terms.shares))


def _premiums_paid(treaty: Treaty, due: Array) -> Array:
    """The first premium and those of the reinstatements, for each unit of the first."""
    if (rates := treaty.reinstatements) is None or not len(rates):
        return jnp.ones_like(due)
    limit, restorable = treaty.limit, overlap(treaty._cover(), treaty.limit, jnp.inf)
    restored = _in_layer(due, treaty.aggregate_deductible, restorable)
    return 1 + ratio(
        rates @ _in_layer(restored, limit * jnp.arange(len(rates))[:, None], limit), limit
    )


def selection(lines: int, placements: Sequence[Placement], view: View) -> Affine:
    """A view's lines, from the net lines and all that the placements add to them."""
    count = sum(len(placement.names) for placement in placements)
    firsts = {  # where the net, the payments and the premiums go
        "whole": (0, 1, None),
        "net": (0, None, None),
        "ceded": (None, 0, None),
        "net_cost": (0, None, lines),
        "pricing": (None, 0, count),
    }
    net, paid, costs = firsts[view]
    targets: list[int | None] = [
        None if net is None else i * (view != "whole") for i in range(lines)
    ]
    factors: list[Array | None] = [None] * lines
    places = range(0)
    for placement in placements:
        places = range(places.stop, places.stop + len(placement.names))
        targets += [None if paid is None else paid + j for j in places]
        factors += [None] * len(placement.names)
        if costs is not None:
            targets += [costs + j for j in places]
            factors += [x.premium if view == "net_cost" else None for x in placement.treaties]
    width = max(i for i in targets if i is not None) + 1
    return Affine(tuple(targets), width, tuple(factors) if view == "net_cost" else None)


def plan_under(model: Model, placements: Sequence[Placement], view: View, ask: Ask) -> Plan:
    """Each placement applies to what the earlier ones leave."""
    has_costs, lines = view in ("net_cost", "pricing"), model.lines

    def plan_through(count: int, ask: Ask) -> Plan:
        if not count:
            return plan_of(model, ask)
        placement, depth = placements[count - 1], ask.depth
        width = len(lines) + (1 + has_costs) * sum(len(x.names) for x in placements[: count - 1])
        cession = _Cession(placement, lines, width, depth)
        inner = plan_through(count - 1, ask.through(cession)._replace(depth=depth + 1))
        varying = frozenset(pair for pair in inner.varying if pair[0] != depth)
        draws = _Ceding(
            inner.draws, placement, inner.taps, depth, varying != inner.varying, has_costs
        )
        return Plan(draws, tuple(tap for tap in inner.taps if tap.depth != depth), varying)

    return selection(len(lines), placements, view).plan(partial(plan_through, len(placements)), ask)


def tail_indices_under(model: Model, placements: Sequence[Placement], view: View) -> Array:
    """Only a layer with no end takes a tail over, and only a whole share of it takes it away."""
    indices, lines = model._tail_indices(), len(model.lines)
    for placement in placements:
        terms, covers = Programme.listing(placement.treaties), placement.matrix(len(indices))
        taken = terms.shares * (terms.limits == jnp.inf) * (terms.covers == jnp.inf)
        paid = jnp.where((covers > 0) & (taken[:, None] > 0), indices, jnp.inf).min(axis=1)
        costs = [jnp.full_like(paid, jnp.inf)] * (view in ("net_cost", "pricing"))
        indices = jnp.concatenate(
            [jnp.where(taken @ covers > 1 - 1e-12, jnp.inf, indices), paid, *costs]
        )
    chosen = selection(lines, placements, view)
    return group_minima(indices, chosen.targets, chosen.count)
