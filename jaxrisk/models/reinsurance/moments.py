"""The higher moments of a reinsured total, from a table of it.

Aggregate terms change a sum over claims by a bounded amount. That sum's own moments are exact, so
the same table of it shows what rounding adds to them, and what the far tail takes away.
"""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.tables.rows import cgf_rests_on_tail
from jaxrisk.lattice.tabulate import tabulate
from jaxrisk.models.base import Model
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.arithmetic import ratio, root, times
from jaxrisk.numerics.special.saddle_point import log_mean_exp


def reach_of(model: Model) -> Array:
    """An amount well into the tail. Variance over mean is about the size of a large claim."""
    mean, var = lax.stop_gradient((model._mean(), model._var()))
    return jnp.where(var < jnp.inf, mean + 12 * root(var) + 12 * ratio(var, mean), jnp.inf)


def _round_above(step: Array) -> Array:
    """A step that divides round amounts, so that atoms at a kink of the terms stay on it."""
    steps = 10.0 ** jnp.floor(jnp.log10(step)) * jnp.array([1, 1.25, 2, 2.5, 4, 5, 10])
    return steps[(steps >= step).argmax()]


@final
class TabledMoments(eqx.Module):
    """`shares` are each line's of each row, or a single 1. `plain` is the sum over claims."""

    values: Array
    probs: Array
    shares: Array
    plain: Model
    cov_with_total: Array
    third_cumulant: Array
    error: Array

    @staticmethod
    def of(model: Model, plain: Model, reach: Array, size: int, by_line: bool) -> "TabledMoments":
        step = _round_above(jnp.where((reach > 0) & (reach < jnp.inf), reach, 1.0) / size)
        table, check = (tabulate(x, step, size, "mean", "fft") for x in (model, plain))
        values, probs = jnp.minimum(table.rows.values, 1e90), table.rows.probs
        parts = jnp.minimum(table.parts(), 1e90) if by_line else jnp.ones((1, 1))
        shares = ratio(parts, parts.sum(axis=1, keepdims=True), 1 / parts.shape[1])
        central = lambda k, x, p: p @ (x - p @ x) ** k
        own = jnp.minimum(check.rows.values, 1e90), check.rows.probs

        amounts = (probs * values)[:, None] * shares
        cov = (values - probs @ values) @ amounts
        missed = jnp.where(plain._var() < jnp.inf, plain._var() - central(2, *own), jnp.inf)
        # A tail's variance goes to the lines as its amounts do, and that of rounding as theirs.
        sizes = jnp.where(
            missed > 0, amounts[-1] + 1e-30 * amounts.sum(axis=0), amounts.sum(axis=0)
        )
        cov += times(ratio(sizes, sizes.sum()), missed)
        third = central(3, values, probs) + plain._third_cumulant() - central(3, *own)
        return TabledMoments(values, probs, shares, plain, cov, third, table.error)

    def cgf(self, t: Array) -> Array:
        """It holds where the entries of `t` are equal, and to first order around there."""
        diverges = self._diverges(t.max())
        exponents = self.values * (
            self.shares @ jnp.where(diverges, 0.0, t[: self.shares.shape[1]])
        )
        return jnp.where(diverges, jnp.inf, log_mean_exp(self.probs, exponents))

    def _diverges(self, t: Array) -> Array:
        plain, t = lax.stop_gradient((self.plain, t))
        return plain._cgf(t) == jnp.inf

    def doubt(self) -> Any:
        return Doubt.FRAILTY.when(self.error > 1e-6)

    def doubt_of_cgf(self, t: Array) -> Any:
        """Whether the answer rests on the last row, or on the faintest."""
        is_far = cgf_rests_on_tail(
            self.values, self.probs, t, jnp.maximum(4 * self.probs[-1], 1e-13)
        )
        is_far &= ~self._diverges(t)
        return jnp.maximum(self.doubt(), Doubt.FAR_TAIL.when(is_far))
