"""The sampling error of each line's share of a measure.

A share is the measure's slope as its line is scaled, so a path's influence on the share is the
slope of its influence on the measure. Scaling moves each row by the line's mean there, which gives
one term. The other is the row's weight in the share, times the path's own distance from that mean.

A row of a few paths says little of that mean, and for TVaR the noise in one row would count for
the whole tail. So the means are smoothed over neighbouring rows.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.losses.sampled import LineSums, SampledLosses, window_around
from jaxrisk.numerics.arithmetic import ratio, root
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.sums import sums_from
from jaxrisk.programs import stage
from jaxrisk.risk.base import AnyMeasure, evaluate


@stage
def share_errors(measure: AnyMeasure, law: SampledLosses, parts: Array, sums: LineSums) -> Array:
    values, probs = law.values, law.probs

    def value(values: Array, probs: Array) -> Array:
        rows = law.rows._replace(values=values, probs=probs)
        return evaluate(measure, replace(law, rows=rows, for_errors=True))[0]

    weights = ratio(jax.grad(value)(values, probs), probs)
    _, moved = jax.linearize(lambda values: jax.grad(value, 1)(values, probs), values)
    squares, smoothed = law._squares(), _Windows(values, probs, law.paths)

    def variance(line: tuple[Array, LineSums]) -> Array:
        """A path with the amount x has the influence weights * x + rest, by its row."""
        parts, sums = line
        means = smoothed.means(parts)
        rest = jnp.where(probs > 0, moved(means) - weights * means, 0.0)
        rest -= weights @ parts + rest @ probs
        by_row = weights**2 * sums.squares + 2 * weights * rest * sums.crosses + rest**2 * squares
        return by_row.sum()

    variances = lax.map(variance, jax.tree.map(jnp.transpose, (parts, sums)))
    return root(jnp.maximum(variances, 0) * law.paths / jnp.maximum(law.paths - 1, 1))


class _Windows:
    """Equal windows of probability above and below each row. A heavy row fills both itself."""

    def __init__(self, values: Array, probs: Array, paths: Array) -> None:
        tails = sums_from(probs)
        middles = tails[1:] + probs / 2
        nearer = jnp.maximum(jnp.minimum(middles, tails[0] - middles), 0)
        self.values, self.probs = values, probs
        self.widths = window_around(nearer, paths)
        edges = jnp.stack([middles - self.widths, middles, middles + self.widths])
        self.rows = jnp.clip(searchsorted(-tails, -edges) - 1, 0, len(probs) - 1)
        self.shares = ratio(edges - tails[self.rows + 1], probs[self.rows])
        above, below = self._in_each(values * probs)
        self.mix = jnp.clip(ratio(values - below, above - below, 0.5), 0, 1)

    def _in_each(self, parts: Array) -> Array:
        beyond = sums_from(parts)[self.rows + 1] + self.shares * parts[self.rows]
        return ratio(jnp.diff(beyond, axis=0), self.widths)

    def means(self, parts: Array) -> Array:
        """A line's mean at each row's total, on the straight line through its two windows."""
        above, below = self._in_each(parts)
        return self.mix * above + (1 - self.mix) * below
