"""Random models, built from every family, combinator and copula."""

from functools import partial

import numpy as np

import jaxrisk as rk


class Builder:
    """The same seed gives the same model, with each free parameter moved by `change`."""

    def __init__(self, seed, change=0.0):
        self.random, self.change = np.random.default_rng(seed), change

    def one_of(self, *builds):
        return builds[self.random.integers(len(builds))]()

    def x(self, low, high):
        return self.random.uniform(low, high) * (1 + self.change * self.random.normal())

    def weights(self):
        first = self.x(0.2, 0.8)
        return [first, 1 - first]

    def smooth(self):
        x = self.x
        return self.one_of(
            lambda: rk.Exponential(x(0.3, 2)),
            lambda: rk.Gamma(x(0.5, 5), x(0.5, 2)),
            lambda: rk.Lognormal(x(-1, 1), x(0.2, 0.8)),
            lambda: rk.Pareto(x(6, 9), x(4, 9)),
            lambda: rk.GeneralizedPareto(x(-0.4, 0.15), x(1, 3)),
            lambda: rk.Weibull(x(0.7, 3), x(1, 3)),
            lambda: rk.Burr(x(2, 4), x(3, 4), x(1, 3)),
            lambda: rk.InverseGaussian(x(1, 3), x(2, 6)),
            lambda: rk.LogLogistic(x(5, 8), x(1, 3)),
            lambda: rk.InverseGamma(x(6, 9), x(4, 9)),
            lambda: rk.Beta(x(0.7, 3), x(1, 4), x(2, 6)),
            lambda: rk.MixedErlang(self.weights(), x(1, 3), [1, 4]),
        )

    def severity(self):
        x, smooth = self.x, self.smooth
        return self.one_of(
            smooth,
            smooth,
            lambda: rk.Discrete(self.random.choice(9, 2, replace=False) / 2, self.weights()),
            lambda: rk.Mixture([smooth(), smooth()], self.weights()),
            lambda: rk.Mixture([rk.Discrete([0], [1]), smooth()], self.weights()),
            lambda: rk.Spliced(smooth(), smooth(), 2, x(0.05, 0.3)),
            lambda: rk.Layer(smooth(), 0.25, self.one_of(lambda: 2, lambda: np.inf)),
            lambda: rk.Retained(smooth(), 1, 2, self.one_of(lambda: 1, lambda: x(0.2, 0.8))),
            lambda: smooth().scaled(x(0.5, 2)),
        )

    def count(self):
        x = self.x
        return self.one_of(
            lambda: rk.Poisson(x(0.2, 4)),
            lambda: rk.Binomial(self.random.integers(1, 9), x(0.1, 0.7)),
            lambda: rk.NegativeBinomial(x(0.5, 4), x(0.5, 0.8)),
            lambda: rk.Logarithmic(x(0.2, 0.7)),
            lambda: rk.ZeroModified(rk.Poisson(x(1, 3)), x(0.05, 0.7)),
            lambda: rk.MixedPoisson(rk.InverseGaussian(x(1, 2), x(3, 6))),
            lambda: rk.Mixture([rk.Poisson(x(0.2, 1)), rk.Poisson(x(2, 4))], self.weights()),
        )

    def counts(self):
        x = self.x
        return self.one_of(
            lambda: rk.PoissonMA1(x(0.5, 2), x(0.1, 0.8), 3),
            lambda: rk.PoissonAR1(x(0.5, 2), x(0.1, 0.8), 3),
            lambda: rk.MarkovBernoulli(x(0.1, 0.6), x(0.1, 0.8), 3),
        )

    def generator(self, least=0.05):
        x = lambda top: self.x(least, 1) * top
        return self.one_of(
            lambda: rk.Clayton(x(0.6 if least < 0 else 3)),
            lambda: rk.Frank(x(6)),
            lambda: rk.AMH(x(0.9)),
            lambda: rk.Gumbel(self.x(1.05, 2)),
            lambda: rk.Joe(self.x(1.05, 2)),
        )

    def line(self):
        severity, count, x = self.severity, self.count, self.x
        if self.random.uniform() < 0.85:
            compound = lambda: rk.Compound(count(), severity())
            return self.one_of(severity, severity, severity, count, compound)
        # These take most of a minute to compile under a copula.
        return self.one_of(
            lambda: rk.Compound(self.counts(), severity()),
            lambda: rk.Layer(rk.Compound(rk.Poisson(x(1, 3)), self.smooth()), 1, 8),
            lambda: rk.Discounted(rk.PoissonProcess(x(0.3, 1)), self.smooth(), 3, x(0.01, 0.1)),
            lambda: rk.Collective(rk.Poisson(x(0.5, 2)), self.smooth(), rk.Frank(x(0.5, 4))),
        )

    def copula(self, size):
        """A function of the order of the columns."""
        nested, mixed, x = rk.Archimedean, rk.CompoundArchimedean, self.x
        outer = self.generator(0.05 if size > 2 else -0.9)
        flat, kind = lambda order: nested(outer, order), self.random.integers(8)
        if kind == 0:
            return lambda order: None
        if kind == 1:
            return lambda order: rk.Survival(flat(order))
        if kind == 2 and self.random.uniform() < 0.6:
            loadings = [x(-0.5, 0.9) for _ in range(size)]
            build = self.one_of(
                lambda: rk.Gaussian.from_loadings,
                lambda: partial(rk.StudentT.from_loadings, df=x(3, 9)),
            )
            return lambda order: build([loadings[i] for i in np.argsort(order)])
        if kind == 2:
            corr = np.corrcoef(self.random.normal(size=(size, 8)))
            build = self.one_of(lambda: rk.Gaussian, lambda: lambda corr: rk.StudentT(corr, 5))
            return lambda order: build(corr[np.ix_(*[np.argsort(order)] * 2)])
        if kind == 3 and self.random.uniform() < 0.6:
            return lambda order: rk.Comonotone(size)
        if kind < 5 or size == 2:
            return flat
        if kind < 7:
            inner = type(outer)(outer.theta * x(1.02, 1.1))
            return lambda order: nested(outer, [nested(inner, order[:2]), *order[2:]])
        outer, inner = rk.AMH(x(0.1, 0.8)), rk.Clayton(x(0.3, 2))
        return lambda order: mixed(outer, [mixed(inner, order[:2]), *order[2:]])

    def book(self, reverse=False):
        lines = [self.line() for _ in range(self.random.integers(2, 4))]
        order = list(range(len(lines)))[:: -1 if reverse else 1]
        return rk.Portfolio([lines[i] for i in order], self.copula(len(lines))(order))
