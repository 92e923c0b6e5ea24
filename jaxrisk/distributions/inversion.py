"""Quantiles of a law that has a density and tails, but no formula for their inverse."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import WithDensity
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.roots import zero_of_rising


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


@custom_jvp
def as_quantile(law: WithDensity, x: Array, lower: Any = 0.0, upper: Any = 0.0) -> Array:
    """`x`, with the derivative of a quantile: it keeps its level, unless its tails move."""
    return x


@as_quantile.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    law, x = primals[0], as_quantile(*primals)
    (cdf, sf), moved = jax.jvp(lambda law: law._probabilities(x), (law,), (tangents[0],))
    rise = jnp.where(cdf < sf, tangents[2] - moved[0], moved[1] - tangents[3])
    return x, rise * ratio(1.0, jnp.exp(law._logpdf(x)))
