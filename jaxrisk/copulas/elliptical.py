"""The copulas of the multivariate normal and t laws."""

import math
from abc import abstractmethod
from functools import cache
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln, ndtri

from jaxrisk.copulas.base import Copula, NeedsSimulation
from jaxrisk.copulas.generator import Tails
from jaxrisk.numerics import variates
from jaxrisk.numerics.checks import FINITE, POSITIVE, Numbers
from jaxrisk.numerics.incomplete_gamma import gamma_quantile
from jaxrisk.numerics.kernels import log
from jaxrisk.numerics.logspace import Level, softplus
from jaxrisk.numerics.rules import unit_rule
from jaxrisk.numerics.scores import normal_score, student_log_score, student_tails
from jaxrisk.numerics.special import normal_tails
from jaxrisk.numerics.streams import Stream
from jaxrisk.numerics.tracing import known, nan_where


def _as_correlation(name: str, x: Numbers) -> Array:
    corr = jnp.asarray(FINITE.check(name, x))
    if corr.ndim != 2 or corr.shape[0] != corr.shape[1] or not corr.size:
        raise ValueError(
            f"{name} must be a square matrix, such as [[1, 0.5], [0.5, 1]], got shape {corr.shape}"
        )
    strays = (jnp.abs(corr - corr.T) > 1e-10) | (jnp.abs(corr - 1) * np.eye(len(corr)) > 1e-10)
    if (seen := known(corr)) is None:
        return nan_where(strays.any() | jnp.isnan(jnp.linalg.cholesky(corr)).any(), corr)
    if strays.any():
        i, j = np.argwhere(strays)[0]
        raise ValueError(
            f"{name} must be symmetric with a diagonal of 1, "
            f"got {seen[i, j]:.15g} in row {i}, column {j}"
        )
    if (least := np.linalg.eigvalsh(seen)[0]) <= 1e-14:
        raise ValueError(
            f"{name} must be positive definite, but its least eigenvalue is {least:.3g}"
        )
    return corr


class Elliptical(Copula):
    """Correlated normals, divided by one common scale."""

    corr: eqx.AbstractVar[Array]

    @property
    def dimension(self) -> int:
        return self.corr.shape[-1]

    @abstractmethod
    def _scores(self, levels: Level) -> Array:
        """The quantiles of one margin."""

    @abstractmethod
    def _tails(self, scores: Array) -> Tails: ...

    @abstractmethod
    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Any:
        """What the normals are multiplied by, given one score if any."""

    @abstractmethod
    def _scale_rule(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """For the cdf: what divides the normals, uniform points for all but one, and weights."""

    def _whitened_square(self, scores: Array) -> tuple[Array, Array]:
        """The quadratic form of the scores, and half the log of the determinant."""
        factor = jnp.linalg.cholesky(self.corr)
        inverse = solve_triangular(factor, jnp.eye(self.dimension), lower=True)
        return ((inverse @ scores) ** 2).sum(axis=0), jnp.log(jnp.diag(factor)).sum()

    def _normals(self, stream: Stream, n: int) -> Array:
        white = variates.normal(stream, self.dimension * n).reshape(-1, n)
        return jnp.linalg.cholesky(self.corr) @ white

    def _draw(self, stream: Stream, n: int) -> Tails:
        return self._tails(
            self._normals(stream.branch(0), n) * self._draw_scales(stream.branch(1), n, None)
        )

    def _draw_given(self, stream: Stream, columns: Array, levels: Level) -> Tails:
        n, given, slopes = len(columns), self._scores(levels), self.corr[:, columns]
        normals = self._normals(stream.branch(0), n)
        residuals = normals - slopes * normals[columns, jnp.arange(n)]
        return self._tails(
            slopes * given + residuals * self._draw_scales(stream.branch(1), n, given)
        )

    def _cdf(self, levels: Level) -> Array:
        """Genz's transformation: each normal is drawn below its bound, given those before it."""
        scales, points, weights = self._scale_rule()
        points = np.vstack([points, np.full(len(weights), 0.5)])

        def at(bounds: Array) -> Array:
            order = jnp.argsort(bounds)  # the tightest first, which leaves the least variation
            factor = jnp.linalg.cholesky(self.corr[order][:, order])

            def next_normal(
                state: tuple[Array, Array], row: tuple
            ) -> tuple[tuple[Array, Array], None]:
                (chance, means), (i, bound, point) = state, row
                below = normal_tails(jnp.clip((bound * scales - means[i]) / factor[i, i], -39, 39))[
                    0
                ]
                drawn = ndtri(jnp.clip(point * below, 1e-300, 1 - 1e-16))
                return (chance * below, means + factor[:, i, None] * drawn), None

            start = jnp.asarray(weights), jnp.zeros(points.shape)
            rows = jnp.arange(len(bounds)), bounds[order], points
            return lax.scan(next_normal, start, rows)[0][0].sum()

        return lax.map(at, self._scores(levels).T)

    def _tau(self) -> Array:
        off = ~np.eye(self.dimension, dtype=bool)
        return jnp.where(off, 2 / math.pi * jnp.arcsin(self.corr * off), 1.0)

    def _mixture(self, levels: Level, depth: Any, turned: bool = False) -> Any:
        raise NeedsSimulation(
            f"lines under a {type(self).__name__} copula have no exact total or moments; "
            "use simulate(model, key, paths)"
        )


@cache
def _cube_rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of the unit cube, a column each, and their weights."""
    if dimension > 2:
        from scipy.stats import qmc  # it takes half a second to import

        return qmc.Sobol(dimension, rng=np.random.default_rng(0)).random(2**15).T, np.full(
            2**15, 2.0**-15
        )
    nodes, _, weights = unit_rule(160)
    index = np.indices([len(nodes)] * dimension).reshape(dimension, len(nodes) ** dimension)
    return nodes[index], weights[index].prod(axis=0)


@final
class Gaussian(Elliptical):
    """The copula of normals with the correlation matrix `corr`. Neither tail is dependent."""

    corr: Array = eqx.field(converter=lambda x: _as_correlation("Gaussian's corr", x))

    def _scores(self, levels: Level) -> Array:
        return normal_score(levels)

    def _tails(self, scores: Array) -> Tails:
        return Tails(*normal_tails(scores))

    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Any:
        return 1.0

    def _scale_rule(self) -> tuple[Any, np.ndarray, np.ndarray]:
        return 1.0, *_cube_rule(self.dimension - 1)

    def _logpdf(self, levels: Level) -> Array:
        scores = self._scores(levels)
        square, log_root = self._whitened_square(scores)
        return ((scores**2).sum(axis=0) - square) / 2 - log_root

    def _ties_tails(self, upper: bool) -> Array:
        return jnp.zeros_like(self.corr, bool)


@final
class StudentT(Elliptical):
    """The copula of the multivariate t with `df` degrees of freedom. Both tails are dependent."""

    corr: Array = eqx.field(converter=lambda x: _as_correlation("StudentT's corr", x))
    df: Array = eqx.field(converter=POSITIVE.scalar("StudentT's df"))

    def _scores(self, levels: Level) -> Array:
        sign, log_size = student_log_score(self.df, levels)
        return sign * jnp.exp(jnp.minimum(log_size, 300))

    def _tails(self, scores: Array) -> Tails:
        return Tails(*student_tails(self.df, scores))

    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Any:
        shape, square = (self.df, self.df) if given is None else (self.df + 1, self.df + given**2)
        return jnp.sqrt(square / jnp.maximum(2 * variates.gamma(stream, n, shape / 2), 1e-280))

    def _scale_rule(self) -> tuple[Any, np.ndarray, np.ndarray]:
        points, weights = _cube_rule(self.dimension)
        levels, index = np.unique(np.clip(points[0], 1e-300, 1 - 1e-16), return_inverse=True)
        squares = gamma_quantile(self.df / 2, jnp.asarray(levels), jnp.asarray(1 - levels))
        return jnp.sqrt(2 * jnp.maximum(squares, 1e-300) / self.df)[index], points[1:], weights

    def _logpdf(self, levels: Level) -> Array:
        df, (sign, log_size) = self.df, student_log_score(self.df, levels)
        top = lax.stop_gradient(log_size.max(axis=0))
        square, log_root = self._whitened_square(sign * jnp.exp(log_size - top))

        def log_density(dimension: int, log_square: Array) -> Array:
            height = gammaln((df + dimension) / 2) - gammaln(df / 2)
            return height - (df + dimension) / 2 * softplus(log_square - jnp.log(df))

        joint = log_density(self.dimension, log(square) + 2 * top) - log_root
        return joint - log_density(1, 2 * log_size).sum(axis=0)

    def _ties_tails(self, upper: bool) -> Array:
        return jnp.ones_like(self.corr, bool)
