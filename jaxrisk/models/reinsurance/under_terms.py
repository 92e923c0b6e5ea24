"""The moments of a total under terms, from a table of it and one of the total before them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.derived.segments import Atoms
from jaxrisk.distributions.moments import Moments
from jaxrisk.distributions.tables.rows import cgf_rests_on_tail
from jaxrisk.numerics.accuracy import NO_DOUBT, Doubt, Figure
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.special.saddle_point import log_mean_exp


class UnderTerms(NamedTuple):
    """The `gross` moments are exact, so they show what a table's end and its rounding have cost.

    Attributes:
        after, before: the tables after the terms and before them.
        slope: that of the terms far out, which passes that cost on.
    """

    after: Atoms
    before: Atoms
    gross: Moments
    slope: Array | float

    def cumulant(self, order: int, is_short: Array | bool = True) -> Array:
        """The second or the third. `is_short` says that the tables may lack a part of it."""
        return central(self.after, order) + self.missed(order, is_short)

    def missed(self, order: int, is_short: Array | bool = True) -> Array:
        exact = self.gross._var() if order == 2 else self.gross._third_cumulant()
        gap = jnp.where(exact < jnp.inf, exact - central(self.before, order), jnp.inf)
        return times(self.slope**order, jnp.where(is_short & (self.slope > 0), gap, 0.0))

    def cgf(
        self, t: Array, tail: Array | float, rtol: float = 1e-5, exponents: Array | None = None
    ) -> Figure:
        """It is doubted if it rests on the rows within this last `tail`.

        With `exponents`, those stand in each row for t times its value.
        """
        gross, after, held = lax.stop_gradient((self.gross, self.after, t))
        far = gross._cgf(held * lax.stop_gradient(self.slope))
        diverges = (far.value == jnp.inf) & (far.doubt == NO_DOUBT)
        exponents = t * self.after.values if exponents is None else exponents
        finite = log_mean_exp(self.after.probs, jnp.where(diverges, 0.0, exponents))
        is_unsure = cgf_rests_on_tail(*after, held, tail, rtol) & ~diverges
        return Figure(jnp.where(diverges, jnp.inf, finite), Doubt.FAR_TAIL.when(is_unsure))


def central(table: Atoms, order: int) -> Array:
    values = jnp.minimum(table.values, 1e90)
    return table.probs @ (values - table.probs @ values) ** order
