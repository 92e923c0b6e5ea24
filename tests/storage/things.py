"""One of each thing that can be saved. `version_1/` holds them as that format first wrote them."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxrisk as rk

SIZES = rk.Gamma(2, 0.5)
CLAIMS = rk.Compound(rk.Poisson(3), SIZES)
BOOK = rk.Portfolio({"fire": rk.Exponential(0.5), "theft": rk.Poisson(2)})


class Rayleigh(rk.CustomSeverity):
    scale: float = rk.parameter()

    def log_density(self, x):
        return jnp.log(x / self.scale**2) - (x / self.scale) ** 2 / 2

    def survival(self, x):
        return jnp.exp(-((x / self.scale) ** 2) / 2)


def laws():
    return [
        *(rk.Exponential(0.1), SIZES, rk.Lognormal(-1, 2), rk.Pareto(3, 1e9), rk.Burr(2, 3, 4)),
        *(rk.Weibull(0.7, 2), rk.GeneralizedPareto(-0.1, 2), rk.InverseGaussian(1, 2)),
        *(rk.LogLogistic(3, 2), rk.InverseGamma(3, 2), rk.Beta(2, 3, 10), Rayleigh(2).scaled(3)),
        *(rk.Poisson(2).scaled(0.1), rk.Binomial(5, 0.3), rk.NegativeBinomial(2, 0.4)),
        *(rk.ZeroModified(rk.Logarithmic(0.5), 0.1), rk.MixedPoisson(SIZES)),
        rk.MixedErlang([0.1, 0.2, 0.7], 2, [0, 1, 5]),
        rk.Mixture([rk.Discrete([0, 7], [1 / 3, 2 / 3]), SIZES], [0.3, 0.7]),
        rk.Spliced(rk.Layer(SIZES, 1, 4, 0.5), rk.Retained(SIZES, 2), 3, 0.1),
    ]


def models():
    names = ["a", ("b", 1), datetime.date(2026, 1, 1)]
    frame = pd.DataFrame([[1, 0.3], [0.3, 1]], ["x", "y"], ["x", "y"])
    nested = rk.Archimedean(rk.Gumbel(1.5), [1, rk.Archimedean(rk.Gumbel(2), [2, 0])])
    timing = rk.intensity
    rates = [
        2,
        timing.Linear(1, 2),
        timing.Power(1, 2),
        timing.LogLinear(0, 1),
        timing.Periodic(2, 1),
    ]
    return [
        rk.Portfolio(dict(zip(names, [SIZES, CLAIMS, rk.Layer(CLAIMS, 5)], strict=True)), nested),
        rk.Portfolio({"y": SIZES, "x": rk.Retained(CLAIMS, 1, 2)}, rk.Survival(rk.Gaussian(frame))),
        rk.StudentT(frame, 4),
        rk.CompoundArchimedean(rk.Joe(2), [0, rk.CompoundArchimedean(rk.Frank(1), [1, 2])]),
        rk.Collective(rk.Poisson(2), SIZES, rk.AMH(0.5), rk.Clayton(1), flip_count=True),
        rk.Compound(rk.PoissonMA1(2, 0.5, 2), [SIZES, rk.Exponential(1)]),
        *(rk.PoissonAR1(2, 0.5, 3), rk.MarkovBernoulli(0.2, 0.5, 3)),
        rk.ExchangeableBernoulli([0.5, 0.2, 0.3]),
        *(rk.Discounted(rk.PoissonProcess(rate), SIZES, 2, 0.1) for rate in rates),
        *(rk.MixedPoissonProcess(SIZES), rk.RenewalProcess(SIZES), rk.Grid(0.5, 64, "round")),
    ]


def measures():
    return [
        *(rk.Mean(), rk.StdDev(), rk.Cantelli(0.9), rk.VaR(0.9), rk.TVaR(0.99), rk.EVaR(0.9)),
        *(rk.Entropic(0.1), rk.Wang(0.5), rk.DualPower(2), rk.ProportionalHazard(0.8)),
    ]


def derived():
    return [
        rk.closed_form(CLAIMS).scaled(2),
        rk.RenewalProcess(rk.Exponential(2)).count(3),
        rk.from_scipy(stats.rayleigh()),
    ]


def results():
    return {
        "fit": rk.fit(rk.Gamma(2, 1), [1.0, 2, 3, 10], fixed="shape"),
        "aggregate": rk.aggregate(BOOK, rk.Grid(1 / 4, 256)).scaled(2),
        "simulate": rk.simulate(BOOK, jax.random.key(1), 100),
        "tail": rk.simulate(BOOK, jax.random.key(1), 50, start=7, tail=True).scaled(2),
        "scenarios": rk.Losses.from_sample(np.array([[1, 2], [2, 1], [-5, 1], [4, 9]])),
    }


def reinsured():
    """These are of version 1 too, but came after its first files."""
    events = rk.EventTable([1, 0.1], {"a": [1, 5], "b": [2, 9]}, [1, 2], [9, 90])
    observed = rk.Compound(rk.Poisson(2), rk.Losses.from_sample([[1, 2], [2, 1]], [1, 3]), True)
    treaty = rk.Treaty(1, 2, share=0.5, aggregate_deductible=1, reinstatements=[0, 1])
    cover = rk.Reinsured(events, {"xl": treaty, "top": rk.Treaty(3, np.inf)})
    plain = rk.Reinsured(observed, [rk.Treaty(1, 2)])
    return [cover, cover.net, cover.ceded, plain.net, rk.Truncated(SIZES, 1, 5).shifted(-1)]


def fits():
    """And these, which hold a method, a fingerprint and rating factors."""
    rated = rk.fit(rk.Poisson(1), [1, 5, 3, 7], covariates={"zone": ["A", "B", "A", "B"]})
    ranked = rk.fit(rk.Gaussian(np.eye(2)), [[1, 2], [2, 1], [3, 5], [4, 3], [5, 4]], ranks=True)
    return [rated, ranked]
