"""A model on a grid whose total is already one lattice."""

from collections.abc import Callable
from typing import Protocol

import equinox as eqx
from jax import Array

from jaxrisk.lattice.form import GridForm, Lattice, Marked, Reader, Rule
from jaxrisk.models.lines import as_the_means


class Splits(Protocol):
    def _marked(self, total: Lattice, rule: Rule, marks: Array) -> Marked:
        """The part of the total that is the sum of marks[i] times line i."""
        ...


class TotalForm(GridForm):
    """One lattice. With several lines, `model._marked` splits it, but only when that is read."""

    total: Lattice
    line_means: Array | None
    model: Splits | None
    rule: Rule = eqx.field(static=True)

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None or self.model is None:
            return self.total.transform(read, marks)
        return 1 + self.total.read_marked(self.model._marked(self.total, self.rule, marks), read)

    def total_transform(self, read: Reader, mark: Array | None) -> Array:
        return 1 + read(self.total, mark)

    def total_transform_minus_one(self, read: Reader, mark: Array | None) -> Array:
        return read(self.total, mark)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        whole = read(self.total)
        return whole[None] if self.line_means is None else as_the_means(whole, self.line_means)
