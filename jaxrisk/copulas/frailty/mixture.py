"""A copula as a finite tree of mixtures, in each state of which the leaves are independent."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.frailty.duplicates import Duplicates
from jaxrisk.copulas.frailty.leaves import Given, Leaves, room_for
from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import LogTails
from jaxrisk.programs import Module, is_concrete

_MAGNIFIED = 2e5  # so that an error of about 1e-5 in a cgf raises a doubt

Term = Callable[[Array, Given], Array]
"""What a leaf contributes in each of some states."""

MarkedTerm = Callable[[Array, Given], tuple[Array, Array]]
"""That, and its slope in the leaf's mark."""

Product = Callable[["Mixture", Array], Array]
"""What all of a node's own leaves contribute in each of some states."""


class Query(NamedTuple):
    """What a copula's mixture must serve.

    Attributes:
        levels: rising levels, with a row for each column.
        depth: it follows the upper tail down to a probability of exp(-depth), if it has the room.
        turned: whether it is the mixture of 1 - U.
        kinds: each column's row, if columns share rows.
        overflow: for a number of columns, a logit such that their term is zero if all pass it.
        for_moments: whether far tails are needed to their own digits, and not only beside 1.
    """

    levels: LogTails
    depth: Array | float
    turned: bool = False
    kinds: Array | None = None
    overflow: Callable[[int], Array] | None = None
    for_moments: bool = False


class Mixture(Module):
    """The states of one node.

    Attributes:
        weights: their chances, with a row for each state of the parent.
        count: the number of states in use. The others have no weight.
        columns: the rows of the levels that the node's own leaves have.
        error: what the weights here and below may leave in a probability.
        alike: the columns that each leaf stands for, if those are not just `columns`.
        lower_errors: those of the first states' weights, which a steep tilt may magnify.
    """

    weights: Array
    count: Array
    columns: Array
    leaves: Leaves
    children: Stacks["Mixture"]
    error: Array
    alike: Duplicates | None = None
    lower_errors: Array | None = eqx.field(default=None, kw_only=True)

    def at_levels(self, pick: Callable[[Array], Array]) -> "Mixture":
        """With only some of each leaf's levels, which `pick` takes from the last axis."""
        groups = tuple(group.at_levels(pick) for group in self.children.groups)
        children = Stacks(groups, self.children.positions)
        return replace(self, leaves=self.leaves.at_levels(pick), children=children)

    def trimmed(self) -> "Mixture":
        """Without most of the room for states that are not in use, if their number is known."""
        if not is_concrete(self) or self.count.ndim:
            return self
        return self._trimmed(len(self.weights))

    def _trimmed(self, rows: int) -> "Mixture":
        """Each stack of nodes keeps the room that its largest needs."""
        size = self.weights.shape[-1]
        room = min(room_for(np.nan_to_num(np.asarray(self.count), nan=size).max()), size)
        groups = tuple(group._trimmed(room) for group in self.children.groups)
        weights = self.weights
        if weights.shape[-2:] != (rows, room):
            weights = constant(np.asarray(weights)[..., :rows, :room])
        return replace(self, weights=weights, children=Stacks(groups, self.children.positions))

    def product_rule(self, term: MarkedTerm, states: Array, beside: Array) -> Array:
        """For each leaf, the sum over `states` of its marked term, the other terms, and `beside`.

        It restates `product`, so a subclass must change both. JAX's reverse pass through that,
        with a mark at each point, takes half as long again.
        """

        def times_leaf(before: Array, leaf: Array) -> tuple[Array, tuple[Array, Array]]:
            def factors() -> tuple[Array, Array]:
                plain, marked = term(leaf, Given(self.leaves, states, leaf))
                rest = 1 if alike is None else alike.raised(plain, leaf, but=1)
                return plain * rest, before * marked * rest

            skipped = lambda: (jnp.ones_like(before), jnp.zeros_like(before))
            factor = (
                factors() if alike is None else lax.cond(alike.copies[leaf] > 0, factors, skipped)
            )
            return before * factor[0], factor

        def times_later(later: Array, factor: tuple[Array, Array]) -> tuple[Array, Array]:
            return later * factor[0], (later * factor[1]).sum(axis=0)

        alike = self.alike
        _, kept = lax.scan(times_leaf, beside, jnp.arange(len(self.columns)))
        return lax.scan(times_later, jnp.ones_like(beside), kept, reverse=True)[1]

    def numbered_leaves(self, columns: int) -> tuple[Array, int]:
        """The number of the leaf that stands for each column, and the count of leaves in the tree.

        A node's leaves have numbers in a row. Like lines under two nodes are not duplicates.
        """
        numbers, count = jnp.zeros(columns, int), 0
        waiting: list[Mixture] = [self]
        while waiting:
            node = waiting.pop()
            waiting += node.children.groups
            in_a_row = count + jnp.arange(node.columns.size).reshape(node.columns.shape)
            if node.alike is None:
                numbers = numbers.at[node.columns].set(in_a_row)
            else:
                numbers = numbers.at[node.alike.columns].set(in_a_row[..., :1] + node.alike.leaves)
            count += in_a_row.size
        return numbers, count

    def first_number(self, numbers: Array) -> Array:
        """That of this node's first leaf."""
        return numbers[self.columns if self.alike is None else self.alike.columns].min()

    def marks_of_leaves(self, marks: Array) -> Array:
        return marks[self.columns] if self.alike is None else self.alike.pooled(marks)

    def product(self, term: Term, states: Array) -> Array:
        """That of the terms of this node's own leaves, one at a time."""
        of_leaf = lambda leaf: term(leaf, Given(self.leaves, states, leaf))

        def times_leaf(product: Array, leaf: Array) -> tuple[Array, None]:
            if (alike := self.alike) is None:
                return product * of_leaf(leaf), None
            raised = lambda: product * alike.raised(of_leaf(leaf), leaf)
            return lax.cond(alike.copies[leaf] > 0, raised, lambda: product), None

        ones = jnp.ones_like(jax.eval_shape(of_leaf, jnp.zeros((), int)))
        return lax.scan(times_leaf, ones, jnp.arange(len(self.columns)))[0]

    def for_means(self) -> "Mixture":
        """Made ready for many calls of `mean_product`, if the arrays are known."""
        if not is_concrete(self):
            return self
        return replace(self.trimmed(), leaves=self.leaves.for_means())

    def mean_product(self, values: Array, bound: Array) -> Array:
        """In each state of the parent, the mean product of the `values` that columns have by cell.

        With `bound`, negative weights count as positive, so a positive mean is not understated.
        The `lower_errors` are then added, and magnified, to show if they matter.
        """
        product = jnp.ones(self.weights.shape[1])
        if len(self.columns):
            product = lax.scan(lambda a, b: (a * b, None), product, self._means(values))[0]
        times_child = lambda product, child, _: product * child.mean_product(values, bound)
        product = self.children.fold(times_child, product)
        mean = jnp.where(bound, jnp.abs(self.weights), self.weights) @ product
        if self.lower_errors is None:
            return mean
        doubtful = self.lower_errors[: len(product)] @ jnp.abs(product)
        return mean + jnp.where(bound, _MAGNIFIED * doubtful, 0.0)

    def _means(self, values: Array) -> Array:
        return self.leaves.means(values[self.columns], self.weights.shape[1])

    def second_moments(self, values: Array, heavy: Array) -> tuple[Array, Array]:
        """E[Y_i Y_j] for i != j, where Y_i is the one of `values[i]` whose cell column i is in.

        The second matrix is what may be missing. For pairs with `heavy` tails, that is the part
        which comes from the first and last states of a node.
        """
        zeros = jnp.zeros((2, len(values), len(values)))
        moments, from_ends = self._moments(values, jnp.ones(1), zeros)[0]
        return moments, jnp.where(heavy, jnp.abs(from_ends), 0.0)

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
