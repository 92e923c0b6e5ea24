"""The higher moments of a reinsured total, from a table of it.

Aggregate terms change a sum over claims by a bounded amount. That sum's own moments are exact, so
the same table of it shows what rounding adds to them, and what the far tail takes away.
"""

from typing import final

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.derived.segments import Atoms
from jaxrisk.lattice.tabulate import tabulate
from jaxrisk.models.base import ExactModel
from jaxrisk.models.reinsurance.under_terms import UnderTerms
from jaxrisk.numerics.accuracy import Doubt, Figure, worst
from jaxrisk.numerics.arithmetic import ratio, root, times
from jaxrisk.programs import Module


def reach_of(model: ExactModel) -> Array:
    """An amount well into the tail. Variance over mean is about the size of a large claim."""
    mean, var = lax.stop_gradient((model._mean(), model._var()))
    return jnp.where(var < jnp.inf, mean + 12 * root(var) + 12 * ratio(var, mean), jnp.inf)


def step_for(reach: Array, size: int) -> Array:
    """One that divides round amounts, so that atoms at a kink of the terms stay on it."""
    least = jnp.where((reach > 0) & (reach < jnp.inf), reach, 1.0) / size
    steps = 10.0 ** jnp.floor(jnp.log10(least)) * jnp.array([1, 1.25, 2, 2.5, 4, 5, 10])
    return steps[(steps >= least).argmax()]


@final
class TabledMoments(Module):
    """`shares` are each line's of each row, or a single 1. The gross is the sum over claims."""

    tables: UnderTerms
    shares: Array
    covariances: Array
    third_cumulant: Array
    error: Array

    @staticmethod
    def of(
        model: ExactModel, plain: ExactModel, step: Array, size: int, by_line: bool
    ) -> "TabledMoments":
        table, check = (tabulate(x, step, size, "mean", "fft") for x in (model, plain))
        after, before = (
            Atoms(jnp.minimum(x.rows.values, 1e90), x.rows.probs) for x in (table, check)
        )
        tables, (values, probs) = UnderTerms(after, before, plain, 1.0), after
        parts = jnp.minimum(table.parts(), 1e90) if by_line else jnp.ones((1, 1))
        shares = ratio(parts, parts.sum(axis=1, keepdims=True), 1 / parts.shape[1])
        amounts, missed = (probs * values)[:, None] * shares, tables.missed(2)
        # A tail's variance goes to the lines as its amounts do, and that of rounding as theirs.
        sizes = jnp.where(
            missed > 0, amounts[-1] + 1e-30 * amounts.sum(axis=0), amounts.sum(axis=0)
        )
        cov = (values - probs @ values) @ amounts + times(ratio(sizes, sizes.sum()), missed)
        return TabledMoments(tables, shares, cov, tables.cumulant(3), table.error)

    def _cov_with_total(self) -> Array:
        return self.covariances

    def _third_cumulant(self) -> Array:
        return self.third_cumulant

    def _joint_cgf(self, t: Array) -> Figure:
        """It holds where the entries of `t` are equal, and to first order around there."""
        exponents = self.tables.after.values * (self.shares @ t[: self.shares.shape[1]])
        # Rounding many claims adds a spread that is nearly normal.
        rounding = jnp.minimum(self.tables.missed(2), 0) * t.mean() ** 2 / 2
        faint = jnp.maximum(4 * self.tables.after.probs[-1], 1e-13)
        cgf, doubt = self.tables.cgf(t.max(), faint, exponents=exponents)
        return Figure(cgf + rounding, worst(doubt, self._doubt_of_cumulant(2)))

    def _doubt_of_cumulant(self, order: int) -> Array:
        return Doubt.FRAILTY.when(self.error > 1e-6)
