"""A copula as a finite tree of mixtures, in each state of which the leaves are independent."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.frailty.leaves import FrailtyLeaves, Given, Leaves
from jaxrisk.copulas.frailty.quadrature import Nodes, bandwidth, taps_for
from jaxrisk.numerics.arithmetic import real_times
from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.loops.masking import fold_needed, map_needed
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.programs.memo import is_concrete
from jaxrisk.programs.program import on_a_cpu
from jaxrisk.programs.stage import stage

Term = Callable[[Array, Given], Array]
"""What a column contributes in each of some states."""

_FEW_LEVELS = 2**13  # up to here, a state costs too little to be worth sparing
_FLAT_NODES = 2**14
_TREE_WEIGHTS = 2**24  # over all the edges of a tree
_HELD_VALUES = 2**23  # in a table of states by points
_CACHED_VALUES = 2**18


class Mixture(eqx.Module):
    """The states of one node.

    Attributes:
        weights: their chances, with a row for each state of the parent.
        count: the number of states in use. The others have no weight.
        columns: those of the node's own leaves.
        error: what the weights here and below may leave in a probability.
    """

    weights: Array
    count: Array
    columns: Array
    leaves: Leaves
    children: Stacks["Mixture"]
    error: Array

    def at_levels(self, pick: Callable[[Array], Array]) -> "Mixture":
        """With only some of each leaf's levels, which `pick` takes from the last axis."""
        groups = tuple(group.at_levels(pick) for group in self.children.groups)
        children = Stacks(groups, self.children.positions)
        return replace(self, leaves=self.leaves.at_levels(pick), children=children)

    def trimmed(self) -> "Mixture":
        """Without most of the room for states that are not in use, if their number is known."""
        if not is_concrete(self) or self.count.ndim:
            return self
        room = 2 ** max(6, math.ceil(math.log2(self._most_states())))
        return self._with_room(room) if room < self.weights.shape[-1] else self

    def _most_states(self) -> float:
        own = np.nan_to_num(np.asarray(self.count), nan=self.weights.shape[-1]).max()
        return max([own, *(group._most_states() for group in self.children.groups)])

    def _with_room(self, room: int) -> "Mixture":
        groups = tuple(group._with_room(room) for group in self.children.groups)
        weights = constant(np.asarray(self.weights)[..., :room, :room])
        return replace(self, weights=weights, children=Stacks(groups, self.children.positions))

    def average(self, term: Term, cost: int, bound: Any = False) -> Array:
        """The mean of the product of all the columns' terms, each of which reads `cost` levels.

        With `bound`, negative weights count as positive, so a positive mean is not understated.
        """
        like = jax.eval_shape(lambda: self._term(term, jnp.zeros(1, int), jnp.zeros((), int)))
        return self._average(term, max(cost, 1), like, bound, 0, 1)[0]

    def _term(self, term: Term, states: Array, leaf: Array) -> Array:
        if not len(self.columns):
            return self.children.first()._term(term, states, leaf)
        return term(self.columns[leaf], Given(self.leaves, states, leaf))

    def _average(
        self, term: Term, cost: int, like: Any, bound: Any, first: Any, rows: int
    ) -> Array:
        """The mean under this node, in `rows` of the parent's states from `first` on."""
        size, points = self.weights.shape[1], like.shape[1]
        # A child is computed again for each span of states, so spans are as long as memory allows.
        longest = 512 if self.children.groups or size <= 256 or not on_a_cpu() else 64
        span = power_of_two(_HELD_VALUES // points, longest, size)
        cached = min(_CACHED_VALUES, 2**22 // max(len(self.columns), 1)) // cost
        chunk = power_of_two(cached, 32, span) if on_a_cpu() else span

        def of_leaves(states: Array) -> Array:
            times_leaf = lambda product, leaf: (product * self._term(term, states, leaf), None)
            ones = jnp.ones((chunk, points), like.dtype)
            return lax.scan(times_leaf, ones, jnp.arange(len(self.columns)))[0]

        def add_span(total: Array, number: Array) -> Array:
            start, product = number * span, jnp.ones((span, points), like.dtype)
            if len(self.columns):
                needed = start + jnp.arange(0, span, chunk) < self.count
                states = lambda i: start + i * chunk + jnp.arange(chunk)
                product = map_needed(lambda i: of_leaves(states(i)), needed).reshape(span, points)
            product = self.children.fold(
                lambda product, child, _: (
                    product * child._average(term, cost, like, bound, start, span)
                ),
                product,
            )
            weights = lax.dynamic_slice(self.weights, (first, start), (rows, span))
            return total + real_times(jnp.where(bound, jnp.abs(weights), weights), product)

        needed = jnp.arange(0, size, span) < self.count
        return fold_needed(add_span, jnp.zeros((rows, points), like.dtype), needed)

    def for_means(self) -> "Mixture":
        """Made ready for many calls of `mean_product`, if the arrays are known."""
        if not is_concrete(self):
            return self
        return replace(self.trimmed(), leaves=self.leaves.for_means())

    def mean_product(self, values: Array, bound: Array) -> Array:
        """`average`, in each state of the parent, of the `values` that columns have by cell."""
        product = jnp.ones(self.weights.shape[1])
        if len(self.columns):
            product = lax.scan(lambda a, b: (a * b, None), product, self._means(values))[0]
        times_child = lambda product, child, _: product * child.mean_product(values, bound)
        product = self.children.fold(times_child, product)
        return jnp.where(bound, jnp.abs(self.weights), self.weights) @ product

    def _means(self, values: Array) -> Array:
        return self.leaves.means(values[self.columns], self.weights.shape[1])

    def second_moments(self, values: Array) -> tuple[Array, Array]:
        """E[Y_i Y_j] for i != j, where Y_i is the one of `values[i]` whose cell column i is in.

        The second matrix is the part of that which comes from the first and last states of a node.
        """
        zeros = jnp.zeros((2, len(values), len(values)))
        return tuple(self._moments(values, jnp.ones(1), zeros)[0])

    def _moments(
        self, values: Array, above: Array, moments: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """Fill in the pairs that meet at this node or below, and pass up columns and means."""
        chances, size = above @ self.weights, self.weights.shape[1]
        parts = []
        if len(self.columns):
            parts.append((self.columns, self._means(values).T, jnp.arange(len(self.columns))))
        for group, positions in self.children.numbered():
            visit = lambda moments, child: child._moments(values, chances, moments)
            moments, (columns, means) = lax.scan(visit, moments, group)
            branches = jnp.repeat(-1 - positions, columns.shape[1])
            parts.append((columns.ravel(), means.swapaxes(0, 1).reshape(size, -1), branches))
        columns, means, branches = (jnp.concatenate(x, -1) for x in zip(*parts, strict=True))
        ends = jnp.stack([0, self.count.astype(int) - 1])
        here = jnp.stack([(chances[at] * means[at].T) @ means[at] for at in (np.s_[:], ends)])
        meet_here = branches[:, None] != branches
        moments = moments.at[:, columns[:, None], columns].add(jnp.where(meet_here, here, 0.0))
        return moments, (columns, self.weights @ means)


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
) -> Mixture:
    """Nodes serve the leaves that they have, or else `order` leaves, which counts up to `most`."""
    levels = levels if turned is None else levels.flipped().where(turned[:, None], levels)
    is_costly = levels.log_lower.shape[1] > _FEW_LEVELS
    rule = _rule(root, extreme_levels(levels), jnp.asarray(depth, float), order, most, is_costly)
    return _at_levels(root, rule, levels, turned)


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


def _at_levels(node: Node, rule: _Rule, levels: LogTails, turned: Array | None) -> Mixture:
    log_t = _log_inverse(node.law, levels.at(node.columns))
    leaves = FrailtyLeaves(rule.nodes, log_t, None if turned is None else turned[node.columns])
    below = jax.vmap(lambda child, rule: _at_levels(child, rule, levels, turned))
    groups = tuple(map(below, node.children.groups, rule.children.groups))
    children = Stacks(groups, node.children.positions)
    return Mixture(rule.weights, rule.nodes.count, node.columns, leaves, children, rule.error)


_log_inverse = stage(lambda law, levels: law.log_inverse(levels))
