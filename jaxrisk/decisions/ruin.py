"""The chance that the surplus ever falls below zero: on finer and finer grids, or from paths."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.decisions import surplus
from jaxrisk.decisions.adjustment import (
    adjustment_coefficient,
    claim_of,
    mean_of_a_period,
    series_of,
)
from jaxrisk.decisions.ruin_by_paths import largest_deficits
from jaxrisk.distributions.base import Distribution
from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.loss import Loss, as_loss, planned, without_shifts
from jaxrisk.engines.aggregate import on_given_grid
from jaxrisk.engines.simulate import paths_to_draw
from jaxrisk.lattice.choose_grid import common_span
from jaxrisk.lattice.discretization import NO_MASS
from jaxrisk.lattice.grid import Grid
from jaxrisk.models.base import ExactModel, as_exact_model
from jaxrisk.models.compound.model import Compound
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.checks import FINITE, NON_NEGATIVE, POSITIVE, Numbers, as_whole, constant
from jaxrisk.numerics.random.streams import as_key
from jaxrisk.numerics.tracing import clip_value, refuse_gradient, value_of, values_of
from jaxrisk.programs import is_concrete

_RTOL, _ATOL = 1e-4, 1e-10
_SIZES = 2**10, 2**12, 2**14, 2**16, 2**18, 2**20
_MOST_CELLS = 2**21  # states times points, which bounds the memory


def ruin_probability(
    claims: Loss,
    premium: Numbers,
    capital: Numbers,
    periods: float | None = None,
    *,
    continuous: bool = False,
    key: Array | None = None,
    paths: int | None = None,
) -> Array:
    """The chance that capital + premiums - claims is ever below zero.

    Exact values hold to 1e-4 of themselves or to 1e-10, and have derivatives in `premium` and
    `capital`. A simulated p has the standard error sqrt(p (1 - p) / paths).

    Args:
        claims: one period's model, which repeats independently; or a `Compound` of a series of
            counts, which has its own periods.
        premium: that of one period.
        capital: one amount, or an array.
        periods: their number, which may be `inf`.
        continuous: whether a compound Poisson's surplus is watched at every moment, and not only
            at the end of each period. `periods` may then be any length of time.
        key: with None the chance is exact, and otherwise simulated.
        paths: the number to simulate, by default a million.

    >>> from jaxrisk import Discrete, ruin_probability
    >>> print(f"{ruin_probability(Discrete([0, 2], [0.5, 0.5]), 1, 0, 3):.4f}")
    0.6250
    """
    claims, capital = as_loss("claims", claims), NON_NEGATIVE.check("capital", capital)
    premium = FINITE.scalar("premium", "only capital may be an array")(premium)
    if not capital.size:
        raise ValueError("capital is empty; it needs at least one value")
    time = _horizon(claims, periods, continuous)
    held, *_ = values_of(
        (claims, premium, capital),
        "ruin_probability chooses its grid, so it cannot run under jit or vmap; capital may "
        "be an array",
    )
    if continuous:
        _check_compound_poisson(claims)
        POSITIVE.scalar("with continuous=True, premium")(premium)
    if (paths := paths_to_draw(key, paths)) is not None:
        return _simulated(claims, premium, capital, time, continuous, as_key(key), paths)
    if not is_concrete(claims):
        refuse_gradient(claims, "a chance of ruin has derivatives in premium and capital only")
    if time == math.inf and _value(premium) <= (mean := mean_of_a_period(held)):
        is_still = _value(premium) == mean and not held.var()
        return jnp.full_like(capital, 1.0 - is_still)
    method = _in_continuous_time if continuous else _ever if time == math.inf else _within_periods
    return _settled(*method(held, premium, capital.ravel(), time)).reshape(capital.shape)


def _horizon(claims: Loss, periods: Numbers, continuous: bool) -> float:
    if (series := series_of(claims)) is not None:
        if periods is not None and periods != series.periods:
            raise ValueError(
                f"these counts have {series.periods} periods of their own, so periods cannot be "
                f"{periods}; build them with that number"
            )
        return series.periods
    if periods is None:
        raise ValueError("claims is one period's model, so pass the number of periods, or inf")
    if np.ndim(periods) == 0 and periods == math.inf:
        return math.inf
    return (
        float(POSITIVE.scalar("periods")(periods))
        if continuous
        else as_whole("periods", periods, 1, 2**20)
    )


def _check_compound_poisson(claims: Loss) -> None:
    if not (
        isinstance(claims, Compound)
        and isinstance(claims.count, Poisson)
        and isinstance(claims.severity, Distribution)
    ):
        raise ValueError(
            f"continuous=True needs Compound(Poisson(rate), a distribution), got {claims!r:.80}"
        )


def _simulated(
    claims: Loss,
    premium: Array,
    capital: Array,
    time: float,
    continuous: bool,
    key: Array,
    paths: int,
) -> Array:
    if time == math.inf:
        raise ValueError("paths cannot go on for ever; pass a number of periods, or no key")
    if not is_concrete((claims, premium, capital)):
        refuse_gradient((claims, premium, capital), "a simulated chance of ruin jumps; pass no key")
    # A surplus of exactly zero is no ruin, whatever the sums have rounded to.
    limits = np.asarray(capital) + 1e-12 * (np.asarray(capital) + time * abs(float(premium)))
    chunks = largest_deficits(claims, float(premium), time, continuous, key, paths)
    return constant(
        sum(len(x) - np.searchsorted(np.sort(x), limits, "right") for x in chunks) / paths
    )


class _Answer(NamedTuple):
    chances: Array
    is_exact: bool = False


Attempts = tuple[Callable[[int], _Answer], list[int]]
"""The answer on a grid of each size, and the sizes to try."""


def _value(x: Array) -> float:
    return float(np.max(value_of(x), initial=-np.inf))


def _settled(answer_on: Callable[[int], _Answer], sizes: list[int]) -> Array:
    """Each grid is four times finer, so at worst its error is a third of its change."""
    chances, last, error = jnp.zeros(()), np.inf, np.inf
    for size in sizes:
        chances, is_exact = answer_on(size)
        seen = np.asarray(lax.stop_gradient(chances))
        error, last = np.max(np.abs(seen - last) / 3 / (np.abs(seen) + _ATOL / _RTOL)), seen
        if is_exact or error < _RTOL:
            break
    else:
        warn(
            f"the chance of ruin may be off by {error:.1g} of itself, even on {sizes[-1]:,} "
            "points; pass a key to simulate it"
        )
    return clip_value(chances, 0.0, 1.0)


class _Amounts(NamedTuple):
    """A law from zero, that can be rounded onto grids of any size which go as far as `reach`."""

    model: ExactModel
    reach: float
    span: float | None

    @staticmethod
    def of(model: ExactModel, reach: float, sizes: tuple[int, ...], *others: float) -> "_Amounts":
        amounts = np.append(model._atom_amounts(NO_MASS), others)
        return _Amounts(planned(model), reach, common_span(amounts, reach, reach / (sizes[-1] - 3)))

    def sizes(self, among: tuple[int, ...]) -> list[int]:
        """Those whose grids hold the atoms."""
        return [x for x in among if self.span is None or self.span * (x - 3) >= self.reach]

    def on_grid(self, size: int) -> tuple[float, np.ndarray, bool]:
        """The step, a row of masses and a row of atoms, and whether nothing was rounded."""
        step = self.reach / (size - 3)
        step = step if self.span is None else self.span / math.floor(self.span / step)
        table = on_given_grid(self.model, Grid(step, size), 0.999, "fft").table
        masses, atoms = np.asarray(table.rows.probs)[:-1], np.asarray(table.rows.atoms)[:size]
        atoms = masses if table.exact else np.pad(atoms, (0, size - len(atoms)))
        return step, np.stack([masses, atoms]), bool(table.exact)


def _from_zero(claims: Loss, premium: Array) -> tuple[ExactModel, Array]:
    """A constant in the claims is a part of the premium."""
    model, shifts = without_shifts(as_exact_model(claims))
    return model, premium if shifts is None else premium - np.sum(shifts)


def _within_periods(claims: Loss, premium: Array, capitals: Array, periods: float) -> Attempts:
    chain = surplus.Chain.of(series := series_of(claims))
    model, premium = (
        (as_exact_model(claim_of(claims)), premium) if series else _from_zero(claims, premium)
    )
    incomes = premium * np.arange(1.0, periods + 1)
    sizes = tuple(x for x in _SIZES if x * len(chain.first) <= _MOST_CELLS)
    if len(sizes) < 2:
        raise ValueError("these counts are too large for an exact chance of ruin; pass a key")
    reach = _value(capitals) + _value(incomes)
    amounts = _Amounts.of(model, reach if reach > 0 else 1.0, sizes)

    def answer_on(size: int) -> _Answer:
        step, masses, is_exact = amounts.on_grid(size)
        is_smooth = len(capitals) > 1 and _value(premium) > step and not masses[1, 1:].any()
        terms = incomes / step, capitals / step, is_smooth and not is_exact
        return _Answer(surplus.within_periods(masses, chain, *terms), is_exact)

    return answer_on, amounts.sizes(sizes)


def _ever(claims: Loss, premium: Array, capitals: Array, _: float) -> Attempts:
    rate = float(adjustment_coefficient(claims, _value(premium)))
    if rate == math.inf:
        return lambda _: _Answer(0 * capitals * premium, True), [0]
    model, premium = _from_zero(claims, premium)
    amounts = _Amounts.of(model, 50 / rate + 2 * _value(premium), _SIZES, _value(premium))
    if amounts.span is None:
        raise ValueError(
            "ultimate ruin needs a premium that shares a step with the claims' atoms, and is not "
            "too near their mean; round it, or pass a number of periods"
        )

    def answer_on(size: int) -> _Answer:
        step, masses, is_exact = amounts.on_grid(size)
        tilt, flag = constant(step * rate / 2), np.array(is_exact)
        return _Answer(
            surplus.ever(masses[0], premium / step, capitals / step, tilt, flag), is_exact
        )

    return answer_on, amounts.sizes(_SIZES)


def _in_continuous_time(claims: Any, premium: Array, capitals: Array, time: float) -> Attempts:
    claim, count = claims.severity, float(claims.count.rate)
    mean = float(claim.mean())

    def ever(size: int) -> _Answer:
        step = (_value(capitals) or mean) / (size - 1)
        heights = claim.limited_mean(step * (np.arange(size) + 0.5)) / mean
        return _Answer(
            surplus.ever_in_continuous_time(heights, count * mean / premium, capitals / step)
        )

    def within(size: int) -> _Answer:
        step, masses, is_exact = amounts.on_grid(size)
        terms = constant(count * time), premium * time / step, capitals / step
        return _Answer(
            surplus.within_a_time(masses[0], *terms, surplus.most_claims(count * time)), is_exact
        )

    if not count * mean:
        return lambda _: _Answer(0 * capitals * premium, True), [0]
    if time == math.inf:
        return ever, list(_SIZES)
    if count * time > 1e4:
        raise ValueError(
            "over 10,000 claims are too many for an exact chance within a time; use periods=inf, "
            "which is a bound above it"
        )
    amounts = _Amounts.of(
        as_exact_model(claim), _value(capitals) + time * _value(premium), _SIZES[:-1]
    )
    return within, amounts.sizes(_SIZES[:-1])
