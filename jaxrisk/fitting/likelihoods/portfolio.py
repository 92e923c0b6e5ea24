"""The likelihood of a table with one column for each line of a portfolio."""

from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts.base import Count
from jaxrisk.distributions.loss import with_fields
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, likelihood_of, weighted_total
from jaxrisk.fitting.likelihoods.copula import copula_start
from jaxrisk.fitting.likelihoods.sample import SampleLikelihood
from jaxrisk.models.base import numbered_lines
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.numerics.checks import as_floats, named_columns
from jaxrisk.numerics.labels import column_labels, is_default, positions_of
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.special.logspace import Interval, LogTails
from jaxrisk.numerics.tracing import nan_where
from jaxrisk.programs.memo import is_concrete
from jaxrisk.programs.stage import on_device

_MOST_COUNT_LINES = 10


class PortfolioLikelihood(Likelihood):
    """One sample for each line, whose rows go together."""

    samples: tuple[SampleLikelihood, ...]

    def __call__(self, model: Portfolio) -> Array:
        pairs: Stacks[Any] = Stacks.of(list(zip(model.components, self.samples, strict=True)))
        margins = lambda: pairs.collect(lambda pair, _: pair[1](pair[0]), in_turn=True).sum()
        if model.copula is None:
            return margins()
        levels = pairs.collect(lambda pair, _: pair[0]._log_tails(pair[1].values), in_turn=True)
        return margins() + weighted_total(self.weights, model.copula._logpdf(levels))

    @property
    def weights(self) -> Array:
        return self.samples[0].weights

    def start(self, model: Portfolio) -> Portfolio:
        from scipy.stats import rankdata  # it takes half a second to import

        lines = [
            sample.start(line) for line, sample in zip(model.components, self.samples, strict=True)
        ]
        used = np.asarray(self.weights) > 0
        table = np.column_stack([np.asarray(sample.values)[used] for sample in self.samples])
        copula = model.copula and copula_start(
            model.copula, rankdata(table, axis=0) / (len(table) + 1)
        )
        return Portfolio(dict(zip(model.lines, lines, strict=True)), copula)

    def check_zeros(self, model: Portfolio) -> None:
        for name, line, sample in zip(model.lines, model.components, self.samples, strict=True):
            sample.check_zeros(line, f"line {name!r}")

    def check_fits(self, model: Portfolio) -> None:
        for line, sample in zip(model.components, self.samples, strict=True):
            sample.check_fits(line)


@final
class CountsLikelihood(PortfolioLikelihood):
    """Counts under a copula. `cells` has each distinct row as a column, with its total weight."""

    cells: Array
    cell_weights: Array

    @staticmethod
    def of(samples: tuple[SampleLikelihood, ...]) -> "CountsLikelihood":
        columns, weights = [sample.values for sample in samples], samples[0].weights
        if not is_concrete(samples):
            return CountsLikelihood(samples, jnp.stack(columns), weights)
        rows, places = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        weights = np.bincount(places.ravel(), np.asarray(weights))
        # Padding repeats the last row, which should not be a rare and costly one.
        order = np.argsort(weights)
        cells = on_device(np.asarray(padded(rows[order], least=8)).T)
        return CountsLikelihood(samples, cells, padded(weights[order], 0.0, least=8))

    def __call__(self, model: Any) -> Array:
        def of_line(line: Count, column: Array) -> tuple[LogTails, Array]:
            counts = self.cells[column]
            levels = line._log_tails(counts - np.array([[1], [0]]))
            return levels, line._logpmf(counts) == -jnp.inf

        levels, impossible = model._stacks().collect(of_line, in_turn=True)
        impossible = impossible.any(axis=0)
        box = Interval(levels.at(np.s_[:, 0]), levels.at(np.s_[:, 1]))
        # The whole cube stands in for a box that is empty.
        zeros = LogTails.zeros_like(box.top)
        box = Interval(
            zeros.where(impossible, box.bottom), zeros.flipped().where(impossible, box.top)
        )
        logs = jnp.where(impossible, -jnp.inf, model.copula._log_box(box))
        return nan_where(jnp.isnan(self.cells).any(), weighted_total(self.cell_weights, logs))


@likelihood_of.register
def _(model: Portfolio, data: Any, options: Options) -> Likelihood:
    options.allow(model, "weights")
    lines: dict[Any, Any] = dict(zip(model.lines, model.components, strict=True))
    for name, line in lines.items():
        if not isinstance(line, Distribution):
            raise TypeError(
                f"line {name!r} is a {type(line).__name__}, whose total has no density; fit it to "
                "its own claims, and fit the copula to the ranks of the totals"
            )
    counts = [isinstance(line, Count) for line in model.components]
    fits = all(counts) and len(counts) <= _MOST_COUNT_LINES
    if (
        model.copula is not None
        and not fits
        and any(line._has_point_masses() for line in lines.values())
    ):
        raise TypeError(
            "under a copula the lines must all be continuous, or all be counts "
            f"and at most {_MOST_COUNT_LINES}"
        )
    columns = _line_columns(model, data)
    samples = tuple(
        SampleLikelihood.of(lines[name], columns[name], options, f"line {name!r}") for name in lines
    )
    if model.copula is not None and not fits:
        for name, sample in zip(lines, samples, strict=True):
            sample.refuse_zeros(f"line {name!r}", "a copula has no density at its edge")
    kind = CountsLikelihood.of if fits and model.copula is not None else PortfolioLikelihood
    return kind(samples)


def _line_columns(model: Portfolio, data: Any) -> dict[Any, Any]:
    """Columns go to named lines by name, and to numbered lines by position."""
    if (names := column_labels(data)) is not None:
        if model.lines != numbered_lines(len(model.lines)) or set(model.lines) <= set(names):
            if missing := [line for line in model.lines if line not in names]:
                raise ValueError(
                    f"the data has no column {missing[0]!r}; it has {list(names)!r:.300}"
                )
            return named_columns("the data", {line: data[line] for line in model.lines})
        columns = list(named_columns("the data", data).values())
        order = positions_of(model.copula and model.copula.names, names, "the copula and the data")
        columns = columns if order is None else [columns[i] for i in order]
    else:
        matrix = as_floats("the data", data)
        columns = list(matrix.T if matrix.ndim == 2 else [matrix])
    if len(columns) != len(model.lines):
        raise ValueError(
            f"the data must have a column for each of {len(model.lines)} lines, got {len(columns)}"
        )
    return dict(zip(model.lines, columns, strict=True))


def named_after(data: Any, model: Any) -> Any:
    """`model`, with the names of the data's columns on its copula, unless it has them already."""
    labels = column_labels(data)
    if labels and isinstance(model, Portfolio) and model.copula is not None:
        by_name = model.lines != numbered_lines(len(model.lines))
        copula = named_after(dict.fromkeys(model.lines if by_name else labels), model.copula)
        return with_fields(model, copula=copula)
    if not labels or not isinstance(model, Copula) or set(labels) == set(model.names or ()):
        return model
    return model if is_default(labels) else model._named(labels)
