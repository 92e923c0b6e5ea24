"""Walker's alias method: a draw from a finite law in constant time.

Each of n equally likely cells holds at most two values, so a draw is one cell and one comparison
(Walker 1977).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special.elementary import small_integer_to_float, take
from jaxrisk.numerics.sums import total
from jaxrisk.programs import compiled_stage

_TIE = 2.0**-44


class AliasTable(NamedTuple):
    """Pick a slot evenly; keep it with probability `keep`, or else take its `alias`."""

    keep: Array
    alias: Array

    @staticmethod
    @compiled_stage
    def of(weights: Array) -> "AliasTable":
        """Build the table with no loop: lay shortfalls and surpluses end to end, and match them."""
        size = len(weights)
        height = weights * (size / total(weights))
        # Whole units make the running sums exact, so that both sides break ties the same way.
        unit = 2.0 ** (size.bit_length() - 62)
        excess = jnp.where(jnp.abs(height - 1) < _TIE, 0.0, height - 1)
        surplus = jnp.round(excess / unit).astype(jnp.int64)
        needed, offered = jnp.cumsum(jnp.maximum(jnp.stack([-surplus, surplus]), 0), axis=1)
        # Rounding differs between platforms, so it must not be what breaks a tie.
        exact, offered = offered, jnp.maximum(offered - int(size * _TIE / unit), 0)
        # A low slot is filled by the donor whose turn it is. That may overdraw the donor, which
        # the next donor makes good.
        turn = jnp.where(surplus < 0, needed + surplus, offered)
        donor = searchsorted(offered, turn, side="right")
        last_served = jnp.minimum(searchsorted(needed, offered), size - 1)
        overdraft = jnp.maximum(needed[last_served] - exact, 0) * unit
        keep = jnp.where(jnp.diff(offered, prepend=0) > 0, 1 - overdraft, height)
        return AliasTable(
            keep, jnp.where(donor < size, donor, jnp.argmax(height)).astype(jnp.int32)
        )

    def draw(self, stream: Stream, n: int) -> Array:
        """The indices of `n` draws."""
        size = len(self.keep)
        if size.bit_count() == 1 and size <= 2**12:  # one word then holds both choices
            bits = stream.bits(n)
            slot = (bits >> np.uint64(52)).astype(jnp.int32) & (size - 1)
            u = (small_integer_to_float(bits & np.uint64(2**52 - 1)) + 0.5) * 2.0**-52
        else:
            slot = (stream.branch(0).uniform(n) * size).astype(jnp.int32)
            u = stream.branch(1).uniform(n)
        kept = u < take(self.keep, slot)
        return jnp.where(kept, slot, take(self.alias, slot))
