"""Match the columns of a table to the lines of a portfolio, and choose their likelihood."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts.base import Count
from jaxrisk.distributions.printable import with_fields
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, likelihood_of
from jaxrisk.fitting.likelihoods.joint import (
    MOST_INTERVALS,
    CountsLikelihood,
    MixedLikelihood,
    PortfolioLikelihood,
    pattern_of,
)
from jaxrisk.fitting.likelihoods.sample import SampleLikelihood
from jaxrisk.models.lines import numbered_lines
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.numerics.checks import as_floats, named_columns
from jaxrisk.numerics.labels import (
    DataFrame,
    aligned_column,
    column_labels,
    is_default,
    positions_of,
)


@likelihood_of.register
def _(model: Portfolio, data: DataFrame, options: Options) -> Likelihood:
    options.allow(model, "weights", "censored", "upper")
    lines: dict[Any, Any] = dict(zip(model.lines, model.components, strict=True))
    for name, line in lines.items():
        if not isinstance(line, Distribution):
            raise TypeError(
                f"line {name!r} is a {type(line).__name__}, whose total has no density; fit it to "
                "its own claims, and fit the copula to the totals with ranks=True"
            )
    columns, labels = _line_columns(model, data)
    censored, upper = (
        _by_line(name, getattr(options, name), labels, data) for name in ("censored", "upper")
    )
    options_of = lambda name: replace(options, censored=censored.get(name), upper=upper.get(name))
    samples = tuple(
        SampleLikelihood.of(lines[x], columns[x], options_of(x), f"line {x!r}") for x in lines
    )
    if model.copula is None:
        return PortfolioLikelihood(samples)
    are_counts = all(isinstance(line, Count) for line in lines.values())
    if are_counts and len(lines) <= MOST_INTERVALS and not censored and not upper:
        return CountsLikelihood.of(samples)
    pattern = pattern_of(lines.values(), samples)
    for name, sample, is_interval in zip(lines, samples, pattern.is_interval, strict=True):
        if not is_interval[sample.zeros()].all():
            sample.refuse_zeros(f"line {name!r}", "a copula has no density at its edge")
    if pattern.is_interval.any():
        return MixedLikelihood.of(samples, model.copula, pattern)
    return PortfolioLikelihood(samples)


def _by_line(
    option: str, given: DataFrame, labels: dict[Hashable, Hashable], data: DataFrame
) -> dict[Any, Any]:
    """An option's column for each line that has one. `labels` are the lines' own in the data."""
    if given is None:
        return {}
    if (keys := column_labels(given)) is None:
        if (matrix := as_floats(option, given)).shape[1:] != (len(labels),):
            raise ValueError(
                f"for a Portfolio, {option} must be a dict: {{{next(iter(labels))!r}: column}}"
            )
        return dict(zip(labels, matrix.T, strict=True))
    lines = (
        dict(enumerate(labels)) | {x: line for line, x in labels.items()} | {x: x for x in labels}
    )
    if strays := [key for key in keys if key not in lines]:
        raise ValueError(f"{option} names {strays[0]!r}, but the lines are {list(labels)!r:.300}")
    rows = data[next(iter(labels.values()))] if column_labels(data) else None
    return {lines[key]: aligned_column(given[key], rows, f"the data and {option}") for key in keys}


def _line_columns(model: Portfolio, data: DataFrame) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Each line's column and its label. They go to named lines by name, or else by position."""
    labels = model.lines
    if (names := column_labels(data)) is not None:
        if model.lines != numbered_lines(len(model.lines)) or set(model.lines) <= set(names):
            if missing := [line for line in model.lines if line not in names]:
                raise ValueError(
                    f"the data has no column {missing[0]!r}; it has {list(names)!r:.300}"
                )
            columns = named_columns("the data", {line: data[line] for line in model.lines})
            return columns, {line: line for line in model.lines}
        named = named_columns("the data", data)
        order = positions_of(model.copula and model.copula.names, names, "the copula and the data")
        labels = names if order is None else [names[i] for i in order]
        columns = [named[label] for label in labels]
    else:
        matrix = as_floats("the data", data)
        columns = list(matrix.T if matrix.ndim == 2 else [matrix])
    if len(columns) != len(model.lines):
        raise ValueError(
            f"the data must have a column for each of {len(model.lines)} lines, got {len(columns)}"
        )
    return dict(zip(model.lines, columns, strict=True)), dict(zip(model.lines, labels, strict=True))


def named_after(data: DataFrame, model: Any) -> Any:
    """`model`, with the names of the data's columns on its copula, unless it has them already."""
    labels = column_labels(data)
    if labels and isinstance(model, Portfolio) and model.copula is not None:
        by_name = model.lines != numbered_lines(len(model.lines))
        copula = named_after(dict.fromkeys(model.lines if by_name else labels), model.copula)
        return with_fields(model, copula=copula)
    if not labels or not isinstance(model, Copula) or set(labels) == set(model.names or ()):
        return model
    return model if is_default(labels) else model._named(labels)
