"""A reinsured total on a grid: one lattice, whose split by line is found only when it is read."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.loss import with_fields
from jaxrisk.lattice.discretization import Rule
from jaxrisk.lattice.form import Costly, GridForm, Lattice, Reader
from jaxrisk.numerics.arithmetic import ratio, times
from jaxrisk.numerics.tracing import tangent_only


class TotalForm(GridForm):
    """With several lines, `line_means` are theirs and `model._line_amounts` splits the `total`."""

    total: Lattice
    line_means: Array | None
    model: Any
    rule: Rule = eqx.field(static=True)

    def transform(self, read: Reader, marks: Array | None) -> Array:
        if marks is None or self.model is None:
            return self.total.transform(read, marks)
        amounts = self.model._line_amounts(self.total, self.rule, marks)
        return 1 + self.total.read_with(amounts, read)

    def total_transform(self, read: Reader, mark: Array | None) -> Array:
        return 1 + read(self.total, mark)

    def total_transform_minus_one(self, read: Reader, mark: Array | None) -> Array:
        return read(self.total, mark)

    def line_sums(self, read: Callable[[Lattice], Array]) -> Array:
        whole = read(self.total)
        if self.line_means is None:
            return whole[None]
        is_endless = self.line_means == jnp.inf
        sizes = jnp.where(is_endless.any(), is_endless, self.line_means)
        shared = times(ratio(sizes, sizes.sum(), 1 / len(sizes)), whole)
        return jnp.where(whole == jnp.inf, self.line_means, shared)


@final
class JointForm(TotalForm, Costly):
    """The total came from a `JointLaw`."""

    is_quadratic: bool = eqx.field(static=True)

    def largest_size(self) -> int:
        return 2**14 if self.is_quadratic else super().largest_size()


def moves(law: Lattice) -> Array:
    """Zeros, whose derivative is E[dS; S = point]: the atoms' drift, and the flow of the rest."""
    flow = tangent_only(law.step * law.survival) / 2
    flows = (flow + jnp.pad(flow[:-1], (1, 0))).at[0].set(0.0).at[1].add(flow[0])
    return flows if law.drift is None else flows + law.drift


def on_support(amounts: Array, law: Lattice) -> Array:
    """`amounts`, each at the nearest point where `law`, which was rounded otherwise, has mass."""
    masses, index = lax.stop_gradient(law.masses()), jnp.arange(len(amounts))
    has_mass = masses > 1e-13 * (masses + lax.stop_gradient(law.survival)) + 1e-17
    before = lax.cummax(jnp.where(has_mass, index, -len(index)))
    after = lax.cummin(jnp.where(has_mass, index, 2 * len(index)), reverse=True)
    nearest = jnp.where(index - before <= after - index, before, after)
    return jnp.zeros_like(amounts).at[jnp.clip(nearest, 0, len(index) - 1)].add(amounts)


def with_flow(law: Lattice) -> Lattice:
    """The same law, in which only peaks drift. The rest of the mass flows from point to point.

    A line that drifts keeps its order among other lines' totals, which would hide a part of the
    slope of their shares.
    """
    masses, atoms, drift = *lax.stop_gradient((law.masses(), law.atoms)), jnp.asarray(law.drift)
    around = jnp.pad(masses, 2)
    peaks = 1 - ratio(jnp.maximum(around[:-4], around[4:]), masses, 1.0)
    staying = jnp.clip(jnp.maximum(ratio(atoms, masses), peaks), 0, 1)
    flow = drift * (1 - staying) / 2
    flows = (flow + jnp.pad(flow[1:], (0, 1))).at[0].add(flow[0])
    own = {"survival": law.survival + flows / law.step, "excess": law.excess + flow[-1]}
    return with_fields(law, drift=drift * staying, **own)
