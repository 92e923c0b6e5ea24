"""The table of scenarios that a user brings."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.loss import Printable
from jaxrisk.distributions.tables.base import merge_ties
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.losses.base import of_scenarios
from jaxrisk.losses.sampled import SampledLosses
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
    """One row for each distinct total."""

    names: tuple[Hashable, ...] = eqx.field(static=True)

    @staticmethod
    def of(x: Numbers) -> "ScenarioLosses":
        lines, matrix = _named_matrix(x)
        xp = np if isinstance(matrix, np.ndarray) else jnp
        paths = len(matrix)
        columns = xp.column_stack([xp.ones(paths), matrix])
        values, sums = merge_ties(matrix.sum(axis=1), columns, abs(matrix).sum(axis=1))
        probs = sums[:, 0] / paths
        if known(matrix) is None:
            invalid = ~jnp.isfinite(matrix).all()
            values, probs = nan_where(invalid, values), nan_where(invalid, probs)
        rows, parts = Rows.of_atoms(on_device(values), on_device(probs)), sums[:, 1:] / paths
        return ScenarioLosses(rows, on_device(parts), constant(paths), None, lines)

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.names

    @property
    def diagnostics(self) -> ScenarioDiagnostics:
        return ScenarioDiagnostics(self.paths)

    def _has_gains(self) -> bool:
        return (values := known(self.values)) is not None and bool(values[0] < 0)

    def _mapped(self, function: Callable[[Array], Array]) -> "ScenarioLosses":
        """With a rising `function` of each total, which its lines share pro rata."""
        totals = function(self.values)
        parts = self.line_parts * ratio(totals, self.values, 1.0)[:, None]
        values, sums = merge_ties(totals, jnp.column_stack([self.probs, parts]))
        return replace(self, rows=Rows.of_atoms(values, sums[:, 0]), line_parts=sums[:, 1:])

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
