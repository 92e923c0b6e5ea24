"""The jobs as they would be written plainly in CuPy. `xp` is CuPy, or NumPy in a rehearsal."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

import numpy as np

from benchmarks.peers import net_years

PIECE = 10**7  # paths that are drawn at once


def _special(xp: ModuleType) -> ModuleType:
    return import_module("scipy.special" if xp is np else "cupyx.scipy.special")


def _pieces(paths: int) -> list[int]:
    return [min(PIECE, paths - first) for first in range(0, paths, PIECE)]


def tail_mean(xp: ModuleType, paths: int) -> float:
    """TVaR 0.99 of Poisson(10)-Lognormal(0, 1)."""
    generator, totals = xp.random.default_rng(0), []
    for size in _pieces(paths):
        ends = generator.poisson(10, size).cumsum()
        claims = xp.exp(generator.standard_normal(int(ends[-1]) + 1))
        claims[0] = 0
        totals.append(xp.diff(claims.cumsum()[ends], prepend=0.0))
    return float(xp.sort(xp.concatenate(totals))[round(0.99 * paths) :].mean())


def t_shares(
    xp: ModuleType, lines: Sequence[tuple[float, float]], correlation: float, df: float, paths: int
) -> list[float]:
    """TVaR 0.99 shares of lognormal lines (mu, sigma) under a t copula."""
    generator, special, pieces = xp.random.default_rng(0), _special(xp), []
    mu, sigma = xp.asarray(lines).T
    factor = xp.asarray(np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(lines))))
    for size in _pieces(paths):
        normals = generator.standard_normal((size, len(lines))) @ factor.T
        square = normals**2 * (df / generator.chisquare(df, (size, 1)))
        tail = special.betainc(df / 2, 0.5, df / (df + square)) / 2  # CuPy has no `stdtr`
        pieces.append(xp.exp(mu - sigma * xp.sign(normals) * special.ndtri(tail)))
    losses = xp.concatenate(pieces)
    return losses[xp.argsort(losses.sum(axis=1))[round(0.99 * paths) :]].mean(axis=0).tolist()


def company_shares(xp: ModuleType, years: int) -> list[float]:
    generator = xp.random.default_rng(0)
    net = xp.hstack([net_years(xp, generator, size) for size in _pieces(years)])
    return net[:, xp.argsort(net.sum(axis=0))[round(0.99 * years) :]].mean(axis=1).tolist()


def quantiles(xp: ModuleType, sigmas: Sequence[float], step: float, size: int) -> list[float]:
    """VaR 0.999 of Poisson(100)-Lognormal(0, sigma), for all the sigmas in one tilted FFT."""
    index = xp.arange(size, dtype=float)
    cdf = _special(xp).ndtr(xp.log((index + 0.5) * step) / xp.asarray(sigmas)[:, None])
    tilt = xp.exp(-20 / size * index)
    transform = xp.fft.rfft(xp.diff(cdf, prepend=0.0) * tilt)
    masses = xp.fft.irfft(xp.exp(100 * (transform - 1)), size) / tilt
    return (step * (masses.cumsum(axis=1) >= 0.999).argmax(axis=1)).tolist()
