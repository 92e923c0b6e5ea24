"""What a family of Archimedean generators must supply, and what follows from it.

A generator psi is the Laplace transform of a frailty V. Its argument t runs far outside the range
of float64, so it is held as `log_t`, and its value as a `LogTails`.

In all five families the hazard H = -log(psi) is a power of a linear function, of t itself or, if
V is a whole number, of z = exp(-t). One exponent and two slopes therefore fix every derivative,
and with them the density, the draws and the frailty's law.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.distributions.printable import Printable
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.checks import PROBABILITY, UP_TO_INFINITY, Numbers, Range
from jaxrisk.numerics.quadrature import tail_mesh
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.roots import last_point_where
from jaxrisk.numerics.special.elementary import log_of_positive
from jaxrisk.numerics.special.logspace import LogTails, Tails, logaddexp
from jaxrisk.numerics.tracing import nan_where, tangent_only
from jaxrisk.programs import stage

_STRONGEST = 1e15
_INSIDE = 1e-150


class Wait(NamedTuple):
    """A drawn t, as `size` times exp(`log_unit`). Many draws may share a unit."""

    size: Array
    log_unit: Array

    @property
    def log(self) -> Array:
        return log_of_positive(self.size) + self.log_unit


class Generator(Printable):
    """A family of Archimedean generators, whose dependence rises with `theta`."""

    theta: eqx.AbstractVar[Array]

    _is_all_chances: ClassVar[bool] = True
    _thetas: ClassVar[Range]
    _taus: ClassVar[Range]
    _independence: ClassVar[float]
    """The theta at which psi(t) = exp(-t)."""

    _is_discrete: ClassVar[bool]
    """Whether the frailty is a whole number."""
    _stable: ClassVar[bool] = False
    """Whether it has a stable law."""

    def psi(self, t: Numbers) -> Array:
        """The generator, which falls from psi(0) = 1 to 0."""
        return _psi(self, UP_TO_INFINITY.check("t", t))

    def psi_inv(self, u: Numbers) -> Array:
        """The t at which psi(t) = u."""
        return _psi_inv(self, PROBABILITY.check("u", u))

    def tau(self) -> Array:
        """Kendall's tau of two coordinates."""
        return _tau(self)

    @classmethod
    def from_tau(cls, tau: Numbers) -> Self:
        """The member of the family that has this Kendall's tau."""
        tau = cls._taus.scalar(f"{cls.__name__}'s tau")(tau)
        build: Any = cls
        return _from_tau(build(cls._independence), tau)

    def tail_coefficients(self) -> tuple[Array, Array]:
        """The limits of P(U1 < u | U2 < u) at u = 0, and of P(U1 > u | U2 > u) at u = 1."""
        lower, upper = _tail_coefficients(self)
        return lower, upper

    @abstractmethod
    def _level(self, log_t: Array) -> LogTails:
        """psi(t)."""

    @abstractmethod
    def _log_inverse(self, level: LogTails) -> Array:
        """log(psi_inv(u))."""

    @abstractmethod
    def _log_slope(self, log_t: Array, level: LogTails) -> Array:
        """log H'(t), where `level` is psi(t)."""

    @abstractmethod
    def _log_curve(self, log_t: Array, level: LogTails) -> Array:
        """The log of the linear function's relative slope, in t or in -log(z)."""

    def _gap(self, outer: Array) -> Array:
        """1 less the exponent, for this generator nested under the theta `outer`."""
        return (self.theta - outer) / self._positive_theta

    def _log_frailty(
        self, stream: Stream, n: int, outer: "Generator|None", log_parent: Array | None
    ) -> Array | None:
        """Direct draws of the frailty, given the parent's, if the family has a way.

        `outer` is the generator that this one is nested under, if any. The root has no parent.
        """
        return None

    def _log_frailty_mass(self, v: Array) -> Array:
        """For a discrete frailty, the terms in theta of log P(V = v)."""
        raise NotImplementedError

    def _tails(self, wait: Wait) -> Tails:
        """psi(t) for draws, where a family may have a quicker way than through logarithms."""
        return Tails(*map(jnp.exp, self._level(wait.log)))

    def _relative_to(self, outer: "Generator") -> tuple["Generator", "Generator | None"]:
        """The inner and outer generators of the edge that nests this one under `outer`."""
        return self, outer

    def _unit(self) -> Array:
        """The argument of the public `psi` for each unit of t."""
        return jnp.ones(())

    def _tau(self) -> Array:
        def slope(level: LogTails) -> tuple[Array, Array]:
            log_t = self._log_inverse(level)
            return log_t, self._log_slope(log_t, level)

        return kendall_tau(slope)

    def _tail_coefficients(self) -> tuple[Array | float, Array | float]:
        return 0.0, 0.0

    @property
    def _positive_theta(self) -> Array:
        """Theta, moved off zero so that it has a logarithm and a reciprocal."""
        return self.theta + 1e-100

    def _with_theta(self, theta: Array) -> Self:
        return eqx.tree_at(lambda generator: generator.theta, self, theta)


class Signed(Generator):
    """A family that also gives two coordinates negative dependence, where there is no frailty."""

    _independence: ClassVar[float] = 0.0

    @abstractmethod
    def _log_bend(self, level: LogTails) -> Array:
        """log(-psi''(t) / psi'(t)), where `level` is psi(t)."""

    @abstractmethod
    def _partner(self, first: LogTails, chance: LogTails) -> LogTails:
        """The quantile at `chance` of the second coordinate, given the first, for theta < 0."""

    def _pair_level(self, first: LogTails, second: LogTails) -> LogTails:
        """The cdf of two coordinates."""
        return self._level(logaddexp(self._log_inverse(first), self._log_inverse(second)))


class Mirrored(Signed):
    """A family whose pair at -theta is its pair at theta, with one coordinate turned over."""


class Sliced(Signed):
    """A family whose pair at a negative theta is no mixture, and must be cut into slices."""

    @abstractmethod
    def _negative_cdf(self, first: LogTails, second: LogTails) -> Array:
        """The cdf for theta < 0, where speed matters more than the digits of small values."""


def kendall_tau(inverse_and_slope: Callable[[LogTails], tuple[Array, Array]]) -> Array:
    """1 - 4 times the integral of t u H'(t) over u, from a function that gives log t and log H'."""
    lower, upper, weights = tail_mesh(2**10)
    log_t, log_slope = inverse_and_slope(LogTails.of(lower, upper))
    return 1 - 4 * weights @ (lower * jnp.exp(log_t + log_slope))


@compiled
def _psi(generator: Generator, t: Array) -> Figure:
    # An end is taken from just inside, where psi has its slope.
    inner = jnp.where(t == 0, tangent_only(t) + _INSIDE, jnp.where(t == jnp.inf, 1.0, t))
    level = generator._level(jnp.log(inner / generator._unit()))
    u = jnp.where(t == 0, 1 - tangent_only(level.upper), level.lower)
    past_support = (generator.theta < 0) & (not generator._is_discrete) & (t >= 1)
    return Figure(jnp.where((t == jnp.inf) | past_support, 0.0, u))


@compiled
def _psi_inv(generator: Generator, u: Array) -> Figure:
    upper = jnp.where(u == 1, _INSIDE - tangent_only(u), 1 - u)
    t = generator._unit() * jnp.exp(generator._log_inverse(LogTails.of(u, upper)))
    end = jnp.where((generator.theta < 0) & (not generator._is_discrete), 1.0, jnp.inf)
    return Figure(jnp.where(u == 0, end, jnp.where(u == 1, tangent_only(t), t)))


@compiled
def _tau(generator: Generator) -> Figure:
    tau = generator._tau()
    return Figure(jnp.where(generator.theta == generator._independence, tangent_only(tau), tau))


_tail_coefficients = compiled(lambda generator: Figure(jnp.array(generator._tail_coefficients())))


@stage
def _from_tau(family: Generator, tau: Array) -> Any:
    tau_at = lambda theta: family._with_theta(theta)._tau()
    low, high = np.clip([family._thetas.low, family._thetas.high], -_STRONGEST, _STRONGEST)
    below = lambda y: tau_at(jnp.sinh(y)) < lax.stop_gradient(tau)
    theta = jnp.maximum(jnp.sinh(last_point_where(below, *jnp.arcsinh(np.array([low, high])))), low)
    theta = jnp.where(tau == 0, family._independence, theta)
    theta += tangent_only(tau) / jax.grad(tau_at)(theta)
    return family._with_theta(nan_where(jnp.isnan(tau), theta))
