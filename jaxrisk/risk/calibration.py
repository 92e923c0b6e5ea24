"""The member of a family of measures that gives a price.

Each family rises or falls with its one parameter, so a bracketed search finds it. Its slopes follow
from the implicit function theorem.
"""

import dataclasses
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import sigmoid

from jaxrisk.distributions.loss import Loss
from jaxrisk.distributions.moments import Moments
from jaxrisk.distributions.printable import with_fields
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import FINITE, Numbers, Range, ScalarCheck
from jaxrisk.numerics.custom_derivatives import custom_jvp
from jaxrisk.numerics.roots import zero_of_rising
from jaxrisk.numerics.tracing import as_known, jvp_of_moving_leaves, nan_where, refuse, value_of
from jaxrisk.programs import stage
from jaxrisk.risk.base import Measure, needed_by, subject_of

Family = TypeVar("Family", bound=Measure)

_REACH = 34.0  # of the free number, at which a level is within 2e-15 of an end
_TOLERANCE = 1e-8


def calibrate(family: type[Family], losses: Loss | Numbers, target: Numbers) -> Family:
    """The measure of a one-parameter `family` whose value on `losses` is `target`.

    Its parameter is differentiable in the target and in the losses. Pass it to `allocate` for a
    price by line.

    Args:
        family: a class such as `Wang`, `ProportionalHazard`, `DualPower`, `TVaR` or `Entropic`.
        losses: anything that such a measure takes.
        target: the price, or the capital, to be matched.

    >>> from jaxrisk import Exponential, ProportionalHazard, calibrate
    >>> print(f"{calibrate(ProportionalHazard, Exponential(1), 1.25).s:.6f}")
    0.800000
    """
    name, allowed = _parameter_of(family)
    start, target = family(1.0 if allowed.holds(1.0) else 0.5), FINITE.scalar("target")(target)  # pyright: ignore[reportCallIssue]
    law = needed_by(start, subject_of(start, losses))
    parameter, nearest, missed = _solved(start, law, target)
    refuse(
        missed,
        lambda _: (
            f"no {family.__name__} reaches the target of {value_of(target):.10g} for these losses; "
            f"the nearest is {value_of(nearest):.10g}"
        ),
    )
    measure = with_fields(start, **{name: parameter})
    if (held := as_known((measure, law))) is not None:
        held[0](held[1])  # it warns of any doubt
    return measure


def _parameter_of(family: Any) -> tuple[str, Range]:
    is_family = isinstance(family, type) and issubclass(family, Measure)
    fields = dataclasses.fields(family) if is_family else ()
    if len(fields) != 1 or not isinstance(
        check := fields[0].metadata.get("converter"), ScalarCheck
    ):
        raise TypeError(
            "family must be a class of measures with one parameter, such as Wang or TVaR, "
            f"got {family!r:.80}"
        )
    return fields[0].name, check.allowed


def _value(like: Measure, law: Moments, parameter: Array) -> Array:
    return with_fields(like, **{_parameter_of(type(like))[0]: parameter})._evaluate(law).value


@stage
def _solved(like: Measure, law: Moments, target: Array) -> tuple[Array, Array, Array]:
    """The parameter, the value that it gives, and whether that misses the target."""
    held, wanted = lax.stop_gradient((law, target))
    allowed, mean = _parameter_of(type(like))[1], held._mean()
    size = jnp.abs(wanted) + jnp.where(jnp.abs(mean) < jnp.inf, jnp.abs(mean), 0.0) + 1e-300

    def parameter_at(free: Array) -> Array:
        if allowed.high < jnp.inf:
            return sigmoid(-free if like._falls else free)
        if allowed.low == -jnp.inf:
            return free
        return allowed.low + jnp.exp(free) / (1.0 if like._is_homogeneous else size)

    # The inverse sinh keeps a huge value from making a secant's step look like the last.
    gap = lambda free: (jnp.arcsinh((_value(like, held, parameter_at(free)) - wanted) / size), None)
    free = zero_of_rising(gap, jnp.zeros(()), jnp.asarray(-_REACH), jnp.asarray(_REACH))
    # The search may have ended on either side of a jump.
    near = parameter_at(free + jnp.array([0.0, 3e-12, -3e-12]))
    values = lax.map(partial(_value, like, held), near)
    best = jnp.nan_to_num(jnp.abs(values - wanted), nan=jnp.inf).argmin()
    missed = ~(jnp.abs(values[best] - wanted) <= _TOLERANCE * size)
    return nan_where(missed, _following(like, law, target, near[best])), values[best], missed


@custom_jvp
def _following(like: Measure, law: Moments, target: Array, parameter: Array) -> Array:
    """`parameter`, with the derivative that keeps the value at the target."""
    return parameter


@partial(_following.defjvp, symbolic_zeros=True)
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (like, law, *_), parameter = primals, _following(*primals)
    gap = lambda law, target: _value(like, law, parameter) - target
    moved = jvp_of_moving_leaves(gap, primals[1:3], tangents[1:3])[1]
    rise = jax.jvp(partial(_value, like, law), (parameter,), (jnp.ones(()),))[1]
    return parameter, -moved * ratio(1.0, rise, jnp.nan)
