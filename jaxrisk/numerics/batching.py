"""Stack pytrees of like shape, so that compile time follows their kinds and not their number."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Item = TypeVar("Item")
Result = TypeVar("Result")


class Stacks(eqx.Module, Generic[Item]):
    """A sequence of pytrees, held as one stacked pytree for each kind."""

    groups: tuple[Item, ...]
    positions: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @staticmethod
    def of(items: Sequence[Result]) -> "Stacks[Result]":
        kinds: dict[Any, list[int]] = {}
        for position, item in enumerate(items):
            leaves, structure = jax.tree.flatten(item)
            kinds.setdefault((structure, *map(jnp.shape, leaves)), []).append(position)
        groups = [
            jax.tree.map(lambda *leaves: jnp.stack(leaves), *(items[i] for i in positions))
            for positions in kinds.values()
        ]
        return Stacks(tuple(groups), tuple(map(tuple, kinds.values())))

    def first(self) -> Item:
        return jax.tree.map(lambda leaf: leaf[0], self.groups[0])

    def map(self, function: Callable[[Item], Result]) -> "Stacks[Result]":
        """Apply `function` to each item. One at a time keeps its temporaries in the cache."""
        return Stacks(tuple(lax.map(function, group) for group in self.groups), self.positions)

    def collect(self, function: Callable[[Item, Array], Array]) -> Array:
        """Stack `function(item, position)` for all the items, in their first order."""
        results = [lax.map(lambda pair: function(*pair), pair) for pair in self._numbered()]
        if len(results) == 1:
            return results[0]
        return jnp.concatenate(results)[np.argsort(np.concatenate(self.positions))]

    def fold(self, function: Callable[[Array, Item, Array], Array], start: Array) -> Array:
        """Reduce by `function(total, item, position)`, in any order."""
        for pair in self._numbered():
            start = lax.scan(lambda total, pair: (function(total, *pair), None), start, pair)[0]
        return start

    def _numbered(self) -> list[tuple[Item, Array]]:
        return list(zip(self.groups, map(jnp.array, self.positions), strict=True))
