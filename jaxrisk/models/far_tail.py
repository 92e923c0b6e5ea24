"""A line's table for its moments, much of which may lie where the FFT has only noise.

So a smooth tail takes over, through points that are clear of that noise.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.loss import ExactLoss
from jaxrisk.distributions.printable import with_fields
from jaxrisk.models.multiscale_table import MultiscaleTable
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.masking import in_any_member
from jaxrisk.numerics.roots import count_above
from jaxrisk.numerics.special.elementary import log, log1p
from jaxrisk.numerics.sums import sums_from
from jaxrisk.programs import stage

_POWER_POINTS = 1e-5, 1e-7
_LOGNORMAL_POINTS = 1e-6, 1e-8, 1e-10


def with_far_tail(line: ExactLoss, mean: Array, variance: Array) -> MultiscaleTable:
    """With an infinite `variance`, only a power tail is continued."""
    index, mean, variance = lax.stop_gradient((line._tail_index(), mean, variance))
    std = jnp.where(index < jnp.inf, 0.0, jnp.sqrt(variance))  # a power needs no grid
    return _continued(MultiscaleTable.of(line, std=std), mean, variance)


@stage(runs="once")
def _continued(table: MultiscaleTable, mean: Array, variance: Array) -> MultiscaleTable:
    """With no tail index the shape is a guess, which must show that it mends the variance."""
    rows, is_power = table.rows, table.tail_index < jnp.inf
    error = lambda probs: jnp.abs(probs @ (rows.values - mean) ** 2 - variance)
    is_off = error(rows.probs) > 1e-4 * variance

    def continued() -> tuple[Array, Array]:
        tops = lax.stop_gradient(rows.values + rows.widths / 2)[:-1]
        survival = sums_from(rows.probs)[1:-1]
        power = _power_tail(tops, survival, table.tail_index)
        lognormal = _lognormal_tail(tops - mean, survival)
        tail, is_past = (jnp.where(is_power, *pair) for pair in zip(power, lognormal, strict=True))
        probs = -jnp.diff(tail, prepend=1.0, append=0.0)
        probs = jnp.where(jnp.append(is_past, is_past[-1]), probs, rows.probs)
        is_taken = is_power | (is_off & (error(probs) < error(rows.probs) / 2))
        atoms = jnp.where(is_taken & is_past, 0.0, rows.atoms)
        return jnp.where(is_taken, probs, rows.probs), atoms

    is_needed = in_any_member(is_power | is_off)
    probs, atoms = lax.cond(is_needed, continued, lambda: (rows.probs, rows.atoms))
    return with_fields(table, rows=rows._replace(probs=probs, atoms=atoms))


def _rows_at(survival: Array, chances: tuple[float, ...]) -> Array:
    return jnp.maximum(count_above(survival, jnp.array(chances)) - 1, 0)


def _power_tail(tops: Array, survival: Array, index: Array) -> tuple[Array, Array]:
    """The survival of a Pareto with this index, and where it takes over."""
    near, far = _rows_at(survival, _POWER_POINTS)
    is_heavy = (index < jnp.inf) & (survival[near] > 10 * survival[far])
    index = jnp.where(is_heavy, index, 1.0)
    fall = jnp.where(is_heavy, ratio(survival[far], survival[near]), 0.1)
    rate = ratio(-jnp.expm1(log(fall) / index), tops[far] - tops[near])
    tail = survival[far] * jnp.exp(-index * log1p(rate * jnp.maximum(tops - tops[far], 0)))
    return tail, is_heavy & (tops > tops[far])


def _lognormal_tail(excess: Array, survival: Array) -> tuple[Array, Array]:
    """The same, as a parabola in the logs of the survival and of the `excess` over the mean."""
    rows = _rows_at(survival, _LOGNORMAL_POINTS)
    amounts, chances = excess[rows], survival[rows]
    is_smooth = (amounts[0] > 0) & (chances[:-1] > 10 * chances[1:]).all()
    amounts = jnp.where(is_smooth, amounts, jnp.arange(1.0, 4))
    x, y = log(amounts), log(jnp.where(is_smooth, chances, 1.0))
    slopes = jnp.diff(y) / jnp.diff(x)
    bend = jnp.minimum((slopes[1] - slopes[0]) / (x[2] - x[0]), 0)
    past = log(jnp.maximum(excess / amounts[2], 1))
    tail = chances[2] * jnp.exp(past * (slopes[1] + bend * (past + x[2] - x[1])))
    return tail, is_smooth & (past > 0)
