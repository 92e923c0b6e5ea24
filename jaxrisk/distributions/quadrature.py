"""Integrals over a law that has no table, on a mesh of its quantiles.

The mesh is even in asinh(logit(tail)), so it is fine in the body, reaches tails of 1e-300, and is
the same in every currency unit.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import DistortionFunction, Distribution
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.quadrature import tail_mesh
from jaxrisk.numerics.special.saddle_point import log_mean_exp


def mesh_cgf(law: Distribution, t: Array) -> tuple[Array, Array]:
    """log E[exp(t X)], and the share of that mean which comes from the last node."""
    lower, upper, weights = tail_mesh(2**12)
    exponent = t * jnp.minimum(law._quantile(lower, upper), 1e150)
    cgf = log_mean_exp(weights, exponent)
    return cgf, weights[-1] * jnp.exp(exponent[-1] - cgf)


def continuous_distorted_mean(
    law: Distribution, g: DistortionFunction, intervals: int = 2**16
) -> Figure:
    """The integral of g(sf(x)): a trapezoid rule, extrapolated, and a power law past its end."""
    lower, upper, _ = tail_mesh(intervals)
    # Stop where the quantiles near overflow or g underflows, at a node that all three rules share.
    usable = (law._quantile(lower[::4], upper[::4]) < 1e290) & (g(upper[::4]) > 1e-290)
    last = 4 * (usable.sum() - 1)
    vanished = g(upper[jnp.minimum(last + 4, len(upper) - 1)]) == 0
    nodes = jnp.minimum(jnp.arange(len(upper)), jnp.where(vanished, last + 4, last))
    x, height = law._quantile(lower[nodes], upper[nodes]), g(upper[nodes])

    def trapezoid(stride: int) -> Array:
        return x[0] * height[0] + jnp.trapezoid(height[::stride], x[::stride])

    fine, middle, coarse = trapezoid(1), trapezoid(2), trapezoid(4)
    body, check = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
    rest = jnp.where(vanished, 0.0, _power_law_rest(x, height, last))
    # A g that drops to zero through rounding, as 1 - (1 - v)**2 does, has cut the tail short.
    cut = jnp.where(vanished & (upper[last] < 1e-13), x[last] * height[last], 0.0)
    unsettled = (jnp.abs(body - check) + jnp.abs(fine - body) / 100 + cut) > 1e-6 * (body + rest)
    return Figure(body + rest, Doubt.QUADRATURE.when(unsettled))


def premium_diverges(g: DistortionFunction, tail_index: Array) -> Array:
    """Whether g(v) falls no faster than v**(1 / tail_index)."""
    near, far = g(jnp.array([1e-7, 1e-14]))
    return jnp.isfinite(tail_index) & (far > (1 - 1e-6) * near * 1e-7 ** (1 / tail_index))


def _power_law_rest(x: Array, height: Array, last: Array) -> Array:
    """The integral from node `last` on, if the height goes on falling as a power of x."""
    earlier = last - len(x) // 256
    fall = jnp.log(height[earlier]) - jnp.log(height[last])
    power = ratio(fall, jnp.log(x[last]) - jnp.log(x[earlier]))
    converges = power > 1 + 1e-9
    return jnp.where(
        converges, x[last] * height[last] / jnp.where(converges, power - 1, 1), jnp.inf
    )


def whole_number_sum(
    quantile: Callable[[Array, Array], Array], term: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The least count that can occur, and the sum of `term(k)` over the counts from there up.

    The sum is exact where the quantiles are consecutive, and a trapezoid rule over wider gaps.
    """
    lower, upper, _ = tail_mesh(2**15)
    edges = lax.stop_gradient(quantile(lower, upper))
    ends = term(jnp.stack([edges[:-1], jnp.maximum(edges[1:] - 1, 0)]))
    return edges[0], jnp.diff(edges) @ ends.mean(axis=0)
