"""Limited means and stop-losses of a law with no formulas for them, as integrals of its sf.

They are sums over panels between knots, in a coordinate z that grows as log(x) does. Below the
first knot sf is 1, and past the last the integrand falls exponentially in z.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.arithmetic import expm1_over, ratio
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.sums import sums_before, sums_from


def cell_of(knots: Array, z: Array) -> Array:
    return jnp.clip(searchsorted(knots, z) - 1, 0, len(knots) - 2)


def integrals_of_sf(
    x: Array,
    z: Array,
    knots: Array,
    start: Array,
    area: Callable[[Array, Array, Array], Array],
    far: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Those below and above the amounts x, which are at z.

    Args:
        start: the amount at the first knot.
        area: the integral between two z that are in one cell, which is its third argument.
        far: at a z from the last knot on, the integrand and the rate at which its log falls.
    """
    areas, cell = area(knots[:-1], knots[1:], jnp.arange(len(knots) - 1)), cell_of(knots, z)
    in_cell = area(jnp.clip(z, knots[0], knots[-1]), knots[cell + 1], cell)
    (height, fall), past = far(knots[-1]), jnp.maximum(z - knots[-1], 0)
    limited = start + sums_before(areas)[cell + 1] - in_cell
    limited += height * past * expm1_over(-fall * past)
    rest = jnp.where(fall > 1e-9, ratio(*far(jnp.maximum(z, knots[-1]))), jnp.inf)
    stop_loss = jnp.maximum(start - x, 0) + in_cell + sums_from(areas)[cell + 1] + rest
    return jnp.where(x < start, x, limited), stop_loss
