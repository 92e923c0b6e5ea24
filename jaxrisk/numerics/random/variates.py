"""Exact standard variates from a `Stream`.

They replace those of `jax.random`, which on a CPU are 2 (normal) to 30 (gamma) times slower than
NumPy's.

Gamma draws follow Marsaglia and Tsang (2000).
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.incomplete_gamma import at_fixed_level
from jaxrisk.numerics.sums import total
from jaxrisk.programs import on_a_cpu


def exponential(stream: Stream, n: int) -> Array:
    return -elementary.log_of_positive(stream.uniform(n))


def normal(stream: Stream, n: int) -> Array:
    """The Box-Muller transform: both coordinates of points with a uniform angle."""
    pairs = (n + 1) // 2
    radius = jnp.sqrt(2 * exponential(stream.branch(0), pairs))

    def half(is_first: Floats) -> Array:
        bits = stream.branch(1).bits(pairs)
        turn = elementary.small_integer_to_float(bits >> np.uint64(12)) * 2.0**-52 - 0.5
        # The cosine is the sine of the complement, and a spare bit picks the half of the circle.
        complement = math.pi / 2 - jnp.abs(turn * math.pi)
        complement *= jnp.where(bits & np.uint64(1), 1.0, -1.0)
        return radius * elementary.sin(jnp.where(is_first, turn * math.pi, complement))

    # On a CPU, the loop that uses the draws is vectorised only if they were first written out.
    halves = partial(lax.map, half) if on_a_cpu() else jax.vmap(half)
    return halves(np.array([True, False])).ravel()[:n]


def by_rejection(propose: Callable[[Stream], Array], stream: Stream, n: int) -> Array:
    """Repeat `propose`, which marks a rejected draw as negative, until `n` places are filled."""

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        draws, attempt = state
        return jnp.where(draws < 0, propose(stream.branch(attempt)), draws), attempt + 1

    start = jnp.full(n, -1.0), jnp.zeros((), int)
    has_gaps = lambda state: in_any_member(total(jnp.minimum(state[0], 0)) < 0)
    return lax.while_loop(has_gaps, retry, start)[0]


def gamma(stream: Stream, n: int, shape: Array) -> Array:
    """Marsaglia and Tsang's method, with the implicit gradient in `shape`, one or `n` numbers."""
    a = lax.stop_gradient(shape)
    d = jnp.where(a < 1, a + 1, a) - 1 / 3

    def propose(stream: Stream) -> Array:
        z = normal(stream.branch(0), n)
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        log_odds = z * z / 2 + d * (
            1 - cube + elementary.log_of_positive(jnp.maximum(cube, 1e-300))
        )
        rejected = (cube <= 0) | (-exponential(stream.branch(1), n) > log_odds)
        return jnp.where(rejected, -1.0, d * cube)

    def shrink(draws: Array) -> Array:
        """A gamma(a + 1) draw times U**(1/a) is a gamma(a) draw."""
        return draws * jnp.exp(-exponential(stream.branch(1), n) * jnp.where(a < 1, 1 / a, 0.0))

    draws = by_rejection(propose, stream.branch(0), n)
    return at_fixed_level(
        shape, lax.cond(in_any_member(jnp.any(a < 1)), shrink, lambda draws: draws, draws)
    )
