"""The error that an exponential moment owes to paths too rare to have been drawn.

A run that lacks a huge path has a low estimate and a low sample variance at once, so the delta
method's interval misses. This is a semiparametric bootstrap with no random numbers. A fitted tail
takes the place of the largest paths, and is cut at each of a few places where a run's largest path
may fall. The error is made of each such run's variance, and its bias against the whole tail.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.printable import unchecked
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.losses.sampled import LineSums, SampledLosses
from jaxrisk.numerics.arithmetic import expm1_over, ratio, root
from jaxrisk.numerics.roots import searchsorted
from jaxrisk.numerics.sums import sums_from, total
from jaxrisk.programs import stage
from jaxrisk.risk.entropic import ExponentialMeasure

_FEW = 10  # the paths that are replaced
_APART = 16  # the ratio between the three tails that the fit reads, if there are enough paths
_REGRESSED = 30  # the paths that show how the lines split, for each one that is replaced
_ROWS = 24

# The number of paths that a run expects beyond its largest is exponential. The last is the truth.
_BEYOND = np.array([0.02, 0.1, 0.3, 0.7, 1.4, 2.8, 1e-8])
_CHANCES = np.diff([0, 0.045, 0.17, 0.37, 0.63, 0.87, 1])

# These allow for the noise in the fit. They were set by the coverage of seven light-tailed books.
_CLEARANCE, _WIDENING, _HEAVIER = 1.5, 1.05, 0.2


class _Tail(NamedTuple):
    """A law of Weibull's type, fitted to the largest paths.

    Attributes:
        first: the first row that it replaces.
        start, mass: the amount at which it starts, and the probability beyond that.
        weight: the probability of one path there.
        scale: the rise in the amount for each unit of depth, which is minus the log of the tail.
        bend: the power of the depth by which that scale falls.
        is_open: whether there is such a tail. A law that ends in an atom has none.
    """

    first: Array
    start: Array
    mass: Array
    weight: Array
    scale: Array
    bend: Array
    is_open: Array

    @staticmethod
    def of(law: SampledLosses) -> "_Tail":
        tails = sums_from(law.probs)
        first, weight = _largest_paths(tails, sums_from(law._squares()))
        apart = jnp.minimum(jnp.sqrt(0.5 / tails[first]), _APART)
        second = _row_with(tails, apart * tails[first])
        rows = jnp.stack([_row_with(tails, apart * tails[second]), second, first])

        starts = (law.values[jnp.maximum(rows - 1, 0)] + law.values[rows]) / 2
        depths = -jnp.log(jnp.minimum(tails[rows], 0.99))
        middles, gaps = (depths[1:] + depths[:-1]) / 2, jnp.diff(depths)
        scales = ratio(jnp.diff(starts), gaps)
        is_open = law._is_smoothed() & (gaps[1] > 0.5) & (scales[1] > 0) & (tails[first + 1] > 0)
        fall = jnp.where(is_open & (gaps[0] > 0.5), ratio(scales[0], scales[1]), 1.0)
        # Too light a tail does more harm than too heavy a one, so the fall must clear its noise.
        fall = jnp.log(jnp.maximum(fall, 1)) - ratio(_CLEARANCE / _FEW**0.5, gaps[1])
        bend = jnp.clip(ratio(fall, jnp.log(middles[1] / middles[0])), 0, 3) * is_open
        scale = jnp.where(is_open, _WIDENING * scales[1] * middles[1] ** bend, 0.0)
        return _Tail(first, starts[2], tails[first], weight, scale, bend, is_open)

    def rows(self, beyond: Array) -> tuple[Array, Array]:
        """The values and probabilities up to where a run expects that many paths `beyond`."""
        reach = jnp.log(self.mass / (self.weight * beyond))
        depths = np.append(np.arange(_ROWS) + 0.5, _ROWS) / _ROWS * reach
        first, power = -jnp.log(jnp.minimum(self.mass, 0.99)), 1 - self.bend
        logs = jnp.log1p(depths / first)
        values = self.start + self.scale * first**power * logs * expm1_over(power * logs)
        probs = -self.mass * jnp.diff(jnp.exp(-np.linspace(0, 1, _ROWS + 1) * reach))
        return values, jnp.append(probs, jnp.where(beyond > _BEYOND[-1], self.weight, 0.0))


def _largest_paths(tails: Array, squares: Array) -> tuple[Array, Array]:
    """The row from which on there are just a few paths, and the probability of one of them."""
    weights = ratio(squares, tails)
    # Under importance sampling, the rare heavy paths show only among many.
    wider = jnp.maximum(weights[_row_with(tails, _APART * tails)], weights)
    weights *= ratio(wider, weights, 1.0) ** _HEAVIER
    is_seen = (weights > 0) & (tails >= _FEW * weights * (1 - 1e-9))
    first = jnp.where(is_seen, jnp.arange(len(tails)), 0).max()
    return first, jnp.minimum(weights[first], tails[first] / _FEW)


def _row_with(tails: Array, tail: Array) -> Array:
    """The last row from which on there is that `tail`, but not in the lower half or lowest atom."""
    most = jnp.minimum(jnp.where(tails < tails[0] * (1 - 1e-12), tails, 0.0).max(), 0.5)
    return searchsorted(-tails[:-1], -jnp.minimum(tail, most) * (1 - 1e-9), side="right") - 1


class _Split(NamedTuple):
    """The lines among the largest paths, by their regression on the total."""

    centre: Array
    means: Array
    slopes: Array
    variances: Array

    @staticmethod
    def of(law: SampledLosses, parts: Array, sums: LineSums, mass: Array) -> "_Split":
        is_top = jnp.arange(len(parts)) >= _row_with(sums_from(law.probs), mass)
        shares = is_top / (is_top @ law.probs)
        centre, means = (shares * law.probs) @ law.values, shares @ parts
        offsets = law.values - centre
        slopes = ratio((shares * offsets) @ parts, (shares * law.probs) @ offsets**2)
        fitted, squares = means + offsets[:, None] * slopes, law._squares()
        residuals = sums.squares - fitted * (2 * sums.crosses - fitted * squares[:, None])
        variances = jnp.maximum(is_top @ residuals, 0) / (is_top @ squares)
        return _Split(centre, means, slopes, variances)

    def at(self, values: Array, mean: Array) -> tuple[Array, Array]:
        """The lines' means and variances at these totals. They spread slowly, away from `mean`."""
        growth = root(jnp.abs(ratio(values - mean, self.centre - mean)))
        offsets = (values - self.centre)[:, None]
        return self.means + offsets * self.slopes, growth[:, None] * self.variances


@stage
def error_of_total(measure: ExponentialMeasure, law: SampledLosses) -> Array:
    def of_run(beyond: Array) -> tuple[Array, Array]:
        run = _Run.of(measure, law, tail, beyond)
        return run.estimate, run.squares @ run.influence**2

    tail = _Tail.of(law)
    return _error(tail, *lax.map(of_run, _BEYOND))


@stage
def errors_of_shares(
    measure: ExponentialMeasure, law: SampledLosses, parts: Array, sums: LineSums
) -> Array:
    def of_run(beyond: Array) -> tuple[Array, Array]:
        run, fitted = _Run.of(measure, law, tail, beyond), np.s_[len(parts) :, None]
        means, variances = split.at(run.values[len(parts) :], law._mean())
        probs, squares = run.probs[fitted], run.squares[fitted]
        whole = lambda seen, rest: jnp.vstack([is_kept[:, None] * seen, rest])
        amounts = whole(parts / run.mass, probs * means)
        crosses = whole(sums.crosses, squares * means)
        seconds = whole(sums.squares, squares * means**2 + tail.weight * probs * variances)

        # A share is its line's tilted mean. A path moves that itself, and through the tilt.
        shares, offsets = run.tilted @ amounts, run.values - run.estimate
        betas = ratio((run.tilted * offsets) @ amounts, (run.tilted * run.probs) @ offsets**2)
        tilted, through_tilt = run.tilted[:, None], run.influence - run.tilted * offsets
        rest = through_tilt[:, None] * betas - tilted * shares
        by_row = tilted**2 * seconds + rest * (2 * tilted * crosses + rest * run.squares[:, None])
        return shares, by_row.sum(axis=0)

    tail = _Tail.of(law)
    split = _Split.of(law, parts, sums, _REGRESSED * tail.mass)
    is_kept = jnp.arange(len(parts)) < tail.first
    return _error(tail, *lax.map(of_run, _BEYOND))


class _Run(NamedTuple):
    """The paths below the fitted tail, and that tail up to a largest path, which does not move.

    Attributes:
        mass: what the `probs` were divided by, to add to one.
        tilted: each row's density under the tilt.
        influence: that of a path in each row on the `estimate`.
    """

    values: Array
    probs: Array
    squares: Array
    mass: Array
    estimate: Array
    tilted: Array
    influence: Array

    @staticmethod
    def of(measure: ExponentialMeasure, law: SampledLosses, tail: _Tail, beyond: Array) -> "_Run":
        is_kept, (values, probs) = jnp.arange(len(law.probs)) < tail.first, tail.rows(beyond)
        squares = jnp.append(is_kept * law._squares(), tail.weight * probs).at[-1].set(0)
        values = jnp.append(jnp.where(is_kept, law.values, tail.start), values)
        mass = total(probs := jnp.append(is_kept * law.probs, probs))
        table = unchecked(Discrete, values=values - values[-1], probs=probs / mass)
        cgf = table._cgf(z := measure._tilt(table)).value
        estimate = values[-1] + (cgf + measure._budget()) / z
        rises = jnp.expm1(z * table.values - cgf)
        return _Run(values, table.probs, squares, mass, estimate, 1 + rises, rises / z)


def _error(tail: _Tail, estimates: Array, variances: Array) -> Array:
    squares = jnp.maximum(variances[:-1], 0) + (estimates[:-1] - estimates[-1]) ** 2
    return root(jnp.where(tail.is_open, _CHANCES @ squares, 0.0))
