"""The copulas of the multivariate normal and t laws."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxrisk.copulas.base import (
    MANY_FACTORS,
    CopulaDensity,
    MomentRules,
    lack_a_product,
    tail_depth,
)
from jaxrisk.copulas.elliptical import genz
from jaxrisk.copulas.elliptical.conditioning import Group, Radial, log_cells, log_chance, whitening
from jaxrisk.copulas.elliptical.correlations import (
    FLOAT32_ROUNDING,
    as_correlation,
    factor_in,
    in_order,
)
from jaxrisk.copulas.elliptical.mehler import Mehler
from jaxrisk.copulas.elliptical.one_factor import FactorMixture
from jaxrisk.copulas.frailty.mixture import Query
from jaxrisk.copulas.pattern import Pattern
from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.printable import Recipe, show, unchecked, with_fields
from jaxrisk.numerics.arithmetic import root
from jaxrisk.numerics.checks import POSITIVE, Floats, Numbers, Range, as_column
from jaxrisk.numerics.labels import as_names, column_labels, is_default, row_labels
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import Interval, LogTails, Tails, softplus
from jaxrisk.numerics.special.normal import normal_tails
from jaxrisk.numerics.special.quantiles import normal_quantile, student_log_quantile
from jaxrisk.numerics.special.student import student_log_density, student_tails
from jaxrisk.numerics.tracing import (
    first_order_only,
    known,
    nan_where,
    refuse_gradient,
    tangent_only,
)

_BUILT_OUTSIDE = (
    "this correlation matrix was known when the model was built; build it in the function"
)
_ONCE = "an exact total has first derivatives only in a correlation matrix; use from_loadings"
_LOADING = Range("in [-1, 1]", -1, 1, includes_low=True, includes_high=True)


class Elliptical(CopulaDensity):
    """Correlated normals, divided by one common scale.

    Attributes:
        _factors: "one" or "many" once a known matrix has been looked at, for a model's use.
    """

    corr: eqx.AbstractVar[Array]
    _factors: str | None = eqx.field(static=True, default=None, init=False)

    @property
    def dimension(self) -> int:
        return self.corr.shape[-1]

    @abstractmethod
    def _scores(self, levels: LogTails) -> Array:
        """The quantiles of one margin."""

    @abstractmethod
    def _tails(self, scores: Array) -> Tails: ...

    @abstractmethod
    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Array | float:
        """What the normals are multiplied by, given one score if any."""

    def _whitened_square(self, scores: Array) -> tuple[Array, Array]:
        """The quadratic form of the scores, and half the log of the determinant."""
        inverse, log_root = whitening(self.corr)
        return ((inverse @ scores) ** 2).sum(axis=0), log_root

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

    def _log_box(self, box: Interval) -> Array:
        scores = self._scores(jax.tree.map(lambda *ends: jnp.stack([x.T for x in ends], 1), *box))
        # With few degrees of freedom, both ends of a far side may be at the scores' limit.
        scores = scores.at[:, 0].multiply(jnp.where(scores[:, 0] < -1e129, 1e10, 1.0))
        widths = lax.stop_gradient(box.log_width.T)
        rule = genz.scale_rule(self.dimension, self._df)

        def of_point(sides: tuple[Array, Array]) -> Array:
            order = jnp.argsort(sides[1])  # the narrowest first, which leaves the least variation
            return genz.log_chance(rule, self.corr[order][:, order], *sides[0][:, order])

        logs = lax.map(jax.checkpoint(of_point), (scores, widths))
        return jnp.where(
            scores[:, 1].min(axis=1) < -1e129, jnp.minimum(logs, widths.min(axis=1)), logs
        )

    def _cells(self, pattern: Pattern) -> tuple[Group, ...]:
        return Group.all_of(pattern)

    def _log_cells(self, cells: tuple[Group, ...], box: Interval) -> Array:
        ends = self._scores(LogTails(*map(jnp.stack, zip(*box, strict=True))))
        return log_cells(cells, Radial(self._df), self.corr, ends, box.log_width)

    def _suits(self, pattern: Pattern) -> bool:
        return Group.suit(pattern)

    def _pairs(self) -> Stacks[CopulaDensity]:
        pairs = np.transpose(np.triu_indices(self.dimension, 1))
        stack = jax.vmap(partial(_unchecked, df=self._df))(
            self.corr[pairs[..., None], pairs[:, None]]
        )
        return Stacks((stack,), (tuple(range(len(pairs))),))

    def _quick_cdf(self, levels: LogTails) -> Array | None:
        if self.dimension != 2:
            return None
        tops = self._scores(levels)
        highs, lows = [tops.min(axis=0), tops.max(axis=0)], [jnp.full_like(tops[0], -1e100)] * 2
        return jnp.exp(log_chance(Radial(self._df), lows, highs, self.corr[..., None], 24))

    def _permuted(self, order: list[int]) -> Self:
        return with_fields(self, corr=self.corr[np.ix_(order, order)])

    def _take_corr(self, corr: Numbers) -> None:
        name, columns = f"{type(self).__name__}'s corr", column_labels(corr)
        self.corr = as_correlation(name, in_order(name, corr))
        labels = (x for x in (columns, row_labels(corr)) if x is not None and not is_default(x))
        self._names = next(map(as_names, labels), None)

    def _tau(self) -> Array:
        off = ~np.eye(self.dimension, dtype=bool)
        return jnp.where(off, 2 / math.pi * jnp.arcsin(self.corr * off), 1.0)

    @property
    def _df(self) -> Array | None:
        return None

    def _examined(self) -> Self:
        if self.dimension <= 2 or (seen := known(self.corr)) is None or seen.ndim != 2:
            return self
        is_one = factor_in(seen)[1] <= FLOAT32_ROUNDING
        factors = "many" if not is_one else None if isinstance(self.corr, Tracer) else "one"
        return self if factors == self._factors else with_fields(self, _factors=factors)

    def _loadings(self) -> tuple[Array, Array | None]:
        """Those of its factor, and the `residual` of a `FactorMixture`."""
        if self.dimension <= 2:  # the first is held, which keeps the slope at a correlation of zero
            corr = (self.corr[0, -1] + self.corr[-1, 0]) / 2 * (self.dimension - 1)
            first = lax.stop_gradient(jnp.sqrt(jnp.maximum(jnp.abs(corr), 0.01)))
            return jnp.stack([first, corr / first])[: self.dimension], None
        if self._factors == "many":
            raise NeedsSimulation(MANY_FACTORS)
        loadings = factor_in(lax.stop_gradient(self.corr))[0]
        if self._factors == "one":
            return loadings + 0 * refuse_gradient(self.corr, _BUILT_OUTSIDE)[0, 0], None
        moves = tangent_only(first_order_only(self.corr, _ONCE))
        return loadings, jnp.where(np.eye(self.dimension), 0.0, moves)

    def _places(self) -> Floats | None:
        if self.dimension <= 2:
            return super()._places()
        is_held = self._factors == "one" and not isinstance(self.corr, Tracer)
        return factor_in(np.asarray(self.corr))[0].round(12) if is_held else None

    def _mixture(self, query: Query) -> FactorMixture:
        loadings, residual = self._loadings()
        mixture = FactorMixture.of(query, self._all_scores(query), loadings, self._df, residual)
        if residual is None:
            return mixture
        # The first weight is spared, since NaN there would mark the covariances as invalid too.
        has_more = factor_in(lax.stop_gradient(self.corr))[1] > FLOAT32_ROUNDING
        spoilt = has_more & (jnp.arange(mixture.weights.shape[1]) > 0)
        return with_fields(mixture, weights=nan_where(spoilt, mixture.weights))

    def _rules_to(self, depth: Array, levels: LogTails, infinite: Array) -> MomentRules:
        query, mixture = Query(levels, depth, for_moments=True), None
        with suppress(NeedsSimulation):
            mixture = self._mixture(query)
        pairs = Mehler.of(self._all_scores(query), levels.upper, self.corr, self._df, depth)
        return MomentRules(mixture, pairs, infinite)

    def _all_scores(self, query: Query) -> Array:
        are_few = query.levels.log_lower.shape[1] <= 1024
        return self._scores(query.levels) if are_few else lax.map(self._scores, query.levels)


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

    @staticmethod
    def from_loadings(a: Numbers) -> "Gaussian":
        """The copula with one common factor: corr[i, j] = a[i] a[j]. It never builds that matrix.

        >>> from jaxrisk import Gaussian
        >>> print(Gaussian.from_loadings([0.5, 0.8, -0.5]).corr[0])
        [ 1.    0.4  -0.25]
        """
        return _FactorGaussian(a)

    def _scores(self, levels: LogTails) -> Array:
        return normal_quantile(levels)

    def _tails(self, scores: Array) -> Tails:
        return Tails(*normal_tails(scores))

    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Array | float:
        return 1.0

    def _logpdf(self, levels: LogTails) -> Array:
        scores = self._scores(levels)
        square, log_root = self._whitened_square(scores)
        return ((scores**2).sum(axis=0) - square) / 2 - log_root

    def _ties_tails(self, upper: bool) -> Array:
        return jnp.zeros((self.dimension,) * 2, bool)

    def _moment_rules(self, levels: LogTails, tail_indices: Array) -> MomentRules:
        spare = jnp.maximum(tail_indices - 1, 1e-100)
        infinite = (self.corr > 0) & (jnp.outer(spare, spare) <= self.corr**2)
        # States cost little, and a cgf may rest on a rare factor.
        return self._rules_to(jnp.asarray(300.0), levels, infinite)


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

    @staticmethod
    def from_loadings(a: Numbers, df: Numbers) -> "StudentT":
        """The copula with one common factor: corr[i, j] = a[i] a[j]. It never builds that matrix.

        >>> from jaxrisk import StudentT
        >>> print(StudentT.from_loadings([0.5, 0.8], 4).corr[0])
        [1.  0.4]
        """
        return _FactorT(a, df)

    @property
    def _df(self) -> Array:
        return self.df

    def _scores(self, levels: LogTails) -> Array:
        sign, log_size = student_log_quantile(self.df, levels)
        return sign * jnp.exp(jnp.minimum(log_size, 300))

    def _tails(self, scores: Array) -> Tails:
        return Tails(*student_tails(self.df, scores))

    def _draw_scales(self, stream: Stream, n: int, given: Array | None) -> Array | float:
        shape, square = (self.df, self.df) if given is None else (self.df + 1, self.df + given**2)
        return jnp.sqrt(square / jnp.maximum(2 * variates.gamma(stream, n, shape / 2), 1e-280))

    def _logpdf(self, levels: LogTails) -> Array:
        df, (sign, log_size) = self.df, student_log_quantile(self.df, levels)
        top = lax.stop_gradient(log_size.max(axis=0))
        square, log_root = self._whitened_square(sign * jnp.exp(log_size - top))

        def log_density(dimension: int, log_square: Array) -> Array:
            return student_log_density(df, dimension, softplus(log_square - jnp.log(df)))

        joint = log_density(self.dimension, log(square) + 2 * top) - log_root
        return joint - log_density(1, 2 * log_size).sum(axis=0)

    def _ties_tails(self, upper: bool) -> Array:
        return jnp.ones((self.dimension,) * 2, bool)

    def _moment_rules(self, levels: LogTails, tail_indices: Array) -> MomentRules:
        depth = tail_depth(tail_indices.min(), True)
        return self._rules_to(depth, levels, lack_a_product(tail_indices))


def _unchecked(corr: Array, df: Array | None) -> Elliptical:
    if df is None:
        return unchecked(Gaussian, corr=corr, _names=None, _factors=None)
    return unchecked(StudentT, corr=corr, df=df, _names=None, _factors=None)


class OneFactor(Elliptical):
    """It holds `loadings`, and builds `corr` only when that is read."""

    loadings: eqx.AbstractVar[Array]

    def _take_loadings(self, a: Numbers) -> None:
        labels, a = (tuple(a), list(a.values())) if isinstance(a, Mapping) else (row_labels(a), a)
        self.loadings = loadings = _LOADING.check("the loadings", as_column("the loadings", a))
        if (seen := known(loadings)) is not None and (np.abs(seen) == 1).sum() > 1:
            raise ValueError("at most one of the loadings may be 1 or -1; see Comonotone")
        self._names = None if labels is None or is_default(labels) else as_names(labels)

    def _matrix(self) -> Array:
        return jnp.where(jnp.eye(self.dimension), 1.0, jnp.outer(self.loadings, self.loadings))

    @property
    def dimension(self) -> int:
        return self.loadings.shape[-1]

    def __repr__(self) -> str:
        kind, arguments = self._recipe()
        shown = (show(x) for name, x in arguments.items() if name != "names")
        return f"{kind}({', '.join(shown)})"

    def _recipe(self) -> Recipe:
        kind = "Gaussian" if self._df is None else "StudentT"
        arguments = {"a": self.loadings, "df": self._df, "names": self._names}
        return f"{kind}.from_loadings", {name: x for name, x in arguments.items() if x is not None}

    def _permuted(self, order: list[int]) -> Self:
        return with_fields(self, loadings=self.loadings[np.array(order)])

    def _normals(self, stream: Stream, n: int) -> Array:
        white = variates.normal(stream, (self.dimension + 1) * n).reshape(-1, n)
        loadings = self.loadings[:, None]
        return loadings * white[-1] + root(1 - loadings**2) * white[:-1]

    def _examined(self) -> Self:
        return self

    def _loadings(self) -> tuple[Array, None]:
        return self.loadings, None

    def _places(self) -> Floats | None:
        return self.loadings


@final
class _FactorGaussian(OneFactor, Gaussian):
    loadings: Array
    corr: ClassVar[Any] = property(OneFactor._matrix)

    def __init__(self, loadings: Numbers) -> None:
        self._take_loadings(loadings)


@final
class _FactorT(OneFactor, StudentT):
    loadings: Array
    corr: ClassVar[Any] = property(OneFactor._matrix)

    def __init__(self, loadings: Numbers, df: Numbers) -> None:
        self._take_loadings(loadings)
        self.df = df
