"""Policies that each claim at most once, and are alike in every way."""

from collections.abc import Hashable
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.tree_util import Partial

from jaxrisk.arrivals.base import DependentCounts
from jaxrisk.arrivals.extremes import Extremes, expected_claims
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.printable import unchecked
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.models.lines import numbered_lines
from jaxrisk.numerics.accuracy import Figure, compiled
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import (
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Numbers,
    Range,
    as_probabilities,
    as_whole,
)
from jaxrisk.numerics.loops.chunking import by_chunks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.saddle_point import bernoulli_cgf, log_mean_exp
from jaxrisk.numerics.sums import sums_before
from jaxrisk.programs import stage

MAX_POLICIES = 2**20

_ZERO_OR_ONE = Range("0 or 1", 0, 1, includes_low=True, includes_high=True, whole=True)


@final
class ExchangeableBernoulli(DependentCounts):
    """n policies, each with a claim or none, whose joint law is the same in any order.

    The law of their sum fixes it: given the sum, every pattern is equally likely.

    Args:
        count_pmf: the probabilities of 0, 1, ..., n claims in all.

    >>> from jaxrisk import ExchangeableBernoulli
    >>> print(ExchangeableBernoulli([0.5, 0, 0, 0.5]).correlation())
    1.0
    """

    count_pmf: Array = eqx.field(metadata={"chance": NON_NEGATIVE})

    def __init__(self, count_pmf: Numbers) -> None:
        self.count_pmf = jnp.asarray(
            as_probabilities("ExchangeableBernoulli's count_pmf", count_pmf)
        )
        if len(self.count_pmf) < 2:
            raise ValueError(
                "ExchangeableBernoulli's count_pmf needs the chances of 0 to n claims, "
                "for an n of at least 1, but it has one entry"
            )

    @staticmethod
    def extremes(n: int, p: Numbers) -> Extremes["ExchangeableBernoulli"]:
        """The laws of which every one with n policies and claim chance p is a mixture."""
        return Extremes._of(*_checked(n, p), ExchangeableBernoulli)

    @staticmethod
    def least_dependent(n: int, p: Numbers) -> "ExchangeableBernoulli":
        """The law whose sum is next to n p. Every convex measure of a total is least under it."""
        return ExchangeableBernoulli(_next_to_the_mean(*_checked(n, p)))

    @staticmethod
    def comonotone(n: int, p: Numbers) -> "ExchangeableBernoulli":
        """The law in which all claim or none. Every convex measure of a total is most under it."""
        return ExchangeableBernoulli(_all_or_none(*_checked(n, p)))

    @staticmethod
    def beta_mixture(n: int, a: Numbers, b: Numbers) -> "ExchangeableBernoulli":
        """Policies that are independent, given a claim chance drawn from the beta(a, b) law."""
        shapes = POSITIVE.scalar("a")(a), POSITIVE.scalar("b")(b)
        return ExchangeableBernoulli(_beta_binomial(as_whole("n", n, 1, MAX_POLICIES), *shapes))

    @staticmethod
    def correlation_range(n: int, p: Numbers) -> tuple[Array, Array]:
        """The least and the greatest correlation that n policies with claim chance p can have."""
        laws = ExchangeableBernoulli.least_dependent, ExchangeableBernoulli.comonotone
        least, greatest = (law(as_whole("n", n, 2, MAX_POLICIES), p).correlation() for law in laws)
        return least, greatest

    @property
    def n(self) -> int:
        """The number of policies."""
        return self.count_pmf.shape[-1] - 1

    @property
    def p(self) -> Array:
        """The chance that a policy claims."""
        return self.count_pmf @ np.arange(self.n + 1.0) / self.n

    @property
    def lines(self) -> tuple[Hashable, ...]:
        return numbered_lines(self.n, "policy")

    def pmf(self, pattern: Numbers) -> Array:
        """The probability of a pattern of zeros and ones, with the policies along the last axis."""
        return _pmf(self, self._as_pattern(pattern))

    def logpmf(self, pattern: Numbers) -> Array:
        """The log of `pmf`, which does not underflow when there are many policies."""
        return _logpmf(self, self._as_pattern(pattern))

    def correlation(self) -> Array:
        """The correlation of any two policies. It is NaN if there is one, or if p is 0 or 1."""
        return _correlation(self)

    def decompose(self) -> tuple[Array, Extremes["ExchangeableBernoulli"]]:
        """Weights, and the extreme points whose mixture in those weights is this law."""
        extremes = self.extremes(self.n, jnp.clip(self.p, 0, 1))
        return extremes._weights_in(self.count_pmf), extremes

    def _as_pattern(self, pattern: Numbers) -> Array:
        pattern = _ZERO_OR_ONE.check("pattern", pattern)
        if pattern.shape[-1:] != (self.n,):
            raise ValueError(f"pattern must have {self.n} entries, got shape {pattern.shape}")
        return pattern

    def _chance_and_ways(self, pattern: Array) -> tuple[Array, Array]:
        """The chance of the pattern's sum, and the log of the number of patterns that have it."""
        k = pattern.sum(axis=-1)
        ways = gammaln(self.n + 1.0) - gammaln(k + 1) - gammaln(self.n - k + 1)
        return self.count_pmf[k.astype(int)], ways

    def _means(self) -> Array:
        return jnp.full(self.n, self.p)

    def _var(self) -> Array:
        return self.count_pmf @ (np.arange(self.n + 1.0) - self.n * self.p) ** 2

    def _covariance(self) -> Array:
        return ratio(self._var() - self.n * self.p * (1 - self.p), self.n * (self.n - 1.0), jnp.nan)

    def _cov(self) -> Array:
        return jnp.where(jnp.eye(self.n, dtype=bool), self.p * (1 - self.p), self._covariance())

    def _even_cgf(self, t: Array) -> Figure:
        return Figure(log_mean_exp(self.count_pmf, t.mean() * np.arange(self.n + 1.0)))

    def _joint_cgf(self, t: Array) -> Figure:
        def take_in(logs: Array, policy: tuple[Array, Array]) -> tuple[Array, None]:
            share, t = self._chances_of_being_picked(policy[0]), policy[1]
            return logs + bernoulli_cgf(share, jnp.pad(logs[:-1], (1, 0)) + t - logs), None

        logs = lax.scan(take_in, jnp.zeros(self.n + 1), (jnp.arange(1.0, self.n + 1), t))[0]
        return Figure(log_mean_exp(self.count_pmf, logs))

    def _joint_pgf1p(self, w: Array) -> Array:
        """Row k of the state is the mean product of k of the points so far, picked at random."""

        @jax.checkpoint
        def take_in(means: Array, policy: tuple[Array, Array]) -> tuple[Array, None]:
            share, w = self._chances_of_being_picked(policy[0])[:, None], policy[1]
            fewer = jnp.pad(means[:-1], [(1, 0), (0, 0)])
            return means + share * ((1 + w) * fewer - means), None

        def pgf(w: Array) -> Array:
            start = jnp.ones((self.n + 1, w.shape[1]), w.dtype)
            return self.count_pmf @ lax.scan(take_in, start, (jnp.arange(1.0, self.n + 1), w))[0]

        return by_chunks(pgf, self.n**2, w)

    def _chances_of_being_picked(self, among: Array) -> Array:
        return jnp.minimum(jnp.arange(self.n + 1.0) / among, 1)

    def _pgf1p(self, w: Array) -> Array:
        def pgf(w: Array) -> Array:
            horner = lambda total, prob: (total + w * total + prob, None)
            return lax.scan(horner, jnp.zeros_like(w), self.count_pmf, reverse=True, unroll=2)[0]

        return by_chunks(pgf, self.n, w)

    def _marked_pgf1p(self, w: Array, slope: Array, marks: Array) -> Array:
        return self._pgf1p(w + marks.mean() * slope)

    def _line_sampler(self) -> Sampler:
        total = unchecked(Discrete, values=jnp.arange(self.n + 1.0), probs=self.count_pmf)
        return Partial(_draw, total._sampler(), jnp.arange(self.n, 0.0, -1))


def _draw(total: Sampler, countdown: Array, stream: Stream, n: int) -> Array:
    """Draw the sum, then deal its claims out to the policies in turn."""

    def policy(claims_left: Array, policies_left: Array) -> tuple[Array, Array]:
        u = stream.branch(policies_left).uniform(n)
        claims = jnp.where(u < claims_left / policies_left, 1.0, 0.0)
        return claims_left - claims, claims

    return lax.scan(policy, total(stream.branch(0), n), countdown)[1]


def _checked(n: int, p: Numbers) -> tuple[int, Array]:
    return as_whole("n", n, 1, MAX_POLICIES), PROBABILITY.scalar("p")(p)


@stage
def _next_to_the_mean(n: int, p: Array) -> Array:
    mean, k = expected_claims(n, p), jnp.arange(n + 1.0)
    low = jnp.minimum(jnp.floor(mean), n - 1)
    return jnp.where(k == low, low + 1 - mean, jnp.where(k == low + 1, mean - low, 0.0))


@stage
def _all_or_none(n: int, p: Array) -> Array:
    return jnp.zeros(n + 1).at[0].set(1 - p).at[n].set(p)


@stage
def _beta_binomial(n: int, a: Array, b: Array) -> Array:
    """By the ratios of neighbours, since log-betas of large shapes would cancel."""
    k = jnp.arange(float(n))
    rises = jnp.log((n - k) / (k + 1) * (k + a) / (n - k - 1 + b))
    return jax.nn.softmax(sums_before(rises))


@compiled
def _pmf(law: ExchangeableBernoulli, pattern: Array) -> Figure:
    chance, ways = law._chance_and_ways(pattern)
    return Figure(chance * jnp.exp(-ways))


@compiled
def _logpmf(law: ExchangeableBernoulli, pattern: Array) -> Figure:
    chance, ways = law._chance_and_ways(pattern)
    return Figure(jnp.log(chance) - ways)


_correlation = compiled(lambda law: Figure(law._covariance() / (law.p * (1 - law.p))))
