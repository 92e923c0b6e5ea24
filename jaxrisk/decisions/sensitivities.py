"""The derivative of a measure in every parameter of a model, by one reverse pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.decisions.terms import parameters_and_terms
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import Loss, as_loss
from jaxrisk.distributions.scores import on_bounds
from jaxrisk.engines.aggregate import aggregate
from jaxrisk.engines.reverse_slopes import simulate_in_reverse
from jaxrisk.engines.simulate import paths_to_draw, simulate
from jaxrisk.fitting.coordinates import Correlation, Held, Simplex
from jaxrisk.fitting.parameters import Parameter, entry_name
from jaxrisk.losses.base import Losses
from jaxrisk.models.base import as_model
from jaxrisk.models.years.plans import Ask, plan_of
from jaxrisk.numerics.loops.cores import map_on_cores
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.printing import as_html, as_text
from jaxrisk.numerics.random.blocks import LongBlocks, block_size
from jaxrisk.programs import is_concrete
from jaxrisk.risk.base import AnyMeasure, Measure, check_measure
from jaxrisk.risk.report import measure_name

_BATCHES = 10
_FEWEST_BEYOND = 20  # paths of a batch past the measure's level; with fewer it is biased
_MOST_CHANCES = 50  # more are a table of data, and no parameters
_REFUSAL = "gradient refused: "

Some = tuple[Parameter, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivities:
    """The result of `sensitivities`. Its dicts go by the parameters' names.

    Attributes:
        measure: the name of the measure.
        value: the measure of the model.
        params: the parameters' values.
        derivatives: the measure's derivative in each.
        elasticities: the percent by which the measure moves for one percent of each.
        stderr: the derivatives' standard errors, or None if they are exact.
        refused: for each parameter that has no derivative, the reason.
    """

    measure: str
    value: float
    params: dict[str, float]
    derivatives: dict[str, float]
    elasticities: dict[str, float]
    stderr: dict[str, float] | None
    refused: dict[str, str]

    def _columns(self) -> dict[str, dict[str, float]]:
        errors = {} if self.stderr is None else {"stderr": self.stderr}
        return {
            "value": self.params,
            "derivative": self.derivatives,
            **errors,
            "elasticity": self.elasticities,
        }

    def _by_size(self) -> list[str]:
        return sorted(self.derivatives, key=lambda x: -abs(self.derivatives[x] * self.params[x]))

    def to_pandas(self) -> Any:
        """A data frame with a row for each parameter, the most influential first."""
        import pandas as pd

        index = pd.Index([*self._by_size(), *self.refused], name="parameter")
        return pd.DataFrame(self._columns() | {"refused": self.refused}, index)

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        columns = self._columns()
        rows = [[name, *(f"{x[name]:.4g}" for x in columns.values())] for name in self._by_size()]
        notes = (f"{name} has no derivative: {reason}" for name, reason in self.refused.items())
        return (
            ["parameter", *columns],
            rows,
            "\n".join([f"{self.measure} is {self.value:.6g}", *notes]),
        )

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return as_html(*self._table())


def sensitivities(
    measure: AnyMeasure, model: Loss, *, key: Array | None = None, paths: int | None = None
) -> Sensitivities:
    """The derivative and the elasticity of a measure of the total in each parameter and term.

    As one weight of a mixture rises, the others fall in proportion.

    Args:
        measure: a risk measure, or your own function of `Losses`.
        model: a model, or a distribution.
        key: with None the figures are exact, and otherwise simulated.
        paths: the least number to simulate, by default a million.

    >>> from jaxrisk import Exponential, TVaR, sensitivities
    >>> print(f"{sensitivities(TVaR(0.99), Exponential(2)).elasticities['rate']:.4f}")
    -1.0000
    """
    check_measure(measure)
    if isinstance(model, Losses):
        raise TypeError("sensitivities needs the model itself, since Losses have no parameters")
    leaves, structure = jax.tree.flatten(model := as_loss("model", model))
    if not is_concrete((leaves, measure)):
        raise TypeError("sensitivities gives a table of numbers; under jit or vmap, use jax.grad")
    batches = _batches(measure, model, key, paths)
    # A layer may have no limit.
    found = [x for x in parameters_and_terms(model) if np.isfinite(leaves[x.leaf]).all()]
    refused = {x.name: reason for x in found if (reason := _why_left_out(x))}

    def figure(own: dict[int, Array], batch: range) -> Array:
        moved = structure.unflatten(own.get(i, x) for i, x in enumerate(leaves))
        if key is None:
            is_direct = isinstance(moved, Distribution) and isinstance(measure, Measure)
            return measure(moved if is_direct else aggregate(moved, level=_level(measure)))
        if is_reversible:
            return measure(simulate_in_reverse(as_model(moved), key, batch))
        return measure(simulate(moved, key, len(batch), start=batch.start))

    @cache  # the trial that finds no refusal is also the first batch
    def slopes(moving: Some, batch: range) -> tuple[Array, dict[int, Array]]:
        return jax.value_and_grad(figure)({x.leaf: leaves[x.leaf] for x in moving}, batch)

    def trial(moving: Some) -> None:
        """A few samplers have only a forward mode, or a finite slope only in that."""
        nonlocal is_reversible
        try:
            found = slopes(moving, batches[0])[1]
            if not is_reversible or all(np.all(np.isfinite(x) | ends[i]) for i, x in found.items()):
                return
        except ValueError as error:
            if not is_reversible or "Reverse-mode" not in str(error):
                raise
        is_reversible = False
        slopes.cache_clear()
        trial(moving)

    is_reversible, ends = key is not None, on_bounds(model)
    valid = _those_allowed(tuple(x for x in found if x.name not in refused), trial, refused)
    runs = [slopes(valid, batches[0])]
    runs += map_on_cores(partial(slopes, valid), batches[1:], len(batches))
    value = float(runs[0][0] if key is None else measure(simulate(model, key, batches[-1].stop)))
    if not math.isfinite(value):
        raise ValueError(
            f"{measure_name(measure)} is {value} for this model, so it has no derivatives"
        )
    params, derivatives, errors = {}, {}, {}
    for parameter in valid:
        own = np.asarray(leaves[parameter.leaf])
        each = np.array([_by_entry(parameter, own, np.asarray(x[parameter.leaf])) for _, x in runs])
        for index in parameter.entries:
            name, column = entry_name(parameter.name, index), each[:, *index]
            params[name] = float(own[index])
            if np.isfinite(column).all():
                derivatives[name] = float(column.mean())
                errors[name] = float(column.std()) / math.sqrt(max(len(runs) - 1, 1))
            else:
                refused[name] = "its slope is not finite there, as at the end of a range"
    elasticities = {
        name: x * params[name] / value if value else math.nan for name, x in derivatives.items()
    }
    stderr = None if key is None else errors
    return Sensitivities(
        measure_name(measure), value, params, derivatives, elasticities, stderr, refused
    )


def _batches(measure: AnyMeasure, model: Loss, key: Array | None, paths: int | None) -> list[range]:
    """Their spread gives the standard errors. Long blocks are drawn whole, so they are not cut."""
    if (paths := paths_to_draw(key, paths, 1000)) is None:
        return [range(0)]
    size = max(-(-paths // _BATCHES), round(_FEWEST_BEYOND / (1 - getattr(measure, "level", 0))))
    if block_size(1, plan_of(as_model(model), Ask()).draws) == LongBlocks.size:
        size = max(round(size / LongBlocks.size), 1) * LongBlocks.size
    return [range(k * size, (k + 1) * size) for k in range(max(-(-paths // size), _BATCHES))]


def _why_left_out(parameter: Parameter) -> str | None:
    if isinstance(parameter.coordinates, Stacks):
        return "there are too many; take the sensitivities of one component"
    is_list = isinstance(parameter.coordinates, Simplex | Held)
    return "it is a long table" if is_list and len(parameter.entries) > _MOST_CHANCES else None


def _level(measure: AnyMeasure) -> float:
    return max(float(getattr(measure, "level", 0)), 0.999)


def _those_allowed(some: Some, attempt: Callable[[Some], object], refused: dict[str, str]) -> Some:
    """A refusal does not name its parameter, so the list is halved until it does."""
    try:
        attempt(some)
    except TypeError as error:
        if not str(error).startswith(_REFUSAL):
            raise
        if len(some) == 1:
            refused[some[0].name] = str(error).splitlines()[0].removeprefix(_REFUSAL)
            return ()
        halves = some[: len(some) // 2], some[len(some) // 2 :]
        return tuple(x for half in halves for x in _those_allowed(half, attempt, refused))
    return some


def _by_entry(parameter: Parameter, value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The slopes along moves that keep a matrix symmetric, and chances adding to one."""
    if isinstance(parameter.coordinates, Correlation):
        return slopes + slopes.T
    if isinstance(parameter.coordinates, Simplex):
        with np.errstate(all="ignore"):
            return (slopes - slopes @ value) / (1 - value)
    return slopes
