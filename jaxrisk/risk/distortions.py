"""Distortion premiums: the integral of g(sf(x)), for a rising g from g(0) = 0 to g(1) = 1.

See Wang (1996). On a table the integral is a finite sum; for a continuous law it is a quadrature
that checks itself.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.tree_util import Partial

from jaxrisk.distributions.base import Distribution
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.checks import AT_LEAST_ONE, FINITE, POSITIVE_PROBABILITY, constant
from jaxrisk.numerics.quadrature import expit
from jaxrisk.numerics.special.normal import normal_tails
from jaxrisk.numerics.tracing import known, refuse_gradient
from jaxrisk.risk.base import Measure

_PROBES = 1025


class DistortionMeasure(Measure):
    @abstractmethod
    def _distort(self, v: Array) -> Array:
        """g(v), strictly between 0 and 1."""

    def _g(self, v: Array) -> Array:
        """g on all of [0, 1]. Its slope may be infinite at the ends, so they are set apart."""
        inside = (v > 0) & (v < 1)
        return jnp.where(inside, self._distort(jnp.where(inside, v, 0.5)), v >= 1)

    def _evaluate(self, law: Distribution) -> Figure:
        return law._distorted_mean(self._g)


@final
class ProportionalHazard(DistortionMeasure):
    """The distortion g(v) = v**s, for 0 < s <= 1. A smaller s loads the tail more.

    >>> from jaxrisk import Exponential, ProportionalHazard
    >>> print(f"{ProportionalHazard(0.5)(Exponential(1)):.4f}")
    2.0000
    """

    _falls: ClassVar[bool] = True
    s: Array = eqx.field(converter=POSITIVE_PROBABILITY.scalar("ProportionalHazard's s"))

    def _distort(self, v: Array) -> Array:
        return v**self.s

    def _tail_order(self) -> Array | float:
        return 1 / jnp.maximum(2 * self.s - 1, 0)


@final
class DualPower(DistortionMeasure):
    """The distortion g(v) = 1 - (1 - v)**s, for s >= 1: the mean of the worst of s draws.

    >>> from jaxrisk import DualPower, Exponential
    >>> print(f"{DualPower(2)(Exponential(1)):.4f}")
    1.5000
    """

    s: Array = eqx.field(converter=AT_LEAST_ONE.scalar("DualPower's s"))

    def _distort(self, v: Array) -> Array:
        return -jnp.expm1(self.s * jnp.log1p(-v))


@final
class Wang(DistortionMeasure):
    """The distortion g(v) = Phi(Phi^-1(v) + shift), where Phi is the standard normal cdf.

    >>> from jaxrisk import Lognormal, Wang
    >>> print(f"{Wang(0.5)(Lognormal(0, 1)):.4f}")
    2.7183
    """

    shift: Array = eqx.field(converter=FINITE.scalar("Wang's shift"))

    def _distort(self, v: Array) -> Array:
        return normal_tails(ndtri(v) + self.shift)[0]


@final
class Distortion(DistortionMeasure):
    """The distortion by your own `g`: an elementwise function, written with `jax.numpy`.

    Its value is the integral of g(sf(x)) over x >= 0.

    >>> import jax.numpy as jnp
    >>> from jaxrisk import Distortion, Exponential
    >>> print(f"{Distortion(jnp.sqrt)(Exponential(0.1)):.4f}")
    20.0000
    """

    g: Callable[[Array], Array]
    _jumps: bool = eqx.field(static=True)

    def __init__(self, g: Callable[[Array], Array]) -> None:
        _check_distortion(g)
        self._jumps = _has_a_jump(g)
        is_pytree = not jax.tree_util.all_leaves([g])
        self.g = g if is_pytree else Partial(g)

    def _distort(self, v: Array) -> Array:
        if self._jumps:
            v = refuse_gradient(v, "this Distortion's g jumps; use VaR, or smooth g")
        return self.g(v)


def _has_a_jump(g: Callable[[Array], Array]) -> bool:
    """Zoom in on the steepest stretch of `g`, and see whether its rise there survives."""
    low, high, rise = -20.0, 20.0, 0.0
    for _ in range(4):
        logits = np.linspace(low, high, _PROBES)
        heights = known(g(constant(expit(logits))))
        if heights is None:
            return False
        steepest = np.diff(heights.astype(float)).argmax()
        low, high = logits[steepest : steepest + 2]
        rise = float(heights[steepest + 1]) - float(heights[steepest])
    return rise > 1e-6


def _check_distortion(g: Callable[[Array], Array]) -> None:
    if not callable(g):
        raise TypeError(f"Distortion's g must be a function, got {g!r:.80}")
    v = constant(np.linspace(0, 1, _PROBES))
    try:
        jax.eval_shape(lambda v: g(v), v)
    except (TypeError, ValueError) as error:
        raise TypeError("Distortion's g must take arrays, and be written with jax.numpy") from error
    heights = known(g(v))
    if heights is None:
        return
    if heights.shape != v.shape:
        raise ValueError("Distortion's g must give one value for each that it is given")
    if abs(heights[0]) > 1e-9 or abs(heights[-1] - 1) > 1e-9:
        ends = f"g(0) = {heights[0]:g} and g(1) = {heights[-1]:g}"
        raise ValueError(f"Distortion's g must have g(0) = 0 and g(1) = 1, got {ends}")
    if not np.all(np.diff(heights[1:-1].astype(float), prepend=0, append=1) >= -1e-12):
        raise ValueError("Distortion's g must not fall, or be NaN, anywhere on (0, 1)")
