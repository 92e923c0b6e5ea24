"""Laws on a chosen grid, whose cdf, sf and pmf are read again where the rows would miss them."""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import WithDensity
from jaxrisk.losses.base import Losses
from jaxrisk.losses.single_amounts import Chances
from jaxrisk.numerics.checks import NUMBER, Numbers
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.tracing import as_known, tangent_only
from jaxrisk.programs import stage

Rereading = tuple[np.ndarray, Chances] | None
"""Which amounts the rows misread, and the chances at all. It is None if the rows stand."""


class OnAGrid(Losses, WithDensity):
    """The slopes of what is read again stay those of its rows."""

    def cdf(self, x: Numbers) -> Array:
        return self._mended("cdf", x, super().cdf(x))

    def sf(self, x: Numbers) -> Array:
        return self._mended("sf", x, super().sf(x))

    def pmf(self, x: Numbers) -> Array:
        return self._mended("pmf", x, super().pmf(x))

    def logpmf(self, x: Numbers) -> Array:
        return _log_of_chance(self.pmf(x))

    @abstractmethod
    def _reread(self, x: np.ndarray, for_pmf: bool) -> Rereading:
        """It is never traced."""

    def _logpdf(self, x: Array) -> Array:
        return jnp.log(self._rows().density(x))

    def _moment(self, k: Array) -> Array:
        moment = jnp.where(k == 2, self._var() + self._mean() ** 2, super()._moment(k))
        return jnp.where(k < self._tail_index(), moment, jnp.inf)

    def _mended(self, kind: str, x: Numbers, plain: Array) -> Array:
        if not (seen := as_known((self, NUMBER.check("x", x), plain))):
            return plain
        found = seen[0]._reread(np.ravel(seen[1]), kind == "pmf")
        if found is None or not found[0].any():
            return plain
        better = np.where(found[0], getattr(found[1], kind), np.ravel(seen[2]))
        return _with_slope_of(plain, better.reshape(plain.shape))


_log_of_chance = stage(log_of_chance)
_with_slope_of = stage(lambda plain, better: better + tangent_only(plain))
