"""The same jobs done by other libraries. Each import is late, since the peers are optional."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr
from scipy.stats import poisson


def gemact_quantile(sigma: float, step: float, size: int) -> float:
    """VaR 0.999 of Poisson(100)-Lognormal(0, sigma), by gemact's tilted FFT."""
    import twiggy
    from gemact import Frequency, LossModel, Severity

    twiggy.emitters.clear()  # its log lines would count against it
    model = LossModel(
        frequency=Frequency(dist="poisson", par={"mu": 100}),
        severity=Severity(dist="lognormal", par={"shape": sigma, "scale": 1}),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=size,
        n_sev_discr_nodes=size,
        sev_discr_step=step,
        sev_discr_method="massdispersal",  # its fastest rule that is accurate here
        tilt=True,
        tilt_value=20 / size,
    )
    return float(model.ppf(0.999))


def aggregate_shares(lines: Sequence[tuple[float, float, float]], step: float) -> np.ndarray:
    """TVaR 0.99 shares of Poisson-gamma lines (rate, shape, mean) on 2**16 points."""
    from aggregate import build

    program = "port book\n" + "\n".join(
        f"  agg L{i} {rate} claims sev {mean / shape} * gamma {shape} poisson"
        for i, (rate, shape, mean) in enumerate(lines)
    )
    book = build(program, log2=16, bs=step)
    row = book.density_df.loc[book.q(0.99)]
    return np.array([row[f"exgta_L{i}"] for i in range(len(lines))])


def numpy_years(paths: int, seed: int = 0) -> np.ndarray:
    """Totals of Poisson(10)-Lognormal(0, 1), by plain NumPy sampling."""
    generator = np.random.default_rng(seed)
    counts = generator.poisson(10, paths)
    claims = generator.lognormal(0, 1, counts.sum())
    return np.bincount(np.repeat(np.arange(paths), counts), claims, paths)


def tail_mean(totals: np.ndarray, level: float) -> float:
    cut = round(len(totals) * level)
    return float(np.partition(totals, cut)[cut:].mean())


def numpy_tail_mean(paths: int) -> float:
    return tail_mean(numpy_years(paths), 0.99)


def numpy_t_shares(
    lines: Sequence[tuple[float, float]], correlation: float, df: float, paths: int, seed: int = 0
) -> np.ndarray:
    """TVaR 0.99 shares of lognormal lines (mu, sigma) under a t copula."""
    generator, (mu, sigma) = np.random.default_rng(seed), np.transpose(lines)
    factor = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(len(lines)))
    normals = generator.standard_normal((paths, len(lines))) @ factor.T
    scores = normals * np.sqrt(df / generator.chisquare(df, (paths, 1)))
    losses = np.exp(mu + sigma * ndtri(stdtr(df, scores)))
    cut = round(0.99 * paths)
    return losses[np.argpartition(losses.sum(axis=1), cut)[cut:]].mean(axis=0)


def numpy_ma1(rate: float, alpha: float, periods: int, paths: int) -> np.ndarray:
    """Poisson MA(1) counts, by thinning."""
    generator = np.random.default_rng(0)
    new = generator.poisson(rate / (1 + alpha), (paths, periods + 1))
    return new[:, 1:] + generator.binomial(new[:, :-1], alpha)


def statsmodels_draws(family: str, theta: float) -> np.ndarray:
    """A million draws of a flat copula in ten dimensions."""
    from statsmodels.distributions.copula import api

    return getattr(api, f"{family}Copula")(theta, 10).rvs(10**6, (), np.random.default_rng(0))


def numpy_nested_gumbel(paths: int, seed: int = 0) -> np.ndarray:
    """Totals of ten standard lognormals under Gumbel 1.5, over groups of five at 3 and 4."""
    generator = np.random.default_rng(seed)

    def stable(alpha: float) -> np.ndarray:
        angle, wait = generator.uniform(0, np.pi, paths), generator.exponential(size=paths)
        spread = (np.sin((1 - alpha) * angle) / wait) ** ((1 - alpha) / alpha)
        return np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha) * spread

    root, totals = stable(1 / 1.5), np.zeros(paths)
    for theta in (3, 4):
        frailty = root ** (theta / 1.5) * stable(1.5 / theta)
        u = np.exp(-((generator.exponential(size=(5, paths)) / frailty) ** (1 / theta)))
        totals += np.exp(ndtri(u)).sum(axis=0)
    return totals


def numpy_policies(rate: float | np.ndarray, policies: int) -> tuple[np.ndarray, np.ndarray]:
    """Poisson counts and Exponential(0.01) amounts, under AMH(0.5) over Clayton(0.8)."""
    generator = np.random.default_rng(0)
    survival = lambda t: np.expm1(t) / (np.expm1(t) + 0.5)
    root = generator.geometric(0.5, policies)
    counts = poisson.isf(survival(generator.exponential(size=policies) / root), rate).astype(int)
    inner = generator.gamma(root / 0.8).repeat(counts)
    t = np.log1p(generator.exponential(size=len(inner)) / inner) / 0.8
    return counts, 100 * np.log1p(0.5 / np.expm1(t))


def numpy_net_quantile(rates: np.ndarray, losses: np.ndarray, years: int = 10**6) -> float:
    """VaR 0.995 of an event table net of 3m xs 2m with one reinstatement, by simulation."""
    random = np.random.default_rng(0)
    year = np.repeat(np.arange(years), random.poisson(rates.sum(), years))
    claims = random.choice(losses, len(year), p=rates / rates.sum())
    taken = np.bincount(year, np.clip(claims - 2e6, 0, 3e6), years)
    return float(np.quantile(np.bincount(year, claims, years) - np.minimum(taken, 6e6), 0.995))


CLASSES, LAYERS = 20, [(5.0, 5.0, 15.0), (10.0, 20.0, 40.0)]
"""Job K1. A layer is its attachment, its limit, and the most that it pays in a year."""


def class_correlations() -> np.ndarray:
    return 0.25 + 0.75 * np.eye(CLASSES)


def tail_shares(lines: np.ndarray) -> np.ndarray:
    """TVaR 0.99 shares, from a row of years for each line."""
    cut = round(0.99 * lines.shape[1])
    return lines[:, np.argpartition(lines.sum(axis=0), cut)[cut:]].mean(axis=1)


def net_years(xp: ModuleType, generator: Any, years: int) -> np.ndarray:
    """Job K1, in NumPy or CuPy. Each class's years are put in the order of the copula's scores."""
    factor = xp.asarray(np.linalg.cholesky(class_correlations()))
    scores = (
        factor
        @ generator.standard_normal((CLASSES, years))
        * xp.sqrt(5 / generator.chisquare(5, years))
    )
    net = xp.empty((CLASSES, years))
    for i in range(CLASSES):
        ends = generator.poisson(5, years).cumsum()
        claims = xp.exp(i / 20 + generator.standard_normal(int(ends[-1]) + 1))
        claims[0] = 0
        by_year = lambda amounts, ends=ends: xp.diff(amounts.cumsum()[ends], prepend=0.0)
        gross = generator.gamma(20 + i, 1, years) + by_year(claims)
        paid = sum(
            xp.minimum(by_year(xp.clip(claims - low, 0, limit)), most)
            for low, limit, most in LAYERS
        )
        net[i, xp.argsort(scores[i])] = (gross - paid)[xp.argsort(gross)]
    return net


def numpy_company(years: int, seed: int = 0) -> np.ndarray:
    return tail_shares(net_years(np, np.random.default_rng(seed), years))


def pal_company(years: int) -> np.ndarray:
    """Job K1, in which PAL reorders the claims with the totals that they are coupled to."""
    from pal import config, contracts, copulas, distributions, frequency_severity

    config.n_sims = years
    low, limit, most = map(list, zip(*LAYERS, strict=True))
    tower = contracts.XoLTower(limit, low, [0.0, 0.0], aggregate_limit=most)
    large = [
        frequency_severity.FrequencySeverityModel(
            distributions.Poisson(5), distributions.LogNormal(i / 20, 1)
        ).generate()
        for i in range(CLASSES)
    ]
    gross = [distributions.Gamma(20 + i, 1).generate() + x.aggregate() for i, x in enumerate(large)]
    copulas.StudentsTCopula(class_correlations(), 5).apply(gross)
    paid = (tower.apply(claims).recoveries.aggregate() for claims in large)
    return tail_shares(np.array([(x - y).values for x, y in zip(gross, paid, strict=True)]))
