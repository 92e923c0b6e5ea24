"""Work on many like things at once, in bounded compile time and memory."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxrisk.numerics.tracing import as_numpy
from jaxrisk.programs import Module, on_device

Item = TypeVar("Item")
Result = TypeVar("Result")


class Stacks(Module, Generic[Item]):
    """A sequence of pytrees, stacked by kind, so that compile time does not follow their number."""

    groups: tuple[Item, ...]
    positions: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @staticmethod
    def of(items: Sequence[Result]) -> "Stacks[Result]":
        return _stacked(items, stack)

    @staticmethod
    def of_known(items: Sequence[Result]) -> "Stacks[Result]":
        """`of`, by NumPy for each leaf that is not traced. JAX would compile a program for each."""
        is_known = lambda leaves: not any(isinstance(x, Tracer) for x in leaves)
        join = lambda *x: on_device(np.stack(x)) if is_known(x) else jnp.stack(x)
        return _stacked(items, join)

    def __len__(self) -> int:
        return sum(map(len, self.positions))

    def __iter__(self) -> Iterator[Item]:
        places = {
            i: (k, row)
            for k, places_of_kind in enumerate(self.positions)
            for row, i in enumerate(places_of_kind)
        }
        groups = jax.tree.map(as_numpy, self.groups)
        for _, (k, row) in sorted(places.items()):
            yield jax.tree.map(lambda x, row=row: on_device(x[row]), groups[k])

    def first(self) -> Item:
        return jax.tree.map(lambda leaf: leaf[0], self.groups[0])

    def map(
        self, function: Callable[[Item], Result], at_once: bool | Callable[[Item], bool] = False
    ) -> "Stacks[Result]":
        """Apply `function` to each item. One at a time keeps its temporaries in the cache."""

        def of_stack(pair: tuple[Item, Array]) -> Result:
            of_pair = lambda pair: function(pair[0])  # an item may have no arrays to count
            is_batched = at_once(pair[0]) if callable(at_once) else at_once
            return jax.vmap(of_pair)(pair) if is_batched else lax.map(of_pair, pair)

        return Stacks(tuple(map(of_stack, self.numbered())), self.positions)

    def unzipped(self: "Stacks[Any]") -> "list[Stacks[Any]]":
        """For items that are tuples, the stacks of each entry."""
        return [Stacks(groups, self.positions) for groups in zip(*self.groups, strict=True)]

    def merged(self) -> "Stacks[Item]":
        """The same items, after `map` has made several kinds into one."""
        kinds, join = _kinds(self.groups, 1), lambda *leaves: jnp.concatenate(leaves)
        groups = (jax.tree.map(join, *(self.groups[i] for i in kind)) for kind in kinds)
        positions = (sum((self.positions[i] for i in kind), ()) for kind in kinds)
        return Stacks(tuple(groups), tuple(positions))

    def collect(self, function: Callable[[Item, Array], Result], in_turn: bool = False) -> Result:
        """Stack `function(item, position)` for all the items, in their first order.

        `in_turn` runs one item at a time, which suits a function that loops or branches.
        """
        each = lambda pair: function(*pair)
        results = [
            lax.map(each, pair) if in_turn else jax.vmap(each)(pair) for pair in self.numbered()
        ]
        if len(results) == 1:
            return results[0]
        order = np.argsort(np.concatenate(self.positions))
        return jax.tree.map(lambda *stacks: jnp.concatenate(stacks)[order], *results)

    def rows(self, function: Callable[[Item, Array], Result]) -> Result:
        """Join the rows of `function(item, position)`, of which each kind may give any number."""
        results = [lax.map(lambda pair: function(*pair), pair) for pair in self.numbered()]

        def joined(*stacks: Array) -> Array:
            rows = jnp.concatenate([x.reshape(len(x) * x.shape[1], *x.shape[2:]) for x in stacks])
            owners = [
                np.repeat(places, x.shape[1])
                for places, x in zip(self.positions, stacks, strict=True)
            ]
            order = np.argsort(np.concatenate(owners), stable=True)
            return rows if np.all(np.diff(order) > 0) else rows[order]

        return jax.tree.map(joined, *results)

    def fold(self, function: Callable[[Result, Item, Array], Result], start: Result) -> Result:
        """Reduce by `function(total, item, position)`, in any order."""
        for pair in self.numbered():
            start = lax.scan(lambda total, pair: (function(total, *pair), None), start, pair)[0]
        return start

    def summed(self, term: Callable[[Item, Array], Result], weights: Array) -> Result:
        """The sum of `term(item, weight)`, one at a time, in reverse mode too."""
        sums = [
            weighted_sum(lambda pair: term(*pair), jnp.ones(len(places)), (items, weights[places]))
            for items, places in self.numbered()
        ]
        return jax.tree.map(lambda *terms: reduce(jnp.add, terms), *sums)

    def numbered(self) -> list[tuple[Item, Array]]:
        """Each stack, with the positions of its items."""
        return list(zip(self.groups, map(jnp.array, self.positions), strict=True))


def _stacked(items: Sequence[Item], join: Callable[..., object]) -> Stacks[Item]:
    kinds = _kinds(items, 0)
    groups = (jax.tree.map(join, *(items[i] for i in positions)) for positions in kinds)
    return Stacks(tuple(groups), kinds)


def _kinds(items: Sequence[object], first_axis: int) -> tuple[tuple[int, ...], ...]:
    """The positions of the items that have the same structure, and shapes from that axis on."""
    kinds: dict[Any, list[int]] = {}
    for position, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        shapes = (jnp.shape(leaf)[first_axis:] for leaf in leaves)
        kinds.setdefault((structure, *shapes), []).append(position)
    return tuple(map(tuple, kinds.values()))


def stack(*leaves: Any) -> Any:
    """In one step however many there are, and in none if they are NumPy's."""
    if all(isinstance(leaf, np.ndarray) for leaf in leaves):
        return np.stack(leaves)
    return jnp.stack(leaves)


def weighted_sum(term: Callable[[Any], Result], weights: Array, items: Any) -> Result:
    """The sum of `weights[j] * term(items[j])`, one term at a time, in reverse mode too."""

    @jax.checkpoint
    def weighted(weight: Array, item: Any) -> Result:
        return jax.tree.map(lambda leaf: weight * leaf, term(item))

    def add(total: Result, pair: tuple[Array, Any]) -> tuple[Result, None]:
        return jax.tree.map(jnp.add, total, weighted(*pair)), None

    like = jax.eval_shape(weighted, *jax.tree.map(lambda leaf: leaf[0], (weights, items)))
    return lax.scan(add, jax.tree.map(jnp.zeros_like, like), (weights, items))[0]
