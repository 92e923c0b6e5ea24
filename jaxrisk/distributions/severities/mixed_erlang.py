"""Mixtures of gamma laws that share one rate."""

from collections.abc import Callable
from typing import ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.tree_util import Partial

from jaxrisk.distributions.base import DistortionFunction, Quantiles, Split, WithDensity
from jaxrisk.distributions.inversion import solve_quantile
from jaxrisk.distributions.loss import Sampler
from jaxrisk.distributions.polynomial_inverse import PolynomialInverse
from jaxrisk.distributions.printable import with_fields
from jaxrisk.distributions.quadrature import continuous_distorted_mean
from jaxrisk.distributions.scores import scored
from jaxrisk.distributions.severities.classical import gamma_cgf, gamma_moment, gamma_split
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import ratio
from jaxrisk.numerics.checks import (
    NON_NEGATIVE,
    POSITIVE,
    WHOLE,
    Numbers,
    as_column,
    as_probabilities,
)
from jaxrisk.numerics.labels import aligned
from jaxrisk.numerics.loops.chunking import pointwise
from jaxrisk.numerics.loops.stacking import Result, weighted_sum
from jaxrisk.numerics.random import variates
from jaxrisk.numerics.random.alias_method import AliasTable
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.elementary import take
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.special.saddle_point import log_mean_exp, poisson_logpmf
from jaxrisk.numerics.tracing import known, nan_where
from jaxrisk.programs import on_device

_FEW_TERMS = 64


class GammaMixture(WithDensity):
    """Gamma(shapes[j], rate) with probability weights[j]. A shape of zero is an atom at zero."""

    _has_atoms: ClassVar[bool] = True

    weights: Array = eqx.field(metadata={"chance": NON_NEGATIVE})
    rate: Array
    shapes: Array = eqx.field(metadata={"held": True})

    def _at_zero(self) -> Array:
        return self.weights @ (self.shapes == 0)

    def _positive_terms(self) -> tuple[Array, Array]:
        """The weights and shapes, with the atom's weight taken out and its shape made harmless."""
        positive = self.shapes > 0
        return self.weights * positive, jnp.where(positive, self.shapes, 1.0)

    def _mix(self, term: Callable[[Array, Array], Result], x: Array) -> Result:
        """The weighted sum of `term(shape, x)`. Few terms are taken one at a time."""
        weights, shapes = self._positive_terms()
        if len(shapes) <= _FEW_TERMS:
            return weighted_sum(lambda shape: term(shape, x), weights, shapes)
        mixed = lambda x: jax.tree.map(lambda y: y @ weights, term(shapes, x[:, None]))
        return pointwise(mixed, 4 * len(shapes), x)

    def _mean(self) -> Array:
        return self.weights @ self.shapes / self.rate

    def _var(self) -> Array:
        phases = self.weights @ self.shapes
        return (phases + self.weights @ (self.shapes - phases) ** 2) / self.rate**2

    def _moment(self, k: Array) -> Array:
        weights, shapes = self._positive_terms()
        return weights @ gamma_moment(shapes, self.rate, k) + self._at_zero() * (k == 0)

    def _cgf(self, t: Array) -> Figure:
        inside = t < self.rate
        of_a_phase = gamma_cgf(1.0, self.rate, jnp.where(inside, t, 0.0))
        diverges = ~inside & (self._at_zero() < 1)
        return Figure(
            jnp.where(diverges, jnp.inf, log_mean_exp(self.weights, self.shapes * of_a_phase))
        )

    def _mgf(self, w: Array) -> Array:
        of_a_phase = -jnp.log1p(-w / self.rate)
        return weighted_sum(lambda a: elementary.exp(a * of_a_phase), self.weights, self.shapes)

    def _logpdf(self, x: Array) -> Array:
        weights, shapes = self._positive_terms()
        inside = (x > 0) & (x < jnp.inf)
        safe = jnp.where(inside, x, 1.0)

        def mixed(y: Array) -> Array:
            terms = poisson_logpmf(shapes, y[:, None])
            top = lax.stop_gradient(jnp.where(weights > 0, terms, -1e300).max(axis=1))
            scaled = jnp.exp(jnp.minimum(terms - top[:, None], 700))
            return top + jnp.log(scaled @ (weights * shapes))

        logs = pointwise(mixed, len(shapes), self.rate * safe)
        at_zero = jnp.where(
            weights @ (shapes < 1) > 0, jnp.inf, self.rate * weights @ (shapes == 1)
        )
        edge = jnp.log(lax.stop_gradient(at_zero))
        return jnp.where(inside, logs - jnp.log(safe), jnp.where(x == 0, edge, -jnp.inf))

    def _log_chance(self, x: Array) -> Array:
        is_atom = (x == 0) & (self._at_zero() > 0)
        return jnp.where(is_atom, log_of_chance(self._at_zero()), self._logpdf(x))

    def _has_point_masses(self) -> bool:
        shapes = known(self.shapes)
        return shapes is not None and bool((shapes == 0).any())

    def _split_inside(self, x: Array) -> Split:
        term = lambda shape, x: gamma_split(shape, self.rate, x)
        split = self._mix(term, jnp.where(x > 0, x, 1.0))
        positive = self._positive_terms()[0].sum()
        start = Split(jnp.zeros(()), positive, positive * x, self._mean() - positive * x)
        split = split.where(x > 0, start)
        return split._replace(cdf=jnp.minimum(split.cdf + self._at_zero(), 1 + 1e-15))

    def _quantile(self, lower: Array, upper: Array) -> Array:
        at_zero, positive = self._at_zero(), self._positive_terms()[0].sum()
        is_zero = jnp.where(lower < upper, lower <= at_zero * (1 + 1e-13), upper >= positive)
        inside = ~is_zero & (upper > 0)
        lower = jnp.where(inside, lower, at_zero + positive / 2)
        upper = jnp.where(inside, upper, positive / 2)
        # A lognormal of the same two moments is near enough for Newton's method to take over.
        mean, spread = self._mean(), jnp.sqrt(jnp.log1p(ratio(self._var(), self._mean() ** 2)))
        score = jnp.where(lower < upper, 1, -1) * ndtri(jnp.minimum(lower, upper))
        guess = jnp.maximum(mean * jnp.exp(jnp.minimum(spread * score, 3)), 1e-300)
        x = solve_quantile(self, lower, upper, lax.stop_gradient(guess))
        return jnp.where(inside, x, jnp.where(is_zero, 0.0, jnp.inf))

    def _ppf(self, q: Array) -> Figure:
        return self._quantile_figure(q, 1 - q)

    def _scaled(self, c: Array) -> Self:
        return with_fields(self, rate=self.rate / c)

    def _distorted_mean(self, g: DistortionFunction) -> Figure:
        # The atom would put a kink in the quantiles, so integrate over the law of the rest.
        weights, shapes = self._positive_terms()
        positive = weights.sum()
        rest = _Plain(ratio(weights, positive, 1 / len(weights)), self.rate, shapes)
        intervals = 2**16 if len(shapes) <= _FEW_TERMS else 2**10
        return continuous_distorted_mean(rest, lambda v: g(positive * v), intervals)

    def _for_quantiles(self) -> Quantiles:
        return PolynomialInverse.of(self, jnp.zeros(1))

    @scored
    def _sampler(self) -> Sampler:
        table = AliasTable.of(self.weights)
        return Partial(_draw, table, self.shapes, self.rate)


def _draw(table: AliasTable, shapes: Array, rate: Array, stream: Stream, n: int) -> Array:
    shape = take(shapes, table.draw(stream.branch(0), n))
    draws = variates.gamma(stream.branch(1), n, jnp.where(shape > 0, shape, 1.0))
    return jnp.where(shape > 0, draws, 0.0) / rate


@final
class _Plain(GammaMixture):
    """A mixture that is built unchecked."""


@final
class MixedErlang(GammaMixture):
    """The sum of a random number of exponential phases, all of one `rate`.

    Its density is the sum of weights[i] times that of Gamma(shapes[i], rate).

    Args:
        weights: the probability of each number of phases.
        rate: the rate of a phase.
        shapes: those whole numbers, by default 1, 2, 3, ... A shape of 0 is an atom at zero, which
            `cdf` counts and `pdf` leaves out.

    >>> from jaxrisk import MixedErlang
    >>> print(MixedErlang([0.5, 0.5], 0.1).mean())
    15.0
    """

    def __init__(self, weights: Numbers, rate: Numbers, shapes: Numbers | None = None) -> None:
        shapes = aligned(shapes, weights, "MixedErlang's weights and shapes")
        self.weights = on_device(as_probabilities("MixedErlang's weights", weights))
        self.rate = POSITIVE.scalar("MixedErlang's rate")(rate)
        name, count = "MixedErlang's shapes", len(self.weights)
        shapes = as_column(name, np.arange(1, count + 1) if shapes is None else shapes)
        if len(shapes) != count:
            raise ValueError(f"MixedErlang has {count} weights but {len(shapes)} shapes")
        self.shapes = WHOLE.check(name, shapes)
        if known(self.shapes) is None:
            self.shapes = nan_where(jnp.isnan(self.shapes).any(), self.shapes)

    def _terms(self) -> int:
        return len(self.weights)

    def _padded(self, widths: tuple[int, int]) -> "MixedErlang":
        weights, shapes = jnp.pad(self.weights, widths), jnp.pad(self.shapes, widths, "edge")
        return with_fields(self, weights=weights, shapes=shapes)
