"""The leaves of one node of a mixture: their laws, and their means, in each of its states."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.frailty.quadrature import Nodes
from jaxrisk.numerics.loops.masking import map_needed
from jaxrisk.numerics.mesh import STENCIL, spread_onto_mesh
from jaxrisk.numerics.special.elementary import expm1_of_negative
from jaxrisk.numerics.special.logspace import bounded_exp
from jaxrisk.programs import Module, stage

_BLOCK = 64
_FEW = 32  # states whose survival is held at once
FEW_LEVELS = 16  # below this, they are summed with no mesh
_SURE = 7.0  # the log of a V t at which exp(-V t) is zero
_ONLY_ONE = math.log(18)  # the log of a t at which V = 2 has 1e-8 of the weight of V = 1


class Leaves(Protocol):
    def survival(self, states: Array, leaf: Array, start: Array | int, count: int) -> Array: ...
    def at_levels(self, pick: Callable[[Array], Array]) -> "Leaves": ...

    def means(self, values: Array, size: int) -> Array:
        """For each leaf and each of `size` states, the mean of its `values`.

        A leaf has one value for each cell, and its levels are those at the cells' tops.
        """
        ...

    def for_means(self) -> "Leaves":
        """With whatever many calls of `means` can share. The arrays must be known."""
        ...


def room_for(count: float) -> int:
    """For that many states: a power of two, so that few programs are compiled."""
    return 2 ** math.ceil(math.log2(max(count, _BLOCK)))


def read_survival(leaves: Leaves, leaf: Array, levels: int, needed: Array, read: Callable) -> Array:
    """`read` of a leaf's survival at its first `levels`, in the states that are `needed`."""
    of_block = lambda i: read(leaves.survival(_FEW * i + jnp.arange(_FEW), leaf, 0, levels))
    blocks = map_needed(of_block, needed[::_FEW])
    return blocks.reshape(len(needed), *blocks.shape[2:])


class Given(NamedTuple):
    """One leaf, in some states of its node."""

    leaves: Leaves
    states: Array
    leaf: Array

    def __call__(self, start: Array | int, count: int) -> Array:
        """Its survival at `count` of its levels from `start` on, with a row for each state."""
        return self.leaves.survival(self.states, self.leaf, start, count)


class FrailtyLeaves(Module):
    """Given V, a leaf's cdf is exp(-V t). If the leaf is `turned` over, that is its survival."""

    nodes: Nodes
    log_t: Array
    turned: Array | None
    is_discrete: bool = eqx.field(static=True, default=False)

    def survival(self, states: Array, leaf: Array, start: Array | int, count: int) -> Array:
        log_t = lax.dynamic_slice(self.log_t, (leaf, start), (1, count))
        exponent = -bounded_exp(self.nodes.log_values(states)[:, None] + log_t)
        rest = -expm1_of_negative(exponent)
        if self.turned is None:
            return rest
        return jnp.where(self.turned[leaf], jnp.exp(exponent), rest)

    def at_levels(self, pick: Callable[[Array], Array]) -> "FrailtyLeaves":
        return replace(self, log_t=pick(self.log_t))

    def picked(self, leaves: np.ndarray) -> "FrailtyLeaves":
        turned = None if self.turned is None else self.turned[leaves]
        return replace(self, log_t=self.log_t[leaves], turned=turned)

    def for_means(self) -> "FrailtyLeaves":
        return self

    @stage
    def means(self, values: Array, size: int) -> Array:
        """A mean is the first value, plus each rise times the survival at that level.

        The survival is smooth in log(V) + log(t). So the rises are moved onto an even mesh of
        log(t), by the weights that interpolate from it, and the sum over levels is a convolution.
        The mesh is twice as fine as the states, and the interpolation is good to 1e-10.
        """
        step, points = self.nodes.spacing / 2, 2 * (size + self.nodes.taps)
        turned = jnp.zeros(len(values), bool) if self.turned is None else self.turned
        log_t, rises = self.log_t[:, : values.shape[1] - 1], jnp.diff(values)
        if self.is_discrete and self.turned is not None:
            # Far out only V = 1 counts. The nodes below it would make that tail far too heavy.
            nearer = jnp.where(turned[:, None], jnp.minimum(log_t, _ONLY_ONE), log_t)
            log_t, rises = nearer, rises * jnp.exp(bounded_exp(nearer) - bounded_exp(log_t))
        if rises.shape[1] < FEW_LEVELS:
            return values[:, :1] + replace(self, log_t=log_t)._summed(rises, size)
        places = (_SURE - self.nodes.first - log_t) / step
        inside = jnp.clip(places, 0, points - len(STENCIL))
        # Past the mesh V t is tiny in every state, so 1 - exp(-V t) is in proportion to t.
        beyond = jnp.where((places > inside) & ~turned[:, None], places - inside, 0.0)
        rises *= jnp.exp(-step * beyond)
        spread = lax.map(lambda leaf: spread_onto_mesh(*leaf, points=points), (inside, rises))
        return values[:, :1] + self._convolved(spread, size)

    def _summed(self, rises: Array, size: int) -> Array:
        """The sum of `rises` times the survival, in each state."""

        def of_block(block: Array) -> Array:
            states = _BLOCK * block + jnp.arange(_BLOCK)
            of_leaf = lambda leaf: self.survival(states, leaf, 0, rises.shape[1]) @ rises[leaf]
            return jax.vmap(of_leaf)(jnp.arange(len(rises)))

        return self._by_blocks(of_block, size)

    def _convolved(self, spread: Array, size: int) -> Array:
        """The sum of `spread` times the survival, in each state.

        Each block of states meets one matrix in a band of the mesh. Before that band the survival
        is 1, and after it V t is under 1e-16, so the survival is V t.
        """
        step, width = self.nodes.spacing / 2, 2 * _BLOCK * math.ceil(self.nodes.taps / 50)
        lags = np.arange(-2 * _BLOCK, width + 1) + STENCIL[0]
        exponent = -bounded_exp(_SURE - step * lags)
        index = jnp.arange(width + 1) + 2 * (_BLOCK - jnp.arange(_BLOCK))[:, None]
        matrix_of = lambda x: lax.optimization_barrier(x)[index]  # or each entry works it out anew
        rising, padded = matrix_of(-jnp.expm1(exponent)), jnp.pad(spread, ((0, 0), (0, width)))
        falling = None if self.turned is None else matrix_of(jnp.exp(exponent))

        def of_block(block: Array) -> Array:
            band = lax.dynamic_slice_in_dim(padded, 2 * _BLOCK * block, width, 1)
            past = jnp.arange(spread.shape[1]) - 2 * _BLOCK * block - width
            with_rest = lambda rest: jnp.column_stack([band, spread @ jnp.where(past < 0, 0, rest)])
            sums = with_rest(jnp.exp(-step * jnp.maximum(past, 0))) @ rising.T
            sums += (spread @ jnp.where(past < -width, 1.0, 0.0))[:, None]
            if self.turned is None or falling is None:
                return sums
            return jnp.where(self.turned[:, None], with_rest(1.0) @ falling.T, sums)

        return self._by_blocks(of_block, size)

    def _by_blocks(self, of_block: Callable[[Array], Array], size: int) -> Array:
        blocks = map_needed(of_block, jnp.arange(0, size, _BLOCK) < self.nodes.count)
        return blocks.swapaxes(0, 1).reshape(-1, size)
