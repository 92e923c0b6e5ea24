"""Euler allocation: one derivative, for every measure.

If a measure is homogeneous of degree one in the lines' weights, Euler's theorem makes its slopes in
them add up to it (Tasche 2008). A weight moves each row of the table by E[X_i | row], so the slopes
in the rows' values and the chain rule give the shares.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.loss import Loss
from jaxrisk.losses.base import Losses
from jaxrisk.models.base import WeightedTotal
from jaxrisk.numerics.accuracy import warn_if_doubtful
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import Numbers, constant
from jaxrisk.numerics.tracing import holds_nan, known, nan_where
from jaxrisk.programs import stage
from jaxrisk.risk.base import (
    AnyMeasure,
    Measure,
    evaluate,
    needed_by,
    one_number,
    solved_for,
    subject_of,
)


def allocate(measure: AnyMeasure, losses: Loss | Numbers) -> Array:
    """Each line's share of the measure, in the order of `losses.lines`. The shares add up to it.

    Line i gets the derivative of measure(sum of w_j X_j) in w_i, at w = 1. For TVaR that is the
    line's mean in the tail, and for StdDev it is Cov(X_i, S) / sd(S).

    Args:
        measure: a risk measure, or your own function of `Losses`. It must be homogeneous: twice
            the losses must give twice the measure.
        losses: what `aggregate`, `simulate` or `Losses.from_sample` gave. A measure that takes a
            model can be allocated on the model itself.

    >>> from jaxrisk import Losses, TVaR, allocate
    >>> print(allocate(TVaR(0.5), Losses.from_sample([[8, 2], [1, 5], [0, 1], [1, 1]])))
    [4.5 3.5]
    """
    law = subject_of(measure, losses)
    if isinstance(measure, Measure) and not measure._is_homogeneous:
        raise _not_homogeneous(measure)
    if not isinstance(measure, Measure):
        measure(law)  # compiled, a user's function could not warn
    if isinstance(law, Distribution) and not isinstance(law, Losses):
        return jnp.reshape(one_number(measure(law)), 1)
    # Two programs, so that a new measure and a new kind of model each compile only their half.
    solved = solved_for(measure, losses)
    slopes = _slopes(solved, needed_by(measure, law), _unit_weights(measure, law))
    # The chain rule: weight w_i moves each row by E[X_i | row].
    through_rows = law._weigh_parts(slopes.by_row) if isinstance(law, Losses) else 0.0
    shares, is_homogeneous, has_shares = _shares(slopes, through_rows)
    if known(is_homogeneous) is not None and not is_homogeneous:
        raise _not_homogeneous(measure)
    if known(has_shares) is not None and not has_shares:
        raise ValueError(f"{measure!r} is infinite for these losses, so it has no shares")
    return warn_if_doubtful(shares, slopes.doubt)


def _not_homogeneous(measure: AnyMeasure) -> ValueError:
    return ValueError(f"{measure!r} is not homogeneous, so its Euler shares would not add up to it")


def _unit_weights(measure: AnyMeasure, law: Any) -> Array:
    """A weight for each line, or a single idle one if the measure reads only the rows."""
    if isinstance(law, WeightedTotal):
        return law.weights
    reads_rows_only = isinstance(measure, Measure) and measure._reading in ("law", "mean")
    return constant(1 if reads_rows_only else np.ones(len(law.lines)))


class _Slopes(NamedTuple):
    """A measure, and its slopes.

    Attributes:
        by_row: the slope in each row's value, for each unit of its probability.
        by_line: the slope in each line's weight that comes through the model's exact moments.
        euler_sum: the slopes times their arguments. For a homogeneous measure it is the value.
    """

    value: Array
    doubt: Array
    by_row: Array
    by_line: Array
    euler_sum: Array


@stage
def _slopes(measure: AnyMeasure, law: Any, weights: Array) -> _Slopes:
    if isinstance(law, WeightedTotal):
        values = probs = jnp.zeros(1)
        moved = lambda _, weights: WeightedTotal(law.model, weights)
    else:
        values, probs, moved = law.values, law.probs, law._reweighted
    if len(values) > 1:  # the slopes do not depend on how far off an infinite last row is
        values = jnp.where(values == jnp.inf, 2 * values[-2], values)
    with_slopes = jax.value_and_grad(lambda *x: evaluate(measure, moved(*x)), (0, 1), has_aux=True)
    (value, doubt), (by_row, by_line) = with_slopes(values, weights)
    value, euler_sum = nan_where(holds_nan((measure, law)), value), by_row @ values + by_line.sum()
    return _Slopes(value, jnp.asarray(doubt, int), ratio(by_row, probs), by_line, euler_sum)


@stage
def _shares(slopes: _Slopes, through_rows: Array) -> tuple[Array, Array, Array]:
    shares, value = slopes.by_line + through_rows, slopes.value
    size = jnp.abs(shares).sum()
    is_homogeneous = jnp.isinf(value) | ~(jnp.abs(slopes.euler_sum - value) > 1e-6 * size)
    # The table's rounding noise is all that is left over. Spread it, so that the sum is exact.
    finite = jnp.isfinite(value) & jnp.isfinite(size)
    portions = lax.stop_gradient(jnp.where(finite, ratio(jnp.abs(shares), size), 0))
    shares += portions * jnp.where(finite, value - shares.sum(), 0)
    # Where a line's mean is infinite, so is its share. Any other infinite measure has no shares.
    has_shares = ~jnp.isinf(value) | jnp.isinf(shares).any()
    invalid = jnp.isnan(value) | ~is_homogeneous | ~has_shares
    return nan_where(invalid, shares), is_homogeneous, has_shares
