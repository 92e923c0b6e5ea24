"""The table of the Monte Carlo engine, and what it knows of its own limits."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.base import NeedsSimulation
from jaxrisk.distributions.base import DistortionFunction
from jaxrisk.distributions.loss import Printable, Reading
from jaxrisk.distributions.quadrature import premium_diverges
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.losses.base import Losses
from jaxrisk.losses.sampled import SampledLosses
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import Model
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.sums import total
from jaxrisk.numerics.tracing import holds_nan, known, nan_where, refuse_gradient, tangent_only
from jaxrisk.programs.stage import stage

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
    """What `merge` needs: the tally without its lines, and a (first, end) row for each range."""

    tally: Tally
    seed: Array
    ranges: Array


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
    @stage
    def of(model: Model, stream: Stream, tally: Tally, ranges: Array) -> "SimulatedLosses":
        weights, squares, totals, lines, least, most = tally
        paths, whole, mean = jnp.diff(ranges).sum(), total(weights), ratio(totals, weights)
        # A bin of equal totals is an atom at exactly that total, whatever its sum has rounded to.
        centre = jnp.clip(lax.stop_gradient(mean), least, most)
        widths = jnp.where(
            most > least * (1 + TIE), 2 * jnp.minimum(centre - least, most - centre), 0.0
        )
        # An empty bin takes the value at which the last occupied one ends, to stay in order.
        ends = lax.cummax(jnp.where(weights > 0, most, 0.0))
        values = jnp.where(weights > 0, centre + tangent_only(jnp.nan_to_num(mean)), ends)
        invalid = holds_nan(model)
        rows = Rows(
            nan_where(invalid, values), nan_where(invalid, weights / whole), widths, jnp.zeros(1)
        )
        squares = None if squares is None else squares / whole**2
        run = Run(tally._replace(lines=None), stream.seed, ranges)
        return SimulatedLosses(
            rows, lines / whole, paths, squares, model, model._tail_index(), jnp.ones(()), run
        )

    def merge(self, other: Losses) -> Losses:
        if not isinstance(other, SimulatedLosses):
            return super().merge(other)
        if known(self.run.tally.totals + other.run.tally.totals + self.paths) is None:
            raise TypeError(
                "merge checks its runs, so it cannot be traced; merge outside jit and vmap"
            )
        if not eqx.tree_equal(self.model, other.model):
            raise ValueError(
                f"cannot merge runs of different models: "
                f"{self.model!r:.200} and {other.model!r:.200}"
            )
        if self.run.seed != other.run.seed:
            raise ValueError("cannot merge runs with different keys; use one key, and pass start")
        if (self.squares is None) != (other.squares is None):
            raise ValueError("cannot merge a run in tail mode with one that is not")
        if self.unit != 1 or other.unit != 1:
            raise ValueError("cannot merge scaled losses; merge first, and scale the result")
        ranges = _joined(np.vstack([self.run.ranges, other.run.ranges]))
        return SimulatedLosses.of(
            self.model, Stream(self.run.seed), self._tally() + other._tally(), ranges
        )

    def _tally(self) -> Tally:
        tally = self.run.tally
        return tally._replace(lines=self.line_parts * tally.weights.sum())

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.model.lines

    @property
    def diagnostics(self) -> SimulationDiagnostics:
        return SimulationDiagnostics(self.paths, (self.probs > 0).sum(), self.values[-1])

    def _scaled(self, c: Array) -> "SimulatedLosses":
        return replace(super()._scaled(c), unit=c * self.unit)

    def _reduced(self, reading: Reading) -> "SimulatedLosses":
        model = None
        with suppress(NeedsSimulation):
            model = self.model._prepared() if reading == "cgf" else None
        return replace(self, line_parts=None, run=None, model=model)

    def _parts(self) -> Array:
        values = refuse_gradient(
            self.values, f"the split of a simulation by line: {_CROSSING_PATHS}"
        )
        return nan_where(jnp.isnan(values[0]), self.line_parts)

    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        return super()._probabilities(self._held(x))

    def _pmf(self, x: Array) -> Array:
        return super()._pmf(self._held(x))

    def _held(self, x: Array) -> Array:
        """`x`, for a probability at that amount, which has no pathwise derivative."""
        values, x = refuse_gradient((self.values, x), f"a simulated probability: {_CROSSING_PATHS}")
        return nan_where(jnp.isnan(values[0]), x)

    def _distorted_mean(self, g: DistortionFunction) -> tuple[Array, Any]:
        diverges = premium_diverges(g, self._tail_index())
        return self.rows.distorted_mean(g), Doubt.INFINITE_MOMENT.when(diverges)

    def _tail_index(self) -> Array:
        return self.tail_index

    def _doubt_of_moment(self, order: Any) -> Any:
        return Doubt.INFINITE_MOMENT.when(order >= self._tail_index())

    def _doubt_of_cgf(self, t: Array) -> Any:
        exact = None
        with suppress(NeedsSimulation):
            exact = self.model and self.model._cgf(self.unit * t)
        if exact is None:  # the largest path's share of the mean is all there is to go by
            share = jnp.exp(t * self.values[-1] - self._cgf(t)) / self.paths
            heavy = Doubt.INFINITE_MOMENT.when((t > 0) & (self.tail_index < jnp.inf))
            return jnp.maximum(heavy, Doubt.UNSEEN_TAIL.when(share > 0.05))
        unseen = Doubt.UNSEEN_TAIL.when(exact - self._cgf(t) > 0.1 + 0.01 * jnp.abs(exact))
        return jnp.maximum(unseen, Doubt.INFINITE_MOMENT.when(exact == jnp.inf))

    def _doubt_of_quantile(self, upper: Array, quantile: Array) -> Any:
        return Doubt.FEW_PATHS.when((upper > 0) & (upper * self._paths_at(upper) < 1 - 1e-9))

    def _doubt_of_tail_mean(self, upper: Array) -> Any:
        return jnp.maximum(self._doubt_of_quantile(upper, upper), self._doubt_of_mean())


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
