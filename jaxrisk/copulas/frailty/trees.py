"""A tree of frailties as a mixture: a quadrature for each node, and its leaves at their levels."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.frailty.leaves import FrailtyLeaves
from jaxrisk.copulas.frailty.mixture import Mixture
from jaxrisk.copulas.frailty.quadrature import Nodes, bandwidth, taps_for
from jaxrisk.copulas.frailty.twins import Twins
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.programs.stage import stage

_FEW_LEVELS = 2**13  # up to here, a state costs too little to be worth sparing
_FLAT_NODES = 2**14
_TREE_WEIGHTS = 2**24  # over all the edges of a tree


def extreme_levels(levels: LogTails) -> LogTails:
    """The least and the greatest of the `levels` that are strictly between 0 and 1."""
    logits = lax.stop_gradient(levels.logit)
    logits = jnp.where(jnp.abs(logits) < 800, logits, 0.0)
    return LogTails.of_logit(jnp.stack([logits.min(initial=0.0), logits.max(initial=0.0)]))


def frailty_mixture(
    root: Node,
    levels: LogTails,
    depth: Any,
    turned: Array | None,
    order: Array | None = None,
    most: int = 0,
    kinds: Array | None = None,
) -> Mixture:
    """Nodes serve the leaves that they have, or else `order` leaves, which counts up to `most`."""
    levels = levels if turned is None else levels.flipped().where(turned[:, None], levels)
    is_costly = levels.log_lower.shape[1] > _FEW_LEVELS
    rule = _rule(root, extreme_levels(levels), jnp.asarray(depth, float), order, most, is_costly)
    return _at_levels(root, rule, levels, turned, kinds)


class _Rule(NamedTuple):
    """A node's quadrature, which depends on the lines only through their extreme levels."""

    nodes: Nodes
    weights: Array
    error: Array
    children: Stacks["_Rule"]


@stage
def _rule(
    root: Node, extremes: LogTails, depth: Array, order: Array | None, most: int, is_costly: bool
) -> _Rule:
    size = _FLAT_NODES
    if root.edges:
        size = max(power_of_two(math.isqrt(_TREE_WEIGHTS // root.edges), 2048), 256)

    def build(node: Node, parents: Nodes | None, above: Array) -> _Rule:
        own, total = (
            jnp.asarray(n if order is None else order, float) for n in (node.size, root.size)
        )
        finest = most or node.size
        nodes = Nodes.of(
            node.law, extremes, jnp.minimum(own, finest), taps_for(finest), depth, size
        )
        if not node.law.top._whole and is_costly:
            nodes = nodes.thinned(node.law, extremes, total)
        weights = nodes.weights(node.law if parents is None else node.edge, parents)
        chances = lax.stop_gradient(above @ weights)
        children = node.children.map(lambda child: build(child, nodes, chances))
        # Nodes that are too far apart for this node's own leaves may alias with all the others.
        stretched = nodes.spacing * bandwidth(own) > 1.01 * math.pi
        error = nodes.error(node.law, chances, extremes, jnp.where(stretched, total, own))
        error = jnp.concatenate([error[None], *(group.error for group in children.groups)]).max()
        return _Rule(nodes, weights, error, children)

    return build(root, None, jnp.ones(1))


def _at_levels(
    node: Node, rule: _Rule, levels: LogTails, turned: Array | None, kinds: Array | None
) -> Mixture:
    rows, twins = Twins.among(node.columns, kinds, len(levels.log_lower))
    log_t = _log_inverse(node.law, levels.at(rows))
    leaves = FrailtyLeaves(rule.nodes, log_t, None if turned is None else turned[rows])
    below = jax.vmap(lambda child, rule: _at_levels(child, rule, levels, turned, kinds))
    groups = tuple(map(below, node.children.groups, rule.children.groups))
    children = Stacks(groups, node.children.positions)
    return Mixture(rule.weights, rule.nodes.count, rows, leaves, children, rule.error, twins)


_log_inverse = stage(lambda law, levels: law.log_inverse(levels))
