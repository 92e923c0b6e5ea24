"""Observe new values as the data was observed: with its censoring, its bands and its ties.

Each observation is the interval from `low` to `high`, ends included. A row that was not censored
does not show its limit. That is drawn from the Kaplan-Meier estimate of the limits, given that it
was not reached.
"""

from typing import NamedTuple

import numpy as np


class Limits(NamedTuple):
    """The limits at which rows are censored from above.

    Attributes:
        amounts, hazards: the limits that were seen, then infinity; and the cumulative hazard.
        own: each row's limit, or NaN if it is not known.
        passed: the hazard of the limits that each row did not reach.
    """

    amounts: np.ndarray
    hazards: np.ndarray
    own: np.ndarray
    passed: np.ndarray

    @staticmethod
    def of(own: np.ndarray, below: np.ndarray, entries: np.ndarray) -> "Limits":
        """A row with no limit of its `own` has one from `below` up. None is under its entry."""
        is_known, below = ~np.isnan(own), np.where(np.isnan(own), below, -np.inf)
        amounts, reached = np.unique(own[is_known], return_counts=True)
        beyond = lambda x, side: len(x) - np.searchsorted(np.sort(x), amounts, side)
        exposed = beyond(own[is_known], "left") + beyond(below, "right") - beyond(entries, "right")
        spared = 1 - reached / np.maximum(exposed, reached)
        hazards = np.cumsum(-np.log(np.maximum(spared, 1e-20)))
        passed = np.append(0, hazards)[np.searchsorted(amounts, below)]
        return Limits(np.append(amounts, np.inf), hazards, own, passed)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        if not len(self.hazards):
            return np.full(len(self.own), np.inf)
        first = np.searchsorted(self.hazards, self.passed + random.exponential(size=len(self.own)))
        return np.where(np.isnan(self.own), self.amounts[first], self.own)


class Observer:
    """`unit` is 1 for counts, and otherwise 0. `tied` are the exact values that are no atoms."""

    def __init__(
        self, low: np.ndarray, high: np.ndarray, truncation: np.ndarray, unit: int, tied: np.ndarray
    ) -> None:
        is_right = high == np.inf
        is_left = ~is_right & (low < high) & (low <= np.maximum(truncation, 0))
        self.right = Limits.of(np.where(is_right, low, np.nan), high + unit / 2, truncation)
        self.left = Limits.of(np.where(is_left, -high, np.nan), unit / 2 - low, np.empty(0))

        is_middle = ~is_right & ~is_left
        is_band = is_middle & (low < high)
        bands = np.unique(low[is_band] + 1j * high[is_band])
        self.bands, exact = np.array([bands.real, bands.imag]), low[low == high]
        if len(bands) and not len(exact) and not unit and (bands.real[1:] >= bands.imag[:-1]).all():
            edges = np.unique(np.concatenate([low, high, [0, np.inf]]))  # with the empty bands too
            self.bands = np.array([edges[:-1], edges[1:]])
        overlaps = (self.bands[0, 1:] < self.bands[1, :-1] + unit).any()
        inside = self._in_bands(exact)
        # Bands that overlap were each row's own, so a row keeps its width.
        self.is_own = overlaps or ((inside[0] < exact) & (exact < inside[1])).any()
        lender = np.where(
            is_middle, np.arange(len(low)), np.resize(np.flatnonzero(is_middle), len(low))
        )
        self.origins, self.widths = (
            low[lender],
            np.where(is_middle[lender], high[lender] - low[lender], 0),
        )
        self.unit, self.ties = unit, np.unique(tied, return_counts=True)

    def _in_bands(self, x: np.ndarray) -> np.ndarray:
        if not self.bands.size:
            return np.array([x, x])
        bands = self.bands[:, np.maximum(np.searchsorted(self.bands[0], x, "right") - 1, 0)]
        return np.where((bands[0] <= x) & (x <= bands[1]), bands, x)

    def __call__(
        self, x: np.ndarray, is_atom: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The two ends of each value."""
        ends = self._in_bands(x)
        if self.is_own:
            steps = np.where(self.widths > 0, self.widths + self.unit, 1.0)
            starts = self.origins + np.floor((x - self.origins) / steps) * steps
            ends = np.where(self.widths > 0, np.maximum([starts, starts + self.widths], 0), x)
        right, left = self.right.draw(random), -self.left.draw(random)
        ends = np.where(x <= left, [0 * x, left], ends)
        ends = np.where(x >= right, [right, x + np.inf], ends)
        if (self.ties[1] > 1).any():
            is_plain = (ends[0] == ends[1]) & ~is_atom
            ends[:, is_plain] = self._with_ties(ends[0, is_plain])
        return ends

    def _with_ties(self, x: np.ndarray) -> np.ndarray:
        """Values are rounded to the data's tied values, if that explains most of the ties.

        Otherwise they heap on round numbers, and neighbours are tied in groups of the same sizes.
        """
        (values, sizes), order = self.ties, np.argsort(x)
        if len(values) < 2 or not len(x):
            return np.full_like(x, values[0])
        edges = np.append((values[1:] + values[:-1]) / 2, 1.5 * values[-1] - values[-2] / 2)
        nearest = np.minimum(np.searchsorted(edges, x), len(values) - 1)
        is_near = (sizes[nearest] > 1) & (x <= edges[-1])
        if 2 * (np.bincount(nearest[is_near]) ** 2).sum() >= (sizes[sizes > 1] ** 2).sum():
            return np.where(is_near, values[nearest], x)
        middles = np.repeat(sizes.cumsum() - sizes / 2, sizes) * len(x) / sizes.sum()
        chosen = middles[np.arange(len(x)) * len(middles) // len(x)].astype(int)
        return x[order[chosen]][np.argsort(order)]
