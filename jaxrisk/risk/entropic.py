"""Measures built on the cumulant generating function. They are infinite for heavy tails.

EVaR is the tightest of Chernoff's bounds on VaR (Ahmadi-Javid 2012). At its z, the law tilted by z
has a relative entropy of -log(1 - level). That entropy rises with z, so z is the root of a rising
function.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.moments import Moments, Reading
from jaxrisk.numerics.accuracy import Doubt, Figure
from jaxrisk.numerics.arithmetic import ratio, root
from jaxrisk.numerics.checks import LEVEL, POSITIVE, Numbers
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.roots import zero_of_rising
from jaxrisk.numerics.tracing import jvp_of_moving_leaves
from jaxrisk.programs import is_concrete, remembered, stage
from jaxrisk.risk.base import Measure, needed_by, subject_of

_LOG_RANGE = 30.0
_SLACK = 0.8  # a sample that lacks its rarest paths has too steep a tilt, and yet a fair EVaR


class ExponentialMeasure(Measure):
    """(cgf(z) + budget) / z, at a tilt z."""

    _reading: ClassVar[Reading] = "cgf"

    @abstractmethod
    def _tilt(self, law: Moments) -> Array: ...

    @abstractmethod
    def _budget(self) -> Array | float: ...


@final
class Entropic(ExponentialMeasure):
    """cgf(rho) / rho. It also takes a model. It is not homogeneous, so it has no Euler shares.

    The loss exceeds it by u with probability at most exp(-rho u).

    >>> from jaxrisk import Entropic, Exponential
    >>> print(f"{Entropic(0.5)(Exponential(1)):.4f}")
    1.3863
    """

    _is_homogeneous: ClassVar[bool] = False
    rho: Array = eqx.field(converter=POSITIVE.scalar("Entropic's rho"))

    def _evaluate(self, law: Moments) -> Figure:
        return law._cgf(self.rho).map(lambda cgf: cgf / self.rho)

    def _tilt(self, law: Moments) -> Array:
        return self.rho

    def _budget(self) -> float:
        return 0.0


class _Tilt(NamedTuple):
    """The z whose entropy uses up the budget, whether the loss is always zero, and any doubt."""

    z: Array
    is_constant: Array
    doubt: Array


class EVaR(ExponentialMeasure):
    """Entropic value at risk: the infimum over z > 0 of (cgf(z) - log(1 - level)) / z.

    It also takes a model. It is the largest value of S if that has probability 1 - level or more.

    >>> from jaxrisk import EVaR, Exponential
    >>> print(f"{EVaR(0.99)(Exponential(1)):.4f}")
    7.6384
    """

    level: Array = eqx.field(converter=LEVEL.scalar("EVaR's level"))

    def _evaluate(self, law: Moments) -> Figure:
        z, is_constant, doubt = self._search(law)
        return Figure(
            jnp.where(is_constant, law._mean(), _least_bound(law, self._budget(), z)), doubt
        )

    def _tilt(self, law: Moments) -> Array:
        return _following(law, self._budget(), self._search(law).z)

    def _budget(self) -> Array:
        return -jnp.log1p(-self.level)

    def _search(self, law: Moments) -> _Tilt:
        return _best_tilt(*lax.stop_gradient((law, self._budget())))

    def _solved_for(self, losses: Loss | Numbers) -> "EVaR":
        if not isinstance(losses, Moments) or not is_concrete((self, losses)):
            return self
        return _SolvedEVaR(self.level, _known_tilt(losses, float(np.asarray(self.level))))


@final
class _SolvedEVaR(EVaR):
    tilt: _Tilt

    def _search(self, law: Moments) -> _Tilt:
        return self.tilt


@remembered
def _known_tilt(losses: Moments, level: float) -> _Tilt:
    """One search serves the value, the shares and their errors."""
    measure = EVaR(level)
    return _searched(measure, needed_by(measure, subject_of(measure, losses)))


_searched = stage(lambda measure, law: measure._search(law))


@stage
def _cgf_and_entropy(law: Moments, z: Array) -> tuple[Array, Array]:
    """The second is the relative entropy of the law tilted by z, which rises with z."""
    cgf, slope = jax.jvp(lambda z: law._cgf(z).value, (z,), (z,))
    # No entropy is negative. Where a cgf has run out of digits, the search must turn back.
    is_sound = jnp.isfinite(cgf) & ~(slope - cgf < -1e-3 * (1 + jnp.abs(cgf)))
    return cgf, jnp.where(is_sound, slope - cgf, jnp.inf)


@stage
def _best_tilt(law: Moments, budget: Array) -> _Tilt:
    size = jnp.abs(law._mean()) + root(law._var())
    unit = 1 / jnp.where((size > 0) & (size < jnp.inf), size, 1.0)

    def excess(log_z: Array) -> tuple[Array, None]:
        """The log of the entropy over the budget, which is nearly straight in log(z)."""
        return jnp.log(
            jnp.maximum(_cgf_and_entropy(law, unit * jnp.exp(log_z))[1], 0) / budget
        ), None

    low = jnp.full((), -_LOG_RANGE)
    high = jnp.where(excess(low)[0] == jnp.inf, low, _LOG_RANGE)  # a heavy tail needs no search
    # If the root is where the cgf ends, this stays on its finite side.
    z = unit * jnp.exp(zero_of_rising(excess, jnp.minimum(high, 0), low, high) - 3e-12)
    # A sample has every exponential moment. Its model may have none.
    tilts = jnp.stack([unit * jnp.exp(low), _SLACK * z, z])
    near_zero, short, at_tilt = lax.map(lambda z: jnp.asarray(law._cgf(z).doubt), tilts)
    is_unseen = (short == int(Doubt.UNSEEN_TAIL)) | (short == int(Doubt.INFINITE_MOMENT))
    far = at_tilt * ((at_tilt == int(Doubt.FAR_TAIL)) | (at_tilt == int(Doubt.LOST_CGF)))
    return _Tilt(z, size == 0, jnp.stack([near_zero, Doubt.UNSEEN_TAIL.when(is_unseen), far]).max())


@custom_jvp
def _least_bound(law: Moments, budget: Array, z: Array) -> Array:
    return (_cgf_and_entropy(law, z)[0] + budget) / z


@partial(_least_bound.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The bound is flat in z at its least, so only the later derivatives see z move."""
    z = _following(*primals)
    bound = lambda law, budget: (law._cgf(z).value + budget) / z
    return jvp_of_moving_leaves(bound, primals[:2], tangents[:2])


@custom_jvp
def _following(law: Moments, budget: Array, z: Array) -> Array:
    """`z`, with the derivative that keeps its entropy at the budget."""
    return z


@partial(_following.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (law, budget, _), z = primals, _following(*primals)
    overspend = lambda law, budget: _cgf_and_entropy(law, z)[1] - budget
    over, moved = jvp_of_moving_leaves(overspend, primals[:2], tangents[:2])
    rise = jax.jvp(lambda z: _cgf_and_entropy(law, z)[1], (z,), (z,))[1]
    interior = (jnp.abs(over) < 1e-3 * budget) & (rise > 1e-6 * budget) & (rise < jnp.inf)
    return z, -z * ratio(1.0, jnp.where(interior, rise, 0.0)) * jnp.where(interior, moved, 0.0)
