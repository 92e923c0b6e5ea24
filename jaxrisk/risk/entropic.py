"""Measures built on the cumulant generating function. They are infinite for heavy tails."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.loss import Moments
from jaxrisk.numerics.accuracy import Doubt
from jaxrisk.numerics.arithmetic import ratio, root
from jaxrisk.numerics.checks import LEVEL, POSITIVE
from jaxrisk.numerics.roots import zero_of_rising
from jaxrisk.numerics.tracing import tangent_only
from jaxrisk.risk.base import Measure

_LOG_RANGE = 30.0


@final
class Entropic(Measure):
    """cgf(rho) / rho. It also takes a model. It is not homogeneous, so it has no Euler shares.

    The loss exceeds it by u with probability at most exp(-rho u).
    """

    _needs_only_moments: ClassVar[bool] = True
    _is_homogeneous: ClassVar[bool] = False
    rho: Array = eqx.field(converter=POSITIVE.scalar("Entropic's rho"))

    def _evaluate(self, law: Moments) -> tuple[Array, Any]:
        return law._cgf(self.rho) / self.rho, law._doubt_of_cgf(self.rho)


@final
class EVaR(Measure):
    """Entropic value at risk: the infimum over z > 0 of (cgf(z) - log(1 - level)) / z.

    It also takes a model. It is the largest value of S if that has probability 1 - level or more.
    """

    _needs_only_moments: ClassVar[bool] = True
    level: Array = eqx.field(converter=LEVEL.scalar("EVaR's level"))

    def _evaluate(self, law: Moments) -> tuple[Array, Any]:
        budget = -jnp.log1p(-self.level)
        size = lax.stop_gradient(jnp.abs(law._mean()) + root(law._var()))
        scale = jnp.where((size > 0) & (size < jnp.inf), size, 1.0)
        z = _best_tilt(law, budget, scale)
        value = jnp.where(size == 0, law._mean(), (law._cgf(z) + budget) / z)
        # A sample has every exponential moment. Its model may have none.
        ends = jnp.stack([jnp.exp(-_LOG_RANGE) / scale, z])
        near_zero, at_tilt = lax.map(lax.stop_gradient(law)._doubt_of_cgf, lax.stop_gradient(ends))
        return value, jnp.maximum(near_zero, Doubt.FAR_TAIL.when(at_tilt == int(Doubt.FAR_TAIL)))


def _best_tilt(law: Moments, budget: Array, scale: Array) -> Array:
    """The z at which the tilted law's relative entropy, which rises with z, uses up the budget."""

    def overspend(law: Moments, budget: Array, z: Array) -> Array:
        cgf, slope = jax.jvp(law._cgf, (z,), (z,))
        return jnp.where(jnp.isfinite(cgf), slope - cgf - budget, jnp.inf)

    def excess(log_z: Array) -> tuple[Array, Array]:
        """The log of the entropy over the budget, which is nearly straight in log(z)."""
        z = jnp.exp(log_z) / scale
        over, rise = jax.jvp(lambda z: overspend(*frozen, z), (z,), (z,))
        entropy = jnp.maximum(over + frozen[1], 0)
        return jnp.log(entropy / frozen[1]), rise / entropy

    frozen = lax.stop_gradient((law, budget))
    ends = jnp.asarray(-_LOG_RANGE), jnp.asarray(_LOG_RANGE)
    # If the root is where the cgf ends, this stays on its finite side.
    log_z = zero_of_rising(excess, jnp.zeros(()), *ends) - 3e-12
    z = jnp.exp(log_z) / scale
    # The measure is flat in z here, but its shares are not: they need to know how z moves.
    rise = jax.jvp(lambda z: overspend(*frozen, z), (z,), (z,))[1]
    interior = (jnp.abs(log_z) < _LOG_RANGE - 1) & (rise > 1e-6 * budget) & (rise < jnp.inf)
    moved = tangent_only(jnp.where(interior, overspend(law, budget, z), 0.0))
    return z * (1 - ratio(moved, lax.stop_gradient(jnp.where(interior, rise, 0.0))))
