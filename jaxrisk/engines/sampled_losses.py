"""What tables of equally likely paths have in common."""

from collections.abc import Hashable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.rows import Rows
from jaxrisk.engines.losses import Losses, scaled_rows
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.sums import sum_after
from jaxrisk.numerics.tracing import tangent_only

_ENOUGH_TIES = 30
_NORMAL_95 = 1.96


class SampledLosses(Losses):
    """The empirical law of a number of `paths`."""

    rows: eqx.AbstractVar[Rows]
    line_parts: eqx.AbstractVar[Array]
    paths: eqx.AbstractVar[Array]
    lines: eqx.AbstractVar[tuple[Hashable, ...]]

    def _rows(self) -> Rows:
        return self.rows

    def _parts(self) -> Array:
        return self.line_parts

    def _weigh_parts(self, weights: Array) -> Array:
        return weights @ self._parts()

    def _reweighted(self, values: Array, weights: Array) -> Self:
        return eqx.tree_at(lambda x: x.rows.values, self, values)

    def _scaled(self, c: Array) -> Self:
        new = scaled_rows(self.rows, c), c * self.line_parts
        return eqx.tree_at(lambda x: (x.rows, x.line_parts), self, new)

    def _is_smoothed(self) -> Array:
        """Whether the paths are a sample of some law, and not a law to be taken as it is."""
        return jnp.asarray(True)

    def _quantile(self, lower: Array, upper: Array) -> Array:
        """The sample quantile, with derivatives that are averaged over the paths around it.

        The derivative in the values gives VaR shares and gradients, and that in the probabilities
        gives the standard error. From the quantile's own path alone both would be noise.
        """
        rows, upper = lax.stop_gradient((self.rows, upper))
        quantile, row = rows.quantile(upper), rows.place(upper).row
        tail = jnp.minimum(upper, 1 - upper)
        window = tail * jnp.maximum(self.paths * tail, 1) ** -0.2

        # The means of the windows on each side straddle the quantile, so it is a mix of them.
        moving = rows._replace(values=self.rows.values)
        inner, middle, outer = (moving.tail_integral(upper + side * window) for side in (-1, 0, 1))
        above, below = ratio(middle - inner, window), ratio(outer - middle, window)
        gap = lax.stop_gradient(above - below)
        mix = lax.stop_gradient(jnp.clip(ratio(quantile - below, gap, 0.5), 0, 1))

        ties = jnp.where(rows.width(row) == 0, jnp.round(rows.probs[row] * self.paths), 0)
        on_atom = (ties > 1) & (ties >= jnp.minimum(self.paths * window, _ENOUGH_TIES))
        own_row = on_atom | ~self._is_smoothed() | (window == 0)
        position = jnp.where(own_row, moving.quantile(upper), mix * above + (1 - mix) * below)

        by_density = ratio(gap, window) * sum_after(self.rows.probs, row)
        chance = jnp.where(on_atom, self._jump(rows, upper, quantile, row), by_density)
        return quantile + tangent_only(position) + tangent_only(chance)

    def _jump(self, rows: Rows, upper: Array, quantile: Array, row: Array) -> Array:
        """A function of the probabilities whose 95% interval reaches any atom in contention."""
        margin = lambda p: _NORMAL_95 * jnp.sqrt(jnp.maximum(p * (1 - p), 0) / self.paths)
        up, down = (
            side * (quantile - rows.quantile(jnp.clip(upper + side * margin(upper), 0, 1)))
            for side in (-1, 1)
        )
        past_jump = sum_after(self.rows.probs, jnp.where(up > down, row, row - 1))
        return ratio(jnp.maximum(up, down), margin(lax.stop_gradient(past_jump))) * past_jump
