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

LIKELIHOOD = """
def loglik(x):
    counts = [rk.NegativeBinomial(x[0], 0.5), rk.Poisson(x[1])]
    book = rk.Portfolio(counts, rk.Archimedean(rk.Clayton(x[2]), 2))
    return rk.loglik(book, np.random.default_rng(0).poisson(1.5, (500, 2)))
print(jax.{}(loglik)(np.array([1.5 * c, 1.2, 0.8])))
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
        1.3,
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
        5,
        2.3,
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
        2.5,
        1.8,
        """
claims = np.random.default_rng(0).lognormal(0, c, 2000)
for law in rk.Lognormal(0, 1), rk.Gamma(1, 1), rk.Weibull(1, 1), rk.Pareto(1, 1), rk.Burr(1, 1, 1):
    print(rk.fit(law, claims).aic)
""",
    ),
    "Q5": Script(
        "A hierarchical `Collective` fitted to 10,000 policies",
        4,
        2.3,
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
        3,
        1.6,
        """
gammas = [rk.Gamma(2 + i % 5, c / (1 + i)) for i in range(200)]
model = rk.Compound(rk.Poisson(3), rk.Mixture(gammas, [1 / 200] * 200))
print(rk.TVaR(0.99)(rk.aggregate(model)))
""",
    ),
    "D1": Script(
        "`jax.grad` of the README book's exact TVaR in a rate, a sigma and theta",
        8,
        3,
        """
def capital(x):
    motor = rk.Compound(rk.Poisson(x[0]), rk.Gamma(2, 0.01))
    fire = rk.Compound(rk.NegativeBinomial(8, 0.4), rk.Lognormal(6, x[1]))
    book = rk.Portfolio([motor, fire], rk.Archimedean(rk.Gumbel(x[2]), 2))
    return rk.TVaR(0.99)(rk.aggregate(book, rk.Grid(16, 2**14)))
print(jax.grad(capital)(np.array([120 * c, 1.2, 1.5])))
""",
    ),
    "D1-sensitivities": Script(
        "`sensitivities` of the same, in all its parameters",
        8,
        3,
        """
motor = rk.Compound(rk.Poisson(120 * c), rk.Gamma(2, 0.01))
fire = rk.Compound(rk.NegativeBinomial(8, 0.4), rk.Lognormal(6, 1.2))
book = rk.Portfolio([motor, fire], rk.Archimedean(rk.Gumbel(1.5), 2))
print(rk.sensitivities(rk.TVaR(0.99), book))
""",
    ),
    "D2": Script(
        "`jax.grad` of a net's TVaR in the attachment of a layer with a reinstatement",
        8,
        3,
        """
def capital(attachment):
    claims = rk.Compound(rk.Poisson(5), rk.Lognormal(2, 1))
    net = rk.Reinsured(claims, [rk.Treaty(attachment, 40, reinstatements=[1])]).net
    return rk.TVaR(0.99)(rk.aggregate(net, rk.Grid(1 / 4, 2**12)))
print(jax.grad(capital)(20.0 * c))
""",
    ),
    "D3": Script(
        "`jax.grad` of the likelihood of two counts under Clayton", 6, 3, LIKELIHOOD.format("grad")
    ),
    "D3-Hessian": Script("Its `jax.hessian`", 18, 9, LIKELIHOOD.format("hessian")),
    "N1": Script(
        "Exact shares of two compounds, net of a layer with reinstatements",
        12,
        5,
        """
large = rk.Compound(rk.Poisson(3 * c), rk.Layer(rk.Pareto(1.6, 1).shifted(1), 0, 50))
book = rk.Portfolio([large, rk.Compound(rk.Poisson(8), rk.Lognormal(0, 1))])
net = rk.Reinsured(book, [rk.Treaty(3, 22, reinstatements=[1, 1])]).net
print(rk.allocate(rk.TVaR(0.99), rk.aggregate(net)))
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
