"""The masses of sums by Panjer's and De Pril's recursions. Their cost is the square of the grid.

If P(N = k) = (a + b / k) P(N = k - 1), differentiating the total's pgf gives each mass as a sum
over the earlier ones (Panjer 1981). No transform is inverted, so small masses keep their digits.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

MAX_RECURSION_SIZE = 2**17
_RESCALE = 1e100


def convolve(first: Array, second: Array) -> Array:
    """The masses of the sum of two independent amounts, on the same grid."""
    # `jnp.convolve` would also compute the half beyond the grid, and is far slower in float64.
    size, padded = len(first), jnp.pad(first, (len(first) - 1, 0))
    backwards = second[::-1]
    return lax.map(
        lambda k: lax.dynamic_slice_in_dim(padded, k, size) @ backwards, jnp.arange(size)
    )


def panjer(mean: Array, excess: Array, log_start: Array, claim: Array) -> Array:
    """A compound sum whose count has this mean and variance / mean - 1, from log P(S = 0)."""
    size = len(claim)
    plain = claim[:0:-1] / (1 + excess * (1 - claim[0]))
    weighted = plain * jnp.arange(size - 1, 0, -1)

    def extend(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        masses, rescalings = state
        earlier = lax.dynamic_slice_in_dim(masses, k, size - 1)
        new = earlier @ (excess * plain + (mean - excess) / k * weighted)
        # P(S = 0) underflows for a mean near 1,000, so start from 1 and scale down on the way.
        large = new > _RESCALE
        masses = masses.at[size - 1 + k].set(new)
        return lax.cond(large, lambda m: m / _RESCALE, lambda m: m, masses), rescalings + large

    start = jnp.zeros(2 * size - 1).at[size - 1].set(1.0)
    masses, rescalings = lax.fori_loop(1, size, extend, (start, jnp.zeros(())))
    masses = jnp.maximum(masses[size - 1 :], 0)
    peak = masses.max()
    return masses / peak * jnp.exp(log_start + rescalings * math.log(_RESCALE) + jnp.log(peak))


def de_pril(n: Array, masses: Array) -> Array:
    """The sum of `n` independent copies.

    The recursion has terms of both signs, and its errors can grow without limit unless the least
    amount holds over half the mass. Otherwise the sum is taken by repeated squaring.
    """
    size, index = len(masses), jnp.arange(len(masses))
    least = jnp.argmax(masses > 0)
    shifted = masses.at[index + least].get(mode="fill", fill_value=0.0)

    def recursion() -> Array:
        total = panjer(n, -jnp.ones(()), n * jnp.log(shifted[0]), shifted)
        offset = jnp.minimum(n * least, size).astype(int)
        return jnp.where(index >= offset, jnp.roll(total, offset), 0.0)

    return lax.cond(shifted[0] > 0.5, recursion, lambda: _power(n.astype(int), masses))


def _power(n: Array, masses: Array) -> Array:
    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, base, total = state
        total = lax.cond(left % 2 == 1, convolve, lambda total, _: total, total, base)
        return left // 2, convolve(base, base), total

    nothing = jnp.zeros_like(masses).at[0].set(1.0)
    return lax.while_loop(lambda state: state[0] > 0, square, (n, masses, nothing))[2]
