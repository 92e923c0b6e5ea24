"""Rising, piecewise straight functions with any number of kinks, as a tower of layers has."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.distributions.base import MappedQuantiles, Quantiles, draw_mapped
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.segments import Atoms, Parts, parts_of
from jaxrisk.distributions.loss import Sampler
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.sums import sums_before
from jaxrisk.numerics.tracing import tangent_only

FLAT = 1e-12
"""A slope below this is zero: shares of 0.3 and 0.7 leave nothing."""


def overlap(x: Any, low: Any, high: Any) -> Array:
    """The part of an amount that lies between `low` and `high`, either of which may be infinite."""
    return jnp.where(x > low, jnp.where(x > high, high, x) - jnp.where(x > low, low, 0.0), 0.0)


class Ramp(NamedTuple):
    """It starts from zero, and has each of `slopes` from that entry of `knots` to the next.

    If it is a sum of other ramps with the same knots, `lines` may hold their slopes in its rows.
    """

    knots: Array
    slopes: Array
    lines: Array | None = None

    @staticmethod
    def of_layers(base: Any, weights: Array, attachments: Array, limits: Array) -> "Ramp":
        """`base` times an amount, plus `weights` times its part in each layer."""
        # Where a layer ends as another begins, the end comes first.
        knots = jnp.concatenate([jnp.zeros(1), attachments + limits, attachments])
        is_late = jnp.concatenate([jnp.zeros(1), limits == 0, jnp.zeros_like(limits)])
        order = jnp.lexsort((is_late, lax.stop_gradient(knots)))
        slopes = jnp.cumsum(jnp.concatenate([jnp.full(1, base), -weights, weights])[order])
        return Ramp(knots[order], jnp.where(slopes < FLAT, tangent_only(slopes), slopes))

    @property
    def ends(self) -> Array:
        return jnp.append(self.knots[1:], jnp.inf)

    @property
    def widths(self) -> Array:
        return overlap(jnp.inf, self.knots, self.ends)

    @property
    def levels(self) -> Array:
        """Its value at each finite knot."""
        rises = times(self.slopes, self.widths)
        return jnp.where(self.knots < jnp.inf, sums_before(rises)[:-1], 0.0)

    @property
    def last_slope(self) -> Array:
        return self.slopes[(self.knots < jnp.inf).sum() - 1]

    def __call__(self, x: Any) -> Array:
        knots, ends, slopes = _by_piece(x, self.knots, self.ends, self.slopes)
        return times(slopes, overlap(x, knots, ends)).sum(axis=0)

    def slope_at(self, x: Array) -> Array:
        """From the left."""
        return jax.jvp(self, (x,), (jnp.ones_like(x),))[1]

    def each_line(self, function: Callable[["Ramp"], Array]) -> Array:
        return jax.vmap(lambda slopes: function(Ramp(self.knots, slopes)))(self.lines)

    def of_parts(self, parts: Parts) -> Parts:
        """The parts of the law of this function of an amount, which are not yet pooled."""
        pieces = self.knots, self.ends, self.levels, self.slopes
        segments = tuple(jax.vmap(segment.on_a_piece)(*pieces) for segment in parts.segments)
        own = Parts(Atoms(self(parts.atoms.values), parts.atoms.probs), segments)
        if self.lines is None:
            return own
        at_atoms = self.each_line(lambda line: line.of_parts(parts).pooled().atoms.values)
        ratios = ratio(self.lines, self.slopes)
        at_zero = self.each_line(lambda line: line.levels) - ratios * self.levels
        return own._replace(lines=Division(at_atoms, at_zero, ratios))


class Division(NamedTuple):
    """What a ramp's lines have of its values, with a row for each line.

    Attributes:
        at_atoms: their parts of its pooled atoms.
        at_zero, ratios: on each piece, they have `at_zero + ratios * value`.
    """

    at_atoms: Array
    at_zero: Array
    ratios: Array


def _by_piece(x: Any, *columns: Array) -> list[Array]:
    return [column.reshape(-1, *[1] * jnp.ndim(x)) for column in columns]


@final
class Ramped(Composite):
    """The law of `ramp` of a claim."""

    law: Any
    ramp: Ramp

    def _parts_of_law(self) -> Parts:
        return self._parts_for_moments().pooled()

    def _parts_for_moments(self) -> Parts:
        return self.ramp.of_parts(parts_of(self.law))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.ramp(self.law._quantile(lower, upper))

    def _for_quantiles(self) -> Quantiles:
        return MappedQuantiles(self.ramp, self.law._for_quantiles())

    def _sampler(self) -> Sampler:
        return Partial(draw_mapped, self.ramp, self.law._sampler())

    def _draws_per_path(self) -> Array:
        return self.law._draws_per_path()

    def _scaled(self, c: Array) -> "Ramped":
        return Ramped(self.law._scaled(c), self.ramp._replace(knots=times(c, self.ramp.knots)))
