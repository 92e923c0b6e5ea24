"""The form that a model takes on a grid, where every amount is a whole number of steps."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, Self, final

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.tracing import map_nodes, nodes_of
from jaxrisk.programs import Module

Rule = Literal["mean", "round", "upper", "lower", "atoms"]
"""The last is not for users. It is the mean rule, but each atom goes whole to the nearest point."""

Reader = Callable[["Lattice", Array | None], Array]
"""Gives E[z**X] - 1 for a lattice law at the reader's own points z.

Its second argument is the mark t of the law's line, or None. To first order, a marked law has its
masses multiplied by exp(t x), so a derivative in t gives E[X_i; S = s].
"""


class Costly(Module):
    """A part of a form that repeats the work of a transform in each of hundreds of states."""

    def largest_size(self) -> int:
        """That of a grid which is chosen for it."""
        return 2**18

    def trimmed(self) -> Self:
        """Without any room that its known values turn out not to need."""
        return self


class LineTransforms(NamedTuple):
    """E[X_i z**S]. Line i has the row `numbers[i]`, which other lines may share."""

    rows: Array
    numbers: Array

    def by_line(self, read: Callable[[Array], Array]) -> Array:
        """What `read` makes of the rows, for each line."""
        return read(self.rows)[self.numbers]


class GridForm(Module):
    """A model on a grid. It knows how the transforms of its lattice laws combine."""

    @abstractmethod
    def transform(self, read: Reader, marks: Array | None) -> Array:
        """E[z**S] at the reader's points, with one mark for each line."""

    @abstractmethod
    def line_sums(self, read: Callable[["Lattice"], Array]) -> Array:
        """For each line, the expected sum over its claims of a mean that `read` gives."""

    def cgf(self, read: Reader) -> Array:
        """The log of the transform at real points, or a bound on it where that has no digits."""
        return jnp.log1p(jnp.maximum(self.total_transform_minus_one(read, None), 1e-12 - 1))

    def slopes(self, read: Reader, cotangent: Array) -> Array:
        """The slope in each line's mark, at zero, of the real part of `cotangent @ transform`."""
        marks = jnp.zeros(jax.eval_shape(self.means).shape)
        return jax.vjp(lambda marks: self.transform(read, marks), marks)[1](cotangent)[0]

    def line_transforms(self, read: Reader) -> LineTransforms | None:
        """The transform's slope in each mark, if all of them cost no more than `slopes` would."""
        return None

    def recurse(self) -> Array:
        """The masses of the total on the grid, with no Fourier transform."""
        raise ValueError(
            "method='recursion' needs independent lines, and a Poisson, Binomial or "
            "NegativeBinomial count in each; use method='fft'"
        )

    def means(self) -> Array:
        return self.line_sums(Lattice.mean)

    def total_transform(self, read: Reader, mark: Array | None) -> Array:
        """The transform, when all the lines count as one."""
        lines = jax.eval_shape(lambda: self.line_sums(lambda _: jnp.zeros(()))).shape
        return self.transform(read, None if mark is None else jnp.full(lines, mark))

    def transform_minus_one(self, read: Reader, marks: Array | None) -> Array:
        return self.transform(read, marks) - 1

    def total_transform_minus_one(self, read: Reader, mark: Array | None) -> Array:
        return self.total_transform(read, mark) - 1

    def lattices(self) -> list["Lattice"]:
        return nodes_of(self, Lattice)

    def map_lattices(self, change: Callable[["Lattice"], "Lattice"]) -> "GridForm":
        return map_nodes(change, self, Lattice)

    def with_parts_trimmed(self) -> "GridForm":
        return map_nodes(lambda part: part.trimmed(), self, Costly)

    def is_exact(self) -> Array:
        return jnp.stack([law.exact.all() for law in self.lattices()]).all()

    def costly_parts(self) -> list[Costly]:
        return nodes_of(self, Costly)

    def is_costly(self) -> bool:
        return bool(self.costly_parts())

    def quadrature_error(self) -> Array | None:
        """The largest error that any integral behind this form may leave in a probability."""
        errors = [form.worst_error() for form in nodes_of(self, Approximate)]
        return jnp.stack(errors).max() if errors else None


class WithGridForm(Module):
    """What `on_grid` takes, besides a distribution."""

    @abstractmethod
    def _on_grid(self, step: Array, size: int, rule: Rule) -> GridForm: ...


class SameTotal(GridForm):
    """A form whose total is that of another."""

    form: GridForm

    def cgf(self, read: Reader) -> Array:
        return self.form.cgf(read)

    def total_transform_minus_one(self, read: Reader, mark: Array | None) -> Array:
        return self.form.total_transform_minus_one(read, mark)

    def recurse(self) -> Array:
        return self.form.recurse()


@final
class Approximate(SameTotal):
    """A form that rests on a quadrature, with the `error` which that may leave in a probability."""

    error: Array

    def worst_error(self) -> Array:
        within = self.form.quadrature_error()
        return self.error.max() if within is None else jnp.maximum(self.error.max(), within)

    def transform(self, read: Reader, marks: Array | None) -> Array:
        return self.form.transform(read, marks)

    def slopes(self, read: Reader, cotangent: Array) -> Array:
        return self.form.slopes(read, cotangent)

    def line_transforms(self, read: Reader) -> LineTransforms | None:
        return self.form.line_transforms(read)

    def line_sums(self, read: Callable[["Lattice"], Array]) -> Array:
        return self.form.line_sums(read)


class Marked(NamedTuple):
    """What a mark multiplies, for a part Y of an amount X.

    Attributes:
        amounts: E[Y; X = point].
        drift: zeros, with any slope of that which `amounts` lack.
        products: zeros, whose slope is E[Y dX; X = point] as atoms move.
    """

    amounts: Array
    drift: Array
    products: Array

    def weighed(self, marks: Array) -> "Marked":
        """The sum of parts that are stacked on the last axis but one."""
        return Marked(*(marks @ x for x in self))


@final
class Lattice(GridForm):
    """One law, rounded to multiples of `step`.

    Attributes:
        survival: P(X > k step) at each grid point. The last entry is the mass beyond the grid.
        excess: E[max(X - end, 0)], where the grid's end is one step past its last point.
        atoms: the mass that lay exactly on each point before rounding. A law whose only atom is
            at zero has one entry.
        exact: whether nothing on the grid was rounded.
        drift: zeros, whose derivatives say how far the mass at each point truly moves when an
            atom's amount does. It is None for a continuous law. See `drift.py`.
        marked: what a mark multiplies, if that is not the whole law.
    """

    step: Array
    survival: Array
    excess: Array
    atoms: Array
    exact: Array
    drift: Array | None
    marked: Marked | None = None

    def widened(self, others: Sequence["Lattice"]) -> "Lattice":
        """With room for the atoms and drifts that any of the `others` has, so that they stack."""
        atoms = max(law.atoms.shape[-1] for law in others)
        drifts = any(law.drift is not None for law in others)
        drift = jnp.zeros_like(self.survival) if drifts and self.drift is None else self.drift
        padded = jnp.pad(self.atoms, (0, atoms - len(self.atoms)))
        return replace(self, atoms=padded, drift=drift)

    def masses(self) -> Array:
        return -jnp.diff(self.survival, prepend=1.0)

    def under_a_mark(self) -> Marked:
        if self.marked is not None:
            return self.marked
        points = self.step * jnp.arange(len(self.survival))
        drift = jnp.zeros_like(points) if self.drift is None else self.drift
        return Marked(points * self.masses(), drift, points * drift)

    def read_marked(self, marked: Marked, read: Reader) -> Array:
        """What `read` gives under a mark of 1 on a part of this law."""
        return read(replace(self, marked=marked), jnp.ones(()))

    def mean(self) -> Array:
        mean = self.step * self.survival.sum() + self.excess
        return mean if self.drift is None else mean + self.drift.sum()

    def transform(self, read: Reader, marks: Array | None) -> Array:
        return 1 + read(self, None if marks is None else marks[0])

    def total_transform_minus_one(self, read: Reader, mark: Array | None) -> Array:
        return read(self, mark)

    def line_sums(self, read: Callable[["Lattice"], Array]) -> Array:
        return read(self)[None]

    def recurse(self) -> Array:
        return self.masses()
