"""The table of the Monte Carlo engine, and what it knows of its own limits."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

import jaxrisk
from jaxrisk.distributions.base import DistortionFunction
from jaxrisk.distributions.capability import NeedsSimulation, require
from jaxrisk.distributions.moments import Moments, Reading
from jaxrisk.distributions.printable import Printable
from jaxrisk.distributions.quadrature import premium_diverges
from jaxrisk.distributions.tables.rows import TIE, Rows, scaled_rows
from jaxrisk.losses.base import Losses, OwnLines
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import Model, regrouped, rescaled
from jaxrisk.models.lines import Factors, Grouping, group_sums, subtotals
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import Floats, constant
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.sums import total
from jaxrisk.numerics.tracing import (
    holds_nan,
    nan_where,
    refuse_gradient,
    require_concrete,
    tangent_only,
)
from jaxrisk.programs import remembered, stage

_CROSSING_PATHS = "it depends on paths that cross from bin to bin; use aggregate"


@final
class SimulationDiagnostics(Printable):
    """The size of a table from `simulate`. `standard_error` gives the accuracy of a measure.

    Attributes:
        paths: the number of paths.
        bins: the number of rows that hold any.
        largest: the value of the highest such row.
    """

    paths: Array
    bins: Array
    largest: Array


class Run(NamedTuple):
    """The paths of one key.

    Attributes:
        knots: those of the tally's bins.
        ranges: a row with the first and the end of each range of paths.
        version: that of the sampler which drew them.
    """

    tally: Tally
    knots: Array
    seed: Array
    ranges: Floats
    version: ArrayLike

    def check_paths(self, version: ArrayLike, seed: Array, tail: bool, doing: str) -> None:
        """Raise unless this sampler, seed and mode number the same paths."""
        if self.version != version:
            raise ValueError(
                f"cannot {doing}: the sampler versions differ ({self.version} and {version})"
            )
        if self.seed != seed:
            raise ValueError(f"cannot {doing}: they have different keys; use one key")
        if (self.tally.squares is not None) != tail:
            raise ValueError(f"cannot {doing}: only one of them is in tail mode")

    def check_alike(self, other: "Run", doing: str) -> None:
        """Raise unless the two number the same paths, and keep them in the same bins."""
        self.check_paths(other.version, other.seed, other.tally.squares is not None, doing)
        sizes = [(len(run.knots), len(run.tally.weights)) for run in (self, other)]
        # The slack is that of a line which is drawn from a table.
        slack = 1e-4, 1e-9 * np.median(np.abs(self.knots))
        if sizes[0] != sizes[1] or not np.allclose(self.knots, other.knots, *slack):
            raise ValueError(f"cannot {doing}: their bins differ, so their first paths did too")


@final
class SimulatedLosses(SampledLosses):
    """One row for each bin, at the mean of its paths.

    Attributes:
        model: what was simulated.
        tail_index: the model's, which tells when a finite average stands for an infinite mean.
        unit: what `scaled` has multiplied the table by.
    """

    model: Model
    tail_index: Array
    unit: Array
    run: Run

    @staticmethod
    def of(model: Model, run: Run) -> "SimulatedLosses":
        invalid, tail_index = _of_model(model)
        # The lines' sums are only passed on, so they need not go through a program.
        rows, paths, squares = _table(run.tally.of_total(), run.ranges, invalid)
        return SimulatedLosses(rows, paths, squares, model, tail_index, constant(1), run)

    def merge(self, other: Losses) -> Losses:
        if not isinstance(other, SimulatedLosses):
            return super().merge(other)
        require_concrete(
            (self.run, other.run),
            "merge checks its runs, so it cannot be traced; merge outside jit and vmap",
        )
        if not self._is_of(other.model):
            raise ValueError(
                f"cannot merge runs of different models: "
                f"{self.model!r:.200} and {other.model!r:.200}"
            )
        if self.unit != 1 or other.unit != 1:
            raise ValueError("cannot merge scaled losses; merge first, and scale the result")
        self.run.check_alike(other.run, "merge these runs")
        ranges = _joined(np.vstack([self.run.ranges, other.run.ranges]))
        tally = self.run.tally + other.run.tally
        return SimulatedLosses.of(self.model, self.run._replace(tally=tally, ranges=ranges))

    def _is_of(self, model: Model) -> bool:
        """A loaded model has been built again, so a table within it may differ by rounding."""
        ours, others = (jax.tree.flatten(x) for x in (self.model, model))
        same = lambda x, y: np.shape(x) == np.shape(y) and np.allclose(x, y, 1e-14, 0)
        return ours[1] == others[1] and all(map(same, ours[0], others[0]))

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.model.lines

    @property
    def diagnostics(self) -> SimulationDiagnostics:
        return SimulationDiagnostics(self.paths, (self.probs > 0).sum(), self.values[-1])

    def _simulated_model(self) -> Model:
        return self.model

    def _each_line(self) -> OwnLines:
        return OwnLines(self.model, self.unit, draw=self._again)

    def _again(self, model: Model) -> "SimulatedLosses":
        """The same paths of another model."""
        require_concrete(
            self.run,
            "this draws the paths again, so under jit, vmap or grad change the model instead",
        )
        stream, tail = cast(Array, Stream(self.run.seed)), self.squares is not None
        runs = (
            jaxrisk.simulate(model, stream, end - first, start=first, tail=tail)
            for first, end in np.asarray(self.run.ranges).tolist()
        )
        return cast(SimulatedLosses, reduce(lambda x, y: x.merge(y), runs))

    def _scaled_lines(self, factors: Factors) -> Losses:
        return self._again(rescaled(self.model, factors))._scaled(self.unit)

    def _regrouped(self, grouping: Grouping) -> "SimulatedLosses":
        members = [grouping.members([k]) for k in range(len(grouping.names))]
        kept: list[tuple[int, ...]] = [(i,) for i in range(len(self.lines))]
        kept += [] if self.run.tally.group_squares is None else subtotals(self.lines)
        columns = tuple(map(kept.index, members)) if set(members) <= set(kept) else None
        run = self.run._replace(tally=_in_groups(self.run.tally, grouping.targets, columns))
        return replace(self, model=regrouped(self.model, grouping, None), run=run)

    def _with_line_sums(self) -> "SimulatedLosses":
        """The square of a sum of lines is kept only for their `subtotals`."""
        if self.run.tally.line_squares is not None:
            return self
        return replace(self, run=_drawn_again(self))

    def _scaled(self, c: Array) -> "SimulatedLosses":
        return replace(self, rows=scaled_rows(self.rows, c), unit=c * self.unit)

    def _reduced(self, reading: Reading) -> "SimulatedLosses":
        model = None
        with suppress(NeedsSimulation):
            model = require(self.model, Moments)._prepared() if reading == "cgf" else None
        return replace(self, run=None, model=model)

    def _parts(self) -> Array:
        values = refuse_gradient(
            self.values, f"the split of a simulation by line: {_CROSSING_PATHS}"
        )
        return nan_where(jnp.isnan(values[0]), self._per_weight() * self.run.tally.by_line())

    def _with_parts(self, parts: Array) -> "SimulatedLosses":
        tally = self.run.tally._replace(lines=parts / self._per_weight())
        return replace(self, run=self.run._replace(tally=tally))

    def _weigh_parts(self, weights: Array) -> Array:
        return _weighed(replace(self, model=None), weights)

    def _per_weight(self) -> Array:
        return self.unit / total(jnp.asarray(self.run.tally.weights))

    def _line_sums(self) -> LineSums:
        tally: Any = self.run.tally
        crosses, scale = tally.lines if tally.crosses is None else tally.crosses, self._per_weight()
        return LineSums(scale**2 / self.unit * crosses, scale**2 * tally.line_squares)

    def _held(self, x: Array) -> Array:
        """A probability has no pathwise derivative."""
        values, x = refuse_gradient((self.values, x), f"a simulated probability: {_CROSSING_PATHS}")
        return nan_where(jnp.isnan(values[0]), x)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        diverges = premium_diverges(g, self._tail_index())
        return Figure(self.rows.distorted_mean(g), Doubt.INFINITE_MOMENT.when(diverges))

    def _tail_index(self) -> Array:
        return self.tail_index

    def _doubt_of_cumulant(self, order: ArrayLike) -> Array:
        return Doubt.INFINITE_MOMENT.when(order >= self._tail_index())

    def _moment_figure(self, k: Array) -> Figure:
        return Figure(self._moment(k), self._doubt_of_cumulant(k))

    def _cgf(self, t: Array) -> Figure:
        return Figure(self.rows.cgf(t), _doubt_of_unseen_paths(*lax.stop_gradient((self, t))))

    def _doubt_of_few_paths(self, upper: Array) -> Array:
        return Doubt.FEW_PATHS.when((upper > 0) & (upper * self._paths_at(upper) < 1 - 1e-9))

    def _quantile_figure(self, lower: Array, upper: Array) -> Figure:
        return Figure(self._quantile(lower, upper), self._doubt_of_few_paths(upper))

    def _tail_mean(self, level: Array) -> Figure:
        doubts = self._doubt_of_few_paths(1 - level), self._doubt_of_cumulant(1)
        return super()._tail_mean(level).doubted(*doubts)


@stage
def _doubt_of_unseen_paths(losses: SimulatedLosses, t: Array) -> Array:
    """That of a cgf. Without the model's own, the largest path's share is all there is to go by."""
    cgf = losses.rows.cgf(t)
    share = jnp.exp(t * losses.values[-1] - cgf) / losses.paths
    heavy = Doubt.INFINITE_MOMENT.when((t > 0) & (losses.tail_index < jnp.inf))
    by_paths = jnp.maximum(heavy, Doubt.UNSEEN_TAIL.when(share > 0.05))
    try:
        exact, doubt = require(losses.model, Moments)._cgf(losses.unit * t)
    except NeedsSimulation:
        return by_paths
    unseen = Doubt.UNSEEN_TAIL.when(exact - cgf > 0.1 + 0.01 * jnp.abs(exact))
    by_model = jnp.maximum(unseen, Doubt.INFINITE_MOMENT.when(exact == jnp.inf))
    return jnp.where(doubt == int(Doubt.LOST_CGF), by_paths, by_model)


_drawn_again = remembered(lambda losses: losses._again(losses.model).run)


@stage
def _in_groups(tally: Tally, targets: tuple[int, ...], columns: tuple[int, ...] | None) -> Tally:
    """`columns` are those of the groups among the lines and their subtotals, if all are there."""
    if (count := max(targets) + 1) == 1:
        return tally.of_total()
    summed = lambda x: None if x is None else group_sums(x.T, targets, count).T
    squares = None
    if columns is not None and tally.line_squares is not None:
        squares = jnp.hstack(jax.tree.leaves((tally.line_squares, tally.group_squares)))[:, columns]
    return tally._replace(
        lines=summed(tally.lines),
        crosses=summed(tally.crosses),
        line_squares=squares,
        group_squares=None,
    )


_weighed = stage(lambda losses, weights: weights @ losses._parts())


_of_model = stage(lambda model: (holds_nan(model), model._tail_index()))


@stage(runs="often")
def _table(tally: Tally, ranges: Array, invalid: Array) -> tuple[Rows, Array, Array | None]:
    """The rows, the number of paths, and their weights' squares."""
    weights, least, most = tally.weights, tally.least, tally.most
    whole, mean = total(weights), ratio(tally.totals, weights)
    # A bin of equal totals is an atom at exactly that total, whatever its sum has rounded to.
    centre = jnp.clip(lax.stop_gradient(mean), least, most)
    widths = jnp.where(
        most > least + TIE * jnp.abs(least), 2 * jnp.minimum(centre - least, most - centre), 0
    )
    # An empty bin takes the value at which the last occupied one ends, to stay in order.
    ends = lax.cummax(jnp.where(weights > 0, most, jnp.minimum(least.min(), 0)))
    values = jnp.where(
        weights > 0, centre + tangent_only(jnp.where(jnp.isfinite(mean), mean, 0)), ends
    )
    spoilt = partial(nan_where, invalid)
    rows = Rows(spoilt(values), spoilt(weights / whole), widths, jnp.zeros(1))
    squares = None if tally.squares is None else tally.squares / whole**2
    return rows, jnp.diff(ranges).sum(), squares


def _joined(ranges: np.ndarray) -> np.ndarray:
    """The same paths as few ranges, in order."""
    joined: list[list[int]] = []
    for first, end in sorted(ranges.tolist()):
        if joined and first < joined[-1][1]:
            raise ValueError(
                f"the runs overlap: both hold the paths from {first:,} to "
                f"{min(end, joined[-1][1]) - 1:,}; pass simulate a start past the first run"
            )
        if joined and first == joined[-1][1]:
            first = joined.pop()[0]
        joined.append([first, end])
    return np.array(joined)
