"""The bias of tied years in the far tail, and how often their 95% intervals hold the truth.

A quota share of a half makes `simulate` draw whole years, and `aggregate` of the gross gives the
truth. The last two books have the tails that a pool's proposal suits least.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxrisk as rk
from jaxrisk.numerics.random.blocks import LongBlocks
from jaxrisk.risk.report import measure_name

HEAVY = rk.Compound(rk.Poisson(2), rk.Lognormal(0, 1))
LIGHT = rk.Compound(rk.Poisson(8), rk.Exponential(1))
SUM = rk.Portfolio([rk.Exponential(1)] * 6)
BOOKS = {
    "2 heavy, Gumbel(2)": rk.Portfolio([HEAVY] * 2, rk.Archimedean(rk.Gumbel(2), 2)),
    "12 heavy, Gumbel(2)": rk.Portfolio([HEAVY] * 12, rk.Archimedean(rk.Gumbel(2), 12)),
    "12 light, Gumbel(1.1)": rk.Portfolio([LIGHT] * 12, rk.Archimedean(rk.Gumbel(1.1), 12)),
    "12 sums, Gumbel(2)": rk.Portfolio([SUM] * 12, rk.Archimedean(rk.Gumbel(2), 12)),
}
MEASURES = rk.Mean(), rk.VaR(0.5), rk.VaR(0.99), rk.TVaR(0.99), rk.VaR(0.999), rk.TVaR(0.999)
FAR = rk.TVaR(0.9999)


def row(book: rk.Portfolio, runs: int, paths: int, tail: bool) -> list[str]:
    half, exact = (
        rk.Reinsured(book, [rk.Treaty(0, np.inf, share=0.5)]).net,
        rk.aggregate(book, level=0.9999),
    )
    truths, held, whole = np.array([x(exact) for x in MEASURES]) / 2, [], None
    for run in range(runs):
        start = run * (paths + -paths % LongBlocks.size)  # runs share no block
        losses = rk.simulate(half, jax.random.key(0), paths, start=start, tail=tail)
        values, errors = np.array([(x(losses), rk.standard_error(x, losses)) for x in MEASURES]).T
        held.append(np.abs(values - truths) < 1.96 * errors)
        whole = losses if whole is None else whole.merge(losses)
    bias, error = np.array([2 * FAR(whole) - FAR(exact), 2 * rk.standard_error(FAR, whole)]) / FAR(
        exact
    )
    return [*(f"{x:.0%}" for x in np.mean(held, axis=0)), f"{bias:+.2%} +- {error:.2%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--paths", type=int, default=130_000)
    parser.add_argument("--tail", action="store_true")
    parser.add_argument("--book", choices=BOOKS, help="only this one")
    arguments = vars(parser.parse_args())
    warnings.simplefilter("ignore", rk.AccuracyWarning)
    headings = ["Book", *map(measure_name, MEASURES), f"{measure_name(FAR)} of all the runs"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name in [only] if (only := arguments.pop("book")) else BOOKS:
        print(f"| {' | '.join([name, *row(BOOKS[name], **arguments)])} |", flush=True)


if __name__ == "__main__":
    main()
