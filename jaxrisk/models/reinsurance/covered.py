"""What the three models of a reinsured book share: the gross, the net, and what is ceded."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.copulas.base import NeedsSimulation
from jaxrisk.distributions.derived.ramp import Ramp
from jaxrisk.distributions.loss import (
    ClaimChange,
    Moments,
    Planning,
    Reading,
    Sampler,
    planned,
    with_fields,
)
from jaxrisk.lattice.discretization import Rule, on_grid
from jaxrisk.lattice.form import Approximate, GridForm, Lattice, Marked
from jaxrisk.lattice.tabulate import as_lattice
from jaxrisk.models.base import Model, ProRata
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.reinsurance.aggregate_terms.inversions import MOST_HITS
from jaxrisk.models.reinsurance.aggregate_terms.joint_law import Inversion, JointLaw
from jaxrisk.models.reinsurance.aggregate_terms.total import Total
from jaxrisk.models.reinsurance.grid_form import ByTreatyForm, JointForm, TotalForm
from jaxrisk.models.reinsurance.moments import TabledMoments, reach_of
from jaxrisk.models.reinsurance.recoveries import POINTS, in_layer, mean_split, split_sampler, under
from jaxrisk.models.reinsurance.treaty import Programme, Treaty
from jaxrisk.numerics.tracing import as_known, known
from jaxrisk.programs.memo import remembered
from jaxrisk.programs.stage import planning_stage, stage


class WithTreaties(Model, Planning):
    model: Model
    _treaties: tuple[Treaty, ...]
    _names: tuple[Hashable, ...] = eqx.field(static=True)
    _tabled_model: Model | None = None

    @property
    def _claims(self) -> Model:
        """`model`, in which a claim that is itself a model may have been made a table."""
        return self._tabled_model or self.model

    def _planned(self) -> Self:
        if self._tabled_model is not None:
            return self
        model = planned(self.model)
        return with_fields(self, model=model, _tabled_model=planned(model._map_claims(ramped)))


class Covered(WithTreaties, ProRata):
    """Its total is `_base` times the gross, plus `_sign` times what the treaties pay."""

    _inversion: Inversion = eqx.field(static=True, default="either")
    _line_means: Array | None = None
    _moments: TabledMoments | None = None

    _base: ClassVar[float]
    _sign: ClassVar[float]

    @staticmethod
    @abstractmethod
    def _select(net: Array, paid: Array) -> Array:
        """Its lines, from each gross line's net and from what each treaty pays for each."""

    @abstractmethod
    def _marked(self, total: Lattice, rule: Rule, marks: Array) -> Marked:
        """The part of the total that is the sum of marks[i] times line i."""

    def _terms(self) -> Programme:
        return Programme.of(self._treaties)

    @property
    def _aggregated(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(~self._is_plain).tolist())

    @property
    def _is_plain(self) -> np.ndarray:
        """For each treaty, whether it has no aggregate terms."""
        return np.array([not treaty._has_aggregate_terms for treaty in self._treaties])

    def _total(self, terms: Programme, sign: float, pivot: Any) -> Total:
        """With `sign` times the payments of the pivot, and of treaties with no aggregate terms."""
        weights = sign * terms.shares
        return Total(terms, self._base, weights * self._is_plain, pivot, weights[pivot])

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
        return JointLaw.of(self._claims, total, step, size, rule, self._inversion, by_treaty)

    def _lattice(self, step: Array, size: int, rule: Rule) -> tuple[Lattice, Array]:
        terms = self._terms()
        if not self._aggregated:
            ramp = terms.ramp(self._base, self._sign * terms.shares)
            return as_lattice(under(self._claims, ramp, False), step, size, rule)
        law = self._joint_law(self._own_total(terms), step, size, rule)
        return law.lattice(), law.error

    def _by_treaty(self, ramp: Ramp, means: Array, step: Array, size: int, rule: Rule) -> GridForm:
        """The sum of `ramp` of each claim. Its lines are what treaties pay for single claims."""
        terms = self._terms()
        ramp = ramp._replace(lines=terms.lines(terms.shares * self._is_plain))
        return ByTreatyForm(on_grid(under(self._claims, ramp, False), step, size, rule), means)

    def _is_joint(self) -> bool:
        return bool(self._aggregated)

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        total, error = self._lattice(step, size, rule)
        lines = (None, None) if len(self.lines) == 1 else (self._means_on(max(size, 2**14)), self)
        if not self._is_joint():
            return Approximate(TotalForm(total, *lines, rule), error)
        form = JointForm(total, *lines, rule, self._inversion == "frequencies")
        return Approximate(form, error)

    def _planned(self) -> Self:
        """If the numbers are known, only one inversion need be compiled."""
        own = super()._planned()
        if self._inversion != "either" or (held := as_known(own)) is None or not self._aggregated:
            return own
        try:
            hits = float(_most_hits(held))
        except NeedsSimulation:
            return own
        rooms = (room for room in (MOST_HITS // 2, MOST_HITS) if hits < room)
        return with_fields(own, _inversion=next(rooms, "frequencies"))

    def _pivots(self, terms: Programme) -> Total:
        """The totals of which it needs a joint law, stacked."""
        return jax.tree.map(lambda x: jnp.asarray(x)[None], self._own_total(terms))

    def _means_on(self, points: int) -> Array:
        return self._select(*mean_split(self._claims, self._terms(), self._aggregated, points))

    def _means(self) -> Array:
        return _means(self) if self._line_means is None else self._line_means

    def _plain(self) -> Model:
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

    def _tabled(self) -> TabledMoments:
        return self._moments or _moments(self, len(self.lines) > 1)

    def _prepared(self, for_mean: bool = False) -> Self:
        return with_fields(
            self, _line_means=self._means(), _moments=None if for_mean else self._tabled()
        )

    def _reduced(self, reading: Reading) -> Moments:
        """The total's own moments need no split by line, which is most of the work."""
        own = self._prepared(for_mean=True)
        return own if reading == "mean" else with_fields(own, _moments=_moments(self, False))

    def _cov_with_total(self) -> Array:
        return self._tabled().cov_with_total

    def _third_cumulant(self) -> Array:
        return self._tabled().third_cumulant

    def _joint_cgf(self, t: Array) -> Array:
        return self._tabled().cgf(t)

    def _doubt_of_variance(self) -> Any:
        return self._tabled().doubt()

    def _doubt_of_cgf(self, t: Array) -> Any:
        return self._tabled().doubt_of_cgf(t)

    def _tail_index(self) -> Array:
        return self._plain()._tail_index()

    def _atom_amounts(self, least: float) -> np.ndarray:
        held: Any = as_known(self)
        terms = held._terms()
        if not self._aggregated:
            ramp = _ramp(terms, self._base, self._sign)
            return under(held._claims, ramp, False)._atom_amounts(least)
        (rest, _, of_sum), treaty = _ramps(held)
        in_sum = in_layer(held._claims, treaty, False)._atom_amounts(least)
        knots, slopes = (np.asarray(known(x)) for x in of_sum[:2])
        kinks = np.outer(knots[knots < np.inf], slopes)
        own = under(held._claims, rest, False)._atom_amounts(least)
        return np.concatenate([own, np.outer(in_sum, slopes).ravel(), kinks.ravel()])

    def _map_claims(self, change: ClaimChange, independent: bool = False) -> Model:
        raise TypeError(
            "of a reinsured model, only the net of treaties with no aggregate terms has single "
            "claims; put all the treaties in one Reinsured, or use Layer or Retained on a total"
        )

    def _line_sampler(self) -> Sampler:
        return split_sampler(self.model, self._terms(), self._select)

    def _draws_per_path(self) -> Array:
        return self.model._draws_per_path() * (1 + len(self._names) / 2)


_ramp = stage(lambda terms, base, sign: terms.ramp(base, sign * terms.shares))


@stage
def _ramps(cover: Covered) -> tuple[Any, Programme]:
    total = cover._own_total(cover._terms())
    return total.ramps(), total.treaty


@planning_stage
def _most_hits(cover: Covered) -> Array:
    """Infinite where `by_hits` does not serve."""
    hits, is_easy = jax.lax.map(lambda x: x.most_hits(cover._claims), cover._pivots(cover._terms()))
    return jnp.where(is_easy, hits, jnp.inf).max()


@remembered
def _means(cover: Covered) -> Array:
    return _means_of(WithTreaties._planned(cover))


_means_of = stage(lambda cover: cover._means_on(POINTS))


@remembered
def _moments(cover: Covered, by_line: bool) -> TabledMoments:
    return _moments_of(cover._planned(), by_line)


@stage
def _moments_of(cover: Covered, by_line: bool) -> TabledMoments:
    size = 2**11 if cover._inversion == "frequencies" else 2**14
    return TabledMoments.of(cover, cover._plain(), cover._reach(), size, by_line)
