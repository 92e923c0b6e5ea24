"""A reinsured total on a grid, and its split by line."""

from collections.abc import Callable
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.printable import with_fields
from jaxrisk.lattice.form import Costly, GridForm, Lattice, LineTransforms, Reader
from jaxrisk.models.lines import as_the_means
from jaxrisk.models.total_form import TotalForm


@final
class ByTreatyForm(GridForm):
    """A sum over claims, each of whose lattices has a `marked` part for each treaty."""

    form: GridForm
    line_means: Array

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None:
            return self.total_transform(read, None)
        weighed = lambda law: with_fields(law, marked=law.marked.weighed(marks))
        return self.form.map_lattices(weighed).total_transform(read, jnp.ones(()))

    def total_transform(self, read: Reader, mark: Array | None) -> Array:
        whole = self.form.map_lattices(partial(with_fields, marked=None))
        return whole.total_transform(read, mark)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        return as_the_means(self.form.line_sums(read).sum(), self.line_means)


@final
class JointForm(TotalForm, Costly):
    """The total came from a `JointLaw`."""

    is_quadratic: bool = eqx.field(static=True)

    def largest_size(self) -> int:
        return 2**14 if self.is_quadratic else super().largest_size()

    def line_transforms(self, read: Reader) -> LineTransforms | None:
        """One line at a time.

        A reverse pass costs as much as three lines, and might keep each of thousands of states.
        """
        if self.line_means is None or (model := self.model) is None:
            return None
        if (lines := len(self.line_means)) > 3 and not self.is_quadratic:
            return None

        def slope(marked: Callable[[Array], Array]) -> Array:
            return jax.jvp(marked, (jnp.zeros(()),), (jnp.ones(()),))[1]

        of_part = lambda part: slope(partial(read, with_fields(self.total, marked=part)))
        of_line = lambda marks: of_part(model._marked(self.total, self.rule, marks))
        return LineTransforms(lax.map(of_line, jnp.eye(lines)), jnp.arange(lines))


def on_support(amounts: Array, law: Lattice) -> Array:
    """`amounts`, each at the nearest point where `law`, which was rounded otherwise, has mass."""
    masses, index = lax.stop_gradient(law.masses()), jnp.arange(len(amounts))
    has_mass = masses > 1e-13 * (masses + lax.stop_gradient(law.survival)) + 1e-17
    before = lax.cummax(jnp.where(has_mass, index, -len(index)))
    after = lax.cummin(jnp.where(has_mass, index, 2 * len(index)), reverse=True)
    nearest = jnp.where(index - before <= after - index, before, after)
    return jnp.zeros_like(amounts).at[jnp.clip(nearest, 0, len(index) - 1)].add(amounts)
