"""The likelihood of observations that are points in some columns, and intervals in the others.

That is the cdf's derivative in the points, differenced over the corners of the intervals. The
derivative goes up the tree as the density does, but a leaf that is not differentiated adds no power
of its frailty. A difference over a narrow interval would cancel, so Gauss's rule with two nodes
integrates the derivative there.
"""

import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.density import Given, Tables, log_fall, pair_log_density
from jaxrisk.copulas.archimedean.generator import Signed
from jaxrisk.copulas.archimedean.polynomials import Polynomial, log_stirling, product, through_edge
from jaxrisk.copulas.pattern import NOWHERE, Pattern
from jaxrisk.numerics.loops.chunking import by_chunks
from jaxrisk.numerics.loops.masking import map_needed
from jaxrisk.numerics.loops.padding import with_spare
from jaxrisk.numerics.special.elementary import log
from jaxrisk.numerics.special.logspace import (
    LOG_ZERO,
    Interval,
    LogTails,
    logaddexp,
    logsumexp,
    segment_exp_sums,
)
from jaxrisk.numerics.tracing import nan_where
from jaxrisk.programs import Module

MOST_CORNERED = 10  # columns
_NARROW = 0.05  # in the logit, times 1 + theta. Gauss's rule is then good to 1e-8
_LEAST_SHARE = 1e-8  # of the largest term, for a difference to have kept enough digits
_NODE = 0.5 + 0.5 / math.sqrt(3)


@final
class Corners(Module):
    """The terms of all the differences.

    Attributes:
        is_interval, is_split: for each observation, the columns that are intervals, and those of
            them that have two ends.
        owners, at_bottom: each term's observation, and the columns in which it has the lower end.
    """

    is_interval: Any
    is_split: Any
    owners: Any
    at_bottom: Any
    is_hasty: bool = eqx.field(static=True)

    @staticmethod
    def of(pattern: Pattern) -> "Corners":
        is_split = pattern.is_interval & ~pattern.from_zero
        counts = 1 << is_split.sum(axis=0)
        owners = np.repeat(np.arange(len(counts)), counts)
        numbers = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        bits = np.maximum(is_split.cumsum(axis=0) - 1, 0)[:, owners]
        at_bottom = is_split[:, owners] & (numbers >> bits & 1 == 1)
        terms = with_spare(owners.astype(np.int32), NOWHERE, 64), with_spare(at_bottom, False, 64)
        return Corners(pattern.is_interval, is_split, *terms, pattern.is_hasty)

    @staticmethod
    def suit(pattern: Pattern) -> bool:
        """Whether the terms are few enough, and few of their sums will cancel."""
        splits = (pattern.is_interval & ~pattern.from_zero).sum(axis=0)
        cancelling = np.count_nonzero(pattern.is_narrow.sum(axis=0) > 3)
        allowed = 50 if len(pattern.is_interval) <= MOST_CORNERED else 0
        return bool(cancelling <= allowed and (2.0**splits).sum() <= 2**15 + 8 * len(splits))

    def logs(
        self,
        box: Interval,
        log_derivative: Callable[[LogTails, Array], Array],
        theta: Array,
        cost: int,
        exact: Callable[[Interval], Array] | None,
    ) -> Array:
        """Where a difference cancels, it is `exact` for one box, or else NaN."""
        count = self.is_split.shape[1]
        reach = lax.stop_gradient((box.top.logit - box.bottom.logit) * (1 + theta))
        narrow, owners = self.is_split & (reach < _NARROW), jnp.minimum(self.owners, count - 1)
        top, bottom = (
            box.inside(LogTails(*np.log([share, 1 - share])))
            .where(narrow, end)
            .at(np.s_[:, owners])
            for share, end in [(_NODE, box.top), (1 - _NODE, box.bottom)]
        )
        of_chunk = lambda lower, upper, moves: log_derivative(LogTails(lower, upper), moves)
        is_point = (narrow | ~self.is_interval)[:, owners]
        logs = by_chunks(of_chunk, cost, *bottom.where(self.at_bottom, top), is_point)
        logs = jnp.maximum(logs, LOG_ZERO)
        signs = 1 - 2 * ((self.at_bottom & ~is_point).sum(axis=0) % 2)
        largest, sums = segment_exp_sums(logs, self.owners, count, signs)
        sums = jnp.where(largest > LOG_ZERO / 2, sums, 1.0)
        cancels = sums < (_LEAST_SHARE if exact or self.is_hasty else 1e-12)
        plain = jnp.where(narrow, box.log_width - math.log(2), 0.0).sum(axis=0)
        plain += largest + log(jnp.where(cancels, 1.0, sums))
        if exact is None or self.is_hasty:
            return nan_where(cancels, plain)
        wide, log_widths = box.widened(~self.is_interval)
        of_one = lambda i: exact(jax.tree.map(lambda logs: logs[:, i], wide))
        return jnp.where(cancels, map_needed(of_one, cancels) - log_widths, plain)


def log_derivative(tables: Tables, levels: LogTails, is_point: Array) -> Array:
    """The log of the cdf's derivative in the columns that are points."""
    log_h, log_factor, constant, rest = _passed_up(tables, levels, is_point)
    at_one = rest.logs[0] if tables.node.edge.is_discrete else logsumexp(rest.logs)
    return log_factor - jnp.exp(log_h) + logaddexp(constant, at_one)


def _passed_up(
    tables: Tables, levels: LogTails, is_point: Array
) -> tuple[Array, Array, Array, Polynomial]:
    """Given the parent's V, it is exp(log_factor - V h) times a constant plus a polynomial."""
    node, discrete, points = tables.node, tables.node.edge.is_discrete, is_point.shape[1]
    log_t, log_factor = jnp.full(points, LOG_ZERO), jnp.zeros(points)
    if node.leaves:
        log_ts, log_slopes = node.law.inverse_and_slope(here := levels.at(node.columns))
        log_factor = -jnp.where(is_point[node.columns], here.log_lower + log_slopes, 0.0).sum(0)
        log_t = logsumexp(log_ts)
    powers = log_stirling(node.size) if discrete else np.where(np.eye(node.size + 1), 0.0, LOG_ZERO)
    logs = jnp.asarray(powers.T)[:, is_point[node.columns].sum(axis=0)]

    def times_child(given: Given, child: Tables, _: Array) -> Given:
        log_h, factor, constant, rest = _passed_up(child, levels, is_point)
        higher = product(Polynomial(given.logs, 0), discrete, rest, child.node.edge.is_discrete)
        logs = logaddexp(given.logs + constant, higher)
        return Given(logaddexp(given.log_t, log_h), given.log_factor + factor, logs)

    whole = tables.children.fold(times_child, Given(log_t, log_factor, logs))
    local = node.edge.local(whole.log_t)
    rest = through_edge(Polynomial(whole.logs[1:], 1), local, tables.bell)
    return local.log_value, whole.log_factor, whole.logs[0], rest


def pair_log_derivative(generator: Signed, levels: LogTails, is_point: Array) -> Array:
    """The same for a pair that may have no frailty."""
    first, second = levels.rows()
    joint = generator._pair_level(first, second)
    inside, given = joint.log_lower > -jnp.inf, first.where(is_point[0], second)
    joint = joint.where(inside, given)
    conditional = log_fall(generator, joint) - log_fall(generator, given)
    logs = jnp.where(is_point.any(axis=0), conditional, joint.log_lower)
    logs = jnp.where(is_point.all(axis=0), pair_log_density(generator, levels), logs)
    return jnp.where(inside, logs, LOG_ZERO)
