"""What covariates do to a model: they scale the means of its count and of its claims."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrisk.distributions.counts.base import Count, Countable
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson
from jaxrisk.distributions.counts.modified import ZeroModified
from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.distributions.derived.shifted import Shifted
from jaxrisk.distributions.derived.truncated import Truncated
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.printable import with_fields
from jaxrisk.fitting.covariates.design import Column, coded
from jaxrisk.models.base import Model
from jaxrisk.models.collective.model import Collective
from jaxrisk.numerics.checks import POSITIVE, Numbers, as_rows, constant
from jaxrisk.numerics.labels import DataFrame, aligned_column, column_labels

PARTS = "count", "severity"
_NODES = 24


def is_count(law: Loss) -> bool:
    if isinstance(law, Countable) and not isinstance(law, Count):
        with suppress(TypeError, ValueError):
            return law._as_count() is not None
    return isinstance(law, Count)


def has_a_hurdle(count: Loss) -> bool:
    """Whether an exposure leaves its zeros as they are, and so does not scale its mean."""
    is_one = lambda node: isinstance(node, ZeroModified | Truncated | Shifted)
    is_last = lambda node: is_one(node) or isinstance(node, MixedPoisson)
    return any(map(is_one, jax.tree.leaves(count, is_leaf=is_last)))


def rescaled(model: Any, part: str, factor: Array, counts: bool) -> Any:
    """`model`, with the mean of that part multiplied. A law's only part has no name."""
    if part:
        return with_fields(model, **{part: rescaled(getattr(model, part), "", factor, counts)})
    if isinstance(model, Mixture):
        return model._with_components(rescaled(x, "", factor, counts) for x in model.components)
    return model._exposed(factor) if counts else model._scaled(factor)


def tables_of(covariates: DataFrame, parts: tuple[str, ...]) -> dict[str, DataFrame]:
    """The table for each part of a model."""
    if parts == ("",):
        return {"": covariates}
    if not isinstance(covariates, Mapping) or not covariates or set(covariates) - set(PARTS):
        raise ValueError(
            "for a Compound or a Collective, covariates must be {'count': table, 'severity': "
            f"table}}, or one of the two, got {column_labels(covariates) or covariates!r:.200}"
        )
    return {part: covariates[part] for part in PARTS if part in covariates}


class Effects(NamedTuple):
    """The log of a mean's factor is `values` times the coded `columns`, less their `centres`."""

    columns: list[Column]
    centres: np.ndarray
    values: np.ndarray

    def factors(self, table: DataFrame, reference: DataFrame) -> np.ndarray:
        columns = [Column(*column) for column in self.columns]
        return np.exp(self.values @ (coded(table, reference, columns)[1] - self.centres[:, None]))


def predict(
    model: Any, effects: Mapping[str, Any], covariates: DataFrame, exposure: Numbers | None
) -> Array:
    """The mean of each row, for the `model` at the centres. See `Fit.predict`."""
    if not hasattr(model, "mean"):
        raise TypeError(f"a {type(model).__name__} has no mean to predict")
    if effects and covariates is None:
        raise ValueError("this fit has covariates, so predict needs their table")
    if covariates is not None and not effects:
        raise ValueError("this fit has no covariates; pass only an exposure, or nothing")
    is_split = (
        "" not in effects and isinstance(covariates, Mapping) and set(covariates) <= set(PARTS)
    )
    tables: Any = covariates if is_split else dict.fromkeys(effects, covariates)
    if missing := [part for part in effects if part not in tables]:
        raise ValueError(f"the covariates have no table for the {missing[0]}")
    first = next(iter(tables.values()), None)
    factors = {
        part: Effects(*fields).factors(tables[part], first) for part, fields in effects.items()
    }
    if len({len(x) for x in factors.values()}) > 1:
        raise ValueError("the count's and the severity's tables need the same rows")

    counts = factors.get("count", factors.get("", np.ones(())))
    sizes = factors.get("severity", np.ones(()))
    if exposure is not None:
        if not (is_count(model) or hasattr(model, "count")):
            raise ValueError(f"exposure scales a count, and a {type(model).__name__} has none")
        exposure = aligned_column(exposure, first, "the covariates and exposure")
        if effects:
            exposure = as_rows("exposure", exposure, max(counts.size, sizes.size), POSITIVE)
        counts = counts * np.asarray(POSITIVE.check("exposure", exposure))
    count = getattr(model, "count", model) if isinstance(model, Model) else model
    if isinstance(model, Collective) or (is_count(count) and has_a_hurdle(count)):
        return constant(sizes * _means_at(model, np.asarray(counts)))
    return constant(sizes * counts * float(model.mean()))


def _means_at(model: Any, exposures: np.ndarray) -> np.ndarray:
    """For a mean that is only smooth in the count's factor, as if more claims are larger ones."""

    def at(factor: float) -> Any:
        moved = rescaled(model, "count" * isinstance(model, Model), constant(factor), True)
        return with_fields(moved, _moments=None) if isinstance(model, Collective) else moved

    log_mean = lambda logs: np.log([float(at(x).mean()) for x in np.exp(logs)])
    logs, places = np.unique(np.log(exposures), return_inverse=True)
    if len(logs) <= _NODES:
        return np.exp(log_mean(logs))[places]
    curve = np.polynomial.Chebyshev.interpolate(log_mean, _NODES - 1, logs[[0, -1]])
    return np.exp(curve(logs))[places]
