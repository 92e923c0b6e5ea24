"""Pictures of how columns go together: in the data, and in a tree."""

import itertools
from typing import Any

import numpy as np

from jaxrisk.copulas.archimedean.trees import Tree
from jaxrisk.copulas.survival import Survival
from jaxrisk.fitting.ranks.table import RankTable, raw_columns
from jaxrisk.fitting.result import Fit
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.numerics.checks import Numbers
from jaxrisk.numerics.labels import column_labels
from jaxrisk.plot.axes import Axes, given_or_new, plain, pyplot

_MOST_COLUMNS, _MOST_POINTS = 20, 3000


def pairs(data: Numbers, axes: Any = None) -> Any:
    """A matrix of the columns' ranks against each other, with Kendall's tau-b across the diagonal.

    Tied values are spread over their levels. It takes or makes a square array of axes.

    >>> from jaxrisk import plot
    >>> axes = plot.pairs({"fire": [1, 5, 3, 0], "wind": [2, 9, 1, 1]})
    """
    from scipy.stats import kendalltau

    table = RankTable.of(columns := raw_columns(data))
    count, rows = columns.shape
    if not 2 <= count <= _MOST_COLUMNS:
        raise ValueError(f"pairs needs from 2 to {_MOST_COLUMNS} columns, got {count}")
    if axes is None:
        figure = pyplot().figure(figsize=(min(1.7 * count + 1, 14),) * 2, layout="constrained")
        axes = figure.subplots(count, count)
    if np.shape(axes) != (count, count):
        raise ValueError(f"axes must be {count} by {count}, got shape {np.shape(axes)}")
    random, axes = np.random.default_rng(0), np.asarray(axes)
    shown = np.sort(random.permutation(rows)[:_MOST_POINTS])
    levels = random.uniform(*table.ends()[:, table.values[:, shown]])
    names = column_labels(data) or [f"Column {i}" for i in range(count)]
    for (i, j), ax in np.ndenumerate(axes):
        ax.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect=1)
        if i > j:
            ax.scatter(levels[j], levels[i], s=min(4000 / len(shown), 16), alpha=0.6, linewidths=0)
        elif i < j:
            tau: Any = kendalltau(columns[i], columns[j])[0]
            ax.text(0.5, 0.5, f"τ = {tau:.2f}", ha="center", va="center")
        else:
            ax.text(0.5, 0.5, plain(names[i]), ha="center", va="center", weight="bold", wrap=True)
    if len(shown) < rows:
        axes[-1, 0].set_xlabel(f"{len(shown):,} of {rows:,} rows")
    return axes


def tree(source: object, ax: Axes = None) -> Axes:
    """A nested copula, with each node at the Kendall's tau of the columns that meet there.

    `source` may also be a `Portfolio` under such a copula, or a fit of either.

    >>> from jaxrisk import Archimedean, Gumbel, plot
    >>> axes = plot.tree(Archimedean(Gumbel(1.2), [1, Archimedean(Gumbel(3), [0, 2])]))
    """
    model: Any = source.model if isinstance(source, Fit) else source
    root: Any = model.copula if isinstance(model, Portfolio) else model
    while isinstance(root, Survival):
        root = root.copula
    if not isinstance(root, Tree):
        raise TypeError(f"tree needs an Archimedean copula, or a fit of one, got {root!r:.80}")
    taus, ax, places = np.asarray(root.tau()), given_or_new(ax), itertools.count()
    first = lambda child: child._columns[0] if isinstance(child, Tree) else child

    def draw(node: Tree | int) -> tuple[float, float]:
        if not isinstance(node, Tree):
            return 1.0, next(places)
        ends, heights = np.transpose([draw(child) for child in node.children])
        tau = taus[first(node.children[0]), first(node.children[-1])]
        tau = tau if len(ends) > 1 else ends[0]
        for end, height in zip(ends, heights, strict=True):
            ax.plot([tau, tau, end], [heights.mean(), height, height], color="C0")
        label = f"{type(node.generator).__name__}({float(node.generator.theta):.3g})"
        where = {"xytext": (4, 3), "textcoords": "offset points", "fontsize": "small"}
        ax.annotate(label, (tau, heights[0]), **where)
        return tau, heights.mean()

    least = min(draw(root)[0], 0.0)
    names: Any = model.lines if isinstance(model, Portfolio) else root.names
    labels = [plain(names[i]) if names else f"Column {i}" for i in root._columns]
    ax.set_yticks(range(len(labels)), labels)
    ax.yaxis.tick_right()
    ax.set(xlabel="Kendall's tau", xlim=(least - 0.02, 1), ylim=(len(labels) - 0.5, -0.9))
    return ax
