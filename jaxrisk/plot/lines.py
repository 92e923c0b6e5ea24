"""Pictures of how a total divides among its lines."""

import numpy as np

from jaxrisk.losses.base import Losses
from jaxrisk.numerics.checks import LEVEL
from jaxrisk.plot.axes import (
    Axes,
    given_or_new,
    legend_above,
    plain,
    quantiles,
    show_amounts,
    table_of,
)
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import AnyMeasure
from jaxrisk.risk.errors import standard_error
from jaxrisk.risk.report import measure_name

_MOST_CURVES, _MOST_NAMES = 10, 30


def allocation(measure: AnyMeasure, losses: Losses, ax: Axes = None) -> Axes:
    """Each line's share of a measure, with its mean marked. A simulated one has a 95% interval.

    >>> from jaxrisk import Losses, Mean, plot
    >>> axes = plot.allocation(Mean(), Losses.from_sample([[1, 2], [3, 5]]))
    """
    shares, ax = np.asarray(allocate(measure, losses)), given_or_new(ax)
    places = np.arange(len(shares))
    ax.barh(places, shares, label=f"Share of {measure_name(measure)}")
    ax.plot(losses.means(), places, "k|", markersize=14, label="Mean")
    if isinstance(losses, Losses) and losses._is_simulated():
        reach = 1.96 * np.asarray(standard_error(measure, losses, by_line=True))
        ax.errorbar(
            shares, places, xerr=reach, fmt="none", color="C1", capsize=4, label="95% interval"
        )
    labelled = places[:: -(-len(places) // _MOST_NAMES)]
    ax.set_yticks(labelled, [plain(losses.lines[i]) for i in labelled])
    ax.set(xlabel="Loss", ylim=(len(shares) - 0.5, -0.5))
    show_amounts(ax.xaxis)
    note = f"{len(labelled)} of the {len(places):,} lines are named"
    legend_above(ax, note if len(labelled) < len(places) else None)
    return ax


def conditional_means(losses: Losses, ax: Axes = None, *, level: float = 0.999) -> Axes:
    """E[X_i | S] against S, up to `level`, for the ten lines that are largest there.

    >>> from jaxrisk import Losses, plot
    >>> axes = plot.conditional_means(Losses.from_sample([[1, 2], [3, 5], [6, 4]]))
    """
    (values, probs), ax = table_of(losses), given_or_new(ax)
    # Rows are pooled into bands of quantiles, which smooths a sample.
    top = float(LEVEL.scalar("level")(level))
    edges = np.unique(quantiles(losses, 1 - np.geomspace(0.99, 1 - top, 30)))
    bands = np.searchsorted(edges, values)
    pooled = lambda weights: np.bincount(bands, weights, len(edges) + 1)[:-1]
    mass = pooled(probs)
    means = (
        np.array([pooled(part) for part in np.asarray(losses.parts).T])[:, mass > 0]
        / mass[mass > 0]
    )
    for i in sorted(np.argsort(-means[:, -1])[:_MOST_CURVES]):
        ax.plot(means.sum(axis=0), means[i], label=plain(losses.lines[i]))
    ax.set(xlabel="Total loss", ylabel="Mean of the line, given the total")
    show_amounts(ax.xaxis, ax.yaxis)
    note = f"The {_MOST_CURVES} largest of {len(means):,} lines"
    legend_above(ax, note if len(means) > _MOST_CURVES else None)
    return ax
