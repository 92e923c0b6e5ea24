"""How often the 95% intervals of EVaR's shares hold the exact shares."""

import sys
import warnings

import jax
import numpy as np

import jaxrisk as rk

RUNS, PATHS, MEASURES = 200, 32_768, [rk.EVaR(0.9), rk.EVaR(0.99)]

BOOKS = {
    "gammas": rk.Portfolio([rk.Gamma(2, 1), rk.Gamma(3, 1.5)]),
    "exponentials": rk.Portfolio([rk.Exponential(1), rk.Exponential(3)]),
    "binomials": rk.Portfolio(
        [rk.Binomial(10, i / 20) for i in (1, 2, 3)], rk.Archimedean(rk.Clayton(1), 3)
    ),
}


def cells(book: rk.Portfolio, tail: bool) -> list[str]:
    """For each measure, the coverage over all lines, and that of the line that has the least."""
    exact, covered = np.array([rk.allocate(measure, book) for measure in MEASURES]), []
    for key in jax.random.split(jax.random.key(1), RUNS):
        run = rk.simulate(book, key, PATHS, tail=tail)
        misses = np.array([rk.allocate(measure, run) for measure in MEASURES]) - exact
        errors = np.array([rk.standard_error(measure, run, by_line=True) for measure in MEASURES])
        covered.append(np.abs(misses) < 1.96 * errors)
    return [f"{x.mean():.0%} ({x.min():.0%})" for x in np.mean(covered, axis=0)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rk.AccuracyWarning)  # nearly every run rests on a few paths
    print("| Book | 0.9 | 0.99 | 0.9, tail mode | 0.99, tail mode |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or BOOKS:
        print(f"| {name} | {' | '.join(cells(BOOKS[name], False) + cells(BOOKS[name], True))} |")
