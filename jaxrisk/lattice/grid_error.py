"""Estimate a grid's error from how VaR, TVaR and their capital change when its step is doubled.

The mean rule's error falls as the square of the step, so the change is about three times the error.
"""

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.sums import sums_from
from jaxrisk.programs import stage

_USUAL_TAILS = (0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001)
_LEVELS = 48
_WIDEST_RANGE = 1000
_LIGHTEST_ATOM = 1e-4  # that is looked for, as a share of the tail that it is in


def chance_of_a_loss(rows: Rows) -> Array:
    return 1 - rows.probs[0] + rows.spread(jnp.zeros((), int))


@stage(runs="once")
def doubling_error(fine: Rows, coarse: Rows, level: Array) -> tuple[Array, Array]:
    """The largest relative change, and the least positive VaR among those compared.

    The change is about three times the error of a smooth law, and about equal to it at worst.
    It is infinite if the grid does not reach `level`.
    """
    last = 1 - level
    spaced = jnp.geomspace(jnp.clip(chance_of_a_loss(fine), last, 0.5), last, _LEVELS + 1)[1:]
    tails = jnp.maximum(jnp.concatenate([spaced, jnp.array(_USUAL_TAILS)]), last)
    # On an atom that rounding has spread, the two grids agree at some level by chance.
    has_atoms, row = len(fine.atoms) > 1, fine.place(tails).row
    shifts = fine.spread(row) * (row > 2) * jnp.array([0, -0.4, 0.4] if has_atoms else [0])[:, None]
    tails = jnp.clip(tails + shifts, last, tails.max())
    ours, theirs = (jnp.stack([r.quantile(tails), r.tail_integral(tails)]) for r in (fine, coarse))
    sizes = jnp.maximum(ours, theirs)
    change = ratio(jnp.abs(ours - theirs), jnp.minimum(sizes, _capitals(fine, sizes, tails)))
    # Just above an atom at zero, VaR is so small that no grid holds its relative error. Only the
    # levels in common use are checked there; VaR at any other gives a warning of its own.
    quantiles = ours[0]
    checked = (jnp.arange(tails.shape[1]) >= _LEVELS) | (
        quantiles >= quantiles.max() / _WIDEST_RANGE
    )
    # So does VaR where the cdf is flat, which no finer step would settle.
    change = change.at[0].multiply(~(fine.is_flat(tails) | coarse.is_flat(tails)))
    worst = jnp.max(jnp.where(checked & ~jnp.isinf(ours), change, 0.0))
    if has_atoms:
        worst = jnp.maximum(worst, _spread_of_atoms(fine, last, quantiles.max() / _WIDEST_RANGE))
    least = jnp.min(jnp.where(checked & (quantiles > 0), quantiles, jnp.inf)[0])
    return jnp.where(fine.probs[-1] > last, jnp.inf, worst), least


def _capitals(rows: Rows, figures: Array, tails: Array) -> Array:
    """What the changes in VaR and in its tail's integral are set against, for capital's sake.

    Capital passes through zero near the median, so it counts as at least that of TVaR 0.75. Only a
    smooth law has so little of it beside VaR, and there the error is a third of the change.
    """
    mean, units = rows.probs @ rows.values, jnp.stack([jnp.ones_like(tails), tails])
    least = jnp.maximum(4 * rows.tail_integral(jnp.asarray(0.25)) - mean, 1e-5 * mean)
    capitals = units * jnp.maximum(jnp.abs(figures / units - mean), least)
    return jnp.where(mean < jnp.inf, 3 * capitals, jnp.inf)


def _spread_of_atoms(rows: Rows, last: Array, smallest: Array) -> Array:
    """How far rounding has spread any atom from the median up, relative to its amount.

    Such an atom is a peak a few rows wide, and may lie between the levels that are compared.
    """
    masses = jnp.pad(rows.spread(jnp.arange(len(rows.probs))), 2)
    spread, tails = masses[2:-2], sums_from(rows.probs)
    peaks = 1 - ratio(jnp.maximum(masses[:-4], masses[4:]), spread, 1.0)
    counts = (tails[:-1] >= last) & (tails[1:] <= 0.5) & (spread > _LIGHTEST_ATOM * tails[:-1])
    counts &= rows.values > jnp.maximum(smallest, 2.5 * rows.widths)
    return jnp.where(counts, peaks * ratio(rows.widths, rows.values), 0.0).max()
