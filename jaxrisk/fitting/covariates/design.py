"""A table of covariates as a matrix, and the checks that its effects can be told apart."""

from collections.abc import Hashable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.numerics.checks import FINITE, Numbers, as_floats, as_rows
from jaxrisk.numerics.labels import DataFrame, Index, aligned_column, column_labels, row_labels

_COLLINEAR = 1e-10  # the share of a column's variance that the others must leave


class Column(NamedTuple):
    """A number, or else a category. That has an effect for each of its `levels` but the first."""

    name: Hashable
    levels: tuple[str, ...] | None

    @property
    def effects(self) -> list[str]:
        if self.levels is None:
            return [str(self.name)]
        return [f"{self.name}={level}" for level in self.levels[1:]]


def coded(
    table: DataFrame, reference: DataFrame = None, wanted: list[Column] | None = None
) -> tuple[list[Column], np.ndarray]:
    """The columns, and a matrix with a row for each effect. Its columns follow `reference`."""
    given = _named(table, reference)
    if wanted is not None and column_labels(table) is None and len(given) == len(wanted):
        given = dict(zip((column.name for column in wanted), given.values(), strict=True))
    if missing := [column.name for column in wanted or [] if column.name not in given]:
        raise ValueError(f"the covariates have no column {missing[0]!r}; they have {list(given)}")
    read = [_read(x.name, given[x.name], x) for x in wanted or []] or [
        _read(name, values, None) for name, values in given.items()
    ]
    if len({len(values) for _, values in read}) != 1:
        lengths = {column.name: len(values) for column, values in read}
        raise ValueError(f"the covariates need one or more columns of equal length, got {lengths}")
    rows = [
        [values] if column.levels is None else values == np.arange(1, len(column.levels))[:, None]
        for column, values in read
    ]
    return [column for column, _ in read], np.concatenate(rows, dtype=float)


def _named(table: DataFrame, reference: DataFrame) -> dict[Hashable, Numbers]:
    if (names := column_labels(table)) is None:
        if getattr(table, "name", None):
            return _named({table.name: table}, reference)
        table = aligned_column(table, reference, "the data and the covariates")
        matrix = table if isinstance(table, np.ndarray) else np.asarray(table, object)
        if matrix.ndim not in (1, 2):
            raise TypeError(f"the covariates must be a table, such as a dict, got {table!r:.80}")
        return {f"x{i}": values for i, values in enumerate(np.atleast_2d(matrix.T))}
    if len(set(names)) < len(names):
        raise ValueError(f"the covariates' columns must have different names, got {names}")
    labelled = (
        x for x in (reference, *(table[name] for name in names)) if row_labels(x) is not None
    )
    first = next(labelled, None)
    first = reference if isinstance(reference, Index) and reference.is_regrouped else first
    return {
        name: aligned_column(table[name], first, "the data and the covariates") for name in names
    }


def _read(name: Hashable, values: Numbers, wanted: Column | None) -> tuple[Column, np.ndarray]:
    """A column's numbers, or the position of each row's level."""
    values = _from_arrow(values)
    order, what = getattr(getattr(values, "dtype", None), "categories", None), f"column {name!r}"
    array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(f"{what} must be one column of values, got shape {array.shape}")
    is_text = array.dtype.kind in "OUS" and any(isinstance(x, str) for x in array)
    if not (is_text or order is not None) if wanted is None else wanted.levels is None:
        return Column(name, None), as_rows(what, as_floats(what, array), len(array), FINITE)

    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(x, len(seen)) for x in array.tolist()], int)
    for level, code in seen.items():
        if not isinstance(level, str) and str(level) in ("None", "nan", "<NA>", "NaT"):
            raise ValueError(f"{what} has a missing value at row {np.argmax(codes == code)}")
    found = [_label(level) for level in seen]
    in_order = [x for x in map(_label, [] if order is None else _listed(order)) if x in found]
    levels = wanted.levels if wanted else in_order if len(in_order) == len(found) else None
    levels = tuple(levels or sorted(set(found)))
    if strays := [level for level in found if level not in levels]:
        raise ValueError(f"{what} has the level {strays[0]!r}, which the fit did not see")
    if len(levels) == 1:
        raise ValueError(f"{what} has only the level {levels[0]!r}, so it has no effect to fit")
    places = {level: i for i, level in enumerate(levels)}
    return Column(name, levels), np.array([places[level] for level in found], int)[codes]


def _from_arrow(values: Numbers) -> Numbers:
    """An Arrow column of categories as pandas' own, whether it stands alone or in a frame."""
    kind = getattr(getattr(values, "dtype", None), "pyarrow_dtype", getattr(values, "type", None))
    if not hasattr(kind, "index_type"):
        return values
    return (values.array.__arrow_array__() if hasattr(values, "array") else values).to_pandas()


def _listed(categories: Any) -> list[Hashable]:
    """Polars orders the levels of an Enum, but not those of a Categorical."""
    return categories.to_list() if hasattr(categories, "to_list") else []


def _label(level: Hashable) -> str:
    return f"{level:.15g}" if isinstance(level, Real) and type(level) is not bool else str(level)


def check_levels(
    columns: list[Column], matrix: np.ndarray, claims: np.ndarray, prefix: str
) -> None:
    """Raise if no row of some level has any `claims`, since its effect would run away."""
    inside, effects = matrix @ (claims > 0), iter(range(len(matrix)))
    for column in columns:
        places = [next(effects) for _ in column.effects]
        levels, counts = column.levels, inside[places]
        if levels is None:
            values = matrix[places[0]]
            low, high = values.min(), values.max()
            if low == high or ((values > low) & (values < high)).any():
                continue
            levels = (f"{low:g}", f"{high:g}")
            counts = np.array([claims[values > low].astype(bool).sum()])
        for level, count in zip(
            levels, [np.count_nonzero(claims) - counts.sum(), *counts], strict=True
        ):
            if not count:
                raise ValueError(
                    f"the level {prefix}{column.name}={level} has no claims, or only censored "
                    "ones, so its effect has no estimate; merge it with another level, or leave "
                    "out its rows"
                )


def check_independent(names: list[str], products: np.ndarray) -> None:
    """Raise at the first effect that those before it make up. `products` are their correlations."""
    for i, name in enumerate(names):
        shares = np.linalg.solve(products[:i, :i], products[:i, i])
        if products[i, i] - shares @ products[:i, i] < _COLLINEAR:
            others = [x for x, share in zip(names, shares, strict=False) if abs(share) > 1e-6]
            cause = f"collinear with {', '.join(map(repr, others))}" if others else "constant"
            raise ValueError(
                f"the covariate {name!r} is {cause}, so its effect cannot be told apart"
                + ("" if others else " from the law's own mean, with which it is collinear")
                + "; leave it out"
            )
