"""Match two inputs by their labels. A default index, or no label in common, goes by position."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxrisk.numerics.accuracy import warn

DataFrame = Any
"""Users' rows: a pandas, Polars or Arrow frame or column, a dict of columns, or an array."""

Labels = Sequence[Hashable] | None


def row_labels(x: DataFrame) -> Any:
    """The index of a pandas series or frame."""
    return x.index if hasattr(getattr(x, "index", None), "equals") else None


def column_labels(x: DataFrame) -> tuple[Hashable, ...] | None:
    """The keys of a dict, or the columns of a frame."""
    if isinstance(x, Mapping):
        return as_names(x)
    names = getattr(x, "column_names", None) if hasattr(x, "schema") else None  # Arrow's
    return as_names(x.columns if names is None else names) if hasattr(x, "columns") else None


def as_names(labels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """With Python's own numbers in the place of NumPy's, which a pytree would take for arrays."""

    def plain(x: Hashable) -> Hashable:
        if type(x) is tuple:
            return as_names(x)
        x = (
            x.astype("datetime64[us]")
            if isinstance(x, np.datetime64) and type(x.item()) is int
            else x
        )
        return x.item() if isinstance(x, np.generic) else x

    return tuple(map(plain, labels))


def is_default(labels: Sequence[Hashable]) -> bool:
    return all(type(label) is int and label == i for i, label in enumerate(labels))


def positions_of(wanted: Labels, labels: Labels, what: str) -> list[int] | None:
    """Where each of `wanted` is among `labels`, or None if the two go by position."""
    if wanted is None or labels is None or len(wanted) != len(labels):
        return None
    wanted, labels = list(wanted), list(labels)
    if wanted == labels or is_default(wanted) or is_default(labels):
        return None
    places = {label: i for i, label in enumerate(labels)}
    if len(places) == len(wanted) and places.keys() == set(wanted):
        return [places[label] for label in wanted]
    if not places.keys().isdisjoint(wanted):
        strays = [x for x in wanted if x not in places] or list(places.keys() - set(wanted))
        cause = f"only one of them has {strays[0]!r}" if strays else "some labels repeat"
        warn(
            f"{what} share labels, but are matched by position because {cause}; "
            "give both the same labels, or pass plain arrays"
        )
    return None


def aligned(x: DataFrame, reference: DataFrame, what: str) -> DataFrame:
    """`x`, with its rows in the order of those of `reference` if both have the same labels."""
    labels, wanted = row_labels(x), row_labels(reference)
    if labels is None or wanted is None or labels.equals(wanted):
        return x
    order = positions_of(wanted, labels, what)
    return x if order is None else x.iloc[order]


def aligned_column(x: DataFrame, reference: DataFrame, what: str) -> DataFrame:
    """`aligned`, for what are as a rule two columns of one frame.

    If only one of them was sorted, the other's default index may be meant as labels, or may not.
    """
    labels, wanted = row_labels(x), row_labels(reference)
    if isinstance(reference, Index) and reference.is_regrouped:
        return _regrouped(x, wanted, what)
    if labels is None or wanted is None or labels.equals(wanted):
        return x
    if (is_default(labels) or is_default(wanted)) and set(labels) == set(wanted):
        raise ValueError(
            f"{what} have the same row numbers in another order; sort both alike, or pass "
            "plain arrays to match them by position"
        )
    return aligned(x, reference, what)


def _regrouped(x: DataFrame, wanted: Any, what: str) -> DataFrame:
    """A column for claims that are no longer in the order of their table."""
    labels = row_labels(x)
    if labels is not None and wanted is not None and labels.is_unique and wanted.isin(labels).all():
        return x.loc[wanted]
    # A JAX array will have been worked out from the amounts.
    if np.iterable(x) and not isinstance(x, Array):
        warn(
            f"{what} are matched by position in Claims.amounts, which from_tables put in the order "
            "of the policies, and not in that of the claims' table; sort that table as the "
            "policies are, or use a pandas frame with a unique index and pass its columns"
        )
    return x


def aligned_together(
    inputs: Sequence[DataFrame], what: str, align: Callable[..., DataFrame] = aligned
) -> list[DataFrame]:
    """Each of `inputs`, in the order of the first that has labels."""
    reference = next((x for x in inputs if row_labels(x) is not None), None)
    return [align(x, reference, what) for x in inputs]


class Index:
    """The labels of some rows, as a static field that is no part of any program's key.

    If it `is_regrouped`, the rows are not in the order of the table that they came from.
    """

    def __init__(self, index: Any = None, is_regrouped: bool = False) -> None:
        self.index, self.is_regrouped = index, is_regrouped

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[type, tuple]:
        return Index, ()
