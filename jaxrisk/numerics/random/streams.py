"""Counter-based random numbers: draw i of a stream depends on its seed and on i alone.

The generator is SplitMix64. It replaces `jax.random.bits` because it is a few integer operations
that fuse into the loop that uses them: several times faster on a CPU, and quicker to compile.

SplitMix64 is from Steele, Lea and Flood (2014).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.numerics.special.elementary import small_integer_to_float

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(z: Array) -> Array:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def as_key(key: Any) -> Array:
    """`key` as one typed JAX key. The raw form that `PRNGKey` gives is accepted."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)) or key.ndim:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), got {key!r}")
    return key


class Stream(NamedTuple):
    """A source of random numbers. Draw from it once, or take branches of it.

    Attributes:
        wanted: the first and the end of the draws that will be used, if not all. A costly sampler
            may skip the others, but must give the wanted ones the same values.
        given: what is already known of each path, in arrays that have the paths on their last axis.
    """

    seed: Array
    wanted: tuple[Array | int, Array | int] | None = None
    given: tuple[Array | None, ...] = ()

    @staticmethod
    def from_key(key: Array) -> "Stream":
        return Stream.from_words(jax.random.key_data(key))

    @staticmethod
    def from_words(words: Array) -> "Stream":
        stream = Stream(jnp.zeros((), jnp.uint64))
        for word in words:
            stream = stream.branch(word)
        return stream

    def branch(self, number: Array | int) -> "Stream":
        """A stream that is independent of this one and of its other branches."""
        seed = _mix(_mix(~self.seed) + _GOLDEN * jnp.asarray(number).astype(jnp.uint64))
        return self._replace(seed=seed)

    def after(self, draws: Array) -> "Stream":
        """This stream, from that many draws on."""
        return self._replace(seed=self.seed + _GOLDEN * draws.astype(jnp.uint64))

    def for_paths(self, paths: Array) -> "Stream":
        """For draws that belong to these paths, as claims do."""
        return self._replace(given=jax.tree.map(lambda x: x[..., paths], self.given))

    def bits(self, n: int) -> Array:
        return _mix(self.seed + _GOLDEN * lax.iota(jnp.uint64, n))

    def uniform(self, n: int) -> Array:
        """Uniforms on (0, 1). All 64 bits count, so small values reach down to 2**-65."""
        bits = self.bits(n)
        high = small_integer_to_float(bits >> np.uint64(12))
        low = small_integer_to_float(bits & np.uint64(0xFFF))
        return jnp.minimum((high + (low + 0.5) * 2.0**-12) * 2.0**-52, 1 - 2.0**-53)
