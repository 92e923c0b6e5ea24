"""The likelihood of independent values from one distribution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Distribution, WithAtoms, WithDensity
from jaxrisk.distributions.counts.base import Count, Countable
from jaxrisk.fitting.covariates.rating import is_count
from jaxrisk.fitting.likelihoods.base import (
    Likelihood,
    Options,
    Responses,
    fingerprint,
    likelihood_of,
    weighted_total,
)
from jaxrisk.fitting.restarts import best_start
from jaxrisk.fitting.starts import Sample
from jaxrisk.models.base import Model
from jaxrisk.numerics.checks import (
    FINITE,
    FLAG,
    NON_NEGATIVE,
    NUMBER,
    POSITIVE,
    WHOLE,
    Floats,
    Range,
    as_column,
    as_rows,
    not_a_model,
)
from jaxrisk.numerics.labels import DataFrame
from jaxrisk.numerics.loops.padding import padded
from jaxrisk.numerics.special.logspace import LOG_ZERO, Interval, LogTails
from jaxrisk.numerics.tracing import as_known, checked, known, nan_where, tracing_users, value_of
from jaxrisk.programs import refresh, stage

_JUST = 1e-11  # below an amount by this share of it, its atom is left out
_DEEPEST = 1e9
_WHOLE_OR_INFINITE = replace(WHOLE, wording="a whole number, or inf", includes_high=True)


@final
class SampleLikelihood(Likelihood):
    """A value has its density, or else the chance of its interval, over the sf at its `truncation`.

    Attributes:
        censored: whether it is only known to be exceeded.
        upper: the top of a closed interval, of which it is the bottom.
        scale: the factor by which each row's law is stretched.
    """

    values: Array
    weights: Array
    exposure: Array | None
    truncation: Array | None
    censored: Array | None
    upper: Array | None = None
    scale: Array | None = None

    @staticmethod
    def of(
        law: Distribution, data: DataFrame, options: Options, name: str = "the data"
    ) -> "SampleLikelihood":
        column = as_column(name, data)
        name = f"column {data.name!r}" if getattr(data, "name", None) else name
        rows, is_whole = len(column), isinstance(law, Count)
        allowed = ["weights", "truncation", "censored", "upper", "covariates"]
        options.allow(law, *allowed, *["exposure"] * isinstance(law, Countable))
        if options.censored is not None and options.upper is not None:
            raise ValueError("pass censored or upper, and not both; an upper of inf is censored")
        in_rows = lambda name, x, allowed: None if x is None else as_rows(name, x, rows, allowed)
        values = as_rows(name, column, rows, _support(law))
        truncation = in_rows("truncation", options.truncation, FINITE)
        upper = in_rows("upper", options.upper, _WHOLE_OR_INFINITE if is_whole else NUMBER)
        if upper is not None:
            values = _checked(
                values, upper < values, lambda row: f"is above its upper end {upper[row]:.15g}"
            )
        if truncation is not None:
            top = values if upper is None else upper
            is_strict = is_whole or (upper is not None and upper > values)
            reason = lambda row: (
                f"is {'below' if top[row] < truncation[row] else 'at or below'} its truncation "
                f"point {truncation[row]:.15g}, so it could not have been observed"
            )
            values = _checked(
                values, (top < truncation) | (is_strict & (top == truncation)), reason
            )
        exposure = in_rows("exposure", options.exposure, POSITIVE)
        censored = in_rows("censored", options.censored, FLAG)
        pad = lambda x: None if x is None else padded(x)
        weights = padded(options.row_weights(rows), 0.0)
        sample = SampleLikelihood(
            padded(values), weights, pad(exposure), pad(truncation), pad(censored), pad(upper)
        )
        if isinstance(law, Distribution) and not law._has_atoms:
            sample.check_zeros(law, name)
        return sample

    def __call__(self, model: Distribution) -> Array:
        is_exact, logs = self.is_exact(), self.exact_logs(model)
        if self.censored is not None:
            logs = jnp.where(is_exact, logs, self.log_sf(model, self.values))
        if self.upper is not None:
            widths = self.levels(model).log_width
            logs = jnp.where(is_exact, logs, jnp.where(widths > LOG_ZERO / 2, widths, -jnp.inf))
        if self.truncation is not None:
            seen = self.log_sf(model, self.truncation)
            # Past this both logs are so large that their difference is only rounding.
            logs = jnp.where(seen > -_DEEPEST, logs - seen, -jnp.inf)
        return nan_where(jnp.isnan(self.values).any(), weighted_total(self.weights, logs))

    def is_exact(self) -> Floats:
        if self.censored is not None:
            return self.censored == 0
        return self.values == (self.values if self.upper is None else self.upper)

    def is_open(self) -> Any:
        """Whether each value is only known to be exceeded."""
        return ~self.is_exact() if self.upper is None else self.upper == np.inf

    def _middles(self) -> Floats:
        """A typical value for each row."""
        low, upper = self.values, self.values if self.upper is None else self.upper
        xp: Any = np if isinstance(low, np.ndarray) else jnp
        low = low if self.truncation is None else xp.maximum(low, self.truncation)
        return xp.where(upper < np.inf, (low + upper) / 2, low)

    def exact_logs(self, law: Distribution) -> Array:
        """The log-density, or the log-probability, of each value that is exact."""
        is_exact, x = self.is_exact(), self.values
        if self.upper is not None:  # the end of an interval may have no density, or no slope
            spare = jnp.where(is_exact.any(), x[is_exact.argmax()], self._middles())
            x = jnp.where(is_exact, x, spare)
        logs = self._read(law, "_log_chance", x)
        if self.scale is None:
            return logs
        return logs - jnp.where(replace(self, values=x).at_atoms(law), 0.0, jnp.log(self.scale))

    def at_atoms(self, law: Distribution) -> Floats:
        """Whether each value has a probability of its own."""
        if not isinstance(law, Distribution) or not law._has_atoms or isinstance(law, Count):
            return np.full(self.values.shape, isinstance(law, Count) or not hasattr(law, "logpdf"))
        return _is_atom(law, self.values)

    def levels(self, law: Distribution) -> Interval:
        """Those that each row may have. They are equal for a value that is exact and no atom."""
        low, high = self.values, self.values if self.upper is None else self.upper
        has_atoms, is_open = getattr(law, "_has_atoms", not hasattr(law, "logpdf")), self.is_open()
        below = jnp.where(low == 0, -1.0, low - _JUST * jnp.abs(low)) if has_atoms else low
        if self.censored is not None:
            below = jnp.where(is_open, low, below)
        below = below if self.truncation is None else jnp.maximum(below, self.truncation)
        bottom, top = self._log_tails(law, jnp.stack([below, jnp.where(is_open, low, high)])).rows()
        zeros = LogTails.zeros_like(top)
        if isinstance(law, Distribution):
            bottom = zeros.where(below < 0 if has_atoms else below <= 0, bottom)
        return Interval(bottom, zeros.flipped().where(is_open, top))

    def _read(self, law: Distribution, method: str, x: Array) -> Any:
        x = x if self.scale is None else x / self.scale
        if isinstance(law, Countable):
            return law._at_exposures(method, x, self.exposure)
        if isinstance(law, Distribution):
            return getattr(law, method)(x)
        with tracing_users(f"{type(law).__name__}'s density"):
            return (law.logpdf if hasattr(law, "logpdf") else law.logpmf)(x)

    def _log_tails(self, law: Distribution, x: Array) -> LogTails:
        if isinstance(law, Distribution):
            return self._read(law, "_log_tails", x)
        return LogTails.of_hazard(-self.log_sf(law, x)).flipped()

    def log_sf(self, law: Distribution, x: Array) -> Array:
        if isinstance(law, Distribution):
            return self._log_tails(law, x).log_upper
        x = x if self.scale is None else x / self.scale
        with tracing_users(f"{type(law).__name__}'s tail"):
            if hasattr(law, "logsf"):
                return law.logsf(x)
            return jnp.log(law.sf(x)) if hasattr(law, "sf") else jnp.log1p(-law.cdf(x))

    def start(self, model: Any) -> Any:
        values, weights = jax.device_get(self)._middles(), np.asarray(self.weights)
        exposure = np.ones_like(values) if self.exposure is None else np.asarray(self.exposure)
        return best_start(model, Sample(values, weights / weights.sum(), exposure), self)

    def fingerprint(self, model: Distribution) -> list[float]:
        atoms = np.asarray(self.at_atoms(model)) & (on_host := jax.device_get(self)).is_exact()
        return fingerprint(on_host.weights, on_host.as_one_column(), atoms=atoms)

    def as_one_column(self) -> Floats:
        """Numbers that differ if anything that is known of the rows does. They must be NumPy's."""
        tops = np.inf if self.upper is None else np.asarray(self.upper)
        spans = np.where(self.is_exact(), 0.0, np.arctan(np.log1p(np.abs(tops))))
        cuts = 0.0 if self.truncation is None else np.maximum(self.truncation, 0)
        return (self.values + math.e * cuts) * (1 + spans) + spans

    def responses(self, model: Distribution) -> dict[str, list[Responses]]:
        counts, is_ours = is_count(model), isinstance(model, Distribution)
        has_atoms = model._atom_amounts(0.0).any() if is_ours else not hasattr(model, "logpdf")
        if has_atoms and not counts:
            raise TypeError(
                f"covariates cannot scale {model!r:.80}, since that would move its atoms above zero"
            )
        on_host = jax.device_get(self)
        claims = on_host._middles() * (counts | ~on_host.is_open())
        return {"": [Responses("count" if counts else "severity", "rows", on_host.weights, claims)]}

    def rated(self, indices: dict[str, Array]) -> "SampleLikelihood":
        ((kind, index),) = indices.items()
        factors = jnp.exp(index)
        return self.exposed(factors) if kind == "count" else replace(self, scale=factors)

    def exposed(self, factors: Array) -> "SampleLikelihood":
        return replace(self, exposure=factors if self.exposure is None else factors * self.exposure)

    def check_zeros(self, model: Distribution, name: str = "the data") -> None:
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
        on_host = jax.device_get(seen)
        return np.flatnonzero((on_host.values == 0) & (on_host.weights > 0) & on_host.is_exact())

    def refuse_zeros(self, name: str, reason: str) -> None:
        if (zeros := self.zeros()).size:
            rows = np.count_nonzero(value_of(self.weights))
            raise ValueError(
                f"{name} must be positive and finite, got 0 at row {zeros[0]} ({len(zeros):,} of "
                f"{rows:,} values are zero), and {reason}; give zero a "
                "probability of its own, as Mixture([Discrete([0], [1]), law], [0.5, 0.5])"
            )

    def check_fits(self, model: Distribution) -> None:
        on_host = jax.device_get(self)
        if on_host.is_open()[on_host.weights > 0].all():
            raise ValueError("every value is censored, so the likelihood has no maximum")
        if isinstance(model, Count):
            check_counts(model, np.asarray(self.values) * (np.asarray(self.weights) > 0))


def check_counts(count: Countable, counts: np.ndarray) -> None:
    largest = count._widest_support() if isinstance(count, Count) else np.inf
    if (counts > largest).any():
        row = int(np.argmax(counts > largest))
        raise ValueError(
            f"the count {counts[row]:g} at row {row} is outside the support of {count!r}, "
            f"which ends at {largest:g}"
        )


_is_atom = stage(
    lambda law, x: law._logpmf(x) > -jnp.inf if isinstance(law, WithAtoms) else law._atom_at(x) > 0
)
_log_chance_of_zero = stage(lambda law: law._log_chance(jnp.zeros(1))[0])


def _support(law: Distribution) -> Range:
    if isinstance(law, Count):
        return WHOLE
    return NON_NEGATIVE if isinstance(law, Distribution) else FINITE


def _checked(values: Floats, fails: Floats, reason: Callable[[int], str]) -> Floats:
    in_full = lambda row: f"the value {values[row]:.15g} at row {row} {reason(row)}"
    return checked(values, fails, in_full)


@likelihood_of.register(object)
def _(model: Distribution, data: DataFrame, options: Options) -> Likelihood:
    """A distribution of ours, or a user's own pytree with a `logpdf` or a `logpmf`."""
    if isinstance(model, type | Model) or not (
        hasattr(model, "logpdf") or hasattr(model, "logpmf")
    ):
        raise TypeError(
            "model must be a distribution, a copula, a series of counts, a Portfolio, a Compound "
            f"or a Collective, got {not_a_model(model)}"
        )
    if jax.tree_util.all_leaves([model]):
        raise TypeError(
            f"{type(model).__name__} must be a pytree, such as an equinox.Module, "
            "whose floats are its parameters"
        )
    likelihood = SampleLikelihood.of(model, data, options)
    if not isinstance(model, Distribution):
        refresh(lambda pair: pair[1](pair[0]), (model, likelihood))
    return likelihood
