"""Laws in another unit, for those that scaling leads out of their families."""

from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.base import (
    DistortionFunction,
    MappedQuantiles,
    Quantiles,
    Split,
    WithAtoms,
    draw_mapped,
)
from jaxrisk.distributions.loss import ExactLoss, Sampler
from jaxrisk.distributions.printable import Printable, Recipe, with_fields
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.tracing import known


class OfAModel(Printable):
    """A law that the public `_function` gives for a `model`, and that is then scaled by `unit`."""

    model: ExactLoss = eqx.field(kw_only=True)
    unit: Array = eqx.field(kw_only=True)
    _function: ClassVar[str]

    def __repr__(self) -> str:
        scaled = "" if known(self.unit == 1) else f".scaled({known(self.unit)})"
        return f"{self._function}({self.model}){scaled}"

    def _recipe(self) -> Recipe:
        if self.unit == 1:
            return self._function, {"model": self.model}
        return "scaled", {"law": with_fields(self, unit=jnp.ones(())), "factor": self.unit}


@final
class Scaled(WithAtoms):
    """The law of `factor` times `law`, which has atoms."""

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

    def _cgf(self, t: Array) -> Figure:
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

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return self.law._distorted_mean(g).map(lambda premium: self.factor * premium)

    def _atom_amounts(self, least: float) -> np.ndarray:
        return float(self.factor) * self.law._atom_amounts(least)

    def _for_quantiles(self) -> Quantiles:
        return MappedQuantiles(Partial(jnp.multiply, self.factor), self.law._for_quantiles())

    def _sampler(self) -> Sampler:
        return Partial(draw_mapped, Partial(jnp.multiply, self.factor), self.law._sampler())
