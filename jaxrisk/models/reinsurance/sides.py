"""The exact gross, net and ceded of treaties that all cover the same independent claims."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.loss import ClaimChange, ExactLoss, Loss, map_claims
from jaxrisk.distributions.moments import Moments, Reading
from jaxrisk.distributions.printable import with_fields
from jaxrisk.lattice.discretization import laid_out
from jaxrisk.lattice.form import GridForm, Lattice, Marked, Rule
from jaxrisk.lattice.tabulate import as_lattice, marked_amounts
from jaxrisk.models.base import ExactModel
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.events.slots import with_slots
from jaxrisk.models.lines import Names
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.models.refinement import refined
from jaxrisk.models.reinsurance.aggregate_terms.joint_shares import marked_lines, payments
from jaxrisk.models.reinsurance.aggregate_terms.poisson_lines import are_poisson
from jaxrisk.models.reinsurance.aggregate_terms.total import Total
from jaxrisk.models.reinsurance.ceding import View
from jaxrisk.models.reinsurance.covered import Covered, WithTreaties
from jaxrisk.models.reinsurance.grid_form import on_support
from jaxrisk.models.reinsurance.recoveries import (
    SIZES,
    Fineness,
    first_premium,
    in_layer,
    noise_in_payments,
    under,
)
from jaxrisk.models.reinsurance.terms import Layer, Retained
from jaxrisk.models.reinsurance.treaty import Programme, Treaty
from jaxrisk.models.restated import Restated
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.tracing import holds_nan, nan_where, refuse_gradient
from jaxrisk.programs import stage

_MOVING_CLAIMS = "the treaties' shares of the gross have no slope in the amounts of a claim's atoms"


def side_of(
    model: ExactModel, treaties: tuple[Treaty, ...], names: Names, view: View
) -> WithTreaties:
    of_each_claim = not any(treaty._has_aggregate_terms for treaty in treaties)
    kinds = {"whole": _Gross, "ceded": _Ceded, "net": _NetOfEachClaim if of_each_claim else _Net}
    return kinds[view](model, treaties, names)


@final
class _Gross(Covered):
    _base: ClassVar[float] = 1.0
    _sign: ClassVar[float] = 0.0
    _view: ClassVar[View] = "whole"

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return "net", *self._names

    @staticmethod
    def _select(net: Array, paid: Array) -> Array:
        return jnp.concatenate([net.sum(axis=0)[None], paid.sum(axis=1)])

    def _part(self, lines: tuple[int, ...]) -> Loss | None:
        if lines == (0,):
            return side_of(self.model, self._treaties, self._names, "net")
        return super()._part(lines) if 0 in lines else _some(self, [i - 1 for i in lines])

    def _is_joint(self) -> bool:
        return False

    def _lattice(self, step: Array, size: int, rule: Rule) -> tuple[Lattice, Array]:
        return as_lattice(self.model, step, size, rule)

    def _joint_totals(self, terms: Programme) -> Total:
        return jax.vmap(partial(self._total, terms, 0.0))(jnp.array(self._aggregated))

    def _marked(self, total: Lattice, rule: Rule, marks: Array) -> Marked:
        """The net is what the treaties leave. The terms change their parts, and not the total."""
        terms, grid = self._terms(), (total.step, len(total.survival))
        total = with_fields(total, drift=refuse_gradient(total.drift, _MOVING_CLAIMS))
        factors, paid = marks[1:] - marks[0], jnp.zeros_like(total.survival)
        if len(self._aggregated) < len(self._names):
            form = self._by_treaty(terms.ramp(1.0, 0 * terms.shares), terms.shares, *grid, rule)
            paid += marked_amounts(form, len(paid), factors)
        if self._aggregated:
            law = lambda joint: self._joint_law(lax.stop_gradient(joint), *grid, rule)
            each = lax.map(
                lambda joint: payments(law(joint), joint.treaty), self._joint_totals(terms)
            )
            paid += on_support(factors[np.array(self._aggregated)] @ each, total)
        amounts, drift, products = (marks[0] * x for x in total.under_a_mark())
        return Marked(amounts + paid, drift, products)

    def _plain(self) -> ExactModel:
        return self.model

    def _as_terms_on_a_total(self) -> None:
        return None

    def _reduced(self, reading: Reading) -> Moments:
        return self.model._reduced(reading)  # the total's own moments need no treaty

    def _var(self) -> Array:
        return self.model._var()

    def _third_cumulant(self) -> Array:
        return self.model._third_cumulant()

    def _joint_cgf(self, t: Array) -> Figure:
        """The gross model has its value. Only its slopes by line need the table."""
        even = jnp.full_like(t, t.mean())
        whole, doubt = self.model._cgf(t.mean())
        tabled = lambda t: self._tabled()._joint_cgf(jnp.where(whole < jnp.inf, t, 0.0)).value
        return Figure(whole + (tabled(t) - tabled(even)), doubt)

    def _atom_amounts(self, least: float) -> np.ndarray:
        """With the terms, which cut a claim before its parts are rounded."""
        of_gross, terms = self.model._atom_amounts(least), self._terms()
        cuts = np.array([terms.attachments, terms.limits])[:, list(self._aggregated)]
        return np.append(of_gross, cuts[cuts < np.inf]) if of_gross.any() else of_gross


def _some(cover: WithTreaties, places: Sequence[int]) -> Loss:
    treaties = tuple(cover._treaties[j] for j in places)
    return _Ceded(cover.model, treaties, tuple(cover._names[j] for j in places))


@stage
def _premiums(
    cover: tuple[ExactModel, tuple[Treaty, ...]], size: int, factor: Array
) -> tuple[Array, Array, Array]:
    (model, treaties), terms = cover, Programme.of(cover[1])
    premiums = times(terms.shares, lax.map(lambda x: in_layer(model, x, False)._mean(), terms))
    limited = {j: x.reinstatements for j, x in enumerate(treaties) if x._has_aggregate_terms}
    if limited:
        rates = [jnp.zeros(0) if x is None else x for x in limited.values()]
        rates = jnp.stack([jnp.pad(x, (0, max(map(len, rates)) - len(x))) for x in rates])
        places = np.array(list(limited))
        first = lambda x: first_premium(model, x[0], x[1], Fineness(size, factor))
        firsts = lax.map(first, (terms.entry(places), rates))
        premiums = premiums.at[places].set(firsts)
    premiums = nan_where(holds_nan(cover), premiums)
    return premiums, premiums, noise_in_payments(terms)


class _Side(WithTreaties):
    _view: ClassVar[View] = "net"

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.model.lines


@final
class _Net(_Side, Covered):
    _base: ClassVar[float] = 1.0
    _sign: ClassVar[float] = -1.0

    @staticmethod
    def _select(net: Array, paid: Array) -> Array:
        return net

    def _as_terms_on_a_total(self) -> ExactModel | None:
        return self._on_total(Retained, self._claims) if self._is_stop_loss else None

    def _marked(self, total: Lattice, rule: Rule, marks: Array) -> Marked:
        joint, size = self._own_total(self._terms()), len(total.survival)
        # Counting hits needs the lines to be those of the claim, and not those of the counts.
        have_lines: list[bool] = []
        map_claims(self._claims, lambda claim, by_line: have_lines.append(by_line) or claim)
        is_pooled = isinstance(self.model, Portfolio) and are_poisson(
            with_slots(self._claims, lambda _: None)
        )
        inversion = self._inversion if any(have_lines) or is_pooled else "frequencies"
        law = with_fields(self, _inversion=inversion)._joint_law(joint, total.step, size, rule)
        return marked_lines(law, total, marks)


@laid_out.register
def _(net: _Net, step: Array, size: int, slides: bool = False) -> _Net:
    return with_fields(net, _has_many_claims=True) if slides else net


@final
class _Ceded(Covered):
    _base: ClassVar[float] = 0.0
    _sign: ClassVar[float] = 1.0
    _view: ClassVar[View] = "ceded"

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self._names

    @staticmethod
    def _select(net: Array, paid: Array) -> Array:
        return paid.sum(axis=1)

    def _part(self, lines: tuple[int, ...]) -> Loss:
        return _some(self, lines)

    def premiums(self) -> Array:
        cover = WithTreaties._planned(self)._claims, self._treaties
        return refined(_premiums, cover, SIZES) if self._aggregated else _premiums(cover, 0, 1)[0]

    def _as_terms_on_a_total(self) -> ExactModel | None:
        if len(self._names) > 1 or not self._aggregated:
            return None
        return self._on_total(Layer, _in_layer(self._claims, self._treaties))

    def _over_claims(self, read: Callable[[ExactLoss], Array]) -> Array:
        if self._on_a_total() is not None:
            return jnp.zeros(())
        terms = self._terms()
        return under(self._claims, terms.ramp(0.0, terms.shares), False)._over_claims(read)

    def _is_costly(self) -> bool:
        if self._aggregated or len(self._names) == 1:
            return super()._is_costly()
        return map_claims(self._claims, ramped)._is_costly()

    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm:
        if self._aggregated or len(self._names) == 1:
            return super()._on_grid(step, size, rule)
        terms = self._terms()
        return self._by_treaty(terms.ramp(0.0, terms.shares), self._means(), step, size, rule)

    def _marked(self, total: Lattice, rule: Rule, marks: Array) -> Marked:
        """The treaty that has aggregate terms pays what the others do not."""
        joint, size = self._own_total(self._terms()), len(total.survival)
        law = self._joint_law(joint, total.step, size, rule, by_treaty=True)
        others, mark = (marked_lines(law, total, marks - marks[joint.which]), marks[joint.which])
        return jax.tree.map(lambda x, y: mark * x + y, total.under_a_mark(), others)


@final
class _NetOfEachClaim(_Side, Restated):
    """With no aggregate terms, the net is the same model with smaller claims."""

    def _model(self) -> ExactModel:
        return under(self._claims, _kept(self._treaties))

    def _prepared(self, for_mean: bool = False) -> Self:
        return self._planned()

    def _map_claims(self, change: ClaimChange, independent: bool) -> ExactModel:
        if self._is_on_total:
            return super()._map_claims(change, independent)
        return map_claims(self._model(), change, independent)


_kept = stage(lambda treaties: Programme.of(treaties).kept())
_in_layer = stage(lambda model, treaties: in_layer(model, Programme.of(treaties).entry(0), False))
