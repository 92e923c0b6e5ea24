"""Exact draws from a unimodal count, at any mean.

This replaces `jax.random.poisson`, which works in float32, and `jax.random.binomial`; on a CPU
both are three to four times slower than NumPy's.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.random.alias_method import AliasTable
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.random.variates import by_rejection
from jaxrisk.numerics.special.elementary import take
from jaxrisk.programs import Module

_CELLS = 2048
_RAREST = 1e-22  # rarer than the least uniform that a stream gives


class Unimodal(Protocol):
    def _logpmf(self, x: Array) -> Array: ...
    def _mode(self) -> Array: ...
    def _bracket(self, tail: float) -> tuple[Array, Array]: ...


class CountSampler(Module):
    """Draws under a staircase that covers the pmf.

    If each step holds one value, the staircase is the pmf and a draw is one table look-up.
    Otherwise a value is drawn evenly within its step, and nearly always accepted.
    """

    law: Unimodal
    edges: Array
    log_heights: Array
    steps: AliasTable

    def __init__(self, law: Unimodal) -> None:
        low, high = law._bracket(_RAREST)
        index = jnp.arange(_CELLS + 1.0)
        # Steps start narrow, since an overdispersed count falls steeply from zero.
        widening = jnp.maximum(high + 1 - low - _CELLS, 0) * (index / _CELLS) ** 4
        self.law = law
        self.edges = low + index + jnp.floor(widening)
        self.log_heights = law._logpmf(jnp.clip(law._mode(), self.edges[:-1], self.edges[1:] - 1))
        self.steps = AliasTable.of(jnp.exp(self.log_heights) * jnp.diff(self.edges))

    def __call__(self, stream: Stream, n: int) -> Array:
        return lax.cond(
            self.edges[-1] - self.edges[0] > _CELLS,
            lambda: by_rejection(lambda stream: self._propose(stream, n), stream, n),
            lambda: self.edges[0] + self.steps.draw(stream, n),
        )

    def _propose(self, stream: Stream, n: int) -> Array:
        step = self.steps.draw(stream.branch(0), n)
        first = take(self.edges, step)
        k = first + jnp.floor(stream.branch(1).uniform(n) * (take(self.edges, step + 1) - first))
        odds = jnp.exp(self.law._logpmf(k) - take(self.log_heights, step))
        return jnp.where(stream.branch(2).uniform(n) > odds, -1.0, k)
