"""What the three models of a reinsured book share: the gross, the net, and what is ceded."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.derived.ramp import Tower
from jaxrisk.distributions.loss import (
    ClaimChange,
    ExactLoss,
    Planning,
    WithClaims,
    map_claims,
    planned,
)
from jaxrisk.distributions.moments import Moments, Reading
from jaxrisk.distributions.printable import Recipe, with_fields
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.form import Approximate, GridForm, Lattice, Marked, Rule
from jaxrisk.lattice.tabulate import as_lattice
from jaxrisk.models.base import ExactModel, ProRata
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.refinement import refined
from jaxrisk.models.reinsurance.aggregate_terms.inversions import MOST_HITS
from jaxrisk.models.reinsurance.aggregate_terms.joint_law import Inversion, JointLaw
from jaxrisk.models.reinsurance.aggregate_terms.total import Total
from jaxrisk.models.reinsurance.ceding import View, plan_under
from jaxrisk.models.reinsurance.grid_form import ByTreatyForm, JointForm
from jaxrisk.models.reinsurance.moments import TabledMoments, reach_of, step_for
from jaxrisk.models.reinsurance.recoveries import (
    SIZES,
    Fineness,
    in_layer,
    mean_split,
    noise_in_payments,
    under,
)
from jaxrisk.models.reinsurance.treaty import Placement, Programme, Treaty
from jaxrisk.models.total_form import TotalForm
from jaxrisk.models.years.plans import Ask, Plan, Planned
from jaxrisk.numerics.accuracy import NO_DOUBT, Figure, worst
from jaxrisk.numerics.arithmetic import root
from jaxrisk.numerics.tracing import as_known, known
from jaxrisk.programs import is_concrete, remembered, stage


class WithTreaties(Planned, ExactModel, WithClaims, Planning):
    model: ExactModel
    _treaties: tuple[Treaty, ...]
    _names: tuple[Hashable, ...] = eqx.field(static=True)
    _tabled_model: ExactModel | None = None
    # Its one claim is then a period's total, which no later layer may take for a claim.
    _is_on_total: bool = eqx.field(static=True, default=False)

    _view: ClassVar[View]

    def __repr__(self) -> str:
        treaties = dict(zip(self._names, self._treaties, strict=True))
        return f"Reinsured({self.model!r}, {treaties!r})" + f".{self._view}" * (
            self._view != "whole"
        )

    def _recipe(self) -> Recipe:
        treaties = dict(zip(self._names, self._treaties, strict=True))
        kind = "Reinsured" if self._view == "whole" else self._view
        return kind, {"model": self.model, "treaties": treaties}

    def _plan(self, ask: Ask) -> Plan:
        covers = (tuple(range(len(self.model.lines))),) * len(self._names)
        return plan_under(
            self.model, [Placement(self._treaties, self._names, covers)], self._view, ask
        )

    def _map_claims(self, change: ClaimChange, independent: bool) -> ExactModel:
        raise NeedsSimulation(
            "of a reinsured model, only the net of layers on each claim with no aggregate terms "
            "has claims with an exact law; use simulate(model, key, paths)"
        )

    @property
    def _claims(self) -> ExactModel:
        """`model`, in which a claim that is itself a model may have been made a table."""
        return self._tabled_model or self.model

    def _planned(self) -> Self:
        if self._tabled_model is not None:
            return self
        model = planned(self.model)
        return with_fields(self, model=model, _tabled_model=planned(map_claims(model, ramped)))


class Covered(WithTreaties, ProRata):
    """Its total is `_base` times the gross, plus `_sign` times what the treaties pay."""

    _inversion: Inversion = eqx.field(static=True, default="either")
    _line_means: Array | None = None
    _moments: TabledMoments | ExactModel | None = None
    _is_stop_loss: bool = eqx.field(static=True, default=False)
    _has_many_claims: bool = eqx.field(static=True, default=False)

    _base: ClassVar[float]
    _sign: ClassVar[float]

    @staticmethod
    @abstractmethod
    def _select(net: Array, paid: Array) -> Array:
        """Its lines, from each gross line's net and from what each treaty pays for each."""

    @abstractmethod
    def _marked(self, total: Lattice, rule: Rule, marks: Array) -> Marked:
        """The part of the total that is the sum of marks[i] times line i."""

    @abstractmethod
    def _as_terms_on_a_total(self) -> ExactModel | None:
        """The same total as a `Layer` or a `Retained`, if it is one."""

    def _on_total(self, kind: Callable[..., ExactModel], total: ExactModel) -> ExactModel:
        terms = _only_treaty(self._treaties)
        return kind(total, terms.deductibles, terms.covers, terms.shares)

    def _on_a_total(self, by_line: bool = True) -> ExactModel | None:
        """That, unless it must be split, or so few claims reach the layer that they are counted."""
        if isinstance(self._inversion, int) or (by_line and len(self.lines) > 1):
            return None
        return self._as_terms_on_a_total()

    def _terms(self) -> Programme:
        return Programme.of(self._treaties)

    @property
    def _aggregated(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(~self._is_plain).tolist())

    @property
    def _is_plain(self) -> np.ndarray:
        """For each treaty, whether it has no aggregate terms."""
        return np.array([not treaty._has_aggregate_terms for treaty in self._treaties])

    def _total(self, terms: Programme, sign: float, which: Array | int) -> Total:
        """With `sign` times the payments of that treaty, and of those with no aggregate terms."""
        weights = sign * terms.shares
        return Total(terms, self._base, weights * self._is_plain, which, weights[which])

    def _own_total(self, terms: Programme) -> Total:
        if len(self._aggregated) > 1:
            names = ", ".join(repr(self._names[j]) for j in self._aggregated)
            raise NeedsSimulation(
                f"the treaties {names} all have aggregate terms, and an exact law allows only one; "
                "use simulate(model, key, paths)"
            )
        return self._total(terms, self._sign, *self._aggregated)

    def _joint_law(
        self, total: Total, step: Array, size: int, rule: Rule, by_treaty: bool = False
    ) -> JointLaw:
        options = self._inversion, by_treaty, self._has_many_claims
        return JointLaw.of(self._claims, total, step, size, rule, *options)

    def _lattice(self, step: Array, size: int, rule: Rule) -> tuple[Lattice, Array]:
        terms = self._terms()
        if not self._aggregated:
            ramp = terms.ramp(self._base, self._sign * terms.shares)
            return as_lattice(under(self._claims, ramp, False), step, size, rule)
        law = self._joint_law(self._own_total(terms), step, size, rule)
        return law.lattice(), law.error

    def _by_treaty(self, ramp: Tower, means: Array, step: Array, size: int, rule: Rule) -> GridForm:
        """The sum of `ramp` of each claim. Its lines are what treaties pay for single claims."""
        terms = self._terms()
        ramp = ramp.with_lines(terms.lines(terms.shares * self._is_plain))
        return ByTreatyForm(on_grid(under(self._claims, ramp, False), step, size, rule), means)

    def _is_joint(self) -> bool:
        return bool(self._aggregated)

    def _is_costly(self) -> bool:
        return self._is_joint() and self._on_a_total() is None

    @property
    def _takes_long(self) -> bool:
        return self._inversion == "frequencies" and self._is_costly()

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        if (simpler := self._on_a_total()) is not None:
            return simpler._on_grid(step, size, rule)
        total, error = self._lattice(step, size, rule)
        fineness = Fineness(min(max(size, 2**14), SIZES[0]))
        means = lambda: (
            self._means_on(fineness)[0] if self._line_means is None else self._line_means
        )
        lines = (None, None) if len(self.lines) == 1 else (means(), self)
        if not self._is_joint():
            return Approximate(TotalForm(total, *lines, rule), error)
        form = JointForm(total, *lines, rule, self._inversion == "frequencies")
        return Approximate(form, error)

    def _planned(self) -> Self:
        """If the numbers are known, only one inversion need be compiled."""
        model = super()._planned()
        if self._inversion != "either" or (held := as_known(model)) is None or not self._aggregated:
            return model
        try:
            hits = float(_most_hits(held))
        except NeedsSimulation:
            return model
        rooms = (room for room in (MOST_HITS // 2, MOST_HITS) if hits < room)
        treaty, *others = held._treaties
        is_whole = known(treaty.attachment) == 0 and known(treaty.limit) == np.inf and not others
        # A slope in either end would take the layer off the whole claim.
        is_stop_loss = bool(is_whole and is_concrete((model._treaties[0].attachment,)))
        model = with_fields(
            model, _inversion=next(rooms, "frequencies"), _is_stop_loss=is_stop_loss
        )
        # Each grid that is tried would work these out again.
        return model._prepared(for_mean=True) if model.lines[1:] and is_concrete(model) else model

    def _joint_totals(self, terms: Programme) -> Total:
        """The totals of which it needs a joint law, stacked."""
        return jax.tree.map(lambda x: jnp.asarray(x)[None], self._own_total(terms))

    def _means_on(self, fineness: Fineness) -> tuple[Array, Array]:
        """The means of its lines, and what each treaty pays."""
        net, paid = mean_split(self._claims, self._terms(), self._aggregated, fineness)
        return self._select(net, paid), paid.sum(axis=1)

    def _over_claims(self, read: Callable[[ExactLoss], Array]) -> Array:
        return self._claims._over_claims(read) if self._on_a_total() is None else jnp.zeros(())

    def _means(self) -> Array:
        return _means(self) if self._line_means is None else self._line_means

    def _plain(self) -> ExactModel:
        """The sum over claims from which the total differs by a bounded amount."""
        terms = self._terms()
        weights = self._sign * terms.shares * (terms.covers == jnp.inf)
        return under(self._claims, terms.ramp(self._base, weights), False)

    def _reach(self) -> Array:
        terms = self._terms()
        largest = self._sign * terms.shares * (self._is_plain | (self._sign > 0))
        caps = jnp.where(terms.covers < jnp.inf, terms.covers, terms.deductibles)
        bounded = reach_of(self._plain()) + jax.lax.stop_gradient(1.01 * terms.shares @ caps)
        return jnp.minimum(
            bounded, reach_of(under(self._claims, terms.ramp(self._base, largest), False))
        )

    def _tabled(self) -> TabledMoments | ExactModel:
        return self._moments or _moments(self, len(self.lines) > 1)

    def _prepared(self, for_mean: bool = False) -> Self:
        return with_fields(
            self, _line_means=self._means(), _moments=None if for_mean else self._tabled()
        )

    def _reduced(self, reading: Reading) -> Moments:
        """The total's own moments need no split by line, which is most of the work."""
        prepared = self._prepared(for_mean=True)
        return (
            prepared if reading == "mean" else with_fields(prepared, _moments=_moments(self, False))
        )

    def _cov_with_total(self) -> Array:
        return self._tabled()._cov_with_total()

    def _third_cumulant(self) -> Array:
        return self._tabled()._third_cumulant()

    def _joint_cgf(self, t: Array) -> Figure:
        return self._tabled()._joint_cgf(t)

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return worst(
            super()._doubt_of_cumulant(order),
            self._tabled()._doubt_of_cumulant(2) if order > 1 else NO_DOUBT,
        )

    def _tail_index(self) -> Array:
        return self._plain()._tail_index()

    def _atom_amounts(self, least: float) -> np.ndarray:
        terms = self._terms()
        if not self._aggregated:
            ramp = _ramp(terms, self._base, self._sign)
            return under(self._claims, ramp, False)._atom_amounts(least)
        (rest, _, of_sum), treaty = _ramps(self)
        in_sum = in_layer(self._claims, treaty, False)._atom_amounts(least)
        knots, slopes = np.asarray(of_sum.knots), np.asarray(of_sum.slopes)
        kinks = np.outer(knots[knots < np.inf], slopes)
        of_rest = under(self._claims, rest, False)._atom_amounts(least)
        return np.concatenate([of_rest, np.outer(in_sum, slopes).ravel(), kinks.ravel()])

    def _draws_per_path(self) -> Array:
        return self.model._draws_per_path() * (1 + len(self._names) / 2)


_ramp = stage(lambda terms, base, sign: terms.ramp(base, sign * terms.shares))


@stage
def _ramps(cover: Covered) -> tuple[tuple[Tower, Tower, Tower], Programme]:
    total = cover._own_total(cover._terms())
    return total.ramps(), total.treaty


@stage(runs="once")
def _most_hits(cover: Covered) -> Array:
    """Infinite where `by_hits` does not serve."""
    hits, is_easy = jax.lax.map(
        lambda x: x.most_hits(cover._claims), cover._joint_totals(cover._terms())
    )
    return jnp.where(is_easy, hits, jnp.inf).max()


_only_treaty = stage(lambda treaties: Programme.of(treaties).entry(0))


@remembered
def _means(cover: Covered) -> Array:
    tabled = WithTreaties._planned(cover)
    return refined(_means_of, tabled, SIZES) if cover._aggregated else _means_of(tabled, 0, 1)[0]


@stage
def _means_of(cover: Covered, size: int, factor: Array) -> tuple[Array, Array, Array]:
    return *cover._means_on(Fineness(size, factor)), noise_in_payments(cover._terms())


@remembered
def _moments(cover: Covered, by_line: bool) -> TabledMoments | ExactModel:
    cover = cover._planned()
    if (simpler := cover._on_a_total(by_line)) is not None:
        return simpler._prepared()
    sizes = (2**11, 2**13) if cover._inversion == "frequencies" else (2**14, 2**16, 2**18)
    return refined(lambda *arguments: _moments_of(*arguments, by_line), cover, sizes)


@stage
def _moments_of(
    cover: Covered, size: int, factor: Array, by_line: bool
) -> tuple[TabledMoments, Array, Array]:
    step = factor * step_for(cover._reach(), size)
    moments = TabledMoments.of(cover, cover._plain(), step, size, by_line)
    return moments, root(moments.covariances.sum()), 1e-7 * step * size
