"""The names of lines. A line within a line is named by a flat tuple, such as ("fire", "large")."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache, reduce
from itertools import accumulate, pairwise
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.checks import FINITE, POSITIVE, Numbers, constant
from jaxrisk.numerics.labels import as_names, row_labels
from jaxrisk.numerics.loops.stacking import stack
from jaxrisk.numerics.tracing import as_numpy
from jaxrisk.programs import on_device, stage

if TYPE_CHECKING:
    import pandas as pd

Names = tuple[Hashable, ...]
GroupBy = int | Mapping[Hashable, Hashable]

ONE_LINE = ("total",)
_FEW_MEMBERS = 4  # their rows are added in one loop, which is quicker than a product


@cache
def numbered_lines(count: int, word: str = "line") -> tuple[str, ...]:
    return tuple(f"{word} {i}" for i in range(count))


def are_names(lines: object) -> bool:
    """Whether it is a tuple of one or more names, all distinct."""
    try:
        return isinstance(lines, tuple) and 0 < len(lines) == len(set(lines))
    except TypeError:  # a name must be hashable
        return False


def as_path(name: Hashable) -> Names:
    return name if isinstance(name, tuple) else (name,)


def label_of(name: Hashable) -> str:
    """Such as "fire: large"."""
    return ": ".join(map(str, as_path(name)))


def lines_named(name: Hashable, lines: Names, what: str) -> list[int]:
    """The places of the lines that have this name, or start with it."""
    path = as_path(name)
    found = [i for i, line in enumerate(lines) if as_path(line)[: len(path)] == path]
    if not found or not path:
        raise ValueError(f"{what} names the line {name!r}, but the lines are {list(lines)!r:.400}")
    return found


def by_name(given: object) -> dict[Hashable, Numbers] | None:
    """A dict or a pandas series as a dict, and None for anything else."""
    if not isinstance(given, Mapping) and row_labels(given) is None:
        return None
    pairs = list(getattr(given, "items")())  # noqa: B009
    return dict(zip(as_names(name for name, _ in pairs), (x for _, x in pairs), strict=True))


def _key_of_each(keys: Sequence[Hashable], lines: Names, what: str) -> list[int | None]:
    """For each line, the place of the longest key that names it."""
    chosen: list[int | None] = [None] * len(lines)
    for k in sorted(range(len(keys)), key=lambda k: len(as_path(keys[k]))):
        for i in lines_named(keys[k], lines, what):
            chosen[i] = k
    return chosen


class Grouping(NamedTuple):
    """Line i goes to the group `targets[i]`, or with None is left out."""

    targets: tuple[int | None, ...]
    names: Names

    @staticmethod
    def of(lines: Names, by: GroupBy) -> "Grouping":
        if (named := by_name(by)) is not None:
            groups, keys = as_names(named.values()), _key_of_each(list(named), lines, "by")
            same = {as_path(group): group for group in groups}  # ("motor",) joins "motor"
            groups_of_lines = [
                same.get(as_path(x), x) if k is None else groups[k]
                for x, k in zip(lines, keys, strict=True)
            ]
            return Grouping.into(groups_of_lines)
        if not isinstance(by, Integral) or isinstance(by, bool):
            raise TypeError(
                f"by must be a position in the names or a dict from line to group, got {by!r:.80}"
            )
        paths, at = list(map(as_path, lines)), int(by)
        if not -(depth := max(map(len, paths))) <= at < depth:
            raise ValueError(f"by is {at}, but the lines' names have at most {depth} parts")
        return Grouping.into([x[max(min(at, len(x) - 1), -len(x))] for x in paths])

    @staticmethod
    def into(groups: Sequence[Hashable]) -> "Grouping":
        """From the name of each line's group."""
        places = {name: i for i, name in enumerate(dict.fromkeys(groups))}
        return Grouping(tuple(places[name] for name in groups), tuple(places))

    @staticmethod
    def total(lines: Names) -> "Grouping":
        """A single line keeps its name."""
        return Grouping((0,) * len(lines), lines if len(lines) == 1 else ONE_LINE)

    def then(self, outer: "Grouping") -> "Grouping":
        return Grouping(
            tuple(i if i is None else outer.targets[i] for i in self.targets), outer.names
        )

    def summed(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, np.array(self.targets), len(self.names))

    def members(self, groups: Sequence[int]) -> tuple[int, ...]:
        return tuple(i for i, target in enumerate(self.targets) if target in groups)


def group_matrix(targets: Sequence[int | None], count: int) -> np.ndarray:
    """It has a row for each group, with a 1 for each of its lines."""
    return np.equal.outer(np.arange(count), [-1 if i is None else i for i in targets]).astype(float)


def group_sums(rows: Array, targets: Sequence[int | None], count: int) -> Array:
    """The sum of the `rows` in each group."""
    matrix = group_matrix(targets, count)
    sizes = matrix.sum(axis=1).reshape(-1, *[1] * (rows.ndim - 1))
    if (
        np.array_equal(matrix, np.eye(count, len(rows), first := matrix[0].argmax()))
        and sizes.all()
    ):
        return rows[first : first + count]
    if count == 1 and matrix.all():
        return rows.sum(axis=0, keepdims=True)
    if sizes.max() > _FEW_MEMBERS:
        return jnp.matmul(matrix, rows)
    members = np.argsort(-matrix, axis=1, stable=True).T[: max(int(sizes.max()), 1)]
    terms = (jnp.where(k < sizes, rows[member], 0.0) for k, member in enumerate(members))
    return reduce(jnp.add, terms)


def group_minima(x: Array, targets: Sequence[int | None], count: int) -> Array:
    """The least entry in each group, or infinity if it has none."""
    return jnp.where(group_matrix(targets, count) > 0, x, jnp.inf).min(axis=1)


class Factors(NamedTuple):
    """Line i is multiplied by `values[chosen[i]]`, or with None stays as it is."""

    chosen: tuple[int | None, ...]
    values: tuple[Array, ...]

    @staticmethod
    def of(lines: Names, c: Numbers) -> "Factors":
        if (named := by_name(c)) is None:
            return Factors((0,) * len(lines), (POSITIVE.scalar("c")(c),))
        values = (POSITIVE.scalar(f"the factor of {name!r}")(x) for name, x in named.items())
        return Factors(tuple(_key_of_each(list(named), lines, "c")), tuple(values))

    def each(self) -> tuple[Array | None, ...]:
        return tuple(None if k is None else self.values[k] for k in self.chosen)

    def of_lines(self, lines: Sequence[int]) -> "Factors":
        return Factors(tuple(self.chosen[i] for i in lines), self.values)

    @property
    def is_even(self) -> bool:
        return len(set(self.chosen)) == 1 and self.chosen[0] is not None


def as_vector(factors: Sequence[Array | None]) -> Array:
    return jnp.stack([1.0 if x is None else x for x in factors])


@stage
def times_factors(x: Array, factors: Sequence[Array | None]) -> Array:
    return x * as_vector(factors)


@stage
def carried_shifts(
    shifts: Array | None, targets: Sequence[int | None], count: int, more: Array | None
) -> Array | None:
    """The sum of `shifts` in each group, and any `more`."""
    if shifts is None:
        return more
    return group_sums(shifts, targets, count) + (0.0 if more is None else more)


def as_shifts(lines: Names, c: Numbers) -> tuple[Grouping, Array]:
    """The lines that `shifted(c)` has, and what is added to each."""
    if (named := by_name(c)) is None:
        grouping, shifts = Grouping.total(lines), [FINITE.scalar("c")(c)]
    else:
        grouping, shifts = Grouping.into(lines), [constant(0)] * len(lines)
        for name, x in named.items():
            first, *others = [lines.index(name)] if name in lines else lines_named(name, lines, "c")
            if others:
                raise ValueError(
                    f"c names {name!r}, which has several lines; shift one of them, such as "
                    f"{lines[first]!r}, or shift grouped(0)"
                )
            shifts[first] = FINITE.scalar(f"the shift of {name!r}")(x)
    return grouping, on_device(stack(*map(as_numpy, shifts)))


def inner_names(names: Names, entries: Sequence[object]) -> Names:
    """Each entry's lines under its own name. An entry of one line has only that name."""

    def of_entry(name: Hashable, entry: object) -> list[Names]:
        inner = getattr(entry, "lines", ONE_LINE)
        return [as_path(name) + as_path(x) for x in inner] if inner[1:] else [as_path(name)]

    return tuple(path for paths in map(of_entry, names, entries) for path in paths)


def spans_of(entries: Sequence[object]) -> list[range]:
    """The places of each entry's lines, if they follow one another."""
    ends = accumulate((len(getattr(entry, "lines", ONE_LINE)) for entry in entries), initial=0)
    return [range(*pair) for pair in pairwise(ends)]


def as_the_means(whole: Array, means: Array) -> Array:
    """`whole`, shared in proportion to `means`."""
    is_endless = means == jnp.inf
    sizes = jnp.where(is_endless.any(), is_endless, means)
    shared = times(ratio(sizes, sizes.sum(), 1 / len(sizes)), whole)
    return jnp.where(whole == jnp.inf, means, shared)


@cache
def subtotals(lines: Names) -> tuple[tuple[int, ...], ...]:
    """The groups of several lines, but not all, that some position in their tuples gives."""
    positions = range(-1, max(len(as_path(line)) for line in lines))
    groupings = [Grouping.of(lines, at) for at in positions] if len(positions) > 2 else []
    groups = (grouping.members([k]) for grouping in groupings for k in range(len(grouping.names)))
    return tuple(dict.fromkeys(group for group in groups if 1 < len(group) < len(lines)))


def as_index(names: Sequence[Hashable]) -> "pd.Index":
    """A pandas index. With tuples it is a MultiIndex, in which short names end in blanks."""
    import pandas as pd

    if (depth := max(len(as_path(name)) for name in names)) == 1:
        return pd.Index([as_path(name)[0] for name in names])
    return pd.MultiIndex.from_tuples([(*as_path(x), *[""] * depth)[:depth] for x in names])
