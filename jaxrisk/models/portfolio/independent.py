"""Independent lines on a grid, whose transforms multiply."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.lattice.form import GridForm, Lattice, Reader
from jaxrisk.lattice.recursions import convolve
from jaxrisk.numerics.loops.stacking import Stacks


class IndependentForm(GridForm):
    lines: Stacks[GridForm]

    def transform(self, read: Reader, marks: Array | None) -> Array:
        def times_line(product: Array, line: GridForm, i: Array) -> Array:
            return product * line.total_transform(read, None if marks is None else marks[i])

        points = jax.eval_shape(lambda line: line.total_transform(read, None), self.lines.first())
        return self.lines.fold(times_line, jnp.ones(points.shape, points.dtype))

    def cgf(self, read: Reader) -> Array:
        return self.lines.collect(lambda line, _: line.cgf(read)).sum(axis=0)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return self.lines.collect(lambda line, _: line.line_sums(read).sum())

    def recurse(self) -> Array:
        size = self.lattices()[0].survival.shape[-1]
        nothing = jnp.zeros(size).at[0].set(1.0)
        return self.lines.fold(lambda total, line, _: convolve(total, line.recurse()), nothing)
