"""Exact Poisson and binomial draws whose parameters differ from one draw to the next.

They replace `jax.random.poisson`, which works in float32, and `jax.random.binomial`, which is four
times slower than NumPy's on a CPU. A small mean is inverted. A large one takes Hormann's
transformed rejection (1993), with his constants.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.random.variates import by_rejection
from jaxrisk.numerics.special.saddle_point import binomial_logpmf, poisson_logpmf
from jaxrisk.numerics.sums import total

_LARGE_MEAN = 10.0
_STEPS_A_CHECK = 4


def poisson(stream: Stream, rates: Array) -> Array:
    """One draw for each of `rates`."""
    is_large = rates >= _LARGE_MEAN
    small, large = jnp.where(is_large, 0.0, rates), jnp.where(is_large, rates, _LARGE_MEAN)

    def rejected() -> Array:
        b = 0.931 + 2.53 * jnp.sqrt(large)
        hat = _Hat(-0.059 + 0.02483 * b, b, large + 0.43, 1.1239 + 1.1328 / (b - 3.4))
        return hat.draw(stream.branch(1), lambda k: poisson_logpmf(k, large))

    inverted = _invert(stream.branch(0), jnp.exp(-small), lambda k: small * (1 / k))
    return _either(is_large, rejected, inverted)


def binomial(stream: Stream, trials: Array, p: Array) -> Array:
    """One draw for each of `trials`, all at the chance `p`."""
    rare = jnp.minimum(p, 1 - p)
    is_large = trials * rare >= _LARGE_MEAN
    few, many = jnp.where(is_large, 0.0, trials), jnp.where(is_large, trials, trials.max())

    def logpmf(k: Array) -> Array:
        inside = binomial_logpmf(k, jnp.maximum(many - k, 0), rare, 1 - rare)
        return jnp.where(k <= many, inside, -jnp.inf)

    def rejected() -> Array:
        spread = jnp.sqrt(many * rare * (1 - rare))
        b = 1.15 + 2.53 * spread
        height = (2.83 + 5.1 / b) * spread * jnp.exp(logpmf(jnp.floor((many + 1) * rare)))
        hat = _Hat(-0.0873 + 0.0248 * b + 0.01 * rare, b, many * rare + 0.5, height)
        return hat.draw(stream.branch(1), logpmf)

    rise = lambda k: (few + 1 - k) * (rare / (1 - rare) / k)
    inverted = _invert(stream.branch(0), jnp.exp(few * jnp.log1p(-rare)), rise)
    hits = _either(is_large, rejected, inverted)
    return jnp.where(p > 0.5, trials - hits, hits)


def _either(is_large: Array, rejected: Callable[[], Array], inverted: Array) -> Array:
    both = lambda: jnp.where(is_large, rejected(), inverted)
    return lax.cond(in_any_member(is_large.any()), both, lambda: inverted)


def _invert(stream: Stream, at_zero: Array, rise: Callable[[Array], Array]) -> Array:
    """Walk up the pmf, whose ratio P(k) / P(k - 1) is `rise(k)`, until a uniform is used up."""

    def walk(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, left, draws = state
        for _ in range(_STEPS_A_CHECK):
            k += 1
            mass *= rise(k)
            # What rounding leaves of the uniform must not outlast the pmf.
            going = (left > 0) & (mass > 1e-25)
            left, draws = jnp.where(going, left - mass, 0.0), draws + going
        return k, mass, left, draws

    left = stream.uniform(len(at_zero)) - at_zero
    start = jnp.zeros(()), at_zero, left, jnp.zeros_like(left)
    return lax.while_loop(lambda state: total(jnp.maximum(state[2], 0)) > 0, walk, start)[3]


class _Hat(NamedTuple):
    """The law of (2 a / (1/2 - |U|) + b) U + centre, whose density times `height` covers a pmf."""

    a: Array
    b: Array
    centre: Array
    height: Array

    def draw(self, stream: Stream, logpmf: Callable[[Array], Array]) -> Array:
        n = len(self.b)

        def propose(stream: Stream) -> Array:
            u = stream.branch(0).uniform(n) - 0.5
            inverse = 1 / jnp.maximum(0.5 - jnp.abs(u), 1e-17)
            k = jnp.floor((2 * self.a * inverse + self.b) * u + self.centre)
            odds = jnp.exp(logpmf(jnp.maximum(k, 0))) * (self.a * inverse**2 + self.b)
            return jnp.where(stream.branch(1).uniform(n) * self.height > odds, -1.0, k)

        return by_rejection(propose, stream, n)
