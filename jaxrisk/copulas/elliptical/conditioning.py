"""The likelihood of observations that are points in some columns, and intervals in the others.

Given the points, the other scores are again normal, or t with a degree more for each point. The
chance of one interval is then a difference of tails. That of two or three is an integral over the
first of the chance of the others. It is taken in the angle arctan(x / 2), whose range is finite.
"""

import math
from functools import cache
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxrisk.copulas.elliptical import genz
from jaxrisk.copulas.pattern import NOWHERE, Pattern
from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.loops.chunking import by_chunks
from jaxrisk.numerics.loops.padding import with_spare
from jaxrisk.numerics.special.elementary import log, log1p
from jaxrisk.numerics.special.logspace import LOG_IMPOSSIBLE, Interval, LogTails, logsumexp
from jaxrisk.numerics.special.quantiles import normal_log_tails
from jaxrisk.numerics.special.student import student_log_density, student_tails
from jaxrisk.programs import Module

_NODES = {2: 96, 3: 32}  # for each integral, by the number of intervals
_NARROW_NODES = 10
_MOST_TRIPLES = 2**20  # nodes, over all the observations that have three intervals


class Radial(NamedTuple):
    """The standard normal law if there is no `df`, and else the standard t."""

    df: Array | None

    def log_density(self, dimension: int, square: Array) -> Array:
        if (df := self.df) is None:
            return -(square + dimension * math.log(2 * math.pi)) / 2
        return student_log_density(df, dimension, log1p(square / df))

    def tails(self, x: Array) -> LogTails:
        if self.df is None:
            return normal_log_tails(jnp.clip(x, -1e7, 1e7))
        x = jnp.where(x == 0, x - 1e-100, x)  # its slope at zero has no sign
        return LogTails.of(*student_tails(self.df, x), LOG_IMPOSSIBLE)

    def given(self, count: int, square: Array) -> tuple["Radial", Array | float]:
        """The law of the other scores, and one over the factor by which they spread."""
        if self.df is None:
            return self, 1.0
        return Radial(self.df + count), lax.rsqrt((self.df + square) / (self.df + count))


def log_chance(law: Radial, lows: list[Array], highs: list[Array], cov: Array, nodes: int) -> Array:
    """That of a box. `cov` has the coordinates along its first two axes."""
    unit = lax.rsqrt(cov[0, 0])
    low, high = lows[0] * unit, highs[0] * unit
    if len(lows) == 1:
        ends = law.tails(jnp.stack([low, high])).rows()
        return jnp.maximum(Interval(*ends).log_width, LOG_IMPOSSIBLE)
    shares, weights = (x.reshape(-1, *[1] * low.ndim) for x in _rule(nodes))
    low, high = jnp.clip(low, -1e15, 1e15) / 2, jnp.clip(high, -1e15, 1e15) / 2
    width = jnp.maximum(jnp.arctan2(high - low, 1 + low * high), 1e-30)
    x = 2 * jnp.tan(jnp.arctan(low) + width * shares)
    logs = log(width) + np.log(weights) + log(2 + x * x / 2) + law.log_density(1, x * x)
    (law, shrink), slopes = law.given(1, x * x), cov[1:, 0] * unit
    lows, highs = (
        [(end - slope * x) * shrink for end, slope in zip(ends[1:], slopes, strict=True)]
        for ends in (lows, highs)
    )
    rest = cov[1:, 1:] - slopes[:, None] * slopes
    return logsumexp(logs + log_chance(law, lows, highs, rest, nodes))


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's, on (0, 1). For a wide interval a sine crowds it toward a t's singular ends."""
    x, weights = np.polynomial.legendre.leggauss(count)
    if count > _NARROW_NODES:
        x, weights = np.sin(np.pi / 2 * x), weights * np.pi / 2 * np.cos(np.pi / 2 * x)
    return (1 + x) / 2, weights / 2


@final
class Group(Module):
    """The observations that have some number of intervals, and the `columns` of those.

    If it `is_narrow`, so are all the intervals but the last.
    """

    owners: Floats
    columns: Any
    is_narrow: bool = eqx.field(static=True)

    @staticmethod
    def all_of(pattern: Pattern) -> tuple["Group", ...]:
        counts, is_narrow = _kinds(pattern)
        kinds = set(zip(counts.tolist(), is_narrow.tolist(), strict=True))
        most, any_narrow = pattern.room or (-1, False)
        kinds |= {(k, x) for k in range(min(most, 3) + 1) for x in (False, any_narrow and k > 1)}
        order = np.argsort(~pattern.is_interval * 2 + ~pattern.is_narrow, axis=0, stable=True)

        def group(count: int, narrow: bool) -> Group:
            (owners,) = np.nonzero((counts == count) & (is_narrow == narrow))
            columns = np.hstack([order[:count, owners], np.arange(count)[:, None]])
            owners = np.append(owners, NOWHERE)
            owners, columns = (with_spare(x.astype(np.int32)) for x in (owners, columns))
            return Group(owners, columns, narrow)

        return tuple(group(*kind) for kind in sorted(kinds))

    @staticmethod
    def suit(pattern: Pattern) -> bool:
        counts, is_narrow = _kinds(pattern)
        nodes = np.where(is_narrow, _NARROW_NODES, _NODES[3])[counts == 3] ** 2
        return counts.max() <= 3 and nodes.sum() <= _MOST_TRIPLES

    def logs(self, law: Radial, precision: Array, ends: Array, log_widths: Array) -> Array:
        """`ends` are the scores of the bottoms and of the tops, for all the observations."""
        count, owners = len(self.columns), jnp.minimum(self.owners, ends.shape[-1] - 1)
        ends, columns = ends[..., owners], self.columns
        # Padding gets a box that is sure to have a chance.
        ends = jnp.where(self.owners < NOWHERE, ends, np.array([-1.0, 1.0])[:, None, None])
        log_widths = lax.stop_gradient(jnp.take_along_axis(log_widths[:, owners], columns, 0))
        if count > 1 and not self.is_narrow:  # the narrowest first leaves the least variation
            columns = jnp.take_along_axis(columns, jnp.argsort(log_widths, axis=0), 0)
        nodes = _NARROW_NODES if self.is_narrow else _NODES.get(count, 1)

        def of_chunk(ends: Array, columns: Array) -> Array:
            is_point = (columns[:, None] != np.arange(len(precision))[:, None]).all(axis=0)
            points, given = jnp.where(is_point, ends[1], 0.0), len(precision) - count
            pulls = precision @ points
            cov, log_det = _inverse(precision[columns[:, None], columns])
            box_pulls = jnp.take_along_axis(pulls, columns, 0)
            means = -(cov * box_pulls).sum(axis=1)
            square = (pulls * points).sum(axis=0) + (means * box_pulls).sum(axis=0)
            logs = law.log_density(given, square) - log_det / 2
            logs -= jnp.where(is_point, law.log_density(1, points**2), 0.0).sum(axis=0)
            if not count:
                return logs
            rest, shrink = law.given(given, square)
            box = (jnp.take_along_axis(ends, columns[None], 1) - means) * shrink
            if count <= 3:
                return logs + log_chance(rest, list(box[0]), list(box[1]), cov, nodes)
            unit = lax.rsqrt(jnp.diagonal(cov))
            scaled = cov.T * unit[:, :, None] * unit[:, None]
            boxes, rule = box.transpose(2, 0, 1) * unit[:, None], genz.scale_rule(count, rest.df)
            of_one = lambda x: genz.log_chance(rule, x[0], *x[1])
            return logs + lax.map(jax.checkpoint(of_one), (scaled, boxes))

        return by_chunks(
            of_chunk, 4 * len(precision) + 8 * nodes ** max(count - 1, 0), ends, columns
        )


def _kinds(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    counts = pattern.is_interval.sum(axis=0)
    return counts, (counts > 1) & (counts <= 3) & (pattern.is_narrow.sum(axis=0) >= counts - 1)


def _inverse(matrices: Array) -> tuple[Array, Array | float]:
    """Those of many small positive definite matrices, and the logs of their determinants.

    JAX's own would call LAPACK for each. This sweeps out one pivot at a time in all of them.
    """
    log_det = 0.0
    for i, is_pivot in enumerate(np.eye(len(matrices))[:, :, None]):
        pivot, row = matrices[i, i], matrices[i] - is_pivot
        log_det += log(pivot)
        matrices -= row[:, None] * row / pivot + 2 * is_pivot[:, None] * is_pivot
    return -matrices, log_det


def whitening(corr: Array) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor, and half the log of the determinant."""
    factor = jnp.linalg.cholesky(corr)
    return solve_triangular(factor, jnp.eye(len(corr)), lower=True), jnp.log(jnp.diag(factor)).sum()


def log_cells(
    groups: tuple[Group, ...], law: Radial, corr: Array, ends: Array, log_widths: Array
) -> Array:
    (inverse, log_root), ends = whitening(corr), jnp.clip(ends, -1e100, 1e100)
    precision, logs = inverse.T @ inverse, jnp.full(ends.shape[-1], -log_root)
    for group in groups:
        of_group = group.logs(law, precision, ends, log_widths)
        logs = logs.at[group.owners].add(of_group, mode="drop")
    return logs
