"""Time whole scripts in new processes, import included, as a user meets them.

The unit G is gemact's whole script for job F1. A job runs first with nothing stored, and again
with other parameter values and whatever the first run stored.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

ROUNDS = 3

GEMACT = """
import gemact
print(gemact.LossModel(
    frequency=gemact.Frequency(dist="poisson", par={"mu": 100}),
    severity=gemact.Severity(dist="lognormal", par={"shape": 2.0, "scale": 1.0}),
    aggr_loss_dist_method="fft", tilt=True,
    sev_discr_step=1 / 8, n_sev_discr_nodes=2**16, n_aggr_dist_nodes=2**16,
).ppf(0.999))
"""


class Script(NamedTuple):
    """`code` scales a parameter by `c`."""

    task: str
    first_target: float
    again_target: float
    code: str


SCRIPTS = {
    "Q1": Script(
        "VaR of one compound model, automatic grid",
        2.5,
        1.5,
        """
model = rk.Compound(rk.Poisson(100 * c), rk.Lognormal(0, 2))
print(rk.VaR(0.999)(rk.aggregate(model)))
""",
    ),
    "Q2": Script(
        "The README's example",
        7,
        3,
        """
motor = rk.Compound(rk.Poisson(120 * c), rk.Gamma(2, 0.01))
fire = rk.Compound(rk.NegativeBinomial(8, 0.4), rk.Lognormal(6, 1.2))
book = rk.Portfolio({"motor": motor, "fire": fire}, rk.Archimedean(rk.Gumbel(1.5), 2))
tail, exact = rk.TVaR(0.99), rk.aggregate(book)
print(tail(exact), rk.allocate(tail, exact))
paths = rk.simulate(book, jax.random.key(0), 10**6)
print(tail(paths), rk.standard_error(tail, paths))
""",
    ),
    "Q3": Script(
        "Five binomials under nested AMH: covariance, four measures and their shares",
        10,
        3,
        """
groups = [rk.Archimedean(rk.AMH(0.3), [0, 1]), rk.Archimedean(rk.AMH(0.4), [2, 3, 4])]
lines = [rk.Binomial(10, c * i / 20) for i in range(1, 6)]
book = rk.Portfolio(lines, rk.Archimedean(rk.AMH(0.2), groups))
losses = rk.aggregate(book)
print(book.cov())
for kind in rk.VaR, rk.TVaR, rk.Cantelli, rk.EVaR:
    print(kind(0.99)(losses), rk.allocate(kind(0.99), losses))
""",
    ),
    "Q4": Script(
        "Five severities fitted to 2,000 claims",
        4,
        2,
        """
claims = np.random.default_rng(0).lognormal(0, c, 2000)
for law in rk.Lognormal(0, 1), rk.Gamma(1, 1), rk.Weibull(1, 1), rk.Pareto(1, 1), rk.Burr(1, 1, 1):
    print(rk.fit(law, claims).aic)
""",
    ),
    "Q5": Script(
        "A hierarchical `Collective` fitted to 10,000 policies",
        8,
        3,
        """
random = np.random.default_rng(0)
risks = random.gamma(4, c / 4, 10**4)
counts = random.poisson(2 * risks)
claims = rk.Claims(counts, random.exponential(100 * risks.repeat(counts)))
model = rk.Collective(rk.Poisson(1), rk.Exponential(1), rk.AMH(0.1), rk.Clayton(4))
print(rk.fit(model, claims))
""",
    ),
    "Q6": Script(
        "Claims from a mixture of 200 gammas",
        4,
        2,
        """
gammas = [rk.Gamma(2 + i % 5, c / (1 + i)) for i in range(200)]
model = rk.Compound(rk.Poisson(3), rk.Mixture(gammas, [1 / 200] * 200))
print(rk.TVaR(0.99)(rk.aggregate(model)))
""",
    ),
}


def seconds(code: str, cache: str) -> float:
    variables = {name: x for name, x in os.environ.items() if not name.startswith(("JAX", "XLA"))}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code],
        env=variables | {"XDG_CACHE_HOME": cache},
        cwd=Path(cache),
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start


def one_unit() -> float:
    with tempfile.TemporaryDirectory() as cache:
        return statistics.median(seconds(GEMACT, cache) for _ in range(ROUNDS))


def one_round(script: Script) -> list[float]:
    """The times of gemact, of the first run and of the second, one after the other."""
    ours = (f"import jax, numpy as np, jaxrisk as rk\nc = {c}\n{script.code}" for c in (1, 1.05))
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(code, cache) for code in (GEMACT, *ours)]


def row(name: str, script: Script) -> str:
    rounds = [one_round(script) for _ in range(ROUNDS)]
    unit, first, again = map(statistics.median, zip(*rounds, strict=True))
    cells = (f"{x:.1f} s, {x / unit:.1f} G" for x in (first, again))
    targets = f"{script.first_target:g}, {script.again_target:g}"
    return f"| {name}. {script.task} | {' | '.join(cells)} | {targets} |"


if __name__ == "__main__":
    print("| Job | First | Again | Targets, in G |\n|---|---|---|---|", flush=True)
    for name in sys.argv[1:] or SCRIPTS:
        print(row(name, SCRIPTS[name]), flush=True)
    print()
