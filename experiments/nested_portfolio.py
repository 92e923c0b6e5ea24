"""Five binomial risks under a nested AMH copula: the exact total, beside a simulation."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, print_table, save

THETAS = (0.2, 0.3, 0.4)
RISKS = {f"X{i}": rk.Binomial(10, 0.05 * i) for i in range(1, 6)}
TAIL = rk.TVaR(0.99)
MEASURES = [rk.Mean(), rk.StdDev(), rk.Cantelli(0.99), rk.VaR(0.99), TAIL, rk.EVaR(0.99)]
POWERS = (0.5, 0.8, 1, 1.25, 2)
DISTORTIONS = {
    "Proportional hazard": lambda v, s: v**s,
    "Dual power": lambda v, s: 1 - (1 - v) ** s,
}


def book(root: float, first: float, second: float) -> rk.Portfolio:
    groups = [rk.Archimedean(rk.AMH(first), [0, 1]), rk.Archimedean(rk.AMH(second), [2, 3, 4])]
    return rk.Portfolio(RISKS, rk.Archimedean(rk.AMH(root), groups))


def print_premiums(total: rk.Losses) -> None:
    """For whole numbers, the integral of g(sf) is a sum. It serves any s, concave or not."""
    survival = np.array([law.sf(np.arange(51)) for law in [*RISKS.values(), total]])
    for name, g in DISTORTIONS.items():
        premiums = {f"s = {s}": g(np.clip(survival, 0, 1), s).sum(axis=1) for s in POWERS}
        print_table(f"{name} premiums", [*RISKS, "total"], premiums)


def main(command_line: list[str] | None = None) -> None:
    arguments = parser_with_figure(__doc__, "nested_portfolio").parse_args(command_line)
    model, totals = book(*THETAS), np.arange(26)
    exact, simulated = rk.aggregate(model), rk.simulate(model, jax.random.key(0), 10**6)
    pmfs = np.column_stack([exact.pmf(totals), simulated.pmf(totals)])
    print_table("P(S = s)", ["exact", "simulated"], dict(zip(totals, pmfs, strict=True)), ".6f")
    print_table("Covariance", RISKS, dict(zip(RISKS, model.cov(), strict=True)))
    for title, losses in {"Exact": exact, "From a million paths": simulated}.items():
        shares = {measure: rk.allocate(measure, losses) for measure in MEASURES}
        print_table(title, ["total", *RISKS], {m: [x.sum(), *x] for m, x in shares.items()})
    print_premiums(exact)
    slopes = jax.grad(lambda thetas: TAIL(rk.aggregate(book(*thetas))))(THETAS)
    print_table("Slope in theta", ["root", "X1, X2", "X3, X4, X5"], {TAIL: slopes})

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.bar(totals, pmfs[:, 0], label="exact")
    axes.plot(totals, pmfs[:, 1], "k.", label="simulated")
    axes.step(
        totals,
        rk.aggregate(rk.Portfolio(RISKS)).pmf(totals),
        "C1",
        where="mid",
        label="if independent",
    )
    axes.set(title="Five binomial risks under nested AMH", xlabel="Total", ylabel="Probability")
    axes.legend()
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
