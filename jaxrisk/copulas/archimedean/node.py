"""A tree as compiled code sees it. Like branches are stacked, so that they compile once."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.copulas.archimedean.edge import Edge, Law
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import LogTails, logsumexp
from jaxrisk.programs import Module


class Node(Module):
    """A frailty, with the leaves and the sub-trees that are independent once it is known.

    Attributes:
        edge: its law given the parent's frailty.
        law: its law outright.
        columns: those of its own leaves.
        size: the number of leaves under it, at any depth.
    """

    edge: Edge
    law: Law
    columns: Array
    children: Stacks["Node"]
    size: int = eqx.field(static=True)

    @property
    def leaves(self) -> int:
        return self.columns.shape[-1]

    @property
    def edges(self) -> int:
        """The number of sub-trees under this node, at any depth."""
        stacks = zip(self.children.groups, self.children.positions, strict=True)
        return sum(len(positions) * (1 + group.edges) for group, positions in stacks)

    def all_columns(self) -> Array:
        """The columns under this node: its own, and then each stack's in turn."""
        below = [jax.vmap(Node.all_columns)(group).ravel() for group in self.children.groups]
        return jnp.concatenate([self.columns, *below])

    def log_t(self, levels: LogTails) -> Array:
        """Where the generator gives the cdf of the columns under this node. Each has a row."""
        of_leaves = self.law.log_inverse(levels.at(self.columns))
        below = self.children.map(lambda child: child.edge.local(child.log_t(levels)).log_value)
        return logsumexp(jnp.concatenate([of_leaves, *below.groups]))

    def by_pair(self, read: Callable[[Law], Array]) -> Array:
        """For each pair of `all_columns`, `read` of the law of the lowest node above both."""
        matrix, first = jnp.full((self.size, self.size), read(self.law)), self.leaves
        for group in self.children.groups:
            blocks = jax.vmap(lambda child: child.by_pair(read))(group)
            index = first + np.arange(len(blocks) * group.size).reshape(-1, group.size)
            matrix = matrix.at[index[:, :, None], index[:, None]].set(blocks)
            first += index.size
        return matrix
