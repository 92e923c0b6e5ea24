"""The likelihood of a table with one column for each coordinate of a copula."""

from typing import final

import numpy as np
from jax import Array

from jaxrisk.copulas.archimedean.generator import Generator
from jaxrisk.copulas.base import Copula, CopulaDensity, levels_of, points_for, with_density
from jaxrisk.fitting.copula_starts import copula_start
from jaxrisk.fitting.likelihoods.base import (
    Likelihood,
    Options,
    fingerprint,
    likelihood_of,
    weighted_total,
)
from jaxrisk.fitting.likelihoods.ranks import RankLikelihood
from jaxrisk.fitting.ranks.table import RankTable
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import named_columns
from jaxrisk.numerics.labels import DataFrame, column_labels
from jaxrisk.numerics.loops.chunking import sum_by_chunks
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.numerics.tracing import known

_MOST_TIED_PAIRS = 0.05  # as a share of all the pairs of rows


@final
class CopulaLikelihood(Likelihood):
    points: Array
    weights: Array

    def __call__(self, model: CopulaDensity) -> Array:
        def of_chunk(copula: CopulaDensity, weights: Array, columns: Array) -> Array:
            return weighted_total(weights, copula._logpdf(levels_of(columns.T)))

        return sum_by_chunks(of_chunk, model, model._row_cost(), self.weights, self.points.T)

    def start(self, model: Copula) -> Copula:
        return copula_start(model, np.asarray(self.points)[np.asarray(self.weights) > 0])

    def table(self) -> RankTable:
        used = np.asarray(self.weights) > 0
        return RankTable.of(np.asarray(self.points)[used].T, np.asarray(self.weights)[used])

    def fingerprint(self, model: Copula) -> list[float]:
        return fingerprint(self.weights, *np.asarray(self.points).T, *np.asarray(self.points).T)

    def check_fits(self, model: Copula) -> None:
        points = np.asarray(self.points)[np.asarray(self.weights) > 0]
        for column, levels in enumerate(points.T):
            sizes = np.unique(levels, return_counts=True)[1]
            if sizes @ (sizes - 1) > _MOST_TIED_PAIRS * len(levels) ** 2:
                warn(
                    f"column {column} has many ties ({sizes.max():,} of {len(levels):,} rows share "
                    "one level), which bias a copula's fit; pass ranks=True, which takes "
                    "each tie as an interval"
                )
                return


@likelihood_of.register
def _(model: Generator, data: DataFrame, options: Options) -> Likelihood:
    raise TypeError(f"a generator is fitted in a copula, such as Archimedean({model!r}, 2)")


@likelihood_of.register
def _(model: Copula, data: DataFrame, options: Options) -> Likelihood:
    options.allow(model := with_density(model), "weights", "ranks")
    if options.ranks is not None:
        return RankLikelihood.of(model, data, options)
    if column_labels(data):
        data = named_columns("the data", data)
    try:
        points = points_for(model, data).reshape(-1, model.dimension)
    except ValueError as error:
        hint = "; for raw amounts, pass ranks=True" if "in [0, 1]" in str(error) else ""
        raise ValueError(f"{error}{hint}") from None
    if not len(points):
        raise ValueError("the data is empty; it needs at least one row")
    if (seen := known(points)) is not None and ((seen == 0) | (seen == 1)).any():
        row, column = np.argwhere((seen == 0) | (seen == 1))[0]
        raise ValueError(
            f"u must be strictly between 0 and 1 for a likelihood, got {seen[row, column]:g} in "
            f"row {row}, column {column}; divide ranks by n + 1, not by n"
        )
    return CopulaLikelihood(padded(points), padded(options.row_weights(len(points)), 0.0))
