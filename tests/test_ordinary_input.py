"""Input that is a little off the beaten track, and has a right answer."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import special, stats

import jaxrisk as rk
from tests.helpers import KEY, close


def test_a_model_built_earlier_cannot_be_used_without_float64():
    model, tail = rk.Compound(rk.Poisson(10), rk.Lognormal(0, 1)), rk.TVaR(0.9)
    losses = rk.aggregate(model)
    for call in (
        lambda: rk.simulate(model, KEY, 100),
        lambda: model.sample(KEY, 100),
        lambda: rk.aggregate(model),
        lambda: rk.allocate(tail, losses),
        lambda: tail(losses),
        model.var,
    ):
        with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit"):
            call()


def test_a_zero_is_fitted_where_the_density_is_positive():
    close(rk.fit(rk.Exponential(1), [0, 1, 2, 5]).params["rate"], 0.5)
    x = np.round(stats.genpareto(0.3, scale=10).rvs(60, random_state=1))
    assert (x == 0).any()
    xi, _, scale = stats.genpareto.fit(x, floc=0)
    close(list(rk.fit(rk.GeneralizedPareto(0, 1), x).params.values()), [xi, scale], 0, 1e-3)


@pytest.mark.slow
def test_zeros_go_by_the_density_at_the_free_parameters():
    x = [0, 1, 2, 5]
    close(rk.fit(rk.Gamma(1, 1), x, fixed="shape").params["rate"], 0.5)
    close(rk.loglik(rk.MixedErlang([0.5, 0.5], 0.2), [0]), np.log(0.1))
    close(rk.loglik(rk.Lognormal(0, 1), [0, 1], weights=[0, 1]), stats.norm.logpdf(0))
    for law in rk.Gamma(1, 1), rk.Spliced(rk.Lognormal(0, 1), rk.Exponential(1), 3, 0.2):
        with pytest.raises(ValueError, match="1 of 4 values are zero"):
            rk.fit(law, x)


def test_impossible_zeros_are_counted_and_the_advice_works():
    x = [3, 0, 1, 0, 2]
    with pytest.raises(ValueError, match=r"row 1 \(2 of 5 values are zero\).*Mixture"):
        rk.fit(rk.Lognormal(0, 1), x)
    result = rk.fit(rk.Mixture([rk.Discrete([0], [1]), rk.Lognormal(0, 1)], [0.5, 0.5]), x)
    close(result.model.cdf(0), 0.4, 1e-6)
    book = rk.Portfolio([rk.Exponential(1)] * 2, rk.Archimedean(rk.Clayton(1), 2))
    with pytest.raises(ValueError, match="edge"):
        rk.fit(book, np.c_[x, x])


def test_heavy_ties_warn():
    random = np.random.default_rng(7)
    x = random.lognormal(size=(1000, 2)) * (random.uniform(size=(1000, 2)) < 0.15)
    with pytest.warns(rk.AccuracyWarning, match="ties"):
        rk.fit(rk.Archimedean(rk.Frank(1), 2), stats.rankdata(x, axis=0) / 1001)


@pytest.mark.parametrize("family", [rk.Gumbel, rk.Clayton, rk.Frank, rk.Joe, rk.Gaussian])
def test_columns_in_the_same_order_have_no_maximum(family):
    copula = family(np.eye(2)) if family is rk.Gaussian else rk.Archimedean(family(2), 2)
    for rows in 5, 60:
        u = np.arange(1, rows + 1) / (rows + 1)
        with pytest.warns(rk.AccuracyWarning, match="did not converge"):
            assert not rk.fit(copula, np.c_[u, u]).converged


def test_derived_laws_go_on_where_their_tails_underflow():
    rare = rk.Mixture([rk.Poisson(1), rk.Poisson(2)], [0.5, 0.5])
    far = np.log(0.25) + stats.poisson(2).logpmf(400)
    close(rk.Mixture([rare, rk.Poisson(0.5)], [0.5, 0.5]).logpmf(400), far)
    close(rk.Mixture([rk.Poisson(2).scaled(2), rk.Poisson(0.5)], [0.25, 0.75]).logpmf(800), far)
    close(rk.loglik(rare, [400]), np.log(0.5) + stats.poisson(2).logpmf(400))
    slow, fast = rk.Exponential(1), rk.Exponential(2)
    for law, expected in [
        (rk.Mixture([slow, fast], [0.25, 0.75]), np.log(0.25) - 5000),
        (rk.Spliced(fast, slow, 10, 0.25), np.log(0.25) - 4990),
        (rk.Layer(slow, 10, share=0.5), -10010),
    ]:
        close(rk.loglik(law, [5000], censored=[True]), expected)


def test_a_correlation_matrix_from_float32():
    corr = np.corrcoef(np.random.default_rng(0).normal(size=(5, 50)).astype("f4"), dtype="f4")
    close(rk.Gaussian(corr).corr, corr, 0, 1e-6)
    close(np.diag(rk.Gaussian(corr).corr), 1, 0)


@pytest.mark.slow
def test_scipys_tables_and_newer_laws():
    table = stats.rv_discrete(values=([0, 1.5, 4e6], [0.5, 0.3, 0.2]))
    close([rk.from_scipy(law).mean() for law in (table, table(loc=2))], [800000.45, 800002.45])
    law = rk.from_scipy(2 * stats.make_distribution(stats.gamma)(a=3))
    close(law.sf([1, 20]), stats.gamma(3, scale=2).sf([1, 20]), 1e-6)


@pytest.mark.slow
def test_terms_on_scenarios_with_gains():
    scenarios = rk.Losses.from_sample([-1.0, 2, 3, 5])
    close(rk.Layer(scenarios, 1, 3).mean(), 1.5)
    close(rk.Retained(scenarios, 1, 3).pmf([-1, 1, 2]), [0.25, 0.5, 0.25])
    close(jax.grad(lambda limit: rk.Retained(scenarios, 1, limit).mean())(3.0), -0.25)


def test_a_users_rule_for_ranks_is_not_ours():
    figure = jax.value_and_grad(lambda p: rk.Logarithmic(p).sf(np.arange(3)).sum())
    with jax.numpy_rank_promotion("raise"):
        strict = figure(0.5)
    close(strict, figure(0.5))


def test_measures_are_keys_of_a_dict():
    assert {rk.VaR(0.99): 1, rk.VaR(0.9): 2, rk.TVaR(0.99): 3}[rk.VaR(0.99)] == 1


@pytest.mark.parametrize(
    ("generator", "mean_frailty"),
    [(rk.Clayton(2), 0.5), (rk.AMH(0.5), 2), (rk.Frank(2), np.expm1(2) / 2), (rk.Gumbel(1), 1)],
    ids=repr,
)
def test_a_generators_slopes_at_its_ends(generator, mean_frailty):
    close([generator.psi(0), generator.psi_inv(1)], [1, 0], 0)
    close(jax.grad(generator.psi)(0.0), -mean_frailty)
    close(jax.grad(generator.psi_inv)(1.0), -1 / mean_frailty)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mixing",
    [
        rk.Gamma(0.5, 1).shifted(3),
        rk.Truncated(rk.Gamma(2, 1), 1, 4),
        rk.Layer(rk.Gamma(2, 1), 1, 3),
        rk.Spliced(rk.Gamma(2, 1), rk.Exponential(1), 2, 0.3),
    ],
    ids=["shifted", "truncated", "layered", "spliced"],
)
def test_a_poisson_whose_rate_has_a_law_built_from_others(mixing):
    counts, rates = np.arange(12), mixing.ppf((np.arange(10**6) + 0.5) / 10**6)
    probs = np.array([stats.poisson.pmf(k, rates).mean() for k in counts])
    count = rk.MixedPoisson(mixing)
    close(count.pmf(counts), probs, 1e-5)
    close(rk.aggregate(rk.Compound(count, rk.Discrete([1], [1]))).pmf(counts), probs, 1e-5)


def test_total_losses_as_single_precision_rounds_them():
    means = np.array([5e5, 3e6, np.nextafter(np.float32(3e6), np.float32(4e6))], np.float32)
    table = rk.EventTable([0.1, 0.01, 0.01], means, [2e5, 0.1, 900], [3e6] * 3)
    close([table.mean(), table.var()], [110_000, 0.1 * 29e10 + 0.02 * 9e12], 1e-6)


def test_numpy_numbers_as_names():
    for names in np.array([2020, 2021]), [("fire", np.int64(1)), ("wind", np.int64(2))]:
        book = rk.Portfolio(dict.fromkeys(names, rk.Gamma(2, 1)))
        close(book.mean(), 4)
        assert "np." not in repr(book)
        close(rk.Losses.from_sample(dict.fromkeys(names, (1, 3))).mean(), 4)
        close(rk.EventTable([1, 1], dict.fromkeys(names, (1, 3))).mean(), 8)


def test_a_scipy_count_whose_tail_stalls():
    close(rk.from_scipy(stats.zipf(8)).mean(), special.zeta(7) / special.zeta(8))


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.gamma(0.1), stats.beta(0.05, 30)])
def test_a_scipy_law_that_crowds_at_zero_keeps_its_upper_tail(law):
    tails = np.array([1e-9, 1e-30])
    close(rk.from_scipy(law).isf(tails), law.isf(tails), 1e-7)


def test_arrow_tables_and_categories():
    zones = pa.array(["west", "east", "west", "east"]).dictionary_encode()
    table = pa.table({"policy": [1, 2, 3, 4], "claims": [1, 4, 3, 8], "zone": zones})
    close(rk.Losses.from_sample(table.select(["policy", "claims"])).means(), [2.5, 4])
    assert len(rk.Claims.from_tables(table, table, on="policy", amount="claims")) == 4
    numbered = pa.table({"zone": pa.array([7, 5, 7, 5]).dictionary_encode()})
    for covariates in (
        table.select(["zone"]),
        numbered,
        numbered.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        found = rk.fit(rk.Poisson(1), table["claims"], covariates=covariates)
        close(list(found.params.values()), [2, np.log(3)], 1e-7)


@pytest.mark.slow
def test_a_forked_worker_raises_and_does_not_hang():
    script = """
import os, jaxrisk as rk
rk.Gamma(2, 1)
if not os.fork():
    rk.Gamma(2, 1).mean()
os.wait()
"""
    ended = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert "get_context('spawn')" in ended.stderr
