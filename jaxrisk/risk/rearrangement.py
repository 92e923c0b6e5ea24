"""The worst and the best VaR over every dependence, by the rearrangement algorithm.

Each line's tail is cut into equally likely cells, which make a column of a matrix. Each column in
turn is put in the order opposite to the sum of the others, which evens out the rows' sums. The
least sum is then the VaR of an actual dependence if the cells have their lower ends, and estimates
the worst from above if they have their upper ends (Embrechts, Puccetti and Rüschendorf 2013). The
best VaR is the same for the amounts below the level, with their signs turned.

If every line has only a few atoms there, a linear programme gives the exact answer, or else the
mean of the rows bounds it.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.distributions.base import Quantiles
from jaxrisk.distributions.loss import Loss
from jaxrisk.lattice.choose_grid import common_span
from jaxrisk.models.margins import margin_for_draws
from jaxrisk.models.portfolio.layout import alike
from jaxrisk.models.portfolio.model import Portfolio
from jaxrisk.numerics.accuracy import Doubted, warn, warn_if_doubtful
from jaxrisk.numerics.checks import LEVEL, Numbers, constant
from jaxrisk.numerics.tracing import require_concrete
from jaxrisk.programs import stage

Lines = Mapping[Any, Loss] | Sequence[Loss]

_FIRST_CELLS, _MOST_CELLS = 2**12, 2**20
_MOST_ENTRIES = 40 * 2**20
_WISHED, _TOLERATED = 5e-4, 2e-2  # the gap between the two ends, relative to the larger
_SETTLED = 5e-5  # the gain, in a pass over the columns, at which the passes end
_FEW_ATOMS = 64
_MOST_OUTCOMES = 2**15  # for a linear programme
_INFEASIBLE = 2  # its status


def worst_var(lines: Lines, level: Numbers) -> tuple[Array, Array]:
    """A (low, high) around the greatest VaR that the total of `lines` has under any dependence.

    Some dependence reaches `low`. `lines` are distributions or models, as for `Portfolio`.

    >>> from jaxrisk import Pareto, worst_var
    >>> print([f"{x:.0f}" for x in worst_var([Pareto(2, 1)] * 8, 0.99)])
    ['142', '142']
    """
    return _extreme(lines, level, True)


def best_var(lines: Lines, level: Numbers) -> tuple[Array, Array]:
    """A (low, high) around the least VaR that the total of `lines` has under any dependence.

    Some dependence reaches `high`. `lines` are distributions or models, as for `Portfolio`.

    >>> from jaxrisk import Pareto, best_var
    >>> print([f"{x:.1f}" for x in best_var([Pareto(2, 1)] * 8, 0.99)])
    ['9.0', '9.0']
    """
    return _extreme(lines, level, False)


def _extreme(lines: Lines, level: Numbers, is_worst: bool) -> tuple[Array, Array]:
    book = lines if isinstance(lines, Portfolio) else Portfolio(lines)
    level = LEVEL.scalar("level")(level)
    require_concrete(
        (book, level), "worst_var and best_var sort numbers, and cannot run under jit, vmap or grad"
    )
    kept, kinds = alike(book.components)
    margins = [_margin(book.components[i]) for i in kept]
    most = max(min(_MOST_CELLS, 1 << (_MOST_ENTRIES // len(kinds)).bit_length() - 1), _FIRST_CELLS)
    cells, ranks = _FIRST_CELLS, [np.zeros(1, np.int32)] * len(kinds)
    while True:
        edges = [_edges(margin, float(level), cells, is_worst) for margin in margins]
        ranks = _subdivided(ranks, cells)
        lows, highs = ([edges[kind][ends] for kind in kinds] for ends in np.s_[:-1, 1:])
        if len(kinds) > 2 and all(np.count_nonzero(np.diff(x)) < _FEW_ATOMS for x in edges):
            low, high = _among_atoms(lows, ranks)[0], _among_atoms(highs, ranks)[1]
        else:
            low, high = _rearranged(lows, ranks), _rearranged(highs, ranks)
        gap = (high - low) / max(abs(low), abs(high), 1e-300)
        if gap <= _WISHED or cells >= most:
            break
        cells = min(cells << int(np.ceil(1.3 * np.log2(gap / _WISHED))), most)
    if gap > _TOLERATED:
        warn(
            f"the two ends are {gap:.1%} apart even with {cells:,} cells in each line's tail, "
            "as when the level is at the very edge of an atom"
        )
    return (constant(low), constant(high)) if is_worst else (constant(0 - high), constant(0 - low))


def _margin(line: Loss) -> Quantiles:
    if isinstance(margin := _for_quantiles(line), Doubted):
        warn_if_doubtful(margin.doubt, margin.doubt)
    return margin


_for_quantiles = stage(lambda line: margin_for_draws(line)[0])
_quantiles = stage(lambda margin, lower, upper: margin._quantile(lower, upper))


def _edges(margin: Quantiles, level: float, cells: int, is_worst: bool) -> np.ndarray:
    """The rising quantiles between the cells. The last is taken half a cell from the end."""
    left = np.append(np.arange(cells, 0, -1), 0.5 if is_worst else 1e-12) / cells
    tail = left * (1 - level if is_worst else level)
    levels = (1 - tail, tail) if is_worst else (tail, 1 - tail)
    # Equal pieces share one program.
    pieces = np.pad(levels, ((0, 0), (0, _FIRST_CELLS - 1)), "edge").reshape(2, -1, _FIRST_CELLS)
    found = np.concatenate(jax.device_get([_quantiles(margin, *x) for x in pieces.swapaxes(0, 1)]))
    if not np.isfinite(found).all():
        raise ValueError("a line's quantiles are beyond the range of float64")
    return np.maximum.accumulate(found[: cells + 1] if is_worst else -found[: cells + 1])


def _subdivided(ranks: list[np.ndarray], cells: int) -> list[np.ndarray]:
    """The same arrangement of finer cells, in a random order within each of the old ones."""
    parts, shuffle = cells // len(ranks[0]), np.random.default_rng(0).permutation
    return [(parts * places[:, None] + shuffle(parts).astype(np.int32)).ravel() for places in ranks]


def _rearranged(columns: list[np.ndarray], ranks: list[np.ndarray]) -> float:
    """The least sum of a row, where row r has `columns[j][ranks[j][r]]`. It changes the ranks."""
    falling, least = np.arange(len(ranks[0]), dtype=np.int32)[::-1], -np.inf
    while True:
        sums: Any = sum(column.take(places) for column, places in zip(columns, ranks, strict=True))
        gain, least = sums.min() - least, max(sums.min(), least)
        if not min(gain, sums.mean() - least) > _SETTLED * abs(least):
            return float(least)
        for column, places in zip(columns, ranks, strict=True):
            sums -= column.take(places)
            places[np.argsort(sums)] = falling
            sums += column.take(places)


def _among_atoms(columns: list[np.ndarray], ranks: list[np.ndarray]) -> tuple[float, float]:
    """Sure bounds on the greatest least sum. Among a few atoms, rearranging often stops short."""
    from scipy.optimize import linprog

    reached, tops = _rearranged(columns, ranks), np.array([column[-1] for column in columns])
    lowest = min(column[0] - column[-1] for column in columns) + tops.sum()
    ceiling = min(sum(column.mean() for column in columns), lowest)
    ceiling += 1e-12 * abs(ceiling)
    values, counts = zip(*(np.unique(x, return_counts=True) for x in columns), strict=True)
    if math.prod(map(len, values)) > _MOST_OUTCOMES:
        amounts = np.abs(np.concatenate(values))
        span = common_span(amounts, np.inf, 1e-6 * amounts.max())
        return reached, max(reached, span * math.floor(ceiling / span) if span else ceiling)

    sums, uses = np.zeros(1), np.zeros((0, 1))
    for amounts in values:
        sums = np.add.outer(sums, amounts).ravel()
        uses = np.vstack(
            [uses.repeat(len(amounts), 1), np.tile(np.eye(len(amounts)), uses.shape[1])]
        )

    def is_out_of_reach(least: float) -> bool:
        """Whether no law on the outcomes that have this sum or more has the lines' chances."""
        allowed = uses[:, sums >= least]
        found = linprog(0 * allowed[0], A_eq=allowed, b_eq=np.concatenate(counts))
        if not found.success and found.status != _INFEASIBLE:
            raise FloatingPointError(found.message)
        return not found.success

    better = np.unique(sums[(sums > reached) & (sums <= ceiling)]).tolist()
    try:
        best = [reached, *better][bisect_left(better, True, key=is_out_of_reach)]
    except FloatingPointError:  # the solver gave no verdict, so only the bounds are sure
        return reached, better[-1]
    return best, best
