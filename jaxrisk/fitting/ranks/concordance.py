"""How many rows lie below each row in every column, counted 64 at a time as bits."""

import itertools
from functools import reduce

import numpy as np

_WORDS = 2**21  # in one table of bits
_BLOCK = 2048


def _at_most(others: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each of `points`, a bit for each of `others` that is no greater."""
    order, index = np.argsort(points), np.arange(len(others))
    bits = np.zeros((len(points) + 1, -(-len(others) // 64)), np.uint64)
    places = np.searchsorted(points[order], others), index // 64
    np.add.at(bits, places, np.uint64(1) << (index % 64).astype(np.uint64))
    return bits.cumsum(axis=0)[np.argsort(order)]


def _count(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=1, dtype=int)


def empirical_cdf(sample: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The share of the `sample` that is at or below each point. Both have a row for each column."""
    pieces = -(-sample.shape[1] * points.shape[1] // (64 * _WORDS))
    below = lambda piece: _count(reduce(np.bitwise_and, map(_at_most, piece, points)))
    return np.sum([below(x) for x in np.array_split(sample, pieces, 1)], axis=0) / sample.shape[1]


def kendall_terms(columns: np.ndarray) -> np.ndarray:
    """For each pair of columns and each row, its mean concordance with other rows.

    Their mean over the rows is Kendall's tau, to which a tie adds nothing. Many rows are compared
    only within random blocks, which loses next to no precision.
    """
    pairs = list(itertools.combinations(range(len(columns)), 2))

    def within(block: np.ndarray) -> np.ndarray:
        # A tie is in both sets, so its terms cancel.
        sides = [(_at_most(x, x), _at_most(-x, -x)) for x in block]
        signed = lambda a, b: (
            _count(a[0] & b[0]) + _count(a[1] & b[1]) - _count(a[0] & b[1]) - _count(a[1] & b[0])
        )
        return np.array([signed(sides[i], sides[j]) for i, j in pairs]) / max(block.shape[1] - 1, 1)

    shuffled = columns[:, np.random.default_rng(0).permutation(columns.shape[1])]
    blocks = np.array_split(shuffled, -(-columns.shape[1] // _BLOCK), axis=1)
    return np.hstack(list(map(within, blocks)))
