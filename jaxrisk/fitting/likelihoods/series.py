"""The likelihood of a stationary series of counts, of any length."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxrisk.arrivals.series import MarkovBernoulli, PoissonAR1, PoissonMA1, Series
from jaxrisk.fitting.likelihoods.base import Likelihood, Options, fingerprint, likelihood_of
from jaxrisk.numerics.checks import FLAG, WHOLE, as_floats, as_rows
from jaxrisk.numerics.labels import DataFrame
from jaxrisk.numerics.loops.padding import padded, standard_length
from jaxrisk.numerics.special.logspace import LOG_ZERO, log_of_gap, logsumexp
from jaxrisk.numerics.tracing import value_of


@final
class SeriesLikelihood(Likelihood):
    """Independent series, end to end.

    Attributes:
        begins: whether each count is the first of its series.
        states: more than the largest count.
    """

    counts: Array
    begins: Array
    weights: Array
    states: int = eqx.field(static=True)

    def __call__(self, model: Series) -> Array:
        rule = {PoissonMA1: _ma1, PoissonAR1: _ar1, MarkovBernoulli: _markov}[type(model)]
        logs = jnp.where(self.weights > 0, rule(model, self), 0.0)
        total = self.weights @ logs
        return jnp.where(total < LOG_ZERO / 1e100, -jnp.inf, total)

    def start(self, model: Series) -> Series:
        counts = np.asarray(self.counts)[np.asarray(self.weights) > 0]
        centred = counts - counts.mean()
        lag = np.clip(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-9), 0.05, 0.9)
        alpha = min(lag / (1 - lag), 0.8) if isinstance(model, PoissonMA1) else lag
        build: Any = type(model)
        return build(counts.mean(), alpha, model.periods)

    def fingerprint(self, model: Series) -> list[float]:
        return fingerprint(self.weights, self.counts, atoms=1)

    def check_fits(self, model: Series) -> None:
        if not np.asarray(self.counts).any():
            raise ValueError("the series has no claims at all, so there is nothing to fit")


@likelihood_of.register
def _(model: Series, data: DataFrame, options: Options) -> SeriesLikelihood:
    options.allow(model, "weights")
    refusal = "a series cannot be traced, since its largest count sets the filter's size"
    counts = value_of(as_floats("the series", data), refusal)
    if not counts.size or counts.ndim not in (1, 2):
        raise ValueError(
            f"the series must be one column of counts, or a row for each series, "
            f"got shape {counts.shape}"
        )
    allowed = FLAG if isinstance(model, MarkovBernoulli) else WHOLE
    if counts.size == len(counts) and (counts.ndim == 1 or model.periods > 1):
        counts = np.asarray(as_rows("the series", counts.ravel(), len(counts), allowed))[None]
    allowed.check("the series", counts)
    weights = options.row_weights(len(counts)).repeat(counts.shape[1])
    begins = np.arange(counts.size) % counts.shape[1] == 0
    states = standard_length(int(counts.max()) + 1, 32)
    return SeriesLikelihood(
        padded(counts.ravel(), 0.0), padded(begins, True), padded(weights, 0.0), states
    )


def _poisson(k: Array, rate: Array) -> Array:
    safe = jnp.maximum(k, 0)
    return jnp.where(k >= 0, safe * log_of_gap(rate) - rate - gammaln(safe + 1), LOG_ZERO)


def _thinned(n: Array, kept: Array, alpha: Array) -> Array:
    """The log-probability that `kept` of `n` claims survive."""
    lost = jnp.maximum(n - kept, 0)
    ways = gammaln(kept + lost + 1) - gammaln(kept + 1) - gammaln(lost + 1)
    return jnp.where(
        kept <= n, ways + kept * log_of_gap(alpha) + lost * log_of_gap(1 - alpha), LOG_ZERO
    )


def _ar1(model: PoissonAR1, data: SeriesLikelihood) -> Array:
    kept, before = jnp.arange(float(data.states))[:, None], jnp.roll(data.counts, 1)
    new = _poisson(data.counts - kept, model.rate * (1 - model.alpha))
    later = logsumexp(_thinned(before, kept, model.alpha) + new)
    return jnp.where(data.begins, _poisson(data.counts, model.rate), later)


def _ma1(model: PoissonMA1, data: SeriesLikelihood) -> Array:
    """A forward filter over the number of claims carried into the next period."""
    k, rate = jnp.arange(float(data.states)), model.rate / (1 + model.alpha)
    new_and_carried = _poisson(k, rate)[:, None] + _thinned(k[:, None], k, model.alpha)

    @jax.checkpoint
    def period(carried: Array, observed: tuple[Array, Array]) -> tuple[Array, Array]:
        count, begins = observed
        carried = jnp.where(begins, _poisson(k, rate * model.alpha), carried)
        rest = jnp.where(k <= count, carried[jnp.maximum(count - k, 0).astype(int)], LOG_ZERO)
        joint = logsumexp(rest[:, None] + new_and_carried)
        chance = logsumexp(joint)
        return joint - chance, chance

    return lax.scan(period, jnp.zeros_like(k), (data.counts, data.begins))[1]


def _markov(model: MarkovBernoulli, data: SeriesLikelihood) -> Array:
    fresh = jnp.where(data.counts > 0, model.p, 1 - model.p)
    repeats = data.counts == jnp.roll(data.counts, 1)
    return log_of_gap(
        jnp.where(data.begins, fresh, (1 - model.alpha) * fresh + model.alpha * repeats)
    )
