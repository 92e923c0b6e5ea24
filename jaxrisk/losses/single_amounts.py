"""The cdf, sf and pmf of a total at amounts where its grid cannot give them.

A grid that holds VaR still spreads an atom that is off its points, and has few points near zero.
So the total is tabulated again: on a shorter grid, or with each atom whole at the nearest point.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.lattice.discretization import ON_GRID, Rule
from jaxrisk.lattice.tabulate import tabulate
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import constant

_NOISE = 1e-12
_RTOL = 1e-5  # of the smaller tail
_NEAR_ZERO = 256  # steps
_SHORT_SIZE = 2**14
_SPREAD = 8  # steps on each side over which an atom is looked for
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
        below, up_to = (np.searchsorted(amounts, x * (1 + side * TIE)) for side in (-4, 4))
        before = lambda masses: np.append(0, np.cumsum(masses))
        after = lambda masses: before(masses[::-1])[::-1]
        edges = np.append(0, points + self.step / 2)
        return Chances(
            np.interp(x, edges, before(self.spread)) + before(atoms)[up_to],
            np.interp(x, edges, after(self.spread)) + after(atoms)[up_to],
            np.where(up_to > below, after(atoms)[below] - after(atoms)[up_to], 0.0),
        )

    def roughness(self, x: np.ndarray, order: int, reach: int) -> np.ndarray:
        """The largest difference of that order in the spread masses around each amount."""
        rows = np.round(x / self.step).astype(int)[:, None] + np.arange(-reach, reach + 1)
        masses = np.where(rows < 0, 0.0, self.spread[np.clip(rows, 0, len(self.spread) - 2)])
        return np.abs(np.diff(masses, order)).max(axis=1)


class Lookup:
    """It keeps the tables that it has needed."""

    def __init__(self, model: Loss, table: Table) -> None:
        amounts = np.unique(model._atom_amounts(_NOISE))
        self._model, self._table, self._amounts = model, table, amounts[amounts > 0]
        self._whole_atoms: Callable[[], tuple] = cache(self._with_whole_atoms)

    def at(self, x: np.ndarray, for_pmf: bool) -> tuple[np.ndarray, Chances]:
        """Which of these positive amounts the first table misreads, and the chances at all."""
        table = self._table
        chances = table.at(x)
        least = np.maximum(_RTOL * np.minimum(chances.cdf, chances.sf), _NOISE)
        is_near = (x < _NEAR_ZERO * table.step) & (table.roughness(x, 1, 1) > 120 * least)
        is_near &= table.step > 1e-280
        places = self._amounts[self._amounts < table.step * len(table.spread)] / table.step
        is_rough = table.roughness(x, 2, _SPREAD) > (_NOISE if for_pmf else least)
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
            tabulate(self._model._laid_out(held, size), held, size, rule, "fft").rows, step
        )

    def _with_whole_atoms(self) -> tuple[Table, np.ndarray, np.ndarray]:
        """That table, the amount of each row's atom, and the masses whose amounts are not known."""
        step, size = self._table.step, len(self._table.spread) - 1
        _, spread, atoms = self._tabulated(step, size, "atoms")
        likely = np.isin(self._amounts, self._model._atom_amounts(1e-3))
        amounts = _sums_by_row(np.append(self._amounts[likely], self._amounts[~likely]), step, size)
        unknown = np.where(np.isnan(amounts), atoms, 0.0)
        amounts = np.where(np.isnan(amounts), step * np.arange(size + 1), amounts)
        return Table(step, spread + unknown, atoms - unknown), amounts, unknown

    def _at_atoms(self, x: np.ndarray, least: np.ndarray) -> Chances:
        table, amounts, unknown = self._whole_atoms()
        near = np.clip(
            np.round(x / table.step).astype(int)[:, None] + [-1, 0, 1], 0, len(amounts) - 2
        )
        if (is_lost := unknown[near].max(axis=1) > np.maximum(100 * least, 1e-4)).any():
            warn(
                f"the total has an atom near {x[is_lost][0]:.10g} that is not on the grid, so cdf, "
                "sf and pmf may miss it; round the amounts to a common step"
            )
        return table.at(x, amounts)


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
