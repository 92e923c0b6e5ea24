import itertools

import numpy as np
import pytest
from scipy import special, stats

import jaxrisk as rk
from tests.helpers import KEY, close, shares_by_enumeration

Law = rk.ExchangeableBernoulli
PMF = np.array([0.3, 0.0, 0.4, 0.2, 0.1])
PATTERNS = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
PROBS = PMF[PATTERNS.sum(1).astype(int)] / special.comb(4, PATTERNS.sum(1))


def test_against_every_pattern():
    law = Law(PMF)
    close(law.pmf(PATTERNS), PROBS)
    close(np.exp(law.logpmf(PATTERNS)), PROBS)
    close(law.means(), PROBS @ PATTERNS)
    cov = np.cov(PATTERNS.T, aweights=PROBS, ddof=0)
    close(law.cov(), cov)
    close(law.correlation(), cov[0, 1] / cov[0, 0])
    z = np.array([0.3, 1.7, -0.5, 0.0])
    close(law.pgf(z), PROBS @ np.prod(z**PATTERNS, axis=1))
    close(law.cgf(0.4), np.log(PMF @ np.exp(0.4 * np.arange(5))))
    seen = np.bincount((np.asarray(law.sample(KEY, 200_000)) @ [8, 4, 2, 1]).astype(int))
    assert not seen[PROBS == 0].any()
    assert stats.chisquare(seen[PROBS > 0], 200_000 * PROBS[PROBS > 0]).pvalue > 1e-4


@pytest.mark.parametrize("sizes", [[3], [1, 2, 4, 9]])
def test_as_a_count(sizes):
    claims = [rk.Discrete([size], [1]) for size in sizes]
    model, outcomes = rk.Compound(Law(PMF), claims if sizes[1:] else claims[0]), PATTERNS * sizes
    losses = rk.aggregate(model, rk.Grid(1, 256))
    close(rk.allocate(rk.TVaR(0.8), losses), shares_by_enumeration(outcomes, PROBS, 0.8))
    t = np.array([-30, 1e-9, 0.2, 100])
    want = special.logsumexp(outcomes.sum(1)[:, None] * t, axis=0, b=PROBS[:, None])
    close(model.cgf(t), want, 1e-9, 1e-15)


@pytest.mark.parametrize(
    ("n", "p", "count"),
    [(3, 0.5, 4), (4, 0.5, 5), (6, 0.5, 10), (100, 0.07, 652), (5, 0, 1), (5, 1, 1), (1, 0.3, 1)],
)
def test_extreme_points_are_distinct_and_have_the_mean(n, p, count):
    extremes = Law.extremes(n, p)
    pmfs = np.array([law.count_pmf for law in extremes])
    assert len(extremes) == len(np.unique(pmfs, axis=0)) == count
    assert ((pmfs > 0).sum(1) <= 2).all()
    close(pmfs @ np.arange(n + 1), n * p)
    close(extremes[::-1][0].count_pmf, pmfs[-1])


def test_a_measure_maps_over_a_quarter_of_a_million_points():
    extremes = Law.extremes(1000, 0.5)
    assert len(extremes) == 250_001
    low, high = extremes.counts.T
    close(extremes.map(rk.StdDev()), np.sqrt((500 - low) * (high - 500)), 1e-9, 1e-12)


@pytest.mark.slow
def test_the_two_named_laws_bound_every_extreme_point():
    tvar = lambda count: rk.TVaR(0.9)(rk.aggregate(rk.Compound(count, claim), rk.Grid(1, 256)))
    claim = rk.Discrete([1, 5], [0.7, 0.3])
    everywhere = Law.extremes(4, 0.3).map(tvar)
    close(tvar(Law.least_dependent(4, 0.3)), everywhere.min())
    close(tvar(Law.comonotone(4, 0.3)), everywhere.max())
    close(Law.correlation_range(4, 0.5), [-1 / 3, 1])
    close(Law.correlation_range(5, 0.5), [-1 / 5, 1])


@pytest.mark.parametrize("pmf", [PMF, [0.1, 0.2, 0.4, 0.2, 0.1], [0, 0, 1, 0, 0], [1, 0, 0, 0, 0]])
def test_decomposition_mixes_back_to_the_law(pmf):
    weights, extremes = Law(pmf).decompose()
    assert (weights >= 0).all()
    close(weights @ np.array([law.count_pmf for law in extremes]), pmf, 1e-12, 1e-16)


@pytest.mark.parametrize(("a", "b"), [(2, 5), (0.01, 0.3)])
def test_beta_mixture(a, b):
    law = Law.beta_mixture(300, a, b)
    close(law.count_pmf, stats.betabinom.pmf(np.arange(301), 300, a, b), 1e-10)
    close(law.correlation(), 1 / (a + b + 1))
