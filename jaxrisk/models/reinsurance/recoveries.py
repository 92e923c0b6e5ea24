"""What treaties pay: on average, from the law of each one's sum T.

A treaty pays its share of min(T, L + A) - min(T, L). Each line has a part of that in proportion to
its part of T.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.derived.ramp import Tower, overlap
from jaxrisk.distributions.loss import Loss, map_claims
from jaxrisk.lattice.many_claims import Body
from jaxrisk.lattice.tabulate import ANYWHERE, tabulate
from jaxrisk.models.base import ExactModel
from jaxrisk.models.events.claim_table import ramped
from jaxrisk.models.reinsurance.treaty import Programme
from jaxrisk.numerics.arithmetic import ratio, times

SIZES = 2**16, 2**18, 2**20, 2**22
NOISE = 1e-13  # in a limited mean, as a share of its limit

_ROUND = 25200, 3600, 120, 1  # with so many divisors, round amounts lie on the grid too


def under(model: Loss, ramp: Tower, by_line: bool = True) -> ExactModel:
    """The model of the sum of `ramp` of each claim."""
    return map_claims(model, lambda claim, has_lines: ramped(claim, has_lines and by_line, ramp))


def in_layer(model: Loss, treaty: Programme, by_line: bool = True) -> ExactModel:
    """The model of one treaty's T."""
    ramp = Tower.of_layers(0.0, jnp.ones(1), treaty.attachments[None], treaty.limits[None])
    return under(model, ramp, by_line)


def dividing(limit: Array, step: Array, rounder: tuple[int, ...] = (1,)) -> Array:
    """`step` or a little more, such that the atoms at multiples of `limit` stay on the grid.

    The steps in a limit are a multiple of the largest of `rounder` that they can be.
    """
    choices = jnp.floor(limit / step * (1 + 1e-12) / np.array(rounder)) * np.array(rounder)
    parts = choices[(choices > 0).argmax()]
    return lax.stop_gradient(jnp.where((parts >= 1) & (parts < 1e15), limit / parts, step))


class Fineness(NamedTuple):
    """The points of each table of T, and a factor on its usual step."""

    points: int
    factor: Array | float = 1.0


def limited_means(layer: ExactModel, limit: Array, amounts: Array, fineness: Fineness) -> Array:
    """Each line's part of E[min(T, d)], with a row for each of the `amounts` d."""
    (points, factor), body = fineness, Body.of(layer)
    means = layer._means()
    scale = lax.stop_gradient(jnp.minimum(means.sum(), limit))
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1.0)

    def at(amount: Array) -> Array:
        is_inside = (amount > 0) & (amount < jnp.inf)
        cap = jnp.where(is_inside, amount, scale)
        # The lines' parts depend on how far past the cap T goes, and the total does not.
        end = jnp.clip(4 * means.sum() + 12 * limit, 2 * cap, (2 if len(means) == 1 else 32) * cap)
        length = jnp.where(body.origin > 0, 2 * body.length_to(cap), end)
        step = dividing(jnp.where(limit < jnp.inf, limit, cap), factor * length / points, _ROUND)
        table = tabulate(layer, step, points, "mean", "fft", ANYWHERE)
        # From zero, the mean rises with the chance of any loss.
        _, any_loss, limited, _ = table.rows.split(jnp.stack([jnp.zeros(()), cap]))
        total = jnp.where(is_inside, limited[1], jnp.where(amount > 0, 0.0, amount) * any_loss[0])
        if len(means) == 1:
            shares = jnp.ones(1)
        else:
            values = jnp.minimum(table.rows.values, 1e300)
            kept = jnp.minimum(values, jnp.where(is_inside, cap, step / 2))
            shares = table.weigh_parts(ratio(kept, values), jnp.ones(()))
            shares = ratio(jnp.where(means < jnp.inf, shares, 0.0), shares.sum())
        return jnp.where(amount < jnp.inf, total * shares, means)

    return lax.map(at, amounts)


def mean_split(
    model: Loss, terms: Programme, aggregated: tuple[int, ...], fineness: Fineness
) -> tuple[Array, Array]:
    """The mean of each line's net, and of what each treaty, a row, pays for it."""
    kept = under(model, terms.kept())._means()
    sums = lax.map(lambda treaty: in_layer(model, treaty)._means(), terms)
    paid, unpaid = sums, jnp.zeros_like(sums)

    def of_treaty(j: Array) -> tuple[Array, Array]:
        treaty = terms.entry(j)
        ends = jnp.stack([treaty.deductibles, treaty.deductibles + treaty.covers])
        low, high = limited_means(in_layer(model, treaty), treaty.limits, ends, fineness)
        past = jnp.where(ends[1] < jnp.inf, sums[j] - jnp.where(high < jnp.inf, high, 0.0), 0.0)
        return _not_negative(high - low), low + _not_negative(past)

    if aggregated:
        places = jnp.array(aggregated)
        of_treaties = lax.map(of_treaty, places)
        paid, unpaid = paid.at[places].set(of_treaties[0]), unpaid.at[places].set(of_treaties[1])
    shares = terms.shares[:, None]
    return kept + times(shares, unpaid).sum(axis=0), times(shares, paid)


def noise_in_payments(terms: Programme) -> Array:
    return NOISE * (terms.deductibles + jnp.where(terms.covers < jnp.inf, terms.covers, 0.0))


def _not_negative(x: Array) -> Array:
    return jnp.where(x < 0, 0.0, x)


def first_premium(model: Loss, treaty: Programme, rates: Array, fineness: Fineness) -> Array:
    """The P for which P (1 + the sum of rates[k] E[R_k] / limit) is the mean payment.

    R_k is the cover that reinstatement k restores. Spare `rates` are zero.
    """
    limit, cover = treaty.limits, treaty.covers
    restored = overlap(times(jnp.arange(len(rates) + 1.0), limit), 0.0, _restorable(treaty))
    amounts = treaty.deductibles + jnp.append(restored, cover)
    means = limited_means(in_layer(model, treaty, False), limit, amounts, fineness).sum(axis=1)
    further = ratio(times(rates, jnp.diff(means[:-1])).sum(), jnp.minimum(limit, 1e300))
    return times(treaty.shares, _not_negative(means[-1] - means[0])) / (1 + further)


def _restorable(treaty: Programme) -> Array:
    is_bounded = treaty.covers < jnp.inf
    return jnp.where(is_bounded, overlap(treaty.covers, treaty.limits, jnp.inf), 0.0)
