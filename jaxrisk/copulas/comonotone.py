"""The copula under which all lines move together."""

from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.numerics.checks import Floats, as_whole
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import count_above
from jaxrisk.numerics.special.logspace import Interval, LogTails, Tails, log_of_chance
from jaxrisk.numerics.sums import sums_before, sums_from
from jaxrisk.numerics.tracing import first_order_only
from jaxrisk.programs import Module

_SPAN = 512
_TIE = 1e-9  # levels this near, in their logits, count as equal
# These sums are straight between the points where two levels cross, and bend only there.
_KINKS = "the moments of comonotone lines have first derivatives only; take them from aggregate"


@final
class Comonotone(Copula):
    """Every coordinate is the same uniform: C(u) = min(u). VaR and TVaR then add over the lines.

    >>> from jaxrisk import Comonotone
    >>> print(f"{Comonotone(3).cdf([0.5, 0.2, 0.9]):.4f}")
    0.2000
    """

    _dimension: int = eqx.field(static=True)

    def __init__(self, dimension: int) -> None:
        self._dimension = as_whole("Comonotone's dimension", dimension, 1, 2**24)

    @property
    def dimension(self) -> int:
        return self._dimension

    def __repr__(self) -> str:
        return f"Comonotone({self.dimension})"

    def _cdf(self, levels: LogTails) -> Array:
        return levels.lower.min(axis=0)

    def _log_box(self, box: Interval) -> Array:
        points = jnp.arange(box.top.logit.shape[1])
        bottom = box.bottom.at((box.bottom.logit.argmax(axis=0), points))
        return Interval(bottom, box.top.at((box.top.logit.argmin(axis=0), points))).log_width

    def _permuted(self, order: list[int]) -> Self:
        return self

    def _draw(self, stream: Stream, n: int) -> Tails:
        return self._repeated(*Tails.of_hazard(variates.exponential(stream, n)))

    def _draw_given(self, stream: Stream, columns: Array, levels: LogTails) -> Tails:
        return self._repeated(levels.lower, levels.upper)

    def _repeated(self, *tails: Array) -> Tails:
        return Tails(*(jnp.broadcast_to(x, (self.dimension, len(x))) for x in tails))

    def _tau(self) -> Array:
        return jnp.ones((self.dimension,) * 2)

    def _ties_tails(self, upper: bool) -> Array:
        return jnp.ones((self.dimension,) * 2, bool)

    def _places(self) -> None:
        return None

    def _mixture(self, query: Query) -> Mixture:
        return _Slices.of(query.levels)


@final
class _Ranks(Module):
    """Each level's place among those of all the leaves. State j lies just below the j-th."""

    ranks: Array

    def survival(self, states: Array, leaf: Array, start: Array | int, count: int) -> Array:
        ranks = lax.dynamic_slice(self.ranks, (leaf, start), (1, count))
        return (ranks < states[:, None]).astype(float)


@final
class _Slices(Mixture):
    """Between two neighbouring levels of any columns, every column is constant.

    Its moments come straight from the `upper` tails, since a table of all the means would be large.
    Continuous lines are cut at the same levels, and a slope there depends on which comes first. So
    there are two `orders`, which break ties in opposite ways, each with its `widths`.
    """

    upper: Array = eqx.field(kw_only=True)
    orders: Array = eqx.field(kw_only=True)
    widths: Array = eqx.field(kw_only=True)

    @staticmethod
    def of(levels: LogTails) -> "_Slices":
        logits, columns = lax.cummax(lax.stop_gradient(levels.logit), 1), len(levels.upper)

        def in_order(lean: Floats) -> tuple[Array, Array]:
            leaning = logits + lean * np.linspace(0, 1, columns)[:, None]
            order = jnp.argsort(leaning.ravel(), stable=True)
            lower, upper = levels.lower.ravel()[order], levels.upper.ravel()[order]
            by_lower = jnp.diff(lower, prepend=0.0, append=1.0)
            by_upper = -jnp.diff(upper, prepend=1.0, append=0.0)
            return order, jnp.where(jnp.append(lower < 0.5, False), by_lower, by_upper)

        orders, widths = jax.vmap(in_order)(np.array([_TIE, -_TIE]))
        ranks = jnp.zeros_like(orders[0]).at[orders[0]].set(jnp.arange(logits.size))
        weights = jnp.pad(widths[:1], ((0, 0), (0, -widths.shape[1] % _SPAN)))
        leaves: Any = _Ranks(ranks.reshape(logits.shape))
        flat = jnp.arange(columns), leaves, Stacks((), ()), jnp.zeros(())
        count = 1.0 + (levels.upper > 1e-20).sum()
        return _Slices(weights, count, *flat, upper=levels.upper, orders=orders, widths=widths)

    def for_means(self) -> Mixture:
        return self

    def mean_product(self, values: Array, bound: Array) -> Array:
        logs = log_of_chance(values, -745.0)
        rises = jnp.diff(logs, append=logs[:, -1:]).ravel()[self.orders]
        terms = jnp.exp(jnp.minimum(logs[:, 0].sum() + jax.vmap(sums_before)(rises), 690))
        return (first_order_only(self.widths, _KINKS) * terms).sum()[None] / 2

    def second_moments(self, values: Array, heavy: Array) -> tuple[Array, Array]:
        """Each column's rises, times another's mean above the level of each."""
        levels = first_order_only(self.upper, _KINKS)
        upper, rises = levels[:, :-1], jnp.diff(values)

        def with_column(column: tuple[Array, Array]) -> tuple[Array, Array]:
            amounts, tails = column
            probs = -jnp.diff(tails, prepend=1.0)
            leaning = upper * np.array([1 + _TIE, 1 - _TIE])[:, None, None]
            cell = jnp.minimum(count_above(lax.stop_gradient(tails), leaning), len(amounts) - 1)
            above = sums_from(probs * amounts)[cell + 1] + (upper - tails[cell]) * amounts[cell]
            above = above.mean(axis=0)
            far = jnp.where(upper < 1e-100, rises * above, 0.0).sum(axis=1)
            return values[:, 0] * (probs @ amounts) + (rises * above).sum(axis=1), far

        moments, far = lax.map(with_column, (values, levels))
        return (moments + moments.T) / 2, heavy * jnp.abs(far)
