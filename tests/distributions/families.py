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
    A law that is `tabulated` is held to that relative error at best.
    """

    make: Callable
    scipy: Callable
    sf: Callable
    cases: list[tuple]
    smooth: tuple[int, ...]
    tabulated: float = 0


def beta_below(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


AMOUNTS = np.array([0.0, 1.0, 4.0, 10.0])


def chances(p):
    return [1 - p - p * p - p**30, p, p * p, p**30]


class Solved(stats.rv_continuous):
    """A law with one parameter, whose quantiles are found by bisection."""

    def _pdf(self, x, p):
        return self._mix("pdf", x, p)

    def _cdf(self, x, p):
        return self._mix("cdf", x, p)

    def _sf(self, x, p):
        return self._mix("sf", x, p)

    def _solve(self, tail, q, p):
        low, high = np.full_like(q, -60), np.full_like(q, 80)
        for _ in range(60):
            middle = (low + high) / 2
            past = (self._mix(tail, np.exp(middle), p) > q) == (tail == "cdf")
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return np.exp(high)

    def _ppf(self, q, p):
        return self._solve("cdf", q, p)

    def _isf(self, q, p):
        return self._solve("sf", q, p)


class TwoErlangs(Solved):
    """One phase with probability p, or else seven."""

    def _mix(self, method, x, p):
        return p * getattr(stats.gamma, method)(x, 1) + (1 - p) * getattr(stats.gamma, method)(x, 7)

    def _munp(self, k, p):
        return p * special.poch(1, k) + (1 - p) * special.poch(7, k)


class TwoRates(Solved):
    """An exponential of rate 1 up to 2, and above that with probability p one of rate 1/3."""

    def _mix(self, method, x, p):
        body, tail = stats.truncexpon(2), stats.expon(2, 3)
        return (1 - p) * getattr(body, method)(x) + p * getattr(tail, method)(x)

    def _munp(self, k, p):
        return (1 - p) * stats.truncexpon(2).moment(k) + p * stats.expon(2, 3).moment(k)


class ModifiedPoisson(stats.rv_discrete):
    def _pmf(self, k, rate, p0):
        return np.where(k == 0, p0, (1 - p0) * stats.poisson(rate).pmf(k) / -np.expm1(-rate))

    def _sf(self, k, rate, p0):
        return (1 - p0) * stats.poisson(rate).sf(k) / -np.expm1(-rate)

    def _munp(self, k, rate, p0):
        return (1 - p0) * stats.poisson(rate).moment(k) / -np.expm1(-rate)


def inverse_gaussian_sf(x, mu, shape):
    a, b = (mp.sqrt(shape / x) * (x / mu + sign) for sign in (-1, 1))
    return mp.ncdf(-a) - mp.exp(2 * mp.mpf(shape) / mu) * mp.ncdf(-b)


def two_erlangs_sf(x, p, rate):
    return p * mp.exp(-rate * x) + (1 - mp.mpf(p)) * mp.gammainc(
        7, rate * x, mp.inf, regularized=True
    )


def two_rates_sf(x, p):
    body = (mp.exp(-x) - mp.exp(-2)) / -mp.expm1(-2)
    return p * mp.exp((2 - x) / 3) if x > 2 else p + (1 - mp.mpf(p)) * body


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
        two_erlangs_sf,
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
    "Logarithmic": Family(
        rk.Logarithmic,
        stats.logser,
        lambda x, p: mp.betainc(mp.floor(x) + 1, 1e-30, 0, p) / -mp.log1p(-p),
        [(0.6,), (0.01,), (0.95,)],
        (0,),
    ),
    "ZeroModified": Family(
        lambda rate, p0: rk.ZeroModified(rk.Poisson(rate), p0),
        ModifiedPoisson(),
        lambda x, rate, p0: (
            (1 - mp.mpf(p0))
            * mp.gammainc(mp.floor(x) + 1, 0, rate, regularized=True)
            / -mp.expm1(-rate)
        ),
        [(3.5, 0.2), (0.3, 0.001)],
        (0, 1),
    ),
    "GeneralizedPareto": Family(
        rk.GeneralizedPareto,
        lambda xi, scale: stats.genpareto(xi, scale=scale),
        lambda x, xi, scale: mp.exp(
            -x / scale * (mp.log1p(xi * x / scale) / (xi * x / scale) if xi else 1)
        ),
        [(0.2, 10.0), (0.0, 2.0), (-0.01, 1e5), (1.5, 1.0)],
        (0, 1),
    ),
    "Weibull": Family(
        rk.Weibull,
        lambda shape, scale: stats.weibull_min(shape, scale=scale),
        lambda x, shape, scale: mp.exp(-((x / scale) ** shape)),
        [(1.7, 10.0), (0.4, 1e-3), (1.0, 2.0), (25.0, 1.0)],
        (0, 1),
    ),
    "Burr": Family(
        rk.Burr,
        lambda c, k, scale: stats.burr12(c, k, scale=scale),
        lambda x, c, k, scale: (1 + (x / scale) ** c) ** -mp.mpf(k),
        [(2.0, 1.8, 10.0), (0.7, 2.5, 1e4), (3.0, 0.25, 1.0)],
        (0, 1, 2),
    ),
    "LogLogistic": Family(
        rk.LogLogistic,
        lambda shape, scale: stats.burr12(shape, 1, scale=scale),  # `fisk` loses its far tail
        lambda x, shape, scale: 1 / (1 + (x / scale) ** shape),
        [(3.5, 10.0), (0.9, 1e6)],
        (0, 1),
    ),
    "InverseGamma": Family(
        rk.InverseGamma,
        lambda shape, scale: stats.invgamma(shape, scale=scale),
        lambda x, shape, scale: mp.gammainc(shape, 0, scale / x, regularized=True),
        [(4.5, 10.0)],
        (0, 1),
    ),
    "InverseGaussian": Family(
        rk.InverseGaussian,
        lambda mu, shape: stats.invgauss(mu / shape, scale=shape),
        inverse_gaussian_sf,
        [(3.0, 5.0), (1e4, 1e6)],
        (0, 1),
    ),
    "Mixture": Family(
        lambda p, rate: rk.Mixture([rk.Exponential(rate), rk.Gamma(7, rate)], [p, 1 - p]),
        lambda p, rate: TwoErlangs(a=0)(p, scale=1 / rate),
        two_erlangs_sf,
        [(0.3, 0.1)],
        (0, 1),
    ),
    "Spliced": Family(
        lambda p: rk.Spliced(rk.Exponential(1), rk.Exponential(1 / 3), 2, p),
        TwoRates(a=0),
        two_rates_sf,
        [(0.2,)],
        (0,),
    ),
    "from_scipy": Family(
        lambda shape, scale: rk.from_scipy(stats.weibull_min(shape, scale=scale)),
        lambda shape, scale: stats.weibull_min(shape, scale=scale),
        lambda x, shape, scale: mp.exp(-((x / scale) ** shape)),
        [(0.7, 10.0), (3.0, 1e-4)],
        (),
        tabulated=1e-7,
    ),
}

QUICK = {
    "Poisson",
    "Binomial",
    "NegativeBinomial",
    "Discrete",
    "Exponential",
    "Gamma",
    "Lognormal",
    "Pareto",
}
