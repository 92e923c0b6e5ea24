"""The derivative of a measure in every parameter of a model, by one reverse pass."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxrisk.decisions.slopes import SimulatedSlopes, exact_slopes
from jaxrisk.decisions.terms import parameters_and_terms
from jaxrisk.distributions.loss import Loss, as_loss
from jaxrisk.engines.simulate import paths_to_draw
from jaxrisk.fitting.coordinates import Correlation, Held, Simplex
from jaxrisk.fitting.parameters import Parameter, entry_name
from jaxrisk.losses.base import Losses
from jaxrisk.numerics.loops.stacking import Stacks
from jaxrisk.numerics.printing import Tabular
from jaxrisk.numerics.tracing import require_concrete, with_leaves
from jaxrisk.risk.base import AnyMeasure, check_measure
from jaxrisk.risk.report import measure_name

if TYPE_CHECKING:
    import pandas as pd

_MOST_CHANCES = 50  # more are a table of data, and no parameters
_REFUSAL = "gradient refused: "

Some = tuple[Parameter, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivities(Tabular):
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

    def to_pandas(self) -> "pd.DataFrame":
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
    leaves = jax.tree.leaves(model := as_loss("model", model))
    require_concrete(
        (leaves, measure), "sensitivities gives a table of numbers; under jit or vmap, use jax.grad"
    )
    paths = paths_to_draw(key, paths, 1000)
    # A layer may have no limit.
    found = [x for x in parameters_and_terms(model) if np.isfinite(leaves[x.leaf]).all()]
    refused = {x.name: reason for x in found if (reason := _why_left_out(x))}
    build = partial(with_leaves, model)
    if key is None or paths is None:
        in_leaves = partial(exact_slopes, measure, build)
    else:
        in_leaves = SimulatedSlopes(measure, build, key, paths)
    slopes = cache(lambda some: in_leaves({x.leaf: leaves[x.leaf] for x in some}))
    valid = _those_allowed(tuple(x for x in found if x.name not in refused), slopes, refused)
    value, runs = slopes(valid)
    if not math.isfinite(value):
        raise ValueError(
            f"{measure_name(measure)} is {value} for this model, so it has no derivatives"
        )
    params, derivatives, errors = {}, {}, {}
    for parameter in valid:
        values = np.asarray(leaves[parameter.leaf])
        each = np.array([_by_entry(parameter, values, np.asarray(x[parameter.leaf])) for x in runs])
        for index in parameter.entries:
            name, column = entry_name(parameter.name, index), each[:, *index]
            params[name] = float(values[index])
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


def _why_left_out(parameter: Parameter) -> str | None:
    if isinstance(parameter.coordinates, Stacks):
        return "there are too many; take the sensitivities of one component"
    is_list = isinstance(parameter.coordinates, Simplex | Held)
    return "it is a long table" if is_list and len(parameter.entries) > _MOST_CHANCES else None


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
