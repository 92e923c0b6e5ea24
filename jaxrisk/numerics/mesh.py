"""Amounts at uneven places, moved onto an even mesh so that a sum over them is a convolution."""

import jax.numpy as jnp
import numpy as np
from jax import Array

STENCIL = np.arange(-4, 6)
"""The points that share an amount, from the one below it. Entry 0 is at the place `STENCIL[0]`."""


def spread_onto_mesh(places: Array, amounts: Array, points: int) -> Array:
    """Share each amount among the mesh's points around its place, by Lagrange's weights."""
    whole = jnp.floor(places)
    powers = jnp.stack([(places - whole) ** k for k in range(len(STENCIL))], axis=1)
    index = whole.astype(int)[:, None] + np.arange(len(STENCIL))
    return jnp.zeros(points).at[index].add(amounts[:, None] * (powers @ _lagrange()))


def _lagrange() -> np.ndarray:
    """A column of coefficients for each point of the stencil."""
    others = (STENCIL[point != STENCIL] for point in STENCIL)
    columns = (
        np.poly(roots)[::-1] / np.prod(point - roots)
        for point, roots in zip(STENCIL, others, strict=True)
    )
    return np.stack(list(columns), axis=1)
