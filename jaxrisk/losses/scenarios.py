"""The table of scenarios that a user brings."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.moments import Reading
from jaxrisk.distributions.printable import Printable
from jaxrisk.distributions.tables.base import merge_ties
from jaxrisk.distributions.tables.rows import Rows, scaled_rows
from jaxrisk.losses.base import OwnLines, of_scenarios
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.models.base import Model
from jaxrisk.models.events.events import Events
from jaxrisk.models.lines import (
    ONE_LINE,
    Factors,
    Grouping,
    Names,
    as_vector,
    group_matrix,
    numbered_lines,
)
from jaxrisk.models.years.listing import of_scenarios_with_gains
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import (
    FINITE,
    NON_NEGATIVE,
    Floats,
    Numbers,
    as_column,
    as_floats,
    as_rows,
    constant,
    named_matrix,
)
from jaxrisk.numerics.labels import DataFrame, aligned_column, column_labels
from jaxrisk.numerics.tracing import as_numpy, known, nan_throughout, refuse
from jaxrisk.programs import is_concrete, on_device, stage

_SMOOTHED_FROM = 200


@final
class ScenarioDiagnostics(Printable):
    """The size of a table from `Losses.from_sample`: its number of `paths`."""

    paths: Array


@final
class ScenarioLosses(SampledLosses):
    """One row for each distinct total.

    Attributes:
        line_squares: E[X_i**2; row]. With one line or no ties, it follows from the parts.
        crosses: with weights, E[X_i; row] in which each scenario counts by its weight once more,
            over the mean weight. The same then goes for `line_squares`.
        tied: if the rows have merged any, the scenarios and their chances.
        is_law: whether they are all the years of a table, and no sample.
    """

    line_parts: Array
    line_squares: Array | None
    names: tuple[Hashable, ...] = eqx.field(static=True)
    crosses: Array | None = None
    tied: tuple[Array, Array] | None = None
    is_law: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(x: Numbers, weights: Numbers | None = None) -> "ScenarioLosses":
        lines, matrix = _lines_and_matrix(x)
        counts = _relative_weights(weights, x, len(matrix))
        return ScenarioLosses._of(lines, matrix, counts, weights is not None)

    @staticmethod
    def of_law(lines: Names, matrix: Array, probs: Array) -> "ScenarioLosses":
        if is_concrete((matrix, probs)):
            is_possible = np.asarray(probs) > 0
            matrix, probs = (np.asarray(x)[is_possible] for x in (matrix, probs))  # pyright: ignore[reportAssignmentType]
        return replace(ScenarioLosses._of(lines, matrix, probs * len(probs), True), is_law=True)

    @staticmethod
    def _of(lines: Names, matrix: Any, counts: Any, is_weighted: bool) -> "ScenarioLosses":
        """`counts` are the weights over their mean."""
        paths, counts = len(matrix), counts[:, None]
        xp = np if isinstance(matrix, np.ndarray) and isinstance(counts, np.ndarray) else jnp
        by_total = lambda *columns: merge_ties(
            matrix.sum(axis=1), xp.hstack([counts, *columns]), abs(matrix).sum(axis=1)
        )
        values, sums = by_total(counts * matrix, *[counts**2] * is_weighted)
        probs, parts = sums[:, 0] / paths, sums[:, 1 : len(lines) + 1] / paths
        if known(matrix) is None:
            invalid = ~jnp.isfinite(matrix).all()
            values, probs = nan_throughout(invalid, (values, probs))
        rows = Rows.of_atoms(on_device(values), on_device(probs))
        squares = on_device(sums[:, -1] / paths**2) if is_weighted else None
        losses = ScenarioLosses(rows, constant(paths), squares, on_device(parts), None, lines)
        if len(lines) == 1 or (len(values) == paths and known(matrix) is not None):
            return losses
        sums = by_total((counts * matrix) ** 2, counts**2 * matrix)[1][:, 1:] / paths
        squares, crosses = map(on_device, xp.split(sums, 2, axis=1))
        tied = on_device(matrix), on_device(counts[:, 0] / paths)
        return replace(
            losses, line_squares=squares, crosses=crosses if is_weighted else None, tied=tied
        )

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.names

    @property
    def diagnostics(self) -> ScenarioDiagnostics:
        return ScenarioDiagnostics(self.paths)

    def _changed(self, lines: Names, change: Callable[[Floats], Floats]) -> "ScenarioLosses":
        """With `change` made to the matrix of scenarios."""
        scenarios = self._scenarios()
        amounts, chances = map(np.asarray, scenarios) if is_concrete(scenarios) else scenarios
        new = ScenarioLosses._of(
            lines, change(amounts), chances * len(chances), self.squares is not None
        )
        return replace(new, is_law=self.is_law)

    def _each_line(self) -> OwnLines:
        column = lambda i: self._changed(ONE_LINE, lambda x: x[:, i : i + 1])
        return OwnLines(list(map(column, range(len(self.lines)))))

    def _regrouped(self, grouping: Grouping) -> "ScenarioLosses":
        if len(self.lines) == 1:
            return replace(self, names=grouping.names)
        matrix = group_matrix(grouping.targets, len(grouping.names))
        return self._changed(grouping.names, lambda amounts: amounts @ matrix.T)

    def _scaled_lines(self, factors: Factors) -> "ScenarioLosses":
        if len(self.lines) == 1:  # its scenarios may have been merged, and it has no factor
            return self
        vector = _vector(factors.each())
        return self._changed(self.lines, lambda x: x * as_numpy(vector))

    def _parts(self) -> Array:
        return self.line_parts

    def _with_parts(self, parts: Array) -> "ScenarioLosses":
        return replace(self, line_parts=parts)

    def _line_sums(self) -> LineSums:
        probs, parts = self.probs[:, None], self.line_parts
        # With no ties, a row's one scenario has a weight of its probability.
        crosses = parts / self.paths if self.squares is None else parts * probs
        crosses = crosses if self.crosses is None else self.crosses / self.paths
        if self.line_squares is None:
            return LineSums(crosses, crosses * ratio(parts, probs))
        return LineSums(crosses, self.line_squares / self.paths)

    def _reduced(self, reading: Reading) -> "ScenarioLosses":
        return replace(self, line_parts=None, line_squares=None, crosses=None, tied=None)

    def _scaled(self, c: Array) -> "ScenarioLosses":
        scaled = lambda x, power=1: None if x is None else c**power * x
        return replace(
            self,
            rows=scaled_rows(self.rows, c),
            line_parts=scaled(self.line_parts),
            line_squares=scaled(self.line_squares, 2),
            crosses=scaled(self.crosses),
            tied=self.tied and (scaled(self.tied[0]), self.tied[1]),
        )

    def _with_lines(self) -> Model:
        amounts, chances = self._scenarios()
        if (seen := known(amounts)) is not None and seen.min() < 0:
            return of_scenarios_with_gains(amounts, chances, self.names)
        return Events.of(amounts, chances, self.names)

    def _scenarios(self) -> tuple[Array, Array]:
        """Their amounts by line, and their chances."""
        if self.tied is None and self.line_squares is not None:
            raise ValueError(
                "these losses were saved without their tied scenarios; build them again"
            )
        return self.tied or (_each(self.line_parts, self.probs), self.probs)

    def _is_a_law(self) -> bool:
        return self.is_law

    def _is_smoothed(self) -> Array:
        return (self.paths >= _SMOOTHED_FROM) & (not self.is_law)


of_scenarios.register(object, ScenarioLosses.of)

_vector = stage(as_vector)
_each = stage(lambda parts, probs: ratio(parts, probs[:, None]))


def _relative_weights(weights: Numbers | None, x: DataFrame, paths: int) -> Floats:
    """Each weight over their mean."""
    if weights is None:
        return np.ones(paths)
    labelled = next(iter(x.values())) if isinstance(x, Mapping) else x
    weights = aligned_column(weights, labelled, "the sample and its weights")
    column = as_rows("weights", weights, paths, NON_NEGATIVE)
    refuse((largest := column.max()) == 0, "weights are all zero; some scenario must be possible")
    return column / largest / (column / largest).mean()


def _lines_and_matrix(x: DataFrame) -> tuple[tuple[Hashable, ...], Floats]:
    """The names of the lines, and a checked matrix with a column for each."""
    if column_labels(x) is not None:
        return named_matrix("the sample", x)
    matrix = as_floats("the sample", x)
    if matrix.ndim != 2 or not matrix.size:
        FINITE.check("the sample", column := as_column("the sample", matrix))
        return ONE_LINE, column[:, None]
    FINITE.check("the sample", matrix)
    return numbered_lines(matrix.shape[1]), matrix
