"""A pair with no frailty, as a mixture over thin slices of its first coordinate.

Within a slice the two are taken as independent. The margins stay exact, and so does the joint law
if each slice holds one value of the first line.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.generator import Signed
from jaxrisk.copulas.mixture import Leaves, Mixture
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.logspace import Level
from jaxrisk.numerics.skipping import in_any_member

_SLICES = 2048
_REACH = 13.8
"""The logit past which the density is taken as constant, as differences lose their digits."""


class _Pair(eqx.Module):
    generator: Signed
    turned: bool = eqx.field(static=True)

    def cdf(self, first: Level, second: Level) -> Array:
        """With a row for each of `first` and a column for each of `second`."""
        first = first.at(np.s_[:, None])
        if not self.turned:
            return self.generator._opposed_cdf(first, second)
        return (
            first.lower
            - second.upper
            + self.generator._opposed_cdf(first.flipped(), second.flipped())
        )


class _Slices(eqx.Module):
    """`edges` are the first coordinate's levels between slices, from 0 to 1."""

    pair: _Pair
    levels: Level
    edges: Level

    def survival(self, states: Array, leaf: Array, start: Any, count: int) -> Array:
        own = Level(
            *(lax.dynamic_slice(logs, (leaf, start), (1, count))[0] for logs in self.levels)
        )
        edges = self.edges.at(jnp.minimum(jnp.append(states, states[-1] + 1), _SLICES))
        widths = -jnp.diff(edges.upper)[:, None]

        def of_first() -> Array:
            return jnp.clip(own.upper - edges.upper[1:, None], 0, widths)

        def of_second() -> Array:
            nearer = own.where(own.logit < _REACH, Level.of_logit(jnp.asarray(_REACH)))
            beyond = edges.lower[:, None] - self.pair.cdf(edges, nearer)
            return jnp.diff(beyond, axis=0) * jnp.exp(own.log_upper - nearer.log_upper)

        return lax.cond(leaf == 0, of_first, of_second) * ratio(1.0, widths)

    def at_levels(self, pick: Callable[[Array], Array]) -> "_Slices":
        return _Slices(self.pair, Level(*map(pick, self.levels)), self.edges)


class _Either(eqx.Module):
    use_first: Array
    first: Leaves
    second: Leaves

    def survival(self, states: Array, leaf: Array, start: Any, count: int) -> Array:
        first = lambda: self.first.survival(states, leaf, start, count)
        second = lambda: self.second.survival(states, leaf, start, count)
        either = lambda: jnp.where(self.use_first, first(), second())
        return lax.cond(in_any_member(self.use_first), either, second)

    def at_levels(self, pick: Callable[[Array], Array]) -> "_Either":
        return _Either(self.use_first, self.first.at_levels(pick), self.second.at_levels(pick))


def sliced_where(
    condition: Array, generator: Signed, turned: bool, levels: Level, otherwise: Mixture
) -> Mixture:
    """The sliced pair where `condition` holds."""
    # Each slice ends at one of the first line's own levels.
    first = Level(
        *(
            jnp.pad(logs[0], 1, constant_values=ends)
            for logs, ends in zip(levels, [(-1e3, 0), (0, -1e3)], strict=True)
        )
    )
    logits = lax.cummax(lax.stop_gradient(first.logit))
    mesh = np.sinh(np.arcsinh(_REACH) * np.linspace(-1, 1, _SLICES - 1))
    last = len(logits) - 1
    ends = jnp.append(jnp.searchsorted(logits, mesh), last)
    ends = jnp.unique(jnp.append(0, ends), size=_SLICES + 1, fill_value=last)
    pair, edges = _Pair(generator, turned), first.at(ends)

    middles = first.at((ends[:-1] + ends[1:]) // 2)
    error = _interpolation_error(*lax.stop_gradient((pair, edges, middles)))
    weights = jnp.pad(-jnp.diff(edges.upper), (0, otherwise.weights.shape[1] - _SLICES))
    leaves = _Either(condition, _Slices(pair, levels, edges), otherwise.leaves)
    ours = weights[None], (ends < last).sum().astype(float), error
    theirs = otherwise.weights, otherwise.count, otherwise.error
    weights, count, error = jax.tree.map(lambda *pair: jnp.where(condition, *pair), ours, theirs)
    return Mixture(weights, count, jnp.arange(2), leaves, otherwise.children, error)


def _interpolation_error(pair: _Pair, edges: Level, middles: Level) -> Array:
    """How far the cdf strays from a straight line within a slice, on average over the second."""
    second = Level.of_logit(jnp.linspace(-4, 4, 16))
    at_edges, at_middles = (
        pair.cdf(edges, second),
        pair.cdf(middles, second),
    )
    share = ratio(edges.upper[:-1] - middles.upper, -jnp.diff(edges.upper))[:, None]
    return jnp.abs(at_edges[:-1] + share * jnp.diff(at_edges, axis=0) - at_middles).max()
