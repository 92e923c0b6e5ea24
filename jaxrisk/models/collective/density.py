"""The log-density of a policy's claims under the collective model.

Given the root frailty V, the count is n with chance exp(-V t) - exp(-V (t + step)). Far in the
count's tail the two terms agree to every digit. But the density is a sum of positive terms, each of
which the step shrinks by a known factor exp(-x), so each is multiplied by 1 - exp(-x) instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.copulas.archimedean.edge import Edge, Law, Local
from jaxrisk.copulas.archimedean.polynomials import log_bell, log_stirling
from jaxrisk.distributions.base import WithDensity
from jaxrisk.models.claims.layout import SIDE, WIDTH, Ragged
from jaxrisk.numerics.arithmetic import expm1_over
from jaxrisk.numerics.loops.chunking import by_chunks
from jaxrisk.numerics.special.elementary import log, take
from jaxrisk.numerics.special.logspace import (
    LogTails,
    bounded_exp,
    log_log1p,
    logaddexp,
    logsumexp,
    segment_logsumexp,
)

_LOG_REACH = 70.0  # a ratio beyond this leaves only the first or last term of a square's row


def law_of_claims(root: Edge, inner: Edge | None) -> Law:
    """The generator that the claims are under."""
    return Law(root.inner, () if inner is None else (inner,))


class _Root(NamedTuple):
    """For each policy, the root's term for k derivatives and the power i of its slope b:

        exp(log_scale) T[k, i] a**(k - i) b**i (1 - exp(by_power i - by_order k - fixed)).

    A discrete frailty has only i = 1.
    """

    log_scale: Array
    log_curve: Array
    log_slope: Array
    fixed: Array
    by_order: Array
    by_power: Array

    @staticmethod
    def of(edge: Edge, log_t: Array, log_step: Array) -> "_Root":
        log_hazard, log_slope, log_curve = edge.local(log_t)
        log_reach = LogTails.of_log_hazard(log_step).log_upper if edge.is_discrete else log_step
        log_growth = log_log1p(log_curve + log_reach)
        # Tiny exponents are scaled up to where 1 - exp(-x) is still x, and scaled back as logs.
        log_size = lax.stop_gradient(
            jnp.maximum(log_growth, log_step + (0 if edge.is_discrete else log_slope))
        )
        lift = jnp.maximum(-100 - log_size, 0)
        growth, alpha = bounded_exp(log_growth + lift), 1 - edge.gap
        if edge.is_discrete:
            fixed, by_order = jnp.zeros_like(growth), growth + bounded_exp(log_step + lift)
        else:
            rise = expm1_over(jnp.minimum(alpha * growth, 300))
            fixed = jnp.exp(jnp.minimum(log_slope - log_curve + log_growth + lift, 300)) * rise
            by_order = growth
        return _Root(
            -jnp.exp(log_hazard) - lift, log_curve, log_slope, fixed, by_order, alpha * growth
        )

    def share(self, order: Array, power: Array | int) -> Array:
        """What is left of a term when the count's other end is taken off."""
        return -jnp.expm1(self.by_power * power - self.by_order * order - self.fixed)

    def at(self, policies: Array) -> "_Root":
        return _Root(*(take(field, policies) for field in self))


class Density(NamedTuple):
    """A model, with the small tables that its policies share.

    Attributes:
        log_near, log_step: for each kind of policy, the t at the top of its count, and the step
            from there to the bottom.
        possible: whether that count has any chance.
        idle: the log-probability of each kind of policy that has no claim.
    """

    severity: WithDensity
    root: Edge
    inner: Edge | None
    log_near: Array
    log_step: Array
    possible: Array
    idle: Array

    @staticmethod
    def of(
        severity: WithDensity,
        root: Edge,
        inner: Edge | None,
        ends: LogTails,
        flip: bool,
        idle: Array,
    ) -> "Density":
        """`ends` are the levels at the top and the bottom of each kind's count."""
        possible = lax.stop_gradient(ends.logit[0] > ends.logit[1])
        ends = ends.where(possible, LogTails.of_logit(jnp.array([[1.0], [0.0]])))
        log_near, log_far = root.inner._log_inverse(
            ends.flipped().at(np.s_[::-1]) if flip else ends
        )
        log_step = log_far + log(-jnp.expm1(log_near - log_far))
        return Density(severity, root, inner, log_near, log_step, possible, idle)

    def logs(self, ragged: Ragged) -> Array:
        """Those of the policies with claims, and then of each kind that has none."""
        log_densities = self.severity._logpdf(ragged.amounts)
        margins = jax.ops.segment_sum(log_densities, ragged.owners, len(ragged.counts), True)
        joint = margins + self._of_copula(ragged)
        possible = self.possible[ragged.kinds] & (margins > -jnp.inf)
        return jnp.append(jnp.where(possible, joint, -jnp.inf), self.idle)

    def _of_copula(self, ragged: Ragged) -> Array:
        root, inner, policies = self.root, self.inner, len(ragged.counts)
        claims = self.severity._log_tails(ragged.amounts)
        real = jnp.minimum(jnp.arange(policies, dtype=jnp.int32), ragged.policies - 1)
        log_ts, log_slopes = law_of_claims(root, inner).inverse_and_slope(claims)
        log_factor = jax.ops.segment_sum(
            -claims.log_lower - log_slopes, ragged.owners, policies, True
        )
        log_t = take(segment_logsumexp(log_ts, ragged.owners, policies), real)

        local = None if inner is None else inner.local(log_t)
        log_near, log_step = (take(x, ragged.kinds) for x in (self.log_near, self.log_step))
        top = _Root.of(
            root, logaddexp(log_t if local is None else local.log_value, log_near), log_step
        )
        bell = log_bell(root.gap, ragged.most)
        if inner is None or local is None:
            total = _flat(root.is_discrete, bell, top, ragged)
        else:
            total = _hierarchical(root.is_discrete, bell, top, inner, local, ragged)
        return take(log_factor + top.log_scale + total, real)


def _flat(is_discrete: bool, bell: Array, top: _Root, ragged: Ragged) -> Array:
    """A policy has as many terms as claims, so each claim's place holds one."""
    owners = jnp.minimum(ragged.owners, ragged.policies - 1)
    count, k, outer = take(ragged.counts, owners), ragged.ranks + 1, top.at(owners)
    if is_discrete:
        terms = jnp.asarray(log_stirling(ragged.most))[count, k] + take(bell[:, 0], k - 1)
        terms += (k - 1) * outer.log_curve + outer.log_slope + log(outer.share(k, 1))
    else:
        terms = bell[count - 1, k - 1] + (count - k) * outer.log_curve + k * outer.log_slope
        terms += log(outer.share(count, k))
    return segment_logsumexp(terms, ragged.owners, len(ragged.counts))


def _hierarchical(
    is_discrete: bool, bell: Array, top: _Root, inner: Edge, local: Local, ragged: Ragged
) -> Array:
    """A sum over a row j <= n and a column k <= j, a tile at a time.

    A discrete inner frailty has rows for its own basis, and columns for the root's. A continuous
    one has rows for powers of the root's frailty, and columns for the root's basis or its slope.
    """
    inner_bell, stirling = log_bell(inner.gap, ragged.most), log_stirling(ragged.most)[1:, 1:]
    by_row, by_column = (stirling, inner_bell) if inner.is_discrete else (inner_bell, stirling)
    table = bell[:, 0] + by_column if is_discrete else bell

    def of_tiles(tiles: Array) -> Array:
        row, column, first = tiles[:3, :, None, None]
        j, k = (SIDE * square + np.arange(1, SIDE + 1)[:, None] for square in (row, column))
        policies = jnp.minimum(first + np.arange(WIDTH), ragged.policies - 1)
        count, outer = take(ragged.counts, policies), top.at(policies)
        curve, slope = take(local.log_curve, policies), take(local.log_slope, policies)
        rows = jnp.asarray(by_row)[count - 1, j - 1]
        square = table[j - 1, k.swapaxes(1, 2) - 1]
        if inner.is_discrete:
            rows, log_ratio = rows + j * curve, slope - curve + outer.log_curve
        else:
            rows = rows + jnp.maximum(count - j, 0) * curve + j * slope
            log_ratio = outer.log_curve
        if is_discrete:
            sums = _row_sums(
                square, log_ratio, outer.share(k, 1), jnp.minimum(j - k[:, :1], SIDE - 1)
            )
            sums += k[:, :1] * log_ratio + outer.log_slope - outer.log_curve
        else:
            j, k, outer = (j[:, :, None], k[:, None], _Root(*(field[:, None] for field in outer)))
            terms = (
                square[..., None] + jnp.maximum(j - k, 0) * outer.log_curve + k * outer.log_slope
            )
            sums = logsumexp(terms + log(outer.share(j, jnp.minimum(k, j))), axis=2)
        return logsumexp(rows + sums, axis=1).T

    sums = by_chunks(of_tiles, 4 * SIDE * WIDTH, ragged.tiles.T).T
    owners = ragged.tiles[:, 2:3] + np.arange(WIDTH)
    owners = jnp.where(owners < ragged.tiles[:, 3:], owners, len(ragged.counts))
    return segment_logsumexp(sums.ravel(), owners.ravel(), len(ragged.counts))


def _row_sums(square: Array, log_ratio: Array, shares: Array, degrees: Array) -> Array:
    """The log of the sum over i of exp(square[j, i]) ratio**i shares[i], by one matrix product."""
    top = lax.stop_gradient(square.max(axis=2, keepdims=True))
    held = jnp.clip(log_ratio, -_LOG_REACH, _LOG_REACH)
    centred = np.arange(SIDE)[:, None] - SIDE / 2
    sums = jnp.exp(square - top) @ (jnp.exp(centred * held) * shares)
    return top + log(sums) + SIDE / 2 * held + degrees * jnp.maximum(log_ratio - _LOG_REACH, 0)
