"""Laws of claim counts."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.counts.base import log_one_plus
from jaxrisk.distributions.counts.panjer_class import PanjerCount
from jaxrisk.numerics.accuracy import Figure
from jaxrisk.numerics.arithmetic import times
from jaxrisk.numerics.checks import NON_NEGATIVE, POSITIVE, POSITIVE_PROBABILITY, PROBABILITY, WHOLE
from jaxrisk.numerics.special import elementary
from jaxrisk.numerics.special.incomplete_beta import beta_tails
from jaxrisk.numerics.special.incomplete_gamma import gamma_tails
from jaxrisk.numerics.special.saddle_point import bernoulli_cgf, binomial_logpmf, poisson_logpmf
from jaxrisk.numerics.tracing import known


@final
class Poisson(PanjerCount):
    """The count whose mean and variance are both `rate`.

    P(N = k) = exp(-rate) rate**k / k!.

    >>> from jaxrisk import Poisson
    >>> print(f"{Poisson(2).pmf(0):.4f}")
    0.1353
    """

    rate: Array = eqx.field(converter=NON_NEGATIVE.scalar("Poisson's rate"))

    def _mean(self) -> Array:
        return self.rate

    def _excess_dispersion(self) -> Array:
        return jnp.zeros(())

    def _cgf(self, t: Array) -> Figure:
        return Figure(times(self.rate, jnp.expm1(t)))

    def _pgf1p(self, w: Array) -> Array:
        return elementary.exp(self.rate * w)

    def _logpmf_inside(self, k: Array) -> Array:
        return poisson_logpmf(k, self.rate)

    def _tails(self, k: Array) -> tuple[Array, Array]:
        # The k + 1st arrival comes late exactly when there are at most k.
        arrival = gamma_tails(k + 1, self.rate)
        return arrival.upper, arrival.lower

    def _exposed(self, exposure: Array) -> "Poisson":
        return Poisson(self.rate * exposure)


@final
class Binomial(PanjerCount):
    """The number of claims from `n` policies that each claim with probability `p`.

    P(N = k) = C(n, k) p**k (1 - p)**(n - k).

    >>> from jaxrisk import Binomial
    >>> print(f"{Binomial(4, 0.5).pmf(2):.4f}")
    0.3750
    """

    n: Array = eqx.field(converter=WHOLE.scalar("Binomial's n"))
    p: Array = eqx.field(converter=PROBABILITY.scalar("Binomial's p"))

    def _mean(self) -> Array:
        return self.n * self.p

    def _excess_dispersion(self) -> Array:
        return -self.p

    def _largest(self) -> Array:
        return jnp.where(self.p > 0, self.n, 0.0)

    def _mode(self) -> Array:
        return jnp.minimum(super()._mode(), self.n)

    def _cgf(self, t: Array) -> Figure:
        unbounded = (t == jnp.inf) & (self._mean() > 0)
        return Figure(jnp.where(unbounded, jnp.inf, self.n * bernoulli_cgf(self.p, t)))

    def _pgf1p(self, w: Array) -> Array:
        return elementary.exp(self.n * log_one_plus(self.p * w))

    def _logpmf_inside(self, k: Array) -> Array:
        inside = binomial_logpmf(k, jnp.maximum(self.n - k, 0), self.p, 1 - self.p)
        return jnp.where(k <= self.n, inside, -jnp.inf)

    def _tails(self, k: Array) -> tuple[Array, Array]:
        inside = k < self.n
        sf, cdf = beta_tails(k + 1, jnp.where(inside, self.n - k, 1.0), self.p, 1 - self.p)
        return jnp.where(inside, cdf, 1.0), jnp.where(inside, sf, 0.0)

    def _exposed(self, exposure: Array) -> "Binomial":
        return Binomial(self.n, self.p * exposure)

    def _widest_support(self) -> float:
        n = known(self.n)
        return np.inf if n is None else float(n)


@final
class NegativeBinomial(PanjerCount):
    """The failures before success number `r`, at chance `p`. The mean is r (1 - p) / p.

    P(N = k) = C(k + r - 1, k) p**r (1 - p)**k.

    >>> from jaxrisk import NegativeBinomial
    >>> print(NegativeBinomial(3, 0.25).mean())
    9.0
    """

    r: Array = eqx.field(converter=POSITIVE.scalar("NegativeBinomial's r"))
    p: Array = eqx.field(converter=POSITIVE_PROBABILITY.scalar("NegativeBinomial's p"))

    def _mean(self) -> Array:
        return self.r * self._excess_dispersion()

    def _excess_dispersion(self) -> Array:
        return (1 - self.p) / self.p

    def _cgf(self, t: Array) -> Figure:
        load = times(self._excess_dispersion(), jnp.expm1(t))
        return Figure(
            jnp.where(load < 1, -self.r * jnp.log1p(-jnp.where(load < 1, load, 0.0)), jnp.inf)
        )

    def _pgf1p(self, w: Array) -> Array:
        return elementary.exp(-self.r * jnp.log1p(-self._excess_dispersion() * w))

    def _logpmf_inside(self, k: Array) -> Array:
        return binomial_logpmf(self.r, k, self.p, 1 - self.p) - jnp.log1p(k / self.r)

    def _tails(self, k: Array) -> tuple[Array, Array]:
        return beta_tails(self.r, k + 1, self.p, 1 - self.p)

    def _exposed(self, exposure: Array) -> "NegativeBinomial":
        return NegativeBinomial(self.r, self.p / (self.p + (1 - self.p) * exposure))
