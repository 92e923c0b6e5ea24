"""Each later member of the catalogue in both engines and in `fit`."""

import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close

LAWS = [
    rk.Logarithmic(0.8),
    rk.ZeroModified(rk.NegativeBinomial(3, 0.4), 0.3),
    rk.Mixture([rk.Poisson(1), rk.Poisson(9)], [0.7, 0.3]),
    rk.GeneralizedPareto(-0.2, 3),
    rk.Weibull(0.7, 3),
    rk.Burr(2, 2, 3),
    rk.InverseGaussian(3, 2),
    rk.Mixture([rk.Discrete([0], [1]), rk.Lognormal(0, 0.3), rk.Exponential(0.2)], [0.2, 0.5, 0.3]),
    rk.Spliced(rk.Lognormal(0, 0.7), rk.GeneralizedPareto(0.2, 2), 3, 0.2),
    rk.Layer(rk.Lognormal(1, 1), 1, 8),
]
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_engines_agree_and_the_fit_finds_the_law(law):
    is_count = "Poisson" in repr(law) or isinstance(law, rk.Logarithmic | rk.ZeroModified)
    model = rk.Compound(law, rk.Exponential(1)) if is_count else rk.Compound(rk.Poisson(3), law)
    tail, simulated = rk.TVaR(0.99), rk.simulate(model, KEY, 200_000)
    exact = rk.aggregate(model, rk.Grid(1 / 64, 2**14))
    close(tail(simulated), tail(exact), 0, 4 * rk.standard_error(tail, simulated))
    close(exact.mean(), model.mean())

    sample = np.asarray(law.sample(KEY, 4000))
    result = rk.fit(law, sample)
    assert result.converged
    assert 0 < result.loglik - rk.loglik(law, sample) < 10


@pytest.mark.parametrize(
    "frozen",
    [
        stats.pareto(2.5),
        stats.beta(2, 3, 1, 10),
        stats.fisk(3),
        stats.triang(0.3),
        stats.lognorm(2),
    ],
)
def test_scipy_laws_with_other_supports_and_tails(frozen):
    law, levels = rk.from_scipy(frozen), np.array([1e-4, 0.3, 0.9, 1 - 1e-6])
    close(law.ppf(levels), frozen.ppf(levels), 1e-7)
    close(law.sf(frozen.ppf(levels)), 1 - levels, 1e-7)
    close([law.mean(), law.var()], frozen.stats("mv"), 1e-6)


def test_a_discrete_scipy_law():
    close(rk.from_scipy(stats.hypergeom(20, 7, 12)).var(), stats.hypergeom(20, 7, 12).var())
