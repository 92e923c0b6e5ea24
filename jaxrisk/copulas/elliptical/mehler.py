"""Second moments under any Gaussian or t copula, by Mehler's formula.

For normals with the correlation r, E[f(Z_1) g(Z_2)] is the sum of r**n f_n g_n, where f_n and g_n
are coefficients in the Hermite polynomials. Those of a step function are sums over its steps. What
the first n leave of each variance bounds the rest of the series. A t copula is Gaussian given S.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.elliptical.scales import Scales
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.masking import fold_needed, in_any_member
from jaxrisk.numerics.special.normal import normal_tails
from jaxrisk.programs import Module

_ROOM = 2**11
_LOOPS = 32, 32, 16  # nested, so that reverse mode keeps few of their steps
_TOLERANCE = 1e-10


class _Series(NamedTuple):
    """After `n` terms: two Hermite functions, corr**n, the sum, and each variance's rest."""

    n: Array
    last: Array
    hermite: Array
    powers: Array
    total: Array
    size: Array
    left: Array


@final
class Mehler(Module):
    """The `scores` of each column's levels, which are `upper` from the top."""

    scores: Array
    upper: Array
    corr: Array
    scales: Scales
    error: Array | float

    @staticmethod
    def of(
        scores: Array, upper: Array, corr: Array, df: Array | None, depth: Array | float
    ) -> "Mehler":
        scales = Scales.of(df, 2, depth).at_most(_ROOM)
        return Mehler(scores[:, :-1], upper[:, :-1], corr, scales, scales.error(2))

    def second_moments(self, values: Array, heavy: Array) -> tuple[Array, Array]:
        """See `Mixture.second_moments`. The least scale is in doubt for any tails."""
        scales, logs = self.scales.at(index := jnp.arange(1 if self.scales.df is None else _ROOM))
        weights = jnp.where(needed := index < self.scales.count, jnp.exp(logs), 0.0)
        weights /= weights.sum()
        sizes = lax.stop_gradient(_mean(jnp.abs(values), self.upper)) ** 2

        def add(sums: Array, node: Array) -> Array:
            share = lax.stop_gradient(ratio(weights[node], sizes))
            moments, missed = self._given(values, scales[node], share)
            is_first = (node == 0) & (self.scales.df is not None)
            return sums + weights[node] * jnp.stack([moments, missed + is_first * abs(moments)])

        return tuple(fold_needed(add, jnp.zeros((2, *self.corr.shape)), needed))

    def _given(self, values: Array, scale: Array, share: Array) -> tuple[Array, Array]:
        """The moments at one scale, and a bound on their error. `share` weighs each variance."""
        scores, rises = jnp.clip(scale * self.scores, -40, 40), jnp.diff(values)
        corr, upper = jnp.where(jnp.eye(len(values)), 0.0, self.corr), normal_tails(scores)[1]
        means, spreads = _mean(values, upper), _mean(jnp.abs(values), upper)

        def add_term(series: _Series) -> _Series:
            n, last, hermite, powers, total, size, left = series
            terms = (rises * hermite).sum(axis=1) * lax.rsqrt(n + 1)
            following = (scores * hermite - jnp.sqrt(n) * last) * lax.rsqrt(n + 1)
            added = powers * corr * jnp.outer(terms, terms)
            # With no variance, one line's terms may grow until they magnify the other's rounding.
            reach = lax.stop_gradient(jnp.abs(terms) + spreads)
            sums = total + added, size + jnp.abs(powers) * jnp.outer(reach, reach), left - terms**2
            return _Series(n + 1, hermite, following, powers * corr, *sums)

        def goes_on(series: _Series) -> Array:
            rest = jnp.abs(series.powers).max() * (series.left * share).max()
            return (series.n == 0) | (rest > _TOLERANCE)

        density = jnp.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
        products = jnp.outer(means, means)
        sums = products, 0 * products, _mean(values**2, upper) - means**2
        start = _Series(jnp.zeros(()), 0 * density, density, jnp.ones_like(corr), *sums)
        series = _repeat(add_term, goes_on, start, _LOOPS)
        held = lax.stop_gradient(series)
        left = jnp.sqrt(jnp.maximum(held.left, 0))
        return series.total, jnp.abs(held.powers) * jnp.outer(left, left) + 1e-15 * held.size


def _mean(values: Array, upper: Array) -> Array:
    return values[:, 0] + (jnp.diff(values) * upper).sum(axis=1)


def _repeat(step: Callable, goes_on: Callable, state: _Series, lengths: tuple[int, ...]) -> _Series:
    """A `while_loop` that has a reverse mode. The innermost of its nested loops always finishes."""
    if len(lengths) == 1:
        return lax.scan(lambda state, _: (step(state), None), state, length=lengths[0])[0]

    @jax.checkpoint
    def visit(state: _Series, _: None) -> tuple[_Series, None]:
        inner = lambda state: _repeat(step, goes_on, state, lengths[1:])
        is_needed = in_any_member(goes_on(lax.stop_gradient(state)))
        return lax.cond(is_needed, inner, lambda state: state, state), None

    return lax.scan(visit, state, length=lengths[0])[0]
