import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrisk as rk
from tests.helpers import KEY, close, slope

INTENSITIES = [
    (rk.intensity.Linear(5, -2), lambda t: 5 - 2 * t),
    (rk.intensity.Linear(0, 3), lambda t: 3 * t),
    (rk.intensity.Power(0.5, -0.6), lambda t: (0.5 * t) ** -0.6),
    (rk.intensity.LogLinear(1, -0.7), lambda t: np.exp(1 - 0.7 * t)),
    (rk.intensity.LogLinear(1, 0), lambda t: np.e),
    (rk.intensity.Periodic(3, -3), lambda t: 3 - 3 * np.cos(2 * np.pi * t)),
]
PATHS = 50_000


def integral(function, end):
    return integrate.quad(function, 0, end, epsrel=1e-12, limit=500)[0]


def assert_counts_follow(law, counts):
    edges = np.unique(
        np.quantile(counts, [0.001, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999], method="lower")
    )
    cdf = np.asarray(law.cdf(np.resize(edges, 7)))[: len(edges)]
    seen = (counts[:, None] <= edges).mean(0)
    assert (np.abs(seen - cdf) <= 4.5 * np.sqrt(cdf * (1 - cdf) / len(counts)) + 1e-12).all()


@pytest.mark.parametrize(("intensity", "formula"), INTENSITIES, ids=range(len(INTENSITIES)))
def test_poisson_arrivals(intensity, formula):
    process = rk.PoissonProcess(intensity)
    close(intensity(1.3), formula(1.3))
    times = np.asarray(process.sample_times(KEY, PATHS, 2.5, width=40))
    assert (times == np.sort(times)).all()
    for t in (0.3, 1.1, 2.5):
        close(process.count(t).mean(), integral(formula, t))
        assert_counts_follow(process.count(t), (times <= t).sum(1))


@pytest.mark.slow
def test_padding_drops_no_arrival():
    process = rk.PoissonProcess(3)
    times = np.asarray(process.sample_times(KEY, 100, 2))
    counts = np.isfinite(times).sum(1)
    assert counts.max() == times.shape[1] > 8
    with pytest.raises(ValueError, match=f"{counts.max()} arrivals.*width=8"):
        process.sample_times(KEY, 100, 2, width=8)
    narrow = jax.jit(lambda key: process.sample_times(key, 100, 2, width=8))(KEY)
    np.testing.assert_allclose(narrow, np.where(counts[:, None] > 8, np.nan, times[:, :8]))
    with pytest.raises(TypeError, match="width"):
        jax.jit(lambda key: process.sample_times(key, 100, 2))(KEY)
    assert process.sample_times(KEY, 100, 0).shape == (100, 0)


@pytest.mark.slow
def test_mixed_poisson_arrivals():
    process = rk.MixedPoissonProcess(rk.Gamma(2, 1))
    counts = (np.asarray(process.sample_times(KEY, PATHS, 3)) <= 2).sum(1)
    assert_counts_follow(stats.nbinom(2, 1 / 3), counts)
    close(process.count(2).mean(), 4)


def test_renewals_with_gamma_waits():
    count = rk.RenewalProcess(rk.Gamma(2, 3)).count(2)
    k = np.arange(40)  # every second arrival of a Poisson process
    close(np.exp(count.logpmf(k)), stats.poisson.pmf([2 * k, 2 * k + 1], 6).sum(0), 1e-10)
    close(count.mean(), 2.75 + np.exp(-12) / 4)


@pytest.mark.slow
@pytest.mark.parametrize("t", [2, 100])
def test_renewals_on_a_lattice(t):
    count = rk.RenewalProcess(rk.MixedErlang([0, 1], 3)).count(t)
    k = np.arange(256)
    close(count.cdf(k), stats.poisson.cdf(2 * k + 1, 3 * t), 0, 1e-9)
    with pytest.warns(rk.AccuracyWarning, match="too far in the tail"):
        assert np.isnan(count.cgf(5))


@pytest.mark.slow
def test_renewals_that_fall_on_the_horizon_count():
    process = rk.RenewalProcess(rk.Discrete([0.1, 0.2], [0.6, 0.4]))
    k = np.arange(12)
    close(process.count(1).sf(k - 1), stats.binom.cdf(10 - k, k, 0.4), 0, 1e-11)
    assert_counts_follow(process.count(1), np.isfinite(process.sample_times(KEY, PATHS, 1)).sum(1))


@pytest.mark.slow
@pytest.mark.parametrize("wait", [rk.Lognormal(0, 1.5), rk.Pareto(0.8, 1)], ids=str)
def test_renewals_with_heavy_waits(wait):
    process = rk.RenewalProcess(wait)
    counts = np.isfinite(np.asarray(process.sample_times(KEY, PATHS, 30))).sum(1)
    assert_counts_follow(process.count(30), counts)


def test_discounted_exponential_claims_have_a_negative_binomial_form():
    # The total's Laplace transform is that of NegativeBinomial(rate / force) exponential claims.
    present = rk.Discounted(rk.PoissonProcess(0.5), rk.Exponential(0.1), 10, 0.2)
    k, chances = np.arange(1, 3000), stats.nbinom(0.5 / 0.2, np.exp(-2))
    sf = lambda x: chances.pmf(k) @ stats.gamma.sf(x, k, scale=10 * np.exp(-2))
    losses, x = rk.aggregate(present, rk.Grid(0.02, 2**14)), np.array([0, 10, 50, 150.0])
    close(losses.sf(x), [sf(x) for x in x], 1e-5)
    close(present.cgf(0.05), 2.5 * np.log((1 - 0.5 * np.exp(-2)) / 0.5))


@pytest.mark.parametrize("force", [0.3, 0, -0.1])
@pytest.mark.parametrize(("intensity", "formula"), INTENSITIES[2::3], ids=["Power", "Periodic"])
def test_discounted_moments(intensity, formula, force):
    present = rk.Discounted(rk.PoissonProcess(intensity), rk.Gamma(2, 1), 20.3, force)
    want = [
        m * integral(lambda t, k=k: formula(t) * np.exp(-k * force * t), 20.3)
        for k, m in [(1, 2), (2, 6)]
    ]
    close([present.mean(), present.var()], want)


@pytest.mark.slow
def test_a_constant_claim_is_spread_evenly_over_the_horizon():
    present = rk.Discounted(rk.PoissonProcess(1e-4), rk.Discrete([100], [1]), 10, 0.05)
    losses, x = rk.aggregate(present, rk.Grid(0.02, 2**14)), np.array([65, 80, 99.0])
    one_claim = 1e-3 * np.exp(-1e-3) * np.log(100 / x) / 0.5
    close(losses.sf(x), one_claim + stats.poisson.sf(1, 1e-3), 1e-5)


@pytest.mark.slow
def test_claims_too_narrow_for_the_quadrature_warn():
    with pytest.warns(rk.AccuracyWarning, match="did not settle"):
        rk.aggregate(
            rk.Discounted(rk.PoissonProcess(1), rk.Lognormal(0, 1e-3), 30, 0.1),
            rk.Grid(0.002, 2**14),
        )


@pytest.mark.slow
def test_discounted_renewals_with_exponential_waits_are_poisson():
    renewal, poisson = (
        rk.Discounted(process, rk.Exponential(0.1), 10, 0.2)
        for process in (rk.RenewalProcess(rk.Exponential(0.5)), rk.PoissonProcess(0.5))
    )
    close([renewal.mean(), renewal.var()], [poisson.mean(), poisson.var()], 1e-8)
    draws = [np.asarray(model.sample(KEY, PATHS)).ravel() for model in (renewal, poisson)]
    assert stats.ks_2samp(*draws).pvalue > 1e-4
    with pytest.raises(ValueError, match="simulate"):
        rk.aggregate(renewal)
    with pytest.warns(rk.AccuracyWarning, match="not known"):
        assert np.isnan(rk.Entropic(0.01)(renewal))


@pytest.mark.slow
def test_an_annuity_certain():
    yearly = rk.RenewalProcess(rk.Discrete([1], [1]))
    annuity = rk.Discounted(yearly, rk.Discrete([100], [1]), 10, 0.05)
    want = 100 * np.exp(-0.05 * np.arange(1, 11)).sum()
    close(annuity.mean(), want)
    close(annuity.sample(KEY, 3), want)


@pytest.mark.slow
def test_discounted_capital_is_differentiable():
    @jax.jit
    def capital(force, b):
        process = rk.PoissonProcess(rk.intensity.Periodic(2, b))
        present = rk.Discounted(process, rk.Exponential(0.1), 2.3, force)
        return rk.TVaR(0.99)(rk.aggregate(present, rk.Grid(0.25, 4096)))

    want = slope(lambda x: capital(x, 1.0), 0.1), slope(lambda x: capital(0.1, x), 1.0)
    close(jax.jit(jax.grad(capital, (0, 1)))(0.1, 1.0), want, 1e-6)
