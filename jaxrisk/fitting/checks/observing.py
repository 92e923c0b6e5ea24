"""Observe new values as the data was observed: with its censoring, its bands and its ties.

Each observation is the interval from `low` to `high`, ends included. A row that was not censored
does not show its limit. That is drawn from the Kaplan-Meier estimate of the limits, given that it
was not reached.
"""

from typing import NamedTuple

import numpy as np

_MOST_BANDS = 100


class Limits(NamedTuple):
    """The limits at which rows are censored from above.

    Attributes:
        amounts, hazards: the limits that were seen, then infinity; and the cumulative hazard.
        limits: each row's limit, or NaN if it is not known.
        passed: the hazard of the limits that each row did not reach.
    """

    amounts: np.ndarray
    hazards: np.ndarray
    limits: np.ndarray
    passed: np.ndarray

    @staticmethod
    def of(limits: np.ndarray, below: np.ndarray, entries: np.ndarray) -> "Limits":
        """A row with no limit of its own has one from `below` up. None is under its entry."""
        is_known, below = ~np.isnan(limits), np.where(np.isnan(limits), below, -np.inf)
        amounts, reached = np.unique(limits[is_known], return_counts=True)
        beyond = lambda x, side: len(x) - np.searchsorted(np.sort(x), amounts, side)
        exposed = (
            beyond(limits[is_known], "left") + beyond(below, "right") - beyond(entries, "right")
        )
        spared = 1 - reached / np.maximum(exposed, reached)
        hazards = np.cumsum(-np.log(np.maximum(spared, 1e-20)))
        passed = np.append(0, hazards)[np.searchsorted(amounts, below)]
        return Limits(np.append(amounts, np.inf), hazards, limits, passed)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        if not len(self.hazards):
            return np.full(len(self.limits), np.inf)
        first = np.searchsorted(
            self.hazards, self.passed + random.exponential(size=len(self.limits))
        )
        return np.where(np.isnan(self.limits), self.amounts[first], self.limits)


class Heaps(NamedTuple):
    """Amounts that recur. Each draws in the same share of those nearest to it as in the data.

    Attributes:
        edges: where the reach of each heap begins, and where that of the last ends.
    """

    amounts: np.ndarray
    edges: np.ndarray
    shares: np.ndarray

    @staticmethod
    def of(exact: np.ndarray) -> "Heaps | None":
        amounts, sizes = np.unique(exact, return_counts=True)
        amounts, sizes = amounts[sizes > 1], sizes[sizes > 1]
        if not len(amounts):
            return None
        gaps = np.diff(amounts) if len(amounts) > 1 else amounts
        middles = amounts[:-1] + np.diff(amounts) / 2
        edges = np.concatenate([amounts[:1] - gaps[0] / 2, middles, amounts[-1:] + gaps[-1] / 2])
        if exact.min() == amounts[0]:  # anything less was rounded up
            edges[0] = -np.inf
        return Heaps(amounts, edges, sizes / np.diff(np.searchsorted(np.sort(exact), edges)))

    def __call__(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        nearest = np.searchsorted(self.edges[1:-1], x)
        is_drawn = random.random(len(x)) < self.shares[nearest]
        is_drawn &= (self.edges[0] <= x) & (x < self.edges[-1])
        return np.where(is_drawn, self.amounts[nearest], x)


class Schemes(NamedTuple):
    """A few bands that overlap, as when two sources group their claims differently.

    A value goes to one of those that hold it, by its `rates`: how often a band was seen, over how
    often the model puts a value there.
    """

    bands: np.ndarray
    rates: np.ndarray

    @staticmethod
    def of(low: np.ndarray, high: np.ndarray, chances: np.ndarray) -> "Schemes | None":
        bands, kinds = np.unique([low, high], return_inverse=True, axis=1)
        if (low == high).any() or bands.shape[1] > min(len(low) / 5, _MOST_BANDS):
            return None
        return Schemes(bands, np.bincount(kinds.ravel(), 1 / np.maximum(chances, 1e-100)))

    def __call__(self, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        holds = (self.bands[0] <= x[:, None]) & (x[:, None] <= self.bands[1])
        sums = (holds * self.rates).cumsum(axis=1)
        chosen = (sums > random.random((len(x), 1)) * sums[:, -1:]).argmax(axis=1)
        return np.where(holds.any(axis=1), self.bands[:, chosen], x)


class Observer:
    """`unit` is 1 for counts, and otherwise 0. `plain` are the exact values that are no atoms.

    `chances` are those that the model gives to the rows' intervals.
    """

    def __init__(
        self,
        ends: np.ndarray,
        truncation: np.ndarray,
        unit: int,
        plain: np.ndarray,
        chances: np.ndarray,
    ) -> None:
        low, high = ends
        is_right = high == np.inf
        is_left = ~is_right & (low < high) & (low <= np.maximum(truncation, 0))
        self.right = Limits.of(np.where(is_right, low, np.nan), high + unit / 2, truncation)
        self.left = Limits.of(np.where(is_left, -high, np.nan), unit / 2 - low, np.empty(0))

        is_middle = ~is_right & ~is_left
        self.bands, exact = np.unique(ends[:, is_middle & (low < high)], axis=1), low[low == high]
        overlaps = (self.bands[0, 1:] < self.bands[1, :-1] + unit).any()
        if self.bands.size and not (len(exact) or unit or overlaps):
            edges = np.unique(np.concatenate([low, high, [0, np.inf]]))  # with the empty bands too
            self.bands = np.array([edges[:-1], edges[1:]])
        inside = self._in_bands(exact)
        self.schemes = Schemes.of(low, high, chances) if overlaps else None
        # Many bands that overlap were each row's own, so a row keeps its width.
        self.is_own = overlaps or ((inside[0] < exact) & (exact < inside[1])).any()
        lender = np.resize(np.flatnonzero(is_middle), len(low))
        lender = np.where(is_middle, np.arange(len(low)), lender)
        self.origins, self.widths = low[lender], np.where(is_middle, high - low, 0)[lender]
        self.unit, self.heaps = unit, Heaps.of(plain)

    def _in_bands(self, x: np.ndarray) -> np.ndarray:
        if not self.bands.size:
            return np.array([x, x])
        bands = self.bands[:, np.maximum(np.searchsorted(self.bands[0], x, "right") - 1, 0)]
        return np.where((bands[0] <= x) & (x <= bands[1]), bands, x)

    def __call__(
        self, x: np.ndarray, is_atom: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The two ends of each value."""
        if self.schemes:
            return self.schemes(x, random)
        ends = self._in_bands(x)
        if self.is_own:
            steps = np.where(self.widths > 0, self.widths + self.unit, 1.0)
            starts = self.origins + np.floor((x - self.origins) / steps) * steps
            ends = np.where(self.widths > 0, np.maximum([starts, starts + self.widths], 0), x)
        right, left = self.right.draw(random), -self.left.draw(random)
        ends = np.where(x <= left, [0 * x, left], ends)
        ends = np.where(x >= right, [right, x + np.inf], ends)
        if self.heaps:
            is_plain = (ends[0] == ends[1]) & ~is_atom
            ends[:, is_plain] = self.heaps(ends[0, is_plain], random)
        return ends
