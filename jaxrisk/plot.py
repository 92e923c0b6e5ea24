"""Pictures of losses, copulas and fits. Each takes or makes Matplotlib axes, and returns them.

Matplotlib comes with the `plot` extra.
"""

from typing import Any

import jax
import numpy as np

from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.base import Distribution
from jaxrisk.fitting.result import Fit
from jaxrisk.losses.base import Losses
from jaxrisk.losses.simulated import SimulatedLosses
from jaxrisk.numerics.checks import FINITE, LEVEL, Numbers, as_floats, as_rows, as_sample
from jaxrisk.risk.allocation import allocate
from jaxrisk.risk.base import AnyMeasure
from jaxrisk.risk.errors import standard_error
from jaxrisk.risk.report import measure_name

__all__ = ["allocation", "conditional_means", "copula", "density", "exceedance", "qq"]

Axes = Any
_MOST_LINES = 10


def _axes(ax: Axes) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _plain(name: Any) -> str:
    """A user's name as Matplotlib will show it: with no formulas, and not hidden from a legend."""
    return f" {name}".replace("$", r"\$")


def _table(losses: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(losses, Losses):
        raise TypeError(f"this plot needs Losses, from aggregate or simulate, got {losses!r:.80}")
    return np.asarray(losses.values), np.asarray(losses.probs)


def _quantiles(losses: Losses, levels: Any) -> np.ndarray:
    """Good enough to draw, and never in doubt."""
    values, probs = _table(losses)
    return values[
        np.minimum(np.searchsorted(np.cumsum(probs), levels), len(values) - 2 + (len(values) == 1))
    ]


def density(losses: Losses, ax: Axes = None, *, level: float = 0.995, **style: Any) -> Axes:
    """The law of the total up to `level`: stems if it has few values, or else its density.

    Any large atom is then marked with its probability.

    >>> from jaxrisk import Poisson, aggregate, plot
    >>> axes = plot.density(aggregate(Poisson(3)))
    """
    (values, probs), ax = _table(losses), _axes(ax)
    low, high = _quantiles(losses, [1e-4, float(LEVEL.scalar("level")(level))])
    shown = (probs > 0) & (values >= low) & (values <= high)
    values, probs = values[shown], probs[shown]
    if len(values) <= 100:
        (marks,) = ax.plot(values, probs, "o", markersize=4, **style)
        ax.vlines(values, 0, probs, color=marks.get_color())
    else:
        atoms = np.asarray(losses.pmf(values))
        atoms = np.where(atoms > max(0.01, 20 * np.median(atoms)), atoms, 0)
        # Each bin holds a whole number of the table's steps, or stripes would show.
        step = np.median(np.diff(values))
        width = step * np.ceil((high - low) / 120 / step)
        edges = np.arange(low - step / 2, high, width)
        heights = np.histogram(values, edges, weights=probs - atoms)[0] / width
        ax.stairs(heights, edges, **{"fill": True, "alpha": 0.6, **style})
        for value, atom in zip(values[atoms > 0], atoms[atoms > 0], strict=True):
            ax.axvline(value, color="0.3", linestyle=":")
            ax.annotate(
                f" atom of {atom:.1%}",
                (value, 0.97),
                xycoords=("data", "axes fraction"),
                rotation=90,
                va="top",
            )
    ax.set(
        xlabel="Total loss",
        ylabel="Probability" if len(values) <= 100 else "Density",
        ylim=(0, None),
    )
    return ax


def exceedance(losses: Losses, ax: Axes = None, *, level: float = 0.999, **style: Any) -> Axes:
    """The chance of exceeding each amount up to `level`, with return periods on the right.

    >>> from jaxrisk import Poisson, aggregate, plot
    >>> axes = plot.exceedance(aggregate(Poisson(3)))
    """
    (values, probs), ax = _table(losses), _axes(ax)
    survival = np.append(np.cumsum(probs[::-1])[::-1][1:], 0)
    shown = (
        (probs > 0)
        & (survival > 0)
        & (survival < 0.999)
        & (values <= _quantiles(losses, float(LEVEL.scalar("level")(level))))
    )
    ax.step(values[shown], survival[shown], where="post", **style)
    ax.set(xlabel="Total loss", ylabel="Probability of exceeding", yscale="log")
    if not ax.child_axes:
        reciprocal = lambda x: 1 / np.maximum(x, 1e-300)
        periods = ax.secondary_yaxis(
            "right", functions=(reciprocal, reciprocal), ylabel="Return period"
        )
        ticks = [k * 10**power for power in range(7) for k in (1, 2, 5)]
        periods.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
        periods.minorticks_off()
    ax.grid(alpha=0.3)
    return ax


def allocation(measure: AnyMeasure, losses: Losses, ax: Axes = None) -> Axes:
    """Each line's share of a measure, with its mean marked. A simulated one has a 95% interval.

    >>> from jaxrisk import Losses, Mean, plot
    >>> axes = plot.allocation(Mean(), Losses.from_sample([[1, 2], [3, 5]]))
    """
    shares, ax = np.asarray(allocate(measure, losses)), _axes(ax)
    places = np.arange(len(shares))
    ax.barh(places, shares, label=f"Share of {measure_name(measure)}")
    ax.plot(losses.means(), places, "k|", markersize=14, label="Mean")
    if isinstance(losses, SimulatedLosses):
        reach = 1.96 * np.asarray(standard_error(measure, losses, by_line=True))
        ax.errorbar(
            shares, places, xerr=reach, fmt="none", color="C1", capsize=4, label="95% interval"
        )
    labelled = places[:: len(places) // 30 + 1]
    ax.set_yticks(labelled, [_plain(losses.lines[i]) for i in labelled])
    ax.set(xlabel="Loss", ylim=(len(shares) - 0.5, -0.5))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax


def conditional_means(losses: Losses, ax: Axes = None, *, level: float = 0.999) -> Axes:
    """E[X_i | S] against S, up to `level`, for the ten lines that are largest there.

    >>> from jaxrisk import Losses, plot
    >>> axes = plot.conditional_means(Losses.from_sample([[1, 2], [3, 5], [6, 4]]))
    """
    (values, probs), ax = _table(losses), _axes(ax)
    # Rows are pooled into bands of quantiles, which smooths a sample.
    top = float(LEVEL.scalar("level")(level))
    edges = np.unique(_quantiles(losses, 1 - np.geomspace(0.99, 1 - top, 30)))
    bands = np.searchsorted(edges, values)
    pooled = lambda weights: np.bincount(bands, weights, len(edges) + 1)[:-1]
    mass = pooled(probs)
    means = (
        np.array([pooled(part) for part in np.asarray(losses.parts).T])[:, mass > 0]
        / mass[mass > 0]
    )
    for i in sorted(np.argsort(-means[:, -1])[:_MOST_LINES]):
        ax.plot(means.sum(axis=0), means[i], label=_plain(losses.lines[i]))
    ax.set(xlabel="Total loss", ylabel="Mean of the line, given the total")
    ax.legend()
    return ax


def copula(
    source: Copula | Numbers,
    ax: Axes = None,
    *,
    columns: tuple[int, int] = (0, 1),
    **style: Any,
) -> Axes:
    """A scatter of two `columns`: of 2,000 draws from a copula, or of your own rows.

    >>> from jaxrisk import Archimedean, Clayton, plot
    >>> axes = plot.copula(Archimedean(Clayton(2), 2))
    """
    u = (
        source.sample(jax.random.key(0), 2000)
        if isinstance(source, Copula)
        else as_floats("u", source)
    )
    if u.ndim != 2 or max(columns) >= u.shape[1]:
        raise ValueError(
            f"the points must be rows that have the columns {columns}, got shape {u.shape}"
        )
    ax = _axes(ax)
    ax.scatter(
        u[:, columns[0]], u[:, columns[1]], **{"s": 4, "alpha": 0.5, "linewidths": 0, **style}
    )
    ax.set(
        xlabel=f"Column {columns[0]}",
        ylabel=f"Column {columns[1]}",
        xlim=(0, 1),
        ylim=(0, 1),
        aspect=1,
    )
    return ax


def qq(
    fitted: Fit | Distribution,
    data: Numbers,
    ax: Axes = None,
    *,
    truncation: float | None = None,
) -> Axes:
    """The sorted data against the quantiles of a distribution, or of a fit of one.

    Pass the same single `truncation` as to `fit`. The scales are logarithmic if the data is wide.

    >>> from jaxrisk import Exponential, plot
    >>> axes = plot.qq(Exponential(0.5), [0.3, 1.1, 2.4, 5.0])
    """
    law = fitted.model if isinstance(fitted, Fit) else fitted
    if not isinstance(law, Distribution):
        raise TypeError(
            f"qq needs a distribution or a fit of one, such as result.model.severity, "
            f"got {law!r:.80}"
        )
    sample = as_sample(data)
    seen, ax = np.sort(as_rows("the sample", sample, len(sample), FINITE)), _axes(ax)
    kept = 1 if truncation is None else float(law.sf(truncation))
    expected = np.asarray(law.isf(kept * (np.arange(len(seen), 0, -1) - 0.5) / len(seen)))
    ends = [min(seen[0], expected[0]), max(seen[-1], expected[-1])]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    ax.plot(expected, seen, ".")
    scale = "log" if 0 < 30 * ends[0] < ends[1] else "linear"
    ax.set(xlabel="Model's quantile", ylabel="Observed", xscale=scale, yscale=scale)
    return ax
