"""A leaf's means in all the states of a one-factor t copula, by one convolution.

Given the factor, a leaf's survival at the score x is a smooth function of log|x| + log(S), and the
states are even in log(S). So the rises are moved onto an even mesh of log|x|, one for each sign,
and every scale reads the same survivals at its own offset.
"""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.mesh import STENCIL, spread_onto_mesh
from jaxrisk.numerics.special.normal import normal_tails
from jaxrisk.programs import Module, on_device, stage

_FINER = 4  # than the scales, at a loading of zero. It leaves about 1e-12 in a cgf
_LEAST = -25.0  # the log of an x S that counts as zero
_SURE = 40.0  # standard deviations, at which a normal's tail is zero
_HELD_VALUES = 2**24


@final
class ScaleMesh(Module):
    """The mesh, and the grid of scales by factors on which the states lie.

    Attributes:
        places: those of the scores. The negative ones follow the `points` of the positive.
        first, step: log|x| + log(S) at the first point and least scale, and its rise to the next.
        states: each one's index in that grid.
        stride: the points from one scale to the next.
    """

    places: Array
    first: Array
    step: Array
    factors: Array
    states: Array
    points: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    scales: int = eqx.field(static=True)

    @staticmethod
    def of(
        scores: np.ndarray, loadings: np.ndarray, factors: np.ndarray, scales: np.ndarray, size: int
    ) -> "ScaleMesh | None":
        """With room for `size` states. None if there is one scale, or it would not pay."""
        logs, rows = np.unique(np.log(scales), return_inverse=True)
        factors, columns = np.unique(factors, return_inverse=True)
        if len(logs) == 1:
            return None
        stride = _rounded_up(_FINER / np.sqrt(1 - loadings**2).min(), 2)
        step = (logs[-1] - logs[0]) / (len(logs) - 1) / stride
        low, high = _LEAST - logs[-1], math.log(_SURE + np.abs(factors).max()) - logs[0]
        points = _rounded_up((high - low) / step + len(STENCIL) + 1, 512)
        height, width = _rounded_up(len(logs), 32), _rounded_up(len(factors), 32)
        direct = len(rows) * scores.shape[1]
        if 2 * (points + stride * height) * max(height, width) > min(_HELD_VALUES, direct / 2):
            return None
        sizes = np.log(np.clip(np.abs(scores), math.exp(low), math.exp(high)))
        places = np.maximum(sizes - low, 0) / step + points * (scores < 0)
        return ScaleMesh(
            places=constant(places),
            first=constant(low + logs[0] + step * STENCIL[0]),
            step=constant(step),
            factors=constant(np.resize(factors, width)),
            states=on_device(np.resize(rows * width + columns, size)),
            points=points,
            stride=stride,
            scales=height,
        )

    @stage
    def sums(self, loadings: Array, rises: Array) -> Array:
        """For each leaf and state, the sum of its `rises` times its survival."""
        length = self.points + self.stride * self.scales
        products = jnp.exp(jnp.minimum(self.first + self.step * jnp.arange(length), _SURE))
        products = jnp.append(products, -products)[:, None]

        def of_leaf(leaf: tuple[Array, Array, Array]) -> Array:
            places, rises, loading = leaf
            gaps = (products - loading * self.factors) * lax.rsqrt(1 - loading**2)
            spread = spread_onto_mesh(places, rises, 2 * self.points).reshape(2, -1)
            grid = self._at_each_offset(spread) @ normal_tails(jnp.clip(gaps, -_SURE, _SURE))[1]
            return grid.ravel()[self.states]

        return lax.map(of_leaf, (self.places, rises, loadings))

    def _at_each_offset(self, spread: Array) -> Array:
        """A row for each scale. Cutting longer rows at this length shifts each past the last."""
        length = self.points + self.stride * self.scales
        padded = jnp.pad(spread, ((0, 0), (0, length + self.stride - self.points)))
        rows = jnp.tile(padded, self.scales)[:, : self.scales * length].reshape(2, -1, length)
        return jnp.hstack(list(rows))


def _rounded_up(count: float, unit: int) -> int:
    """So that like copulas share their programs."""
    return unit * math.ceil(count / unit)
