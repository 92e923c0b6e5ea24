"""From a table of claims to allocated capital, by FFT and by Monte Carlo.

Each EntityType is a line: a Poisson count at its yearly rate, with its observed claims as sizes.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments import reading
from experiments.figures import parser_with_figure, save
from experiments.side_by_side import print_capital

LEVEL = 0.99
COLUMNS = ["Year", "EntityType", "Claim"]


def read_claims(path: Path) -> pd.DataFrame:
    """The table, with every row checked: pandas would drop those with no EntityType."""
    table = reading.read_text(path, COLUMNS)
    years, amounts = reading.years(table.Year), reading.amounts(table[["Claim"]]).Claim
    reading.check(kinds := table.EntityType, kinds != "", "a name")
    names = kinds.drop_duplicates()
    plain = names.str.normalize("NFKC").str.casefold().str.rstrip(".")
    if alike := list(names[plain.duplicated(keep=False)]):
        raise ValueError(f"EntityType spells one name in several ways: {alike}")
    return pd.DataFrame({"Year": years, "EntityType": kinds, "Claim": amounts})


def portfolio_of(claims: pd.DataFrame, years: int) -> rk.Portfolio:
    return rk.Portfolio(
        {
            name: rk.Compound(rk.Poisson(len(rows) / years), rk.Discrete.from_sample(rows.Claim))
            for name, rows in claims.groupby("EntityType")
        }
    )


def figure_of(exact: rk.Losses, simulated: rk.Losses) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    curve, bars = figure.subplots(1, 2)
    tails, rows = np.geomspace(0.99, 1e-3, 200), np.arange(len(exact.lines))
    for losses, label, style, shift in [
        (exact, "FFT", "-", -0.2),
        (simulated, "Monte Carlo", "--", 0.2),
    ]:
        curve.semilogy(losses.isf(tails), tails, style, label=label)
        bars.barh(rows + shift, rk.allocate(rk.TVaR(LEVEL), losses), 0.4, label=label)
    curve.set(title="Yearly total", xlabel="Loss", ylabel="Probability of exceeding")
    bars.set(title=f"TVaR {LEVEL} by line", xlabel="Share", yticks=rows, yticklabels=exact.lines)
    bars.invert_yaxis()
    curve.legend()
    return figure


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "claims_capital")
    parser.add_argument("claims", type=Path, help=f"a CSV file with columns {', '.join(COLUMNS)}")
    parser.add_argument("--paths", type=int, default=200_000, help="years to simulate")
    arguments = parser.parse_args(command_line)
    try:
        claims = read_claims(arguments.claims)
    except (OSError, ValueError) as error:
        parser.error(f"{arguments.claims}: {error}")

    first, last = int(claims.Year.min()), int(claims.Year.max())
    book = portfolio_of(claims, years=last - first + 1)
    # Totals are printed to the unit, so ask for more digits than the default gives.
    exact = rk.aggregate(book, rtol=1e-7)
    simulated = rk.simulate(book, jax.random.key(0), arguments.paths)
    print(f"{len(claims):,} claims, {first} to {last}\n")
    print_capital(exact, simulated, LEVEL)

    save(figure_of(exact, simulated), arguments.figure)


if __name__ == "__main__":
    main()
