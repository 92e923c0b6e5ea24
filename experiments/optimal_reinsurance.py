"""Choose a reinsurance programme by gradient descent, through the exact law of the net.

The cost is the reinsurers' loaded premium, the mean of the net, and the cost of the capital that
the net needs. Each cost of capital gives one point of the frontier between cost and TVaR.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxrisk as rk
from experiments.figures import parser_with_figure, print_table, save
from jaxrisk.plot.axes import legend_above, short, show_amounts

CLAIMS = rk.Compound(rk.Poisson(4), rk.Layer(rk.Lognormal(13, 1.3), 0, 60e6))
GRID, TAIL = rk.Grid(40_000, 2048), rk.TVaR(0.99)
COSTS_OF_CAPITAL = [0.03, 0.04, 0.06, 0.08, 0.11, 0.15]
START = np.array([4e6, 10e6])


def descend(cost: Callable, start: np.ndarray, steps: int) -> np.ndarray:
    """Adam on the logarithms of some positive terms. `cost` gives a value and its gradient."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.25, steps), b1=0.6, b2=0.9)
    update, logs = jax.jit(optimiser.update), np.log(start)
    state = optimiser.init(logs)
    for _ in range(steps):
        change, state = update(cost(np.exp(logs))[1] * np.exp(logs), state)
        logs = logs + np.asarray(change)
    return np.exp(logs)


def figures_of(terms: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The premium for a layer with one reinstatement, and the mean and the TVaR of the net."""
    cover = rk.Reinsured(CLAIMS, [rk.Treaty(*terms, reinstatements=[0])])
    net = rk.aggregate(cover.net, GRID)
    # The reinsurer asks for 30% over the mean loss, and for 1% of the limit however remote it is.
    premium = 1.3 * (CLAIMS.mean() - net.mean()) + 0.01 * terms[1]
    return premium, net.mean(), TAIL(net)


@jax.jit
def cost_and_slopes(terms: jax.Array, cost_of_capital: float) -> tuple:
    def cost(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
        premium, mean, tail = figures_of(terms)
        return premium + mean + cost_of_capital * (tail - mean), jnp.stack([premium + mean, tail])

    return jax.value_and_grad(cost, has_aux=True)(terms)


def best_retention(losses: rk.Losses, loading: float, level: float, steps: int = 80) -> float:
    """That of a stop-loss, for the least VaR of the retained loss plus the premium."""

    def cost(retention: jax.Array) -> jax.Array:
        premium = (1 + loading) * losses.layer(retention).mean()
        return premium + rk.VaR(level)(losses.retained(retention))

    return float(descend(jax.jit(jax.value_and_grad(cost)), np.asarray(losses.mean()), steps))


def figure_of(rows: dict[str, list[float]]) -> Figure:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    ax, (gross, *best) = figure.subplots(), np.array(list(rows.values()), float)
    ax.plot(*np.transpose(best)[[3, 2]], "o-", label="Best layer at each cost of capital")
    ax.plot(gross[3], gross[2], "s", label="No reinsurance")
    for name, (attachment, limit, cost, tail) in zip(list(rows)[1:], best, strict=True):
        words = f"{name}: {short(limit, 2)} xs {short(attachment, 2)}"
        ax.annotate(words, (tail, cost), (8, 2), textcoords="offset points", size="small")
    ax.set(xlabel="TVaR 0.99 of the net", ylabel="Premium plus mean net loss")
    show_amounts(ax.xaxis, ax.yaxis)
    legend_above(ax)
    return figure


def main(command_line: list[str] | None = None) -> None:
    parser = parser_with_figure(__doc__, "optimal_reinsurance")
    parser.add_argument("--steps", type=int, default=40, help="of descent, for each point")
    parser.add_argument("--costs", type=float, nargs="+", default=COSTS_OF_CAPITAL)
    arguments = parser.parse_args(command_line)

    gross, terms = rk.aggregate(CLAIMS, GRID), START
    rows = {"none": [None, None, gross.mean(), TAIL(gross)]}
    for rate in arguments.costs:
        terms = descend(lambda x, rate=rate: cost_and_slopes(x, rate), terms, arguments.steps)
        rows[f"{rate:.0%}"] = [*terms, *cost_and_slopes(terms, rate)[0][1]]
    header = ["attachment", "limit", "premium + net mean", "net TVaR"]
    print_table("The best layer at each cost of capital", header, rows, ",.0f")

    found, known = best_retention(gross, 0.5, 0.99), gross.ppf(0.5 / 1.5)
    print(
        f"\nStop-loss at a loading of 50% under VaR: retention {found:,.0f}, in theory {known:,.0f}"
    )
    save(figure_of(rows), arguments.figure)


if __name__ == "__main__":
    main()
