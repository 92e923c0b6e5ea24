"""The probability that correlated normals, over a common scale, fall in a box.

In Genz's transformation each normal is drawn within its bounds, given those before it, and the
chances of the bounds multiply. Each draw is also shifted toward the likeliest point of the box,
so the integrand stays nearly flat however rare the box is.

The transformation is from Genz (1992). The shift is a simpler form of Botev's (2017) tilting; the
likelihood ratio makes up for it, so any shift leaves the integral unchanged.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.numerics.quadrature import unit_rule
from jaxrisk.numerics.special.incomplete_gamma import gamma_quantile
from jaxrisk.numerics.special.logspace import Interval, LogTails, logsumexp
from jaxrisk.numerics.special.quantiles import normal_log_tails, normal_quantile

_SWEEPS = 64
_FARTHEST = 1e7  # in standard deviations


@cache
def _cube_rule(dimension: int, first: int = 80) -> tuple[LogTails, np.ndarray]:
    """Points of the unit cube, a column each, and the logs of their weights.

    A square has `first` points along its first side.
    """
    if dimension > 2:
        from scipy.stats import qmc  # it takes half a second to import

        lower = qmc.Sobol(dimension, rng=np.random.default_rng(0)).random(2**14).T + 2.0**-31
        upper, weights = 1 - lower, np.full(2**14, 2.0**-14)
    else:
        sides = [unit_rule(count) for count in ([], [160], [first, 80])[dimension]]
        lower, upper, weights = (
            np.reshape(np.meshgrid(*(side[i] for side in sides), indexing="ij"), (dimension, -1))
            if sides
            else np.ones((0, 1))
            for i in range(3)
        )
        weights = weights.prod(axis=0)
    logs: Any = np.log(lower), np.log(upper)
    return LogTails(*logs), np.log(weights)


def scale_rule(dimension: int, df: Array | None) -> Callable:
    """For a box whose least quadratic form is given, what divides the normals.

    With that come the points for all but one of the normals, and the logs of their weights.
    """
    if df is None:
        return lambda _: (1.0, *_cube_rule(dimension - 1))
    points, weights = _cube_rule(dimension, 160)  # a low df spreads the scale widely
    logits, index = np.unique(points.logit[0], return_inverse=True)
    level = LogTails.of_logit(jnp.asarray(logits))
    squares = 2 * jnp.maximum(gamma_quantile(df / 2, level.lower, level.upper), 1e-300)

    def tilted(least: Array) -> tuple[Array, LogTails, ArrayLike]:
        """A box far out is reached when the scale is small."""
        scales = jnp.sqrt(squares[index]) / jnp.sqrt(df + least)
        log_ratios = (least * scales**2 - df * jnp.log1p(least / df)) / 2
        return scales, points.at(np.s_[1:]), weights + log_ratios

    return tilted


def log_chance(rule: Callable, corr: Array, lows: Array, highs: Array) -> Array:
    """That of one box, by a `scale_rule`."""
    pulls = _pulls(corr, lows, highs)
    scales, points, weights = rule(pulls @ corr @ pulls)
    return logsumexp(weights + _log_integrand(corr, lows, highs, pulls, scales, points))


def _pulls(corr: Array, lows: Array, highs: Array) -> Array:
    """The g for which corr @ g is the likeliest point of the box, by coordinate ascent."""

    def improve(pulls: Array, i: Array) -> tuple[Array, None]:
        free = corr[i] @ pulls.at[i].set(0.0)
        return pulls.at[i].set(jnp.clip(free, lows[i], highs[i]) - free), None

    return lax.scan(improve, jnp.zeros(len(corr)), jnp.arange(_SWEEPS * len(corr)) % len(corr))[0]


def _log_integrand(
    corr: Array, lows: Array, highs: Array, pulls: Array, scales: Array, points: LogTails
) -> Array:
    """At each of `points`, which has a row for all but the last normal, and its scale."""
    factor = jnp.linalg.cholesky(corr)
    shifts, count = jnp.tril(factor, -1).T @ pulls, points.log_lower.shape[1]

    def of_side(i: Array | int, means: Array) -> tuple[Interval, Array]:
        low, high = (
            jnp.clip(
                (x * scales - means[i]) / factor[i, i] - shifts[i] * scales, -_FARTHEST, _FARTHEST
            )
            for x in (lows[i], highs[i])
        )
        interval = Interval(normal_log_tails(low), normal_log_tails(high))
        # A small scale can make an interval too narrow for its ends to differ.
        width, middle = (highs[i] - lows[i]) * scales / factor[i, i], (low + high) / 2
        is_narrow = width * (1 + jnp.abs(middle)) < 1e-3
        width = jnp.where(is_narrow, width, 1.0)
        height = width**2 * (middle**2 - 1) / 24 - (middle**2 + math.log(2 * math.pi)) / 2
        return interval, jnp.where(is_narrow, jnp.log(width) + height, interval.log_width)

    def draw(state: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], None]:
        (logs, means), (i, point) = state, row
        (interval, chance), shift = of_side(i, means), shifts[i] * scales
        drawn = normal_quantile(interval.inside(point))
        logs += chance - shift * (drawn + shift / 2)
        return (logs, means + factor[:, i, None] * (drawn + shift)), None

    start = jnp.zeros(count), jnp.zeros((len(corr), count))
    logs, means = lax.scan(draw, start, (jnp.arange(len(corr) - 1), points))[0]
    return logs + of_side(len(corr) - 1, means)[1]
