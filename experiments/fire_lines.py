"""From a table of fires to capital by line, with every step checked.

It was written for the Danish fires of 1980 to 1990 (Copenhagen Reinsurance, through the R package
CASdatasets). The file needs a Date, and a column of amounts for each line.
"""

import re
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
NO_LINES = {"total", "year", "quarter", "month", "day", "id", "no", "nr", "number", "index"}


def read(path: Path, lines: list[str] | None = None) -> tuple[pd.DataFrame, np.ndarray]:
    """The lines' amounts, and the number of fires in each year."""
    table = reading.read_text(path, ["Date", *(lines or [])])
    years = reading.years(table.pop("Date"))
    fires = reading.amounts(table[lines]) if lines else lines_in(table)
    if len(fires.columns) < 2:
        raise ValueError(f"it needs two or more columns of amounts, and has {list(fires)}")
    return fires.reset_index(drop=True), np.bincount(years - years.min())


def lines_in(table: pd.DataFrame) -> pd.DataFrame:
    """A column of totals, of words, of parts of the date, or of the rows' numbers is no line."""
    words = lambda name: set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    is_text = table.map(lambda cell: cell[:1].isalpha() or not cell).all() & (table != "").any()
    is_line = lambda name: not words(name) & NO_LINES and not is_text[name]
    fires = reading.amounts(table[list(filter(is_line, table))])
    is_whole = (fires % 1 == 0).all()
    is_id = is_whole & (fires.nunique() == len(fires))
    is_id &= (fires.diff()[1:] > 0).all() | (fires.max() - fires.min() == len(fires) - 1)
    fires, is_whole = fires.loc[:, ~is_id], is_whole[~is_id]
    if len(fires) > 20 and 0 < is_whole.sum() < len(is_whole):
        raise ValueError(
            f"{is_whole.idxmax()!r} has only whole numbers, unlike other columns, so it may hold "
            "no amounts; name the lines with --lines"
        )
    is_sum = fires.apply(lambda x: (2 * x - fires.sum(axis=1)).abs().sum() < 0.01 * x.sum())
    return fires.loc[:, ~is_sum] if len(fires.columns) > 2 else fires


def margin(threshold: float) -> rk.Mixture:
    """Zero, or else a lognormal with a generalised Pareto tail."""
    spliced = rk.Spliced(rk.Lognormal(0.5, 0.5), rk.GeneralizedPareto(0.5, 0.5), threshold, 0.5)
    return rk.Mixture([rk.Discrete([0], [1]), spliced], [0.5, 0.5])


def copulas(columns: int) -> dict[str, rk.Copula]:
    inner = rk.Archimedean(rk.Gumbel(1), range(1, columns))
    return {
        "Gaussian": rk.Gaussian.from_loadings(np.full(columns, 0.5)),
        "Gumbel": rk.Archimedean(rk.Gumbel(1), columns),
        "nested Gumbel": rk.Archimedean(rk.Gumbel(1), [0, inner]),
    }


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "fire_lines")
    parser.add_argument("fires", type=Path, help="such as danish_multi.csv")
    parser.add_argument("--lines", nargs="+", help="their columns, if the file has others too")
    parser.add_argument("--replicates", type=int, default=49, help="of each test")
    parser.add_argument("--draws", type=int, default=64, help="of the parameters")
    arguments = parser.parse_args(command_line)
    try:
        fires, counts = read(arguments.fires, arguments.lines)
        thresholds = fires.where(fires > 0).quantile(0.9)
    except (OSError, ValueError) as error:
        parser.error(f"{arguments.fires}: {error}")
    print(f"{len(fires):,} fires in {len(counts)} years, with the lines {', '.join(fires)}")

    margins = {x: rk.fit(margin(thresholds[x]), fires[x]) for x in fires}
    for line, fit in margins.items():
        print(f"\n{line}, spliced at {thresholds[line]:.3g}\n{fit}")

    columns = len(margins)
    fits = {name: rk.fit(x, fires, ranks="pairs") for name, x in copulas(columns).items()}
    print(f"\n{(ranked := rk.compare(fits))}\n\n{ranked.best}\n")
    # Compiling keeps one core busy, so the tests run beside the capital.
    test = lambda fit: fit.converged and rk.goodness_of_fit(fit, KEY, arguments.replicates)
    tests = ThreadPoolExecutor(1).map(test, ranked.fits.values())

    def year(count: rk.Poisson, copula: rk.Copula, *laws: rk.Mixture) -> rk.Compound:
        fire = rk.Portfolio(dict(zip(margins, laws, strict=True)), copula)
        return rk.Compound(count, fire, by_line=True)

    parts = [rk.fit(rk.Poisson(1), counts), ranked.best, *margins.values()]
    models = year(*(fit.model for fit in parts)), rk.predictive(year, parts, KEY, arguments.draws)
    grid = rk.Grid(fires.sum().sum() / len(counts) / 300, 2048)
    shares = np.transpose([rk.allocate(CAPITAL, rk.aggregate(model, grid)) for model in models])
    rows = dict(zip(["total", *fires], [shares.sum(axis=0), *shares], strict=True))
    for name, result in zip(ranked.fits, tests, strict=True):
        print(f"{name}: {result or 'not converged'}")
    title = f"A year's VaR 0.995 under the {next(iter(ranked.fits))}"
    print_table(title, ["at the estimates", "with parameter risk"], rows, ",.0f")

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
