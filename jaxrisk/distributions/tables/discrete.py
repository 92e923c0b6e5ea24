"""A law on finitely many amounts."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.distributions.base import Quantiles
from jaxrisk.distributions.counts.base import Countable, log_one_plus
from jaxrisk.distributions.inversion import AtomQuantiles
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.scores import scored
from jaxrisk.distributions.tables.base import Table, merge_ties
from jaxrisk.distributions.tables.rows import LEVEL_SLACK, Rows
from jaxrisk.numerics.checks import (
    NON_NEGATIVE,
    WHOLE,
    Numbers,
    as_column,
    as_probabilities,
    as_sample,
)
from jaxrisk.numerics.labels import aligned
from jaxrisk.numerics.loops.stacking import Stacks, weighted_sum
from jaxrisk.numerics.random.alias_method import AliasTable
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.sums import sums_before
from jaxrisk.numerics.tracing import Tree, known, nan_where, refuse_gradient, value_of
from jaxrisk.programs import on_device


class Discrete(Table, Countable):
    """The law that takes each of `values`, none negative, with its entry of `probs`.

    The values are sorted and equal ones merged. If they are whole numbers, the law can also be
    the count of a `Compound`.

    >>> from jaxrisk import Discrete
    >>> print(Discrete([100, 500], [0.9, 0.1]).mean())
    140.0
    """

    values: Array = eqx.field(metadata={"held": True})
    probs: Array = eqx.field(metadata={"chance": NON_NEGATIVE})

    def __init__(self, values: Numbers, probs: Numbers) -> None:
        probs = aligned(probs, values, "Discrete's values and probs")
        values = as_column("Discrete's values", values)
        probs = as_probabilities("Discrete's probs", probs)
        if len(values) != len(probs):
            raise ValueError(f"Discrete has {len(values)} values but {len(probs)} probs")
        NON_NEGATIVE.check("Discrete's values", values)
        distinct, merged = merge_ties(values, probs[:, None])
        self.values, self.probs = on_device(distinct), on_device(merged[:, 0])
        if known(values) is None:
            self.probs = nan_where(~NON_NEGATIVE.holds(values).all(), self.probs)

    @staticmethod
    def from_sample(x: Numbers) -> "Discrete":
        """The law that gives each observation in `x` the same weight."""
        sample = as_sample(x)
        NON_NEGATIVE.check("the sample's values", sample)
        return Discrete(sample, np.full(len(sample), 1 / len(sample)))

    def _replaced(self, values: Array, probs: Array) -> "Discrete":
        """A law with these sorted arrays, unchecked."""
        return with_fields(self, values=values, probs=probs)

    def _terms(self) -> int:
        return len(self.values)

    def _padded(self, widths: tuple[int, int]) -> "Discrete":
        return self._replaced(jnp.pad(self.values, widths, "edge"), jnp.pad(self.probs, widths))

    def _rows(self) -> Rows:
        return Rows.of_atoms(self.values, self.probs)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        target = jnp.maximum(lower * (1 - LEVEL_SLACK), 1e-307)
        from_below = self.values[searchsorted(sums_before(self.probs)[1:], target)]
        return jnp.where(lower < upper, from_below, self._rows().quantile(upper))

    def _scaled(self, c: Array) -> "Discrete":
        return self._replaced(self.values * c, self.probs)

    def _as_count(self) -> "Discrete":
        values = WHOLE.check("the values of a Discrete count", self.values)
        values = refuse_gradient(values, "the values of a count are whole numbers")
        return self._replaced(values, nan_where(jnp.isnan(values).any(), self.probs))

    def _exposed(self, exposure: Array) -> Countable:
        """Only the zero of a zero-inflated count has a mean that can be scaled."""
        if len(self.values) > 1 or np.any(known(self.values)):
            return super()._exposed(exposure)
        return self._replaced(self.values, nan_where(self.values != 0, self.probs))

    def _pgf1p(self, w: Array) -> Array:
        return self._mgf(log_one_plus(w))

    def _mgf(self, w: Array) -> Array:
        power = lambda value: jnp.where(value > 0, elementary.exp(value * w), 1.0)
        return weighted_sum(power, self.probs, self.values)

    def _atom_amounts(self, least: float) -> np.ndarray:
        values, probs = value_of(self.values), value_of(self.probs)
        return values[probs > least]

    def _for_quantiles(self) -> Quantiles:
        return AtomQuantiles.of(self.values, self.probs)

    @scored
    def _sampler(self) -> Sampler:
        return Partial(_draw, self.values, AliasTable.of(self.probs))


def _draw(values: Array, table: AliasTable, stream: Stream, n: int) -> Array:
    return take(values, table.draw(stream, n))


def with_lists_padded(tree: Tree) -> Tree:
    """Pad the laws in `tree` that are lists of terms to a few lengths, so that they stack."""
    is_list = lambda node: hasattr(node, "_padded")
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda x: is_list(x) or isinstance(x, Stacks))
    lengths = sorted(node._terms() for node in nodes if is_list(node))
    longest = {length.bit_length() // 4: length for length in lengths}

    def padded(law: Any) -> Any:
        extra = longest[law._terms().bit_length() // 4] - law._terms()
        return law._padded((0, extra)) if extra else law

    return structure.unflatten(padded(node) if is_list(node) else node for node in nodes)


def stacked(laws: Sequence[Any] | Stacks[Any]) -> Stacks[Any]:
    return laws if isinstance(laws, Stacks) else Stacks.of(with_lists_padded(laws))
