import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from tests.helpers import KEY, close, counting_compiles

slow = pytest.mark.slow


def rng():
    return np.random.default_rng(5)


def recovers(result, truth):
    assert result.converged
    assert list(result.params) == list(truth)
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 4 * result.stderr[name] < abs(value)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_lognormal_by_its_closed_form_in_any_unit(unit):
    x, weights = unit * rng().lognormal(1, 2, 300), rng().integers(0, 4, 300)
    logs = np.log(x).repeat(weights)
    result = rk.fit(rk.Lognormal(50, 0.01), x, weights=weights)
    close(list(result.params.values()), [logs.mean(), logs.std()], 1e-6)
    close(result.cov, np.diag([1, 0.5]) * logs.var() / len(logs), 1e-5, 1e-8)
    best = stats.lognorm(logs.std(), scale=np.exp(logs.mean())).logpdf(np.exp(logs)).sum()
    close(
        [result.loglik, result.aic, result.bic],
        [best, 4 - 2 * best, 2 * np.log(len(logs)) - 2 * best],
    )
    # The delta method for the mean, exp(mu + sigma**2 / 2).
    spread = np.sqrt((logs.var() + logs.var() ** 2 / 2) / len(logs))
    close(result.standard_error(lambda law: law.mean()), result.model.mean() * spread, 1e-5)


def test_truncation_and_censoring_together():
    x, deductibles = rng().exponential(100, 500), rng().choice([0, 50], 500)
    x, censored = np.minimum(x + deductibles, 200), x + deductibles > 200
    result = rk.fit(rk.Exponential(50), pd.Series(x), truncation=deductibles, censored=censored)
    rate = (~censored).sum() / (x - deductibles).sum()
    close(
        [result.model.rate, result.stderr["rate"]], [rate, rate / np.sqrt((~censored).sum())], 1e-5
    )


def test_a_tail_that_underflows_keeps_its_logarithm():
    value = rk.loglik(rk.Lognormal(0, 0.1), [1e3], censored=[True])
    close(value, stats.lognorm(0.1).logsf(1e3), 1e-9)
    close(
        rk.loglik(rk.Poisson(1), [400], truncation=399),
        -np.log(1 + 1 / 401 + 1 / 401 / 402 * (1 + 1 / 402)),
        1e-6,
    )


@slow
def test_negative_binomial_with_exposure_against_scipy():
    exposure = rng().uniform(0.1, 3, 2000)
    counts = rng().negative_binomial(1.5, 1.5 / (1.5 + 2 * exposure))
    cost = lambda y: -stats.nbinom(y[0], y[0] / (y[0] + y[1] * exposure)).logpmf(counts).sum()
    best = optimize.minimize(cost, [1, 1], method="Nelder-Mead", tol=1e-10)
    result = rk.fit(rk.NegativeBinomial(90, 0.01), counts, exposure=exposure)
    close([result.model.r, result.model.mean(), result.loglik], [*best.x, -best.fun], 1e-5)


def test_fixed_parameters_keep_their_values():
    x = rng().gamma(3, 10, 200)
    result = rk.fit(rk.Gamma(2, 1), x, fixed="shape")
    assert result.fixed == {"shape": 2}
    close([result.model.shape, result.params["rate"]], [2, 2 / x.mean()], 1e-6)
    assert "fixed" in str(result)


def test_a_likelihood_that_runs_away_warns():
    with pytest.warns(rk.AccuracyWarning, match="runs away.*shape"):
        result = rk.fit(rk.Pareto(2, 1), rng().uniform(1, 2, 200))
    assert not result.converged
    assert np.isnan(result.stderr["shape"])


def test_independence_is_a_result_on_the_boundary():
    u = rng().uniform(size=500)
    opposed = np.column_stack([u, (1.2 - u + rng().uniform(size=500)[::-1] * 0.7) / 1.9])
    result = rk.fit(rk.Archimedean(rk.Gumbel(3), 2), opposed)
    assert result.converged
    assert result.on_boundary == ("generator.theta",)
    assert result.params["generator.theta"] == 1
    assert np.isnan(result.stderr["generator.theta"])
    assert "on boundary" in str(result)


class Logistic(eqx.Module):
    centre: float
    width: float

    def logpdf(self, x):
        z = (x - self.centre) / self.width
        return -z - 2 * jnp.logaddexp(0, -z) - jnp.log(self.width)


def test_a_users_own_distribution():
    x = rng().logistic(-4000, 300, 400)
    close(list(rk.fit(Logistic(1.0, 1.0), x).params.values()), stats.logistic.fit(x), 1e-5)


@slow
def test_weights_on_a_simplex():
    result = rk.fit(rk.Discrete([0, 1, 2, 5], [0.1, 0.1, 0.1, 0.7]), [0] * 50 + [1] * 30 + [5] * 20)
    close(result.model.probs, [0.5, 0.3, 0, 0.2], 1e-5)
    close(result.stderr["probs.0"], 0.05, 1e-4)
    assert result.on_boundary == ("probs.2",)


def test_series_likelihoods_by_enumeration():
    counts, rate, alpha = [2, 0, 1, 3], 1.7, 0.4
    new, chance = stats.poisson(rate / (1 + alpha)), 0
    for carried in itertools.product(range(4), repeat=4):
        fresh = np.subtract(counts, carried)
        passed = stats.binom(np.maximum(fresh[:-1], 0), alpha).pmf(carried[1:]).prod()
        chance += stats.poisson(alpha * new.mean()).pmf(carried[0]) * new.pmf(fresh).prod() * passed
    close(rk.loglik(rk.PoissonMA1(rate, alpha, 4), counts), np.log(chance))

    kept, new = np.arange(4), stats.poisson(rate * (1 - alpha))
    steps = [
        stats.binom(a, alpha).pmf(kept) @ new.pmf(b - kept) for a, b in itertools.pairwise(counts)
    ]
    expected = stats.poisson(rate).logpmf(2) + np.log(steps).sum()
    close(rk.loglik(rk.PoissonAR1(rate, alpha, 4), [counts, counts]), 2 * expected)
    close(rk.loglik(rk.MarkovBernoulli(0.2, 0.5, 3), [1, 1, 0]), np.log(0.2 * 0.6 * 0.4))


@slow
@pytest.mark.parametrize("series", [rk.PoissonMA1, rk.PoissonAR1])
def test_series_recover_their_parameters(series):
    counts = series(3, 0.5, 50).sample(KEY, 60)
    recovers(rk.fit(series(40, 1, 50), counts), {"rate": 3, "alpha": 0.5})


def nested(outer, inner):
    return rk.Archimedean(rk.Clayton(outer), [0, rk.Archimedean(rk.Clayton(inner), [1, 2])])


@slow
def test_a_nested_tree_keeps_its_order():
    u = np.asarray(nested(1, 3).sample(KEY, 3000))
    recovers(rk.fit(nested(9, 9), u), {"generator.theta": 1, "children.1.generator.theta": 3})
    # With the columns swapped, the child would like to be weaker than its parent.
    result = rk.fit(nested(9, 9), u[:, [1, 0, 2]])
    assert result.converged
    assert result.on_boundary == ("children.1.generator.theta",)
    assert result.params["generator.theta"] == result.params["children.1.generator.theta"]


@slow
def test_the_sum_over_stretches_has_the_gradient_of_the_plain_sum():
    u = np.asarray(nested(1, 3).sample(KEY, 30_000))
    plain = jax.value_and_grad(lambda theta: nested(theta, 3).logpdf(u).sum())(0.7)
    close(jax.value_and_grad(lambda theta: rk.loglik(nested(theta, 3), u))(0.7), plain)


@slow
def test_a_portfolio_with_its_margins():
    def book(rate, mu, theta):
        lines = {"a": rk.Exponential(rate), "b": rk.Lognormal(mu, 0.5)}
        return rk.Portfolio(lines, rk.Archimedean(rk.Frank(theta), 2))

    paths = np.asarray(book(0.01, 3, -4).sample(KEY, 2000))
    table = pd.DataFrame({"note": "x", "b": paths[:, 1], "a": paths[:, 0]})
    truth = {"a.rate": 0.01, "b.mu": 3, "b.sigma": 0.5, "copula.generator.theta": -4}
    recovers(rk.fit(book(1, 0, 1), table), truth)


def test_a_compound_model_and_the_error_of_its_capital():
    counts = rng().poisson(2, 400)
    claims = rk.Claims(counts, rng().exponential(50, counts.sum()), np.full(400, 0.5))
    result = rk.fit(rk.Compound(rk.Poisson(1), rk.Exponential(1)), claims)
    close(list(result.params.values()), [2 * counts.mean(), 1 / claims.amounts.mean()], 1e-6)
    close(
        result.standard_error(lambda model: model.mean()),
        result.model.mean() * (2 / counts.sum()) ** 0.5,
        1e-5,
    )


@slow
def test_a_collective_model_and_new_data_of_like_size():
    truth = rk.Collective(rk.Poisson(2), rk.Exponential(0.01), rk.AMH(0.5), rk.Clayton(0.8))
    poor = rk.Collective(rk.Poisson(30), rk.Exponential(5), rk.AMH(0), rk.Clayton(40))
    values = {"count.rate": 2, "severity.rate": 0.01, "outer.theta": 0.5, "inner.theta": 0.8}
    first, second = (truth.sample_claims(jax.random.key(seed), 10_000) for seed in (1, 2))
    recovers(rk.fit(poor, first), values)
    with counting_compiles() as compiled:
        recovers(rk.fit(poor, second), values)
    assert not compiled


@pytest.mark.parametrize("seed", range(4))
def test_a_mixture_that_the_data_cannot_tell_apart_has_not_converged(seed):
    """The data is less spread than one exponential, so both rates meet, and any weights will do."""
    x = np.random.default_rng(seed).gamma(3, 1, 500)
    with pytest.warns(rk.AccuracyWarning, match="did not converge"):
        assert not rk.fit(rk.Mixture([rk.Exponential(1)] * 2, [0.5, 0.5]), x).converged
