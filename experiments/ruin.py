"""What dependence in time costs in capital, for one chance of ruin.

Every period has the same law of claims. Only the tie between the periods' counts changes.
"""

import numpy as np
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, print_table, save

RATE, CLAIM, PREMIUM, CHANCE = 4, rk.Gamma(2, 2), 5, 0.01
CAPITALS = np.linspace(0, 120, 61)


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "ruin")
    parser.add_argument("--periods", type=int, default=20)
    arguments = parser.parse_args(command_line)
    periods = arguments.periods
    counts = {
        "independent": rk.Poisson(RATE),
        "MA(1), alpha 0.5": rk.PoissonMA1(RATE, 0.5, periods),
        "AR(1), alpha 0.5": rk.PoissonAR1(RATE, 0.5, periods),
        "AR(1), alpha 0.8": rk.PoissonAR1(RATE, 0.8, periods),
    }

    figure, rows = Figure(figsize=(7, 4.5), layout="constrained"), {}
    axes = figure.subplots()
    for name, count in counts.items():
        claims = rk.Compound(count, CLAIM)
        chances = np.asarray(rk.ruin_probability(claims, PREMIUM, CAPITALS, periods))
        seen = chances > 1e-6
        capital = np.interp(-np.log(CHANCE), -np.log(chances[seen]), CAPITALS[seen])
        rate = float(rk.adjustment_coefficient(claims, PREMIUM))
        rows[name] = capital, rate
        axes.semilogy(CAPITALS[seen], chances[seen], label=name)
    title = f"Capital for a {CHANCE:.0%} chance of ruin within {periods} periods"
    print_table(title, ["capital", "adjustment coefficient"], rows, ".3f")

    axes.axhline(CHANCE, color="0.4", linewidth=0.8)
    axes.set(xlabel="Capital", ylabel=f"Chance of ruin within {periods} periods")
    axes.legend()
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
