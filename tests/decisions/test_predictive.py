import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close

RANDOM = np.random.default_rng(0)


def test_the_draws_have_the_fits_covariance():
    fitted = rk.fit(rk.Gamma(1, 1), RANDOM.gamma(2, 3, 2000))
    drawn = np.array([[x.shape, x.rate] for x in fitted.sample(KEY, 200)])
    close(drawn.mean(axis=0), list(fitted.params.values()), 1e-3)
    close(np.cov(drawn.T, bias=True), fitted.cov, 0.01)


@pytest.mark.slow
def test_a_negative_binomial_keeps_to_its_ridge():
    counts = np.array([166, 170, 181, 153, 163, 207, 238, 226, 210, 235, 218])
    fitted = rk.fit(rk.NegativeBinomial(1, 0.5), counts)
    means = [x.r * (1 - x.p) / x.p for x in jax.device_get(fitted.sample(KEY, 500))]
    close([np.mean(means), np.std(means)], [counts.mean(), stats.sem(counts, ddof=0)], 0.02)


@pytest.mark.slow
def test_draws_stay_in_their_ranges():
    rates = np.array([x.rate for x in rk.fit(rk.Poisson(1), [0, 1, 0]).sample(KEY, 500)])
    assert rates.min() > 0
    close(rates.std(), 1 / 3, 0.15)
    levels = rk.Archimedean(rk.Gumbel(1.3), 3).sample(KEY, 60)
    nested = rk.Archimedean(rk.Gumbel(1.2), [0, rk.Archimedean(rk.Gumbel(2), [1, 2])])
    for x in rk.fit(nested, levels).sample(KEY, 100):
        assert 1 <= x.generator.theta <= x.children[1].generator.theta
    fitted = rk.fit(rk.Gaussian(np.eye(3)), levels)
    matrices = np.array([x.corr for x in fitted.sample(KEY, 300)])
    assert np.linalg.eigvalsh(matrices).min() > 0
    close(matrices[:, 0, 1].std(), fitted.stderr["corr.0.1"], 0.15)
    table = rk.fit(rk.Discrete([0, 1, 2], [0.2, 0.3, 0.5]), [0, 0, 0, 1, 1])
    probs = np.array([x.probs for x in table.sample(KEY, 50)])
    close(probs.sum(axis=1), 1)
    assert 0 <= probs.min() <= probs[:, 2].max() < 1e-9


@pytest.mark.slow
def test_undeclared_ranges_and_a_saved_fit(tmp_path):
    class Normal(eqx.Module):
        mu: float
        sigma: float

        def logpdf(self, x):
            return -jnp.log(self.sigma) - ((x - self.mu) / self.sigma) ** 2 / 2

    drawn = rk.fit(Normal(1.0, 1.0), [-1, 1.5]).sample(KEY, 200)
    assert min(x.mu for x in drawn) < -1 < 0 < min(x.sigma for x in drawn)
    rk.save(fitted := rk.fit(rk.Poisson(1), [3, 5]), tmp_path / "fit")
    assert rk.load(tmp_path / "fit").sample(KEY, 3)[2].rate == fitted.sample(KEY, 3)[2].rate


@pytest.mark.slow
def test_the_predictive_law_of_two_fits():
    count, size = rk.fit(rk.Poisson(1), [96, 104]), rk.fit(rk.Exponential(1), np.full(200, 2.0))
    model = rk.predictive(rk.Compound, [count, size], KEY)
    var = 100 * 8 + 4 * 50 + 100**2 * 4 / 200
    for found in model, rk.aggregate(model), rk.simulate(model, KEY, 500_000):
        close([found.mean(), found.var()], [200, var], 0.012)
    assert "components" in rk.sensitivities(rk.Mean(), model).refused


def test_bad_input():
    fitted = rk.fit(rk.Poisson(1), [3, 5])
    with pytest.raises(TypeError, match="what fit returns"):
        rk.predictive(lambda x: x, fitted.model, KEY)
    with pytest.raises(TypeError, match="what build returns"):
        rk.predictive(lambda x: 3, fitted, KEY)
    with pytest.raises(ValueError, match="draws"):
        rk.predictive(lambda x: x, fitted, KEY, 0)
