"""Stationary series of counts, one for each period.

Each pgf is a recursion from the last period to the first, so its cost is in proportion to the
periods times the points.

The MA(1) and AR(1) counts are built by binomial thinning, as in Cossette, Marceau and Toureille
(2011).
"""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.arrivals.base import DependentCounts
from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.scores import amounts_of, chances_of, note_slope, scan_with_scores
from jaxrisk.models.lines import numbered_lines
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.checks import NON_NEGATIVE, PROBABILITY, Numbers, as_whole
from jaxrisk.numerics.loops.chunking import by_chunks
from jaxrisk.numerics.random import count_variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.special.saddle_point import bernoulli_cgf

MAX_PERIODS = 2**20

State = tuple[Array, Array]


class Series(DependentCounts):
    """Counts with the same law in each of `periods`, tied to their neighbours by `alpha`."""

    alpha: Array = eqx.field(converter=PROBABILITY.scalar("alpha"))
    periods: int = eqx.field(static=True)

    def _set(self, alpha: Numbers, periods: int) -> None:
        name = type(self).__name__
        self.alpha = PROBABILITY.scalar(f"{name}'s alpha")(alpha)
        self.periods = as_whole(f"{name}'s periods", periods, 1, MAX_PERIODS)

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return numbered_lines(self.periods, "period")

    @abstractmethod
    def _autocovariances(self) -> Array:
        """The covariance at lags 0, 1, ..., periods - 1."""

    @abstractmethod
    def _step_back(self, state: State, w: Array) -> State:
        """Take one earlier period, at the point 1 + w, into a state that starts as zeros."""

    @abstractmethod
    def _pgf_of(self, state: State) -> Array: ...

    def _powers_of_alpha(self) -> Array:
        # A product, since the slope of 0**0 in its base is NaN.
        return jnp.cumprod(jnp.full(self.periods, self.alpha).at[0].set(1.0))

    def _cov(self) -> Array:
        period = jnp.arange(self.periods)
        return self._autocovariances()[jnp.abs(period[:, None] - period)]

    def _recurse(self, point: Callable[[Any], Array], periods: Array | None, like: Array) -> State:
        step = lambda state, period: (self._step_back(state, point(period)), None)
        start = jnp.zeros_like(like), jnp.zeros_like(like)
        return lax.scan(step, start, periods, length=self.periods, reverse=True)[0]

    def _joint_pgf1p(self, w: Array) -> Array:
        pgf = lambda w: self._pgf_of(self._recurse(lambda row: row, w, w[0]))
        return by_chunks(pgf, self.periods, w)

    def _pgf1p(self, w: Array) -> Array:
        pgf = lambda w: self._pgf_of(self._recurse(lambda _: w, None, w))
        return by_chunks(pgf, self.periods, w)

    def _marked_pgf1p(self, w: Array, slope: Array, marks: Array) -> Array:
        def pgf(w: Array, slope: Array) -> Array:
            return self._pgf_of(self._recurse(lambda mark: w + mark * slope, marks, w))

        return by_chunks(pgf, self.periods, w, slope)


class PoissonSeries(Series):
    """A series in which each count is Poisson(rate)."""

    rate: Array = eqx.field(converter=NON_NEGATIVE.scalar("rate"))

    def __init__(self, rate: Numbers, alpha: Numbers, periods: int) -> None:
        self.rate = NON_NEGATIVE.scalar(f"{type(self).__name__}'s rate")(rate)
        self._set(alpha, periods)

    @abstractmethod
    def _log_pgf_of(self, state: State) -> Array:
        """The log of the pgf at a rate of 1."""

    def _means(self) -> Array:
        return jnp.full(self.periods, self.rate)

    def _pgf_of(self, state: State) -> Array:
        return elementary.exp(self.rate * self._log_pgf_of(state))

    def _joint_cgf(self, t: Array) -> Figure:
        w = jnp.expm1(jnp.minimum(t, 700))
        per_unit = self._log_pgf_of(self._recurse(lambda w: w, w, w[0]))
        overflows = jnp.any(t > 700) | (~jnp.isfinite(per_unit) & ~jnp.isnan(t).any())
        return Figure(
            jnp.where(overflows, jnp.where(self.rate > 0, jnp.inf, 0.0), self.rate * per_unit)
        )


@final
class PoissonMA1(PoissonSeries):
    """Poisson(rate) counts, in which each new claim brings one more next period with chance alpha.

    N_k = e_k + Binomial(e_(k-1), alpha), for independent Poisson(rate / (1 + alpha)) counts e.

    Neighbours have correlation alpha / (1 + alpha), and other periods none.

    >>> from jaxrisk import PoissonMA1
    >>> print(PoissonMA1(3, 0.5, 3).cov()[0])
    [3. 1. 0.]
    """

    def _autocovariances(self) -> Array:
        lags = jnp.arange(self.periods)
        return self.rate * jnp.where(lags == 1, self._paired(), lags == 0)

    def _paired(self) -> Array:
        """The share of a period's claims that have a partner in the next."""
        return self.alpha / (1 + self.alpha)

    def _step_back(self, state: State, w: Array) -> State:
        total, following = state
        return total + w + self._paired() * w * following, w

    def _log_pgf_of(self, state: State) -> Array:
        return state[0]

    def _joint_pgf1p(self, w: Array) -> Array:
        return self._pgf_of(self._recurse(lambda row: row, w, w[0]))

    def _pgf1p(self, w: Array) -> Array:
        return elementary.exp(
            self.rate * w * (self.periods + (self.periods - 1) * self._paired() * w)
        )

    def _marked_pgf1p(self, w: Array, slope: Array, marks: Array) -> Array:
        of_pairs = marks[1:].sum() + marks[:-1].sum()
        change = self.rate * slope * (marks.sum() + of_pairs * self._paired() * w)
        return self._pgf1p(w) * (1 + change)

    def _line_sampler(self) -> Sampler:
        pairs = Poisson(self.rate * self._paired())
        singles = Poisson(self.rate * (1 - self.alpha) / (1 + self.alpha))
        return Partial(_draw_ma1, lax.stop_gradient(self), singles._sampler(), pairs._sampler())


def _draw_ma1(series: Series, singles: Sampler, pairs: Sampler, stream: Stream, n: int) -> Array:
    """Claims that come alone and in pairs are independent, so nothing need be thinned."""

    def period(carried: Array, k: Array) -> tuple[Array, Array]:
        started = pairs(stream.branch(2 * k + 2), n)
        return started, carried + started + singles(stream.branch(2 * k + 1), n)

    return scan_with_scores(period, pairs(stream.branch(0), n), jnp.arange(series.periods), n)


@final
class PoissonAR1(PoissonSeries):
    """Poisson(rate) counts, in which each claim lives on into the next period with chance alpha.

    Periods that are k apart have correlation alpha**k.

    >>> from jaxrisk import PoissonAR1
    >>> print(PoissonAR1(4, 0.5, 3).cov()[0])
    [4. 2. 1.]
    """

    def _autocovariances(self) -> Array:
        return self.rate * self._powers_of_alpha()

    def _step_back(self, state: State, w: Array) -> State:
        """The state is the pgf, less 1, of a claim that is alive now; and the sum of later ones."""
        later, alive = state
        return later + alive, w + self.alpha * (1 + w) * alive

    def _log_pgf_of(self, state: State) -> Array:
        later, alive = state
        return alive + (1 - self.alpha) * later

    def _line_sampler(self) -> Sampler:
        first, new = Poisson(self.rate), Poisson(self.rate * (1 - self.alpha))
        roles = amounts_of(self), chances_of(self)
        return Partial(_draw_ar1, *roles, first._sampler(), new._sampler())


def _draw_ar1(
    series: Series, chances: Series | None, first: Sampler, new: Sampler, stream: Stream, n: int
) -> Array:
    def period(counts: Array, k: Array) -> tuple[Array, Array]:
        survivors = count_variates.binomial(stream.branch(2 * k + 1), counts, series.alpha)
        note_slope(_log_thinning, n, chances, survivors, counts)
        return survivors + new(stream.branch(2 * k + 2), n), counts

    return scan_with_scores(period, first(stream.branch(0), n), jnp.arange(series.periods), n)


def _log_thinning(series: Series, survivors: Array, counts: Array) -> Array:
    """The terms in alpha of a binomial's log-pmf."""
    logs = log_of_chance(series.alpha, 0.0), log_of_chance(1 - series.alpha, 0.0)
    return survivors * logs[0] + (counts - survivors) * logs[1]


@final
class MarkovBernoulli(Series):
    """A claim or none in each period, with chance p. With chance alpha a period repeats the last.

    Periods that are k apart have correlation alpha**k.

    >>> from jaxrisk import MarkovBernoulli
    >>> print(f"{MarkovBernoulli(0.5, 0.4, 2).cov()[0, 1]:.4f}")
    0.1000
    """

    p: Array = eqx.field(converter=PROBABILITY.scalar("p"))

    def __init__(self, p: Numbers, alpha: Numbers, periods: int) -> None:
        self.p = PROBABILITY.scalar("MarkovBernoulli's p")(p)
        self._set(alpha, periods)

    def _means(self) -> Array:
        return jnp.full(self.periods, self.p)

    def _autocovariances(self) -> Array:
        return self.p * (1 - self.p) * self._powers_of_alpha()

    def _after_none(self) -> Array:
        """The chance of a claim after a period with none. After one with a claim, add alpha."""
        return (1 - self.alpha) * self.p

    def _step_back(self, state: State, w: Array) -> State:
        """The state is the pgf from now on, less 1, if there is no claim now; and what one adds."""
        none, gap = state
        none, gap = none + self._after_none() * gap, self.alpha * gap
        return none, gap + w * (1 + none + gap)

    def _pgf_of(self, state: State) -> Array:
        return 1 + state[0] + self.p * state[1]

    def _joint_cgf(self, t: Array) -> Figure:
        """The same recursion in logarithms, where a large t does not overflow."""
        chances = jnp.stack([self._after_none(), 1 - (1 - self.alpha) * (1 - self.p)])

        def step_back(state: State, t: Array) -> tuple[State, None]:
            after_none, after_claim = bernoulli_cgf(chances, state[1])
            return (state[0] + after_none, t + after_claim - after_none), None

        none, gap = lax.scan(step_back, (jnp.zeros(()), jnp.zeros(())), t, reverse=True)[0]
        return Figure(none + bernoulli_cgf(self.p, gap))

    def _line_sampler(self) -> Sampler:
        return Partial(_draw_markov, amounts_of(self), chances_of(self))


def _draw_markov(series: MarkovBernoulli, chances: Series | None, stream: Stream, n: int) -> Array:
    def period(chance: Array, k: Array) -> tuple[Array, Array]:
        claims = jnp.where(stream.branch(k).uniform(n) < chance, 1.0, 0.0)
        return series._after_none() + series.alpha * claims, claims

    claims = lax.scan(period, jnp.full(n, series.p), jnp.arange(series.periods))[1]
    note_slope(_log_chain, n, chances, claims)
    return claims


def _log_chain(series: MarkovBernoulli, claims: Array) -> Array:
    later = series._after_none() + series.alpha * claims[:-1]
    chances = jnp.vstack([jnp.full_like(claims[0], series.p), later])
    return log_of_chance(jnp.where(claims > 0, chances, 1 - chances)).sum(axis=0)
