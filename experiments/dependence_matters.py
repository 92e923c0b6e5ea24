"""One book under six copulas, four of them at the same Kendall's tau, between the extreme VaRs."""

import numpy as np
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, print_table, save

LINES = {
    "motor": rk.Gamma(25, 0.5),
    "property": rk.Lognormal(3, 0.6),
    "liability": rk.Pareto(4, 45),
}


def copulas(tau: float) -> dict[str, rk.Copula | None]:
    loadings = [np.sin(np.pi * tau / 2) ** 0.5] * len(LINES)
    flat = lambda family: rk.Archimedean(family.from_tau(tau), len(LINES))
    return {
        "independent": None,
        "Gaussian": rk.Gaussian.from_loadings(loadings),
        "t, 4 degrees": rk.StudentT.from_loadings(loadings, 4),
        "Gumbel": flat(rk.Gumbel),
        "survival Clayton": rk.Survival(flat(rk.Clayton)),
        "comonotone": rk.Comonotone(len(LINES)),
    }


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "dependence_matters")
    parser.add_argument("--tau", type=float, default=0.3)
    parser.add_argument("--level", type=float, default=0.995)
    parser.add_argument("--rtol", type=float, default=1e-4)
    arguments = parser.parse_args(command_line)
    level, reports = arguments.level, {}
    for name, copula in copulas(arguments.tau).items():
        losses = rk.aggregate(
            rk.Portfolio(LINES, copula), level=max(level, 0.999), rtol=arguments.rtol
        )
        reports[name] = rk.report(losses, [rk.VaR(level), rk.TVaR(level)], standalone=True)
        print(f"\n{name}\n{reports[name]}")
    best, worst = rk.best_var(LINES, level), rk.worst_var(LINES, level)
    print_table("VaR over every dependence", ["low", "high"], {"best": best, "worst": worst}, ".2f")

    figure = Figure(figsize=(10, 4), layout="constrained")
    totals, by_line = figure.subplots(1, 2, sharey=True)
    totals.axvspan(best[0], worst[1], color="0.92", label="over every dependence")
    totals.plot([x.totals[0] for x in reports.values()], list(reports), "ko", label="VaR")
    totals.set(title=f"VaR {level:g} at Kendall's tau {arguments.tau:g}", xlabel="Total")
    shares = np.array([x.shares[1] for x in reports.values()])
    for line, own, end in zip(LINES, shares.T, shares.cumsum(axis=1).T, strict=True):
        by_line.barh(list(reports), own, left=end - own, label=line)
    benefits = [x.benefits[1].sum() for x in reports.values()]
    by_line.barh(list(reports), benefits, left=shares.sum(axis=1), color="0.8", label="benefit")
    by_line.set(title=f"Shares of TVaR {level:g}, up to the stand-alone sum", xlabel="Total")
    by_line.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=6)
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
