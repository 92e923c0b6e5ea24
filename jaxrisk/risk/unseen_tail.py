"""The variance that an exponential moment owes to paths too rare to have been drawn.

A run that lacks a huge path has a low estimate and a low sample variance at once, so its interval
misses. The largest paths therefore count for as much as an exponential tail fitted to them would.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.losses.sampled import SampledLosses
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.sums import sums_from
from jaxrisk.risk.base import AnyMeasure, Measure

FOR_TOTALS, FOR_SHARES = 0.3, 0.02  # set by trial. One huge path also sways the split
_FEW = 10


def variance_factors(measure: AnyMeasure, law: SampledLosses, rarest: float) -> Array:
    """What each row's part of the sampling variance is multiplied by.

    The fitted tail ends where a run would have `rarest` paths beyond it.
    """
    law = lax.stop_gradient(law)
    tilt = lax.stop_gradient(measure._tilt(law)) if isinstance(measure, Measure) else None
    if tilt is None:
        return jnp.ones(())
    counts = jnp.stack([2 * jnp.sqrt(law.paths), _FEW])
    tails = jnp.minimum(counts * _weight_at_the_top(law), 0.5)
    starts = law.rows.quantile(tails)
    scales = law.rows.tail_integral(tails) / tails - starts
    # The few largest paths show if the law ends sooner, as it does at a limit.
    reaches = np.array([1, 2]) * scales * jnp.log(counts / rarest)
    excesses = ((starts + reaches).min() - starts[0]) * (np.arange(64) + 0.5) / 64

    squared = lambda x: jnp.exp(2 * tilt * (x - law.values[-1]))
    chances = jnp.exp(-ratio(excesses, scales[0])) * ratio(2 * excesses[0], scales[0])
    fitted, is_top = tails[0] * chances @ squared(starts[0] + excesses), law.values >= starts[0]
    factor = ratio(fitted, law.probs @ (is_top * squared(law.values)))
    # If the largest path has all the weight, the estimate is that path, and no tilt is in play.
    is_usable = is_top & law._is_smoothed() & (tilt * scales[0] < 2)
    return jnp.where(is_usable, jnp.maximum(factor, 1), 1.0)


def _weight_at_the_top(law: SampledLosses) -> Array:
    """The probability of each of the few largest paths."""
    if law.squares is None:
        return 1 / law.paths
    beyond = sums_from(law.probs)
    weights = ratio(sums_from(law.squares), beyond, jnp.inf)
    return jnp.where(_FEW * weights <= beyond, weights, 1.0).min()
