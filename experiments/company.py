"""A whole company: six tied classes, their reinsurance, reserves and premiums.

It prints gross, ceded and net capital by class and by risk, and plots the year's result. It ends
with what drives the capital, one stress and five-year ruin. The figures are made up, in millions.
"""

from math import inf, log
from typing import NamedTuple

import jax
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, save


class Class(NamedTuple):
    small: float  # the median of all small claims together
    large: float  # the number of claims over 1
    storm: float  # the median loss in a catastrophe
    premium: float
    loading: float  # on the copula's common factor


CLASSES = {
    "motor": Class(60, 2, 1.0, 78, 0.4),
    "homes": Class(35, 1, 6.0, 55, 0.7),
    "property": Class(25, 5, 5.0, 52, 0.7),
    "marine": Class(10, 2, 2.0, 21, 0.5),
    "liability": Class(20, 4, 0.2, 35, 0.3),
    "engineering": Class(8, 2, 1.5, 18, 0.5),
}


def capital(losses: rk.Losses) -> jax.Array:
    return rk.capital(rk.TVaR(0.99), losses)


MEASURES = {"mean": rk.Mean(), "capital": capital}


def gross() -> rk.Portfolio:
    def losses(own: Class) -> rk.Portfolio:
        small = rk.Lognormal(log(own.small), 0.1)
        large = rk.Compound(rk.Poisson(own.large), rk.Pareto(3.5, 3).shifted(1))
        storms = rk.Compound(rk.Poisson(0.8), rk.Lognormal(log(own.storm), 1))
        return rk.Portfolio({"small": small, "large": large, "catastrophe": storms})

    copula = rk.StudentT.from_loadings({name: own.loading for name, own in CLASSES.items()}, 5)
    return rk.Portfolio({name: losses(own) for name, own in CLASSES.items()}, copula, by_line=True)


def reinsured(book: rk.Portfolio) -> rk.Reinsured:
    """A treaty is named by its class and its kind, so that what is ceded can be grouped too."""
    layers, quotas = {}, {}
    for name, own in CLASSES.items():
        price = 0.4 * own.large
        layers[name, "layer"] = rk.Treaty(
            3, 20, reinstatements=[1, 1], lines=[(name, "large")], premium=price
        )
        quotas[name, "quota share"] = rk.Treaty(
            0, inf, share=0.2, lines=[name], premium=0.18 * own.premium
        )
    storms = [(name, "catastrophe") for name in CLASSES]
    tower = {
        ("all", "low storm"): rk.Treaty(10, 30, reinstatements=[1], lines=storms, premium=4),
        ("all", "high storm"): rk.Treaty(40, 110, reinstatements=[1], lines=storms, premium=2),
    }
    stop_loss = {("all", "stop-loss"): rk.Treaty(230, 30, basis="period", premium=1)}
    return rk.Reinsured(book, layers).then(quotas).then(tower).then(stop_loss)


def result(cover: rk.Reinsured) -> rk.Model:
    """The year's loss to the company. Premiums and reserve releases are gains, and so negative."""
    reserves = rk.Losses.from_sample([-14, -6, -1, 5, 24], weights=[1, 3, 3, 2, 0.6])
    premiums = {("underwriting", name): -own.premium for name, own in CLASSES.items()}
    parts = {"underwriting": cover.net_cost.grouped(0), "reserves": reserves}
    return rk.Portfolio(parts, by_line=True).shifted(premiums)


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "company")
    parser.add_argument("--paths", type=float, default=250_000)
    arguments = parser.parse_args(command_line)
    run = lambda model: rk.simulate(model, jax.random.key(0), arguments.paths)

    cover = reinsured(book := gross())
    views = {"Gross": run(book), "Ceded": run(cover.ceded), "Net": run(cover.net)}
    for title, losses in views.items():
        for position, grouping in enumerate(["class", "risk"]):
            print(f"\n{title}, by {grouping}\n{rk.report(losses, MEASURES, by=position)}")
    year = run(model := result(cover))
    print(f"\nThe year's loss\n{rk.report(year, MEASURES, by=0)}")
    print(f"The chance of a loss is {year.sf(0):.1%}")

    key, held = jax.random.key(0), capital(year)
    drivers = rk.sensitivities(capital, model, key=key, paths=arguments.paths)
    worse = rk.stress(year, worst := rk.VaR(0.995), 1.2 * worst(year))
    print(f"\nIf VaR 0.995 were a fifth higher\n{rk.report(worse, MEASURES, by=0)}")
    ruin = rk.ruin_probability(model, 0, held, 5, key=key, paths=arguments.paths // 4)
    print(f"With a capital of {held:.0f}, the chance of ruin within five years is {ruin:.2%}")

    figure = Figure(figsize=(11, 8.5), layout="constrained")
    above, below = figure.subfigures(2)
    left, right = above.subplots(1, 2)
    rk.plot.sensitivities(drivers, below.subplots(), most=12)
    rk.plot.density(year, left, level=0.999, measures=[rk.VaR(0.995)])
    left.set(xlabel="The year's loss, after premiums")
    steps = views["Gross"].grouped(0), views["Net"].grouped(0)
    rk.plot.waterfall(capital, *steps, right).set(ylabel="Capital")
    save(figure, arguments.figure)


if __name__ == "__main__":
    main()
