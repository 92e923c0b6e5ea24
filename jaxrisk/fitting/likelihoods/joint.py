"""The joint likelihood of lines: continuous ones, counts, or any mix with atoms and censoring."""

from collections.abc import Iterable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.copulas.base import Copula, with_density
from jaxrisk.copulas.pattern import Pattern
from jaxrisk.distributions.base import Distribution, WithAtoms, WithDensity
from jaxrisk.distributions.counts.base import Count
from jaxrisk.distributions.derived.base import Composite
from jaxrisk.fitting.copula_starts import copula_start
from jaxrisk.fitting.likelihoods.base import Likelihood, fingerprint, weighted_total
from jaxrisk.fitting.likelihoods.sample import SampleLikelihood
from jaxrisk.fitting.ranks.table import RankTable
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.loops.padding import with_spare
from jaxrisk.numerics.loops.stacking import Stacks, stack
from jaxrisk.numerics.special.logspace import LOG_IMPOSSIBLE, Interval, LogTails
from jaxrisk.numerics.tracing import as_known, as_numpy, known, nan_where
from jaxrisk.programs import is_concrete, on_device

MOST_INTERVALS = 10


class PortfolioLikelihood(Likelihood):
    """One sample for each line, whose rows go together."""

    samples: tuple[SampleLikelihood, ...]

    def __call__(self, model: Portfolio) -> Array:
        pairs: Stacks[Any] = Stacks.of(list(zip(model.components, self.samples, strict=True)))
        margins = pairs.collect(lambda pair, _: pair[1](pair[0]), in_turn=True).sum()
        if model.copula is None:
            return margins
        levels = pairs.collect(lambda pair, _: pair[0]._log_tails(pair[1].values), in_turn=True)
        total = margins + weighted_total(self.weights, with_density(model.copula)._logpdf(levels))
        # Under tracing nothing has refused a zero, or seen that it is an atom.
        values = jnp.stack([sample.values for sample in self.samples])
        return nan_where(((values == 0) & (self.weights > 0)).any(), total)

    @property
    def weights(self) -> Array:
        return self.samples[0].weights

    def start(self, model: Portfolio) -> Portfolio:
        lines = [
            sample.start(line) for line, sample in zip(model.components, self.samples, strict=True)
        ]
        used = np.asarray(self.weights) > 0
        table = RankTable.of(np.array([np.asarray(x.values)[used] for x in self.samples]))
        copula = model.copula and copula_start(model.copula, table.mid_ranks().T)
        return Portfolio(dict(zip(model.lines, lines, strict=True)), copula)

    def fingerprint(self, model: Portfolio) -> list[float]:
        pairs = zip(self.samples, model.components, strict=True)
        columns = (sample.as_one_column() for sample in jax.device_get(self.samples))
        atoms = sum(sample.fingerprint(line)[1] for sample, line in pairs)
        return [fingerprint(self.weights, *columns)[0], atoms]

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
        rows, weights = _distinct_rows(samples)
        cells = stack(*(as_numpy(sample.values)[rows] for sample in samples))
        return CountsLikelihood(samples, on_device(cells), on_device(weights))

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


@final
class MixedLikelihood(PortfolioLikelihood):
    """Lines under a copula, some of whose values are atoms or censored, and so are intervals.

    Attributes:
        rows, row_weights: the distinct rows, and their total weights.
        cells: the copula's layout for them.
        is_interval: the values that the layout takes for intervals. Under tracing that includes
            all that may be atoms.
    """

    rows: Array
    row_weights: Array
    cells: Any
    is_interval: Array

    @staticmethod
    def of(
        samples: tuple[SampleLikelihood, ...], copula: Copula, pattern: Pattern
    ) -> "MixedLikelihood":
        rows, weights = _distinct_rows(samples)
        pattern = pattern.changed(lambda flags: flags[:, rows])
        if (most := pattern.is_interval.sum(axis=0).max()) > MOST_INTERVALS:
            raise TypeError(
                f"under a copula a row may have at most {MOST_INTERVALS} counts, atoms and "
                f"censored values, but one has {most}; fit the copula alone, with ranks=True"
            )
        laid_out = rows, weights, with_density(copula)._cells(pattern), pattern.is_interval
        return MixedLikelihood(samples, *jax.tree.map(on_device, laid_out))

    def __call__(self, model: Any) -> Array:
        def of_line(
            pair: tuple[Distribution, SampleLikelihood], _: Array
        ) -> tuple[Array, Array, Interval]:
            line, sample = pair[0], jax.tree.map(lambda x: x[self.rows], pair[1])
            is_point, box = sample.is_exact() & ~sample.at_atoms(line), sample.levels(line)
            box = box._replace(bottom=box.top.where(is_point, box.bottom))
            is_possible = is_point | (box.log_width > LOG_IMPOSSIBLE / 2)
            logs = jnp.where(is_possible, 0.0, -jnp.inf)
            return jnp.where(is_point, sample.exact_logs(line), logs), is_point, box

        pairs: Stacks[Any] = Stacks.of(list(zip(model.components, self.samples, strict=True)))
        logs, is_point, box = pairs.collect(of_line, in_turn=True)
        box, log_widths = box.widened(is_point & self.is_interval)
        # A middling interval stands in for one that is empty.
        middle = (LogTails.of_logit(jnp.full((), x)) for x in (-1.0, 1.0))
        box = Interval(*(end.where(logs > -jnp.inf, x) for end, x in zip(box, middle, strict=True)))
        logs = (
            logs.sum(axis=0) + with_density(model.copula)._log_cells(self.cells, box) - log_widths
        )
        logs = jnp.where(logs < LOG_IMPOSSIBLE / 2, -jnp.inf, logs)
        is_invalid = jnp.isnan(jnp.stack([sample.values for sample in self.samples])).any()
        is_invalid |= (~is_point & ~self.is_interval).any()
        return nan_where(is_invalid, weighted_total(self.row_weights, logs))


def _distinct_rows(samples: tuple[SampleLikelihood, ...]) -> tuple[np.ndarray, Floats]:
    """One row of each kind, and the weight of all like it. Under tracing they are all the rows."""
    if not is_concrete(samples):
        return np.arange(len(samples[0].weights)), samples[0].weights
    columns = [sample.as_one_column() for sample in jax.device_get(samples)]
    _, rows, kinds = np.unique(columns, True, True, axis=1)
    weights = np.bincount(kinds.ravel(), np.asarray(samples[0].weights))
    order = np.argsort(weights)  # padding repeats the last row, which should not be a costly one
    return with_spare(rows[order]), with_spare(weights[order], 0.0)


def pattern_of(lines: Iterable[Distribution], samples: Iterable[SampleLikelihood]) -> Pattern:
    def of_line(line: Distribution, sample: SampleLikelihood) -> np.ndarray:
        flags = np.zeros((4, len(sample.weights)), bool)
        if (on_host := as_known(sample)) is None:
            flags[0] = (
                _may_have_atoms(line) or sample.censored is not None or sample.upper is not None
            )
            return flags
        on_host, atoms = jax.device_get(on_host), known(on_host.at_atoms(line))
        flags[0] = ~on_host.is_exact() | (_may_have_atoms(line) if atoms is None else atoms)
        flags[1] = (
            flags[0] & (on_host.values == 0) & (on_host.censored is None or on_host.censored == 0)
        )
        flags[2] = on_host.is_open()
        return flags

    return Pattern(*np.stack(list(map(of_line, lines, samples)), axis=1))


def _may_have_atoms(line: Distribution) -> bool:
    """By its structure, for when its numbers are not known."""
    if isinstance(line, Composite):
        return bool(jax.eval_shape(lambda law: law._parts_of_law().atoms.probs, line).size)
    return isinstance(line, WithAtoms) and not isinstance(line, WithDensity)
