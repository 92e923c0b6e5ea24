"""Pictures of data and of draws."""

from typing import Any

import jax
import numpy as np

from jaxrisk.copulas.base import Copula
from jaxrisk.distributions.base import Distribution
from jaxrisk.fitting.result import Fit
from jaxrisk.numerics.checks import FINITE, LEVEL, Numbers, as_floats, as_rows, as_sample
from jaxrisk.plot.axes import Axes, given_or_new, show_amounts


def copula(
    source: Copula | Numbers, ax: Axes = None, *, columns: tuple[int, int] = (0, 1), **style: object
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
    ax = given_or_new(ax)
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
    band: float | None = 0.95,
) -> Axes:
    """The sorted data against the quantiles of a distribution, or of a fit of one.

    A `truncation` is one point, by default the fit's. Censored values are drawn as they are given.
    Each point of a sample from that very law falls in the `band` with that chance; None omits it.
    The scales are logarithmic if the data is wide.

    >>> from jaxrisk import Exponential, plot
    >>> axes = plot.qq(Exponential(0.5), [0.3, 1.1, 2.4, 5.0])
    """
    law = fitted.model if isinstance(fitted, Fit) else fitted
    if not isinstance(law, Distribution):
        raise TypeError(
            f"qq needs a distribution or a fit of one, such as result.model.severity, "
            f"got {law!r:.80}"
        )
    if isinstance(fitted, Fit) and fitted._rating is not None:
        raise ValueError("with covariates each row has its own law; to plot one, pass fit.model")
    sample = as_sample(data)
    seen, ax = np.sort(as_rows("the sample", sample, len(sample), FINITE)), given_or_new(ax)
    points = np.unique(_truncation_of(fitted, seen) if truncation is None else truncation)
    if len(points) > 1:
        raise ValueError(
            "qq needs one truncation point, but the rows have several; pass the highest, with the "
            "amounts above it"
        )
    kept = float(law.sf(points[0])) if len(points) else 1.0
    expected = np.asarray(law.isf(kept * (np.arange(len(seen), 0, -1) - 0.5) / len(seen)))
    ends = [min(seen[0], expected[0]), max(seen[-1], expected[-1])]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    ax.plot(expected, seen, ".")
    scale = "log" if 0 < 30 * ends[0] < ends[1] else "linear"
    ax.set(xlabel="Model's quantile", ylabel="Observed", xscale=scale, yscale=scale)
    if band is not None:
        shown, tails = _order_statistics(len(seen), float(LEVEL.scalar("band")(band)))
        ax.set_ylim(ax.get_ylim())  # the band of the largest amount would squeeze all the others
        ax.fill_between(expected[shown], *np.asarray(law.isf(kept * tails)), color="0.88", zorder=0)
    show_amounts(ax.xaxis, ax.yaxis)
    return ax


def _truncation_of(fitted: object, seen: np.ndarray) -> Any:
    """The fit's points, unless these amounts are not truncated at them."""
    found = fitted._found if isinstance(fitted, Fit) else None
    points = found and found[0].likelihood.truncation
    return [] if points is None or seen[0] < np.min(points) else points


def _order_statistics(count: int, chance: float) -> tuple[np.ndarray, np.ndarray]:
    """Some of the positions in a sorted sample, and the tails between which each lies."""
    from scipy.special import betaincinv

    from_an_end = np.geomspace(1, count, 200).round().astype(int) - 1
    shown = np.union1d(from_an_end, count - 1 - from_an_end)
    return shown, betaincinv(count - shown, shown + 1, 0.5 + np.array([[chance], [-chance]]) / 2)
