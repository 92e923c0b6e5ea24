"""Series of counts, against their joint pmf written out from the definitions."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close, interpreted, shares_by_enumeration, slope

K = np.arange(26)
SIZES = np.array([1.0, 2.0, 4.0])
GRID = rk.Grid(1, 256)
KINDS = [rk.PoissonMA1, rk.PoissonAR1, rk.MarkovBernoulli]


def joint_pmf(kind, rate, alpha):
    """P(N_1, N_2, N_3)."""
    thinned = stats.binom.pmf(K, K[:, None], alpha)
    if kind is rk.PoissonMA1:
        new = stats.poisson.pmf(K, rate / (1 + alpha))
        # Indexed by last period's new claims, this period's, and the count.
        step = new[:, None] * stats.binom.pmf(K - K[:, None], K[:, None, None], alpha)
        return np.einsum("a,abi,bcj,cdk->ijk", new, step, step, step, optimize=True)
    if kind is rk.PoissonAR1:
        first = stats.poisson.pmf(K, rate)
        step = thinned @ stats.poisson.pmf(K - K[:, None], rate * (1 - alpha))
    else:
        first = stats.bernoulli.pmf(K, rate)
        step = alpha * np.eye(len(K)) + (1 - alpha) * first
    return np.einsum("i,ij,jk->ijk", first, step, step)


COUNTS = np.array(list(itertools.product(K, repeat=3)), float)


@pytest.mark.parametrize("alpha", [0, 0.6, 1])
@pytest.mark.parametrize("kind", KINDS)
class TestAgainstTheJointPmf:
    def test_moments_and_transforms(self, kind, alpha):
        series, probs = kind(0.7, alpha, 3), joint_pmf(kind, 0.7, alpha).ravel()
        close(series.means(), probs @ COUNTS)
        close(series.cov(), np.cov(COUNTS.T, aweights=probs, ddof=0), atol=1e-14)
        z = np.array([[0.3, 1.2, 0], [0.5j, -0.8, 0.6 + 0.8j]])
        want = [probs @ np.prod(row**COUNTS, axis=1) for row in z]
        np.testing.assert_allclose(series.pgf(z), want, atol=1e-13)
        t = np.array([-2, 1e-9, 0.3])
        close(series.cgf(t), np.log1p(probs @ np.expm1(COUNTS.sum(1)[:, None] * t)))

    @pytest.mark.parametrize("sizes", [np.full(3, 2.0), SIZES], ids=["shared", "own"])
    def test_total_and_shares(self, kind, alpha, sizes):
        claims = [rk.Discrete([size], [1]) for size in sizes]
        model = rk.Compound(kind(0.7, alpha, 3), claims if sizes is SIZES else claims[0])
        losses, probs = rk.aggregate(model, GRID), joint_pmf(kind, 0.7, alpha).ravel()
        pmf = np.bincount((COUNTS @ sizes).astype(int), probs, 256)
        close(losses.probs[:256], pmf, 0, 1e-14)
        want = shares_by_enumeration(COUNTS * sizes, probs, 0.8)
        close(rk.allocate(rk.TVaR(0.8), losses), want, 1e-9)

    def test_draws(self, kind, alpha):
        draws = np.asarray(kind(0.7, alpha, 3).sample(KEY, 200_000)).astype(int)
        seen = np.bincount(np.ravel_multi_index(draws.T, (len(K),) * 3), minlength=len(COUNTS))
        expected = 200_000 * joint_pmf(kind, 0.7, alpha).ravel()
        assert not seen[expected == 0].any()
        cells = np.where(expected > 10, np.arange(len(seen)), expected.argmax())
        seen, expected = (np.bincount(cells, x) for x in (seen, expected))
        assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize("kind", KINDS)
def test_one_period_is_the_margin(kind):
    margin = stats.bernoulli(0.7) if kind is rk.MarkovBernoulli else stats.poisson(0.7)
    series = kind(0.7, 0.9, 1)
    close(rk.aggregate(series, GRID).probs[:26], margin.pmf(K), 0, 1e-15)
    close(series.cov(), [[margin.var()]])


@pytest.mark.parametrize(("rate", "alpha"), [(30, 0.3), (1e7, 0.95)])
def test_thinning_of_large_counts(rate, alpha):
    draws = np.asarray(rk.PoissonAR1(rate, alpha, 3).sample(KEY, 200_000))
    close(draws.mean(0), rate, 0, 5 * np.sqrt(rate / 2e5))
    close(np.cov(draws.T)[0] / rate, alpha ** np.arange(3), 0, 0.015)


def test_a_bounded_total_has_its_largest_value_as_evar():
    close(rk.EVaR(0.99)(rk.MarkovBernoulli(0.7, 0.6, 3)), 3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_gradient_of_shares_in_alpha(kind):
    def summary(alpha):
        model = rk.Compound(kind(0.7, alpha, 3), rk.Gamma(2, 0.5))
        share = rk.allocate(rk.TVaR(0.9), rk.aggregate(model, GRID))[1]
        return jax.numpy.stack([share, model.var(), model.cgf(0.1)])

    jacobian = interpreted(jax.jacrev(summary))
    close(jacobian(0.4), slope(summary, 0.4), 1e-6)
    for edge, inward in [(0.0, 1e-7), (1.0, -1e-7)]:
        close(jacobian(edge), (summary(edge + inward) - summary(edge)) / inward, 1e-4, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_thousand_periods(kind):
    model = rk.Compound(kind(0.7, 0.5, 1000), rk.Discrete(SIZES, [0.5, 0.3, 0.2]))
    losses = rk.aggregate(model)
    close(losses.probs @ (losses.values - model.mean()) ** 2, model.var(), 1e-8)
    by_the_table = lambda x: jax.numpy.sqrt(x.probs @ (x.values - x.mean()) ** 2)
    close(rk.allocate(by_the_table, losses), model.cov().sum(1) / model.std(), 1e-6)


@pytest.mark.slow
def test_a_portfolio_of_counts_is_a_portfolio_of_compounds():
    counts = {"a": rk.Poisson(2), "b": rk.Binomial(5, 0.3), "c": rk.PoissonMA1(0.7, 0.6, 3)}
    claims = {"c": rk.Discrete([1], [1]), "a": rk.Discrete([2], [1]), "b": rk.Discrete([3], [1])}
    joint = rk.Compound(rk.Portfolio(counts), claims)
    apart = rk.Portfolio({name: rk.Compound(counts[name], claims[name]) for name in counts})
    assert joint.lines == apart.lines
    close(joint.cov(), apart.cov())
    close(*(rk.allocate(rk.TVaR(0.8), rk.aggregate(model, GRID)) for model in (joint, apart)))
