"""The Monte Carlo engine."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import DistortionFunction, Split
from jaxrisk.distributions.loss import Loss, Printable
from jaxrisk.distributions.rows import TIE, Rows
from jaxrisk.engines.losses import Losses
from jaxrisk.engines.sampled_losses import SampledLosses
from jaxrisk.engines.tally import tally
from jaxrisk.models.base import Model, as_model
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.streams import Stream, as_key
from jaxrisk.numerics.tracing import holds_nan, nan_where, refuse_gradient, tangent_only

MAX_PATHS = 2**53  # bins count in floats

_CROSSING_PATHS = "it depends on paths that cross from bin to bin; use aggregate"


def simulate(model: Loss, key: Array, paths: int) -> Losses:
    """The law of a model's total from `paths` simulated paths, in constant memory.

    Measures of the result can be differentiated in the parameters of continuous laws and in the
    values of discrete ones. A gradient that simulation cannot give, such as one in a count's
    parameters, raises a TypeError.

    >>> from jaxrisk import Compound, Exponential, Poisson
    >>> losses = simulate(Compound(Poisson(2), Exponential(1)), jax.random.key(0), 10**6)
    >>> print(f"{losses.mean():.1f}")
    2.0
    """
    model, key = as_model(model), as_key(key)
    return _simulate(model, key, np.int64(as_whole("paths", paths, 1, MAX_PATHS)))


@jax.jit
def _simulate(model: Model, key: Array, paths: Array) -> "SimulatedLosses":
    counts, totals, lines, least, most = tally(model, Stream.from_key(key), paths)
    occupied, mean = counts > 0, ratio(totals, counts)
    # A bin of equal totals is an atom at exactly that total, whatever its sum has rounded to.
    centre = jnp.clip(lax.stop_gradient(mean), least, most)
    widths = jnp.where(
        most > least * (1 + TIE), 2 * jnp.minimum(centre - least, most - centre), 0.0
    )
    # An empty bin takes the value at which the last occupied one ends, to keep the rows in order.
    ends = lax.cummax(jnp.where(occupied, most, 0.0))
    values = jnp.where(occupied, centre + tangent_only(jnp.nan_to_num(mean)), ends)
    spoilt = holds_nan(model)
    rows = Rows(nan_where(spoilt, values), nan_where(spoilt, counts / paths), widths, jnp.zeros(1))
    return SimulatedLosses(rows, lines / paths, paths, model, model._tail_index(), jnp.ones(()))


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

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return self.model.lines

    @property
    def diagnostics(self) -> SimulationDiagnostics:
        return SimulationDiagnostics(self.paths, (self.probs > 0).sum(), self.values[-1])

    def _scaled(self, c: Array) -> "SimulatedLosses":
        return replace(super()._scaled(c), unit=c * self.unit)

    def _bare(self, with_moments: bool) -> "SimulatedLosses":
        return replace(self, line_parts=None, model=self.model if with_moments else None)

    def _parts(self) -> Array:
        values = refuse_gradient(
            self.values, f"the split of a simulation by line: {_CROSSING_PATHS}"
        )
        return nan_where(jnp.isnan(values[0]), self.line_parts)

    def _probabilities(self, x: Array) -> Split:
        return self._split(self._held(x))

    def _pmf(self, x: Array) -> Array:
        return super()._pmf(self._held(x))

    def _held(self, x: Array) -> Array:
        """`x`, for a probability at that amount, which has no pathwise derivative."""
        values, x = refuse_gradient((self.values, x), f"a simulated probability: {_CROSSING_PATHS}")
        return nan_where(jnp.isnan(values[0]), x)

    def _distorted_mean(self, g: DistortionFunction) -> tuple[Array, Any]:
        # The premium is infinite if g(v) falls no faster than v**(1 / index).
        index, (near, far) = self._tail_index(), g(jnp.array([1e-7, 1e-14]))
        diverges = jnp.isfinite(index) & (far > (1 - 1e-6) * near * 1e-7 ** (1 / index))
        return self.rows.distorted_mean(g), Doubt.INFINITE_MOMENT.when(diverges)

    def _tail_index(self) -> Array:
        return self.tail_index

    def _doubt_of_moment(self, order: Any) -> Any:
        return Doubt.INFINITE_MOMENT.when(order >= self._tail_index())

    def _doubt_of_cgf(self, t: Array) -> Any:
        exact = self.model._cgf(self.unit * t)
        unseen = Doubt.UNSEEN_TAIL.when(exact - self._cgf(t) > 0.1 + 0.01 * jnp.abs(exact))
        return jnp.maximum(unseen, Doubt.INFINITE_MOMENT.when(exact == jnp.inf))

    def _doubt_of_quantile(self, upper: Array, quantile: Array) -> Any:
        return Doubt.FEW_PATHS.when((upper > 0) & (upper * self.paths < 1 - 1e-9))

    def _doubt_of_tail_mean(self, upper: Array) -> Any:
        return jnp.maximum(self._doubt_of_quantile(upper, upper), self._doubt_of_moment(1.0))
