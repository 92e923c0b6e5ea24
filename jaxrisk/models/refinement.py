"""Figures that are read from a table in the place of a law, on as many points as they need."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.capability import NeedsSimulation
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import constant
from jaxrisk.numerics.loops.stacking import Result
from jaxrisk.numerics.tracing import as_known, known, nan_throughout
from jaxrisk.programs import stage

Subject = TypeVar("Subject")

RTOL = 1e-4
GROSS = 1e-2


def refined(
    tabulated: Callable[[Subject, int, Array], tuple[Result, Array, Array]],
    subject: Subject,
    sizes: Sequence[int],
) -> Result:
    """The result from the first of `sizes` at which doubling the step no longer moves its figures.

    Under `jit` and `vmap` only the first can be tried, and a gross error gives NaN.

    Args:
        tabulated: takes a size, and a factor on its usual step. It gives the result, the figures
            that must hold, and how much of each rounding noise may make.
    """
    (size, *larger), held = sizes, as_known(subject) or lax.stop_gradient(subject)
    result, figures, noise = tabulated(subject, size, constant(1))
    change = _change(*lax.stop_gradient((figures, noise)), tabulated(held, size, constant(2))[1])
    if (seen := known(change)) is None:
        return nan_throughout(change > GROSS, result)
    if seen > RTOL and larger:
        return refined(tabulated, subject, larger)
    if seen > GROSS:
        raise NeedsSimulation(
            f"no table of up to {size:,} points holds this model's total under its terms: doubling "
            f"the step moves the answer by {seen:.0%}; use simulate(model, key, paths)"
        )
    if seen > 3 * RTOL:  # the error of a smooth law is a third of the change
        warn(
            f"this total under terms may be off by {seen / 3:.2g}, even on {size:,} points; check "
            "the result against simulate"
        )
    return result


@stage
def _change(fine: Array, noise: Array, coarse: Array) -> Array:
    gap = jnp.abs(fine - coarse) - noise
    return jnp.where(gap > 0, gap / jnp.maximum(jnp.abs(fine), jnp.abs(coarse)), 0.0).max()
