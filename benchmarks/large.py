"""Warm time and peak memory of the largest jobs, each in a process of its own."""

import statistics
import time
from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np

import jaxrisk as rk
from benchmarks import peers
from benchmarks.alone import print_table
from benchmarks.jobs import (
    heavy_tailed,
    loans,
    quantile,
    simulated_model,
    ten_lognormals,
)

KEY = jax.random.key(0)
ERLANGS = rk.MixedErlang([0.3, 0.2, 0.1, 0.15, 0.25], 0.1)


def hundred_lines() -> rk.Losses:
    lines = [rk.Compound(rk.Poisson(1 + i / 10), rk.Gamma(1 + i / 5, 1)) for i in range(100)]
    return rk.aggregate(rk.Portfolio(lines), rk.Grid(1 / 4, 2**16))


def periods(count: int, kind: type = rk.PoissonMA1) -> rk.Losses:
    return rk.aggregate(rk.Compound(kind(2.4, 0.5, count), ERLANGS))


def periods_with_their_own_claims(count: int) -> rk.Losses:
    claims = [rk.Exponential(0.1 + i / 1e4) for i in range(count)]
    return rk.aggregate(rk.Compound(rk.PoissonMA1(2.4, 0.5, count), claims), rk.Grid(2, 2**14))


def eighty_risks() -> rk.Losses:
    node = rk.CompoundArchimedean
    copula = node(
        rk.Frank(np.log(2)), [node(rk.AMH(0.2), range(40)), node(rk.AMH(0.1), range(40, 80))]
    )
    lines = [rk.Binomial(10, 0.05 * s + 0.005 * i) for s in (1, 2) for i in range(1, 41)]
    return rk.aggregate(rk.Portfolio(lines, copula))


def three_hundred_lines() -> rk.Losses:
    lines = [rk.Compound(rk.Poisson(1 + i / 30), rk.Lognormal(i / 300, 1)) for i in range(300)]
    return rk.simulate(
        rk.Portfolio(lines, rk.Gaussian.from_loadings(np.full(300, 0.5))), KEY, 10**5
    )


def ten_million_events() -> rk.Losses:
    random = np.random.default_rng(0)
    table = rk.YearTable(random.integers(10**6, size=10**7), random.lognormal(0, 1.5, 10**7), 10**6)
    return rk.aggregate(rk.Reinsured(table, [rk.Treaty(20, 50, reinstatements=[1])]).net)


ENGINE_RUNS = {
    "One line on 2^22 points": lambda: rk.aggregate(heavy_tailed(2.0), rk.Grid(1 / 512, 2**22)),
    "100 lines on 2^16 points": hundred_lines,
    "MA(1), 1,000 periods": lambda: periods(1000),
    "AR(1), 1,000 periods": lambda: periods(1000, rk.PoissonAR1),
    "MA(1), 100 periods with a claim law each, on 2^14 points": lambda: (
        periods_with_their_own_claims(100)
    ),
    "The same with 1,000": lambda: periods_with_their_own_claims(1000),
    "The published 80 risks": eighty_risks,
    **{
        f"{count:,} of E2's loans under {name}": lambda count=count, name=name: rk.aggregate(
            loans(count, name == "one factor")
        )
        for name in ("Frank(3)", "one factor")
        for count in (100, 1000, 10000)
    },
    "E1 with ten different lognormals": lambda: rk.aggregate(
        rk.Portfolio([rk.Lognormal(i / 50, 1) for i in range(10)], ten_lognormals().copula)
    ),
    "A YearTable of 1e7 rows, net of a layer": ten_million_events,
    "K3. 1e5 paths of 300 compounds under one factor": three_hundred_lines,
    "1e6 paths": lambda: rk.simulate(simulated_model(), KEY, 10**6),
    "1e8 paths": lambda: rk.simulate(simulated_model(), KEY, 10**8),
    "1e9 paths of Poisson(2)-Exponential": lambda: rk.simulate(
        rk.Compound(rk.Poisson(2), rk.Exponential(1)), KEY, 10**9
    ),
    "1e5 paths of 1,000 lines": lambda: rk.simulate(
        rk.Portfolio([rk.Exponential(1)] * 1000), KEY, 10**5
    ),
}


@cache
def many_policies() -> rk.Claims:
    exposure = np.random.default_rng(1).uniform(0.1, 1, 600_000)
    exposure[0] = 6000  # about 300 claims
    return rk.Claims(*peers.numpy_policies(0.05 * exposure, len(exposure)), exposure)


def fit_many_policies() -> None:
    poor = rk.Collective(rk.Poisson(1), rk.Exponential(1), rk.AMH(0.1), rk.Clayton(4))
    assert rk.fit(poor, many_policies()).converged


def swept_quantile(sigma: float) -> jax.Array:
    return quantile(sigma, 1 / 8, 2**16)


def allocated(run: Callable[[], rk.Losses]) -> None:
    rk.allocate(rk.TVaR(0.99), run()).block_until_ready()


JOBS = {name: partial(allocated, run) for name, run in ENGINE_RUNS.items()} | {
    "A sweep of F1 over 2,000 values": lambda: rk.sweep(swept_quantile, np.linspace(1, 2, 2000)),
    "A Collective fitted to 600,000 policies": fit_many_policies,
}


def timed(name: str) -> float:
    start = time.perf_counter()
    JOBS[name]()
    return time.perf_counter() - start


def times(name: str) -> str:
    first, later = timed(name), []
    while sum(later) < 4:  # long enough for the stages that loops call to have been compiled
        later.append(timed(name))
    warm = statistics.median(later)
    return f"{first - warm:.1f} s | {warm:.2f} s"


if __name__ == "__main__":
    print_table("benchmarks.large", JOBS, ("Compile", "Warm"), times)
