"""A tree of frailties as a mixture: a quadrature for each node, and its leaves at their levels."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.frailty.duplicates import Duplicates
from jaxrisk.copulas.frailty.leaves import FrailtyLeaves
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.copulas.frailty.quadrature import Nodes, bandwidth, taps_for
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.numerics.special.stable import density_of_log
from jaxrisk.programs import stage

_FEW_LEVELS = 2**13  # up to here, a state costs too little to be worth sparing
_FLAT_NODES = 2**14
_STEEP_ORDER, _STEEP_NODES = 256, 2048  # for the lower tail of a stable frailty
_TREE_WEIGHTS = 2**24  # over all the edges of a tree


def frailty_mixture(
    root: Node, query: Query, flips: Array | None, order: Array | None = None, most: int = 0
) -> Mixture:
    """Nodes serve the leaves that they have, or else `order` leaves, which counts up to `most`."""
    levels = query.levels
    levels = levels if flips is None else levels.flipped().where(flips[:, None], levels)
    logits = lax.stop_gradient(levels.logit)
    logits = jnp.where(jnp.abs(logits) < 800, logits, 0.0)  # 0 and 1 need no nodes
    low, high = logits.min(initial=0.0), logits.max(initial=0.0)

    def extremes(leaves: int) -> LogTails:
        top = jnp.inf if query.overflow is None else jnp.maximum(query.overflow(leaves), 0.0)
        ends = (jnp.maximum(low, -top), high) if query.turned else (low, jnp.minimum(high, top))
        return LogTails.of_logit(jnp.stack(ends))

    by_size, is_costly = {n: extremes(n) for n in _sizes(root)}, logits.shape[1] > _FEW_LEVELS
    is_deep = query.for_moments and query.turned  # the lines' upper tails are then V's lower
    rule = _rule(root, by_size, jnp.asarray(query.depth, float), order, most, is_costly, is_deep)
    return _at_levels(root, rule, levels, flips, query.kinds)


def _sizes(node: Node) -> set[int]:
    return {node.size}.union(*map(_sizes, node.children.groups))


class _Rule(NamedTuple):
    """A node's quadrature, which depends on the lines only through their extreme levels."""

    nodes: Nodes
    weights: Array
    error: Array
    lower_errors: Array
    children: Stacks["_Rule"]


@stage
def _rule(
    root: Node,
    by_size: dict[int, LogTails],
    depth: Array,
    order: Array | None,
    most: int,
    is_costly: bool,
    is_deep: bool,
) -> _Rule:
    size = _FLAT_NODES
    if root.edges:
        size = max(power_of_two(math.isqrt(_TREE_WEIGHTS // root.edges), 2048), 256)

    def build(node: Node, parents: Nodes | None, above: Array) -> _Rule:
        masses, total = (
            jnp.asarray(n if order is None else order, float) for n in (node.size, root.size)
        )
        finest, extremes = most or node.size, by_size[node.size]
        served = jnp.minimum(masses, finest)
        if is_steep := is_deep and node.law.top._stable and not root.edges:
            served = jnp.asarray(finest := max(finest, _STEEP_ORDER), float)
        nodes = Nodes.of(node.law, extremes, served, taps_for(finest), depth, size)
        if not node.law.top._is_discrete and is_costly:
            nodes = nodes.thinned(node.law, extremes, total)
        if is_deep:
            nodes = nodes.deepened(node.law, extremes, depth)
        weights = nodes.weights(node.law if parents is None else node.edge, parents)
        chances = lax.stop_gradient(above @ weights)
        children = node.children.map(lambda child: build(child, nodes, chances))
        # Nodes that are too far apart for this node's own leaves may alias with all the others.
        stretched = nodes.spacing * bandwidth(masses) > 1.01 * math.pi
        error = nodes.error(node.law, chances, extremes, jnp.where(stretched, total, masses))
        error = jnp.concatenate([error[None], *(group.error for group in children.groups)]).max()
        lower = nodes.lower_errors(node.law, chances, extremes)
        if is_steep:
            weights, lower = _with_stable_tail(nodes, node.law.top.theta, weights, lower)
        return _Rule(nodes, weights, error, lower, children)

    return build(root, None, jnp.ones(1))


def _with_stable_tail(
    nodes: Nodes, theta: Array, weights: Array, errors: Array
) -> tuple[Array, Array]:
    """A stable law's lower tail falls too fast for the filter, so its density stands there."""
    is_resolved = nodes.spacing < 0.3 * (theta - 1)
    alpha = 1 / jnp.where(is_resolved, theta, 2.0)
    density, depth = density_of_log(alpha, nodes.log_values(jnp.arange(_STEEP_NODES)))
    rest = (0, nodes.size - _STEEP_NODES)
    is_far = jnp.pad(is_resolved & (depth > 8), rest)
    by_density = jnp.pad(nodes.spacing * density, rest)
    cut = by_density * (jnp.arange(nodes.size) == 0)
    return jnp.where(is_far, by_density, weights), jnp.where(is_far, lax.stop_gradient(cut), errors)


def _at_levels(
    node: Node, rule: _Rule, levels: LogTails, turned: Array | None, kinds: Array | None
) -> Mixture:
    rows, alike = Duplicates.among(node.columns, kinds, len(levels.log_lower))
    log_t = _log_inverse(node.law, levels.at(rows))
    flips = None if turned is None else turned[rows]
    leaves = FrailtyLeaves(rule.nodes, log_t, flips, node.edge.is_discrete)
    below = jax.vmap(lambda child, rule: _at_levels(child, rule, levels, turned, kinds))
    groups = tuple(map(below, node.children.groups, rule.children.groups))
    children = Stacks(groups, node.children.positions)
    weights, count, lower = rule.weights, rule.nodes.count, rule.lower_errors
    return Mixture(weights, count, rows, leaves, children, rule.error, alike, lower_errors=lower)


_log_inverse = stage(lambda law, levels: law.log_inverse(levels))
