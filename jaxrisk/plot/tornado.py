"""A picture of what drives a measure."""

import numpy as np

from jaxrisk.decisions.sensitivities import Sensitivities
from jaxrisk.numerics.checks import as_whole
from jaxrisk.plot.axes import Axes, given_or_new, legend_above, plain


def sensitivities(found: Sensitivities, ax: Axes = None, *, most: int = 15) -> Axes:
    """A tornado chart of the `most` largest elasticities. Simulated ones have a 95% interval.

    >>> import jaxrisk as rk
    >>> axes = rk.plot.sensitivities(rk.sensitivities(rk.Mean(), rk.Gamma(2, 1)))
    """
    if not isinstance(found, Sensitivities):
        raise TypeError(
            f"this plots what rk.sensitivities(measure, model) gives, got {found!r:.80}"
        )
    names, ax = found._by_size()[: as_whole("most", most, 1, 1000)], given_or_new(ax)
    sizes, places = np.array([found.elasticities[x] for x in names]), np.arange(len(names))
    ax.barh(places, sizes, color=np.where(sizes < 0, "C2", "C3"))
    if found.stderr is not None and found.value:
        reach = [1.96 * abs(found.stderr[x] * found.params[x] / found.value) for x in names]
        ax.errorbar(
            sizes, places, xerr=reach, fmt="none", color="k", capsize=3, label="95% interval"
        )
        legend_above(ax)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.set_yticks(places, list(map(plain, names)))
    ax.set_xlabel(
        f"Percent change in {plain(found.measure).strip()}, for one percent of the parameter"
    )
    ax.invert_yaxis()
    return ax
