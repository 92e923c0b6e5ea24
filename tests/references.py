"""Compound Poisson laws by methods that share nothing with the engines."""

import numpy as np
from scipy import optimize, special, stats


class PoissonGamma:
    """Given the count, the total is gamma; so it is a mixture of gamma laws."""

    def __init__(self, rate, shape, claim_rate):
        reach = 12 * np.sqrt(rate) + 40
        counts = np.arange(max(1, int(rate - reach)), int(rate + reach))
        self.weights, self.shapes = stats.poisson.pmf(counts, rate), counts * shape
        self.claim_rate = claim_rate

    def sf(self, x):
        return self.weights @ special.gammaincc(self.shapes, self.claim_rate * x)

    def var_and_tvar(self, level):
        var = 0.0
        if self.sf(0.0) > 1 - level:
            high = np.log(50 * (self.shapes[-1] + 1) / self.claim_rate)
            var = np.exp(
                optimize.brentq(
                    lambda y: self.sf(np.exp(y)) - (1 - level), high - 300, high, xtol=1e-13
                )
            )
        means = (
            self.shapes
            / self.claim_rate
            * special.gammaincc(self.shapes + 1, self.claim_rate * var)
        )
        return var, var + (self.weights @ means - var * self.sf(var)) / (1 - level)


class PoissonOf:
    """Any claim law, by inverting the Laplace transform along a vertical line (Euler summation)."""

    def __init__(self, rate, claim):
        self.rate, self.claim = rate, claim

    def _inverse(self, x, power):
        """P(S > x) for power 1, and E[min(S, x)] for power 2."""
        terms, averaged = 160, 14
        k = np.arange(terms + averaged + 1)
        s = (11.5 + 1j * np.pi * k) / x
        # 1 - E[exp(-s X)] is s times the transform of sf, which dies out by 4 x.
        edges = np.concatenate([np.geomspace(1e-16, 0.005, 120), np.linspace(0.01, 4, 700)]) * x
        nodes, weights = np.polynomial.legendre.leggauss(10)
        halves = np.diff(edges)[:, None] / 2
        y = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        gap = s * (np.exp(-np.outer(s, y)) @ ((halves * weights).ravel() * self.claim.sf(y)))
        series = (-1.0) ** k * (-np.expm1(-self.rate * gap) / s**power).real
        partial = np.cumsum(series) - series[0] / 2
        return (
            np.exp(11.5)
            / x
            * stats.binom.pmf(np.arange(averaged + 1), averaged, 0.5)
            @ partial[terms:]
        )

    def var_and_tvar(self, level, near):
        mean = self.rate * self.claim.mean()
        if -np.expm1(-self.rate) <= 1 - level:
            return 0.0, mean / (1 - level)
        var = optimize.newton(
            lambda x: self._inverse(x, 1) - (1 - level), near, x1=near * 1.0001, tol=1e-7 * near
        )
        return var, var + (mean - self._inverse(var, 2)) / (1 - level)
