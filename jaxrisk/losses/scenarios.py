"""The table of scenarios that a user brings."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.loss import Printable, Reading
from jaxrisk.distributions.tables.base import merge_ties
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.losses.base import of_scenarios, scaled_rows
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.models.base import ONE_LINE, numbered_lines
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import FINITE, Numbers, as_column, as_floats, constant, named_columns
from jaxrisk.numerics.labels import column_labels
from jaxrisk.numerics.tracing import known, nan_where
from jaxrisk.programs.stage import on_device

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
    """

    line_parts: Array
    line_squares: Array | None
    names: tuple[Hashable, ...] = eqx.field(static=True)

    @staticmethod
    def of(x: Numbers) -> "ScenarioLosses":
        lines, matrix = _named_matrix(x)
        xp = np if isinstance(matrix, np.ndarray) else jnp
        paths = len(matrix)
        by_total = lambda x: merge_ties(
            matrix.sum(axis=1), xp.column_stack([xp.ones(paths), x]), abs(matrix).sum(axis=1)
        )
        values, sums = by_total(matrix)
        probs, parts, squares = sums[:, 0] / paths, sums[:, 1:] / paths, None
        if known(matrix) is None:
            invalid = ~jnp.isfinite(matrix).all()
            values, probs = nan_where(invalid, values), nan_where(invalid, probs)
        if len(lines) > 1 and (len(values) < paths or known(matrix) is None):
            squares = on_device(by_total(matrix**2)[1][:, 1:] / paths)
        rows = Rows.of_atoms(on_device(values), on_device(probs))
        return ScenarioLosses(rows, constant(paths), None, on_device(parts), squares, lines)

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.names

    @property
    def diagnostics(self) -> ScenarioDiagnostics:
        return ScenarioDiagnostics(self.paths)

    def _parts(self) -> Array:
        return self.line_parts

    def _with_parts(self, parts: Array) -> "ScenarioLosses":
        return replace(self, line_parts=parts)

    def _squares_of_lines(self) -> Array:
        if self.line_squares is None:
            return ratio(self.line_parts**2, self.probs[:, None])
        return self.line_squares

    def _line_sums(self) -> LineSums:
        return LineSums(self.line_parts / self.paths, self._squares_of_lines() / self.paths)

    def _reduced(self, reading: Reading) -> "ScenarioLosses":
        return replace(self, line_parts=None, line_squares=None)

    def _scaled(self, c: Array) -> "ScenarioLosses":
        squares = None if self.line_squares is None else c**2 * self.line_squares
        rows, parts = scaled_rows(self.rows, c), c * self.line_parts
        return replace(self, rows=rows, line_parts=parts, line_squares=squares)

    def _has_gains(self) -> bool:
        return (values := known(self.values)) is not None and bool(values[0] < 0)

    def _mapped(self, function: Callable[[Array], Array]) -> "ScenarioLosses":
        """With a rising `function` of each total, which its lines share pro rata."""
        totals = function(self.values)
        kept = ratio(totals, self.values, 1.0)[:, None]
        columns = [self.probs, kept * self.line_parts, kept**2 * self._squares_of_lines()]
        values, sums = merge_ties(totals, jnp.column_stack(columns))
        rows, (parts, squares) = Rows.of_atoms(values, sums[:, 0]), jnp.split(sums[:, 1:], 2, 1)
        return replace(self, rows=rows, line_parts=parts, line_squares=squares)

    def _without_gains(self) -> Discrete:
        return Discrete(jnp.maximum(self.values, 0), self.probs)

    def _is_smoothed(self) -> Array:
        return self.paths >= _SMOOTHED_FROM


of_scenarios.register(object, ScenarioLosses.of)


def _named_matrix(x: Any) -> tuple[tuple[Hashable, ...], Any]:
    """The names of the lines, and a checked matrix with a column for each."""
    if column_labels(x) is not None:
        named = named_columns("the sample", x)
        names, columns = tuple(named), list(named.values())
        xp = np if all(isinstance(column, np.ndarray) for column in columns) else jnp
        return names, xp.column_stack(columns)
    matrix = as_floats("the sample", x)
    if matrix.ndim != 2 or not matrix.size:
        return ONE_LINE, _column("the sample", matrix)[:, None]
    FINITE.check("the sample", matrix)
    return numbered_lines(matrix.shape[1]), matrix


def _column(name: str, x: Any) -> Any:
    column = as_column(name, x)
    FINITE.check(name, column)
    return column
