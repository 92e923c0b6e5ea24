"""Archimedean copulas, flat or as trees of either kind."""

import itertools
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean import boxes, density, sampling
from jaxrisk.copulas.archimedean.corners import (
    MOST_CORNERED,
    Corners,
    log_derivative,
    pair_log_derivative,
)
from jaxrisk.copulas.archimedean.edge import Edge, Law
from jaxrisk.copulas.archimedean.generator import (
    Generator,
    Mirrored,
    Signed,
    Sliced,
    Tails,
    kendall_tau,
)
from jaxrisk.copulas.archimedean.node import Node
from jaxrisk.copulas.base import Copula, CopulaDensity
from jaxrisk.copulas.frailty.mixture import Mixture, Query
from jaxrisk.copulas.frailty.negative_pairs import sliced_where
from jaxrisk.copulas.frailty.trees import frailty_mixture
from jaxrisk.copulas.pattern import Pattern
from jaxrisk.distributions.printable import with_fields
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.labels import as_names
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.logspace import Interval, LogTails
from jaxrisk.numerics.tracing import checked, is_below
from jaxrisk.programs import Module, scalar_stage

MAX_DIMENSION = 10**5


def as_generator(name: str, x: object) -> Generator:
    if not isinstance(x, Generator):
        raise TypeError(f"{name} must be a generator such as Clayton(2), got {x!r:.80}")
    return x


def _numbered(items: list[Any]) -> tuple[list[Any], tuple[Hashable, ...] | None]:
    """Children that are names become columns, in the order in which they are met."""
    is_named = [
        x.names is not None if isinstance(x, Tree) else isinstance(x, str | tuple) for x in items
    ]
    if not all(is_named):
        if not any(isinstance(x, str | tuple) for x in items):
            return items, None
        raise ValueError(
            f"a tree's children must be all names or all column indices, got {items!r:.300}"
        )
    names: list[Hashable] = []

    def numbered(item: Any) -> Any:
        first = len(names)
        names.extend(item.names or () if isinstance(item, Tree) else [item])
        if not isinstance(item, Tree):
            return first
        return item._renumbered({k: first + k for k in item._columns})._named(None)

    children = list(map(numbered, items))
    name, times = Counter(names).most_common(1)[0]
    if times > 1:
        raise ValueError(f"the name {name!r} appears {times} times among a tree's children")
    return children, as_names(names)


class Tree(CopulaDensity):
    """A generator over columns and sub-trees.

    Attributes:
        children: the column indices and sub-copulas under this node, in the order given.
    """

    generator: Generator
    _branches: tuple["Tree", ...]
    _layout: tuple[int | None, ...] = eqx.field(static=True)
    _columns: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, generator: Generator, children: "int | Iterable[Hashable | Self]") -> None:
        self.generator = as_generator(f"{type(self).__name__}'s generator", generator)
        items, self._names = _numbered(self._as_children(children))
        self._branches = tuple(item for item in items if isinstance(item, Tree))
        self._layout = tuple(None if isinstance(item, Tree) else item for item in items)
        self._columns = tuple(
            column
            for item in items
            for column in (item._columns if isinstance(item, Tree) else [item])
        )
        column, times = Counter(self._columns).most_common(1)[0]
        if times > 1:
            raise ValueError(f"column {column} appears {times} times in {self!r:.300}")
        for node in [] if self._signed else [self, *self._branches]:
            self.generator = checked(
                self.generator,
                is_below(node.generator.theta, 0),
                lambda _, node=node: (
                    f"theta must not be negative in {node._label}: only a copula of "
                    f"two columns can have negative dependence, and this has {len(self._columns)}"
                    + (" in a tree" if self._branches else "")
                ),
            )
        for branch in self._branches:
            self.generator = self._checked_over(branch)

    def _as_children(self, children: Any) -> list[Any]:
        kind = type(self).__name__
        if isinstance(children, str):
            raise TypeError(f"{kind}'s children must be a list, got the one name {children!r}")
        if isinstance(children, Tree) or not np.iterable(children):
            if isinstance(children, Copula):
                raise TypeError(f"{kind}'s children must be a list; put the sub-copula in one")
            return list(range(as_whole(f"{kind}'s dimension", children, 1, MAX_DIMENSION)))
        items = [item.item() if getattr(item, "ndim", 1) == 0 else item for item in children]
        if not items:
            raise ValueError(f"{kind}'s children are empty; it needs at least one column")
        for item in items:
            if isinstance(item, Copula) and type(item) is not type(self):
                raise ValueError(f"the sub-copulas of a tree must all be {kind}, got {item!r:.200}")
            if not isinstance(item, Tree | str | tuple) and not (
                isinstance(item, Integral) and int(item) >= 0
            ):
                raise ValueError(
                    f"{kind}'s children must be column indices from 0 up, names or sub-copulas, "
                    f"got {item!r:.80}"
                )
        return items

    @property
    def children(self) -> tuple["int | Tree", ...]:
        branches = iter(self._branches)
        return tuple(next(branches) if item is None else item for item in self._layout)

    @property
    def dimension(self) -> int:
        # A sub-copula has only some of the columns, so gaps can be found only when it is used.
        if max(self._columns) >= len(self._columns):
            missing = min(set(range(len(self._columns))) - set(self._columns))
            raise ValueError(
                f"column {missing} is missing from {self!r:.300}; "
                "a copula needs each column from 0 to its last"
            )
        return len(self._columns)

    def __repr__(self) -> str:
        start = f"{type(self).__name__}({self.generator!r}, "
        if self._layout == tuple(range(len(self._layout))):
            return f"{start}{len(self._layout)})"
        if not self._branches:
            return f"{start}{_show_columns(self._columns)})"
        lines = "".join(f"{child!r},\n" for child in self.children)
        return f"{start}[\n{''.join('    ' + line for line in lines.splitlines(True))}])"

    @property
    def _label(self) -> str:
        return f"{self.generator!r} over columns {_show_columns(self._columns)}"

    @abstractmethod
    def _checked_over(self, branch: "Tree") -> Generator:
        """This node's generator, if `branch` may be its child."""

    @staticmethod
    @abstractmethod
    def _descend(parent: Generator, law: Law, child: Generator) -> tuple[Edge, Law]:
        """The edge from a node, whose frailty has `law`, to a child, and the child's law."""

    @property
    def _signed(self) -> Signed | None:
        """The generator of a pair whose dependence may be negative."""
        is_pair = len(self._layout) == 2 and not self._branches
        return self.generator if is_pair and isinstance(self.generator, Signed) else None

    def _root(self) -> Node:
        def node(branch: _Branch, edge: Edge, law: Law) -> Node:
            below = lambda child: node(
                child, *self._descend(branch.generator, law, child.generator)
            )
            children = branch.children.map(below, at_once=True)
            return Node(edge, law, branch.columns, children, branch.size)

        stacked = jax.tree.map(jnp.asarray, self._stacked())
        return node(stacked, Edge.root(self.generator), Law(self.generator))

    def _stacked(self) -> "_Branch":
        columns = np.array([item for item in self._layout if item is not None], np.int32)
        children = Stacks.of([child._stacked() for child in self._branches])
        return _Branch(self.generator, columns, children, len(self._columns))

    def _cdf(self, levels: LogTails) -> Array:
        if generator := self._signed:
            return generator._pair_level(*levels.rows()).lower
        root = self._root()
        return root.law.level(root.log_t(levels)).lower

    def _logpdf(self, levels: LogTails) -> Array:
        if generator := self._signed:
            return density.pair_log_density(generator, levels)
        return density.log_density(self._root(), levels)

    def _log_box(self, box: Interval) -> Array:
        return boxes.log_box(self._cdf, box, partial(_rare_box, self))

    def _cells(self, pattern: Pattern) -> Corners:
        return Corners.of(pattern)

    def _log_cells(self, cells: Corners, box: Interval) -> Array:
        derivative = (
            partial(pair_log_derivative, generator)
            if (generator := self._signed)
            else partial(log_derivative, density.Tables.of(self._root()))
        )
        theta = jnp.abs(jnp.stack(jax.tree.leaves(self))).max()
        exact = partial(_rare_box, self) if self.dimension <= MOST_CORNERED else None
        return cells.logs(box, derivative, theta, 2 * self._row_cost(), exact)

    def _suits(self, pattern: Pattern) -> bool:
        return Corners.suit(pattern)

    def _pairs(self) -> Stacks[CopulaDensity]:
        return Stacks.of(list(map(self._pair, itertools.combinations(range(self.dimension), 2))))

    def _pair(self, columns: tuple[int, ...]) -> "Tree":
        """The copula of two columns, which is symmetric."""
        below = [x._pair(columns) for x in self._branches if set(columns) <= set(x._columns)]
        if below and isinstance(self, Archimedean):
            return below[0]
        layout = (None,) if below else (0, 1)
        return with_fields(
            self, _branches=tuple(below), _layout=layout, _columns=(0, 1), _names=None
        )

    def _permuted(self, order: list[int]) -> Self:
        return self._renumbered({column: place for place, column in enumerate(order)})

    def _renumbered(self, places: Mapping[int, int]) -> Self:
        return with_fields(
            self,
            _branches=tuple(branch._renumbered(places) for branch in self._branches),
            _layout=tuple(None if item is None else places[item] for item in self._layout),
            _columns=tuple(places[column] for column in self._columns),
        )

    def _row_cost(self) -> int:
        return density.row_cost(self.dimension, bool(self._branches))

    def _draw(self, stream: Stream, n: int) -> Tails:
        by_frailty = lambda: sampling.draw_tails(self._made_positive()._root(), stream, n)
        return self._unless_negative(by_frailty, stream, jnp.zeros(n, int), None)

    def _draw_given(self, stream: Stream, columns: Array, levels: LogTails) -> Tails:
        root = self._made_positive()._root()
        given = sampling.Known(columns, levels.log_hazard)
        by_frailty = lambda: sampling.draw_tails(root, stream, len(columns), given)
        return self._unless_negative(by_frailty, stream, columns, levels)

    def _unless_negative(
        self,
        by_frailty: Callable[[], Tails],
        stream: Stream,
        columns: Array,
        levels: LogTails | None,
    ) -> Tails:
        if not (generator := self._signed):
            return by_frailty()
        negative_pair = lambda: sampling.draw_negative_pair(generator, stream, columns, levels)
        return lax.cond(generator.theta < 0, negative_pair, by_frailty)

    def _made_positive(self) -> Self:
        """This copula with the size of its theta, which has a frailty."""
        theta = self.generator.theta
        size = jnp.where(theta < 0, jnp.minimum(-theta, self.generator._thetas.high / 2), theta)
        return eqx.tree_at(lambda tree: tree.generator.theta, self, size)

    def _mixture(self, query: Query) -> Mixture:
        levels, turned = query.levels, query.turned
        flips = jnp.ones(len(levels.log_lower), bool) if turned else None
        generator, is_negative = self._signed, self.generator.theta < 0
        if isinstance(generator, Mirrored):
            flips = turned ^ (is_negative & np.array([False, True]))
        root = self._made_positive()._root()
        if generator:  # it is symmetric, and its slices take the columns in order
            root, query = with_fields(root, columns=jnp.arange(2)), query._replace(overflow=None)
        mixture = frailty_mixture(root, query, flips)
        if isinstance(generator, Sliced):
            return sliced_where(is_negative, generator, turned, levels, mixture)
        return mixture

    def _tau(self) -> Array:
        def tau(law: Law) -> Array:
            return kendall_tau(law.inverse_and_slope) if law.edges else law.top._tau()

        return jnp.where(np.eye(self.dimension, dtype=bool), 1.0, self._by_pair(tau))

    def _ties_tails(self, upper: bool) -> Array:
        return self._by_pair(lambda law: law.ties_tails(upper))

    def _by_pair(self, read: Callable[[Law], Array]) -> Array:
        """For each pair of columns, `read` of the law of the lowest node above both."""
        root = self._root()
        order = jnp.argsort(root.all_columns())
        return root.by_pair(read)[order][:, order]


@scalar_stage
def _rare_box(tree: Tree, box: Interval) -> Array:
    if not (generator := tree._signed):
        return boxes.by_series(tree._root(), box)
    is_negative, root = generator.theta < 0, tree._made_positive()._root()
    if isinstance(generator, Mirrored):
        return boxes.by_series(root, box.flipped(is_negative & np.array([False, True])))
    without_frailty = lambda: boxes.of_negative_pair(generator, box)
    return lax.cond(is_negative, without_frailty, lambda: boxes.by_series(root, box))


class _Branch(Module):
    """A tree whose like sub-trees are stacked, before their edges are worked out."""

    generator: Generator
    columns: Any
    children: Stacks["_Branch"]
    size: int = eqx.field(static=True)


def _show_columns(columns: tuple[int, ...]) -> str:
    if len(columns) > 8 and columns == tuple(range(columns[0], columns[-1] + 1)):
        return f"range({columns[0]}, {columns[-1] + 1})"
    return str(list(columns))


@final
class Archimedean(Tree):
    """The copula psi(psi_inv(u_1) + ... + psi_inv(u_d)), in which any u_i may be a sub-copula.

    Args:
        generator: in a nested tree, all are of one family, and theta does not fall toward the
            leaves.
        children: a dimension, or a list of column indices, or of lines' names, and other
            `Archimedean` copulas.

    >>> from jaxrisk import Archimedean, Gumbel
    >>> print(Archimedean(Gumbel(1.25), [1, Archimedean(Gumbel(2), [0, 2])]).tau())
    [[1.  0.2 0.5]
     [0.2 1.  0.2]
     [0.5 0.2 1. ]]
    """

    def _checked_over(self, branch: Tree) -> Generator:
        if type(branch.generator) is not type(self.generator):
            raise ValueError(
                f"a nested tree must be of one family, but {branch._label} is under "
                f"{self.generator!r}; CompoundArchimedean can mix families"
            )
        return checked(
            self.generator,
            is_below(branch.generator.theta, self.generator.theta),
            lambda _: (
                f"a child's theta must be at least its parent's, but {branch._label} "
                f"is under {self.generator!r}"
            ),
        )

    @staticmethod
    def _descend(parent: Generator, law: Law, child: Generator) -> tuple[Edge, Law]:
        return Edge.nested(child, parent), Law(child)


@final
class CompoundArchimedean(Tree):
    """A tree in which a child's frailty is the sum of as many terms as its parent's frailty.

    Two of a child's columns have the generator psi_parent(-log(psi_child(t))).

    A child's generator is the Laplace transform of one term. Families may be mixed and thetas need
    no order, but a Frank, Joe or AMH child needs a parent from those three, whose frailties are
    whole numbers. See Cossette, Gadoury, Marceau and Mtalai (2017).

    Args:
        generator: the law of the root's frailty, or in a sub-copula, of one term.
        children: a dimension, or a list of column indices, or of lines' names, and other
            `CompoundArchimedean` copulas.

    >>> from jaxrisk import AMH, Clayton, CompoundArchimedean
    >>> tree = CompoundArchimedean(AMH(0.5), [0, CompoundArchimedean(Clayton(1), [1, 2])])
    >>> print(f"{tree.tau()[0, 1]:.4f}")
    0.1288
    """

    def _checked_over(self, branch: Tree) -> Generator:
        check_compound(self.generator, branch.generator, branch._label)
        return self.generator

    @staticmethod
    def _descend(parent: Generator, law: Law, child: Generator) -> tuple[Edge, Law]:
        edge = Edge.compound(child, parent)
        return edge, Law(law.top, (*law.edges, edge))


def check_compound(parent: Generator, child: Generator, label: str) -> None:
    if child._is_discrete and not parent._is_discrete:
        raise ValueError(
            f"{label} cannot be compounded under {parent!r}, whose frailty is not a whole number; "
            "use a Frank, Joe or AMH parent, or a Clayton or Gumbel child"
        )
