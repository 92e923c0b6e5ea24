"""The first call of each measure and of its shares, in turn, after `aggregate` of a large tree."""

import time
from functools import partial

import jax

import jaxrisk as rk
from benchmarks.scripts import one_unit


def twelve_gammas() -> rk.Portfolio:
    groups = [rk.Archimedean(rk.Gumbel(2), range(6)), rk.Archimedean(rk.Gumbel(2.5), range(6, 12))]
    lines = [rk.Gamma(2 + i / 4, 1 / (1 + i / 6)) for i in range(12)]
    return rk.Portfolio(lines, rk.Archimedean(rk.Gumbel(1.3), groups))


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    unit, losses = one_unit(), rk.aggregate(twelve_gammas())
    print(f"G is {unit:.1f} s.\n\n| Measure | Its value | Its shares |\n|---|---|---|")
    for measure in rk.TVaR(0.99), rk.VaR(0.99), rk.Wang(0.5), rk.Cantelli(0.99), rk.EVaR(0.99):
        cells = []
        for call in measure, partial(rk.allocate, measure):
            start = time.perf_counter()
            call(losses).block_until_ready()
            cells.append(f"{(time.perf_counter() - start) / unit:.2f} G")
        print(f"| `{type(measure).__name__}` | {' | '.join(cells)} |")
    print()
