"""Paths are drawn in blocks, and block b depends on the key and on b alone.

A block has one size on every platform, so a key gives the same paths on all. A CPU gives each core
its own blocks, one after another. A GPU draws many abreast.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.loops.cores import core_count, divided, on_cores
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.tracing import Tree, nan_where, nodes_of
from jaxrisk.programs import Module, compiled_stage, is_plain, on_a_cpu

SAMPLER_VERSION = 1
"""It rises with any change to the paths that a key gives, or to their bins."""

_VALUES_ABREAST = 2**26
_VALUES_A_CALL = 2**19


class LongBlocks(Module):
    """A part of a sampler whose work is shared by all the paths of a block."""

    # Rows whose length is a power of two would fight for the same places in the cache.
    size: ClassVar[int] = 66 * 2**10


def block_size(lines: int, sampler: object = None) -> int:
    """Enough paths to fill vector units, and few enough to stay in the cache."""
    if nodes_of(sampler, LongBlocks):
        return LongBlocks.size
    return max(2**20 // max(lines, 128) // 256 * 256, 256)


def blocks_abreast(lines: int, paths: int, size: int) -> int:
    """How many blocks to draw at once. It takes few values, since each is another program."""
    if on_a_cpu():
        return 1
    most = max(_VALUES_ABREAST // max(lines, 16) // size, 1)
    return min(next((count for count in (1, 16, 128) if paths <= count * size), most), most)


def abreast(draw: Callable[..., Tree], *columns: Array) -> Tree:
    """`draw` of each block's entry of `columns`, with the paths of all joined on the last axis."""
    if len(columns[0]) == 1:  # with no `vmap`, a branch that is not taken is not run
        return draw(*(column[0] for column in columns))
    join = lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)
    return jax.tree.map(join, jax.vmap(draw)(*columns))


def sample_rows(
    sampler: Callable[[Stream, int], Array],
    invalid: Array | bool,
    key: Array,
    n: int,
    lines: int,
    size: int,
) -> Array:
    """The first `n` paths of `sampler`, one row each. They are NaN if it is `invalid`."""
    arrays = jax.tree.leaves((sampler, invalid, key))
    if not (on_a_cpu() and is_plain(arrays)):
        return _in_one_program(sampler, invalid, key, n, lines, size)
    rows, words = _aligned_rows(n, lines), jax.random.key_data(key)
    length = _blocks_a_call(lines, size) * size

    def fill(piece: range) -> None:
        for first in piece[::length]:
            end = min(first + length, piece.stop)
            drawn = _some_blocks(sampler, invalid, words, np.array([first, end]), lines, size)
            for start, block in zip(range(first, end, size), np.asarray(drawn), strict=False):
                rows[start : min(start + size, end)] = block.T[: end - start]

    if n:
        on_cores(fill, divided(range(n), min(core_count(), n // size or 1), size))
    return jax.device_put(rows, may_alias=True)


def _blocks_a_call(lines: int, size: int) -> int:
    return min(max(_VALUES_A_CALL // (lines * size), 1), 16)


def _aligned_rows(n: int, lines: int) -> np.ndarray:
    """JAX takes over an array without a copy only if it starts at a multiple of 64 bytes."""
    room = np.empty(n * lines + 8)
    return room[-room.ctypes.data % 64 // 8 :][: n * lines].reshape(n, lines)


@partial(compiled_stage, one_core=True)
def _some_blocks(
    sampler: Callable[[Stream, int], Array],
    invalid: Array | bool,
    words: Array,
    ends: Array,
    lines: int,
    size: int,
) -> Array:
    """The blocks between `ends`, and then spare ones.

    NumPy turns them into rows. XLA would fuse that with the draws, and then vectorise neither.
    """
    stream = Stream.from_words(words)

    def fill(k: Array, blocks: Array) -> Array:
        wanted = 0, jnp.minimum(ends[1] - ends[0] - k * size, size)
        drawn = sampler(stream.branch(ends[0] // size + k)._replace(wanted=wanted), size)
        return lax.dynamic_update_index_in_dim(blocks, nan_where(invalid, drawn), k, 0)

    empty = jnp.zeros((_blocks_a_call(lines, size), lines, size))
    return lax.fori_loop(0, -((ends[0] - ends[1]) // size), fill, empty)


@compiled_stage
def _in_one_program(
    sampler: Callable[[Stream, int], Array],
    invalid: Array | bool,
    key: Array,
    n: int,
    lines: int,
    size: int,
) -> Array:
    stream, count = Stream.from_key(key), blocks_abreast(lines, n, size)
    length = count * size

    def draw(block: Array) -> Array:
        wanted = 0, jnp.clip(n - block * size, 0, size)
        return sampler(stream.branch(block)._replace(wanted=wanted), size)

    rows_of = lambda turn: nan_where(invalid, abreast(draw, turn * count + jnp.arange(count))).T
    if n <= length:
        return rows_of(0)[:n]

    def fill(rows: Array, turn: Array) -> tuple[Array, None]:
        # Cutting spare rows off at the end would copy them all. So the last turn goes in first,
        # with its spare rows turned round to its front, where the turn before covers them.
        start, drawn = jnp.minimum(turn * length, n - length), rows_of(turn)
        spare = turn * length - start
        drawn = lax.cond(spare > 0, lambda x: jnp.roll(x, spare, axis=0), lambda x: x, drawn)
        return lax.dynamic_update_slice_in_dim(rows, drawn, start, axis=0), None

    return lax.scan(fill, jnp.zeros((n, lines)), jnp.arange(-(-n // length)), reverse=True)[0]
