"""The ramp that one layer applies to a loss."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.distributions.derived.ramp import Ramp
from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.checks import NON_NEGATIVE, PROBABILITY, UP_TO_INFINITY, Numbers
from jaxrisk.programs import stage


def as_terms(owner: str, attachment: Numbers, limit: Numbers, share: Numbers) -> tuple[Array, ...]:
    return (
        NON_NEGATIVE.scalar(f"{owner}'s attachment")(attachment),
        UP_TO_INFINITY.scalar(f"{owner}'s limit")(limit),
        PROBABILITY.scalar(f"{owner}'s share")(share),
    )


@final
class Payoff(Ramp):
    """Its slope is `slope` in the layer; outside, 1 if it `keeps_the_rest`, or else 0.

    It holds the limit itself, which the difference of two knots would round off the grid.
    """

    attachment: Array
    limit: Array
    slope: Array
    keeps_the_rest: bool = eqx.field(static=True)

    @staticmethod
    def of(attachment: Array, limit: Array, share: Array, is_retained: bool) -> "Payoff":
        return Payoff(attachment, limit, 1 - share if is_retained else share, is_retained)

    @property
    def top(self) -> Array:
        return self.attachment + self.limit

    def stretches(self) -> tuple[Array, Array]:
        slopes = jnp.where(np.array([False, True, False]), self.slope, float(self.keeps_the_rest))
        return jnp.stack([jnp.zeros(()), self.attachment, self.top]), slopes

    def __call__(self, x: ArrayLike) -> Array:
        above = jnp.where(x > self.attachment, x - self.attachment, 0.0)
        is_past = above > self.limit
        inside = times(self.slope, jnp.where(is_past, self.limit, above))
        if not self.keeps_the_rest:
            return inside
        return (
            jnp.where(x > self.attachment, self.attachment, x)
            + inside
            + jnp.where(is_past, above - self.limit, 0.0)
        )

    def source(self, y: ArrayLike) -> Array:
        """The least loss that gives y, or past which the function stays below y."""
        if not self.keeps_the_rest:
            return self.attachment + jnp.minimum(ratio(y, self.slope), self.limit)
        above = jnp.maximum(y - self.attachment, 0)
        within = jnp.minimum(
            ratio(above, self.slope, jnp.where(above > 0, jnp.inf, 0.0)), self.limit
        )
        within = jnp.where(within < jnp.inf, within, 0.0)
        return (
            jnp.minimum(y, self.attachment)
            + within
            + self.last_slope * jnp.maximum(above - self.slope * within, 0)
        )

    def of_parts(self, parts: Parts) -> Parts:
        """What is always flat is an atom at once, which costs less on a grid."""
        low = self.attachment if self.keeps_the_rest else jnp.zeros(())
        high = low + self.slope * jnp.where(self.limit < jnp.inf, self.limit, 0.0)
        outside = (0.0, self.attachment, jnp.zeros(())), (self.top, jnp.inf, high)
        atoms, segments = [(self(parts.atoms.values), parts.atoms.probs)], []
        for segment in parts.segments:
            below, above = (segment.on_a_piece(*piece, 1.0) for piece in outside)
            within = segment.on_a_piece(self.attachment, self.top, low, self.slope)
            segments += [below, within, above] if self.keeps_the_rest else [within]
            for flat, level in [] if self.keeps_the_rest else [(below, 0.0), (above, high)]:
                mass = flat.each(Segment.mass)
                atoms.append((jnp.full(mass.shape, level), mass))
        return Parts(Atoms.of(*atoms), tuple(segments))


payoff_of = stage(Payoff.of)
