"""The memory and the memory maps of one process that studies 300 models, no two of one kind."""

import itertools
import random
import resource
import sys
import time
import warnings
from collections.abc import Iterator

import jax

import jaxrisk as rk
from jaxrisk.programs.release import count_maps

MODELS = 300


def models() -> Iterator[rk.Portfolio]:
    counts = [rk.Poisson(3), rk.Binomial(8, 0.3), rk.NegativeBinomial(3, 0.5), rk.Logarithmic(0.5)]
    claims = [rk.Gamma(2, 1), rk.Lognormal(0, 0.5), rk.Weibull(2, 1), rk.InverseGaussian(1, 2)]
    generators = [None, rk.Clayton(1), rk.Gumbel(1.5), rk.Frank(3), rk.Joe(1.5), rk.AMH(0.5)]
    lines = [*counts, *claims, *itertools.starmap(rk.Compound, itertools.product(counts, claims))]
    kinds = list(itertools.product(itertools.combinations(lines, 2), generators))
    for pair, generator in random.Random(0).sample(kinds, MODELS):
        yield rk.Portfolio(pair, generator and rk.Archimedean(generator, 2))


def main() -> None:
    warnings.simplefilter("ignore", rk.AccuracyWarning)
    start, tail, most_maps = time.perf_counter(), rk.TVaR(0.99), 0
    for number, book in enumerate(models()):
        rk.allocate(tail, rk.aggregate(book, rk.Grid(1 / 16, 2**11)))
        if number % 5 == 0:
            tail(rk.simulate(book, jax.random.key(0), 10**4))
        most_maps = max(most_maps, count_maps())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"\n{MODELS} models in {time.perf_counter() - start:.0f} s, "
        f"with at most {megabytes:,.0f} MB and {most_maps:,} memory maps"
    )


if __name__ == "__main__":
    main()
