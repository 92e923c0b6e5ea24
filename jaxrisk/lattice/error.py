"""Estimate a grid's error from how VaR and TVaR change when its step is doubled."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.rows import Rows
from jaxrisk.numerics.arithmetic import ratio

_USUAL_TAILS = (0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001)
_CLEAR_OF_ZERO = 0.95


def chance_of_a_loss(rows: Rows) -> Array:
    return 1 - rows.probs[0] + rows.spread(jnp.zeros((), int))


def checked_tails(rows: Rows, level: Array) -> Array:
    """The upper tails, from the median to `level`, at which a grid is checked.

    Just above an atom at zero VaR is so small that no grid holds its relative error. The ladder
    keeps clear of that stretch, except at the levels in common use.
    """
    last = 1 - level
    ladder = jnp.geomspace(0.5, last, 48)
    positive = chance_of_a_loss(rows)
    ladder = jnp.minimum(ladder, _CLEAR_OF_ZERO * positive)
    return jnp.maximum(jnp.concatenate([ladder, jnp.array(_USUAL_TAILS), last[None]]), last)


@jax.jit
def doubling_error(fine: Rows, coarse: Rows, level: Array) -> tuple[Array, Array]:
    """The largest relative change, and the least positive VaR among those compared.

    The change is about three times the error of a smooth law, and about equal to it at worst.
    It is infinite if the grid does not reach `level`.
    """
    tails = checked_tails(fine, level)
    ours, theirs = (jnp.stack([r.quantile(tails), r.tail_integral(tails)]) for r in (fine, coarse))
    change = ratio(jnp.abs(ours - theirs), jnp.maximum(ours, theirs))
    worst = jnp.max(jnp.where(jnp.isinf(ours), 0.0, change))
    least = jnp.min(jnp.where(ours[0] > 0, ours[0], jnp.inf))
    return jnp.where(fine.probs[-1] > 1 - level, jnp.inf, worst), least
