"""What pooling over time does to the average cost of a period, when counts are Poisson MA(1)."""

import math
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, save

RATE = 1 + math.sqrt(2)
CLAIM = rk.MixedErlang([0.3, 0.2, 0.1, 0.15, 0.25], 0.1)
ALPHAS = (0, 0.5, 0.99)
LEVELS, RHOS = (0.01, 0.5, 0.99), (0.01, 0.05)
EXCESSES = np.linspace(0, 100, 21)
MEASURES = {
    "Mean": rk.Mean(),
    "Variance": lambda law: law.var(),
    **{f"Entropic {rho}": rk.Entropic(rho) for rho in RHOS},
    **{f"{kind.__name__} {level}": kind(level) for level in LEVELS for kind in (rk.VaR, rk.TVaR)},
}


def averages(alpha: float, periods: int, paths: int) -> list[rk.Distribution]:
    """The law of the average cost by the closed form, by FFT and by simulation."""
    model = rk.Compound(rk.PoissonMA1(RATE, alpha, periods), CLAIM)
    as_one_line = rk.Portfolio([model])  # which spares drawing the claims period by period
    simulated = rk.simulate(as_one_line, jax.random.key(0), paths)
    return [
        law.scaled(1 / periods) for law in (rk.closed_form(model), rk.aggregate(model), simulated)
    ]


def chances_of_excess(law: rk.Distribution, rho: float) -> np.ndarray:
    """P(cost > Entropic(rho) + u), as far as that is above 1e-12."""
    amounts, furthest = rk.Entropic(rho)(law) + EXCESSES, law.isf(1e-12)
    return np.where(amounts < furthest, law.sf(np.minimum(amounts, furthest)), 0)


def print_table(laws: list[rk.Distribution]) -> None:
    print(f"{'':16}{'closed form':>14}{'FFT':>14}{'simulation':>14}{'std. error':>12}")
    for name, measure in MEASURES.items():
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", rk.AccuracyWarning)
            values = "".join(f"{measure(law):14.4f}" for law in laws)
            error = rk.standard_error(measure, laws[-1])
        print(f"{name:16}{values}{error:12.4f}")
        if doubts:
            print(f"  Warning: {doubts[0].message}")
    print(f"{'Exceeding Entropic(rho) by u':30}{'probability':>14}{'exp(-rho u)':>14}")
    for rho in RHOS:
        for u, chance in list(zip(EXCESSES, chances_of_excess(laws[0], rho), strict=True))[1:5:3]:
            shown = f"{chance:.3e}" if chance else "< 1e-12"
            print(f"{f'  rho = {rho}, u = {u:g}':30}{shown:>14}{math.exp(-rho * u):14.3e}")


def figure_of(exact: dict[tuple[float, int], rk.Distribution], periods: list[int]) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    pooling, bound = figure.subplots(1, 2)
    for alpha in ALPHAS:
        capital = [rk.capital(rk.TVaR(0.99), exact[alpha, n]) for n in periods]
        pooling.loglog(periods, capital, "o-", label=f"alpha = {alpha}")
    pooling.set(title="Capital for a period", xlabel="Periods pooled", ylabel="TVaR 0.99 less mean")
    rho, alpha = RHOS[0], ALPHAS[1]
    bound.semilogy(EXCESSES, np.exp(-rho * EXCESSES), "k--", label="the bound exp(-rho u)")
    for n in periods:
        chances = chances_of_excess(exact[alpha, n], rho)
        bound.semilogy(EXCESSES[chances > 0], chances[chances > 0], ".-", label=f"{n:,} pooled")
    title = f"Exceeding Entropic({rho}) by u, at alpha = {alpha}"
    bound.set(title=title, xlabel="u", ylabel="Probability")
    pooling.legend()
    bound.legend()
    return figure


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "ma1_pooling")
    parser.add_argument("--periods", type=int, nargs="+", default=[1, 10, 100, 1000])
    parser.add_argument("--paths", type=int, default=50_000)
    arguments = parser.parse_args(command_line)
    exact = {}
    for alpha in ALPHAS:
        for periods in arguments.periods:
            laws = averages(alpha, periods, arguments.paths)
            print(f"\nalpha = {alpha}, periods = {periods:,}")
            print_table(laws)
            exact[alpha, periods] = laws[0]
    save(figure_of(exact, arguments.periods), arguments.figure)


if __name__ == "__main__":
    main()
