"""The derivative of a measure in every parameter of a model, by one reverse pass."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import MAX_DRAWS, Loss, as_loss
from jaxrisk.engines.aggregate import aggregate
from jaxrisk.engines.simulate import simulate
from jaxrisk.fitting.coordinates import Correlation, Loadings, Simplex
from jaxrisk.fitting.parameters import Parameter, entry_name, parameters_in, within
from jaxrisk.models.derived.mapped import Mapped
from jaxrisk.models.derived.regrouped import Regrouped
from jaxrisk.models.derived.rescaled import Rescaled
from jaxrisk.models.lines import label_of
from jaxrisk.models.reinsurance.reinsured import Cover
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.numerics.checks import as_whole
from jaxrisk.numerics.printing import as_html, as_text
from jaxrisk.programs import is_concrete
from jaxrisk.risk.base import AnyMeasure, Measure, check_measure
from jaxrisk.risk.report import measure_name

_BATCHES = 10
_MOST_CHANCES = 50  # more are a table of data, and no parameters
_REFUSAL = "gradient refused: "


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
        paths: the number to simulate, by default a million.

    >>> from jaxrisk import Exponential, TVaR, sensitivities
    >>> print(f"{sensitivities(TVaR(0.99), Exponential(2)).elasticities['rate']:.4f}")
    -1.0000
    """
    check_measure(measure)
    leaves, structure = jax.tree.flatten(as_loss("model", model))
    if not is_concrete((leaves, measure)):
        raise TypeError("sensitivities gives a table of numbers; under jit or vmap, use jax.grad")
    starts = _starts(key, paths)
    found = list(parameters_in(structure.unflatten(range(len(leaves))), "", leaves))
    found = [x for x in found if np.isfinite(leaves[x.leaf]).all()]  # a layer may have no limit
    is_table = lambda x: isinstance(x.coordinates, Simplex) and x.coordinates.size > _MOST_CHANCES
    refused = {x.name: "it is a table of chances" for x in found if is_table(x)}

    @cache  # the trial that finds no refusal is also the first batch
    def slopes(moving: tuple[Parameter, ...], start: int) -> tuple[Array, dict[int, Array]]:
        def figure(own: dict[int, Array]) -> Array:
            moved = structure.unflatten(own.get(i, x) for i, x in enumerate(leaves))
            if key is not None:
                return measure(simulate(moved, key, starts.step, start=start, progress=False))
            is_direct = isinstance(moved, Distribution) and isinstance(measure, Measure)
            return measure(moved if is_direct else aggregate(moved, level=_level(measure)))

        return jax.value_and_grad(figure)({x.leaf: leaves[x.leaf] for x in moving})

    valid = _those_allowed(
        [x for x in found if not is_table(x)], lambda x: slopes(tuple(x), 0), refused
    )
    runs = [slopes(tuple(valid), start) for start in starts]
    value = float(np.mean([x for x, _ in runs]))
    if not math.isfinite(value):
        raise ValueError(
            f"{measure_name(measure)} is {value} for this model, so it has no derivatives"
        )
    params, derivatives, errors = {}, {}, {}
    for parameter in valid:
        own = np.asarray(leaves[parameter.leaf])
        each = np.array([_by_entry(parameter, own, np.asarray(x[parameter.leaf])) for _, x in runs])
        for index in parameter.coordinates.entries if parameter.coordinates else [()]:
            name, column = entry_name(parameter.name, index), each[:, *index]
            params[name] = float(own[index])
            if np.isfinite(column).all():
                derivatives[name] = float(column.mean())
                errors[name] = float(column.std()) / math.sqrt(_BATCHES - 1)
            else:
                refused[name] = "its slope is not finite there, as at the end of a range"
    elasticities = {
        name: x * params[name] / value if value else math.nan for name, x in derivatives.items()
    }
    stderr = None if key is None else errors
    return Sensitivities(
        measure_name(measure), value, params, derivatives, elasticities, stderr, refused
    )


def _starts(key: Array | None, paths: int | None) -> range:
    """The first path of each batch. The batches' spread gives the standard errors."""
    if key is None and paths is not None:
        raise ValueError("paths are simulated only with a key; pass key=jax.random.key(0)")
    if key is None:
        return range(1)
    size = -(-as_whole("paths", 10**6 if paths is None else paths, 1000, MAX_DRAWS) // _BATCHES)
    return range(0, _BATCHES * size, size)


def _level(measure: AnyMeasure) -> float:
    return max(float(getattr(measure, "level", 0)), 0.999)


def _those_allowed(
    some: list[Parameter], attempt: Callable[[list[Parameter]], object], refused: dict[str, str]
) -> list[Parameter]:
    """A refusal does not name its parameter, so the list is halved until it does."""
    try:
        attempt(some)
    except TypeError as error:
        if not str(error).startswith(_REFUSAL):
            raise
        if len(some) == 1:
            refused[some[0].name] = str(error).splitlines()[0].removeprefix(_REFUSAL)
            return []
        halves = some[: len(some) // 2], some[len(some) // 2 :]
        return [x for half in halves for x in _those_allowed(half, attempt, refused)]
    return some


def _by_entry(parameter: Parameter, value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The slopes along moves that keep a matrix symmetric, and chances adding to one."""
    if isinstance(parameter.coordinates, Correlation):
        return slopes + slopes.T
    if isinstance(parameter.coordinates, Simplex):
        with np.errstate(all="ignore"):
            return (slopes - slopes @ value) / (1 - value)
    return slopes


@parameters_in.register(Regrouped)
@parameters_in.register(Rescaled)
@parameters_in.register(Mapped)
def _(node: Regrouped | Rescaled | Mapped, name: str, leaves: list[Any]) -> Iterator[Parameter]:
    yield from parameters_in(node.model, name, leaves)


@parameters_in.register
def _(node: Cover, name: str, leaves: list[Any]) -> Iterator[Parameter]:
    yield from parameters_in(node.model, name, leaves)
    for placement in node._by_name():
        for own, treaty in placement.items():
            yield from parameters_in(treaty, within(name, label_of(own)), leaves)


@parameters_in.register
def _(node: Treaty, name: str, leaves: list[Any]) -> Iterator[Parameter]:
    terms: dict[str, Any] = (
        {} if node._is_quota else {"attachment": node.attachment, "limit": node.limit}
    )
    terms |= {
        "share": node.share,
        "aggregate_deductible": node._deductible,
        "aggregate_limit": node._aggregate_limit,
        "franchise": node._franchise,
        "premium": node.premium,
    }
    yield from parameters_in(terms, name, leaves)
    if (rates := cast(int | None, node.reinstatements)) is not None:
        yield Parameter(within(name, "reinstatements"), rates, Loadings(len(leaves[rates])))
