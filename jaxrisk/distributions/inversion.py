"""Quantiles of a law that has no formula for them: of a density, or of atoms among another law."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import Distribution, Quantiles, WithDensity
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.roots import count_above, first_float, searchsorted, zero_of_rising
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.sums import sums_before, sums_from


def solve_quantile(law: WithDensity, lower: Array, upper: Array, guess: Array) -> Array:
    """The positive amount with these two tails, which are both positive."""
    moving = law, lower, upper
    law, lower, upper = lax.stop_gradient(moving)
    left = lower < upper

    def gap(log_x: Array) -> tuple[Array, Array]:
        """The log of the smaller tail is nearly straight in log(x), however far out."""
        x = jnp.exp(log_x)
        log_tail = jnp.log(jnp.where(left, *law._probabilities(x)))
        value = jnp.where(left, log_tail - jnp.log(lower), jnp.log(upper) - log_tail)
        return value, jnp.exp(law._logpdf(x) + log_x - log_tail)

    ends = jnp.asarray(-700.0), jnp.asarray(700.0)
    x = jnp.exp(zero_of_rising(gap, jnp.broadcast_to(jnp.log(guess), lower.shape), *ends))
    return as_quantile(moving[0], x, *moving[1:])


def search_quantile(law: WithDensity, atoms: Array, lower: Array, upper: Array) -> Array:
    """The least amount that has these tails, for a law with gaps or with these rising `atoms`."""
    held, held_lower, held_upper = lax.stop_gradient((law, lower, upper))

    def reached(x: Array) -> Array:
        cdf, sf = held._probabilities(x)
        enough = (cdf >= held_lower * (1 - 1e-14)) & (cdf > 0)
        return jnp.where(held_lower < held_upper, enough, sf <= held_upper * (1 + 1e-14))

    x = first_float(reached, lower.shape)
    atom = atoms[searchsorted(atoms, x * (1 - 1e-12))]
    on_atom = jnp.abs(atom - x) <= 1e-12 * x + 1e-300
    return jnp.where(on_atom, atom, as_quantile(law, jnp.where(on_atom, 1.0, x), lower, upper))


@custom_jvp
def as_quantile(
    law: WithDensity, x: Array, lower: Array | float = 0.0, upper: Array | float = 0.0
) -> Array:
    """`x`, with the derivative of a quantile: it keeps its level, unless its tails move."""
    return x


@as_quantile.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    law, x = primals[0], as_quantile(*primals)
    (cdf, sf), moved = jax.jvp(lambda law: law._probabilities(x), (law,), (tangents[0],))
    rise = jnp.where(cdf < sf, tangents[2] - moved[0], moved[1] - tangents[3])
    return x, rise * ratio(1.0, jnp.exp(law._logpdf(x)))


class AtomQuantiles(NamedTuple):
    """Rising atoms, mixed with a `weight` of some `rest`. A level finds its place among them.

    Attributes:
        survival: the mass above each atom.
        before, after: the mass of the atoms before each one, and from it on.
    """

    values: Array
    survival: Array
    before: Array
    after: Array
    weight: Array | float
    rest: Quantiles | None

    @staticmethod
    def of(
        values: Array, probs: Array, weight: Array | float = 0.0, rest: Distribution | None = None
    ) -> "AtomQuantiles":
        after = sums_from(probs)
        survival = after[1:] + (0.0 if rest is None else weight * rest._probabilities(values)[1])
        ready = None if rest is None else rest._for_quantiles()
        return AtomQuantiles(values, survival, sums_before(probs), after, weight, ready)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        passed = count_above(self.survival, upper)
        last = len(self.values) - 1
        following = jnp.where(passed > last, jnp.inf, take(self.values, jnp.minimum(passed, last)))
        if self.rest is None:
            return following
        tails = lower - take(self.before, passed), upper - take(self.after, passed)
        # The level is on the next atom if the rest, at what is left of it, would reach that far.
        shares = (jnp.clip(tail * ratio(1.0, self.weight), 1e-300, 1) for tail in tails)
        x = self.rest._quantile(*shares)
        return jnp.where((tails[1] > 0) & (x < following) & (self.weight > 0), x, following)
