"""From a table of fires to capital by line, with every step checked.

It was written for the Danish fires of 1980 to 1990 (Copenhagen Reinsurance, through the R package
CASdatasets). The file needs a Date, and a column of amounts for each line.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments import reading
from experiments.figures import parser_with_figure, print_table, save

KEY, CAPITAL = jax.random.key(0), rk.VaR(0.995)


def read(path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The lines' amounts, and the number of fires in each year.

    A column of totals, of years, or of the rows' own rising numbers is no line.
    """
    table = reading.read_text(path, ["Date"])
    years = reading.years(table.pop("Date"))
    is_spare = lambda name: name.casefold() in ("total", "year") or name.startswith("Unnamed: ")
    fires = reading.amounts(table.drop(columns=filter(is_spare, table)))
    is_id = (fires % 1 == 0).all() & (fires.nunique() == len(fires))
    is_id &= (fires.diff()[1:] > 0).all() | (fires.max() - fires.min() == len(fires) - 1)
    fires = fires.loc[:, ~is_id]
    is_sum = fires.apply(lambda x: np.allclose(2 * x, fires.sum(axis=1), 1e-3))
    fires = fires.loc[:, ~is_sum] if len(fires.columns) > 2 else fires
    if len(fires.columns) < 2:
        raise ValueError(f"it needs two or more columns of amounts, and has {list(fires)}")
    return fires.reset_index(drop=True), np.bincount(years - years.min())


def margin(threshold: float, numbers: np.ndarray) -> rk.Mixture:
    """Zero, or else a lognormal with a generalised Pareto tail. `numbers` are as in `params`."""
    mu, sigma, xi, scale, tail_weight, zero, _ = numbers
    tail = rk.GeneralizedPareto(xi, scale)
    spliced = rk.Spliced(rk.Lognormal(mu, sigma), tail, threshold, tail_weight)
    return rk.Mixture([rk.Discrete([0], [1]), spliced], [zero, 1 - zero])


def copulas(columns: int) -> dict[str, Callable[[np.ndarray], rk.Copula]]:
    """Each is built from numbers as in `params`, which are held to their ranges."""

    def nested(numbers: np.ndarray) -> rk.Copula:
        outer, inner = map(rk.Gumbel, np.maximum.accumulate(np.maximum(numbers[:2], 1)))
        return rk.Archimedean(outer, [0, rk.Archimedean(inner, range(1, columns))])

    return {
        "Gaussian": lambda numbers: rk.Gaussian.from_loadings(np.clip(numbers, -0.99, 0.99)),
        "Gumbel": lambda numbers: rk.Archimedean(rk.Gumbel(max(numbers[0], 1)), columns),
        "nested Gumbel": nested,
    }


def estimates(fit: rk.Fit, random: np.random.Generator | None) -> np.ndarray:
    """As they were found, or with a draw of their errors."""
    found = np.array(list(fit.params.values()))
    return found if random is None else random.multivariate_normal(found, np.nan_to_num(fit.cov))


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "fire_lines")
    parser.add_argument("fires", type=Path, help="such as danish_multi.csv")
    parser.add_argument("--replicates", type=int, default=49, help="of each test")
    parser.add_argument("--draws", type=int, default=40, help="of the parameters")
    arguments = parser.parse_args(command_line)
    try:
        fires, counts = read(arguments.fires)
        thresholds = fires.where(fires > 0).quantile(0.9)
    except (OSError, ValueError) as error:
        parser.error(f"{arguments.fires}: {error}")
    print(f"{len(fires):,} fires in {len(counts)} years, with the lines {', '.join(fires)}")

    margins = {x: rk.fit(margin(thresholds[x], np.full(7, 0.5)), fires[x]) for x in fires}
    for line, fit in margins.items():
        print(f"\n{line}, spliced at {thresholds[line]:.3g}\n{fit}")

    columns = len(margins)
    candidates = copulas(columns)
    start = lambda build: build(np.full(columns, 0.5))
    fits = {name: rk.fit(start(build), fires, ranks="pairs") for name, build in candidates.items()}
    print(f"\n{(ranked := rk.compare(fits))}\n\n{ranked.best}\n")
    # Compiling keeps one core busy, so the tests run beside the capital.
    test = lambda fit: fit.converged and rk.goodness_of_fit(fit, KEY, arguments.replicates)
    tests = ThreadPoolExecutor(1).map(test, ranked.fits.values())

    best = next(iter(ranked.fits))
    count, grid = (
        rk.fit(rk.Poisson(1), counts),
        rk.Grid(fires.sum().sum() / len(counts) / 300, 2048),
    )

    def capital(random: np.random.Generator | None = None) -> np.ndarray:
        """A year's, and each line's share of it."""
        lines = {x: margin(thresholds[x], estimates(fit, random)) for x, fit in margins.items()}
        fire = rk.Portfolio(lines, candidates[best](estimates(ranked.best, random)))
        year = rk.Compound(rk.Poisson(*estimates(count, random)), fire, by_line=True)
        shares = np.asarray(rk.allocate(CAPITAL, rk.aggregate(year, grid)))
        return np.append(shares.sum(), shares)

    random = np.random.default_rng(0)
    ends = np.quantile([capital(random) for _ in range(arguments.draws)], [0.1, 0.9], axis=0)
    rows = dict(zip(["total", *fires], np.vstack([capital(), ends]).T, strict=True))
    for name, result in zip(ranked.fits, tests, strict=True):
        print(f"{name}: {result or 'not converged'}")
    print_table(f"A year's VaR 0.995 under the {best}", ["estimate", "10%", "90%"], rows, ",.0f")

    figure = Figure(figsize=(14, 6.5), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[3, 2])
    for line, (above, below) in zip(fires, left.subplots(2, columns).T, strict=True):
        positive = fires[line][fires[line] > 0]
        rk.plot.hill(positive, above).set_title(line)
        rk.plot.qq(margins[line], positive, below, truncation=0)
    rk.plot.pairs(fires, right.subplots(columns, columns))
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
