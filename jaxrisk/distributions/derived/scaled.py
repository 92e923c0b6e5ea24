"""A law with atoms, in another unit."""

from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.base import (
    DistortionFunction,
    MappedQuantiles,
    Split,
    WithAtoms,
    draw_mapped,
)
from jaxrisk.distributions.loss import Recipe, Sampler


@final
class Scaled(WithAtoms):
    """The law of `factor` times `law`, for families that scaling leads out of."""

    law: WithAtoms
    factor: Array

    def _recipe(self) -> Recipe:
        return "scaled", {"law": self.law, "factor": self.factor}

    def _mean(self) -> Array:
        return self.factor * self.law._mean()

    def _var(self) -> Array:
        return self.factor**2 * self.law._var()

    def _third_cumulant(self) -> Array:
        return self.factor**3 * self.law._third_cumulant()

    def _tail_index(self) -> Array:
        return self.law._tail_index()

    def _moment(self, k: Array) -> Array:
        return self.factor**k * self.law._moment(k)

    def _cgf(self, t: Array) -> Array:
        return self.law._cgf(self.factor * t)

    def _logpmf(self, x: Array) -> Array:
        return self.law._logpmf(x / self.factor)

    def _split_inside(self, x: Array) -> Split:
        cdf, sf, limited_mean, stop_loss = self.law._split_inside(x / self.factor)
        return Split(cdf, sf, self.factor * limited_mean, self.factor * stop_loss)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.factor * self.law._quantile(lower, upper)

    def _scaled(self, c: Array) -> "Scaled":
        return Scaled(self.law, self.factor * c)

    def _distorted_mean(self, g: DistortionFunction) -> tuple[Array, Any]:
        premium, doubt = self.law._distorted_mean(g)
        return self.factor * premium, doubt

    def _atom_amounts(self, least: float) -> np.ndarray:
        return float(self.factor) * self.law._atom_amounts(least)

    def _for_quantiles(self) -> Any:
        return MappedQuantiles(Partial(jnp.multiply, self.factor), self.law._for_quantiles())

    def _sampler(self) -> Sampler:
        return Partial(draw_mapped, Partial(jnp.multiply, self.factor), self.law._sampler())
