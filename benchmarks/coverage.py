"""How often the 95% intervals of each measure's shares hold the exact shares."""

import sys
import warnings

import jax
import numpy as np

import jaxrisk as rk

RUNS, PATHS = 300, 32_768
MEASURES = [
    *(rk.Mean(), rk.StdDev(), rk.Cantelli(0.99), rk.VaR(0.99), rk.TVaR(0.99), rk.Wang(0.5)),
    *(rk.ProportionalHazard(0.8), rk.DualPower(3), rk.EVaR(0.9), rk.EVaR(0.99)),
]
BOOKS = {
    "compounds": rk.Portfolio(
        [
            rk.Compound(rk.NegativeBinomial(5, 0.5), rk.Gamma(2, 1)),
            rk.Compound(rk.Poisson(4), rk.Weibull(1.5, 2)),
        ],
        rk.Archimedean(rk.Frank(4), 2),
    ),
    "factor": rk.Portfolio(
        [rk.Weibull(2, 3), rk.Gamma(4, 2), rk.Gamma(1.5, 1)],
        rk.Gaussian.from_loadings([0.7, 0.5, 0.3]),
    ),
    "exponentials": rk.Portfolio([rk.Exponential(1), rk.Exponential(3)]),
}


def column(book: rk.Portfolio, tail: bool) -> list[str]:
    """For each measure, the coverage over all lines, and that of the line that has the least."""
    law, covered = rk.aggregate(book, level=1 - 1e-7), []
    exact = np.array([rk.allocate(measure, law) for measure in MEASURES])
    for key in jax.random.split(jax.random.key(2), RUNS):
        run = rk.simulate(book, key, PATHS, tail=tail)
        errors = [rk.standard_error(measure, run, by_line=True) for measure in MEASURES]
        misses = np.array([rk.allocate(measure, run) for measure in MEASURES]) - exact
        covered.append(np.abs(misses) < 1.96 * np.array(errors))
    return [f"{x.mean():.1%} ({x.min():.0%})" for x in np.mean(covered, axis=0)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", rk.AccuracyWarning)  # nearly every EVaR rests on a few paths
    names = sys.argv[1:] or BOOKS
    columns = [column(BOOKS[name], tail) for name in names for tail in (False, True)]
    print("| Measure |", *(f"{name} | in tail mode |" for name in names))
    print("|---" * (1 + len(columns)) + "|")
    for measure, *cells in zip(MEASURES, *columns, strict=True):
        print(f"| `{measure!r}` | {' | '.join(cells)} |")
