"""Data like that of a fit, drawn from its model; and how far any such data is from a model."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.copulas.base import Copula, levels_of, with_density
from jaxrisk.distributions.base import Distribution
from jaxrisk.fitting.checks.observing import Observer
from jaxrisk.fitting.covariates.rating import is_count
from jaxrisk.fitting.likelihoods.base import Likelihood
from jaxrisk.fitting.likelihoods.copula import CopulaLikelihood
from jaxrisk.fitting.likelihoods.ranks import RankLikelihood
from jaxrisk.fitting.likelihoods.sample import SampleLikelihood
from jaxrisk.fitting.ranks.concordance import empirical_cdf
from jaxrisk.fitting.ranks.table import RankTable
from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.loops.padding import with_spare
from jaxrisk.programs import stage

_DRAWS_A_ROW = 10  # for a cdf that is counted from draws


class Replicator(ABC):
    @abstractmethod
    def draw(self, key: Array, count: int) -> list[Likelihood]: ...

    @abstractmethod
    def statistic(self, model: Any, data: Any, key: Array) -> float:
        """That of Cramér and von Mises."""


def replicator_of(data: Any, fitted: Any, model: Any) -> Replicator:
    """`fitted` is the `data` with the effects of any covariates."""
    return _Copulas(data, model) if isinstance(model, Copula) else _Samples(data, fitted, model)


def _repeats(weights: Floats) -> np.ndarray:
    """The position of each row, as many times as it counts."""
    weights = np.asarray(weights)
    if (np.abs(weights - weights.round()) > 1e-9).any():
        raise ValueError("goodness_of_fit draws rows, so the fit's weights must be whole numbers")
    return np.repeat(np.arange(len(weights)), weights.round().astype(int))


def _distinct(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row for each distinct interval, and the number of rows that have it."""
    return np.unique(low + 1j * np.minimum(high, 1e300), True, return_counts=True)[1:]


class _Samples(Replicator):
    def __init__(self, data: SampleLikelihood, fitted: SampleLikelihood, law: Any) -> None:
        if not isinstance(law, Distribution):
            raise TypeError(
                f"goodness_of_fit must draw from a {type(law).__name__}; make it a CustomSeverity "
                "or a CustomCount"
            )
        rows, unit = _repeats(data.weights), int(is_count(law))
        self.data, self.fitted = (
            jax.tree.map(lambda x: np.asarray(x)[rows], x) for x in (data, fitted)
        )
        low, high = self.data.values, self.data.values if data.upper is None else self.data.upper
        if data.censored is not None:  # the true value exceeds this one
            above = low + 1 if unit else low * (1 + 1e-9 * law._has_atoms)
            low, high = np.where(self.data.censored > 0, [above, low + np.inf], low)
        self.entries = np.full(len(rows), -1.0) if data.truncation is None else self.data.truncation
        is_plain = (low == high) & ~np.asarray(fitted.at_atoms(law))[rows]
        chances = np.diff(np.asarray(_levels(law, fitted)), axis=0)[0, rows]
        self.observe = Observer(np.array([low, high]), self.entries, unit, low[is_plain], chances)
        self.law, self.is_exact = law, bool((low == high).all())
        conditions = self.fitted.exposure, self.fitted.scale, self.fitted.truncation
        is_alike = all(x is None or np.ptp(x) == 0 for x in conditions)
        self.are_few = is_alike and 4 * len(_distinct(low, high)[0]) < len(rows)

    def draw(self, key: Array, count: int) -> list[Likelihood]:
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        levels = 1 - random.random((count, len(self.entries)))
        values, atoms = jax.device_get(_drawn(self.law, self.fitted, levels))
        return [self._as_data(*self.observe(*x, random)) for x in zip(values, atoms, strict=True)]

    def _as_data(self, low: np.ndarray, high: np.ndarray) -> SampleLikelihood:
        low = np.where(low == high, np.maximum(low, self.entries), low)
        upper, weights = None if self.is_exact else np.maximum(high, low), np.ones(len(low))
        data, rows = replace(self.data, values=low, upper=upper, censored=None), np.s_[:]
        if self.are_few:
            rows, weights = _distinct(low, high)
        data = jax.tree.map(lambda x: with_spare(x[rows], least=64), data)
        return replace(data, weights=with_spare(weights.astype(float), 0.0, 64))

    def statistic(self, model: Any, data: SampleLikelihood, key: Array) -> float:
        lows, highs = np.asarray(_levels(model, data))
        return distance_from_uniform(lows, highs, np.asarray(data.weights))


@stage
def _drawn(law: Distribution, data: SampleLikelihood, upper: Array) -> tuple[Array, Floats]:
    """The values that have these tails above each row's truncation, and which are atoms."""
    if data.truncation is not None:
        upper *= jnp.exp(data.log_sf(law, data.truncation))
    if data.exposure is None:
        x = law._for_quantiles()._quantile(1 - upper.ravel(), upper.ravel()).reshape(upper.shape)
    else:
        count: Any = law
        x = jax.vmap(lambda e, q: count._exposed(e)._quantile(1 - q, q), (0, 1), 1)(
            data.exposure, upper
        )
    x = x if law._has_atoms else jnp.maximum(x, 1e-300)
    return x if data.scale is None else x * data.scale, replace(data, values=x).at_atoms(law)


@stage
def _levels(law: Distribution, data: SampleLikelihood) -> Array:
    """The tails at the two ends of each row, given its truncation."""
    bottom, top = data.levels(law)
    given = 0.0 if data.truncation is None else data.log_sf(law, data.truncation)
    return jnp.exp(jnp.minimum(jnp.stack([top.log_upper, bottom.log_upper]) - given, 0))


def distance_from_uniform(lows: np.ndarray, highs: np.ndarray, weights: np.ndarray) -> float:
    """n times the integral of (F(u) - u)**2, where F spreads each row evenly over its levels.

    That transform is from Czado, Gneiting and Held (2009). For points it gives the usual W**2.
    """
    shares, is_point = weights / weights.sum(), highs - lows < 1e-8
    rates = np.where(is_point, 0.0, shares / np.maximum(highs - lows, 1e-8))
    order = np.argsort(places := np.concatenate([[0.0], lows, highs]), stable=True)
    jumps = np.concatenate([[0.0], shares * is_point, 0 * shares])[order]
    widths = np.diff(places[order], append=1.0)
    rises = np.concatenate([[-1.0], rates, -rates])[order].cumsum() * widths
    after = (jumps + rises).cumsum()
    return float(weights.sum() * widths @ (after**2 - after * rises + rises**2 / 3))


class _Copulas(Replicator):
    """Levels that are ranks, or have ties, recur in each replicate in the order of its draws."""

    def __init__(self, data: Any, copula: Copula) -> None:
        self.data, self.copula, self.table = data, copula, data.table()
        self.rows, self.levels = len(_repeats(self.table.weights)), None
        if isinstance(data, CopulaLikelihood):
            points = np.asarray(data.points)[_repeats(data.weights)].T
            are_ranks = np.ptp(np.diff(np.sort(points)), axis=1).max(initial=0) < 1e-9
            self.levels = np.sort(points) if are_ranks or self.table.is_tied.any() else None

    def draw(self, key: Array, count: int) -> list[Likelihood]:
        draws = np.asarray(self.copula.sample(key, count * self.rows))
        return [self._as_data(x.T) for x in draws.reshape(count, self.rows, -1)]

    def _as_data(self, draws: np.ndarray) -> Likelihood:
        if isinstance(self.data, RankLikelihood):
            how = self.data.method, self.data.is_hasty
            return RankLikelihood.of_table(
                with_density(self.copula), self.table.with_order_of(draws), *how
            )
        if self.levels is not None:
            draws = np.take_along_axis(self.levels, np.argsort(np.argsort(draws)), 1)
        padded: Any = with_spare(draws, least=64).T, with_spare(np.ones(self.rows), 0.0, 64)
        return CopulaLikelihood(*padded)

    def statistic(self, model: Copula, data: Any, key: Array) -> float:
        """The sum over the rows of (C_n - C)**2, at their highest ranks."""
        table: RankTable = data.table()
        levels = table.top_ranks()[:, _repeats(table.weights)]
        if (cdf := _quick_cdf(model, with_spare(levels, least=64))) is None:
            cdf = empirical_cdf(np.asarray(model.sample(key, _DRAWS_A_ROW * self.rows)).T, levels)
        return float(((empirical_cdf(levels, levels) - np.asarray(cdf)[: self.rows]) ** 2).sum())


_quick_cdf = stage(lambda copula, u: copula._quick_cdf(levels_of(u.T)))
