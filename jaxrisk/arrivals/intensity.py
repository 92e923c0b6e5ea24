"""Rates of arrival that change with time, for `PoissonProcess`."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.printable import Printable
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.arithmetic import expm1_over, log1p_over, ratio, root
from jaxrisk.numerics.checks import FINITE, NON_NEGATIVE, POSITIVE, Numbers, Range
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.roots import zero_of_rising
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.tracing import checked, value_of

__all__ = ["Intensity", "Linear", "LogLinear", "Periodic", "Power"]


class Intensity(Printable):
    """The expected number of arrivals in a unit of time, as a function of the time t >= 0."""

    def __call__(self, t: Numbers) -> Array:
        """The intensity at time t."""
        return _at(self, self._check_until("t", NON_NEGATIVE.check("t", t)))

    def cumulative(self, t: Numbers) -> Array:
        """The expected number of arrivals up to time t."""
        return _cumulative(self, self._check_until("t", NON_NEGATIVE.check("t", t)))

    @abstractmethod
    def _at(self, t: Array) -> Array: ...

    @abstractmethod
    def _cumulative(self, t: Array) -> Array: ...

    @abstractmethod
    def _time_of(self, cumulative: Array) -> Array:
        """The inverse of `_cumulative`, at a positive value that it reaches."""

    def _masses(self, times: Array, weights: Array) -> Array:
        """In proportion to the arrivals around each node of a fine rule."""
        return jnp.maximum(self._at(times), 1e-150) * weights

    def _check_until(self, name: str, t: Array) -> Array:
        """`t`, if the intensity is not negative up to it."""
        return t


_at = compiled(lambda intensity, t: Figure(intensity._at(t)))
_cumulative = compiled(lambda intensity, t: Figure(intensity._cumulative(t)))


@final
class Linear(Intensity):
    """a + b t. With a negative b it can be used until it reaches zero.

    >>> from jaxrisk import intensity
    >>> print(intensity.Linear(1, 2).cumulative(3))
    12.0
    """

    a: Array = eqx.field(converter=NON_NEGATIVE.scalar("the Linear intensity's a"))
    b: Array = eqx.field(converter=FINITE.scalar("the Linear intensity's b"))

    def _at(self, t: Array) -> Array:
        return jnp.maximum(self.a + self.b * t, -1e-300)

    def _cumulative(self, t: Array) -> Array:
        return t * (self.a + self.b * t / 2)

    def _time_of(self, cumulative: Array) -> Array:
        then = root(jnp.maximum(self.a**2 + 2 * self.b * cumulative, 0))
        return ratio(2 * cumulative, self.a + then)

    def _check_until(self, name: str, t: Array) -> Array:
        negative = self.a * (1 + 1e-12) + self.b * t < 0
        return checked(
            t,
            negative,
            lambda _: (
                f"the intensity {self} turns negative at time {value_of(-self.a / self.b):g}, "
                f"before {name} = {value_of(t.max()):g}"
            ),
        )


@final
class Power(Intensity):
    """(beta t)**tau, for tau > -1.

    >>> from jaxrisk import intensity
    >>> print(f"{intensity.Power(1, 2).cumulative(3):.4f}")
    9.0000
    """

    beta: Array = eqx.field(converter=POSITIVE.scalar("the Power intensity's beta"))
    tau: Array = eqx.field(converter=Range("above -1", low=-1).scalar("the Power intensity's tau"))

    def _at(self, t: Array) -> Array:
        return (self.beta * t) ** self.tau

    def _cumulative(self, t: Array) -> Array:
        return (self.beta * t) ** (self.tau + 1) / (self.beta * (self.tau + 1))

    def _time_of(self, cumulative: Array) -> Array:
        return (cumulative * self.beta * (self.tau + 1)) ** (1 / (self.tau + 1)) / self.beta


@final
class LogLinear(Intensity):
    """exp(a + b t).

    >>> from jaxrisk import intensity
    >>> print(f"{intensity.LogLinear(0, 1).cumulative(1):.4f}")
    1.7183
    """

    a: Array = eqx.field(converter=FINITE.scalar("the LogLinear intensity's a"))
    b: Array = eqx.field(converter=FINITE.scalar("the LogLinear intensity's b"))

    def _at(self, t: Array) -> Array:
        return jnp.exp(self.a + self.b * t)

    def _cumulative(self, t: Array) -> Array:
        return jnp.exp(self.a) * t * expm1_over(self.b * t)

    def _time_of(self, cumulative: Array) -> Array:
        if_constant = cumulative * jnp.exp(-self.a)
        return if_constant * log1p_over(jnp.maximum(self.b * if_constant, 2.0**-53 - 1))


@final
class Periodic(Intensity):
    """a + b cos(2 pi t), for abs(b) <= a. The period is one unit of time.

    >>> from jaxrisk import intensity
    >>> print(f"{intensity.Periodic(4, 3).cumulative(2):.4f}")
    8.0000
    """

    a: Array
    b: Array

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self.a = NON_NEGATIVE.scalar("the Periodic intensity's a")(a)
        b = FINITE.scalar("the Periodic intensity's b")(b)
        self.b = checked(
            b,
            jnp.abs(b) > self.a,
            lambda _: (
                f"the Periodic intensity turns negative: |b| must be at most "
                f"a = {value_of(self.a):g}, got b = {value_of(b):g}"
            ),
        )

    def _at(self, t: Array) -> Array:
        return self.a + self.b * _on_the_circle(t).real

    def _cumulative(self, t: Array) -> Array:
        return self.a * t + self.b * _on_the_circle(t).imag / (2 * jnp.pi)

    def _time_of(self, cumulative: Array) -> Array:
        return inverse_of(Periodic._searched, self, cumulative)

    def _searched(self, cumulative: Array) -> Array:
        cycles = ratio(cumulative, self.a)
        whole = jnp.floor(cycles)
        rest = self.a * (cycles - whole)
        gap = lambda t: (self._cumulative(t) - rest, self._at(t))
        return whole + zero_of_rising(gap, cycles - whole, jnp.zeros(()), jnp.ones(()))


def _on_the_circle(t: Array) -> Array:
    return elementary.exp(2j * jnp.pi * (t - jnp.round(t)))


@partial(custom_jvp, nondiff_argnums=(0,))
def inverse_of(search: Callable[..., Array], intensity: Intensity, cumulative: Array) -> Array:
    """The time that `search` finds, with its derivatives."""
    return search(intensity, cumulative)


@inverse_of.defjvp
def _(
    search: Callable[..., Array], primals: tuple[Intensity, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    intensity, t = primals[0], inverse_of(search, *primals)
    moved = jax.jvp(lambda intensity: intensity._cumulative(t), (intensity,), (tangents[0],))[1]
    return t, (tangents[1] - moved) * ratio(1.0, intensity._at(t))
