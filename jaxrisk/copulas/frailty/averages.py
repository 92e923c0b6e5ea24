"""The mean over a mixture's states of a product of long vectors, and a reverse pass through it.

A node's states are taken a span at a time, and its leaves a chunk of states at a time, so memory
does not grow with their number. JAX's own reverse pass would repeat the leaves for each such loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.copulas.frailty.mixture import Mixture, Product
from jaxrisk.numerics.arithmetic import all_but_each, real_times
from jaxrisk.numerics.loops.masking import fold_needed, map_needed
from jaxrisk.numerics.loops.padding import power_of_two
from jaxrisk.programs import on_a_cpu

_HELD_VALUES = 2**23  # in a table of states by points
_CACHED_VALUES = 2**18

Pull = Callable[[Array, Mixture, Array, Array], Array]
"""Takes a sum, a node, some of its states, and all that multiplies its leaves' product in them."""


class Average(NamedTuple):
    """The mean of `product` over all the nodes of a mixture.

    Attributes:
        cost: the levels that each leaf reads.
        like: the shape and type of the product in one state.
        bound: see `Mixture.mean_product`.
    """

    product: Product
    cost: int
    like: jax.ShapeDtypeStruct
    bound: Array | bool

    @staticmethod
    def of(root: Mixture, product: Product, cost: int, bound: Array | bool = False) -> "Average":
        def in_one_state(node: Mixture) -> Array:
            if not len(node.columns):
                return in_one_state(node.children.first())
            return product(node, jnp.zeros(1, int))[0]

        return Average(product, max(cost, 1), jax.eval_shape(in_one_state, root), bound)

    def mean(self, root: Mixture) -> Array:
        return self._given_parent(root, 0, 1)[0]

    def pulled_back(self, root: Mixture, add: Pull, zeros: Array, cotangent: Array) -> Array:
        """Reduce by `add` over the states of every node that has leaves."""

        def under(total: Array, node: Mixture, first: Array | int, outer: Array) -> Array:
            """`outer` is what multiplies this node's mean, in its parent's states from `first`."""
            span, chunk = self._lengths(node)

            def add_span(total: Array, number: Array) -> Array:
                start = number * span
                weights = lax.dynamic_slice(node.weights, (first, start), (len(outer), span))
                beside = real_times(weights.T, outer)
                if node.children.groups:
                    of_child = lambda child, _: self._given_parent(child, start, span)
                    means = node.children.collect(of_child, True)
                    of_leaves = (
                        beside * self._of_leaves(node, start) if len(node.columns) else beside
                    )
                    above = all_but_each(means, of_leaves)
                    add_child = lambda total, child, i: under(total, child, start, above[i])
                    total = node.children.fold(add_child, total)
                    beside *= means.prod(axis=0)

                def add_chunk(total: Array, i: Array) -> Array:
                    states = start + i * chunk + jnp.arange(chunk)
                    rest = lax.dynamic_slice_in_dim(beside, i * chunk, chunk)
                    return add(total, node, states, rest)

                needed = start + jnp.arange(0, span, chunk) < node.count
                return fold_needed(add_chunk, total, needed) if len(node.columns) else total

            return fold_needed(add_span, total, self._spans_in_use(node))

        return under(zeros, root, 0, cotangent[None])

    def _lengths(self, node: Mixture) -> tuple[int, int]:
        """Those of a span and of a chunk."""
        size = node.weights.shape[1]
        # A child is computed again for each span of states, so spans are as long as memory allows.
        is_long = node.children.groups or size <= 256 or not on_a_cpu()
        # Unless a node was trimmed to 512 states, it seldom has a use for more than 256.
        is_wide = size == 512 or self.like.size <= 2**12 or not on_a_cpu()
        longest = (512 if is_wide else 256) if is_long else 64
        span = power_of_two(_HELD_VALUES // self.like.size, longest, size)
        cached = min(_CACHED_VALUES, 2**22 // max(len(node.columns), 1))
        if on_a_cpu():
            return span, power_of_two(cached // self.cost, 64, span)
        return span, power_of_two(64 * cached // self.cost, span)

    def _spans_in_use(self, node: Mixture) -> Array:
        return jnp.arange(0, node.weights.shape[1], self._lengths(node)[0]) < node.count

    def _of_leaves(self, node: Mixture, start: Array) -> Array:
        span, chunk = self._lengths(node)
        if not len(node.columns):
            return jnp.ones((span, self.like.size), self.like.dtype)
        of_chunk = lambda i: self.product(node, start + i * chunk + jnp.arange(chunk))
        if chunk == span:
            return of_chunk(0)
        needed = start + jnp.arange(0, span, chunk) < node.count
        return map_needed(of_chunk, needed).reshape(span, -1)

    def _given_parent(self, node: Mixture, first: Array | int, rows: int) -> Array:
        """The mean under `node`, in `rows` of its parent's states from `first` on."""
        span, _ = self._lengths(node)

        def add_span(total: Array, number: Array) -> Array:
            start = number * span
            times_child = lambda product, child, _: product * self._given_parent(child, start, span)
            product = node.children.fold(times_child, self._of_leaves(node, start))
            weights = lax.dynamic_slice(node.weights, (first, start), (rows, span))
            return total + real_times(jnp.where(self.bound, jnp.abs(weights), weights), product)

        zeros = jnp.zeros((rows, self.like.size), self.like.dtype)
        return fold_needed(add_span, zeros, self._spans_in_use(node))
