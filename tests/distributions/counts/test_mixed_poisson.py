import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.numerics.random import count_variates
from jaxrisk.numerics.random.streams import Stream
from tests.helpers import KEY, close

MIXINGS = [
    (rk.Lognormal(1, 1.5), stats.lognorm(1.5, scale=np.e)),
    (rk.Lognormal(9, 0.3), stats.lognorm(0.3, scale=np.exp(9))),
    (rk.Lognormal(2, 1e-3), stats.lognorm(1e-3, scale=np.exp(2))),
    (rk.Pareto(1.5, 1000), stats.lomax(1.5, scale=1000)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("mixing", "twin"), MIXINGS, ids=["wide", "large", "narrow", "heavy"])
def test_probabilities_and_pgf(mixing, twin):
    count, k = rk.MixedPoisson(mixing), np.floor(twin.ppf([0.02, 0.5, 0.9]))
    ends = twin.ppf(1e-16), twin.isf(1e-16)
    rates = np.geomspace(*ends, 200_001)
    weights = twin.pdf(rates) * rates * np.log(ends[1] / ends[0]) / 200_000
    close(count.pmf(k), stats.poisson.pmf(k[:, None], rates) @ weights, 1e-8)
    close(count.sf(k), stats.poisson.sf(k[:, None], rates) @ weights, 1e-8)
    # The FFT reads only the pgf, so this holds the two ways of computing to each other.
    size = 2**14
    losses = rk.aggregate(rk.Compound(count, rk.Discrete([1], [1])), rk.Grid(1, size, "lower"))
    close(losses.sf(k), count.sf(k), 1e-7)


def test_discrete_mixing():
    count, k = rk.MixedPoisson(rk.Discrete([0, 2, 30], [0.2, 0.5, 0.3])), np.arange(150)
    pmf = stats.poisson.pmf(k[:, None], [0, 2, 30]) @ [0.2, 0.5, 0.3]
    close(count.pmf(k), pmf)
    close(count.stop_loss(k[:60]), np.maximum(k - k[:60, None], 0) @ pmf)
    close(count.pgf(0.5), pmf @ 0.5**k)


def test_a_heavy_mixing_law_makes_moments_infinite():
    count = rk.MixedPoisson(rk.Pareto(1.5, 1))
    assert np.isinf([count.var(), count.cgf(0.1), rk.Compound(count, rk.Gamma(1, 1)).var()]).all()


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.3, 9.9, 10, 37, 1e9])
def test_draws_with_a_parameter_for_each(mean):
    stream, n, trials = Stream.from_key(KEY), 400_000, np.ceil(mean / 0.3)
    for draws, law in [
        (jax.jit(count_variates.poisson)(stream, np.full(n, float(mean))), stats.poisson(mean)),
        (
            jax.jit(count_variates.binomial)(stream, np.full(n, trials), 0.7),
            stats.binom(trials, 0.7),
        ),
    ]:
        tails = np.geomspace(1e-4, 0.5, 15)
        edges = np.unique(law.ppf(np.concatenate([tails, 1 - tails])))
        edges = edges[law.sf(edges) > 3e-5]
        seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
        assert stats.chisquare(seen, n * np.diff(law.cdf(edges), prepend=0, append=1)).pvalue > 1e-4
