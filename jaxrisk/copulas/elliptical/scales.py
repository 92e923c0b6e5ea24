"""Quadrature over the scale S that divides a t copula's normals, for which df S**2 is chi-square.

Given any n scores, S**2 is a gamma of shape (df + n) / 2. So the trapezoid rule in log(S) has an
error, for every event in those scores, that is a value of the log-gamma's characteristic function.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, loggamma

_DEEPEST = 280.0  # scores stop at exp(300), which no scale must bring within reach


class Scales(NamedTuple):
    """`count` values of log(S), from `first` on. A Gaussian copula has no `df`, and one value."""

    df: Array | None
    first: Array | float = 0.0
    spacing: Array | float = 0.0
    count: Any = 1.0

    @staticmethod
    def of(df: Array | None, columns: int, depth: Array | float) -> "Scales":
        """They reach a density of exp(-depth) on both sides, and leave an error of about 1e-9."""
        if df is None:
            return Scales(None)
        held = lax.stop_gradient(df)
        fall = jnp.minimum(depth / held, _DEEPEST)
        spacing = math.pi / jnp.sqrt(22 * (held + columns) + 200)
        low = -fall - jnp.minimum(jnp.sqrt(fall), 0.5)
        high = jnp.log1p(2 * jnp.sqrt(fall) + 2 * fall) / 2
        return Scales(df, low, spacing, jnp.ceil((high - low) / spacing) + 1)

    def at_most(self, count: Array | float) -> "Scales":
        """Over the same range."""
        if self.df is None:
            return self
        count = jnp.clip(jnp.floor(count), 2, self.count)
        return self._replace(spacing=self.spacing * (self.count - 1) / (count - 1), count=count)

    def at(self, index: Array) -> tuple[Array, Array]:
        """S, and the log of its density over the greatest. The last stands in for any later."""
        log_scale = self.first + self.spacing * jnp.minimum(index, self.count - 1)
        df = 0.0 if self.df is None else self.df
        return jnp.exp(log_scale), df * (log_scale - jnp.expm1(2 * log_scale) / 2)

    def error(self, columns: int) -> Array | float:
        if self.df is None:
            return 0.0
        shape = (lax.stop_gradient(self.df) + columns) / 2
        aliased = 2 * jnp.exp(loggamma(shape + 1j * math.pi / self.spacing).real - gammaln(shape))
        return aliased + jnp.exp(lax.stop_gradient(self.at(jnp.zeros(()))[1]))
