"""A user's own count, from two formulas, against counts that are known in full."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxrisk as rk
from tests.helpers import KEY, close


class Pascal(rk.CustomCount):
    r: float = rk.parameter()
    p: float = rk.parameter(0, 1)

    def log_mass(self, k):
        ways = gammaln(k + self.r) - gammaln(self.r) - gammaln(k + 1)
        return ways + self.r * jnp.log(self.p) + k * jnp.log1p(-self.p)

    def generating_function(self, z):
        return (self.p / (1 - (1 - self.p) * z)) ** self.r


@pytest.mark.slow
@pytest.mark.parametrize(("r", "p"), [(2, 0.4), (0.3, 0.05), (3e4, 0.6)])
def test_the_fallbacks(r, p):
    law, twin = Pascal(r, p), rk.NegativeBinomial(r, p)
    k = twin.ppf([1e-6, 0.5, 0.999])
    close(law.ppf([1e-6, 0.5, 0.999]), k)
    for method in "cdf", "sf", "pmf", "stop_loss", "limited_mean":
        close(getattr(law, method)(k), getattr(twin, method)(k), 1e-8)
    close([law.mean(), law.var(), law.moment(3)], [twin.mean(), twin.var(), twin.moment(3)], 1e-8)
    close(law.cgf([-0.01, 0.01]), twin.cgf([-0.01, 0.01]), 1e-8)


@pytest.mark.slow
def test_both_engines_a_copula_and_a_fit():
    tail, laws = rk.TVaR(0.99), (Pascal(2, 0.4), rk.NegativeBinomial(2, 0.4))
    ours, theirs = (rk.Compound(law, rk.Exponential(1)) for law in laws)
    close(tail(rk.aggregate(ours)), tail(rk.aggregate(theirs)), 1e-6)
    paths = rk.simulate(ours, KEY, 10**5)
    close(tail(paths), tail(rk.aggregate(theirs)), 0, 4 * rk.standard_error(tail, paths))
    books = (rk.Portfolio([law] * 2, rk.Archimedean(rk.Frank(3), 2)) for law in laws)
    close(*(tail(rk.aggregate(book)) for book in books), 1e-7)
    data = np.random.default_rng(0).negative_binomial(2, 0.4, 300)
    close(*(list(rk.fit(law, data).params.values()) for law in laws), 1e-6)


class Mismatched(Pascal):
    def generating_function(self, z):
        return super().generating_function(z) ** 1.001


def test_a_wrong_or_too_wide_count_is_refused():
    with pytest.raises(ValueError, match="differs from the sum"):
        Mismatched(2, 0.4)
    with pytest.raises(ValueError, match="16,384 values"):
        Pascal(1, 1e-4)
