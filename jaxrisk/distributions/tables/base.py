"""Distributions that are tables of values and probabilities."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.base import DistortionFunction, Split, WithAtoms
from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.tables.rows import TIE, Rows
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import Floats
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.tracing import Tree, drift_of, known


class Table(WithAtoms):
    """A law that is held as `Rows`."""

    @abstractmethod
    def _rows(self) -> Rows: ...

    def _mean(self) -> Array:
        return self._rows().expectation(lambda x: x)

    def _var(self) -> Array:
        mean = self._mean()
        centre = jnp.where(jnp.isinf(mean), 0.0, mean)
        return self._rows().expectation(lambda x: (x - centre) ** 2)

    def _third_cumulant(self) -> Array:
        mean = self._mean()
        return self._rows().expectation(lambda x: (x - mean) ** 3)

    def _moment(self, k: Array) -> Array:
        return self._rows().expectation(lambda x: x**k)

    def _cgf(self, t: Array) -> Figure:
        return Figure(self._rows().cgf(t))

    def _pmf(self, x: Array) -> Array:
        return self._rows().atom_at(x)

    def _logpmf(self, x: Array) -> Array:
        return log_of_chance(self._pmf(x))

    def _is_below_support(self, x: Array) -> Array:
        return x == -jnp.inf

    def _split_inside(self, x: Array) -> Split:
        return self._rows().split(x)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._rows().quantile(upper)

    def _tail_mean(self, level: Array) -> Figure:
        return Figure(self._rows().tail_integral(1 - level) / (1 - level))

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        return Figure(self._rows().distorted_mean(g))


class Outcomes(Table):
    """`Losses`, as the laws and models that are built on them see them."""

    def _has_gains(self) -> bool:
        """Whether a value is known to be negative."""
        return (values := known(self._rows().values)) is not None and bool(values[0] < 0)

    @abstractmethod
    def _as_part(self) -> Loss:
        """What stands for it inside another law."""

    @abstractmethod
    def _with_lines(self) -> Loss:
        """What stands for it as a claim or an entry that keeps its lines."""


def with_lines(x: Tree) -> Tree | Loss:
    return x._with_lines() if isinstance(x, Outcomes) else x


def merge_ties(amounts: Floats, columns: Floats, sizes: Any = None) -> tuple[Floats, Floats]:
    """Sort `amounts`, and add up the rows of `columns` whose amounts tie. Column 0 is their weight.

    Amounts tie if they differ by rounding at their `sizes`. Under tracing the number of distinct
    amounts is not known, so the result keeps its length and ends in rows of zeros.
    """
    sizes = abs(amounts) if sizes is None else sizes
    seen, seen_sizes = known(amounts), known(sizes)
    # NumPy sorts 25 times faster than XLA on a CPU, and needs no compiling for each length.
    xp, keys, sizes = (jnp, amounts, sizes) if seen is None else (np, seen, seen_sizes)
    order = xp.argsort(keys)
    is_new = xp.diff(keys[order]) > TIE * sizes[order][1:]
    if isinstance(amounts, np.ndarray) and isinstance(columns, np.ndarray):
        firsts = np.flatnonzero(np.append(True, is_new))
        merged = np.add.reduceat(columns[order], firsts)
        return amounts[order[firsts]], merged
    group = xp.cumsum(xp.pad(is_new, (1, 0)))
    count = len(order) if seen is None else int(group[-1]) + 1
    amounts, columns = jnp.asarray(amounts)[order], jnp.asarray(columns)[order]
    add_up = lambda x: jax.ops.segment_sum(x, group, count)
    merged = add_up(columns)
    firsts = jnp.minimum(searchsorted(group, jnp.arange(count)), len(order) - 1)
    # A merged amount moves with the mean of those that it stands for.
    weights = ratio(columns[:, 0], merged[group, 0])
    return amounts[firsts] + add_up(drift_of(weights, amounts - amounts[firsts][group])), merged
