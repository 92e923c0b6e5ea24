"""The methods of every distribution, built on the few that each family supplies."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.distributions.importance_sampling import TailProposal, TailSampler, draw_from_proposal
from jaxrisk.distributions.loss import MAX_DRAWS, ExactLoss, Sampler
from jaxrisk.distributions.scores import scored
from jaxrisk.numerics.accuracy import NO_DOUBT, Figure, compiled
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import NON_NEGATIVE, NUMBER, POSITIVE, PROBABILITY, Numbers, as_whole
from jaxrisk.numerics.random.streams import Stream, as_key
from jaxrisk.numerics.special.logspace import LOG_IMPOSSIBLE, LogTails, log_of_chance
from jaxrisk.numerics.tracing import holds_nan, nan_where, tangent_only
from jaxrisk.programs import compiled_stage, stage

DistortionFunction = Callable[[Array], Array]


class Split(NamedTuple):
    """How an amount x splits a law. The four share most of their work, so they come together."""

    cdf: Array
    sf: Array
    limited_mean: Array
    stop_loss: Array

    @staticmethod
    def of_partial_means(x: Array, cdf: Array, sf: Array, below: Array, above: Array) -> "Split":
        """From E[X; X <= x] and E[X; X > x]."""
        return Split(cdf, sf, below + x * sf, above - x * sf)

    @staticmethod
    def of_hazard(hazard: Array, limited_mean: Array, stop_loss: Array) -> "Split":
        """From -log(sf)."""
        return Split(-jnp.expm1(-hazard), jnp.exp(-hazard), limited_mean, stop_loss)

    def where(self, condition: Array, other: "Split") -> "Split":
        """This split where `condition` holds, and `other` elsewhere."""
        return Split(*(jnp.where(condition, *pair) for pair in zip(self, other, strict=True)))


def chance_between(first: Sequence[Array], last: Sequence[Array]) -> Array:
    """P(a < X <= b), from the tail that has the digits. Each end gives its cdf, then its sf."""
    (cdf_a, sf_a, *_), (cdf_b, sf_b, *_) = first, last
    return jnp.where(cdf_b < sf_a, cdf_b - cdf_a, sf_a - sf_b)


class Quantiles(Protocol):
    """A law, or a table that stands for it when it is drawn by inversion."""

    def _quantile(self, lower: Array, upper: Array) -> Array: ...


class Margin(Quantiles, Protocol):
    """What a copula's exact moments read of a line."""

    def _mean(self) -> Array: ...
    def _split(self, x: Array) -> Split: ...


class ScoredMargin(Protocol):
    """What a copula's draws are scored with."""

    def _moved_level(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array]: ...


class Continuous(Quantiles, Protocol):
    """A severity, or a histogram, as a part of another law."""

    def _split(self, x: Array) -> Split: ...
    def _probabilities(self, x: Array) -> tuple[Array, Array]: ...
    def _logpdf(self, x: Array) -> Array: ...
    def _cgf(self, t: Array) -> Figure: ...
    def _tail_index(self) -> Array: ...


class Distribution(ExactLoss):
    """The law of one random loss. Methods follow SciPy's, and take arrays of any shape.

    >>> from jaxrisk import Distribution, Exponential
    >>> law = Exponential(0.1)
    >>> print(isinstance(law, Distribution), f"{law.ppf(0.5):.4f}")
    True 6.9315
    """

    _has_atoms: ClassVar[bool] = False
    _stands_alone: ClassVar[bool] = True

    def cdf(self, x: Numbers) -> Array:
        """P(X <= x)."""
        return _cdf(self, NUMBER.check("x", x))

    def sf(self, x: Numbers) -> Array:
        """P(X > x), with its relative accuracy kept in the far tail."""
        return _sf(self, NUMBER.check("x", x))

    def limited_mean(self, d: Numbers) -> Array:
        """E[min(X, d)]."""
        return _limited_mean(self, NUMBER.check("d", d))

    def stop_loss(self, d: Numbers) -> Array:
        """E[max(X - d, 0)]."""
        return _stop_loss(self, NUMBER.check("d", d))

    def ppf(self, q: Numbers) -> Array:
        """The least x with P(X <= x) >= q."""
        return _ppf(self, PROBABILITY.check("q", q))

    def isf(self, q: Numbers) -> Array:
        """The least x with P(X > x) <= q, accurate for q as small as 1e-300."""
        return _isf(self, PROBABILITY.check("q", q))

    def moment(self, k: Numbers) -> Array:
        """E[X**k], which may be infinite."""
        return _moment(self, NON_NEGATIVE.scalar("k")(k))

    def scaled(self, c: Numbers) -> "Distribution":
        """The law of c X, for c > 0."""
        return self._scaled(POSITIVE.scalar("c")(c))

    def shifted(self, c: Numbers) -> "Distribution":
        """The law of X + c. If c is negative, X must never be less than -c."""
        return shifted_law(self, c)

    def sample(self, key: Array, n: int) -> Array:
        """`n` independent draws, as floats."""
        key, n = as_key(key), as_whole("n", n, 0, MAX_DRAWS)
        return _sample(*_sampler(self), key, n)

    @abstractmethod
    def _split_inside(self, x: Array) -> Split:
        """The split at a finite x that `_is_below_support` does not claim."""

    @abstractmethod
    def _quantile(self, lower: Array, upper: Array) -> Array:
        """The quantile with these two tails. They add to one, and the smaller has the digits."""

    @abstractmethod
    def _moment(self, k: Array) -> Array: ...

    @abstractmethod
    def _scaled(self, c: Array) -> "Distribution": ...

    @abstractmethod
    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        """The integral of g(sf(x)), and any doubt about it."""

    def _third_cumulant(self) -> Array:
        mean = self._mean()
        return self._moment(jnp.full((), 3.0)) - mean * (3 * self._var() + mean**2)

    def _is_below_support(self, x: Array) -> Array:
        return x < 0

    def _split(self, x: Array) -> Split:
        below, beyond = self._is_below_support(x), x == jnp.inf
        zero, one, mean = jnp.zeros(()), jnp.ones(()), self._mean()
        inside = self._split_inside(jnp.where(below | beyond, 1.0, x))
        inside = Split(one, zero, mean, zero).where(beyond, inside)
        return Split(zero, one, x, mean - x).where(below, inside)

    def _probabilities(self, x: Array) -> tuple[Array, Array]:
        """The cdf and sf, when the rest of the split is not wanted."""
        return self._split(x)[:2]

    def _log_tails(self, x: Array) -> LogTails:
        """The cdf and sf as logs, which go on where they themselves underflow."""
        cdf, sf = self._probabilities(x)
        return LogTails.of(cdf, sf, LOG_IMPOSSIBLE)

    @abstractmethod
    def _log_chance(self, x: Array) -> Array:
        """What an observation of x adds to a log-likelihood."""

    def _has_point_masses(self) -> bool:
        return self._has_atoms

    def _quantile_figure(self, lower: Array, upper: Array) -> Figure:
        """A quantile that is reported, and not one of many that are drawn."""
        return Figure(self._quantile(lower, upper))

    def _ppf(self, q: Array) -> Figure:
        # Near 1, q has lost up to an ulp of the tail, which must not carry it past an atom.
        slack = jnp.where(q < 1, 2.0**-53, 0.0) if self._has_atoms else 0.0
        return self._quantile_figure(q, 1 - q + slack)

    def _tail_mean(self, level: Array) -> Figure:
        """The mean of the quantiles above `level`."""
        return self._ppf(level).map(lambda x: x + self._split(x).stop_loss / (1 - level))

    def _mgf(self, w: Array) -> Array:
        """E[exp(w X)] for complex w with no positive real part, if the law can mix a Poisson."""
        raise NotImplementedError

    @scored
    def _sampler(self) -> Sampler:
        return Partial(draw_by_inversion, self._for_quantiles())

    @scored
    def _tail_sampler(self, among: Array | float = 1.0) -> TailSampler:
        """For a law of which a path has about `among` draws."""
        proposal = TailProposal.of(self, among)
        return Partial(draw_from_proposal, self._sampler(), self._for_quantiles(), proposal)

    def _for_quantiles(self) -> Quantiles:
        """With any table that many draws repay."""
        return self

    def _at_draws(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """At each of many draws of this law: the cdf, the sf, the atom, and the log-chance."""
        return *self._probabilities(x), self._atom_at(x), self._log_chance(x)

    def _moved_level(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """How the level of x must rise as chances move, to give x still; and x's log-chance.

        Within an atom the level keeps its share of the way up.
        """
        cdf, sf, atom, log_chance = self._at_draws(x)
        left = lower < upper
        above = lax.stop_gradient(ratio(jnp.where(left, cdf - lower, upper - sf), atom))
        return tangent_only(jnp.where(left, cdf, -sf) - jnp.clip(above, 0, 1) * atom), log_chance

    def _atom_at(self, x: Array) -> Array:
        return (x == 0) * (self._split(jnp.zeros(())).cdf if self._has_atoms else 0.0)

    def _doubt_at(self, x: Array) -> ArrayLike:
        """That of anything which is read at these amounts."""
        return NO_DOUBT


@singledispatch
def shifted_law(law: Distribution, c: Numbers) -> Distribution:
    """The shifted law registers itself here, since it is a subclass."""
    raise NotImplementedError


class MappedQuantiles(NamedTuple):
    """The quantiles of a rising `function` of a law."""

    function: Callable[[Array], Array]
    law: Quantiles

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self.function(self.law._quantile(lower, upper))


def draw_mapped(function: Callable[[Array], Array], law: Sampler, stream: Stream, n: int) -> Array:
    return function(law(stream, n))


def draw_by_inversion(law: Quantiles, stream: Stream, n: int) -> Array:
    upper = stream.uniform(n)
    return law._quantile(1 - upper, upper)


def at_numbers(read: Callable[..., Figure]) -> Callable[[Distribution, Array], Array]:
    """Compile a figure of a law at checked numbers. It is NaN where they failed under tracing."""

    def figure(law: Distribution, x: Array) -> Figure:
        value, doubt = read(law, x)
        return Figure(nan_where(jnp.isnan(x), value), doubt)

    return compiled(figure)


def at_amounts(read: Callable[..., Array]) -> Callable[[Distribution, Array], Array]:
    """The same, with the law's doubt at those amounts."""
    return at_numbers(lambda law, x: Figure(read(law, x), law._doubt_at(x)))


_cdf = at_amounts(lambda law, x: law._probabilities(x)[0])
_sf = at_amounts(lambda law, x: law._probabilities(x)[1])
_limited_mean = at_amounts(lambda law, x: law._split(x).limited_mean)
_ppf = at_numbers(lambda law, q: law._ppf(q))
_isf = at_numbers(lambda law, q: law._quantile_figure(1 - q, q))
_moment = at_numbers(lambda law, k: Figure(law._moment(k)))
_sampler = stage(lambda law: (law._sampler(), holds_nan(law)), runs="once")


@at_numbers
def _stop_loss(law: Distribution, d: Array) -> Figure:
    return Figure(law._split(d).stop_loss, jnp.maximum(law._doubt_at(d), law._doubt_of_cumulant(1)))


@compiled_stage
def _sample(sampler: Sampler, invalid: Array, key: Array, n: int) -> Array:
    return nan_where(invalid, sampler(Stream.from_key(key), n))


class WithDensity(Distribution):
    """A distribution with a continuous part."""

    def pdf(self, x: Numbers) -> Array:
        """The density at x."""
        return _pdf(self, NUMBER.check("x", x))

    def logpdf(self, x: Numbers) -> Array:
        """The log of the density at x."""
        return _logpdf(self, NUMBER.check("x", x))

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    def _log_chance(self, x: Array) -> Array:
        return self._logpdf(x)

    def _at_draws(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """At a pole of the density, many draws round to one float. That counts as an atom."""
        reach = 1e-12 * x + 1e-150
        (below, cdf), (above, sf) = self._probabilities(jnp.stack([x - reach, x + reach]))
        atom = chance_between((below, above), (cdf, sf))
        is_atom = atom > 1e-9 * jnp.minimum(cdf, above)
        return cdf, sf, atom, jnp.where(is_atom, log_of_chance(atom), self._logpdf(x))


class WithAtoms(Distribution):
    """A distribution that gives single values a probability."""

    _has_atoms: ClassVar[bool] = True

    def pmf(self, x: Numbers) -> Array:
        """P(X = x)."""
        return _pmf(self, NUMBER.check("x", x))

    def logpmf(self, x: Numbers) -> Array:
        """log P(X = x)."""
        return _logpmf(self, NUMBER.check("x", x))

    @abstractmethod
    def _logpmf(self, x: Array) -> Array: ...

    def _pmf(self, x: Array) -> Array:
        return jnp.exp(self._logpmf(x))

    def _atom_at(self, x: Array) -> Array:
        return self._pmf(x)

    def _log_chance(self, x: Array) -> Array:
        return self._logpmf(x)


_pdf = at_amounts(lambda law, x: jnp.exp(law._logpdf(x)))
_logpdf = at_amounts(lambda law, x: law._logpdf(x))
_pmf = at_amounts(lambda law, x: law._pmf(x))
_logpmf = at_amounts(lambda law, x: law._logpmf(x))
