"""What tables of equally likely paths have in common."""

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

    rows: Rows
    line_parts: Array
    paths: Array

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
        tail = jnp.minimum(upper, 1 - upper)
        window, margin = tail * jnp.maximum(self.paths * tail, 1) ** -0.2, self._margin(upper)
        around = jnp.stack([upper, upper - window, upper + window, upper - margin, upper + margin])
        around = jnp.clip(around, 0, 1)
        moving, row = rows._replace(values=self.rows.values), rows.place(around).row[0]
        own, integrals = moving.quantile(around), moving.tail_integral(around)
        quantile, _, _, highest, lowest = lax.stop_gradient(own)

        # The means of the windows on each side straddle the quantile, so it is a mix of them.
        above = ratio(integrals[0] - integrals[1], window)
        below = ratio(integrals[2] - integrals[0], window)
        gap = lax.stop_gradient(above - below)
        mix = lax.stop_gradient(jnp.clip(ratio(quantile - below, gap, 0.5), 0, 1))
        ties = jnp.where(rows.width(row) == 0, jnp.round(rows.probs[row] * self.paths), 0)
        on_atom = (ties > 1) & (ties >= jnp.minimum(self.paths * window, _ENOUGH_TIES))
        own_row = on_atom | ~self._is_smoothed() | (window == 0)
        position = jnp.where(own_row, own[0], mix * above + (1 - mix) * below)

        # An atom has no density. Its 95% interval must reach any other atom in contention.
        up, down = highest - quantile, quantile - lowest
        beyond = sum_after(self.rows.probs, jnp.where(on_atom & (down > up), row - 1, row))
        jump = ratio(jnp.maximum(up, down), self._margin(lax.stop_gradient(beyond)))
        slope = jnp.where(on_atom, jump, ratio(gap, window))
        return quantile + tangent_only(position) + slope * tangent_only(beyond)

    def _margin(self, p: Array) -> Array:
        """Half the width of the 95% interval of a probability that the paths estimate."""
        return _NORMAL_95 * jnp.sqrt(jnp.maximum(p * (1 - p), 0) / self.paths)
