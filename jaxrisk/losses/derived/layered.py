"""Losses under terms on their total, which the lines share pro rata."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.distributions.base import DistortionFunction
from jaxrisk.distributions.derived.payoff import Payoff, payoff_of
from jaxrisk.distributions.derived.segments import Atoms
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.moments import Reading
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.quadrature import premium_diverges
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.losses.base import Losses, with_terms
from jaxrisk.losses.derived.base import Base, Derived, DerivedSample
from jaxrisk.losses.derived.pieces import Pieces, cut
from jaxrisk.losses.reread import OnAGrid, Rereading
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.losses.single_amounts import Chances
from jaxrisk.models.lines import Grouping
from jaxrisk.models.reinsurance.under_terms import UnderTerms
from jaxrisk.numerics.accuracy import NO_DOUBT, Doubt, Figure, worst
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.tracing import known
from jaxrisk.programs import stage


class Layered(Derived[Base]):
    """What is paid, or what is left, when a layer with these `terms` is put on the `base`."""

    terms: tuple[Array, ...]
    is_retained: bool = eqx.field(static=True)
    pieces: Pieces

    @property
    def _payoff(self) -> Payoff:
        attachment, limit, share = self.terms
        return Payoff.of(attachment, limit, share, self.is_retained)

    def _carried(self, parts: Array) -> Array:
        return self.pieces.carried(parts)

    def _weigh_parts(self, weights: Array) -> Array:
        return self.base._weigh_parts(_carried_back(self.pieces, weights))

    def _reduced(self, reading: Reading) -> Self:
        return with_fields(super()._reduced(reading), pieces=None)

    def _scaled(self, c: Array) -> Losses:
        attachment, limit, share = self.terms
        terms = c * attachment, times(c, limit), share
        return with_terms(self.base._scaled(c), terms, self.is_retained)

    def _regrouped(self, grouping: Grouping) -> Losses:
        return with_terms(self.base._regrouped(grouping), self.terms, self.is_retained)

    def _tail_index(self) -> Array:
        return jnp.where(self._payoff.last_slope > 0, self.base._tail_index(), jnp.inf)

    def _if_endless(self, doubt: ArrayLike) -> Array:
        """A doubt of the far tail does not apply to a layer that has a limit."""
        return jnp.where(self._payoff.last_slope > 0, doubt, NO_DOUBT)

    def _doubt_of_kinks(self) -> ArrayLike:
        """That of any mean, if the terms bend where the gross table is unsure."""
        payoff, gross = self._payoff, self.base
        bends = payoff.keeps_the_rest | (payoff.slope > 0)
        kinks = jnp.where(bends, jnp.stack([payoff.attachment, payoff.top]), 0)
        earlier = gross._doubt_of_kinks() if isinstance(gross, Layered) else NO_DOUBT
        return worst(gross._doubt_at(kinks), earlier)

    def _through_terms(self, value: Array, of_gross: ArrayLike) -> Figure:
        return Figure(value, worst(self._doubt_of_kinks(), self._if_endless(of_gross)))

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return worst(self._doubt_of_kinks(), self._if_endless(self.base._doubt_of_cumulant(order)))

    def _moment_figure(self, k: Array) -> Figure:
        return self._through_terms(self._moment(k), self.base._moment_figure(k).doubt)

    def _doubt_at(self, x: Array) -> ArrayLike:
        return self.base._doubt_at(jnp.where(x < self._payoff(jnp.inf), self._payoff.source(x), 0))

    def _quantile_figure(self, lower: Array, upper: Array) -> Figure:
        quantile, gross = self._quantile(lower, upper), self.base._quantile_figure(lower, upper)
        is_capped = (quantile >= self._payoff(jnp.inf)) & (self._doubt_of_kinks() == NO_DOUBT)
        return Figure(quantile, jnp.where(is_capped, NO_DOUBT, gross.doubt))


_carried_back = stage(Pieces.carried_back)


@final
class LayeredOnGrid(OnAGrid, Layered[OnAGrid]):
    """The gross table's last row stands for a whole tail, whose spread only its model knows.

    Attributes:
        tail_amount: E[S] in the rows that came from that one. It shows how allocation moves them.
    """

    tail_amount: Array

    def _reread(self, x: np.ndarray, for_pmf: bool) -> Rereading:
        attachment, limit, share = map(float, self.terms)
        slope, outside = (1 - share, 1.0) if self.is_retained else (share, 0.0)
        ends = _sources(x, [(attachment, outside), (limit, slope), (np.inf, outside)])
        if (found := self.base._reread(ends.ravel(), for_pmf)) is None:
            return None
        cdf, sf, pmf = (column.reshape(ends.shape) for column in found[1])
        # The rows count the spread mass of the first at its value, which is zero.
        is_misread = (found[0].reshape(ends.shape) | (ends == 0)).any(axis=0)
        return is_misread, Chances(cdf[1], sf[1], pmf[0] + (sf[0] - sf[1]))

    def _moments(self) -> UnderTerms:
        after, before = Atoms(self.values, self.probs), Atoms(self.base.values, self.base.probs)
        moved = ratio(_tail_amount(self.rows), self.tail_amount, 1.0)
        return UnderTerms(after, before, self.base, self._payoff.last_slope * moved)

    def _missed(self, order: int) -> Array:
        return self._moments().missed(order, self.base.probs[-2:].sum() > 1e-12)

    def _var(self) -> Array:
        variance = super()._var() + jnp.maximum(self._missed(2), 0)
        return jnp.where(self._tail_index() <= 2, jnp.inf, variance)

    def _third_cumulant(self) -> Array:
        return super()._third_cumulant() + self._missed(3)

    def _tail_mean(self, level: Array) -> Figure:
        tail_mean = super()._tail_mean(level).value
        return self._through_terms(tail_mean, self.base._tail_mean(level).doubt)

    def _cgf(self, t: Array) -> Figure:
        """It is doubted if it rests on the last row, or on the faintest."""
        values, probs, *_ = self.rows
        cgf, doubt = self._moments().cgf(t, jnp.maximum(4 * probs[-2:].sum(), 1e-13))
        highest = jnp.where(probs > 0, values, 0).argmax()
        is_open = jnp.greater(self.base._doubt_at(2 * self.base.values[-1]), NO_DOUBT)
        is_open |= jnp.where(probs > 0, probs, 1.0)[highest] < 1e-12
        return self._through_terms(cgf, is_open * doubt)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return self._through_terms(self.rows.distorted_mean(g), self.base._distorted_mean(g).doubt)

    def _as_component(self) -> Loss:
        if known(self._if_endless(1) + self._doubt_of_kinks()):
            self.base._as_component()  # it warns if its far tail is one value
        return super()._as_component()


def _sources(y: np.ndarray, stretches: list[tuple[float, float]]) -> np.ndarray:
    """The least and greatest amounts that give each y. A stretch is a length and a slope."""
    ends, level = np.zeros((2, len(y))) + np.minimum(y, 0), 0.0
    for length, slope in stretches:
        if slope:
            ends += np.clip((y - level) / slope, 0, length)
        else:
            ends += np.where([y > level * (1 + TIE), y >= level * (1 - TIE)], length, 0.0)
        if length == np.inf:
            break
        level += slope * length
    return ends


@stage
def _tail_amount(rows: Rows) -> Array:
    amount = times(rows.probs[-2:], rows.values[-2:]).sum()
    return jnp.where(amount < jnp.inf, amount, 0.0)


@with_terms.register
def _(gross: OnAGrid, terms: tuple[Array, ...], is_retained: bool) -> Losses:
    rows, pieces = cut(gross._rows(), payoff_of(*terms, is_retained))
    return LayeredOnGrid(gross, rows, terms, is_retained, pieces, tail_amount=_tail_amount(rows))


@final
class LayeredSample(DerivedSample, Layered[SampledLosses]):
    def _line_sums(self) -> LineSums:
        crosses, squares = self.base._line_sums()
        return LineSums(self.pieces.carried(crosses), self.pieces.carried(squares, 2))

    def _held(self, x: Array) -> Array:
        return self.base._held(x + 0 * sum(jnp.minimum(term, 1e300) for term in self.terms))

    def _tail_mean(self, level: Array) -> Figure:
        of_paths = lax.stop_gradient(self.base)._ppf(lax.stop_gradient(level)).doubt
        return super()._tail_mean(level).doubted(of_paths, self._doubt_of_cumulant(1))

    def _cgf(self, t: Array) -> Figure:
        of_gross = self.base._cgf(t * self._payoff.last_slope).doubt
        return Figure(self.rows.cgf(t), self._if_endless(of_gross))

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        diverges = premium_diverges(g, self._tail_index())
        return Figure(self.rows.distorted_mean(g), Doubt.INFINITE_MOMENT.when(diverges))


@with_terms.register
def _(gross: SampledLosses, terms: tuple[Array, ...], is_retained: bool) -> Losses:
    rows, pieces = cut(gross._rows(), payoff_of(*terms, is_retained))
    squares = None if gross.squares is None else _carried(pieces, gross.squares, 0)
    fields = {"base": gross, "terms": terms, "is_retained": is_retained, "pieces": pieces}
    return LayeredSample(rows=rows, paths=gross.paths, squares=squares, **fields)


_carried = stage(Pieces.carried)
