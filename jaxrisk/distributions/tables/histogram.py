"""Rows with no atoms, as the continuous law that a `Segment` needs."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Split
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.programs import Module


class Histogram(Module):
    """Each row's mass is spread evenly over its width. The masses add to one."""

    rows: Rows

    def _split(self, x: Array) -> Split:
        far = 2 * self.rows.values[-2]
        return self.rows.split(jnp.where(x < far, x, far))

    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        return self._split(x)[:2]

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.rows.quantile(upper)

    def _logpdf(self, x: Array) -> Array:
        return log_of_chance(self.rows.density(x))

    def _cgf(self, t: Array) -> Figure:
        return Figure(self.rows.cgf(t))

    def _tail_index(self) -> Array:
        return jnp.full((), jnp.inf, float)
