"""A pair with no frailty, as a mixture over thin slices of its first coordinate.

Within a slice the two are taken as independent. The margins stay exact, and so does the joint law
if each slice holds one value of the first line.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.generator import Sliced
from jaxrisk.copulas.frailty.leaves import Leaves, read_survival
from jaxrisk.copulas.frailty.mixture import Mixture
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.programs import Module, stage

_SLICES = 2048
_REACH = 13.8
"""The logit past which the density is taken as constant, as differences lose their digits."""


class _Pair(Module):
    generator: Sliced
    turned: bool = eqx.field(static=True)

    def cdf(self, first: LogTails, second: LogTails) -> Array:
        """With a row for each of `first` and a column for each of `second`."""
        first = first.at(np.s_[:, None])
        if not self.turned:
            return self.generator._negative_cdf(first, second)
        of_flipped = self.generator._negative_cdf(first.flipped(), second.flipped())
        return first.lower - second.upper + of_flipped


class _Slices(Module):
    """The slices of a pair.

    Attributes:
        edges: the first coordinate's levels between slices, from 0 to 1.
        ends: how many of its own levels each edge has reached.
        table: the second's survival in each slice, if it is kept.
    """

    pair: _Pair
    levels: LogTails
    edges: LogTails
    ends: Array
    table: Array | None = None

    def survival(self, states: Array, leaf: Array, start: Array | int, count: int) -> Array:
        here = jax.tree.map(
            lambda x: lax.dynamic_slice(x, (leaf, start), (1, count))[0], self.levels
        )
        edges = self.edges.at(jnp.minimum(jnp.append(states, states[-1] + 1), _SLICES))
        widths = -jnp.diff(edges.upper)[:, None]

        def of_first() -> Array:
            return jnp.clip(here.upper - edges.upper[1:, None], 0, widths)

        def of_second() -> Array:
            nearer = here.where(here.logit < _REACH, LogTails.of_logit(jnp.asarray(_REACH)))
            beyond = edges.lower[:, None] - self.pair.cdf(edges, nearer)
            return jnp.diff(beyond, axis=0) * jnp.exp(here.log_upper - nearer.log_upper)

        return lax.cond(leaf == 0, of_first, of_second) * ratio(1.0, widths)

    def at_levels(self, pick: Callable[[Array], Array]) -> "_Slices":
        return replace(self, levels=LogTails(*map(pick, self.levels)))

    def means(self, values: Array, size: int) -> Array:
        probs = -jnp.diff(self.levels.upper[0], prepend=1.0)
        slices = searchsorted(self.ends[1:], jnp.arange(len(probs)), side="right")
        summed = lambda x: jax.ops.segment_sum(x, slices, _SLICES)
        first = ratio(summed(probs * values[0]), summed(probs))
        rises = jnp.diff(values[1])
        sums = self._of_second(lambda x: x @ rises) if self.table is None else self.table @ rises
        means = jnp.stack([first, values[1, 0] + sums])[:, :size]
        return jnp.pad(means, ((0, 0), (0, size - means.shape[1])))

    @stage
    def for_means(self) -> "_Slices":
        return replace(self, table=self._of_second(lambda survival: survival))

    def _of_second(self, read: Callable[[Array], Array]) -> Array:
        """`read` of the second's survival at all but its last level, a few slices at a time."""
        leaf, count = jnp.ones((), int), self.levels.log_lower.shape[1] - 1
        return read_survival(self, leaf, count, self.ends[:-1] < self.ends[-1], read)


class _Either(Module):
    use_first: Array
    first: Leaves
    second: Leaves

    def _read(self, read: Callable[[Leaves], Array]) -> Array:
        either = lambda: jnp.where(self.use_first, read(self.first), read(self.second))
        return lax.cond(in_any_member(self.use_first), either, lambda: read(self.second))

    def survival(self, states: Array, leaf: Array, start: Array | int, count: int) -> Array:
        return self._read(lambda leaves: leaves.survival(states, leaf, start, count))

    def means(self, values: Array, size: int) -> Array:
        return self._read(lambda leaves: leaves.means(values, size))

    def for_means(self) -> Leaves:
        return (self.first if self.use_first else self.second).for_means()

    def at_levels(self, pick: Callable[[Array], Array]) -> "_Either":
        return _Either(self.use_first, self.first.at_levels(pick), self.second.at_levels(pick))


def sliced_where(
    condition: Array, generator: Sliced, turned: bool, levels: LogTails, otherwise: Mixture
) -> Mixture:
    """The sliced pair where `condition` holds."""
    # Each slice ends at one of the first line's own levels.
    first = LogTails(
        jnp.pad(levels.log_lower[0], 1, constant_values=(-1e3, 0)),
        jnp.pad(levels.log_upper[0], 1, constant_values=(0, -1e3)),
    )
    logits = lax.cummax(lax.stop_gradient(first.logit))
    mesh = np.sinh(np.arcsinh(_REACH) * np.linspace(-1, 1, _SLICES - 1))
    last = len(logits) - 1
    ends = jnp.append(searchsorted(logits, mesh), last)
    ends = jnp.unique(jnp.append(0, ends), size=_SLICES + 1, fill_value=last)
    pair, edges = _Pair(generator, turned), first.at(ends)

    middles = first.at((ends[:-1] + ends[1:]) // 2)
    error = _interpolation_error(*lax.stop_gradient((pair, edges, middles)))
    weights = jnp.pad(-jnp.diff(edges.upper), (0, otherwise.weights.shape[1] - _SLICES))
    leaves = _Either(condition, _Slices(pair, levels, edges, ends), otherwise.leaves)
    ours = weights[None], (ends < last).sum().astype(float), error, 0.0
    theirs = otherwise.weights, otherwise.count, otherwise.error, otherwise.lower_errors
    weights, count, error, lower = jax.tree.map(partial(jnp.where, condition), ours, theirs)
    flat = jnp.arange(2), leaves, otherwise.children
    return Mixture(weights, count, *flat, error, lower_errors=lower)


def _interpolation_error(pair: _Pair, edges: LogTails, middles: LogTails) -> Array:
    """How far the cdf strays from a straight line within a slice, on average over the second."""
    second = LogTails.of_logit(jnp.linspace(-4, 4, 16))
    at_edges, at_middles = (pair.cdf(edges, second), pair.cdf(middles, second))
    share = ratio(edges.upper[:-1] - middles.upper, -jnp.diff(edges.upper))[:, None]
    return jnp.abs(at_edges[:-1] + share * jnp.diff(at_edges, axis=0) - at_middles).max()
