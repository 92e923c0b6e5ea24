"""The probability of a box under a tree of frailties, with its relative accuracy however small.

Given a node's frailty V, a leaf is in its interval with chance exp(-V t) - exp(-V (t + w)). If w is
wide, the two terms can be carried apart, as two corners of the box. If it is narrow they would
cancel, so the leaf becomes exp(-V (t + w)) times the series of exp(V w) - 1. That has no negative
term, and goes up the tree as the density's polynomials do. A sub-tree that moves its parent's t
only a little is expanded in the same way.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrisk.copulas.archimedean.density import log_fall, pair_log_density
from jaxrisk.copulas.archimedean.generator import Signed
from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.archimedean.polynomials import Polynomial, log_bell, product, through_edge
from jaxrisk.numerics.loops.masking import map_needed
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.quadrature import unit_rule
from jaxrisk.numerics.special.logspace import (
    LOG_ZERO,
    Interval,
    LogTails,
    log_expm1,
    log_less,
    logsumexp,
)
from jaxrisk.numerics.tracing import nan_where

_LEAST_SHARE = 1e-6  # of the terms of a difference, for it to have kept nine digits
_LOG_NARROW = math.log(0.08)  # as a share of the distance over which the cdf is far from straight
_LOG_ROOT_RATE = math.log(0.25)  # exp(-h) is nearly straight for longer than a power is


def log_box(
    cdf: Callable[[LogTails], Array], box: Interval, exact: Callable[[Interval], Array]
) -> Array:
    """By differences of the `cdf`, and one point at a time by `exact` where those cancel."""
    corners = np.array(list(itertools.product([True, False], repeat=len(box.top.log_lower))))
    cdfs = lax.map(lambda corner: cdf(box.top.where(corner[:, None], box.bottom)), corners)
    chance = (-1.0) ** (~corners).sum(axis=1) @ cdfs
    cancels = chance < jnp.maximum(_LEAST_SHARE * cdfs[0], 1e-140)
    of_point = lambda i: exact(jax.tree.map(lambda logs: logs[:, i], box))
    plain = jnp.log(jnp.where(cancels, 1.0, chance))
    return jnp.where(cancels, map_needed(of_point, cancels), plain)


class _Plan(NamedTuple):
    """What all the corners of one box share, at one node.

    Attributes:
        ends: log(t) of each leaf, at the top of its interval and at the bottom.
        narrow: which leaves are expanded, and `leaf_product` the product of their series.
        far: log(h), where every leaf below is at the bottom.
        is_narrow: whether the sub-tree is expanded for its parent.
    """

    node: Node
    bell: Array
    ends: Array
    narrow: Array
    leaf_product: Array
    far: Array
    is_narrow: Array
    children: Stacks["_Plan"]

    def narrow_columns(self, flags: Array) -> Array:
        flags = flags.at[self.node.columns].set(self.narrow)
        return self.children.fold(lambda flags, child, _: child.narrow_columns(flags), flags)


def by_series(root: Node, box: Interval) -> Array:
    """The log of the probability of one box."""
    # An interval that starts at zero has one corner only.
    bounded = ~box.bottom.is_zero
    bottom = box.bottom.where(bounded, box.top)
    levels = jax.tree.map(lambda *ends: jnp.stack(ends, 1), box.top, bottom)
    plan = _plan(root, levels, bounded, jnp.asarray(_LOG_ROOT_RATE), 10 + 3 * root.size)
    wide = bounded & ~plan.narrow_columns(bounded)

    def of_corner(number: Array) -> Array:
        at_bottom = wide & (number >> jnp.maximum(wide.cumsum() - 1, 0) & 1 == 1)
        log_h, logs, is_one = _passed_up(plan, at_bottom)
        at_one = logs[0, 0] if root.edge.is_discrete else logsumexp(logs[:, 0])
        return jnp.where(is_one, 0.0, at_one) - jnp.exp(log_h)

    numbers = np.arange(2**root.size)
    needed = numbers < 1 << wide.sum()
    logs = jnp.where(needed, map_needed(of_corner, needed), LOG_ZERO)
    top = lax.stop_gradient(logs.max())
    terms = jnp.exp(logs - top)
    total = (-1.0) ** np.bitwise_count(numbers) @ terms
    return nan_where(total < 1e-12 * terms.sum(), top + jnp.log(total))


def _plan(
    node: Node, levels: LogTails, bounded: Array, log_rate_above: Array, degree: int
) -> _Plan:
    """A rate is one over the distance in t at which the cdf is far from straight."""
    local, discrete = node.edge.local(node.log_t(levels)), node.edge.is_discrete
    log_curve = jnp.where(node.edge.gap == 0, LOG_ZERO, local.log_curve[0])
    log_rate = lax.stop_gradient(jnp.logaddexp(log_curve, local.log_slope[0] + log_rate_above))
    ends = node.law.log_inverse(levels.at(node.columns))
    log_widths = log_less(ends[:, 1], ends[:, 0])
    narrow = bounded[node.columns] & (log_widths + log_rate < _LOG_NARROW)

    def times_leaf(logs: Array, leaf: tuple[Array, Array]) -> tuple[Array, None]:
        series = _series(jnp.where(leaf[1], leaf[0], 0.0), discrete, degree)
        return jnp.where(leaf[1], _product(logs, discrete, series, discrete), logs), None

    one = Polynomial.power(0, discrete, 1).up_to(degree).logs
    leaf_product = lax.scan(times_leaf, one, (log_widths, narrow))[0]
    near, far = local.log_value
    is_narrow = bounded[node.all_columns()].any() & (
        log_less(far, near) + log_rate_above < _LOG_NARROW
    )
    children = node.children.map(lambda child: _plan(child, levels, bounded, log_rate, degree))
    return _Plan(
        node, log_bell(node.edge.gap, degree), ends, narrow, leaf_product, far, is_narrow, children
    )


def _passed_up(plan: _Plan, at_bottom: Array) -> tuple[Array, Array, Array]:
    """At one corner, the sub-tree is exp(-V h) times a polynomial in the parent's V.

    This gives log(h), the polynomial from degree 1 on, and whether the polynomial is just 1.
    """
    node, discrete = plan.node, plan.node.edge.is_discrete
    log_ts = jnp.where(plan.narrow | at_bottom[node.columns], plan.ends[:, 1], plan.ends[:, 0])

    def times_child(given: tuple[Array, ...], child: _Plan, _: Array) -> tuple[Array, ...]:
        (log_t, logs, is_one), (log_h, factor, adds_none) = given, _passed_up(child, at_bottom)
        higher = _product(logs, discrete, factor, child.node.edge.is_discrete)
        logs = jnp.where(adds_none, logs, higher)
        return logsumexp(jnp.stack([log_t, log_h])), logs, is_one & adds_none

    start = logsumexp(jnp.append(log_ts, LOG_ZERO)), plan.leaf_product, ~plan.narrow.any()
    log_t, logs, is_one = plan.children.fold(times_child, start)
    local = node.edge.local(log_t[None])
    log_h, logs = local.log_value[0], through_edge(Polynomial(logs[1:], 1), local, plan.bell).logs
    # The series leaves out its constant, which is the same at every corner and so would cancel.
    expands = is_one & plan.is_narrow
    series = _series(jnp.where(expands, log_less(plan.far, log_h), 0.0), discrete, len(logs))
    return jnp.where(expands, plan.far, log_h), jnp.where(expands, series, logs), is_one & ~expands


def _series(log_width: Array, discrete: bool, degree: int) -> Array:
    """The logs of the coefficients of exp(V width) - 1."""
    k = jnp.arange(1.0, degree + 1)[:, None]
    return k * (log_expm1(log_width) if discrete else log_width) - gammaln(k + 1)


def _product(logs: Array, discrete: bool, factor: Array, factor_discrete: bool) -> Array:
    return product(Polynomial(logs, 0), discrete, Polynomial(factor, 1), factor_discrete)


def of_negative_pair(generator: Signed, box: Interval) -> Array:
    """The same with no frailty: over the narrower side, the integral of the other's chance."""
    order = jnp.argsort(box.log_width)
    outer, inner = (jax.tree.map(lambda logs, i=i: logs[order[i]], box) for i in (0, 1))
    *shares, weights = map(jnp.log, unit_rule(48))
    first, second = outer.inside(LogTails(*shares)), inner.inside(LogTails(*shares))

    def log_cdf(level: LogTails) -> Array:
        joint = generator._pair_level(first, level)
        inside = joint.log_lower > -jnp.inf
        falls = log_fall(generator, joint.where(inside, first)) - log_fall(generator, first)
        return jnp.where(inside, falls, LOG_ZERO)

    pairs = jax.tree.map(lambda *sides: jnp.stack(jnp.meshgrid(*sides)), first, second)
    densities = jnp.maximum(pair_log_density(generator, pairs), LOG_ZERO)
    by_density = logsumexp(densities + weights[:, None]) + inner.log_width
    top, bottom = log_cdf(inner.top), log_cdf(inner.bottom)
    chances = jnp.where(top - bottom > _LEAST_SHARE, log_less(top, bottom), by_density)
    total = logsumexp(chances + weights) + outer.log_width
    return jnp.where(total < LOG_ZERO / 2, -jnp.inf, total)
