"""Pictures of the law of a total."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.engines.occurrence import largest_claim
from jaxrisk.losses.base import Losses
from jaxrisk.models.base import Model
from jaxrisk.numerics.checks import LEVEL
from jaxrisk.plot.axes import (
    Axes,
    given_or_new,
    legend_above,
    quantiles,
    short,
    show_amounts,
    table_of,
)
from jaxrisk.programs import stage
from jaxrisk.risk.base import AnyMeasure, check_measure
from jaxrisk.risk.report import measure_name

_BINS = 120

_atoms = stage(Rows.atom_at)


def density(
    losses: Losses,
    ax: Axes = None,
    *,
    level: float = 0.995,
    measures: Iterable[AnyMeasure] | AnyMeasure = (),
    log: bool | None = None,
    **style: object,
) -> Axes:
    """The law of the total up to `level`: stems if it has few values, or else its density.

    Any large atom is then marked with its probability.

    Args:
        measures: such as VaR and TVaR, each of which is marked by a line.
        log: whether to show the density of the total's logarithm. By default that is done where
            most of the mass would otherwise lie in the first tenth of the picture.

    >>> from jaxrisk import Poisson, TVaR, VaR, aggregate, plot
    >>> axes = plot.density(aggregate(Poisson(3)), measures=[VaR(0.99), TVaR(0.99)])
    """
    (values, probs), ax = table_of(losses), given_or_new(ax)
    measures = [measures] if callable(measures) else list(measures)
    for measure in measures:
        check_measure(measure)
    marks = [float(measure(losses)) for measure in measures]
    low, high = quantiles(losses, [1e-4, float(LEVEL.scalar("level")(level))])
    high = max([high, *(mark for mark in marks if mark < np.inf)])
    shown = (probs > 0) & (values >= low) & (values <= high)
    values, probs = values[shown], probs[shown]
    if len(values) <= 100:
        (dots,) = ax.plot(values, probs, "o", markersize=4, **style)
        ax.vlines(values, 0, probs, color=dots.get_color())
        ax.set(ylabel="Probability")
    else:
        _histogram(ax, losses, values, probs, log, style)
    for i, (measure, mark) in enumerate(zip(measures, marks, strict=True)):
        label = f"{measure_name(measure)} = {short(mark, 3)}"
        ax.axvline(mark, color=f"C{i + 1}", linestyle="--", label=label)
    ax.set(xlabel="Total loss", ylim=(0, None))
    show_amounts(ax.xaxis)
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:.3g}")
    legend_above(ax)
    return ax


def _histogram(
    ax: Axes, losses: Losses, values: np.ndarray, probs: np.ndarray, log: bool | None, style: Any
) -> None:
    atoms = np.asarray(_atoms(losses._rows(), values))
    atoms = np.where(atoms > max(0.01, 20 * np.median(atoms)), atoms, 0)
    rest, low, high = probs - atoms, values[0], values[-1]
    at = lambda share: values[np.searchsorted(np.cumsum(rest), share * rest.sum())]
    if log and low < 0:
        raise ValueError("these losses have gains, which a logarithmic axis cannot show")
    log = low >= 0 and at(0.75) - low < (high - low) / 10 if log is None else log
    # Each bin holds a whole number of the table's steps, or stripes would show.
    step = np.median(np.diff(values))
    if log:
        edges = np.geomspace(max(at(0.005), values[values > 0][0]), high, _BINS)
        if np.mean(np.isclose(np.diff(values), step)) > 0.5:
            edges = values[1] + step * (np.unique(np.round((edges - values[1]) / step)) - 0.5)
        widths = np.diff(np.log10(edges))
        ax.set(xscale="log", ylabel="Probability for each factor of ten")
    else:
        edges = np.arange(low - step / 2, high, step * np.ceil((high - low) / _BINS / step))
        widths = np.diff(edges)
        ax.set(ylabel="Density")
    heights = np.histogram(values, edges, weights=rest)[0] / widths
    ax.stairs(heights, edges, **{"fill": True, "alpha": 0.6, **style})
    for value, atom in zip(values[atoms > 0], atoms[atoms > 0], strict=True):
        place = max(value, edges[0]) if log else value
        ax.axvline(place, color="0.3", linestyle=":")
        words = {"xycoords": ("data", "axes fraction"), "rotation": 90, "va": "top"}
        ax.annotate(f" atom of {atom:.1%} at {short(value, 3)}", (place, 0.97), **words)


def exceedance(
    losses: Distribution,
    ax: Axes = None,
    *,
    level: float = 0.999,
    occurrence: Model | Distribution | None = None,
    **style: object,
) -> Axes:
    """The chance of exceeding each amount up to `level`, with return periods on the right.

    Args:
        losses: `Losses`, or any other distribution.
        occurrence: a model or its `largest_claim`, whose curve is drawn too.

    >>> from jaxrisk import EventTable, aggregate, plot
    >>> events = EventTable([1, 0.1], [2, 30])
    >>> axes = plot.exceedance(aggregate(events), occurrence=events)
    """
    level, ax = float(LEVEL.scalar("level")(level)), given_or_new(ax)
    if occurrence is None:
        ax.step(*_curve(losses, level), where="post", **style)
    else:
        style = {"label": "Aggregate", **style}
        (line,) = ax.step(*_curve(losses, level), where="post", **style)
        largest = largest_claim(occurrence) if isinstance(occurrence, Model) else occurrence
        name = "Occurrence" if style["label"] == "Aggregate" else f"{style['label']}, occurrence"
        dashed = {"color": line.get_color(), "linestyle": "--", "label": name}
        ax.step(*_curve(largest, level), where="post", **dashed)
    ax.set(ylabel="Probability of exceeding", yscale="log", ylim=(0.8 * (1 - level), 1.1))
    ax.set(xlabel="Total loss" if occurrence is None and isinstance(losses, Losses) else "Loss")
    if not ax.child_axes:
        reciprocal = lambda x: 1 / np.maximum(x, 1e-300)
        periods = ax.secondary_yaxis("right", functions=(reciprocal,) * 2, ylabel="Return period")
        ticks = [k * 10**power for power in range(7) for k in (1, 2, 5)]
        periods.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
        periods.minorticks_off()
    ax.grid(alpha=0.3)
    show_amounts(ax.xaxis)
    legend_above(ax)
    return ax


def _curve(law: Distribution, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Amounts, and the chance of exceeding each."""
    if isinstance(law, Distribution) and not isinstance(law, Losses):
        values = np.unique(law.isf(np.geomspace(0.999, 1 - level, 1000)))
        return values, np.maximum(np.asarray(law.sf(values)), (1 - level) / 2)
    values, probs = table_of(law)
    survival = np.append(np.cumsum(probs[::-1])[::-1][1:], 0)
    shown = (probs > 0) & (survival > 0) & (survival < 0.999) & (values <= quantiles(law, level))
    return values[shown], survival[shown]
