"""The first call of each measure and of its shares, in turn, after `aggregate` in a new process."""

import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np

import jaxrisk as rk
from benchmarks.scripts import one_unit

node = rk.Archimedean
MEASURES = rk.TVaR, rk.VaR, rk.Cantelli, rk.EVaR
MODELS = {
    "Q1": lambda: rk.Compound(rk.Poisson(100), rk.Lognormal(0, 2)),
    "Q2": lambda: rk.Portfolio(
        [
            rk.Compound(rk.Poisson(120), rk.Gamma(2, 0.01)),
            rk.Compound(rk.NegativeBinomial(8, 0.4), rk.Lognormal(6, 1.2)),
        ],
        node(rk.Gumbel(1.5), 2),
    ),
    "Q3": lambda: rk.Portfolio(
        [rk.Binomial(10, 0.05 * i) for i in range(1, 6)],
        node(rk.AMH(0.2), [node(rk.AMH(0.3), [0, 1]), node(rk.AMH(0.4), [2, 3, 4])]),
    ),
    "Q5": lambda: rk.Collective(rk.Poisson(2), rk.Exponential(0.01), rk.AMH(0.1), rk.Clayton(4)),
    "Q6": lambda: rk.Compound(
        rk.Poisson(3),
        rk.Mixture([rk.Gamma(2 + i % 5, 1 / (1 + i)) for i in range(200)], np.full(200, 1 / 200)),
    ),
    "t copula": lambda: rk.Portfolio(
        [rk.Gamma(shape, 1) for shape in (1, 2, 3)], rk.StudentT(0.5 + 0.5 * np.eye(3), 5)
    ),
    "loans": lambda: rk.Portfolio(
        [rk.Binomial(1, p) for p in np.linspace(0.001, 0.05, 1000)], node(rk.Frank(3), 1000)
    ),
    "tree": lambda: rk.Portfolio(
        [rk.Gamma(2 + i / 4, 1 / (1 + i / 6)) for i in range(12)],
        node(rk.Gumbel(1.3), [node(rk.Gumbel(2), range(6)), node(rk.Gumbel(2.5), range(6, 12))]),
    ),
}


def row(name: str, unit: float) -> str:
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", rk.AccuracyWarning)  # EVaR of gammas may rest on far tails
    losses, cells = rk.aggregate(MODELS[name]()), []
    for measure in (family(0.99) for family in MEASURES):
        times = []
        for call in measure, partial(rk.allocate, measure):
            start = time.perf_counter()
            is_finite = np.isfinite(call(losses)).all()
            times.append(f"{(time.perf_counter() - start) / unit:.2f}")
            if not is_finite:  # an infinite measure has no shares
                break
        cells.append(", ".join(times))
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__" and sys.argv[1:]:
    print(row(sys.argv[1], float(sys.argv[2])))
elif __name__ == "__main__":
    unit, names = one_unit(), " | ".join(f"`{family.__name__}`" for family in MEASURES)
    print(f"G is {unit:.1f} s.\n\n| Model | {names} |\n{'|---' * (1 + len(MEASURES))}|", flush=True)
    for name in MODELS:
        command = [sys.executable, "-m", "benchmarks.first_calls", name, str(unit)]
        subprocess.run(command, check=True)
    print()
