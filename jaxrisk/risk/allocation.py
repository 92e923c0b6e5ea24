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
    shares, value, is_homogeneous, doubt = _euler_shares(measure, law)
    if (homogeneous := known(is_homogeneous)) is not None and not homogeneous:
        raise _not_homogeneous(measure)
    if known(jnp.isinf(value) & jnp.isfinite(shares).all()):
        raise ValueError(f"{measure!r} is infinite for these losses, so it has no shares")
    # Finite shares of an infinite measure would mean nothing.
    meaningless = ~is_homogeneous | (jnp.isinf(value) & jnp.isfinite(shares).all())
    return vouch(nan_where(meaningless, shares), doubt)


def _not_homogeneous(measure: AnyMeasure) -> ValueError:
    return ValueError(f"{measure!r} is not homogeneous, so its Euler shares would not add up to it")


@eqx.filter_jit
def _euler_shares(measure: AnyMeasure, law: Any) -> tuple[Array, Array, Array, Array]:
    value, doubt = evaluate(measure, law)
    shares, terms = (_on_model if isinstance(law, WeightedTotal) else _on_table)(measure, law)
    # Euler's theorem: a homogeneous function is the sum of its arguments times its slopes.
    gap = jnp.abs(terms.sum() - value)
    is_homogeneous = ~jnp.isfinite(value) | ~(gap > 1e-6 * jnp.abs(terms).sum() + 1e-300)
    # The table's rounding noise is all that is left over. Spread it, so that the sum is exact.
    left_over = lax.stop_gradient(ratio(jnp.abs(shares), jnp.abs(shares).sum()))
    finite = jnp.isfinite(value)
    shares += jnp.where(finite, left_over, 0) * jnp.where(finite, value - shares.sum(), 0)
    return nan_where(holds_nan((measure, law)), shares), value, is_homogeneous, jnp.asarray(doubt)


def _on_model(measure: AnyMeasure, total: WeightedTotal) -> tuple[Array, Array]:
    weighted = lambda weights: evaluate(measure, WeightedTotal(total.model, weights))[0]
    shares = jax.grad(weighted)(total.weights)
    return shares, shares


def _on_table(measure: AnyMeasure, losses: Losses) -> tuple[Array, Array]:
    """The chain rule through the rows: weight w_i moves each by E[X_i | row]."""
    # The slopes do not depend on how far off an infinite last row is, so bring it in.
    finite = jnp.isfinite(losses.values)
    values = jnp.where(finite, losses.values, 2 * jnp.max(jnp.where(finite, losses.values, 0)))
    weighted = lambda *moved: evaluate(measure, losses._reweighted(*moved))[0]
    by_row, direct = jax.grad(weighted, (0, 1))(values, jnp.ones(len(losses.lines)))
    shares = losses._weigh_parts(ratio(by_row, losses.probs)) + direct
    return shares, jnp.concatenate([by_row * values, direct])
