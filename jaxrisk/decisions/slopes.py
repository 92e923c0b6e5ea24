"""A measure's gradient in some of a model's leaves, by either engine."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.scores import on_bounds
from jaxrisk.engines.aggregate import aggregate
from jaxrisk.engines.reverse_slopes import reverse_slopes
from jaxrisk.engines.simulate import simulate, simulate_batches
from jaxrisk.losses.simulated import SimulatedLosses
from jaxrisk.losses.tally import Tally
from jaxrisk.models.base import Model, as_model
from jaxrisk.models.years.plans import Ask, plan_of
from jaxrisk.numerics.loops.cores import map_on_cores
from jaxrisk.numerics.random.blocks import LongBlocks, block_size
from jaxrisk.risk.base import AnyMeasure, Measure, one_number

_BATCHES = 10
_FEWEST_BEYOND = 20  # paths of a batch past the measure's level; with fewer it is biased

Leaves = dict[int, Array]
"""Some of a model's leaves, by their places among all of them."""

Build = Callable[[Leaves], Loss]
"""The model, with these leaves in place of its own."""


class Slopes(NamedTuple):
    """A measure's value, and its gradient in each batch of paths. An exact one has one batch."""

    value: float
    batches: list[Leaves]


def exact_slopes(measure: AnyMeasure, build: Build, moving: Leaves) -> Slopes:
    def figure(moving: Leaves) -> Array:
        model, level = build(moving), max(_level_of(measure), 0.999)
        is_direct = isinstance(model, Distribution) and isinstance(measure, Measure)
        return one_number(measure(model if is_direct else aggregate(model, level=level)))

    value, slopes = jax.value_and_grad(figure)(moving)
    return Slopes(float(value), [slopes])


class SimulatedSlopes:
    """The plain paths are drawn once, however many sets of leaves are then tried."""

    def __init__(self, measure: AnyMeasure, build: Build, key: Array, paths: int) -> None:
        self.measure, self.build, self.key = measure, build, key
        model = as_model(build({}))
        self.batches = _batches(measure, model, paths)
        self.runs = simulate_batches(model, key, self.batches)
        tally = reduce(Tally.__add__, (run.tally for run in self.runs))
        whole = self.runs[0]._replace(tally=tally, ranges=np.array([[0, self.batches[-1].stop]]))
        self.value = float(one_number(measure(SimulatedLosses.of(model, whole))))

    def __call__(self, moving: Leaves) -> Slopes:
        if not moving:  # the measure itself may be what has no gradient
            return Slopes(self.value, [])
        return Slopes(self.value, self._in_reverse(moving) or self._forwards(moving))

    def _in_reverse(self, moving: Leaves) -> list[Leaves] | None:
        """A few samplers have only a forward mode, or a finite slope only in that."""
        with suppress(ValueError):  # forward mode raises it again, if it has another cause
            build = lambda moving: as_model(self.build(moving))
            found = reverse_slopes(self.measure, build, moving, self.runs)
            is_unseen = on_bounds(self.build({}))
            if all(np.all(np.isfinite(x) | is_unseen[i]) for i, x in found[0].items()):
                return found
        return None

    def _forwards(self, moving: Leaves) -> list[Leaves]:
        def figure(moving: Leaves, batch: range) -> Array:
            losses = simulate(self.build(moving), self.key, len(batch), start=batch.start)
            return self.measure(losses)

        slopes, (first, *rest) = partial(jax.grad(figure), moving), self.batches
        return [slopes(first), *map_on_cores(slopes, rest, len(rest))]


def _level_of(measure: Any) -> float:
    return float(one_number(measure.level)) if hasattr(measure, "level") else 0.0


def _batches(measure: AnyMeasure, model: Model, paths: int) -> list[range]:
    """Their spread gives the standard errors. Long blocks are drawn whole, so they are not cut."""
    size = max(-(-paths // _BATCHES), round(_FEWEST_BEYOND / (1 - _level_of(measure))))
    if block_size(1, plan_of(model, Ask()).draws) == LongBlocks.size:
        size = max(round(size / LongBlocks.size), 1) * LongBlocks.size
    return [range(k * size, (k + 1) * size) for k in range(max(-(-paths // size), _BATCHES))]
