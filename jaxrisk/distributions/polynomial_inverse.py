"""Quick quantiles of a law whose own take a search, as a mixture's do.

In each cell of a table, log(x) is a polynomial in the logit of the level. It passes through values
of the cdf itself, so building it takes no search. A cell is halved until, at points between those,
either the logit or log(x) is right to about 1e-12. Any draw that falls in no such cell is searched.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import Continuous
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.roots import count_above
from jaxrisk.numerics.special.elementary import horner, log_of_positive, take
from jaxrisk.numerics.tracing import jvp_of_moving_leaves
from jaxrisk.programs import compiled_stage

_CELLS, _CELLS_A_TURN, _CORNERS = 511, 16, 64
_DEGREE = 8
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1)))[:, None] / 2  # every other is a node
_LEAST, _MOST = 1e-150, 1e150
_DEEPEST = 32.0  # in the logit
_TOLERANCE = 2e-12


class _Cells(NamedTuple):
    """Each cell's amounts and logits at its ends, and its coefficients, which are NaN if unfit."""

    low: Array
    high: Array
    first: Array
    last: Array
    coefficients: Array


class PolynomialInverse(NamedTuple):
    law: Continuous
    cells: _Cells

    @staticmethod
    def of(law: Continuous, corners: Array) -> "PolynomialInverse":
        """`corners` are amounts at which the law has an atom or a kink."""
        return PolynomialInverse(law, _cells(*lax.stop_gradient((law, corners))))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return _quantile(self.law, lower, upper, self.cells)


@custom_jvp
def _quantile(law: Continuous, lower: Array, upper: Array, cells: _Cells) -> Array:
    logit = _logit(lower, upper)
    below = count_above(-cells.first, -logit)
    in_cell = partial(take, index=jnp.maximum(below - 1, 0))
    share = (logit - in_cell(cells.first)) * in_cell(ratio(1.0, cells.last - cells.first))
    x = jnp.exp(horner([in_cell(row) for row in cells.coefficients], share))
    # Between two cells lies an atom, if anything.
    x = jnp.where(below == 0, 0.0, jnp.where(logit >= in_cell(cells.last), in_cell(cells.high), x))
    is_unfit = ~(x < _MOST)
    searched = lambda: jnp.where(is_unfit, law._quantile(lower, upper), x)
    return lax.cond(in_any_member(is_unfit.any()), searched, lambda: x)


@partial(_quantile.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    exact = lambda law, lower, upper: law._quantile(lower, upper)
    return jvp_of_moving_leaves(exact, primals[:3], tangents[:3])


def _logit(lower: Array, upper: Array) -> Array:
    return log_of_positive(jnp.maximum(lower, 1e-300) / jnp.maximum(upper, 1e-300))


@compiled_stage
def _cells(law: Continuous, corners: Array) -> _Cells:
    def refine(state: tuple[_Cells, Array, Array]) -> tuple[_Cells, Array, Array]:
        cells, pending, used = state
        (chosen,) = jnp.nonzero(pending, size=_CELLS_A_TURN, fill_value=_CELLS)
        fitted = _fitted(law, cells.low[chosen], cells.high[chosen])
        matters = (chosen < _CELLS) & (fitted.last > -_DEEPEST) & (fitted.first < _DEEPEST)
        halved = matters & jnp.isnan(fitted.coefficients[0])
        places = jnp.where(halved, used + jnp.cumsum(halved) - 1, _CELLS)
        halved, middle = places < _CELLS, jnp.sqrt(fitted.low * fitted.high)
        halves = (
            fitted._replace(high=jnp.where(halved, middle, fitted.high)),
            fitted._replace(low=middle),
        )
        index = jnp.concatenate([chosen, places])
        put = lambda old, *new: old.at[..., index].set(jnp.concatenate(new, -1), mode="drop")
        return _Cells(*map(put, cells, *halves)), put(pending, halved, halved), used + halved.sum()

    corners = jnp.clip(jnp.append(corners, 0.0), _LEAST, _MOST)
    low = jnp.unique(corners, size=_CORNERS, fill_value=_MOST)
    low = jnp.pad(low, (0, _CELLS - _CORNERS), constant_values=_MOST)
    never, unfit = jnp.full(_CELLS, jnp.inf), jnp.full((_DEGREE + 1, _CELLS), jnp.nan)
    start = _Cells(low, jnp.append(low[1:], _MOST), never, never, unfit)
    state = start, low < _MOST, (low < _MOST).sum()
    cells = lax.while_loop(lambda state: state[1].any(), refine, state)[0]
    order = jnp.argsort(cells.low)
    return _Cells(*(column[..., order] for column in cells))


def _fitted(law: Continuous, low: Array, high: Array) -> _Cells:
    span = jnp.log(high / low * (1 - 4e-13))  # it stops short of any atom at the top
    x = low * jnp.exp(span * _POINTS)
    logits = _logit(*law._probabilities(x.ravel())).reshape(x.shape)
    rise = logits[-1] - logits[0]
    shares = ratio(logits - logits[0], rise)
    coefficients = _interpolating(shares[::2], jnp.broadcast_to(_POINTS[::2], shares[::2].shape))
    misses = jnp.abs(horner(coefficients, shares[1::2]) - _POINTS[1::2])
    slopes = jnp.diff(logits[::2], axis=0) / np.diff(_POINTS[::2], axis=0)
    is_close = (misses < 1e-3) & (misses * jnp.minimum(slopes, 10 * span) < _TOLERANCE)
    is_fit = is_close.all(axis=0) & (jnp.diff(shares, axis=0).max(axis=0) < 0.25)
    straight = np.eye(_DEGREE + 1)[:, 1:2]
    is_slight = jnp.minimum(rise, span) < _TOLERANCE
    coefficients = jnp.where(is_slight, straight, jnp.where(is_fit, coefficients, jnp.nan))
    return _Cells(low, high, logits[0], logits[-1], (span * coefficients).at[0].add(jnp.log(low)))


def _interpolating(x: Array, y: Array) -> Array:
    """The coefficients of the polynomial through each column's points, by divided differences."""
    order = jnp.arange(len(x))[:, None]

    def difference(k: Array, y: Array) -> Array:
        slopes = (y - jnp.roll(y, 1, axis=0)) / (x - jnp.roll(x, k, axis=0))
        return jnp.where(order >= k, slopes, y)

    def expand(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(order > 0, jnp.roll(total, 1, axis=0), term[1]) - term[0] * total, None

    differences = lax.fori_loop(1, len(x), difference, y)
    return lax.scan(expand, jnp.zeros_like(y), (x, differences), reverse=True)[0]
