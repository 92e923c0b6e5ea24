"""The copula under which all lines move together."""

from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.archimedean.generator import Tails
from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import count_above
from jaxrisk.numerics.special.logspace import Interval, LogTails, log_of_chance
from jaxrisk.numerics.sums import sums_before, sums_from

_SPAN = 512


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

    @property
    def _is_comonotone(self) -> bool:
        return True

    def _cdf(self, levels: LogTails) -> Array:
        return levels.lower.min(axis=0)

    def _logpdf(self, levels: LogTails) -> Array:
        raise ValueError(
            "Comonotone has no density, which a likelihood needs, and so does a simulation's slope "
            "in a count's parameter or a probability; for that slope, use aggregate"
        )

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
class _Ranks(eqx.Module):
    """Each level's place among those of all the leaves. State j lies just below the j-th."""

    ranks: Array

    def survival(self, states: Array, leaf: Array, start: Any, count: int) -> Array:
        ranks = lax.dynamic_slice(self.ranks, (leaf, start), (1, count))
        return (ranks < states[:, None]).astype(float)

    def at_levels(self, pick: Callable[[Array], Array]) -> "_Ranks":
        return _Ranks(pick(self.ranks))


@final
class _Slices(Mixture):
    """Between two neighbouring levels of any columns, every column is constant.

    Its moments come straight from the `upper` tails, since a table of all the means would be large.
    """

    upper: Any = None
    order: Any = None

    @staticmethod
    def of(levels: LogTails) -> "_Slices":
        order = jnp.argsort(lax.cummax(lax.stop_gradient(levels.logit), 1).ravel(), stable=True)
        ranks = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))
        lower, upper = levels.lower.ravel()[order], levels.upper.ravel()[order]
        by_lower, by_upper = (
            jnp.diff(lower, prepend=0.0, append=1.0),
            -jnp.diff(upper, prepend=1.0, append=0.0),
        )
        weights = jnp.where(jnp.append(lower < 0.5, False), by_lower, by_upper)
        weights, count = jnp.pad(weights, (0, -len(weights) % _SPAN)), 1.0 + (upper > 1e-20).sum()
        leaves: Any = _Ranks(ranks.reshape(levels.upper.shape))
        columns = jnp.arange(len(levels.upper))
        flat = Stacks((), ()), jnp.zeros(())
        return _Slices(
            weights[None], count, columns, leaves, *flat, upper=levels.upper, order=order
        )

    def for_means(self) -> Mixture:
        return self

    def mean_product(self, values: Array, bound: Array) -> Array:
        logs = log_of_chance(values, -745.0)
        rises = jnp.diff(logs, append=logs[:, -1:]).ravel()[self.order]
        weights = self.weights[0, : len(rises) + 1]
        logs = logs[:, 0].sum() + sums_before(rises)
        terms = jnp.exp(jnp.minimum(logs, 690))
        return (weights @ terms)[None]

    def second_moments(self, values: Array, heavy: Array) -> tuple[Array, Array]:
        """Each column's rises, times another's mean above the level of each."""
        upper, rises = self.upper[:, :-1], jnp.diff(values)

        def with_column(column: tuple[Array, Array]) -> tuple[Array, Array]:
            own, tails = column
            probs = -jnp.diff(tails, prepend=1.0)
            cell = jnp.minimum(count_above(lax.stop_gradient(tails), upper), len(own) - 1)
            above = sums_from(probs * own)[cell + 1] + (upper - tails[cell]) * own[cell]
            far = jnp.where(upper < 1e-100, rises * above, 0.0).sum(axis=1)
            return values[:, 0] * (probs @ own) + (rises * above).sum(axis=1), far

        moments, far = lax.map(with_column, (values, self.upper))
        return (moments + moments.T) / 2, heavy * jnp.abs(far)
