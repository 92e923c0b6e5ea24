"""Ragged claims as flat arrays of a few standard lengths, so that like data shares one program."""

import equinox as eqx
import numpy as np
from jax import Array

from jaxrisk.numerics.loops.padding import padded, standard_length
from jaxrisk.programs import Module, on_device

SIDE = 8
"""A policy with n claims has a triangle of n by n terms, which is cut into squares of this side."""

WIDTH = 128
"""A tile is the same square of this many policies."""


class Ragged(Module):
    """The policies that have claims, from the most claims down. Padding repeats the last entry.

    Attributes:
        amounts, owners, ranks: each claim's amount, its policy, and its place there from 0 up.
            The owner of padding is past the last policy.
        counts, kinds: each policy's number of claims, and its kind.
        policies: the number of policies, without padding.
        kind_counts, kind_exposures: the distinct pairs among the policies.
        idle_exposures: the distinct exposures of the policies that have no claim.
        tiles: for each, its row and column of squares, its first policy, and the policy it ends at.
        most: a bound on the counts.
    """

    amounts: Array
    owners: Array
    ranks: Array
    counts: Array
    kinds: Array
    policies: Array
    kind_counts: Array
    kind_exposures: Array | None
    idle_exposures: Array | None
    tiles: Array
    most: int = eqx.field(static=True)


class Layout(Module):
    """`places` gives each policy's position among the ragged policies and then the idle kinds."""

    ragged: Ragged
    places: Array

    @staticmethod
    def of(counts: np.ndarray, amounts: np.ndarray, exposure: np.ndarray | None) -> "Layout":
        exposures = np.ones(len(counts)) if exposure is None else exposure
        idle, claiming = np.flatnonzero(counts == 0), np.flatnonzero(counts)
        claiming = claiming[np.argsort(-counts[claiming], kind="stable")]
        sizes, starts = counts[claiming], (np.cumsum(counts) - counts)[claiming]
        pairs = sizes + 1j * exposures[claiming]
        if not len(sizes):  # a stand-in, which no policy points to
            sizes = np.ones(1, int)
            starts = np.zeros(1, int)
            amounts = np.ones(1)
            pairs = np.ones(1) + 1j
        owners = np.repeat(np.arange(len(sizes)), sizes)
        ranks = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
        pairs, kinds = np.unique(pairs, return_inverse=True)
        idle_exposures, idle_kinds = np.unique(exposures[idle], return_inverse=True)

        room, places = standard_length(len(sizes)), np.empty(len(counts), np.int32)
        places[claiming], places[idle] = np.arange(len(claiming)), room + idle_kinds
        ragged = Ragged(
            amounts=padded(amounts[starts[owners] + ranks]),
            owners=padded(owners.astype(np.int32), room),
            ranks=padded(ranks.astype(np.int32)),
            counts=padded(sizes.astype(np.int32)),
            kinds=padded(kinds.astype(np.int32)),
            policies=on_device(np.int32(len(sizes))),
            kind_counts=padded(pairs.real),
            kind_exposures=None if exposure is None else padded(pairs.imag),
            idle_exposures=None
            if exposure is None
            else padded(idle_exposures if len(idle) else exposures[:1]),
            tiles=padded(_tiles(sizes), 0),
            most=max(1 << int(sizes[0] - 1).bit_length(), 32),
        )
        return Layout(ragged, on_device(places))


def _tiles(sizes: np.ndarray) -> np.ndarray:
    tiles = []
    for row in range(-(-sizes[0] // SIDE)):
        reached = np.count_nonzero(sizes > row * SIDE)
        columns, firsts = np.mgrid[: row + 1, 0:reached:WIDTH].reshape(2, -1)
        tiles.append(np.stack(np.broadcast_arrays(row, columns, firsts, reached), axis=1))
    return np.concatenate(tiles).astype(np.int32)
