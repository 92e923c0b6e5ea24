"""What a model must know to serve as the count of a `Compound`, with one count for each line."""

from abc import abstractmethod
from typing import Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.models.base import ExactModel
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.checks import Numbers, as_points


class JointPgf(Protocol):
    """What a grid form reads of a vector of counts. `CountVector` describes the methods.

    A form that is not costly has a `CountVector` itself, and also reads its cgfs.
    """

    def _means(self) -> Array: ...
    def _joint_pgf1p(self, w: Array) -> Array: ...
    def _pgf1p(self, w: Array) -> Array: ...
    def _marked_pgf1p(self, w: Array, slope: Array, marks: Array) -> Array: ...


class CountVector(ExactModel):
    """A model whose lines can be counts. Its pgfs take z - 1, which keeps the digits near z = 1."""

    def pgf(self, z: Numbers) -> Array:
        """E[z_1**N_1 ... z_d**N_d], for real or complex z with the lines along its last axis.

        A single number stands for every line, and gives the pgf of the total.
        """
        z, lines = as_points("z", z), len(self.lines)
        if z.ndim and z.shape[-1] != lines:
            raise ValueError(
                f"z must have one entry for each of {lines} lines, got shape {z.shape}"
            )
        return _pgf(self._as_count(), z)

    @abstractmethod
    def _joint_pgf1p(self, w: Array) -> Array:
        """The joint pgf at 1 + w, where w has a row for each line and a column for each point."""

    def _pgf1p(self, w: Array) -> Array:
        """The pgf of the total at 1 + w, for a vector of points."""
        return self._joint_pgf1p(jnp.broadcast_to(w, (len(self.lines), len(w))))

    def _marked_pgf1p(self, w: Array, slope: Array, marks: Array) -> Array:
        """The joint pgf where line i has 1 + w + marks[i] * slope, to first order in the marks."""
        return self._joint_pgf1p(w + marks[:, None] * slope)

    def _for_pgf(self) -> tuple[JointPgf, Array | None]:
        """What gives the means and the three pgfs many times over, and its quadrature's error."""
        return self, None

    def _as_count(self) -> "CountVector":
        """This model, checked to hold whole numbers only."""
        return self


@compiled
def _pgf(counts: CountVector, z: Array) -> Figure:
    lines = len(counts.lines)
    rows = jnp.broadcast_to(z, (*z.shape[:-1], lines)).reshape(-1, lines)
    value = counts._joint_pgf1p(rows.T.astype(complex) - 1)
    log_radii = jnp.log(jnp.maximum(jnp.abs(lax.stop_gradient(rows)), 1.0))
    diverges = jnp.isinf(lax.map(lax.stop_gradient(counts)._joint_cgf, log_radii).value)
    value = jnp.where(diverges, jnp.inf, value if jnp.iscomplexobj(z) else value.real)
    return Figure(value.reshape(z.shape[:-1]))
