"""What tables of sampled paths have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.tables.rows import Rows
from jaxrisk.losses.base import Losses
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.sums import sum_after
from jaxrisk.numerics.tracing import tangent_only
from jaxrisk.programs import stage

_ENOUGH_TIES = 30
_FEWEST_IN_A_WINDOW = 50
_NORMAL_95 = 1.96


def window_around(tail: Array, paths: Array) -> Array:
    """The probability to smooth over on each side of a level with this smaller tail.

    The fifth root gives the least error, but a bias that keeps pace with the noise. The cube root
    takes over once there are paths to spare, so that intervals hold.
    """
    beyond = jnp.maximum(paths * tail, 1)
    return tail * jnp.minimum(beyond**-0.2, 2 * beyond ** (-1 / 3))


class LineSums(NamedTuple):
    """For each row and line, the sums over the paths of w**2 x and (w x)**2, for weights w."""

    crosses: Array
    squares: Array


class SampledLosses(Losses):
    """The empirical law of a number of `paths`.

    Attributes:
        squares: if the paths have weights, which add to one, the sum of their squares in each row.
        for_errors: whether slopes in the probabilities are to give a standard error.
    """

    rows: Rows
    paths: Array
    squares: Array | None
    for_errors: bool = eqx.field(static=True, default=False, kw_only=True)

    @abstractmethod
    def _line_sums(self) -> LineSums:
        """What the error of a share needs, if there are several lines."""

    @abstractmethod
    def _with_parts(self, parts: Array) -> Self: ...

    def _rows(self) -> Rows:
        return self.rows

    def _weigh_parts(self, weights: Array) -> Array:
        return _product(weights, self.parts)

    def _reweighted(self, values: Array, weights: Array) -> Self:
        return replace(self, rows=self.rows._replace(values=values))

    def _with_line_sums(self) -> Self:
        """These losses, holding all that `_line_sums` reads."""
        return self

    def _is_a_law(self) -> bool:
        """Whether the paths are all the outcomes of a model, and no sample."""
        return False

    def _is_smoothed(self) -> Array:
        """Whether the paths are a sample of some law, and not a law to be taken as it is."""
        return jnp.asarray(True)

    def _held(self, x: Array) -> Array:
        """`x`, for a probability at that amount."""
        return x

    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        return super()._probabilities(self._held(x))

    def _pmf(self, x: Array) -> Array:
        return super()._pmf(self._held(x))

    def _squares(self) -> Array:
        """`squares`, whether or not the paths have weights."""
        return self.probs / self.paths if self.squares is None else self.squares

    def _sampling_variance(self, influence: Array) -> Array:
        """That of an estimate on which a path in each row has this influence."""
        deviations = (influence - self.probs @ influence) ** 2
        if self.squares is None:
            return self.probs @ deviations / jnp.maximum(self.paths - 1, 1)
        return self.squares @ deviations

    def _paths_at(self, upper: Array) -> Array:
        """The number of unweighted paths that would estimate this tail probability as well."""
        if self.squares is None:
            return self.paths
        rows, squares, upper = lax.stop_gradient((self.rows, self.squares, jnp.asarray(upper)))
        row = rows.place(upper).row - 1
        tail, beyond = sum_after(rows.probs, row), sum_after(squares, row)
        variance = beyond * (1 - tail) ** 2 + (squares.sum() - beyond) * tail**2
        return jnp.where(
            (tail < 1 - 1e-9) & (variance > 0), ratio(tail * (1 - tail), variance), self.paths
        )

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return replace(self, paths=self._paths_at(upper))._smoothed_quantile(upper)

    def _smoothed_quantile(self, upper: Array) -> Array:
        """The sample quantile, with derivatives that are averaged over the paths around it.

        The derivative in the values gives VaR shares and gradients, and that in the probabilities
        gives the standard error. From the quantile's own path alone both would be noise.
        """
        rows, tail = lax.stop_gradient((self.rows, upper))
        moving = rows._replace(values=self.rows.values)
        margin = self._margin(tail)
        interval = jnp.clip(jnp.stack([tail, tail - margin, tail + margin]), 0, 1)
        row, quantiles = rows.place(interval).row[0], moving.quantile(interval)
        quantile, highest, lowest = quantiles

        # The means of the windows on each side straddle the quantile, so it is a mix of them.
        window, above, below = self._windows(moving, tail)
        mix = lax.stop_gradient(jnp.clip(ratio(quantile - below, above - below, 0.5), 0, 1))
        ties = jnp.where(rows.width(row) == 0, jnp.round(rows.probs[row] * self.paths), 0)
        on_atom = (ties > 1) & (ties >= jnp.minimum(self.paths * window, _ENOUGH_TIES))
        own_row = on_atom | ~self._is_smoothed() | (window == 0)
        slope = ratio(above - below, window)
        smoothed = mix * above + (1 - mix) * below - lax.stop_gradient(slope) * upper
        position = jnp.where(own_row, quantile, smoothed)

        # At an atom or a gap there is no density. The 95% interval must reach the far side.
        up, down = highest - quantile, quantile - lowest
        jumps = on_atom | (jnp.maximum(up, down) > 4 * slope * margin)
        beyond = sum_after(self.rows.probs, jnp.where(on_atom & (down > up), row - 1, row))
        jump = ratio(jnp.maximum(up, down), self._margin(lax.stop_gradient(beyond)))
        rate = jnp.where(jumps, jump, slope) if self.for_errors else jnp.where(on_atom, 0.0, slope)
        chance = rate * tangent_only(beyond)
        return lax.stop_gradient(quantile) + tangent_only(position) + chance

    def _windows(self, rows: Rows, upper: Array) -> tuple[Array, Array, Array]:
        """A window of probability, and the mean quantile over it above and below `upper`.

        It is narrowed if the paths in it are much sparser than those nearer in, as across a gap.
        """
        tail = jnp.minimum(upper, 1 - upper)
        widest = window_around(tail, self.paths)
        narrowest = jnp.minimum(widest, _FEWEST_IN_A_WINDOW / self.paths)
        windows = jnp.maximum(jnp.stack([widest / 3**k for k in range(4)]), narrowest)
        inner, middle, outer = rows.tail_integral(
            jnp.stack([upper + k * windows for k in (-1, 0, 1)])
        )
        above, below = ratio(middle - inner, windows), ratio(outer - middle, windows)
        sparsity = lax.stop_gradient(ratio(above - below, windows))
        best = jnp.argmax(sparsity <= 2 * jnp.abs(lax.cummin(sparsity, reverse=True)), axis=0)
        pick = lambda x: jnp.take_along_axis(x, best[None], axis=0)[0]
        return pick(windows), pick(above), pick(below)

    def _margin(self, p: Array) -> Array:
        """Half the width of the 95% interval of a probability that the paths estimate."""
        return _NORMAL_95 * jnp.sqrt(jnp.maximum(p * (1 - p), 0) / self.paths)


_product = stage(lambda weights, parts: weights @ parts)
