"""The five families of generators."""

import math
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxrisk.copulas.archimedean.generator import Generator, Mirrored, Sliced, Wait
from jaxrisk.numerics.arithmetic import expm1_over, log1p_over
from jaxrisk.numerics.checks import AT_LEAST_ONE, FINITE, Range
from jaxrisk.numerics.random.log_variates import (
    log_gamma,
    log_geometric,
    log_logarithmic,
    log_stable,
)
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log, log1p, log_of_sum, polynomial
from jaxrisk.numerics.special.logspace import (
    LogTails,
    Tails,
    bounded_exp,
    log_expm1,
    log_expm1_over,
    log_log1p,
    logaddexp,
)

_POSITIVE_TAUS = Range("in [0, 1)", 0, 1, includes_low=True)
_SHORT_EXPM1 = [1 / math.factorial(k + 1) for k in range(8)]
_SHIFT = 600.0  # a unit's logarithm is held within this, and the rest is added back afterwards


def _log1p_of(size: Array, log_unit: Array) -> Array:
    """log(1 + size exp(log_unit)), however large the unit."""
    x = size * jnp.exp(jnp.minimum(log_unit, _SHIFT))
    return log_of_sum(1 + x, x) + jnp.maximum(log_unit - _SHIFT, 0)


@final
class Clayton(Sliced):
    """psi(t) = (1 + t)**(-1 / theta), for theta > 0. Small values go together; V is gamma.

    Theta = 0 is independence. A pair may go down to -1, with psi(t) = (1 - t)**(-1 / theta).

    >>> from jaxrisk import Clayton
    >>> print(Clayton(2).tau())
    0.5
    """

    _thetas: ClassVar[Range] = Range("at least -1, and finite", -1, includes_low=True)
    _taus: ClassVar[Range] = Range("in [-1, 1)", -1, 1, includes_low=True)
    _is_discrete: ClassVar[bool] = False
    # Below -1/3 the density falls so steeply at the edge of its support that no score is usable.
    theta: Array = eqx.field(
        converter=_thetas.scalar("Clayton's theta"), metadata={"chance": Range("", -1 / 3)}
    )

    def _unit(self) -> Array:
        # The hidden methods use (1 + theta t)**(-1 / theta), which is smooth through theta = 0.
        return jnp.where(self.theta == 0, 1.0, jnp.abs(self.theta))

    def _level(self, log_t: Array) -> LogTails:
        return LogTails.of_log_hazard(log_log1p(log_t, self.theta))

    def _log_inverse(self, level: LogTails) -> Array:
        log_hazard = level.log_hazard
        return log_hazard + log_expm1_over(self.theta * jnp.exp(log_hazard))

    def _log_slope(self, log_t: Array, level: LogTails) -> Array:
        return self.theta * level.log_lower

    def _log_curve(self, log_t: Array, level: LogTails) -> Array:
        return log(self._positive_theta) + self.theta * level.log_lower

    def _log_frailty(
        self, stream: Stream, n: int, outer: Generator | None, log_parent: Array | None
    ) -> Array | None:
        if outer is not None:
            return None
        log_theta = log(self._positive_theta)
        return log_theta + log_gamma(
            stream, n, (0 if log_parent is None else log_parent) - log_theta
        )

    def _tails(self, wait: Wait) -> Tails:
        theta = self._positive_theta
        return Tails.of_hazard(_log1p_of(wait.size, wait.log_unit + log(theta)) * (1 / theta))

    def _log_bend(self, level: LogTails) -> Array:
        return log1p(self.theta) + self.theta * level.log_lower

    def _pair_level(self, first: LogTails, second: LogTails) -> LogTails:
        # Adding the two t would round the smaller level away when theta < 0.
        first_less = first.logit < second.logit
        least, other = first.where(first_less, second), second.where(first_less, first)
        log_rest = self._log_inverse(other) + self.theta * least.log_lower
        joint = LogTails.of_log_hazard(logaddexp(least.log_hazard, log_log1p(log_rest, self.theta)))
        inside = self.theta * bounded_exp(log_rest) > -1
        return joint.where(inside, LogTails(jnp.asarray(-jnp.inf), jnp.zeros(())))

    def _negative_cdf(self, first: LogTails, second: LogTails) -> Array:
        theta = jnp.where(self.theta < 0, self.theta, -0.5)
        t = sum(-x.log_lower * expm1_over(-theta * x.log_lower) for x in (first, second))
        inside = theta * t > -1
        return jnp.where(inside, jnp.exp(-t * log1p_over(jnp.where(inside, theta * t, 0.0))), 0.0)

    def _partner(self, first: LogTails, chance: LogTails) -> LogTails:
        hazard = jnp.exp(chance.log_hazard) / jnp.maximum(1 + self.theta, 1e-200)
        log_rest = log(hazard * expm1_over(self.theta * hazard))
        return self._level(log_rest - self.theta * first.log_lower)

    def _tau(self) -> Array:
        return self.theta / (self.theta + 2)

    def _tail_coefficients(self) -> tuple[Array | float, Array | float]:
        return jnp.where(self.theta > 0, 2 ** (-1 / jnp.maximum(self.theta, 1e-4)), 0.0), 0.0


@final
class Gumbel(Generator):
    """psi(t) = exp(-t**(1 / theta)), for theta >= 1. Large values go together; V is stable.

    >>> from jaxrisk import Gumbel
    >>> print(Gumbel(2).tau())
    0.5
    """

    _thetas: ClassVar[Range] = AT_LEAST_ONE
    _taus: ClassVar[Range] = _POSITIVE_TAUS
    _independence: ClassVar[float] = 1.0
    _is_discrete: ClassVar[bool] = False
    _stable: ClassVar[bool] = True
    theta: Array = eqx.field(converter=_thetas.scalar("Gumbel's theta"))

    def _level(self, log_t: Array) -> LogTails:
        return LogTails.of_log_hazard(log_t * (1 / self.theta))

    def _log_inverse(self, level: LogTails) -> Array:
        return self.theta * level.log_hazard

    def _log_slope(self, log_t: Array, level: LogTails) -> Array:
        return (1 / self.theta - 1) * log_t - log(self.theta)

    def _log_curve(self, log_t: Array, level: LogTails) -> Array:
        return -log_t

    def _log_frailty(
        self, stream: Stream, n: int, outer: Generator | None, log_parent: Array | None
    ) -> Array:
        above = jnp.ones(()) if outer is None else outer.theta
        alpha = above / self.theta
        scale = 0 if log_parent is None else log_parent / alpha
        return scale + log_stable(stream, n, alpha, self._gap(above))

    def _tails(self, wait: Wait) -> Tails:
        return Tails.of_hazard(jnp.exp(wait.log * (1 / self.theta)))

    def _tau(self) -> Array:
        return (self.theta - 1) / self.theta

    def _tail_coefficients(self) -> tuple[Array | float, Array | float]:
        return 0.0, 2 - 2 ** (1 / self.theta)


@final
class Frank(Mirrored):
    """psi(t) = -log(1 - (1 - exp(-theta)) exp(-t)) / theta. V is logarithmic.

    Neither tail is dependent. Theta = 0 is independence, and a pair may have any negative theta.

    >>> from jaxrisk import Frank
    >>> print(f"{Frank(5).tau():.4f}")
    0.4567
    """

    _thetas: ClassVar[Range] = FINITE
    _taus: ClassVar[Range] = Range("strictly between -1 and 1", -1, 1)
    _is_discrete: ClassVar[bool] = True
    theta: Array = eqx.field(converter=_thetas.scalar("Frank's theta"))

    def _level(self, log_t: Array) -> LogTails:
        z = LogTails.of_log_hazard(log_t)
        return LogTails(_frank_tail(-self.theta, z), _frank_tail(self.theta, z.flipped()))

    def _log_inverse(self, level: LogTails) -> Array:
        def tail(theta: Array, log_u: Array) -> Array:
            return log_u + log_expm1_over(theta * jnp.exp(log_u)) - log_expm1_over(theta)

        return LogTails(
            tail(-self.theta, level.log_lower), tail(self.theta, level.log_upper)
        ).log_hazard

    def _log_slope(self, log_t: Array, level: LogTails) -> Array:
        return log_expm1_over(self.theta * level.lower)

    def _log_curve(self, log_t: Array, level: LogTails) -> Array:
        return log(self._positive_theta) + level.log_lower + self._log_slope(log_t, level)

    def _log_frailty(
        self, stream: Stream, n: int, outer: Generator | None, log_parent: Array | None
    ) -> Array | None:
        if log_parent is not None:
            return None
        return log_logarithmic(stream, n, self._positive_theta)

    def _log_frailty_mass(self, v: Array) -> Array:
        return v * log1p(-jnp.exp(-self.theta)) - log(self.theta)

    def _tails(self, wait: Wait) -> Tails:
        theta = self._positive_theta
        p, shift = -jnp.expm1(-theta), jnp.minimum(wait.log_unit + _SHIFT, 0)
        t = wait.size * bounded_exp(wait.log_unit - shift)
        z = jnp.exp(-t)
        rest = jnp.where(t < 0.02, t * polynomial(_SHORT_EXPM1, -t), 1 - z)
        lower = log_of_sum(bounded_exp(-theta - shift) + p * rest, -p * z) + shift
        size = rest * jnp.exp(-jnp.clip(wait.log_unit, -_SHIFT, 0))
        upper = _log1p_of(size, theta + log(p) + jnp.minimum(wait.log_unit, 0))
        return Tails(lower * (-1 / theta), upper * (1 / theta))

    def _log_bend(self, level: LogTails) -> Array:
        return self.theta * level.lower

    def _partner(self, first: LogTails, chance: LogTails) -> LogTails:
        return self._level(LogTails.of_logit(chance.logit + self.theta * first.lower).log_hazard)


def _frank_tail(theta: Array, x: LogTails) -> Array:
    """log(log(1 + (exp(theta) - 1) x) / theta)."""
    log_first_order = x.log_lower + log_expm1_over(theta)
    change = theta * jnp.exp(jnp.minimum(log_first_order, 600))
    near = jnp.abs(change) < 0.5
    far = logaddexp(x.log_upper, theta + x.log_lower) / jnp.where(theta == 0, 1.0, theta)
    factor = jnp.where(near, log1p_over(jnp.where(near, change, 0.0)), far)
    return jnp.where(near, log_first_order, 0.0) + log(factor)


@final
class Joe(Generator):
    """psi(t) = 1 - (1 - exp(-t))**(1 / theta), for theta >= 1. Large values go together.

    V has Sibuya's law.

    >>> from jaxrisk import Joe
    >>> print(f"{Joe(2).tail_coefficients()[1]:.4f}")
    0.5858
    """

    _thetas: ClassVar[Range] = AT_LEAST_ONE
    _taus: ClassVar[Range] = _POSITIVE_TAUS
    _independence: ClassVar[float] = 1.0
    _is_discrete: ClassVar[bool] = True
    theta: Array = eqx.field(converter=_thetas.scalar("Joe's theta"))

    def _level(self, log_t: Array) -> LogTails:
        return _complement_to_the(-log(self.theta), LogTails.of_log_hazard(log_t))

    def _log_inverse(self, level: LogTails) -> Array:
        return _complement_to_the(log(self.theta), level).log_hazard

    def _log_slope(self, log_t: Array, level: LogTails) -> Array:
        return self._log_curve(log_t, level) - level.logit - log(self.theta)

    def _log_curve(self, log_t: Array, level: LogTails) -> Array:
        return -bounded_exp(log_t) - self.theta * level.log_upper

    def _log_frailty(
        self, stream: Stream, n: int, outer: Generator | None, log_parent: Array | None
    ) -> Array | None:
        if log_parent is not None:
            return None
        # Sibuya's law is geometric, with a beta chance of success.
        shapes = jnp.stack([self.theta - 1, jnp.ones(())]) / self.theta
        misses, hits = log_gamma(stream.branch(0), 2 * n, log(shapes).repeat(n)).reshape(2, n)
        return log_geometric(stream.branch(1), n, misses - hits)

    def _log_frailty_mass(self, v: Array) -> Array:
        return gammaln(v - 1 / self.theta) - gammaln(1 - 1 / self.theta) - log(self.theta)

    def _tail_coefficients(self) -> tuple[Array | float, Array | float]:
        return 0.0, 2 - 2 ** (1 / self.theta)


def _complement_to_the(log_power: Array, level: LogTails) -> LogTails:
    """1 - (1 - u)**power."""
    return LogTails.of_log_hazard(level.flipped().log_hazard + log_power).flipped()


@final
class AMH(Sliced):
    """Ali, Mikhail and Haq's psi(t) = (1 - theta) / (exp(t) - theta), for theta in [0, 1).

    V is geometric, and tau stays below 1/3. A pair may go down to theta = -1.

    >>> from jaxrisk import AMH
    >>> print(f"{AMH(0.5).psi(1):.4f}")
    0.2254
    """

    _thetas: ClassVar[Range] = Range("in [-1, 1)", -1, 1, includes_low=True)
    _taus: ClassVar[Range] = Range(
        "in [-0.1817, 1/3)", (5 - 8 * math.log(2)) / 3 - 1e-14, 1 / 3, includes_low=True
    )
    _is_discrete: ClassVar[bool] = True
    theta: Array = eqx.field(converter=_thetas.scalar("AMH's theta"))

    def _level(self, log_t: Array) -> LogTails:
        return LogTails.of_logit(log1p(-self.theta) - log_expm1(log_t))

    def _log_inverse(self, level: LogTails) -> Array:
        return log_log1p(log1p(-self.theta) - level.logit)

    def _log_slope(self, log_t: Array, level: LogTails) -> Array:
        return log1p(self.theta / (1 - self.theta) * level.lower)

    def _log_curve(self, log_t: Array, level: LogTails) -> Array:
        return log(self._positive_theta / (1 - self.theta)) + level.log_lower

    def _gap(self, outer: Array) -> Array:
        return jnp.full((), 2.0)

    def _relative_to(self, outer: Generator) -> tuple[Generator, None]:
        return self._with_theta((self.theta - outer.theta) / (1 - outer.theta)), None

    def _log_frailty(
        self, stream: Stream, n: int, outer: Generator | None, log_parent: Array | None
    ) -> Array | None:
        log_odds = log(self._positive_theta / (1 - self.theta))
        return log_geometric(stream, n, log_odds) if log_parent is None else None

    def _log_frailty_mass(self, v: Array) -> Array:
        return (v - 1) * log(self.theta) + log1p(-self.theta)

    def _log_bend(self, level: LogTails) -> Array:
        theta = self.theta
        rest = jnp.where(
            theta > 0, 1 - theta + 2 * theta * level.lower, 1 + theta - 2 * theta * level.upper
        )
        # At theta = -1 the sum is a multiple of the upper tail, which may have underflowed.
        log_rest = jnp.where(rest > 0, log(jnp.where(rest > 0, rest, 1.0)), level.log_upper)
        return log_rest - log1p(-theta)

    def _negative_cdf(self, first: LogTails, second: LogTails) -> Array:
        return first.lower * second.lower / (1 - self.theta * first.upper * second.upper)

    def _partner(self, first: LogTails, chance: LogTails) -> LogTails:
        # With q = 1 - z, the conditional cdf is (1 - q) / (1 + a q)**2, so q solves a quadratic.
        a = self.theta / (1 - self.theta) * first.lower
        middle = 1 + 2 * a * chance.lower
        share = 2 / (middle + jnp.sqrt(middle**2 + 4 * a**2 * chance.lower * chance.upper))
        log_z = chance.log_lower + 2 * log1p(a * share * chance.upper)
        return self._level(LogTails(log_z, chance.log_upper + log(share)).log_hazard)
