"""Fit the collective model to policies drawn from it, starting from poor values."""

import argparse
import time
from operator import attrgetter

import jax
import numpy as np
from tqdm import tqdm

import jaxrisk as rk
from experiments.figures import print_table

POLICIES = 10_000
SCENARIOS = [
    rk.Collective(count, rk.Exponential(0.01), outer, inner)
    for count, outer, inner in [
        (rk.Binomial(5, 0.4), rk.Clayton(1.5), None),
        (rk.Poisson(1), rk.Clayton(1.5), None),
        (rk.Binomial(4, 0.4), rk.Frank(5), rk.Frank(7)),
        (rk.Binomial(5, 0.4), rk.Frank(0.5), rk.Clayton(5)),
        (rk.Binomial(5, 0.4), rk.Frank(0.5), rk.AMH(0.3)),
        (rk.Binomial(4, 0.4), rk.AMH(0.8), rk.Frank(7)),
        (rk.Binomial(5, 0.4), rk.AMH(0.5), rk.Clayton(0.8)),
        (rk.Binomial(4, 0.4), rk.AMH(0.5), rk.AMH(0.3)),
        (rk.Poisson(2), rk.AMH(0.5), rk.Clayton(0.8)),
        (rk.Poisson(50), rk.AMH(0.5), rk.Clayton(0.8)),
    ]
]


def poor_start(truth: rk.Collective) -> rk.Collective:
    count = (
        rk.Binomial(truth.count.n, 0.9) if isinstance(truth.count, rk.Binomial) else rk.Poisson(9)
    )
    weak = [generator and type(generator)(0.1) for generator in (truth.outer, truth.inner)]
    return rk.Collective(count, rk.Exponential(1), *weak)


def timed_fit(truth: rk.Collective, seed: int) -> tuple[rk.Fit, float]:
    claims = truth.sample_claims(jax.random.key(seed), POLICIES)
    start = time.perf_counter()
    return rk.fit(poor_start(truth), claims), time.perf_counter() - start


def study(truth: rk.Collective, replicates: int) -> None:
    (first, cold), (_, warm) = timed_fit(truth, 0), timed_fit(truth, 0)
    names = list(first.params)
    true = np.array([attrgetter(name)(truth) for name in names])
    columns = {"truth": true, "estimate": first.params.values(), "stderr": first.stderr.values()}
    if replicates:
        fits = [timed_fit(truth, seed)[0] for seed in tqdm(range(1, replicates + 1), leave=False)]
        errors = np.array([list(fit.params.values()) for fit in fits]) - true
        margins = 1.96 * np.array([list(fit.stderr.values()) for fit in fits])
        # An estimate with no standard error, as on a boundary, counts as a miss.
        columns |= {"bias": errors.mean(axis=0), "coverage": (abs(errors) < margins).mean(axis=0)}
    title = f"{truth.count}, outer {truth.outer}, inner {truth.inner}"
    rows = dict(zip(names, zip(*columns.values(), strict=True), strict=True))
    print_table(f"{title}\n{cold:.1f} s at first, then {warm:.2f} s", columns, rows, ".4g")


def main(command_line: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=0, help="for bias and 95%% coverage")
    parser.add_argument("--scenarios", type=int, nargs="+", choices=range(len(SCENARIOS)))
    arguments = parser.parse_args(command_line)
    for number in arguments.scenarios or range(len(SCENARIOS)):
        study(SCENARIOS[number], arguments.replicates)


if __name__ == "__main__":
    main()
