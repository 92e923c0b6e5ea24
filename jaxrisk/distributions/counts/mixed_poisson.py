"""A Poisson count whose rate is random."""

import math
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtri
from jax.tree_util import Partial

from jaxrisk.distributions.base import Distribution, Split, WithDensity, chance_between
from jaxrisk.distributions.counts.base import Count, whole_part
from jaxrisk.distributions.counts.classical import Poisson
from jaxrisk.distributions.derived.mixture import Mixture
from jaxrisk.distributions.derived.segments import parts_of
from jaxrisk.distributions.loss import Sampler, as_loss
from jaxrisk.distributions.scores import scored
from jaxrisk.distributions.severities.mixed_erlang import GammaMixture
from jaxrisk.distributions.tables.discrete import Discrete
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.loops.chunking import pointwise
from jaxrisk.numerics.quadrature import gauss_panels
from jaxrisk.numerics.random import count_variates
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.logspace import log_of_chance
from jaxrisk.numerics.special.saddle_point import poisson_logpmf

_SCORES = np.linspace(-37.5, 37.5, 51)
"""Normal scores at which panels end. The outermost stand for tails of 1e-307."""

_LEVELS: Any = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])
_ORDER = 10
_REACH = 300.0  # in log(rate). Second derivatives square the rate, and must not overflow
_SHARP = 1e20  # past this count an arrival's spread is too small for panels, and to matter


@final
class MixedPoisson(Count):
    """A count that is Poisson, given a rate drawn from `mixing`: a continuous law or a `Discrete`.

    P(N = k) = E[exp(-L) L**k / k!], for the rate L.

    >>> from jaxrisk import Gamma, MixedPoisson
    >>> print(MixedPoisson(Gamma(2, 0.5)).var())
    12.0
    """

    mixing: Distribution

    def __init__(self, mixing: Distribution) -> None:
        self.mixing = as_mixing("MixedPoisson's mixing", mixing)

    def _mean(self) -> Array:
        return self.mixing._mean()

    def _var(self) -> Array:
        return self.mixing._mean() + self.mixing._var()

    def _cgf(self, t: Array) -> Figure:
        cgf, doubt = self.mixing._cgf(jnp.expm1(jnp.minimum(t, 700)))
        return Figure(jnp.where((t > 700) & (self._mean() > 0), jnp.inf, cgf), doubt)

    def _pgf1p(self, w: Array) -> Array:
        return self.mixing._mgf(w)

    def _exposed(self, exposure: Array) -> "MixedPoisson":
        return MixedPoisson(self.mixing._scaled(exposure))

    def _tail_index(self) -> Array:
        return self.mixing._tail_index()

    def _factorial_moments(self, orders: Array) -> Array:
        return jax.vmap(self.mixing._moment)(orders)

    def _logpmf_inside(self, k: Array) -> Array:
        mixing: Any = self.mixing
        if isinstance(mixing, Discrete):
            terms = lambda k: poisson_logpmf(k, mixing.values[:, None])
            mixed = lambda k: logsumexp(terms(k), axis=0, b=mixing.probs[:, None])
            return pointwise(mixed, len(mixing.values), k)

        if _has_corners(mixing):
            # Its density has jumps and poles, and misses its atoms. Its tails are only bent.
            cdf, sf = self._tails(jnp.stack([jnp.maximum(k - 1, 0), k]))
            before = jnp.where(k > 0, cdf[0], 0.0), jnp.where(k > 0, sf[0], 1.0)
            return log_of_chance(chance_between(before, (cdf[1], sf[1])))

        def integrated(k: Array) -> Array:
            rates, log_weights = _arrival_rule(mixing, k)
            positive = logsumexp(log_weights + mixing._logpdf(rates), axis=0)
            at_zero = mixing._split(rates.min()).cdf  # an atom, or a pole too sharp for the panels
            is_material = (k == 0) & (at_zero > 1e-300)
            log_at_zero = jnp.log(jnp.where(is_material, at_zero, 1.0))
            return jnp.where(is_material, jnp.logaddexp(positive, log_at_zero), positive)

        return pointwise(integrated, 2 * _ORDER * len(_SCORES), k)

    def _split_inside(self, x: Array) -> Split:
        mixing = self.mixing
        if isinstance(mixing, Discrete):
            each = jax.vmap(lambda rate, x: Poisson(rate)._split_inside(x), (0, None))
            mixed = lambda x: jax.tree.map(mixing.probs.dot, each(mixing.values, x))
            return pointwise(mixed, len(mixing.values), x)

        def integrated(k: Array) -> Split:
            """N > k exactly when the rate is above arrival k + 1 of a unit Poisson process."""
            arrivals, log_weights = _arrival_rule(mixing, jnp.minimum(k, _SHARP))
            arrivals = jnp.where(k < _SHARP, arrivals, k)
            weights = jnp.exp(log_weights)
            weights /= weights.sum(axis=0)
            return jax.tree.map(lambda y: (weights * y).sum(axis=0), mixing._split(arrivals))

        k = whole_part(x)
        cdf, sf, limited_mean, stop_loss = pointwise(integrated, 2 * _ORDER * len(_SCORES), k)
        cdf, sf = jnp.where(sf < cdf, 1 - sf, cdf), jnp.where(sf < cdf, sf, 1 - cdf)
        # Those two means were at k + 1.
        return Split(cdf, sf, limited_mean - (k + 1 - x) * sf, stop_loss + (k + 1 - x) * sf)

    def _beyond_quantile(self, upper: Array) -> Array:
        tail = jnp.maximum(upper / 2, 1e-307)
        rate = jnp.minimum(self.mixing._quantile(1 - tail, tail), 1e300)
        return jnp.ceil(rate + jnp.sqrt(-2 * jnp.log(tail) * rate) - jnp.log(tail))

    def _landmarks(self, lower: Array, upper: Array) -> Array:
        rate = jnp.minimum(self.mixing._quantile(lower, upper), 1e150)
        score = jnp.where(lower < upper, 1, -1) * ndtri(jnp.minimum(lower, upper))
        rough = rate + score * jnp.sqrt(rate) + score * jnp.abs(score) / 2
        return lax.cummax(jnp.floor(jnp.maximum(rough, 0)))

    @scored
    def _sampler(self) -> Sampler:
        return Partial(_draw, self.mixing._sampler())


def as_mixing(name: str, x: object) -> Distribution:
    mixing = as_loss(name, x)
    if not isinstance(mixing, WithDensity | Discrete):
        raise TypeError(f"{name} must be a continuous distribution or a Discrete, got {x!r:.80}")
    return mixing


def _has_corners(mixing: Distribution) -> bool:
    """All but a mixture of continuous families may have, if they are built from other laws."""
    if isinstance(mixing, Mixture):
        return any(isinstance(x, Discrete) or _has_corners(x) for x in mixing.components)
    return mixing._has_atoms and not isinstance(mixing, GammaMixture)


def _draw(rate: Sampler, stream: Stream, n: int) -> Array:
    return count_variates.poisson(stream.branch(1), rate(stream.branch(0), n))


def _arrival_rule(mixing: Distribution, k: Array) -> tuple[Array, Array]:
    """Nodes x and the logs of their weights, for integrals against the Poisson(x) chance of k.

    Either that kernel or the mixing law may be much the narrower, so the panels follow both.
    """
    quantiles = lax.stop_gradient(mixing)._quantile(_LEVELS, _LEVELS[::-1])
    if _has_corners(mixing):
        corners = parts_of(lax.stop_gradient(mixing)).corners()
        quantiles = jnp.append(quantiles, jnp.where(corners < jnp.inf, corners, 0.0))
    of_mixing = jnp.broadcast_to(jnp.log(quantiles)[:, None], (len(quantiles), len(k)))
    scaled = _SCORES[:, None] / jnp.sqrt(k + 1)
    above = jnp.log1p(jnp.abs(scaled) + scaled**2 / 2)
    of_kernel = jnp.log1p(k) + jnp.where(scaled > 0, above, scaled - scaled**2 / 2)
    edges = jnp.sort(jnp.clip(jnp.concatenate([of_mixing, of_kernel]), -_REACH, _REACH), axis=0)
    logs, weights = gauss_panels(edges, _ORDER)
    nodes = jnp.exp(logs)
    return nodes, elementary.log(jnp.maximum(weights, 1e-300)) + logs + poisson_logpmf(k, nodes)
