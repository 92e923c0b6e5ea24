"""Columns reduced to their order: ranks, and the levels that tied values stand for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrisk.copulas.pattern import Pattern
from jaxrisk.numerics.checks import FINITE, Numbers, as_floats, as_rows, constant, named_matrix
from jaxrisk.numerics.labels import DataFrame, Labels, column_labels, row_labels


def ranks(data: Numbers) -> Numbers:
    """Each column's ranks over n + 1, with ties averaged. A frame or a dict keeps its labels.

    To fit a copula, pass the raw columns and `ranks=True`, which treats ties properly.

    >>> from jaxrisk import ranks
    >>> print(ranks([30, 10, 30, 20]))
    [0.7 0.2 0.7 0.4]
    """
    if not column_labels(data) and as_floats("the data", data).ndim == 1:
        levels = ranks(as_floats("the data", data)[:, None])[:, 0]
        index = row_labels(data)
        return levels if index is None else type(data)(np.asarray(levels), index, name=data.name)
    levels = RankTable.of(raw_columns(data)).mid_ranks()
    if (names := column_labels(data)) is None:
        return constant(levels.T)
    if isinstance(data, Mapping):
        return dict(zip(names, map(constant, levels), strict=True))
    if (index := row_labels(data)) is None:
        return type(data)(dict(zip(names, levels, strict=True)))
    return type(data)(levels.T, index, data.columns)


def raw_columns(data: DataFrame, wanted: Labels = None) -> np.ndarray:
    """A row for each of the data's columns, in the `wanted` order if their names match."""
    is_named = column_labels(data)
    matrix = named_matrix("the data", data, wanted)[1] if is_named else as_floats("the data", data)
    if not isinstance(matrix, np.ndarray):
        raise TypeError("ranks cannot be taken of traced data; pass the data from outside jit")
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            f"the data must be a table with one or more rows, got shape {matrix.shape}"
        )
    return np.array([as_rows(f"column {i}", x, len(x), FINITE) for i, x in enumerate(matrix.T)])


class RankTable(NamedTuple):
    """The distinct values of each column in turn, from its least.

    Attributes:
        values: which of them each column has in each row.
        starts: the first of each column.
        below, sizes: the weight of the rows that have less than it, and of those that have it.
        is_tied: whether it stands for an interval of levels.
    """

    values: np.ndarray
    weights: np.ndarray
    starts: np.ndarray
    below: np.ndarray
    sizes: np.ndarray
    is_tied: np.ndarray

    @staticmethod
    def of(columns: np.ndarray, weights: np.ndarray | None = None) -> "RankTable":
        """Every weight must be positive."""
        weights = np.ones(columns.shape[1]) if weights is None else weights
        codes = np.array([np.unique(column, return_inverse=True)[1] for column in columns])
        sizes = [np.bincount(column_codes, weights) for column_codes in codes]
        starts = np.cumsum([0, *map(len, sizes[:-1])])
        values, below = codes + starts[:, None], np.concatenate([x.cumsum() - x for x in sizes])
        is_tied = (np.concatenate(sizes) >= 2) | (np.bincount(values.ravel()) > 1)
        return RankTable(values, weights, starts, below, np.concatenate(sizes), is_tied)

    def mid_ranks(self) -> np.ndarray:
        return self._middles()[self.values]

    def _middles(self) -> np.ndarray:
        row = min(self.weights.mean(), 1)  # weights that add to one are not one row in all
        return (self.below + (self.sizes + row) / 2) / (self.weights.sum() + row)

    def top_ranks(self) -> np.ndarray:
        return (self.below + self.sizes)[self.values] / (self.weights.sum() + 1)

    def ends(self) -> np.ndarray:
        """The lowest and the highest level of each value (Li, Li, Qin and Yan 2020)."""
        tied = np.array([self.below, self.below + self.sizes]) / self.weights.sum()
        tied[0, self.starts], tied[1, self.starts - 1] = 0.0, 1.0
        return np.where(self.is_tied, tied, self._middles())

    def pattern(self) -> Pattern:
        """With one entry for each value."""
        (bottoms, tops), logit = self.ends(), lambda p: np.log((p + 1e-300) / (1 - p + 1e-300))
        is_narrow = self.is_tied & (logit(tops) - logit(bottoms) < Pattern.NARROW)
        return Pattern(self.is_tied, bottoms == 0, tops == 1, is_narrow)

    def distinct_rows(self, columns: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows of those columns, and which of them each row is."""
        values, firsts, kinds = self.values[list(columns)], np.empty(0, int), np.zeros((), int)
        for column in values:
            _, firsts, kinds = np.unique(kinds * len(self.sizes) + column, True, True)
        return values[:, firsts], kinds

    def with_order_of(self, draws: np.ndarray) -> "RankTable":
        """Rows that are in the order of `draws`, and have these ties (Kojadinovic 2017)."""
        values = np.empty(draws.shape, int)
        rising = np.repeat(np.arange(len(self.sizes)), self.sizes.round().astype(int))
        np.put_along_axis(values, np.argsort(draws), rising.reshape(draws.shape), 1)
        return self._replace(values=values, weights=np.ones(draws.shape[1]))

    def through_levels(self, slopes: np.ndarray) -> np.ndarray:
        """What one more of each row does to a sum, by moving the `ends` that have these slopes."""
        ends = self.ends()
        bottoms, tops = np.where((ends > 0) & (ends < 1), slopes[:, : ends.shape[1]], 0.0)
        # The sums run on into later columns, which adds the same to every row.
        moved = np.cumsum((bottoms + tops)[::-1])[::-1] - self.is_tied * bottoms
        return moved[self.values].sum(axis=0) / self.weights.sum()
