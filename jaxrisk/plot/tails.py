"""Pictures that help to choose the threshold above which claims have a Pareto tail."""

import numpy as np

from jaxrisk.numerics.checks import NON_NEGATIVE, Numbers, as_rows, as_sample
from jaxrisk.plot.axes import Axes, given_or_new, short, show_amounts

_FEWEST, _MOST_POINTS = 5, 2000


def mean_excess(data: Numbers, ax: Axes = None) -> Axes:
    """The mean of x - u over the amounts above each threshold u, with a 95% band.

    It is a straight line where the excess is generalised Pareto, and level where it is exponential.

    >>> from jaxrisk import plot
    >>> axes = plot.mean_excess([1, 2, 3, 5, 8, 13, 21, 34])
    """
    falling, above = _thresholds(data)
    means = falling.cumsum()[above - 1] / above
    variances = ((falling - falling.mean()) ** 2).cumsum()[above - 1] / above
    variances = np.maximum(variances - (means - falling.mean()) ** 2, 0)
    reach, ax = 1.96 * np.sqrt(variances / np.maximum(above - 1, 1)), given_or_new(ax)
    _with_band(ax, falling[above], means - falling[above], reach)
    ax.set(xlabel="Threshold", ylabel="Mean excess")
    show_amounts(ax.xaxis, ax.yaxis)
    return ax


def hill(data: Numbers, ax: Axes = None) -> Axes:
    """Hill's estimate of the tail index from the k largest amounts, with a 95% band.

    It is one over the mean of log(x / u) above the threshold u, and is level where the tail is a
    power law. Moments are infinite from that order on. The top axis shows the thresholds.

    >>> from jaxrisk import plot
    >>> axes = plot.hill([1, 2, 3, 5, 8, 13, 21, 34])
    """
    falling, above = _thresholds(data, positive=True)
    logs, ax = np.log(falling), given_or_new(ax)
    index = 1 / (logs.cumsum()[above - 1] / above - logs[above])
    _with_band(ax, above, index, 1.96 * index / np.sqrt(above))
    ax.set(xlabel="Amounts above the threshold", ylabel="Tail index", xscale="log")
    ax.set_ylim(top=min(ax.get_ylim()[1], 3 * np.median(index)))
    ax.xaxis.set_major_formatter(lambda x, _: short(x))
    marks = np.unique(np.searchsorted(above, np.geomspace(above[0], above[-1], 9)[1::2] - 1e-6))
    top = ax.secondary_xaxis("top", xlabel="Threshold")
    top.set_xticks(above[marks], [short(x, 2) for x in falling[above[marks]]])
    top.minorticks_off()
    return ax


def _thresholds(data: Numbers, positive: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The amounts from the largest down, and how many lie above each threshold among them."""
    sample = as_sample(data)
    falling = np.sort(as_rows("the sample", sample, len(sample), NON_NEGATIVE))[::-1]
    falling = falling[falling > 0] if positive else falling
    above = np.flatnonzero(np.diff(falling)) + 1
    if not len(above):
        raise ValueError(f"the sample needs two or more different{' positive' * positive} amounts")
    above = above[above >= _FEWEST] if above[-1] > 2 * _FEWEST else above
    return falling, above[
        np.unique(np.geomspace(1, len(above), _MOST_POINTS).round().astype(int)) - 1
    ]


def _with_band(ax: Axes, x: np.ndarray, y: np.ndarray, reach: np.ndarray) -> None:
    (line,) = ax.plot(x, y)
    ax.fill_between(x, y - reach, y + reach, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylim(bottom=0)
