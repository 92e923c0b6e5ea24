"""The number of renewals up to t: there are k or more exactly when k waits add up to at most t."""

import math
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.distributions.base import Distribution, WithAtoms
from jaxrisk.distributions.counts.base import Countable
from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.printable import Recipe
from jaxrisk.distributions.severities.classical import Exponential, Gamma
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.lattice.choose_grid import common_span
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.lattice.tilted_fft import TiltedFFT
from jaxrisk.numerics.accuracy import Doubt, Figure, warn
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.loops.stacking import weighted_sum
from jaxrisk.numerics.special.incomplete_gamma import gamma_tails
from jaxrisk.numerics.sums import total
from jaxrisk.numerics.tracing import known, nan_where, refuse_gradient
from jaxrisk.programs import stage

HORIZON_SLACK = 1e-12
"""Ten waits of 0.1 end at 1, whatever their sum rounds to."""

_TRACED_COUNTS, _MAX_COUNTS = 2**10, 2**22
_POINTS, _MAX_POINTS, _MAX_WORK = 2**14, 2**20, 2**32
_TOLERANCE = 1e-6
_TILT = 30.0


@final
class RenewalCount(Discrete):
    """A count whose far tail is left off, below 1e-300 for gamma waits and 1e-13 for others."""

    def __init__(self, probs: Array) -> None:
        self.values, self.probs = jnp.arange(float(len(probs))), probs

    def _recipe(self) -> Recipe:
        return "renewal_count", {"probs": self.probs}

    def _cgf(self, t: Array) -> Figure:
        """NaN, if the tail that was left off would matter."""
        cgf, last = super()._cgf(t).value, jnp.argmax(jnp.where(self.probs > 0, self.values, 0))
        share = jnp.log(self.probs[last]) + t * self.values[last] - cgf
        is_short = (self.probs[last] < 1e-11) & (share > math.log(1e-8))
        return Figure(nan_where(is_short, cgf), Doubt.FAR_TAIL.when(is_short))


def common_span_of_waits(wait: Distribution) -> float:
    """The step on which every atom of `wait` lies; 0 if there is none, and -1 if it is unknown."""
    if any(known(leaf) is None for leaf in jax.tree.leaves(wait)):
        return -1.0 if isinstance(wait, WithAtoms) else 0.0
    amounts = lax.stop_gradient(wait)._atom_amounts(0.0)
    return common_span(amounts, math.inf, amounts.max(initial=0) / 2**20) or 0.0


class Waits(NamedTuple):
    """The law of a wait on a lattice that covers [0, t], as a transform.

    Attributes:
        times: the lattice's points. It goes on to four times t, which keeps sums from wrapping.
        span: the step of the atoms if the lattice holds them, and otherwise zero.
        is_exact: whether the waits are nothing but those atoms.
    """

    transform: Array
    fft: TiltedFFT
    times: Array
    span: Array
    is_exact: Array

    @staticmethod
    def of(wait: Distribution, span: float, t: Array, points: int) -> "Waits":
        on_span, step = jnp.asarray(span > 0) & (t < span * points), jnp.maximum(t, 1e-150) / points
        span_step = jnp.where(on_span, span, step)
        is_exact = on_span & on_grid(wait, span_step, points + 16, "mean").is_exact()
        parts = jnp.where(is_exact, 1.0, jnp.floor(jnp.maximum(span / step, 1)))
        step = jnp.where(on_span, span / parts, step)
        lattice: Any = on_grid(wait, step := nan_where(span < 0, step), points + 16, "mean")
        fft = TiltedFFT(jnp.asarray(_TILT), jnp.asarray(False), 4 * points)
        masses = jnp.pad(lattice.masses(), (0, 3 * points - 16))
        times = step * jnp.arange(4.0 * points)
        return Waits(fft.forward(masses), fft, times, on_span * span, is_exact)

    def by(self, t: Array) -> Array:
        """How much of the mass at each point has arrived by t.

        Under the mean rule a point stands for the cell around it, unless it may hold an atom.
        """
        near = self.span * jnp.round(ratio(self.times, self.span))
        has_atom = (self.span > 0) & (jnp.abs(self.times - near) < self.times[1] / 2)
        in_part = jnp.clip((t - self.times) / self.times[1] + 0.5, 0, 1)
        return jnp.where(has_atom, self.times <= t * (1 + HORIZON_SLACK), in_part)

    def renewals(self) -> Array:
        """The expected number of arrivals at each point."""
        return self.fft.invert(self.transform / (1 - self.transform))

    def first_after(self, start: Array) -> Array:
        """The transform of the time of the first arrival after `start`.

        Time 0 and each arrival up to `start` are followed by one more. All but one are up to it.
        """
        earlier = self.fft.forward(self.renewals() * self.by(start))
        return (1 + earlier) * self.transform - earlier


def _with_fixed_atoms(wait: Distribution, span: float) -> Distribution:
    if not (span > 0 and isinstance(wait, Discrete)):
        return wait
    values = refuse_gradient(wait.values, "arrivals jump past the horizon as a wait's values move")
    return wait._replaced(values, wait.probs)


def renewal_count(wait: Distribution, span: float, t: Array, start: Array | None) -> Countable:
    if isinstance(wait, Exponential):
        return Poisson(wait.rate * t)
    is_gamma = isinstance(wait, Gamma) and start is None
    needed = _counts_needed(wait, t, 690.0 if is_gamma else 32.0) + (start is not None)
    seen = known(needed)
    if seen is not None and not seen < _MAX_COUNTS:
        raise ValueError(f"the count up to t can reach {seen:.3g}; the limit is {_MAX_COUNTS:,}")
    counts = _TRACED_COUNTS if seen is None else max(2 ** int(seen).bit_length(), 64)
    if is_gamma and isinstance(wait, Gamma):
        probs = _of_gamma_waits(wait, t, counts)
    else:
        probs = _refined(_with_fixed_atoms(wait, span), span, t, start, counts)
    return RenewalCount(nan_where(~(needed < counts), probs))


@stage
def _counts_needed(wait: Distribution, t: Array, depth: float) -> Array:
    """A count that is reached with probability below exp(-depth), by Chernoff's bound."""
    wait, t = lax.stop_gradient((wait, jnp.maximum(t, 1e-150)))
    tilts = 2.0 ** jnp.arange(-2, 14)
    return 1 + jnp.min((depth + tilts) / jnp.abs(lax.map(wait._cgf, -tilts / t).value))


@stage
def _of_gamma_waits(wait: Gamma, t: Array, counts: int) -> Array:
    tails = gamma_tails(
        wait.shape * jnp.arange(1.0, counts + 1), jnp.maximum(wait.rate * t, 1e-307)
    )
    at_least = jnp.pad(tails.lower * (t > 0), (1, 0), constant_values=1.0)
    fewer = jnp.pad(jnp.where(t > 0, tails.upper, 1.0), (1, 0))
    return jnp.where(fewer[1:] < 0.5, jnp.diff(fewer), -jnp.diff(at_least))


def _refined(wait: Distribution, span: float, t: Array, start: Array | None, counts: int) -> Array:
    """Use finer and finer lattices, until halving the step no longer matters."""
    points = _POINTS
    while True:
        probs, error = _on_a_lattice(wait, t, start, span, points, counts)
        seen = known(error)
        if seen is None:
            return nan_where(error > 100 * _TOLERANCE, probs)
        if seen <= _TOLERANCE:
            return probs
        if points >= _MAX_POINTS or 4 * points * counts > _MAX_WORK:
            warn(f"this renewal count's cdf may be off by {seen:.1g}; use sample_times")
            return probs
        points *= 4


@stage
def _on_a_lattice(
    wait: Distribution, t: Array, start: Array | None, span: float, points: int, counts: int
) -> tuple[Array, Array]:
    """The pmf, extrapolated from two steps, and an estimate of its cdf's error."""

    def at_least(points: int) -> tuple[Array, Array]:
        waits = Waits.of(wait, span, end := t if start is None else start + t, points)
        (reading,) = jax.linear_transpose(
            lambda transform: waits.by(end) @ waits.fft.invert(transform), waits.transform
        )(1.0)
        reading *= waits.transform if start is None else waits.first_after(start)

        def powers(transform: Array, reading: Array) -> Array:
            def add_wait(term: Array, _: None) -> tuple[Array, Array]:
                return term * transform, total(term).real

            return lax.scan(add_wait, reading, length=counts)[1]

        chunks = (x[1:].reshape(-1, 1024) for x in (waits.transform, reading))
        rest = weighted_sum(lambda x: powers(*x), jnp.ones(points // 512), tuple(chunks))
        return powers(waits.transform[:1], reading[:1]) + rest, waits.is_exact

    (fine, exact), (coarse, _) = at_least(points), at_least(points // 2)
    correction = jnp.where(exact, 0.0, (fine - coarse) / 3)
    tails = jnp.pad(fine + correction, (1, 0), constant_values=1.0)
    # One wait needs no lattice, which also settles t = 0.
    probs = -jnp.diff(tails.at[1].set(wait._split(t).cdf) if start is None else tails)
    probs = jnp.where(probs > 1e-13 * jnp.where(tails[:-1] > 0.5, 10, 1), probs, 0.0)
    return probs / probs.sum(), jnp.abs(correction[1:]).max()


def discounted_sums(wait: Distribution, span: float, horizon: Array, force: Array) -> Array:
    """The expected sums of the discount factors, their squares, and the products of pairs."""

    def on(points: int) -> tuple[Array, Array]:
        waits = Waits.of(_with_fixed_atoms(wait, span), span, horizon, points)
        renewals = waits.renewals()
        near = jnp.arange(len(renewals)) <= points
        factors = jnp.exp(-force * jnp.minimum(waits.times, 1.01 * horizon))
        once, twice = renewals * factors * near, renewals * factors**2 * near
        pairs = waits.fft.invert(waits.fft.forward(once) * waits.fft.forward(twice))
        return jnp.stack([once, twice, pairs]) @ waits.by(horizon), waits.is_exact

    (fine, exact), (coarse, _) = on(2**16), on(2**15)
    return fine + jnp.where(exact, 0.0, (fine - coarse) / 3)
