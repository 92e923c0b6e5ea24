"""The table that drives the contract tests. A new family adds its rows here."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy import special, stats

import jaxrisk as rk

mp.mp.dps = 40


class Family(NamedTuple):
    """A constructor, its SciPy twin, its survival function in mpmath, and parameters to try.

    Gradients are checked at the first parameters, in those whose positions are in `smooth`.
    """

    make: Callable
    scipy: Callable
    sf: Callable
    cases: list[tuple]
    smooth: tuple[int, ...]


def beta_below(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


AMOUNTS = np.array([0.0, 1.0, 4.0, 10.0])


def chances(p):
    return [1 - p - p * p - p**30, p, p * p, p**30]


class TwoErlangs(stats.rv_continuous):
    """One phase with probability p, or else seven."""

    def _mix(self, method, x, p):
        return p * getattr(stats.gamma, method)(x, 1) + (1 - p) * getattr(stats.gamma, method)(x, 7)

    def _pdf(self, x, p):
        return self._mix("pdf", x, p)

    def _cdf(self, x, p):
        return self._mix("cdf", x, p)

    def _sf(self, x, p):
        return self._mix("sf", x, p)

    def _munp(self, k, p):
        return p * special.poch(1, k) + (1 - p) * special.poch(7, k)

    def _solve(self, tail, q, p):
        low, high = np.full_like(q, -60), np.full_like(q, 7)
        for _ in range(60):
            middle = (low + high) / 2
            past = (self._mix(tail, np.exp(middle), p) > q) == (tail == "cdf")
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return np.exp(high)

    def _ppf(self, q, p):
        return self._solve("cdf", q, p)

    def _isf(self, q, p):
        return self._solve("sf", q, p)


FAMILIES = {
    "Poisson": Family(
        rk.Poisson,
        stats.poisson,
        lambda x, rate: mp.gammainc(mp.floor(x) + 1, 0, rate, regularized=True),
        [(3.5,), (0.01,), (800.0,)],
        (0,),
    ),
    "Binomial": Family(
        rk.Binomial,
        stats.binom,
        lambda x, n, p: beta_below(mp.floor(x) + 1, n - mp.floor(x), p) if x < n else mp.mpf(0),
        [(10, 0.3), (1, 0.5), (2000, 0.97)],
        (1,),
    ),
    "NegativeBinomial": Family(
        rk.NegativeBinomial,
        stats.nbinom,
        lambda x, r, p: beta_below(mp.floor(x) + 1, r, 1 - mp.mpf(p)),
        [(3.0, 0.4), (0.2, 0.05), (500.0, 0.9)],
        (0, 1),
    ),
    "MixedPoisson": Family(
        lambda r, p: rk.MixedPoisson(rk.Gamma(r, p / (1 - p))),
        stats.nbinom,
        lambda x, r, p: beta_below(mp.floor(x) + 1, r, 1 - mp.mpf(p)),
        [(3.0, 0.4), (0.2, 0.05), (500.0, 0.9)],
        (0, 1),
    ),
    "MixedErlang": Family(
        lambda p, rate: rk.MixedErlang([p, 1 - p], rate, [1, 7]),
        lambda p, rate: TwoErlangs(a=0)(p, scale=1 / rate),
        lambda x, p, rate: (
            p * mp.exp(-rate * x)
            + (1 - mp.mpf(p)) * mp.gammainc(7, rate * x, mp.inf, regularized=True)
        ),
        [(0.3, 0.1), (0.999, 1e5)],
        (0, 1),
    ),
    "Discrete": Family(
        lambda p: rk.Discrete(AMOUNTS, chances(p)),
        lambda p: stats.rv_discrete(values=(AMOUNTS, chances(p)))(),
        lambda x, p: mp.fsum(q for v, q in zip(AMOUNTS, chances(mp.mpf(p)), strict=True) if v > x),
        [(0.55,), (0.03,)],
        (0,),
    ),
    "Exponential": Family(
        rk.Exponential,
        lambda rate: stats.expon(scale=1 / rate),
        lambda x, rate: mp.exp(-rate * x),
        [(0.1,), (1e9,)],
        (0,),
    ),
    "Gamma": Family(
        rk.Gamma,
        lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        lambda x, shape, rate: mp.gammainc(shape, rate * x, mp.inf, regularized=True),
        [(2.0, 0.1), (0.1, 1e-6), (1.0, 3.0), (300.0, 2.0)],
        (0, 1),
    ),
    "Lognormal": Family(
        rk.Lognormal,
        lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
        lambda x, mu, sigma: mp.ncdf((mu - mp.log(x)) / sigma),
        [(0.5, 0.8), (-3.0, 2.5), (15.0, 0.05)],
        (0, 1),
    ),
    "Pareto": Family(
        rk.Pareto,
        lambda shape, scale: stats.lomax(shape, scale=scale),
        lambda x, shape, scale: (1 + x / scale) ** -mp.mpf(shape),
        [(3.5, 10.0), (1.2, 1e6), (1.0, 2.0), (0.6, 1.0)],
        (0, 1),
    ),
}
