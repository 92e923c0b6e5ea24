"""What the pictures share: their axes, labels and legends, and a table's numbers."""

from collections.abc import Hashable
from types import ModuleType
from typing import Any

import numpy as np

from jaxrisk.losses.base import Losses
from jaxrisk.models.lines import label_of
from jaxrisk.numerics.checks import Numbers

Axes = Any

_SUFFIXES = (1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")


def pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need Matplotlib: pip install matplotlib") from error
    return pyplot


def given_or_new(ax: Axes) -> Axes:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def plain(name: Hashable) -> str:
    """A user's name as Matplotlib will show it: with no formulas, and not hidden from a legend."""
    return f" {label_of(name)}".replace("$", r"\$")


def short(amount: float, digits: int = 8) -> str:
    """Such as 1.5m or 200k."""
    amount = float(f"{amount:.{digits}g}")
    unit, suffix = next((pair for pair in _SUFFIXES if 1e15 > abs(amount) >= pair[0]), (1, ""))
    return f"{amount / unit:.{max(digits, 3)}g}{suffix}"


def show_amounts(*axes: Any) -> None:
    """Label the ticks of each axis in full, with no offset or power in its corner."""
    from matplotlib.ticker import LogLocator, NullFormatter

    for axis in axes:
        axis.set_major_formatter(lambda x, _: short(x))
        if axis.get_scale() == "log":
            axis.set_minor_formatter(NullFormatter())
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))


def legend_above(ax: Axes, note: str | None = None) -> None:
    """Outside the axes, where it covers nothing."""
    if labels := ax.get_legend_handles_labels()[1]:
        columns = min(max(60 // (max(map(len, labels)) + 6), 1), 5)
        style = {"ncols": columns, "frameon": False, "alignment": "left", "title": note}
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, **style)


def table_of(losses: object) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(losses, Losses):
        raise TypeError(f"this plot needs Losses, from aggregate or simulate, got {losses!r:.80}")
    return np.asarray(losses.values), np.asarray(losses.probs)


def quantiles(losses: Losses, levels: Numbers) -> np.ndarray:
    """Good enough to draw, and never in doubt."""
    values, probs = table_of(losses)
    rows = np.searchsorted(np.cumsum(probs), levels)
    last = len(values) - 1 - (len(values) > 1 and probs[-1] < 1e-3)
    return values[np.minimum(rows, last)]
