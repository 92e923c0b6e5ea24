"""Losses whose rows have been given other chances. The lines keep their law given the total."""

from typing import final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxrisk.distributions.base import DistortionFunction
from jaxrisk.distributions.printable import Printable
from jaxrisk.distributions.tables.rows import Rows, cgf_rests_on_tail
from jaxrisk.losses.base import Losses, OwnLines
from jaxrisk.losses.derived.base import Base, Derived, DerivedSample
from jaxrisk.losses.reread import OnAGrid, Rereading
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.models.lines import Factors, Grouping
from jaxrisk.numerics.accuracy import NO_DOUBT, Doubt, Figure, worst
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import constant
from jaxrisk.programs import stage

_TOLERANCE = 1e-4


@final
class StressDiagnostics(Printable):
    """How far `stress` moved the weights w, whose mean is one.

    Attributes:
        relative_entropy: E[w log w].
        effective_paths: the number of unweighted paths that would serve as well, or None if the
            losses are exact.
    """

    relative_entropy: Array
    effective_paths: Array | None


class Stressed(Derived[Base]):
    """`ratios` are the rows' weights. Far out they go as exp(`tilt` S)."""

    ratios: Array
    tilt: Array

    @property
    def diagnostics(self) -> StressDiagnostics:
        return StressDiagnostics(_entropy(self.probs, self.ratios), self._effective_paths())

    def _effective_paths(self) -> Array | None:
        return None

    def _carried(self, parts: Array) -> Array:
        return times(self.ratios[:, None], parts)

    def _weigh_parts(self, weights: Array) -> Array:
        return self.base._weigh_parts(_product(weights, self.ratios))

    def _scaled(self, c: Array) -> Losses:
        return stressed(self.base._scaled(c), self.ratios, self.tilt / c)

    def _regrouped(self, grouping: Grouping) -> Losses:
        return stressed(self.base._regrouped(grouping), self.ratios, self.tilt)

    def _scaled_lines(self, factors: Factors) -> Losses:
        raise ValueError("stressed losses cannot have unequal factors; scale the lines first")

    def _each_line(self) -> OwnLines:
        raise ValueError(
            "stressed losses keep no line's own law, so they have no stand-alone figures"
        )

    def _tail_index(self) -> Array:
        return jnp.where(self.tilt < 0, jnp.inf, self.base._tail_index())

    def _doubt_at(self, x: Array) -> ArrayLike:
        return self.base._doubt_at(x)

    def _quantile_figure(self, lower: Array, upper: Array) -> Figure:
        quantile = self._quantile(lower, upper)
        return Figure(quantile, self._doubt_at(quantile))

    def _tail_mean(self, level: Array) -> Figure:
        doubts = self._doubt_at(self.rows.quantile(1 - level)), self._doubt_of_cumulant(1)
        return super()._tail_mean(level).doubted(*doubts)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return Figure(
            self.rows.distorted_mean(g), self._unless_damped(self.base._distorted_mean(g).doubt)
        )

    def _unless_damped(self, doubt: ArrayLike) -> Array:
        return jnp.where(self.tilt < 0, NO_DOUBT, doubt)


_entropy = stage(lambda probs, ratios: xlogy(probs, ratios).sum())
_product = stage(lambda weights, ratios: times(ratios, weights))


@final
class _StressedOnGrid(OnAGrid, Stressed[OnAGrid]):
    """Its moments are those of its rows, whose last stands for a whole tail."""

    def _reread(self, x: np.ndarray, for_pmf: bool) -> Rereading:
        return None

    def _var(self) -> Array:
        return jnp.where(self._tail_index() > 2, super()._var(), jnp.inf)

    def _moment_figure(self, k: Array) -> Figure:
        return Figure(self._moment(k), self._doubt_of_cumulant(k))

    def _doubt_of_cumulant(self, order: ArrayLike) -> ArrayLike:
        terms = times(self.probs, jnp.abs(self.values - self._mean()) ** order)
        rests = (terms[-1] > _TOLERANCE * terms.sum()) & (order != 1) & (order < self._tail_index())
        return worst(Doubt.BEYOND_GRID.when(rests), self.base._doubt_of_cumulant(1))

    def _cgf(self, t: Array) -> Figure:
        is_endless = self.base._cgf(t + self.tilt).value == jnp.inf
        unseen = times(jnp.maximum(4 * self.base.probs[-1], 1e-13), self.ratios.max())
        rests = (t > 0) & cgf_rests_on_tail(self.values, self.probs, t, unseen)
        cgf = jnp.where(is_endless, jnp.inf, self.rows.cgf(t))
        return Figure(cgf, Doubt.BEYOND_GRID.when(rests & ~is_endless))


@final
class _StressedSample(DerivedSample, Stressed[SampledLosses]):
    def _effective_paths(self) -> Array | None:
        return None if self._is_a_law() else _inverse_of_sum(self.squares)

    def _line_sums(self) -> LineSums:
        return LineSums(*(self.ratios[:, None] ** 2 * x for x in self.base._line_sums()))

    def _moment_figure(self, k: Array) -> Figure:
        return Figure(self._moment(k), self._unless_damped(self.base._moment_figure(k).doubt))

    def _doubt_of_cumulant(self, order: int) -> ArrayLike:
        return self._unless_damped(self.base._doubt_of_cumulant(order))

    def _cgf(self, t: Array) -> Figure:
        return Figure(self.rows.cgf(t), self.base._cgf(t + self.tilt).doubt)


_inverse_of_sum = stage(lambda squares: 1 / squares.sum())


def stressed(base: Losses, ratios: Array, tilt: Array | float) -> Losses:
    if ratios.shape != base.probs.shape:
        raise ValueError("a stress needs one weight for each row of its losses")
    rows = _moved(base._rows(), ratios)
    fields = {"base": base, "ratios": ratios, "tilt": constant(tilt), "rows": rows}
    if isinstance(base, SampledLosses):
        squares = _squares(base._reduced("law"), ratios)
        return _StressedSample(paths=base.paths, squares=squares, **fields)
    return _StressedOnGrid(**fields)


_squares = stage(lambda base, ratios: ratios**2 * base._squares())


@stage
def _moved(rows: Rows, ratios: Array) -> Rows:
    return rows._replace(probs=ratios * rows.probs, atoms=ratios[: len(rows.atoms)] * rows.atoms)
