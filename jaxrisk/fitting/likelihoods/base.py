"""What `loglik` and `fit` ask of data that has been checked for one kind of model."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import singledispatch
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.models.claims.claims import Claims
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.checks import NON_NEGATIVE, Floats, Numbers, as_rows
from jaxrisk.numerics.labels import DataFrame, aligned_column, aligned_together
from jaxrisk.programs import Module

_BOTH = "the data and its options"


@dataclass(frozen=True)
class Options:
    """What a user may pass beside the data."""

    weights: Numbers | None = None
    exposure: Numbers | None = None
    truncation: Numbers | None = None
    censored: Numbers | None = None
    upper: Numbers | None = None
    covariates: DataFrame = None
    ranks: bool | str | None = None

    def allow(self, model: object, *names: str) -> None:
        for field in fields(self):
            if field.name not in names and getattr(self, field.name) is not None:
                raise ValueError(
                    f"{field.name} does not apply to a {type(model).__name__}, which takes "
                    f"only {', '.join(names)}"
                )

    def aligned_with(self, data: DataFrame) -> "Options":
        rows = next(iter(data.values()), None) if isinstance(data, Mapping) else data
        names = ["weights", "exposure", "truncation", "censored", "upper"]
        inputs = [getattr(self, name) for name in names]
        if isinstance(data, Claims):
            inputs[:3] = aligned_together([data._policies, *inputs[:3]], _BOTH)[1:]
            inputs[3:] = (
                aligned_column(x, data._claims, "the claims and their options") for x in inputs[3:]
            )
        else:
            inputs = aligned_together([rows, *inputs], _BOTH, aligned_column)[1:]
        return replace(self, **dict(zip(names, inputs, strict=True)))

    def row_weights(self, rows: int) -> Floats:
        return as_rows("weights", 1.0 if self.weights is None else self.weights, rows, NON_NEGATIVE)


class Responses(NamedTuple):
    """Rows that covariates may describe.

    Attributes:
        kind: the name of their index in `Likelihood.rated`: "count", "severity" or "claim".
        noun: what the rows are.
        claims: positive where a row has any. A severity counts none that is censored.
    """

    kind: str
    noun: str
    weights: np.ndarray
    claims: np.ndarray


class Likelihood(Module):
    """Data, padded to a standard size so that new data of like size does not compile again."""

    @abstractmethod
    def __call__(self, model: Any) -> Array:
        """The log-likelihood."""

    def observations(self) -> float:
        """Their number, from the `weights` that every kind has for its rows."""
        return float(np.sum(np.asarray(cast(Any, self).weights)))

    @abstractmethod
    def start(self, model: Any) -> Any:
        """`model`, with parameters that roughly suit the data."""

    @abstractmethod
    def fingerprint(self, model: Any) -> list[float]:
        """One number for the data, and one for which of its values `model` takes for atoms."""

    def in_turn(self, model: Any) -> list["Likelihood"]:
        """Forms of this likelihood to search, the quickest first. The earlier ones may give NaN."""
        return [self]

    def row_influences(self, models: Iterable[Any]) -> tuple[np.ndarray, np.ndarray] | None:
        """Each row's influence under each model, and its weight. None if the Hessian will do."""

    def responses(self, model: Any) -> dict[str, list[Responses]]:
        """For each part of the model, the rows that its covariates may have."""
        raise NotImplementedError

    def rated(self, indices: dict[str, Array]) -> "Likelihood":
        """With the mean of each row multiplied by the exponential of its index."""
        raise NotImplementedError

    def check_zeros(self, model: Any) -> None:
        """Raise if the data has zeros, and `model` has no finite likelihood for them."""

    def check_fits(self, model: Any) -> None:
        """Raise if the data could not come from any member of the model's family."""


@singledispatch
def likelihood_of(model: object, data: DataFrame, options: Options) -> Likelihood:
    """Check the data. Each kind of model registers its own way."""
    raise TypeError(f"there is no likelihood for {model!r:.80}")


def weighted_total(weights: Array, logs: Array) -> Array:
    """The sum of `weights * logs`, in which a weight of zero cancels an impossible row."""
    return (weights * jnp.where(weights == 0, 0.0, logs)).sum()


def fingerprint(weights: Floats, *columns: Floats, atoms: ArrayLike = 0) -> list[float]:
    """Sums of hashes, which do not change with the order of the rows or of the columns."""

    def mixed(bits: np.ndarray) -> np.ndarray:
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
        return bits ^ bits >> np.uint64(29)

    weights = np.asarray(weights)
    rows = np.add.reduce([mixed((np.asarray(x, float) + 0.0).view(np.uint64)) for x in columns])
    return [float(weights @ (mixed(rows) / 2.0**64)), float((weights * np.asarray(atoms)).sum())]


evaluate = compiled(lambda model, likelihood: Figure(likelihood(model)))
