"""The same jobs done by other libraries. Each import is late, since the peers are optional."""

from collections.abc import Sequence

import numpy as np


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


def numpy_tail_mean(paths: int) -> float:
    """TVaR 0.99 of Poisson(10)-Lognormal(0, 1), by plain NumPy sampling."""
    generator = np.random.default_rng(0)
    counts = generator.poisson(10, paths)
    claims = generator.lognormal(0, 1, counts.sum())
    totals = np.bincount(np.repeat(np.arange(paths), counts), claims, paths)
    cut = paths - paths // 100
    return float(np.partition(totals, cut)[cut:].mean())


def numpy_ma1(rate: float, alpha: float, periods: int, paths: int) -> np.ndarray:
    """Poisson MA(1) counts, by thinning."""
    generator = np.random.default_rng(0)
    new = generator.poisson(rate / (1 + alpha), (paths, periods + 1))
    return new[:, 1:] + generator.binomial(new[:, :-1], alpha)
