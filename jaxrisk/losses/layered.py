"""Losses under terms on their total, which the lines share pro rata."""

from collections.abc import Hashable
from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import DistortionFunction, WithDensity
from jaxrisk.distributions.derived.payoff import Payoff
from jaxrisk.distributions.derived.segments import Atoms
from jaxrisk.distributions.loss import Loss, Reading, with_fields
from jaxrisk.distributions.quadrature import premium_diverges
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.losses.base import Losses, with_terms
from jaxrisk.losses.pieces import Pieces, cut
from jaxrisk.losses.reread import Reread, Rereading
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.losses.single_amounts import Chances
from jaxrisk.models.reinsurance.under_terms import UnderTerms
from jaxrisk.numerics.accuracy import NO_DOUBT, Doubt
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.tracing import known
from jaxrisk.programs.stage import stage


class Layered(Losses):
    """What is paid, or what is left, when a layer with these `terms` is put on `gross`."""

    gross: Any
    terms: tuple[Array, ...]
    is_retained: bool = eqx.field(static=True)
    pieces: Pieces
    rows: Rows

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.gross.lines

    @property
    def diagnostics(self) -> Any:
        return self.gross.diagnostics

    @property
    def _payoff(self) -> Payoff:
        attachment, limit, share = self.terms
        return Payoff.of(attachment, limit, share, self.is_retained)

    def _rows(self) -> Rows:
        return self.rows

    def _for_shares(self) -> Self:
        return with_fields(self, gross=self.gross._for_shares())

    def _parts(self) -> Array:
        return self.pieces.carried(self.gross._parts())

    def _weigh_parts(self, weights: Array) -> Array:
        return self.gross._weigh_parts(_carried_back(self.pieces, weights))

    def _reweighted(self, values: Array, weights: Array) -> Self:
        return with_fields(self, rows=self.rows._replace(values=values))

    def _reduced(self, reading: Reading) -> Self:
        return with_fields(self, gross=self.gross._reduced(reading), pieces=None)

    def _scaled(self, c: Array) -> Losses:
        attachment, limit, share = self.terms
        terms = c * attachment, times(c, limit), share
        return with_terms(self.gross._scaled(c), terms, self.is_retained)

    def _simulated_model(self) -> Loss | None:
        return self.gross._simulated_model()

    def _tail_index(self) -> Array:
        return jnp.where(self._payoff.last_slope > 0, self.gross._tail_index(), jnp.inf)

    def _if_endless(self, doubt: Any) -> Any:
        """A doubt of the far tail does not apply to a layer that has a limit."""
        return jnp.where(self._payoff.last_slope > 0, doubt, NO_DOUBT)

    def _doubt_of_terms(self, kinks: Array) -> Any:
        payoff = self._payoff
        own = jnp.where(
            payoff.keeps_the_rest | (payoff.slope > 0),
            jnp.stack([payoff.attachment, payoff.top]),
            0,
        )
        others = jnp.where(kinks < payoff(jnp.inf), payoff.source(kinks), 0.0)
        return self.gross._doubt_of_terms(jnp.append(own, others))

    def _doubt_of_moment(self, order: Any) -> Any:
        return jnp.maximum(
            self._doubt_of_terms(jnp.zeros(1)), self._if_endless(self.gross._doubt_of_moment(order))
        )

    def _doubt_at(self, x: Array) -> Any:
        return self.gross._doubt_at(jnp.where(x < self._payoff(jnp.inf), self._payoff.source(x), 0))

    def _doubt_of_quantile(self, upper: Array, quantile: Array) -> Any:
        doubt = self.gross._doubt_of_quantile(upper, self.gross._quantile(1 - upper, upper))
        is_capped = (quantile >= self._payoff(jnp.inf)) & (self._doubt_of_terms(jnp.zeros(1)) == 0)
        return jnp.where(is_capped, NO_DOUBT, doubt)


_carried_back = stage(Pieces.carried_back)


@final
class LayeredOnGrid(Reread, Layered, WithDensity):
    """The gross table's last row stands for a whole tail, whose spread only its model knows.

    Attributes:
        tail_amount: E[S] in the rows that came from that one. It shows how allocation moves them.
    """

    tail_amount: Array

    def _logpdf(self, x: Array) -> Array:
        return jnp.log(self.rows.density(x))

    def _reread(self, x: np.ndarray, for_pmf: bool) -> Rereading:
        attachment, limit, share = map(float, self.terms)
        slope, outside = (1 - share, 1.0) if self.is_retained else (share, 0.0)
        ends = _sources(x, [(attachment, outside), (limit, slope), (np.inf, outside)])
        if (found := self.gross._reread(ends.ravel(), for_pmf)) is None:
            return None
        cdf, sf, pmf = (column.reshape(ends.shape) for column in found[1])
        # The rows count the spread mass of the first at its value, which is zero.
        is_misread = (found[0].reshape(ends.shape) | (ends == 0)).any(axis=0)
        return is_misread, Chances(cdf[1], sf[1], pmf[0] + (sf[0] - sf[1]))

    def _moments(self) -> UnderTerms:
        own, before = Atoms(self.values, self.probs), Atoms(self.gross.values, self.gross.probs)
        moved = ratio(_tail_amount(self.rows), self.tail_amount, 1.0)
        return UnderTerms(own, before, self.gross, self._payoff.last_slope * moved)

    def _missed(self, order: int) -> Array:
        return self._moments().missed(order, self.gross.probs[-2:].sum() > 1e-12)

    def _var(self) -> Array:
        variance = super()._var() + jnp.maximum(self._missed(2), 0)
        return jnp.where(self._tail_index() <= 2, jnp.inf, variance)

    def _third_cumulant(self) -> Array:
        return super()._third_cumulant() + self._missed(3)

    def _moment(self, k: Array) -> Array:
        moment = jnp.where(k == 2, self._var() + self._mean() ** 2, super()._moment(k))
        return jnp.where(k < self._tail_index(), moment, jnp.inf)

    def _doubt_of_mean(self) -> Any:
        return self._doubt_of_terms(jnp.zeros(1))

    def _doubt_of_skew(self) -> Any:
        return jnp.maximum(self._doubt_of_mean(), self._if_endless(self.gross._doubt_of_skew()))

    def _doubt_of_tail_mean(self, upper: Array) -> Any:
        doubt = self._if_endless(self.gross._doubt_of_tail_mean(upper))
        return jnp.maximum(doubt, self._doubt_of_mean())

    def _cgf(self, t: Array) -> Array:
        return self._moments().cgf(t)

    def _doubt_of_cgf(self, t: Array) -> Any:
        """Whether the answer rests on the last row, or on the faintest."""
        values, probs, *_ = self.rows
        far = self._moments().doubt_of_cgf(t, jnp.maximum(4 * probs[-2:].sum(), 1e-13))
        is_open = self.gross._doubt_at(2 * self.gross.values[-1]) > 0
        is_open |= (
            jnp.where(probs > 0, probs, 1.0)[jnp.where(probs > 0, values, 0).argmax()] < 1e-12
        )
        return jnp.maximum(self._if_endless(is_open * far), self._doubt_of_mean())

    def _distorted_mean(self, g: DistortionFunction) -> tuple[Array, Any]:
        doubt = self._if_endless(self.gross._distorted_mean(g)[1])
        return self.rows.distorted_mean(g), jnp.maximum(doubt, self._doubt_of_mean())

    def _as_component(self) -> Loss:
        if known(self._if_endless(1) + self._doubt_of_mean()):
            self.gross._as_component()  # it warns if its far tail is one value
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
def _(gross: Losses, terms: tuple[Array, ...], is_retained: bool) -> Losses:
    rows, pieces = cut(gross._rows(), _payoff(*terms, is_retained))
    return LayeredOnGrid(gross, terms, is_retained, pieces, rows, _tail_amount(rows))


_payoff = stage(Payoff.of)


@final
class LayeredSample(Layered, SampledLosses):
    """Simulated paths or scenarios under terms.

    Attributes:
        given_parts: what stands in for the parts, while their influence on a measure is found.
    """

    given_parts: Array | None = None

    def _parts(self) -> Array:
        return super()._parts() if self.given_parts is None else self.given_parts

    def _with_parts(self, parts: Array) -> "LayeredSample":
        return with_fields(self, given_parts=parts)

    def _line_sums(self) -> LineSums:
        crosses, squares = self.gross._line_sums()
        return LineSums(self.pieces.carried(crosses), self.pieces.carried(squares, 2))

    def _is_smoothed(self) -> Array:
        return self.gross._is_smoothed()

    def _has_gains(self) -> bool:
        return self.is_retained and self.gross._has_gains()

    def _held(self, x: Array) -> Array:
        return self.gross._held(x + 0 * sum(jnp.minimum(term, 1e300) for term in self.terms))

    def _doubt_of_tail_mean(self, upper: Array) -> Any:
        return jnp.maximum(self.gross._doubt_of_quantile(upper, upper), self._doubt_of_mean())

    def _doubt_of_cgf(self, t: Array) -> Any:
        return self._if_endless(self.gross._doubt_of_cgf(t * self._payoff.last_slope))

    def _distorted_mean(self, g: DistortionFunction) -> tuple[Array, Any]:
        diverges = premium_diverges(g, self._tail_index())
        return self.rows.distorted_mean(g), Doubt.INFINITE_MOMENT.when(diverges)


@with_terms.register
def _(gross: SampledLosses, terms: tuple[Array, ...], is_retained: bool) -> Losses:
    rows, pieces = cut(gross._rows(), _payoff(*terms, is_retained))
    squares = None if gross.squares is None else _carried(pieces, gross.squares, 0)
    own = {"gross": gross, "terms": terms, "is_retained": is_retained, "pieces": pieces}
    return LayeredSample(rows=rows, paths=gross.paths, squares=squares, **own)


_carried = stage(Pieces.carried)
