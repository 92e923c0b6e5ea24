"""The cdf, sf and pmf of a total at amounts where its grid cannot give them.

A grid that holds VaR still spreads an atom that is off its points, and has few points near zero.
So the total is tabulated again: on a shorter grid, or with each atom whole at the nearest point.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.lattice.discretization import ON_GRID, laid_out
from jaxrisk.lattice.form import Rule
from jaxrisk.lattice.tabulate import tabulate
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import constant

_NOISE = 1e-12
_RTOL = 1e-5  # of the smaller tail
_NEAR_ZERO = 256  # steps
_SHORT_SIZE = 2**14
_SPREAD = 8  # steps on each side over which an atom is looked for
_NEARBY = np.arange(-_SPREAD, _SPREAD + 1)
_MOST_SUMS = 2**22


class Chances(NamedTuple):
    cdf: np.ndarray
    sf: np.ndarray
    pmf: np.ndarray


class Table(NamedTuple):
    """A total on a grid from zero. Its last row is what lies beyond."""

    step: float
    spread: np.ndarray
    atoms: np.ndarray

    @staticmethod
    def of(rows: Rows, step: float) -> "Table":
        _, probs, width, atoms = jax.device_get(rows)
        atoms = np.minimum(np.pad(atoms, (0, len(probs) - len(atoms))), probs) if width else probs
        return Table(step, probs - atoms, atoms)

    def at(self, x: np.ndarray, amounts: np.ndarray | None = None) -> Chances:
        """With each row's atom at its entry of `amounts`, if those are not the grid's points."""
        points = self.step * np.arange(len(self.atoms))
        order = slice(None) if amounts is None else np.argsort(amounts)
        amounts, atoms = (points if amounts is None else amounts)[order], self.atoms[order]
        below = np.searchsorted(amounts, x * (1 - 4 * TIE))
        up_to = np.searchsorted(amounts, x * (1 + 4 * TIE), "right")
        before = lambda masses: np.append(0, np.cumsum(masses))
        after = lambda masses: before(masses[::-1])[::-1]
        edges = np.append(0, points + self.step / 2)
        return Chances(
            np.interp(x, edges, before(self.spread)) + before(atoms)[up_to],
            np.interp(x, edges, after(self.spread)) + after(atoms)[up_to],
            np.where(up_to > below, after(atoms)[below] - after(atoms)[up_to], 0.0),
        )

    def around(self, rows: np.ndarray) -> np.ndarray:
        """All the masses near each of these rows."""
        return np.pad((self.spread + self.atoms)[:-1], _SPREAD)[rows[:, None] + _NEARBY + _SPREAD]

    def roughness(self, x: np.ndarray, order: int, reach: int) -> np.ndarray:
        """The largest difference of that order in the spread masses around each amount."""
        rows = np.round(x / self.step).astype(int)[:, None] + np.arange(-reach, reach + 1)
        masses = np.where(rows < 0, 0.0, self.spread[np.clip(rows, 0, len(self.spread) - 2)])
        return np.abs(np.diff(masses, order)).max(axis=1)


class Lookup:
    """It keeps the tables that it has needed."""

    def __init__(self, model: ExactLoss, table: Table) -> None:
        amounts = np.unique(model._atom_amounts(_NOISE))
        self._model, self._table, self._amounts = model, table, amounts[amounts > 0]
        self._whole_atoms: Callable[[], tuple] = cache(self._with_whole_atoms)

    def at(self, x: np.ndarray, for_pmf: bool) -> tuple[np.ndarray, Chances]:
        """Which of these amounts the first table misreads, and the chances at all."""
        table = self._table
        chances, end = table.at(x), table.step * (len(table.spread) - 1)
        is_inside = (x > 0) & (x < end)
        roughness = lambda *how: is_inside * table.roughness(np.where(is_inside, x, 0), *how)
        least = np.maximum(_RTOL * np.minimum(chances.cdf, chances.sf), _NOISE)
        is_near = (x < _NEAR_ZERO * table.step) & (roughness(1, 1) > 120 * least)
        is_near &= table.step > 1e-280
        places = self._amounts[self._amounts <= end] / table.step
        is_rough = roughness(2, _SPREAD) > (_NOISE if for_pmf else least)
        is_rough &= ~is_near & (np.abs(places - places.round()) > ON_GRID * places).any()
        if is_near.any():
            shorter = self._tabulated(4 * x[is_near].max() / _SHORT_SIZE, _SHORT_SIZE, "mean")
            _fill(chances, is_near, Lookup(self._model, shorter).at(x[is_near], for_pmf)[1])
        if is_rough.any():
            _fill(chances, is_rough, self._at_atoms(x[is_rough], least[is_rough]))
        return is_near | is_rough, chances

    def _tabulated(self, step: float, size: int, rule: Rule) -> Table:
        held = constant(step)
        return Table.of(
            tabulate(laid_out(self._model, held, size), held, size, rule, "fft").rows, step
        )

    def _with_whole_atoms(self) -> tuple[Table, np.ndarray, np.ndarray]:
        """That table, the amount of each row's atom, and how far from that it may be."""
        step, size = self._table.step, len(self._table.spread) - 1
        table = self._tabulated(step, size, "atoms")
        likely = np.isin(self._amounts, self._model._atom_amounts(1e-3))
        amounts = _sums_by_row(np.append(self._amounts[likely], self._amounts[~likely]), step, size)
        errors = np.where(np.isnan(amounts), step, 0.0)
        amounts = np.where(np.isnan(amounts), step * np.arange(size + 1), amounts)

        # Terms on a total move its atoms off those sums. But the first table keeps their means.
        rows = np.flatnonzero(table.atoms[:-1] > 1e-6)
        atoms, others = table.atoms[rows], table.around(rows)
        others[:, _SPREAD] -= atoms
        masses = self._table.around(rows) - others
        centres = step * (rows + masses @ _NEARBY / atoms)
        slack = step * (others.sum(axis=1) + np.abs(masses.sum(axis=1) - atoms) + _NOISE) / atoms
        is_moved = (slack < step / 100) & (np.abs(amounts[rows] - centres) > _SPREAD * slack)
        amounts[rows[is_moved]] = centres[is_moved]
        errors[rows[is_moved]] = _SPREAD * slack[is_moved]
        return table, amounts, errors

    def _at_atoms(self, x: np.ndarray, least: np.ndarray) -> Chances:
        table, amounts, errors = self._whole_atoms()
        nearest = np.round(x / table.step).astype(int)[:, None]
        near = np.clip(nearest + _NEARBY, 0, len(amounts) - 2)
        # An amount that matches an atom's in all the digits that are known is taken to be it.
        masses = table.atoms[near] * (np.abs(x[:, None] - amounts[near]) < errors[near])
        row = near[np.arange(len(x)), masses.argmax(axis=1)]
        is_at = masses.any(axis=1) & (errors[row] < 1e-7 * x)
        if (is_lost := ~is_at & (masses.max(axis=1) > np.maximum(100 * least, 1e-4))).any():
            warn(
                f"the total has an atom near {x[is_lost][0]:.10g} that is not on the grid, so cdf, "
                "sf and pmf may miss it; round the amounts to a common step"
            )
        is_unknown = errors == table.step
        known = Table(
            table.step, table.spread + is_unknown * table.atoms, ~is_unknown * table.atoms
        )
        return known.at(np.where(is_at, amounts[row], x), amounts)


def _fill(chances: Chances, chosen: np.ndarray, better: Chances) -> None:
    for column, values in zip(chances, better, strict=True):
        column[chosen] = values


def _sums_by_row(amounts: np.ndarray, step: float, size: int) -> np.ndarray:
    """For each row, the sum of the fewest `amounts` whose nearest points add up to it, or NaN."""
    amounts = amounts[amounts < step * size]
    points, sums = np.round(amounts / step).astype(int), np.full(size + 1, np.nan)
    sums[0], reached, work = 0.0, np.zeros(1, int), 0
    while len(reached) and (work := work + 256 + len(reached) * len(amounts)) < _MOST_SUMS:
        rows, firsts = np.unique(np.add.outer(reached, points), return_index=True)
        totals = np.add.outer(sums[reached], amounts).ravel()[firsts]
        is_new = (rows < size) & np.isnan(sums[np.minimum(rows, size)])
        reached = rows[is_new]
        sums[reached] = totals[is_new]
    return sums
