"""Rising, piecewise straight functions, and the law of one of a claim."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.distributions.base import Distribution, MappedQuantiles, Quantiles, draw_mapped
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.distributions.derived.segments import Atoms, Division, Parts, parts_of
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import with_fields
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.sums import sums_before
from jaxrisk.numerics.tracing import tangent_only
from jaxrisk.programs import Module

FLAT = 1e-12
"""A slope below this is zero: shares of 0.3 and 0.7 leave nothing."""


def overlap(x: Any, low: Array | float, high: Array | float) -> Array:
    """The part of an amount that lies between `low` and `high`, either of which may be infinite."""
    return jnp.where(x > low, jnp.where(x > high, high, x) - jnp.where(x > low, low, 0.0), 0.0)


class Ramp(Module):
    """It starts from zero, and is straight between its knots."""

    @abstractmethod
    def stretches(self) -> tuple[Array, Array]:
        """The knots, and the slope from each to the next."""

    @abstractmethod
    def __call__(self, x: ArrayLike) -> Array: ...

    @abstractmethod
    def of_parts(self, parts: Parts) -> Parts:
        """The parts of the law of this function of an amount, which are not yet pooled."""

    @property
    def last_slope(self) -> Array:
        knots, slopes = self.stretches()
        return slopes[(knots < jnp.inf).sum() - 1]

    def slope_at(self, x: Array) -> Array:
        """From the left."""
        return jax.jvp(self, (x,), (jnp.ones_like(x),))[1]


@final
class Tower(Ramp):
    """A ramp with any number of knots.

    If it is a sum of other ramps with the same knots, `lines` may hold their slopes in its rows.
    """

    knots: Array
    slopes: Array
    lines: Array | None = None

    @staticmethod
    def of_layers(base: ArrayLike, weights: Array, attachments: Array, limits: Array) -> "Tower":
        """`base` times an amount, plus `weights` times its part in each layer."""
        # Where a layer ends as another begins, the end comes first.
        knots = jnp.concatenate([jnp.zeros(1), attachments + limits, attachments])
        is_late = jnp.concatenate([jnp.zeros(1), limits == 0, jnp.zeros_like(limits)])
        order = jnp.lexsort((is_late, lax.stop_gradient(knots)))
        slopes = jnp.cumsum(jnp.concatenate([jnp.full(1, base), -weights, weights])[order])
        return Tower(knots[order], jnp.where(slopes < FLAT, tangent_only(slopes), slopes))

    def stretches(self) -> tuple[Array, Array]:
        return self.knots, self.slopes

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

    def __call__(self, x: ArrayLike) -> Array:
        knots, ends, slopes = _by_piece(x, self.knots, self.ends, self.slopes)
        return times(slopes, overlap(x, knots, ends)).sum(axis=0)

    def with_lines(self, lines: Array | None) -> "Tower":
        return Tower(self.knots, self.slopes, lines)

    def each_line(self, function: Callable[["Tower"], Array]) -> Array:
        return jax.vmap(lambda slopes: function(Tower(self.knots, slopes)))(self.lines)

    def of_parts(self, parts: Parts) -> Parts:
        pieces = self.knots, self.ends, self.levels, self.slopes
        segments = tuple(jax.vmap(segment.on_a_piece)(*pieces) for segment in parts.segments)
        whole = Parts(Atoms(self(parts.atoms.values), parts.atoms.probs), segments)
        if self.lines is None:
            return whole
        at_atoms = self.each_line(lambda line: line.of_parts(parts).pooled().atoms.values)
        ratios = ratio(self.lines, self.slopes)
        at_zero = self.each_line(lambda line: line.levels) - ratios * self.levels
        return whole._replace(lines=Division(at_atoms, at_zero, ratios))


def _by_piece(x: ArrayLike, *columns: Array) -> list[Array]:
    return [column.reshape(-1, *[1] * jnp.ndim(x)) for column in columns]


class UnderARamp(Composite):
    """The law of `ramp` of a `loss`."""

    loss: eqx.AbstractVar[Distribution]

    @property
    @abstractmethod
    def _ramp(self) -> Ramp: ...

    def _parts_of_law(self) -> Parts:
        return self._parts_for_moments().pooled()

    def _parts_for_moments(self) -> Parts:
        return self._ramp.of_parts(parts_of(self.loss))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._ramp(self.loss._quantile(lower, upper))

    def _for_quantiles(self) -> Quantiles:
        return MappedQuantiles(self._ramp, self.loss._for_quantiles())

    def _sampler(self) -> Sampler:
        return Partial(draw_mapped, self._ramp, self.loss._sampler())

    def _draws_per_path(self) -> Array:
        return self.loss._draws_per_path()


@final
class Ramped(UnderARamp):
    loss: Distribution
    tower: Tower

    @property
    def _ramp(self) -> Ramp:
        return self.tower

    def _scaled(self, c: Array) -> "Ramped":
        tower = with_fields(self.tower, knots=times(c, self.tower.knots))
        return Ramped(self.loss._scaled(c), tower)
