"""A copula as a finite tree of mixtures, in each state of which the leaves are independent."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.frailty import Nodes, bandwidth
from jaxrisk.copulas.node import Node
from jaxrisk.numerics.arithmetic import real_times
from jaxrisk.numerics.batching import Stacks
from jaxrisk.numerics.logspace import Level, bounded_exp
from jaxrisk.numerics.skipping import fold_needed, map_needed

Given = Callable[[Any, int], Array]
"""A leaf's survival at `count` of its levels from `start` on, with a row for each state."""

Term = Callable[[Array, Given], Array]
"""What a column contributes in each of those states."""

_FEW_LEVELS = 2**13  # up to here, a state costs too little to be worth sparing
_FLAT_NODES = 2**14
_TREE_WEIGHTS = 2**24  # over all the edges of a tree
_HELD_VALUES = 2**23  # in a table of states by points
_CACHED_VALUES = 2**18


class Leaves(Protocol):
    def survival(self, states: Array, leaf: Array, start: Any, count: int) -> Array: ...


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

    def average(self, term: Term, cost: int, bound: Any = False) -> Array:
        """The mean of the product of all the columns' terms, each of which reads `cost` levels.

        With `bound`, negative weights count as positive, so a positive mean is not understated.
        """
        like = jax.eval_shape(lambda: self._term(term, jnp.zeros(1, int), jnp.zeros((), int)))
        return self._average(term, max(cost, 1), like, bound, 0, 1)[0]

    def _term(self, term: Term, states: Array, leaf: Array) -> Array:
        if not len(self.columns):
            return self.children.first()._term(term, states, leaf)
        return term(self.columns[leaf], partial(self.leaves.survival, states, leaf))

    def _average(
        self, term: Term, cost: int, like: Any, bound: Any, first: Any, rows: int
    ) -> Array:
        """The mean under this node, in `rows` of the parent's states from `first` on."""
        size, points = self.weights.shape[1], like.shape[1]
        # A child is computed again for each span of states, so spans are as long as memory allows.
        span = _power_of_two(_HELD_VALUES // points, 512 if self.children.groups else 64, size)
        chunk = _power_of_two(
            min(_CACHED_VALUES, 2**22 // max(len(self.columns), 1)) // cost, 32, span
        )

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

    def second_moments(self, term: Term, dimension: int) -> tuple[Array, Array]:
        """E[m_i m_j] for i != j, where column i's term m_i is one number in each state.

        The second matrix is the part of that which comes from the first and last states of a node.
        """
        return tuple(self._moments(term, jnp.ones(1), jnp.zeros((2, dimension, dimension)))[0])

    def _moments(
        self, term: Term, above: Array, moments: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """Fill in the pairs that meet at this node or below, and pass up columns and means."""
        chances, size = above @ self.weights, self.weights.shape[1]
        parts = []
        if len(self.columns):
            of_chunk = lambda i: (
                lax.map(
                    jax.checkpoint(lambda leaf: self._term(term, 32 * i + jnp.arange(32), leaf)),
                    jnp.arange(len(self.columns)),
                ).T
            )
            means = map_needed(of_chunk, jnp.arange(0, size, 32) < self.count).reshape(size, -1)
            parts.append((self.columns, means, jnp.arange(len(self.columns))))
        for group, positions in self.children.numbered():
            visit = lambda moments, child: child._moments(term, chances, moments)
            moments, (columns, means) = lax.scan(visit, moments, group)
            branches = jnp.repeat(-1 - positions, columns.shape[1])
            parts.append((columns.ravel(), means.swapaxes(0, 1).reshape(size, -1), branches))
        columns, means, branches = (jnp.concatenate(x, -1) for x in zip(*parts, strict=True))
        ends = jnp.stack([0, self.count.astype(int) - 1])
        here = jnp.stack([(chances[at] * means[at].T) @ means[at] for at in (np.s_[:], ends)])
        meet_here = branches[:, None] != branches
        moments = moments.at[:, columns[:, None], columns].add(jnp.where(meet_here, here, 0.0))
        return moments, (columns, self.weights @ means)


def _power_of_two(x: int, *limits: int) -> int:
    return min(1 << (max(x, 1).bit_length() - 1), *limits)


class _FrailtyLeaves(eqx.Module):
    """Given V, a leaf's cdf is exp(-V t). If the leaf is `turned` over, that is its survival."""

    nodes: Nodes
    log_t: Array
    turned: Array

    def survival(self, states: Array, leaf: Array, start: Any, count: int) -> Array:
        log_t = lax.dynamic_slice(self.log_t, (leaf, start), (1, count))
        exponent = -bounded_exp(self.nodes.log_values(states)[:, None] + log_t)
        return jnp.where(self.turned[leaf], jnp.exp(exponent), -jnp.expm1(exponent))


def extreme_levels(levels: Level) -> Level:
    """The least and the greatest of the `levels` that are strictly between 0 and 1."""
    logits = lax.stop_gradient(levels.logit)
    logits = jnp.where(jnp.abs(logits) < 800, logits, 0.0)
    return Level.of_logit(jnp.stack([logits.min(initial=0.0), logits.max(initial=0.0)]))


def frailty_mixture(
    root: Node, levels: Level, depth: Any, turned: Array, order: Array | None = None, most: int = 0
) -> Mixture:
    """Nodes serve the leaves that they have, or else `order` leaves, which counts up to `most`."""
    levels = levels.flipped().where(turned[:, None], levels)
    extremes, size = extreme_levels(levels), _FLAT_NODES
    if root.edges:
        size = max(_power_of_two(math.isqrt(_TREE_WEIGHTS // root.edges), 2048), 256)

    def build(node: Node, parents: Nodes | None, above: Array) -> Mixture:
        own, total = (node.size, root.size) if order is None else (order, order)
        finest = most or node.size
        nodes = Nodes.of(node.law, extremes, jnp.minimum(own, finest), finest, depth, size)
        if not node.law.top._whole and levels.log_lower.shape[1] > _FEW_LEVELS:
            nodes = nodes.thinned(node.law, extremes, total)
        weights = nodes.weights(node.law if parents is None else node.edge, parents)
        chances = lax.stop_gradient(above @ weights)
        children = node.children.map(lambda child: build(child, nodes, chances))
        # Nodes that are too far apart for this node's own leaves may alias with all the others.
        stretched = nodes.spacing * bandwidth(own) > 1.01 * math.pi
        error = nodes.error(node.law, chances, extremes, jnp.where(stretched, total, own))
        error = jnp.concatenate([error[None], *(group.error for group in children.groups)]).max()
        log_t = node.law.log_inverse(levels.at(node.columns))
        leaves = _FrailtyLeaves(nodes, log_t, turned[node.columns])
        return Mixture(weights, nodes.count, node.columns, leaves, children, error)

    return build(root, None, jnp.ones(1))
