"""Euler allocation: one derivative, for every measure."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import Distribution
from jaxrisk.engines.losses import Losses
from jaxrisk.models.base import WeightedTotal
from jaxrisk.numerics.accuracy import vouch
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.tracing import holds_nan, known, nan_where
from jaxrisk.risk.base import AnyMeasure, Measure, evaluate, subject_of


def allocate(measure: AnyMeasure, losses: Any) -> Array:
    """Each line's share of the measure, in the order of `losses.lines`. The shares add up to it.

    Line i gets the derivative of measure(sum of w_j X_j) in w_i, at w = 1. For TVaR that is the
    line's mean in the tail, and for StdDev it is Cov(X_i, S) / sd(S).

    Args:
        measure: a risk measure, or your own function of `Losses`. It must be homogeneous: twice
            the losses must give twice the measure.
        losses: what `aggregate`, `simulate` or `Losses.from_sample` gave. A measure that takes a
            model can be allocated on the model itself.

    >>> from jaxrisk import TVaR
    >>> print(allocate(TVaR(0.5), Losses.from_sample([[8, 2], [1, 5], [0, 1], [1, 1]])))
    [4.5 3.5]
    """
    law = subject_of(measure, losses)
    if isinstance(measure, Measure) and not measure._is_homogeneous:
        raise _not_homogeneous(measure)
    if not isinstance(measure, Measure):
        measure(law)  # compiled, a user's function could not warn
    if isinstance(law, Distribution) and not isinstance(law, Losses):
        return jnp.reshape(measure(law), 1)
    shares, is_homogeneous, has_shares, doubt = _euler_shares(measure, law)
    if known(is_homogeneous) is not None and not is_homogeneous:
        raise _not_homogeneous(measure)
    if known(has_shares) is not None and not has_shares:
        raise ValueError(f"{measure!r} is infinite for these losses, so it has no shares")
    return vouch(shares, doubt)


def _not_homogeneous(measure: AnyMeasure) -> ValueError:
    return ValueError(f"{measure!r} is not homogeneous, so its Euler shares would not add up to it")


@eqx.filter_jit
def _euler_shares(measure: AnyMeasure, law: Any) -> tuple[Array, Array, Array, Array]:
    slopes: Any = _on_model if isinstance(law, WeightedTotal) else _on_table
    value, doubt, shares, euler_sum = slopes(measure, law)
    # Euler's theorem: a homogeneous function is the sum of its arguments times its slopes.
    size = jnp.abs(shares).sum()
    is_homogeneous = jnp.isinf(value) | ~(jnp.abs(euler_sum - value) > 1e-6 * size)
    # The table's rounding noise is all that is left over. Spread it, so that the sum is exact.
    left_over = lax.stop_gradient(ratio(jnp.abs(shares), size))
    finite = jnp.isfinite(value) & jnp.isfinite(size)
    shares += jnp.where(finite, left_over, 0) * jnp.where(finite, value - shares.sum(), 0)
    # Where a line's mean is infinite, so is its share. Any other infinite measure has no shares.
    has_shares = ~jnp.isinf(value) | jnp.isinf(shares).any()
    spoilt = holds_nan((measure, law)) | ~is_homogeneous | ~has_shares
    return nan_where(spoilt, shares), is_homogeneous, has_shares, jnp.asarray(doubt)


def _on_model(measure: AnyMeasure, total: WeightedTotal) -> tuple[Array, Any, Array, Array]:
    weighted = lambda weights: evaluate(measure, WeightedTotal(total.model, weights))
    (value, doubt), shares = jax.value_and_grad(weighted, has_aux=True)(total.weights)
    return value, doubt, shares, shares.sum()


def _on_table(measure: AnyMeasure, losses: Losses) -> tuple[Array, Any, Array, Array]:
    """The chain rule through the rows: weight w_i moves each by E[X_i | row]."""
    values = losses.values
    if len(values) > 1:  # the slopes do not depend on how far off an infinite last row is
        values = jnp.where(values == jnp.inf, 2 * values[-2], values)
    weighted = lambda *moved: evaluate(measure, losses._reweighted(*moved))
    with_slopes = jax.value_and_grad(weighted, (0, 1), has_aux=True)
    (value, doubt), (by_row, direct) = with_slopes(values, jnp.ones(len(losses.lines)))
    shares = losses._weigh_parts(ratio(by_row, losses.probs)) + direct
    return value, doubt, shares, by_row @ values + direct.sum()
