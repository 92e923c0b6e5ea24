"""Sums and probabilities held as logarithms, so that nothing overflows or is rounded away.

`logaddexp`, `softplus` and `logsumexp` replace JAX's, which call the C library's `log1p` or `log`
and so run several times slower on a CPU.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.numerics.arithmetic import expm1_over, log1p_over
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.special.elementary import log, log1p

LOG_ZERO = -1e200
"""Stands for log(0) in a sum, where minus infinity would spoil the gradient."""

LOG_IMPOSSIBLE = -1e7
"""Stands for log(0) in a level, which a copula must still be able to compute with."""

LARGEST_LOG = 700.0


@custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def logaddexp(x: Array | float, y: Array | float) -> Array:
    larger = x > y
    return jnp.where(larger, x, y) + softplus(jnp.where(larger, y - x, x - y))


def log_of_chance(p: Array, floor: Array | float = -jnp.inf) -> Array:
    """log(p), or `floor` at zero. A tiny p is raised first: a second derivative squares it."""
    tiny = p < 2.0**-300
    raised = jnp.where(p <= 0, 1.0, jnp.where(tiny, 2.0**600, 1.0) * p)
    return jnp.where(p <= 0, floor, log(raised) - jnp.where(tiny, 600 * math.log(2), 0.0))


def log_less(x: Array, y: Array) -> Array:
    """log(exp(x) - exp(y)), or LOG_ZERO if that is not positive."""
    return jnp.where(x <= y, LOG_ZERO, x + log(-jnp.expm1(jnp.where(x <= y, -1.0, y - x))))


def logsumexp(x: Array, axis: int = 0) -> Array:
    """log(sum(exp(x))), for finite terms."""
    top = lax.stop_gradient(x).max(axis, keepdims=True)
    return top.squeeze(axis) + log(jnp.exp(x - top).sum(axis))


def segment_exp_sums(
    x: Array, segments: Array, count: int, signs: Array | float = 1.0
) -> tuple[Array, Array]:
    """Each segment's largest x, and its sum of `signs * exp(x)` over the exp of that."""
    top = jnp.full(count, LOG_ZERO).at[segments].max(lax.stop_gradient(x), mode="drop")
    terms = signs * jnp.exp(x - top.at[segments].get(mode="fill", fill_value=jnp.inf))
    return top, jax.ops.segment_sum(terms, segments, count)


def segment_logsumexp(x: Array, segments: Array, count: int) -> Array:
    """`logsumexp` within each segment. Empty ones give LOG_ZERO; any past `count` is dropped."""
    top, sums = segment_exp_sums(x, segments, count)
    return top + log(jnp.where(sums == 0, 1.0, sums))


def bounded_exp(x: Array) -> Array:
    return jnp.exp(jnp.minimum(x, LARGEST_LOG))


@jax.jit
def log_expm1_over(x: Array) -> Array:
    """log((exp(x) - 1) / x), for any finite x."""
    return jnp.where(x > 0, x, 0.0) + log(expm1_over(jnp.where(x > 0, -x, x)))


def log_expm1(log_x: Array) -> Array:
    """log(exp(x) - 1), from log(x)."""
    return jnp.minimum(log_x, LARGEST_LOG) + log_expm1_over(bounded_exp(log_x))


@jax.jit
def log_log1p(log_x: Array, bend: Array | float = 1.0) -> Array:
    """log(log(1 + bend x) / bend), from log(x). It is smooth through bend = 0, where it is log(x).

    Past the pole that a negative `bend` has, it stays at its last value.
    """
    log_size = log_x + log(jnp.where(bend == 0, 1.0, jnp.abs(bend)))
    huge = (bend > 0) & (log_size > 40)
    product = bend * bounded_exp(jnp.where(huge, 0.0, log_x))
    near = log1p_over(jnp.maximum(product, 2.0**-53 - 1))
    far = log_size / jnp.where(bend > 0, bend, 1.0)
    return jnp.where(huge, 0.0, log_x) + log(jnp.where(huge, far, near))


@custom_jvp
def log_of_gap(gap: Array) -> Array:
    """The log of a weight that may be zero, in a sum that must keep its slope in that weight."""
    return jnp.where(gap == 0, LOG_ZERO, log(gap))


@log_of_gap.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lifted = primals[0] + 1e-100
    return log(lifted), tangents[0] / lifted


class Tails(NamedTuple):
    """A drawn coordinate u, and 1 - u with its own digits."""

    lower: Array
    upper: Array

    @staticmethod
    def of_hazard(hazard: Array) -> "Tails":
        return Tails(jnp.exp(-hazard), -jnp.expm1(-hazard))

    def positive(self) -> "Tails":
        """With neither rounded to zero, so that every quantile is finite."""
        return Tails(*(jnp.maximum(tail, 1e-300) for tail in self))


class LogTails(NamedTuple):
    """A probability u, as log(u) and log(1 - u). Each keeps the digits that the other loses."""

    log_lower: Array
    log_upper: Array

    @staticmethod
    def of(lower: Array, upper: Array, floor: Array | float = -1000.0) -> "LogTails":
        """From u and 1 - u. `floor` stands for the log of a tail of zero."""
        return LogTails(*(log_of_chance(p, floor) for p in (lower, upper)))

    @staticmethod
    def zeros_like(other: "LogTails") -> "LogTails":
        return LogTails(
            jnp.full_like(other.log_lower, LOG_IMPOSSIBLE), jnp.zeros_like(other.log_lower)
        )

    @staticmethod
    def of_log_hazard(log_hazard: Array) -> "LogTails":
        """From log(-log(u))."""
        hazard = bounded_exp(log_hazard)
        return LogTails(-hazard, jnp.minimum(log_hazard, LARGEST_LOG) + log(expm1_over(-hazard)))

    @staticmethod
    def of_hazard(hazard: Array) -> "LogTails":
        """From -log(u)."""
        upper = -jnp.expm1(-hazard)
        return LogTails(-hazard, log_of_chance(upper, -1000.0))

    @staticmethod
    def of_logit(logit: Array) -> "LogTails":
        return LogTails(-softplus(-logit), -softplus(logit))

    @property
    def lower(self) -> Array:
        return jnp.exp(self.log_lower)

    @property
    def upper(self) -> Array:
        return jnp.exp(self.log_upper)

    @property
    def is_zero(self) -> Array:
        return self.log_lower <= LOG_IMPOSSIBLE

    @property
    def logit(self) -> Array:
        return self.log_lower - self.log_upper

    @property
    def log_hazard(self) -> Array:
        high = self.log_upper < self.log_lower
        log_upper = jnp.where(high, self.log_upper, -1.0)
        factor = jnp.where(high, log1p_over(-jnp.exp(log_upper)), -self.log_lower)
        return jnp.where(high, log_upper, 0.0) + log(factor)

    def with_faint(self, faint: Array, log_tail: Array) -> "LogTails":
        """This level, with `log_tail` as its smaller tail where that is `faint`."""
        high = self.log_upper < self.log_lower
        return LogTails(
            jnp.where(faint & ~high, log_tail, self.log_lower),
            jnp.where(faint & high, log_tail, self.log_upper),
        )

    def rows(self) -> list["LogTails"]:
        return [LogTails(*pair) for pair in zip(*self, strict=True)]

    def at(self, index: Any) -> "LogTails":
        return LogTails(self.log_lower[index], self.log_upper[index])

    def flipped(self) -> "LogTails":
        """The level 1 - u."""
        return LogTails(self.log_upper, self.log_lower)

    def where(self, condition: Array, other: "LogTails") -> "LogTails":
        return LogTails(*(jnp.where(condition, *pair) for pair in zip(self, other, strict=True)))


class Interval(NamedTuple):
    """The levels between two others. With a row for each coordinate, it is a box."""

    bottom: LogTails
    top: LogTails

    @property
    def log_width(self) -> Array:
        low = self.top.log_lower < self.bottom.log_upper
        return log_less(
            jnp.where(low, self.top.log_lower, self.bottom.log_upper),
            jnp.where(low, self.bottom.log_lower, self.top.log_upper),
        )

    def inside(self, share: LogTails) -> LogTails:
        """The level that is this share of the way up."""
        return LogTails(
            logaddexp(self.bottom.log_lower, self.log_width + share.log_lower),
            logaddexp(self.top.log_upper, self.log_width + share.log_upper),
        )

    def widened(self, is_point: Array) -> tuple["Interval", Array]:
        """With a thin interval around each point, and the sum of the logs of those widths."""
        ends = (LogTails.of_logit(self.top.logit + shift) for shift in (-1e-6, 1e-6))
        wide = Interval(*(new.where(is_point, old) for new, old in zip(ends, self, strict=True)))
        log_widths = self.top.log_lower + self.top.log_upper + math.log(2e-6)
        return wide, jnp.where(is_point, log_widths, 0.0).sum(axis=0)

    def flipped(self, where: Any = True) -> "Interval":
        """That of 1 - u."""
        return Interval(
            self.top.flipped().where(where, self.bottom),
            self.bottom.flipped().where(where, self.top),
        )
