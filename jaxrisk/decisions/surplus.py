"""The chance of ruin on one grid, when the surplus is watched at the end of each period."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.arrivals.series import MarkovBernoulli, PoissonAR1, PoissonMA1, Series
from jaxrisk.lattice.discretization import ON_GRID
from jaxrisk.numerics.tracing import tangent_only
from jaxrisk.programs import compiled_stage

_PADDING, _DAMPING = 4, 30.0  # what wraps round is then 1e-13 of itself, and rounding under 1e-12


class Circle(NamedTuple):
    """A damped FFT, on which powers and series of a transform do not wrap round."""

    size: int

    def _damping(self) -> Array:
        return jnp.exp(-_DAMPING / (_PADDING * self.size) * jnp.arange(self.size))

    def forward(self, masses: Array) -> Array:
        return jnp.fft.rfft(masses * self._damping(), _PADDING * self.size)

    def invert(self, transform: Array) -> Array:
        return jnp.fft.irfft(transform)[..., : self.size] / self._damping()


class Chain(NamedTuple):
    """A period in state s has s claims, and a Poisson number of others.

    Attributes:
        first: the chances of the state before the first period.
        moves: those of each state, in a row for each state before it.
        carries: 1 if the earlier state's claims come once more, and otherwise 0.
        others: the mean of that Poisson number, or None if a period has just one other claim.
    """

    first: np.ndarray
    moves: np.ndarray
    carries: float = 0.0
    others: float | None = 0.0

    @staticmethod
    def of(series: Series | None) -> "Chain":
        from scipy.stats import binom, poisson

        if series is None:
            return Chain(np.ones(1), np.ones((1, 1)), others=None)
        alpha = float(series.alpha)
        states = lambda rate: np.arange(int(poisson.isf(1e-13, rate)) + 2)
        if isinstance(series, MarkovBernoulli):
            first = np.array([1 - float(series.p), float(series.p)])
            return Chain(first, (1 - alpha) * first + alpha * np.eye(2))
        assert isinstance(series, PoissonMA1 | PoissonAR1)
        if isinstance(series, PoissonMA1):
            pairs = (rate := float(series.rate)) * alpha / (1 + alpha)
            first = poisson.pmf(states(pairs), pairs)
            return Chain(first, np.tile(first, (len(first), 1)), 1.0, rate - 2 * pairs)
        n = states(rate := float(series.rate))
        moves = binom.pmf(n, n[:, None], alpha) @ poisson.pmf(n - n[:, None], rate * (1 - alpha))
        return Chain(poisson.pmf(n, rate), moves)


@compiled_stage
def within_periods(
    masses: Array, chain: Chain, incomes: Array, capitals: Array, is_smooth: bool
) -> Array:
    """The law of the claims so far is carried forward, and cut at each period's barrier.

    Args:
        masses: a row for a claim's whole law, and a row for its atoms. An atom is cut off whole.
        incomes: the premiums up to each period. These and the capitals are in steps.
        is_smooth: whether no atom can meet a barrier, so that one pass serves every capital.
    """
    circle, points = Circle(masses.shape[1]), jnp.arange(masses.shape[1])
    z = circle.forward(masses[:1] if is_smooth else masses)[:, None]
    times_z = lambda power, _: (power * z[:, 0], power)
    powers = lax.scan(times_z, jnp.ones_like(z[:, 0]), length=len(chain.first))[1].swapaxes(0, 1)
    before = jnp.where(chain.carries, powers, 1)
    after = powers * (z if chain.others is None else jnp.exp(chain.others * (z - 1)))

    @jax.checkpoint
    def period(alive: Array, barrier: Array) -> tuple[Array, None]:
        rows = circle.invert(after * (chain.moves.T @ (before * circle.forward(alive))))
        # But for its atoms, a point's mass is spread as a hat, which gives the cut a slope.
        t = jnp.clip(barrier - points, -1, 1)
        kept = 0.5 + t - t * jnp.abs(t) / 2
        if is_smooth:
            return rows * kept, None
        atoms_left = rows[1] * (points <= barrier + ON_GRID * jnp.abs(barrier) + 1e-9)
        return jnp.stack([atoms_left + (rows[0] - rows[1]) * kept, atoms_left]), None

    def survival(owed: Array, capital: Array) -> Array:
        start = jnp.stack([chain.first[:, None] * owed] * len(z))
        return lax.scan(period, start, capital + incomes)[0][0].sum()

    if not is_smooth:
        return 1 - lax.map(partial(survival, points == 0), capitals)
    # It is linear in the law of what is owed at the start, and to owe is to have less capital.
    most = lax.stop_gradient(capitals.max())
    chances = 1 - jax.grad(survival)(jnp.zeros(len(points)), most)
    at = jnp.clip(jnp.floor(most - capitals).astype(int) - 1, 0, len(points) - 3)
    return _parabola(chances, at, most - capitals - at)


def _parabola(values: Array, first: Array, x: Array) -> Array:
    """Through the three values from `first` on, at `x` steps past it."""
    a, b, c = values[first], values[first + 1], values[first + 2]
    return a + x * (b - a) + x * (x - 1) / 2 * (c - 2 * b + a)


@compiled_stage
def ever(masses: Array, premium: Array, capitals: Array, tilt: Array, is_exact: Array) -> Array:
    """The tail of the walk's maximum, by Wiener and Hopf's factorisation. Amounts are in steps.

    The premium is a whole number of them. Under the `tilt`, half the adjustment coefficient, a
    step's transform is less than one in size, so that its log has no branch to cross.
    """
    size = len(masses)
    points, whole = jnp.arange(size), lax.stop_gradient(jnp.round(premium))
    tilted = jnp.where(masses > 0, masses * jnp.exp(tilt * (points - whole)), 0.0)
    walk = jnp.roll(jnp.pad(tilted, (0, size)), -whole.astype(int))
    drift = jnp.roll(walk, -1) * jnp.exp(-tilt) - jnp.roll(walk, 1) * jnp.exp(tilt)
    walk += jnp.where(is_exact, 0.0, tangent_only(premium)) * drift / 2
    jumps = jnp.fft.irfft(-jnp.log(1 - jnp.fft.rfft(walk)))[:size] * jnp.exp(-tilt * points)
    jumps *= points > 0
    circle = Circle(size)
    beyond = 1 - jnp.cumsum(circle.invert(jnp.exp(circle.forward(jumps) - jumps.sum())))
    at = jnp.minimum(jnp.floor(capitals * (1 + ON_GRID)).astype(int), size - 3)
    # Each entry is the tail half a step on. Only later ones are read, since an atom may lie before.
    smooth = _parabola(beyond, at, jnp.minimum(capitals - at, 1) - 0.5)
    return jnp.where(is_exact, beyond[at], smooth)


def most_claims(mean: float) -> int:
    """A Poisson count passes this with a chance of under 1e-13."""
    return math.ceil(mean + 8 * math.sqrt(mean) + 16)


@compiled_stage
def ever_in_continuous_time(limited_means: Array, load: Array, capitals: Array) -> Array:
    """The tail of a geometric sum of ladder heights (Pollaczek and Khinchine).

    Args:
        limited_means: the claim's, over its mean, half a step past each point.
        load: the mean claims over the premium.
        capitals: in steps.
    """
    circle = Circle(len(limited_means))
    heights = circle.forward(jnp.diff(limited_means, prepend=0.0))
    beyond = 1 - jnp.cumsum(circle.invert((1 - load) / (1 - load * heights)))
    return jnp.interp(
        capitals, jnp.append(0, jnp.arange(circle.size) + 0.5), jnp.append(load, beyond)
    )


@compiled_stage
def within_a_time(masses: Array, count: Array, income: Array, capitals: Array, most: int) -> Array:
    """Seal's formula, as a sum over the number of claims. Amounts are in steps.

    A ruined surplus ends below zero, or else rises through zero for a last time. By the ballot
    theorem it then stays above with chance E[(income - claims)+] / income.

    Args:
        count, income: the mean number of claims and the premiums, over the whole time.
        most: the number of claims at which the sum ends.
    """
    circle, points = Circle(len(masses)), jnp.arange(len(masses))
    z = circle.forward(masses)

    def of_capital(capital: Array) -> Array:
        is_met = (points > capital) & (points < capital + income)
        time = jnp.where(is_met, (points - capital) / income, 0.5)
        rest = income * (1 - time)
        below = jnp.floor(rest).astype(int)

        @jax.checkpoint
        def add(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            law = circle.invert(state[0])
            chance = lambda time: jax.scipy.stats.poisson.pmf(k, count * time)
            left = (rest * law.cumsum()[below] - (points * law).cumsum()[below]) / rest
            terms = jnp.stack([chance(time) * law, chance(1 - time) * left])
            return (state[0] * z, state[1] + terms), chance(1.0) * law @ (points < capital + income)

        start = jnp.ones_like(z), jnp.zeros((2, len(masses)))
        (_, (at_zero, stays)), ends_above = lax.scan(add, start, jnp.arange(float(most)))
        return 1 - ends_above.sum() + (is_met * at_zero) @ stays

    return lax.map(of_capital, capitals)
