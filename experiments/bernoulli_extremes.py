"""How much the unknown dependence between like policies can change the risk of their total."""

import numpy as np
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, save

Law = rk.ExchangeableBernoulli
ENTROPIC, TAIL = rk.Entropic(0.1), rk.TVaR(0.99)
POLICIES, CLAIM = 1000, rk.Gamma(2, 0.01)
CHANCES = (0.001, 0.005, 0.02, 0.1, 0.5)


def print_extremes(n: int) -> None:
    extremes = Law.extremes(n, 0.5)
    print(f"\nn = {n}, p = 1/2: {len(extremes)} extreme points")
    print(
        "".join(f"{f'P({k})':>7}" for k in range(n + 1)) + f"{'Variance':>10}{'Entropic 0.1':>14}"
    )
    for law in extremes:
        pmf = "".join(f"{prob:7.3f}" for prob in np.asarray(law.count_pmf))
        print(f"{pmf}{law.var():10.4f}{ENTROPIC(law):14.4f}")


def capital_range(p: float) -> list[float]:
    """TVaR of the total under the least dependence, independence, and the most."""
    counts = Law.least_dependent(POLICIES, p), rk.Binomial(POLICIES, p), Law.comonotone(POLICIES, p)
    return [float(TAIL(rk.closed_form(rk.Compound(count, CLAIM)))) for count in counts]


def figure_of(least: dict[int, float], capital: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    correlation, spread = figure.subplots(1, 2)
    correlation.plot(list(least), list(least.values()), "o-")
    correlation.set(
        title="Least correlation at p = 1/2", xlabel="Policies", xticks=list(least)[::2]
    )
    spread.loglog(CHANCES, capital, "o-", label=["least dependent", "independent", "comonotone"])
    spread.set(title=f"TVaR 0.99 of {POLICIES:,} policies", xlabel="Chance of a claim")
    spread.legend()
    return figure


def main(command_line: list[str] | None = None) -> None:
    arguments = parser_with_figure(__doc__, "bernoulli_extremes").parse_args(command_line)
    for n in range(3, 7):
        print_extremes(n)

    least = {n: float(Law.correlation_range(n, 0.5)[0]) for n in range(2, 13)}
    print(f"\n{'n':>3}{'Least correlation at p = 1/2':>31}")
    print("\n".join(f"{n:3}{correlation:31.4f}" for n, correlation in least.items()))

    extremes = Law.extremes(POLICIES, 0.5)
    tvar = extremes.map(TAIL)
    print(f"\nTVaR 0.99 of the number of claims of {POLICIES:,} policies at p = 1/2, over all")
    print(f"{len(extremes):,} extreme points: {tvar.min():,.1f} to {tvar.max():,.1f}")

    capital = np.array([capital_range(p) for p in CHANCES])
    print(f"\nTVaR 0.99 of their total, with claims of law {CLAIM}")
    print(f"{'p':>6}{'least dependent':>17}{'independent':>17}{'comonotone':>17}")
    for p, row in zip(CHANCES, capital, strict=True):
        print(f"{p:6}" + "".join(f"{value:17,.0f}" for value in row))
    save(figure_of(least, capital), arguments.figure)


if __name__ == "__main__":
    main()
