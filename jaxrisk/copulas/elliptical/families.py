"""The copulas of the multivariate normal and t laws."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from jaxrisk.copulas.archimedean.generator import Tails
from jaxrisk.copulas.base import Copula, NeedsSimulation
from jaxrisk.copulas.elliptical import genz
from jaxrisk.copulas.frailty.mixture import Query
from jaxrisk.distributions.loss import with_fields
from jaxrisk.numerics.checks import FINITE, POSITIVE, Numbers, as_floats, constant
from jaxrisk.numerics.labels import column_labels, is_default, positions_of, row_labels
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.incomplete_gamma import gamma_quantile
from jaxrisk.numerics.special.logspace import Interval, LogTails, logsumexp, softplus
from jaxrisk.numerics.special.normal import normal_tails
from jaxrisk.numerics.special.quantiles import normal_quantile, student_log_quantile
from jaxrisk.numerics.special.student import student_tails
from jaxrisk.numerics.tracing import known, nan_where


def _as_correlation(name: str, x: Numbers) -> Array:
    corr = jnp.asarray(FINITE.check(name, x))
    if corr.ndim != 2 or corr.shape[0] != corr.shape[1] or not corr.size:
        raise ValueError(
            f"{name} must be a square matrix, such as [[1, 0.5], [0.5, 1]], got shape {corr.shape}"
        )
    if isinstance(given := as_floats(name, x), np.ndarray):
        # What is only the rounding of a matrix that was computed in float32 is taken out.
        tidy = np.where(np.eye(len(given)), 1.0, (given + given.T) / 2)
        corr = constant(tidy) if np.abs(tidy - given).max() < 1e-6 else corr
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
    def _scores(self, levels: LogTails) -> Array:
        """The quantiles of one margin."""

    @abstractmethod
    def _tails(self, scores: Array) -> Tails: ...

    @abstractmethod
    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Any:
        """What the normals are multiplied by, given one score if any."""

    @abstractmethod
    def _scale_rule(self) -> Callable[[Array], tuple[Any, LogTails, Any]]:
        """For a box whose least quadratic form is given, what divides the normals.

        With that come the points for all but one of the normals, and the logs of their weights.
        """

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

    def _draw_given(self, stream: Stream, columns: Array, levels: LogTails) -> Tails:
        n, given, slopes = len(columns), self._scores(levels), self.corr[:, columns]
        normals = self._normals(stream.branch(0), n)
        residuals = normals - slopes * normals[columns, jnp.arange(n)]
        return self._tails(
            slopes * given + residuals * self._draw_scales(stream.branch(1), n, given)
        )

    def _cdf(self, levels: LogTails) -> Array:
        return jnp.exp(self._log_box(Interval(LogTails.zeros_like(levels), levels)))

    def _log_box(self, box: Interval) -> Array:
        rule = self._scale_rule()

        @jax.checkpoint
        def of_point(sides: tuple[Array, Array]) -> Array:
            order = jnp.argsort(sides[1])  # the narrowest first, which leaves the least variation
            corr, (lows, highs) = self.corr[order][:, order], sides[0][:, order]
            pulls = genz.pulls_of(corr, lows, highs)
            scales, points, weights = rule(pulls @ corr @ pulls)
            return logsumexp(weights + genz.log_integrand(corr, lows, highs, pulls, scales, points))

        scores = self._scores(
            LogTails(*(jnp.stack([x.T for x in xs], 1) for xs in zip(*box, strict=True)))
        )
        return lax.map(of_point, (scores, lax.stop_gradient(box.log_width.T)))

    def _permuted(self, order: list[int]) -> Self:
        return with_fields(self, corr=self.corr[np.ix_(order, order)])

    def _take_corr(self, corr: Numbers) -> None:
        name, columns = f"{type(self).__name__}'s corr", column_labels(corr)
        rows = positions_of(columns, row_labels(corr), f"the rows and columns of {name}")
        self.corr = _as_correlation(name, corr if rows is None else corr.iloc[rows])
        labels = (x for x in (columns, row_labels(corr)) if x is not None and not is_default(x))
        self._names = next(map(tuple, labels), None)

    def _tau(self) -> Array:
        off = ~np.eye(self.dimension, dtype=bool)
        return jnp.where(off, 2 / math.pi * jnp.arcsin(self.corr * off), 1.0)

    def _mixture(self, query: Query) -> Any:
        raise NeedsSimulation(
            f"lines under a {type(self).__name__} copula have no exact total or moments; "
            "use simulate(model, key, paths)"
        )


@final
class Gaussian(Elliptical):
    """The copula of normals with the correlation matrix `corr`. Neither tail is dependent.

    U_i = Phi(Z_i), and Kendall's tau is 2 arcsin(corr) / pi.

    >>> from jaxrisk import Gaussian
    >>> print(f"{Gaussian([[1, 0.5], [0.5, 1]]).cdf([0.5, 0.5]):.4f}")
    0.3333
    """

    corr: Array

    def __init__(self, corr: Numbers) -> None:
        self._take_corr(corr)

    def _scores(self, levels: LogTails) -> Array:
        return normal_quantile(levels)

    def _tails(self, scores: Array) -> Tails:
        return Tails(*normal_tails(scores))

    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Any:
        return 1.0

    def _scale_rule(self) -> Callable[[Array], tuple[Any, LogTails, Any]]:
        return lambda _: (1.0, *genz.cube_rule(self.dimension - 1))

    def _logpdf(self, levels: LogTails) -> Array:
        scores = self._scores(levels)
        square, log_root = self._whitened_square(scores)
        return ((scores**2).sum(axis=0) - square) / 2 - log_root

    def _ties_tails(self, upper: bool) -> Array:
        return jnp.zeros_like(self.corr, bool)


@final
class StudentT(Elliptical):
    """The copula of the multivariate t with `df` degrees of freedom. Both tails are dependent.

    U_i = T(Z_i / sqrt(W / df)), for normals Z, a chi-square W, and the t law's cdf T.

    >>> from jaxrisk import StudentT
    >>> print(f"{StudentT([[1, 0.5], [0.5, 1]], 4).tau()[0, 1]:.4f}")
    0.3333
    """

    corr: Array
    df: Array = eqx.field(converter=POSITIVE.scalar("StudentT's df"))

    def __init__(self, corr: Numbers, df: Numbers) -> None:
        self._take_corr(corr)
        self.df = df

    def _scores(self, levels: LogTails) -> Array:
        sign, log_size = student_log_quantile(self.df, levels)
        return sign * jnp.exp(jnp.minimum(log_size, 300))

    def _tails(self, scores: Array) -> Tails:
        return Tails(*student_tails(self.df, scores))

    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Any:
        shape, square = (self.df, self.df) if given is None else (self.df + 1, self.df + given**2)
        return jnp.sqrt(square / jnp.maximum(2 * variates.gamma(stream, n, shape / 2), 1e-280))

    def _scale_rule(self) -> Callable[[Array], tuple[Any, LogTails, Any]]:
        points, weights = genz.cube_rule(self.dimension)
        logits, index = np.unique(points.logit[0], return_inverse=True)
        level = LogTails.of_logit(jnp.asarray(logits))
        squares = 2 * jnp.maximum(gamma_quantile(self.df / 2, level.lower, level.upper), 1e-300)

        def tilted(least: Array) -> tuple[Any, LogTails, Any]:
            """A box far out is reached when the scale is small."""
            scales = jnp.sqrt(squares[index]) / jnp.sqrt(self.df + least)
            log_ratios = (least * scales**2 - self.df * jnp.log1p(least / self.df)) / 2
            return scales, points.at(np.s_[1:]), weights + log_ratios

        return tilted

    def _logpdf(self, levels: LogTails) -> Array:
        df, (sign, log_size) = self.df, student_log_quantile(self.df, levels)
        top = lax.stop_gradient(log_size.max(axis=0))
        square, log_root = self._whitened_square(sign * jnp.exp(log_size - top))

        def log_density(dimension: int, log_square: Array) -> Array:
            height = gammaln((df + dimension) / 2) - gammaln(df / 2)
            return height - (df + dimension) / 2 * softplus(log_square - jnp.log(df))

        joint = log_density(self.dimension, log(square) + 2 * top) - log_root
        return joint - log_density(1, 2 * log_size).sum(axis=0)

    def _ties_tails(self, upper: bool) -> Array:
        return jnp.ones_like(self.corr, bool)
