"""The extreme points among the laws on 0, 1, ..., n that have a given mean.

Each puts all its mass on one count below the mean and one above, or on the mean if that is whole
(Fontana and Semeraro 2021).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar, final, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.tracing import known, tangent_only, tracing_users

Law = TypeVar("Law")

_WHOLE = 1e-12  # so that 100 * 0.07 counts as 7


def expected_claims(n: int, p: Array) -> Array:
    """n p, made whole if it is so to within rounding."""
    mean = n * p
    nearest = jnp.round(mean)
    return jnp.where(
        jnp.abs(mean - nearest) <= _WHOLE * nearest, nearest + tangent_only(mean), mean
    )


@final
@dataclass(frozen=True, eq=False)
class Extremes(Sequence[Law]):
    """A sequence of extreme points, each built when it is asked for.

    They are in order of the lower count, then of the higher. The point mass, if any, is last.

    Attributes:
        n: the number of policies.
        mean: the expected number of claims.
    """

    n: int
    mean: float
    _picked: range = field(repr=False)
    _build: Callable[[np.ndarray], Law] = field(repr=False)

    @staticmethod
    def _of(n: int, p: Array, build: Callable[[np.ndarray], Law]) -> "Extremes[Law]":
        if isinstance(p, Tracer):
            raise TypeError("p must be a plain number, since it sets how many extremes there are")
        mean = float(expected_claims(n, p))
        count = math.ceil(mean) * (n - math.floor(mean)) + mean.is_integer()
        return Extremes(n, mean, range(count), build)

    def __len__(self) -> int:
        return len(self._picked)

    @overload
    def __getitem__(self, index: int) -> Law: ...
    @overload
    def __getitem__(self, index: slice) -> "Extremes[Law]": ...
    def __getitem__(self, index: int | slice) -> "Law | Extremes[Law]":
        if isinstance(index, slice):
            return replace(self, _picked=self._picked[index])
        counts, probs = self._points(np.asarray(self._picked[index]))
        return self._build(np.bincount(counts, probs, self.n + 1))

    @property
    def counts(self) -> np.ndarray:
        """For each point, the two numbers of claims that can occur."""
        return self._points(self._numbers())[0]

    @property
    def probs(self) -> np.ndarray:
        """For each point, the probabilities of its two `counts`."""
        return self._points(self._numbers())[1]

    def map(self, function: Callable[[Discrete], object]) -> Array:
        """`function` of each point's number of claims, a `Discrete`, in one compiled loop.

        It may be a measure, or any function that works under `jax.jit`.
        """
        template = Discrete([0, 1], [0.5, 0.5])
        counts, probs = self._points(self._numbers())
        each = lambda point: function(template._replaced(*point))
        with tracing_users("the function"):
            results = lax.map(each, (counts.astype(float), probs))
        # A compiled loop cannot warn, but it does leave NaN where an answer is off its grid.
        if any(known(jnp.isnan(leaf).any()) for leaf in jax.tree.leaves(results)):
            warn("some results are NaN; if they come from aggregate, pass a longer Grid")
        return results

    def _weights_in(self, count_pmf: Array) -> Array:
        """The weights of the mixture that pairs each count below the mean with all those above."""
        low, high = self.counts.T
        surplus = count_pmf @ np.maximum(np.arange(self.n + 1) - self.mean, 0)
        paired = count_pmf[low] * count_pmf[high] * (high - low) / jnp.maximum(surplus, 1e-300)
        return jnp.where(low == high, count_pmf[low], paired)

    def _numbers(self) -> np.ndarray:
        return np.arange(self._picked.start, self._picked.stop, self._picked.step)

    def _points(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        above = self.n - math.floor(self.mean)
        low, offset = np.divmod(numbers, max(above, 1))
        is_pair = numbers < math.ceil(self.mean) * above
        low = np.where(is_pair, low, int(self.mean))
        high = np.where(is_pair, math.floor(self.mean) + 1 + offset, low)
        width = np.maximum(high - low, 1)
        probs = np.where(is_pair, (high - self.mean) / width, 1), (self.mean - low) / width
        return np.stack([low, high], axis=-1), np.stack(probs, axis=-1)
