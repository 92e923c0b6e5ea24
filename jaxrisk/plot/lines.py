"""Pictures of how a total divides among its lines."""

from collections.abc import Hashable

import numpy as np

from jaxrisk.losses.base import Losses
from jaxrisk.numerics.checks import LEVEL
from jaxrisk.plot.axes import (
    Axes,
    given_or_new,
    legend_above,
    plain,
    quantiles,
    short,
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


def waterfall(
    measure: AnyMeasure,
    before: Losses,
    after: Losses,
    ax: Axes = None,
    *,
    names: tuple[str, str] = ("Gross", "Net"),
) -> Axes:
    """From one measure to another, by the change in each line's share. Lines go by their names.

    >>> from jaxrisk import Losses, Mean, plot
    >>> gross = Losses.from_sample({"fire": [1, 9], "motor": [3, 5]})
    >>> axes = plot.waterfall(Mean(), gross, gross.scaled({"fire": 0.5}))
    """
    changes: dict[Hashable, float] = {}
    for sign, losses in (-1, before), (1, after):
        table_of(losses)  # it raises if they are not Losses
        for line, share in zip(losses.lines, np.asarray(allocate(measure, losses)), strict=True):
            changes[line] = changes.get(line, 0.0) + sign * share
    steps, first, ax = np.array([*changes.values()]), float(measure(before)), given_or_new(ax)
    levels = first + np.append(0, steps.cumsum())
    heights, places = [first, *steps, levels[-1]], np.arange(len(steps) + 2)
    colours = ["C0", *np.where(steps < 0, "C2", "C3"), "C0"]
    bars = ax.bar(places, heights, bottom=[0, *levels[:-1], 0], color=colours)
    ax.hlines(levels, places[:-1] + 0.4, places[1:] - 0.4, "0.4", linewidth=0.8)
    if len(places) <= _MOST_NAMES:
        ax.bar_label(bars, [short(x, 3) for x in heights], padding=2)
    labels = [names[0], *changes, names[1]]
    shown = [*places[:-1][:: -(-len(places) // _MOST_NAMES)], places[-1]]
    ax.set_xticks(
        shown, [plain(labels[i]) for i in shown], rotation=30, ha="right", rotation_mode="anchor"
    )
    ax.set(ylabel=plain(measure_name(measure)))
    ax.set_ylim(1.1 * min(levels.min(), 0), 1.1 * max(levels.max(), 0) or None)
    show_amounts(ax.yaxis)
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
