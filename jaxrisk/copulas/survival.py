"""A copula turned over, so that its lower tail becomes its upper."""

import itertools
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.base import Copula
from jaxrisk.copulas.elliptical import Elliptical
from jaxrisk.copulas.generator import Tails
from jaxrisk.copulas.mixture import Mixture
from jaxrisk.numerics.logspace import Level
from jaxrisk.numerics.streams import Stream

_MOST_CORNERS = 12  # columns


def _as_copula(x: Any) -> Copula:
    if not isinstance(x, Copula):
        raise TypeError(
            f"Survival needs a copula such as Archimedean(Clayton(2), 3), got {x!r:.80}"
        )
    return x


@final
class Survival(Copula):
    """The law of 1 - U, where U has `copula`. Survival Clayton ties large losses together."""

    copula: Copula = eqx.field(converter=_as_copula)

    @property
    def dimension(self) -> int:
        return self.copula.dimension

    def _cdf(self, levels: Level) -> Array:
        """An alternating sum over corners, so small values keep only absolute accuracy."""
        if isinstance(self.copula, Elliptical):
            return self.copula._cdf(levels)
        if self.dimension > _MOST_CORNERS:
            raise ValueError(
                f"the cdf of a Survival copula takes at most {_MOST_CORNERS} columns, "
                f"got {self.dimension}; estimate it from sample"
            )
        corners = np.array(list(itertools.product([True, False], repeat=self.dimension)))
        one = Level(jnp.zeros(()), jnp.asarray(-1000.0))
        cdfs = lax.map(
            lambda corner: self.copula._cdf(levels.flipped().where(corner[:, None], one)), corners
        )
        return jnp.clip((-1.0) ** corners.sum(axis=1) @ cdfs, 0, levels.lower.min(axis=0))

    def _logpdf(self, levels: Level) -> Array:
        return self.copula._logpdf(levels.flipped())

    def _row_cost(self) -> int:
        return self.copula._row_cost()

    def _draw(self, stream: Stream, n: int) -> Tails:
        return Tails(*self.copula._draw(stream, n)[::-1])

    def _draw_given(self, stream: Stream, columns: Array, levels: Level) -> Tails:
        return Tails(*self.copula._draw_given(stream, columns, levels.flipped())[::-1])

    def _tau(self) -> Array:
        return self.copula._tau()

    def _mixture(self, levels: Level, depth: Any, turned: bool = False) -> Mixture:
        return self.copula._mixture(levels, depth, not turned)

    def _ties_tails(self, upper: bool) -> Array:
        return self.copula._ties_tails(not upper)
