"""A table of measures, each with its split by line."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxrisk.losses.base import Losses
from jaxrisk.losses.simulated import SimulatedLosses
from jaxrisk.numerics.printing import as_html, as_text, show_amounts
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import AnyMeasure, Measure, check_measure
from jaxrisk.risk.errors import standard_error
from jaxrisk.risk.measures import Mean, StdDev, TVaR, VaR


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `report` gives.

    Attributes:
        measures: the name of each row.
        lines: the names of the lines.
        totals: each measure of the total.
        stderr: their standard errors, if the losses were simulated.
        shares: a row for each measure and a column for each line. It is NaN where there are none.
    """

    measures: tuple[str, ...]
    lines: tuple[Hashable, ...]
    totals: np.ndarray
    stderr: np.ndarray | None
    shares: np.ndarray

    def _columns(self) -> tuple[list[Hashable], np.ndarray]:
        errors = [] if self.stderr is None else [("stderr", self.stderr)]
        lines = [] if self.lines == ("total",) else zip(self.lines, self.shares.T, strict=True)
        names, columns = zip(("total", self.totals), *errors, *lines, strict=True)
        return list(names), np.column_stack(columns)

    def to_pandas(self) -> Any:
        """A data frame with a row for each measure, and columns for the total and the lines."""
        import pandas as pd

        names, values = self._columns()
        return pd.DataFrame(
            values, pd.Index(self.measures, name="measure"), pd.Index(names, tupleize_cols=False)
        )

    def _table(self) -> tuple[list[str], list[list[str]]]:
        """Many lines go down the page, and few across."""
        (names, values), measures = self._columns(), list(self.measures)
        names, cells = list(map(str, names)), show_amounts(values)
        header, labels, cells = (
            (names, measures, cells) if len(names) <= 8 else (measures, names, cells.T)
        )
        return ["", *header], [[label, *row] for label, row in zip(labels, cells, strict=True)]

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())


def report(losses: Losses, measures: Iterable[AnyMeasure] | AnyMeasure | None = None) -> Report:
    """Each measure of the total with its Euler shares, as a table that prints well.

    The default measures are the mean, the standard deviation, and VaR and TVaR at 0.99.

    >>> from jaxrisk import Losses, Mean, TVaR, report
    >>> years = Losses.from_sample({"fire": [8, 1, 0, 1], "wind": [2, 5, 1, 1]})
    >>> print(report(years, [Mean(), TVaR(0.5)]))
                 total     fire     wind
    Mean       4.75000  2.50000  2.25000
    TVaR(0.5)  8.00000  4.50000  3.50000
    """
    if not isinstance(losses, Losses):
        raise TypeError(f"report needs Losses, from aggregate or simulate, got {losses!r:.80}")
    chosen: Any = [Mean(), StdDev(), VaR(0.99), TVaR(0.99)] if measures is None else measures
    chosen = [chosen] if callable(chosen) else list(chosen)
    if not chosen:
        raise ValueError("report needs at least one measure")
    for measure in chosen:
        check_measure(measure)
    totals = np.array([measure(losses) for measure in chosen], float)
    shares = [
        _shares(measure, total, losses) for measure, total in zip(chosen, totals, strict=True)
    ]
    errors = None
    if isinstance(losses, SimulatedLosses):
        errors = np.array([standard_error(measure, losses) for measure in chosen])
    return Report(tuple(map(measure_name, chosen)), losses.lines, totals, errors, np.array(shares))


def _shares(measure: AnyMeasure, total: float, losses: Losses) -> Any:
    if len(losses.lines) == 1:
        return [total]
    if not np.isfinite(total) or (isinstance(measure, Measure) and not measure._is_homogeneous):
        return np.full(len(losses.lines), np.nan)
    return allocate(measure, losses)


def measure_name(measure: AnyMeasure) -> str:
    if not isinstance(measure, Measure):
        return getattr(measure, "__name__", type(measure).__name__)
    numbers = ", ".join(
        f"{float(x):.10g}" for x in jax.tree.leaves(measure) if isinstance(x, jax.Array)
    )
    return f"{type(measure).__name__}({numbers})" if numbers else type(measure).__name__
