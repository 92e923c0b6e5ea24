"""The rate at which the chance of ruin falls with capital.

The limits of the series' cgfs are in Cossette, Marceau and Maume-Deschamps (2010).
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.arrivals.series import MarkovBernoulli, PoissonAR1, PoissonMA1, Series
from jaxrisk.distributions.loss import Loss, as_loss
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.models.compound.model import Compound
from jaxrisk.numerics.accuracy import AccuracyWarning
from jaxrisk.numerics.checks import FINITE, Numbers, constant
from jaxrisk.numerics.tracing import first_order_only, tangent_only, values_of
from jaxrisk.programs import is_concrete, stage

_DOUBLINGS = 60


def adjustment_coefficient(claims: Loss, premium: Numbers) -> Array:
    """The R for which ultimate ruin falls as exp(-R capital).

    It is the positive root of k(r) = r premium, where k is the claims' cgf for each period of a
    long run. It is infinite if the claims never pass the premium.

    Args:
        claims: one period's model, or a `Compound` of a series of counts.
        premium: that of one period.

    >>> from jaxrisk import Compound, Exponential, Poisson, adjustment_coefficient
    >>> print(f"{adjustment_coefficient(Compound(Poisson(1), Exponential(1)), 1.25):.4f}")
    0.2000
    """
    given = as_loss("claims", claims), FINITE.scalar("premium")(premium)
    held = values_of(
        given, "adjustment_coefficient searches for its root, so it cannot run under jit or vmap"
    )
    gap = lambda claims, premium, r: _cgf_of_a_period(claims, r) - r * premium
    if (loading := float(held[1]) - (mean := mean_of_a_period(held[0]))) <= 0:
        raise ValueError(
            f"the premium {float(held[1]):.10g} must be above a period's mean claims of "
            f"{mean:.10g}, or ruin is certain"
        )
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        at = lambda r: float(_cgf_of_a_period(held[0], constant(r))) / r - float(held[1])
        root = constant(_root(at, 1 / max(abs(mean), loading)))
    if math.isinf(root):
        return root
    left = gap(*given, root)  # it warns if the cgf is in doubt there
    if is_concrete(given):
        return root
    change = tangent_only(left) / lax.stop_gradient(jax.grad(gap, 2)(*held, root))
    return root - first_order_only(change, "an adjustment coefficient has first derivatives only")


def series_of(claims: Loss) -> Series | None:
    """The counts of a compound that has periods of its own."""
    count = claims.count if isinstance(claims, Compound) else claims
    return count if isinstance(count, Series) else None


def claim_of(claims: Loss) -> Any:
    """The one claim law of such a compound."""
    claim = claims.severity if isinstance(claims, Compound) else Discrete([1], [1])
    if isinstance(claim, tuple):
        raise ValueError(
            "this needs one claim law for all the periods; with a key, ruin_probability takes "
            "several"
        )
    return claim


def mean_of_a_period(claims: Loss) -> float:
    return float(claims.mean()) / (series.periods if (series := series_of(claims)) else 1)


def _cgf_of_a_period(claims: Loss, r: Array) -> Array:
    series = series_of(claims)
    return claims.cgf(r) if series is None else _in_the_long_run(series, claim_of(claims).cgf(r))


@stage
def _in_the_long_run(series: Series, of_claim: Array) -> Array:
    w, alpha = jnp.expm1(jnp.minimum(of_claim, 300)), series.alpha
    if isinstance(series, PoissonMA1):
        limit = series.rate * w * (1 + series._paired() * w)
    elif isinstance(series, PoissonAR1):
        room = 1 - alpha * (1 + w)
        limit = jnp.where(room > 0, series.rate * (1 - alpha) * w / room, jnp.inf)
    else:  # the larger eigenvalue of the chain, with each claim's mgf
        assert isinstance(series, MarkovBernoulli)
        trace = 1 - series._after_none() + (series._after_none() + alpha) * (1 + w)
        limit = jnp.log((trace + jnp.sqrt(trace**2 - 4 * alpha * (1 + w))) / 2)
        limit += jnp.maximum(of_claim - 300, 0)
    return jnp.where(of_claim == jnp.inf, jnp.inf, limit)


def _root(rising: Callable[[float], float], start: float) -> float:
    """By halving, since the function may turn infinite anywhere past its root, or before it."""
    low, high = 0.0, start
    for _ in range(_DOUBLINGS // 3):
        if not rising(high) <= 0:
            break
        low, high = high, 2 * high
    else:
        return math.inf
    for _ in range(_DOUBLINGS):
        low, high = (middle, high) if rising(middle := (low + high) / 2) <= 0 else (low, middle)
    if not low or not math.isfinite(rising(high)):
        raise ValueError(
            "the claims' tail is too heavy for an adjustment coefficient: their cgf turns "
            "infinite before it meets the premium; ruin_probability needs none over a number of "
            "periods, or with continuous=True"
        )
    return high
