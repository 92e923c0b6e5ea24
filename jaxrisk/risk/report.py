"""A table of measures, each with its split by line."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.distributions.loss import Loss
from jaxrisk.engines.aggregate import aggregate
from jaxrisk.engines.simulate import simulate
from jaxrisk.losses.base import Losses
from jaxrisk.models.base import Model, has_tail_mode, regrouped, rescaled
from jaxrisk.models.lines import Factors, GroupBy, Grouping, as_index, label_of
from jaxrisk.models.portfolio.layout import alike
from jaxrisk.numerics.accuracy import AccuracyWarning
from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.printing import Tabular, show_amounts
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import AnyMeasure, Measure, check_measure, one_number
from jaxrisk.risk.errors import standard_error
from jaxrisk.risk.measures import Mean, StdDev, TVaR, VaR

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Report(Tabular):
    """What `report` gives.

    Attributes:
        measures: the name of each row.
        lines: the names of the lines.
        totals: each measure of the total.
        stderr: their standard errors, if the losses were simulated.
        shares: a row for each measure and a column for each line. It is NaN where there are none.
        share_stderr: their standard errors, if the losses were simulated.
        standalone: each measure of each line on its own, if that was asked for.
        subtotals: for lines within lines, the same shares by the first part of their names.
    """

    measures: tuple[str, ...]
    lines: tuple[Hashable, ...]
    totals: np.ndarray
    stderr: np.ndarray | None
    shares: np.ndarray
    share_stderr: np.ndarray | None = None
    standalone: np.ndarray | None = None
    subtotals: "Report | None" = None

    @property
    def benefits(self) -> np.ndarray:
        """What each line gains by diversification: its stand-alone figure, less its share."""
        if self.standalone is None:
            raise ValueError("this report has no stand-alone figures; pass standalone=True")
        with np.errstate(invalid="ignore"):
            return self.standalone - self.shares

    def _in_rows(self) -> "Report":
        """With each measure's stand-alone figures and benefits as two more rows."""
        if self.standalone is None:
            return self
        alone, blank = self.standalone.sum(axis=1), lambda x: np.full_like(x, np.nan)
        mixed = lambda *rows: np.stack(rows, axis=1).reshape(-1, *rows[0].shape[1:])
        spaced = lambda x: None if x is None else mixed(x, blank(x), blank(x))
        names = tuple(name + end for name in self.measures for end in ("", " alone", " benefit"))
        with np.errstate(invalid="ignore"):
            totals = mixed(self.totals, alone, alone - self.totals)
        shares = mixed(self.shares, self.standalone, self.benefits)
        groups = self.subtotals
        subtotals = groups and replace(
            groups, shares=spaced(groups.shares), share_stderr=spaced(groups.share_stderr)
        )
        errors = spaced(self.stderr), spaced(self.share_stderr)
        return Report(names, self.lines, totals, errors[0], shares, errors[1], None, subtotals)

    def _with_subtotals(self) -> "Report":
        """Each group of several lines comes before them, as one more line."""
        if (subtotals := self.subtotals) is None:
            return self
        names, order, grouping = self.lines + subtotals.lines, [], Grouping.of(self.lines, 0)
        for k in range(len(subtotals.lines)):
            members = grouping.members([k])
            order += [len(self.lines) + k] * (len(members) > 1) + list(members)
        both = lambda x, y: None if x is None else np.hstack([x, y])[:, order]
        shares = both(self.shares, subtotals.shares)
        errors = both(self.share_stderr, subtotals.share_stderr)
        return replace(
            self, lines=tuple(names[i] for i in order), shares=shares, share_stderr=errors
        )

    def _columns(self, errors: bool = False) -> tuple[list[Hashable], np.ndarray]:
        """With `errors`, those of the shares stand in their place."""
        shares: Any = self.share_stderr if errors else self.shares
        stderr = [] if self.stderr is None else [("stderr", self.stderr)]
        lines = [] if self.lines == ("total",) else zip(self.lines, shares.T, strict=True)
        names, columns = zip(("total", self.totals), *stderr, *lines, strict=True)
        return list(names), np.column_stack(columns)

    def to_pandas(self, errors: bool = False) -> "pd.DataFrame":
        """A data frame with a row for each measure, and columns for the total and the lines.

        With `errors`, the lines' columns hold the standard errors of their shares. Lines within
        lines give the columns a MultiIndex, with no subtotals, so that they still add up.
        """
        import pandas as pd

        if errors and self.share_stderr is None:
            raise ValueError("only a report of simulated losses has standard errors")
        names, values = (table := self._in_rows())._columns(errors)
        return pd.DataFrame(values, pd.Index(table.measures, name="measure"), as_index(names))

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        """Many lines go down the page, and few across."""
        shown = self._in_rows()._with_subtotals()
        (names, values), measures = shown._columns(), list(shown.measures)
        names, cells = list(map(label_of, names)), show_amounts(values)
        if shown.share_stderr is not None:
            of_shares = shown._columns(errors=True)[1]
            errors = show_amounts(np.vstack([values, of_shares]))[len(values) :]
            cells[:, 2:] += np.where(errors == "", "", " +- " + errors)[:, 2:]
        is_across = len(names) <= 8 and not self.subtotals
        header, labels, cells = (
            (names, measures, cells) if is_across else (measures, names, cells.T)
        )
        return ["", *header], [[label, *row] for label, row in zip(labels, cells, strict=True)], ""


def report(
    losses: Losses,
    measures: Mapping[str, AnyMeasure] | Iterable[AnyMeasure] | AnyMeasure | None = None,
    *,
    by: GroupBy | None = None,
    standalone: bool = False,
) -> Report:
    """Each measure of the total with its Euler shares, as a table that prints well.

    Args:
        losses: what `aggregate`, `simulate` or `Losses.from_sample` gave.
        measures: a list, or a dict from names to measures. By default they are the mean, the
            standard deviation, and VaR and TVaR at 0.99.
        by: how to add the lines into groups, as for `grouped`.
        standalone: whether each measure also gets a row for the lines on their own, and one for
            what they gain by diversification. A line is exact if it can be, or else simulated.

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
    named = chosen if isinstance(chosen, Mapping) else None
    chosen = [chosen] if callable(chosen) else list(chosen if named is None else named.values())
    losses = losses if by is None else losses.grouped(by)
    if not chosen:
        raise ValueError("report needs at least one measure")
    for measure in chosen:
        check_measure(measure)
    totals = np.array([one_number(measure(losses)) for measure in chosen], float)
    shares = [
        _shares(measure, total, losses) for measure, total in zip(chosen, totals, strict=True)
    ]
    names = tuple(map(measure_name, chosen) if named is None else map(str, named))
    alone = _standalone(chosen, losses, totals) if standalone else None
    errors = (
        np.array([standard_error(x, losses) for x in chosen]) if losses._is_simulated() else None
    )

    def of_lines(losses: Losses, shares: np.ndarray) -> Report:
        return Report(
            names, losses.lines, totals, errors, shares, _errors(chosen, losses, shares, errors)
        )

    by_line, classes = of_lines(losses, np.array(shares)), Grouping.of(losses.lines, 0)
    if 1 < len(classes.names) < len(losses.lines):
        sums = [
            by_line.shares[:, classes.members([k])].sum(axis=1) for k in range(len(classes.names))
        ]
        by_line = replace(by_line, subtotals=of_lines(losses.grouped(0), np.column_stack(sums)))
    return replace(by_line, standalone=alone)


def _errors(
    measures: list[AnyMeasure], losses: Losses, shares: np.ndarray, of_totals: np.ndarray | None
) -> np.ndarray | None:
    if of_totals is None:
        return None
    errors = np.where(np.isnan(shares), np.nan, of_totals[:, None])
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # as for the totals
        for i in np.flatnonzero(~np.isnan(shares[:, 0]) & (len(losses.lines) > 1)):
            errors[i] = standard_error(measures[i], losses, by_line=True)
    return errors


def _standalone(measures: list[AnyMeasure], losses: Losses, totals: np.ndarray) -> np.ndarray:
    if (count := len(losses.lines)) == 1:
        return totals[:, None]
    source, unit, level, draw = losses._each_line()
    draw = draw or (lambda x: simulate(x, jax.random.key(0), 10**6, tail=has_tail_mode(x)))
    level = max(
        float(x) for x in [level, *(x.level for x in measures if isinstance(x, VaR | TVaR))]
    )
    parts = [source._part((i,)) for i in range(count)] if isinstance(source, Model) else source

    def law_of(i: int) -> Loss:
        if (part := parts[i]) is not None:
            with suppress(NeedsSimulation):
                return aggregate(part, level=level) if isinstance(part, Model) else part
        # With factors of 0 and 1, every line shares one program.
        only = Factors(tuple(range(count)), tuple(map(constant, np.arange(count) == i)))
        return draw(regrouped(rescaled(source, only), Grouping.total(losses.lines), None))

    def figures(law: Any) -> list[Any]:
        return [measure(law if unit == 1 else law.scaled(unit)) for measure in measures]

    kept, kinds = alike(parts, [i if part is None else -1 for i, part in enumerate(parts)])
    return np.array([figures(law_of(i)) for i in kept], float)[kinds].T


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
