"""Warm time and peak memory of the largest jobs, each in a process of its own."""

import resource
import subprocess
import sys
import time

import jax

import jaxrisk as rk
from benchmarks.jobs import heavy_tailed, simulated_model

ERLANGS = rk.MixedErlang([0.3, 0.2, 0.1, 0.15, 0.25], 0.1)


def hundred_lines() -> rk.Losses:
    lines = [rk.Compound(rk.Poisson(1 + i / 10), rk.Gamma(1 + i / 5, 1)) for i in range(100)]
    return rk.aggregate(rk.Portfolio(lines), rk.Grid(1 / 4, 2**16))


def periods(count: int, kind: type = rk.PoissonMA1) -> rk.Losses:
    return rk.aggregate(rk.Compound(kind(2.4, 0.5, count), ERLANGS))


def periods_with_their_own_claims(count: int) -> rk.Losses:
    claims = [rk.Exponential(0.1 + i / 1e4) for i in range(count)]
    return rk.aggregate(rk.Compound(rk.PoissonMA1(2.4, 0.5, count), claims), rk.Grid(2, 2**14))


ENGINE_RUNS = {
    "One line on 2^22 points": lambda: rk.aggregate(heavy_tailed(2.0), rk.Grid(1 / 512, 2**22)),
    "100 lines on 2^16 points": hundred_lines,
    "MA(1), 1,000 periods": lambda: periods(1000),
    "AR(1), 1,000 periods": lambda: periods(1000, rk.PoissonAR1),
    "MA(1), 100 periods with a claim law each, on 2^14 points": lambda: (
        periods_with_their_own_claims(100)
    ),
    "The same with 1,000": lambda: periods_with_their_own_claims(1000),
    "1e6 paths": lambda: rk.simulate(simulated_model(), jax.random.key(0), 10**6),
    "1e8 paths": lambda: rk.simulate(simulated_model(), jax.random.key(0), 10**8),
}


def timed(name: str) -> float:
    start = time.perf_counter()
    rk.allocate(rk.TVaR(0.99), ENGINE_RUNS[name]()).block_until_ready()
    return time.perf_counter() - start


def row(name: str) -> str:
    first, warm = timed(name), timed(name)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return f"| {name} | {first - warm:.1f} s | {warm:.2f} s | {megabytes:,.0f} MB |"


if __name__ == "__main__":
    if sys.argv[1:]:
        print(row(sys.argv[1]))
    else:
        print(
            "\n| Job, with TVaR allocated | Compile | Warm | Peak memory |\n|---|---|---|---|",
            flush=True,
        )
        for name in ENGINE_RUNS:
            subprocess.run([sys.executable, "-m", "benchmarks.large", name], check=True)
