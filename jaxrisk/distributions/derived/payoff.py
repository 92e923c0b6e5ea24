"""The rising, piecewise straight function that terms apply to a loss."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.derived.segments import Atoms, Parts, Segment
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.checks import NON_NEGATIVE, PROBABILITY, UP_TO_INFINITY, Numbers
from jaxrisk.programs import Module


def as_terms(owner: str, attachment: Numbers, limit: Numbers, share: Numbers) -> tuple[Array, ...]:
    return (
        NON_NEGATIVE.scalar(f"{owner}'s attachment")(attachment),
        UP_TO_INFINITY.scalar(f"{owner}'s limit")(limit),
        PROBABILITY.scalar(f"{owner}'s share")(share),
    )


class Payoff(Module):
    """Its slope is `slope` in the layer; outside, 1 if it `keeps_the_rest`, or else 0."""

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

    @property
    def last_slope(self) -> Array:
        return jnp.where(self.limit == jnp.inf, self.slope, float(self.keeps_the_rest))

    def __call__(self, x: Any) -> Array:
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

    def linear_parts(self) -> list[tuple[Any, Any, Any, Any]]:
        """The start, end, first value and slope of each. None is a slope that is always zero."""
        outside = 1.0 if self.keeps_the_rest else None
        lower = self.attachment if self.keeps_the_rest else jnp.zeros(())
        upper = lower + self.slope * jnp.where(self.limit < jnp.inf, self.limit, 0.0)
        return [
            (0.0, self.attachment, jnp.zeros(()), outside),
            (self.attachment, self.top, lower, self.slope),
            (self.top, jnp.inf, upper, outside),
        ]

    def source(self, y: Any) -> Array:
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
        """As a `Ramp`'s, but what is always flat is an atom at once, which costs less on a grid."""
        atoms, segments = [(self(parts.atoms.values), parts.atoms.probs)], []
        for segment in parts.segments:
            for start, end, level, slope in self.linear_parts():
                part = segment.on_a_piece(start, end, level, 1.0 if slope is None else slope)
                if slope is None:
                    mass = part.each(Segment.mass)
                    atoms.append((jnp.full(mass.shape, level), mass))
                else:
                    segments.append(part)
        return Parts(Atoms.of(*atoms), tuple(segments))
