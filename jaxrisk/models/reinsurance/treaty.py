"""An excess-of-loss treaty, and the terms of several as arrays."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, final, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrisk.distributions.derived.payoff import as_terms
from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.distributions.printable import Printable, Recipe, show
from jaxrisk.models.lines import Names, lines_named
from jaxrisk.numerics.checks import (
    NON_NEGATIVE,
    UP_TO_INFINITY,
    Floats,
    Numbers,
    as_floats,
    constant,
)
from jaxrisk.numerics.labels import as_names
from jaxrisk.numerics.tracing import known, nan_where, no_slope_where
from jaxrisk.programs import Module, stage

_WHOLE = 1 + 1e-9

Basis = Literal["claim", "period"]


@final
class Treaty(Printable):
    """A layer on each claim, with terms on its sum over the period.

    It takes Y = min(max(X - attachment, 0), limit) of each claim X. If T is the sum of those, it
    pays share * min(max(T - aggregate_deductible, 0), A). A is the lesser of `aggregate_limit`
    and, with K reinstatements, (K + 1) limit.

    Args:
        attachment: the amount of a claim above which the layer pays.
        limit: the layer's width.
        share: the part of the treaty that is placed. The other terms are for all of it.
        aggregate_deductible: what is kept of T before anything is paid.
        aggregate_limit: the most that is paid in the period.
        reinstatements: a rate for each, as a part of the first premium. `[0, 1]` is one free and
            one at 100%, and `[]` is none. With None they are free and have no end.
        lines: the lines that it covers, or with None all. A name also covers every tuple that
            starts with it. An event's loss is that of those lines.
        basis: "claim", or "period" for a layer on the covered lines' total: a stop-loss.
        franchise: a claim at or below it is not covered, and a larger one is covered as usual.
        premium: the first premium for the share that is placed, which `net_cost` needs.

    >>> from jaxrisk import Treaty
    >>> Treaty(2e6, 3e6, reinstatements=[1])
    Treaty(attachment=2000000, limit=3000000, reinstatements=[1])
    """

    attachment: Array
    limit: Array
    share: Array
    reinstatements: Array | None
    premium: Array | None
    lines: Names | None = eqx.field(static=True)
    basis: Basis = eqx.field(static=True)
    _is_quota: bool = eqx.field(static=True)
    # A term that was left out is no leaf, so a program knows which treaties have aggregate terms.
    _deductible: Array | None
    _aggregate_limit: Array | None
    _franchise: Array | None

    def __init__(
        self,
        attachment: Numbers,
        limit: Numbers,
        *,
        share: Numbers = 1,
        aggregate_deductible: Numbers = 0,
        aggregate_limit: Numbers = np.inf,
        reinstatements: Numbers | None = None,
        lines: Iterable[Hashable] | None = None,
        basis: Basis = "claim",
        franchise: Numbers = 0,
        premium: Numbers | None = None,
    ) -> None:
        self.attachment, self.limit, self.share = as_terms("Treaty", attachment, limit, share)
        deductible = NON_NEGATIVE.scalar("Treaty's aggregate_deductible")(aggregate_deductible)
        most = UP_TO_INFINITY.scalar("Treaty's aggregate_limit")(aggregate_limit)
        unless = lambda given, x, usual: (
            x if isinstance(given, Tracer) or known(given) != usual else None
        )
        self._deductible = unless(aggregate_deductible, deductible, 0)
        self._aggregate_limit = unless(aggregate_limit, most, np.inf)
        self.reinstatements = None if reinstatements is None else _as_rates(reinstatements, limit)
        self._franchise = unless(franchise, NON_NEGATIVE.scalar("Treaty's franchise")(franchise), 0)
        self.premium = None if premium is None else NON_NEGATIVE.scalar("Treaty's premium")(premium)
        if basis not in get_args(Basis):
            raise ValueError(f"Treaty's basis must be 'claim' or 'period', got {basis!r:.80}")
        self.lines, self.basis = _as_lines(lines), basis
        ends = unless(attachment, True, 0), unless(limit, True, np.inf), self._franchise
        self._is_quota = basis == "claim" and all(x is None for x in ends)
        if self._has_aggregate_terms and isinstance(limit, Tracer):
            # An empty layer's sum is always zero, and does not show how many claims would fill it.
            self.limit = no_slope_where(self.limit == 0, self.limit)

    @property
    def aggregate_deductible(self) -> Array:
        """What is kept of the period's sum before anything is paid."""
        return constant(0) if self._deductible is None else self._deductible

    @property
    def aggregate_limit(self) -> Array:
        """As it was given: the reinstatements may allow less."""
        return constant(np.inf) if self._aggregate_limit is None else self._aggregate_limit

    @property
    def franchise(self) -> Array:
        """The amount that a claim must exceed to be covered."""
        return constant(0) if self._franchise is None else self._franchise

    def __repr__(self) -> str:
        terms: dict[str, object] = {"attachment": self.attachment, "limit": self.limit}
        terms |= {} if np.all(known(self.share) == 1) else {"share": self.share}
        others = {
            "aggregate_deductible": self._deductible,
            "aggregate_limit": self._aggregate_limit,
            "reinstatements": self.reinstatements,
            "lines": self.lines and list(self.lines),
            "basis": None if self.basis == "claim" else self.basis,
            "franchise": self._franchise,
            "premium": self.premium,
        }
        terms |= {name: x for name, x in others.items() if x is not None}
        return f"Treaty({', '.join(f'{name}={show(x)}' for name, x in terms.items())})"

    @property
    def _has_aggregate_terms(self) -> bool:
        terms = self._deductible, self._aggregate_limit, self.reinstatements
        return any(x is not None for x in terms)

    def _recipe(self) -> Recipe:
        kind, arguments = super()._recipe()
        return kind, arguments | {"lines": self.lines and list(self.lines)}

    @property
    def _needs_claims(self) -> bool:
        """If not, it takes the same part of all that it covers."""
        return self.basis == "claim" and not self._is_quota

    @property
    def _varies(self) -> bool:
        """Whether its part of a claim depends on the rest of the year."""
        return self._has_aggregate_terms or self.basis == "period"

    def _cover(self) -> Array:
        """A, the most that can be paid."""
        if self.reinstatements is None:
            return self.aggregate_limit
        reinstated = (len(self.reinstatements) + 1) * self.limit
        return jnp.where(self.aggregate_limit < reinstated, self.aggregate_limit, reinstated)


def _as_lines(lines: Iterable[Hashable] | None) -> Names | None:
    """A string, like anything else that is no collection, is one name."""
    if lines is None:
        return None
    names = as_names([lines] if isinstance(lines, str) or not np.iterable(lines) else lines)
    if not names or not all(isinstance(name, Hashable) for name in names):
        raise ValueError(
            f"Treaty's lines must be a list of names, or None for all, got {lines!r:.80}"
        )
    return names


def _as_rates(reinstatements: Numbers, limit: Numbers) -> Array:
    rates = as_floats("Treaty's reinstatements", reinstatements)
    if rates.ndim != 1:
        raise ValueError(
            "Treaty's reinstatements must be a list with a rate for each, such as [0, 1] for one "
            f"free and one at 100%, got {reinstatements!r:.80}"
        )
    if known(limit) == np.inf:
        raise ValueError(
            "a Treaty with an infinite limit is never used up, so it has no reinstatements"
        )
    return NON_NEGATIVE.check("the rates of Treaty's reinstatements", rates)


class Programme(NamedTuple):
    """The terms of some treaties, with an entry for each. `covers` are the most that each pays."""

    attachments: Array
    limits: Array
    shares: Array
    deductibles: Array
    covers: Array

    @staticmethod
    @stage
    def of(treaties: Sequence[Treaty]) -> "Programme":
        """For treaties on the same claims. It is NaN if they overlap."""
        programme = Programme.listing(treaties)
        is_bad = (_ceded_past(*programme[:3]).sum(axis=1) > _WHOLE).any()
        return jax.tree.map(lambda x: nan_where(is_bad, x), programme)

    @staticmethod
    def listing(treaties: Sequence[Treaty]) -> "Programme":
        terms = [
            (x.attachment, x.limit, x.share, x.aggregate_deductible, x._cover()) for x in treaties
        ]
        return Programme(*(jnp.stack(column) for column in zip(*terms, strict=True)))

    def entry(self, j: Floats | int) -> "Programme":
        return jax.tree.map(lambda column: column[j], self)

    def ramp(self, base: Array | float, weights: Array) -> Tower:
        """`base` times a claim, plus `weights` times its part in each layer."""
        return Tower.of_layers(base, weights, self.attachments, self.limits)

    def lines(self, weights: Array) -> Array:
        """The slopes of each layer times its weight, as the `lines` of any of their ramps."""
        return jax.vmap(lambda row: self.ramp(0.0, row).slopes)(jnp.diag(weights))

    def kept(self) -> Tower:
        """What is left of a claim that no aggregate terms touch."""
        return self.ramp(1.0, -self.shares)


def _ceded_past(attachments: Floats, limits: Floats, shares: Floats) -> Floats:
    """The share that each treaty, a column, takes of a claim just past each attachment."""
    past = attachments[:, None] * (1 + 1e-12)
    return ((attachments <= past) & (past < attachments + limits)) * shares


@final
class Placement(Module):
    """Treaties that all apply to the same amounts. `covers` has the places of each one's lines."""

    treaties: tuple[Treaty, ...]
    names: Names = eqx.field(static=True)
    covers: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @staticmethod
    def of(treaties: Mapping[Hashable, Treaty], lines: Names) -> "Placement":
        def covered(name: Hashable, treaty: Treaty) -> tuple[int, ...]:
            named = (lines_named(x, lines, f"the treaty {name!r}") for x in treaty.lines or ())
            return tuple(sorted(set().union(*named) or range(len(lines))))

        covers = tuple(covered(*pair) for pair in treaties.items())
        placement = Placement(tuple(treaties.values()), as_names(treaties), covers)
        placement._check_overlap(lines)
        return placement

    def matrix(self, lines: int) -> np.ndarray:
        """It has a row for each treaty, with a 1 for each line that it covers."""
        return np.array([np.isin(np.arange(lines), covered) for covered in self.covers], float)

    def _families(self) -> np.ndarray:
        """Layers can be told apart only if they are on the same amounts: claims, or one total."""
        pairs = zip(self.treaties, self.covers, strict=True)
        keys = [covered if x.basis == "period" else () for x, covered in pairs]
        return np.array([keys.index(key) for key in keys])

    def ceded_at_most(self, terms: Sequence[Array] | np.ndarray, lines: int) -> Any:
        """For each line, the largest share of it that all the treaties could take."""
        families, covers = self._families(), self.matrix(lines)
        loads = (_ceded_past(*terms) * np.equal.outer(families, families)) @ covers
        return sum(loads[families == family].max(axis=0) for family in np.unique(families))

    def _check_overlap(self, lines: Names) -> None:
        terms = [
            [known(x) for x in (one.attachment, one.limit, one.share)] for one in self.treaties
        ]
        if any(x is None for treaty_terms in terms for x in treaty_terms):
            return
        attachments, limits, _ = terms = np.array(terms).T
        if (most := self.ceded_at_most(terms, len(lines))).max() <= _WHOLE:
            return
        line, families = most.argmax(), self._families()
        covering = self.matrix(len(lines))[:, line] > 0
        ceded = _ceded_past(*terms) * np.equal.outer(families, families) * covering
        worst = ceded.sum(axis=1).argmax()
        is_slice = ceded[worst].sum() > _WHOLE
        among = np.flatnonzero(ceded[worst] if is_slice else covering)
        where = f" from {attachments[worst]:.10g} to {(attachments + limits)[among].min():.10g}"
        where = where * bool(is_slice) + f" in the line {lines[line]!r}" * (len(lines) > 1)
        raise ValueError(
            f"the treaties {', '.join(repr(self.names[j]) for j in among)} overlap, and together "
            f"could cede more than a claim has: {most[line]:.4g} times its part{where}. Each "
            "applies to the gross, so lower their shares, part their layers, or put one after "
            "the other with .then"
        )
