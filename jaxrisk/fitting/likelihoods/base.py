"""What `loglik` and `fit` ask of data that has been checked for one kind of model."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import singledispatch
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.models.claims.claims import Claims
from jaxrisk.numerics.accuracy import NO_DOUBT, compiled
from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers, as_rows
from jaxrisk.numerics.labels import aligned_column, aligned_together

_BOTH = "the data and its options"


@dataclass(frozen=True)
class Options:
    """What a user may pass beside the data."""

    weights: Numbers | None = None
    exposure: Numbers | None = None
    truncation: Numbers | None = None
    censored: Numbers | None = None

    def allow(self, model: Any, *names: str) -> None:
        for field in fields(self):
            if field.name not in names and getattr(self, field.name) is not None:
                raise ValueError(
                    f"{field.name} does not apply to a {type(model).__name__}, which takes "
                    f"only {' and '.join(names)}"
                )

    def aligned_with(self, data: Any) -> "Options":
        rows = next(iter(data.values()), None) if isinstance(data, Mapping) else data
        inputs = [rows, *vars(self).values()]
        if isinstance(data, Claims):
            weights, exposure = aligned_together([data._policies, *inputs[1:3]], _BOTH)[1:]
            censored = aligned_column(self.censored, data._claims, "censored and the claims")
            return Options(weights, exposure, self.truncation, censored)
        return Options(*aligned_together(inputs, _BOTH, aligned_column)[1:])

    def row_weights(self, rows: int) -> Any:
        return as_rows("weights", 1.0 if self.weights is None else self.weights, rows, NON_NEGATIVE)


class Likelihood(eqx.Module):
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

    def check_zeros(self, model: Any) -> None:
        """Raise if the data has zeros, and `model` has no finite likelihood for them."""

    def check_fits(self, model: Any) -> None:
        """Raise if the data could not come from any member of the model's family."""


@singledispatch
def likelihood_of(model: Any, data: Any, options: Options) -> Likelihood:
    """Check the data. Each kind of model registers its own way."""
    raise TypeError(f"there is no likelihood for {model!r:.80}")


def weighted_total(weights: Array, logs: Array) -> Array:
    """The sum of `weights * logs`, in which a weight of zero cancels an impossible row."""
    return (weights * jnp.where(weights == 0, 0.0, logs)).sum()


evaluate = compiled(lambda model, likelihood: (likelihood(model), NO_DOUBT))
