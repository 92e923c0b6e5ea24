"""Peak memory of the largest jobs, each in a process of its own: `python -m benchmarks.memory`."""

import resource
import subprocess
import sys

import jax

import jaxrisk as rk
from benchmarks.jobs import heavy_tailed, simulated_model


def hundred_lines() -> rk.Losses:
    lines = [rk.Compound(rk.Poisson(1 + i / 10), rk.Gamma(1 + i / 5, 1)) for i in range(100)]
    return rk.aggregate(rk.Portfolio(lines), rk.Grid(1 / 4, 2**16))


ENGINE_RUNS = {
    "One line on 2^22 points": lambda: rk.aggregate(heavy_tailed(2.0), rk.Grid(1 / 512, 2**22)),
    "100 lines on 2^16 points": hundred_lines,
    "1e6 paths": lambda: rk.simulate(simulated_model(), jax.random.key(0), 10**6),
    "1e8 paths": lambda: rk.simulate(simulated_model(), jax.random.key(0), 10**8),
}


def row(name: str) -> str:
    rk.allocate(rk.TVaR(0.99), ENGINE_RUNS[name]()).block_until_ready()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return f"| {name} | {megabytes:,.0f} MB |"


if __name__ == "__main__":
    if sys.argv[1:]:
        print(row(sys.argv[1]))
    else:
        print("\n| Job, with TVaR allocated | Peak memory |\n|---|---|", flush=True)
        for name in ENGINE_RUNS:
            subprocess.run([sys.executable, "-m", "benchmarks.memory", name], check=True)
