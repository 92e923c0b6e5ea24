"""The likelihood of independent values from one distribution."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution, WithDensity
from jaxrisk.distributions.counts.base import Count, Countable
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, likelihood_of, weighted_total
from jaxrisk.fitting.starts import Sample, start_of
from jaxrisk.models.base import Model
from jaxrisk.numerics.checks import (
    FINITE,
    FLAG,
    NON_NEGATIVE,
    POSITIVE,
    WHOLE,
    Range,
    as_column,
    as_rows,
)
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.numerics.tracing import as_known, known, nan_where, tracing_users
from jaxrisk.programs.stage import stage


@final
class SampleLikelihood(Likelihood):
    """A value has its density, or if `censored` its sf, over the sf at its `truncation`."""

    values: Array
    weights: Array
    exposure: Array | None
    truncation: Array | None
    censored: Array | None

    @staticmethod
    def of(law: Any, data: Any, options: Options, name: str = "the data") -> "SampleLikelihood":
        column = as_column(name, data)
        name = f"column {data.name!r}" if getattr(data, "name", None) else name
        rows, is_count = len(column), isinstance(law, Count)
        if not isinstance(law, Countable):
            options.allow(law, "weights", "truncation", "censored")
        checked = lambda name, x, allowed: None if x is None else as_rows(name, x, rows, allowed)
        values = as_rows(name, column, rows, _support(law))
        truncation = checked("truncation", options.truncation, FINITE)
        if truncation is not None:
            values = _check_truncation(values, truncation, strict=is_count)
        exposure, censored = (
            checked("exposure", options.exposure, POSITIVE),
            checked("censored", options.censored, FLAG),
        )
        pad = lambda x: None if x is None else padded(x)
        weights = padded(options.row_weights(rows), 0.0)
        sample = SampleLikelihood(
            padded(values), weights, pad(exposure), pad(truncation), pad(censored)
        )
        if isinstance(law, Distribution) and not law._has_atoms:
            sample.check_zeros(law, name)
        return sample

    def __call__(self, model: Any) -> Array:
        logs = self._read(model, "_log_chance", self.values)
        if self.censored is not None:
            logs = jnp.where(self.censored > 0, self._log_sf(model, self.values), logs)
        if self.truncation is not None:
            logs -= self._log_sf(model, self.truncation)
        return nan_where(jnp.isnan(self.values).any(), weighted_total(self.weights, logs))

    def _read(self, law: Any, method: str, x: Array) -> Any:
        if isinstance(law, Countable):
            return law._at_exposures(method, x, self.exposure)
        if isinstance(law, Distribution):
            return getattr(law, method)(x)
        with tracing_users(f"{type(law).__name__}'s density"):
            return (law.logpdf if hasattr(law, "logpdf") else law.logpmf)(x)

    def _log_sf(self, law: Any, x: Array) -> Array:
        if isinstance(law, Distribution):
            return self._read(law, "_log_tails", x).log_upper
        with tracing_users(f"{type(law).__name__}'s tail"):
            if hasattr(law, "logsf"):
                return law.logsf(x)
            return jnp.log(law.sf(x)) if hasattr(law, "sf") else jnp.log1p(-law.cdf(x))

    def start(self, model: Any) -> Any:
        values, weights = np.asarray(self.values), np.asarray(self.weights)
        exposure = np.ones_like(values) if self.exposure is None else np.asarray(self.exposure)
        return start_of(model, Sample(values, weights / weights.sum(), exposure))

    def check_zeros(self, model: Any, name: str = "the data") -> None:
        if not isinstance(model, WithDensity) or not self.zeros().size:
            return
        chance = known(_log_chance_of_zero(model))
        if chance is not None and not np.isfinite(chance):
            self.refuse_zeros(
                name, f"a {type(model).__name__} has no finite, positive density there"
            )

    def zeros(self) -> np.ndarray:
        """The rows that count, and are known to be exactly zero."""
        seen = as_known(self)
        if seen is None:
            return np.empty(0, int)
        values, weights, censored = jax.device_get((seen.values, seen.weights, seen.censored))
        return np.flatnonzero((values == 0) & (weights > 0) & (censored is None or censored == 0))

    def refuse_zeros(self, name: str, reason: str) -> None:
        if (zeros := self.zeros()).size:
            rows = np.count_nonzero(np.asarray(known(self.weights)))
            raise ValueError(
                f"{name} must be positive and finite, got 0 at row {zeros[0]} ({len(zeros):,} of "
                f"{rows:,} values are zero), and {reason}; a law alone can give zero a "
                "probability of its own, as Mixture([Discrete([0], [1]), law], [0.5, 0.5])"
            )

    def check_fits(self, model: Any) -> None:
        if self.censored is not None and np.all(np.asarray(self.censored)):
            raise ValueError("every value is censored, so the likelihood has no maximum")
        if isinstance(model, Count):
            check_counts(model, np.asarray(self.values) * (np.asarray(self.weights) > 0))


def check_counts(count: Any, counts: np.ndarray) -> None:
    largest = count._widest_support() if isinstance(count, Count) else np.inf
    if (counts > largest).any():
        row = int(np.argmax(counts > largest))
        raise ValueError(
            f"the count {counts[row]:g} at row {row} is outside the support of {count!r}, "
            f"which ends at {largest:g}"
        )


_log_chance_of_zero = stage(lambda law: law._log_chance(jnp.zeros(1))[0])


def _support(law: Any) -> Range:
    if isinstance(law, Count):
        return WHOLE
    if isinstance(law, Distribution):
        return NON_NEGATIVE
    return FINITE


def _check_truncation(values: Any, truncation: Any, strict: bool) -> Any:
    unseen = values <= truncation if strict else values < truncation
    if (seen := known(unseen)) is None:
        return nan_where(unseen, values)
    if seen.any():
        row = int(seen.argmax())
        raise ValueError(
            f"the value {values[row]:.15g} at row {row} is {'at or ' if strict else ''}below its "
            f"truncation point {truncation[row]:.15g}, so it could not have been observed"
        )
    return values


@likelihood_of.register(object)
def _(model: Any, data: Any, options: Options) -> Likelihood:
    """A distribution of ours, or a user's own pytree with a `logpdf` or a `logpmf`."""
    if isinstance(model, type | Model) or not (
        hasattr(model, "logpdf") or hasattr(model, "logpmf")
    ):
        raise TypeError(
            "model must be a distribution, a copula, a series of counts, a Portfolio, a Compound "
            f"or a Collective, got {model!r:.80}"
        )
    if jax.tree_util.all_leaves([model]):
        raise TypeError(
            f"{type(model).__name__} must be a pytree, such as an equinox.Module, "
            "whose floats are its parameters"
        )
    return SampleLikelihood.of(model, data, options)
