import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY

CLAIMS = rk.Compound(rk.Poisson(2), rk.Exponential(1))

FALLING = rk.PoissonProcess(rk.intensity.Linear(1, -1))

TREE, MIXED = rk.Archimedean, rk.CompoundArchimedean
PAIR = TREE(rk.Gumbel(2), 2)

POLICIES = rk.Claims.from_lists([[1], [], [2, 3, 4]])
TIED = rk.Collective(rk.Poisson(1), rk.Exponential(1), rk.Frank(2))


def tables(keys=(1, 2), owners=(1, 2), amounts=(5, 6), **options):
    claims = {"id": list(owners), "paid": list(amounts)}
    return rk.Claims.from_tables({"id": list(keys)}, claims, on="id", amount="paid", **options)


CASES = [
    (lambda: rk.Layer(rk.Gamma(1, 1), -1), "Layer's attachment.*-1"),
    (lambda: rk.Retained(CLAIMS, 1, 2, 50), r"Retained's share must be in \[0, 1\].*0.5"),
    (lambda: rk.Layer(5), "Layer's loss"),
    (lambda: rk.Logarithmic(1), "Logarithmic's p"),
    (lambda: rk.ZeroModified(rk.Poisson(0), 0.5), "always be zero"),
    (lambda: rk.Mixture([rk.Gamma(1, 1)], [0.5, 0.5]), "1 components but 2 weights"),
    (lambda: rk.Mixture(["gamma"], [1]), "component 0 must be a distribution"),
    (lambda: rk.Compound(rk.Mixture([rk.Gamma(1, 1)], [1]), CLAIMS), "count only if"),
    (lambda: rk.Spliced(rk.Discrete([5], [1]), rk.Gamma(1, 1), 2, 0.1), "no mass at or below"),
    (lambda: rk.from_scipy(stats.norm()), "negative values.*norm"),
    (lambda: rk.from_scipy(stats.gamma), "frozen"),
    (lambda: rk.Gaussian([[1, 0.5], [0.4, 1]]), "symmetric.*row 0, column 1"),
    (lambda: rk.StudentT([[1, 1.2], [1.2, 1]], 4), "positive definite"),
    (
        lambda: rk.aggregate(rk.Portfolio([CLAIMS] * 3, rk.Gaussian(1.2 * np.eye(3) - 0.2))),
        "more than one factor.*simulate",
    ),
    (lambda: rk.fit(rk.Gamma(1, 1), pd.Series(["12", "$1,200"], name="paid")), r"'paid'.*\$1,200"),
    (lambda: rk.fit(rk.Gamma(1, 1), pl.Series("paid", ["1,5"])), "'paid'.*1,5"),
    (lambda: rk.fit(rk.Gamma(1, 1), pd.Series([1, None], dtype="Int64")), "missing.*row 1"),
    (
        lambda: rk.fit(rk.Gamma(1, 1), pd.Series([1, 2]), weights=pd.Series([1, 2], [1, 0])),
        "another order",
    ),
    (lambda: rk.report(CLAIMS), "needs Losses"),
    (lambda: rk.Claims([1, 2, 1], [5, 6]), "add up to 4.*2 amounts.*row 1"),
    (lambda: rk.Claims([1, 1.5], [5, 6]), "counts must be a whole.*1.5 at row 1"),
    (lambda: rk.Claims.from_lists([[1], [], [2, 0]]), "positive.*0 at row 2.*policy row 2"),
    (lambda: rk.Claims.from_lists([[1], 2]), "row 1 must be a list"),
    (lambda: rk.Claims([1], [5], exposure=[0]), "exposure must be positive.*row 0"),
    (lambda: tables(keys=(1, 2, 1)), "duplicate key id=1 at rows 0 and 2"),
    (lambda: tables(owners=(1, 3)), "row 1 has no policy with id=3.*orphans"),
    (lambda: tables(owners=("1", "2"), orphans="drop"), "no claim matches.*one type"),
    (lambda: tables(owners=(1, None)), "missing 'id' at row 1"),
    (lambda: tables(amounts=(5, None)), "'paid'.*missing.*row 1"),
    (lambda: tables(amounts=("5", "$1,200")), r"'paid'.*\$1,200.*row 1"),
    (lambda: tables(exposure="years"), "no column 'years'"),
    (lambda: rk.Collective(rk.Poisson(1), rk.Poisson(1), rk.Frank(1)), "severity.*continuous"),
    (lambda: rk.Collective(rk.Poisson(1), rk.Gamma(1, 1), rk.Frank(-1)), "theta.*flip_count"),
    (lambda: rk.Collective(rk.Poisson(1), rk.Gamma(1, 1), rk.Gumbel(2), rk.Joe(2)), "whole number"),
    (lambda: rk.fit(TIED, rk.Claims.from_lists([[], []])), "no claims at all"),
    (lambda: rk.fit(TIED, [1, 2]), "Claims"),
    (lambda: rk.fit(TIED, POLICIES, truncation=1), "truncation does not apply"),
    (lambda: rk.fit(TIED, POLICIES, fixed=["count.mean"]), "'count.mean'.*count.rate"),
    (
        lambda: rk.fit(rk.Compound(rk.Binomial(2, 0.5), rk.Gamma(1, 1)), POLICIES),
        "3 at row 2.*support",
    ),
    (lambda: rk.fit(rk.Gamma(1, 1), [3, 1, 4], truncation=2), "1 at row 1 is below its truncation"),
    (lambda: rk.fit(rk.Gamma(1, 1), [3, 0]), "positive.*0 at row 1"),
    (lambda: rk.fit(rk.Gamma(1, 1), [3, 4], weights=[1]), "weights.*2 rows"),
    (lambda: rk.fit(rk.Gamma(1, 1), [3, 4], exposure=[1, 2]), "exposure does not apply"),
    (lambda: rk.fit(rk.Gamma(1, 1), [3, 4], censored=[1, 1]), "every value is censored"),
    (lambda: rk.fit(rk.PoissonAR1(1, 0.5, 3), [1, -1, 2]), "-1 at row 1"),
    (lambda: rk.fit(PAIR, [[0.5, 0.5], [1, 0.5]]), "row 1, column 0.*n \\+ 1"),
    (lambda: rk.fit(rk.Portfolio({"a": rk.Gamma(1, 1)}), {"b": [1]}), "no column 'a'"),
    (lambda: rk.Gumbel(0.9), "Gumbel's theta must be at least 1.*0.9"),
    (lambda: rk.AMH(1), r"AMH's theta must be in \[-1, 1\)"),
    (lambda: rk.AMH.from_tau(0.5), "AMH's tau must.*0.5"),
    (lambda: TREE(rk.Gumbel(3), [2, PAIR]), r"theta.*Gumbel\(theta=2\) over columns \[0, 1\]"),
    (lambda: TREE(rk.Joe(1), [2, PAIR]), "one family.*Gumbel.*Joe"),
    (lambda: TREE(rk.Gumbel(1), [1, PAIR]), "column 1 appears 2 times"),
    (lambda: TREE(rk.Gumbel(1), [3, PAIR]).sample(KEY, 1), "column 2 is missing"),
    (lambda: TREE(rk.Gumbel(1), [0, -1]), "column indices.*-1"),
    (lambda: TREE(rk.Gumbel(1), []), "empty"),
    (lambda: TREE(rk.Frank(-2), 3), "theta must not be negative.*two columns"),
    (lambda: MIXED(rk.Frank(2), [2, MIXED(rk.AMH(-0.5), 2)]), "negative in AMH"),
    (lambda: MIXED(rk.Clayton(2), [2, MIXED(rk.AMH(0.5), 2)]), "AMH.*Clayton.*whole number"),
    (lambda: MIXED(rk.Gumbel(1), [2, PAIR]), "must all be CompoundArchimedean"),
    (lambda: TREE(rk.Gumbel, 2), "generator such as"),
    (lambda: PAIR.cdf([[0.5, 0.5], [0.5, 1.2]]), "u must be in.*1.2 in row 1, column 1"),
    (lambda: PAIR.logpdf([0.5, 0.5, 0.5]), "2 columns"),
    (lambda: rk.Portfolio([CLAIMS] * 3, PAIR), "dimension is 2.*3 lines"),
    (lambda: rk.Portfolio([CLAIMS] * 2, rk.Gumbel(2)), "copula such as Archimedean"),
    (lambda: rk.closed_form(rk.Portfolio([CLAIMS] * 2, PAIR)), "copula.*aggregate"),
    (lambda: rk.PoissonMA1(2, 1.1, 3), r"alpha must be in \[0, 1\], got 1.1"),
    (lambda: rk.PoissonAR1(2, 0.5, 0), "periods must be a whole number from 1"),
    (lambda: rk.MarkovBernoulli(2, 0.5, 3), "p must"),
    (lambda: rk.PoissonMA1(2, 0.5, 3).pgf([1, 1]), "3 lines"),
    (lambda: rk.Compound(rk.PoissonMA1(2, 0.5, 3), [CLAIMS] * 2), "severity.*length 2.*3 lines"),
    (lambda: rk.Compound(rk.Portfolio({"a": rk.Poisson(1)}), {"b": CLAIMS}), "names.*'b'.*'a'"),
    (lambda: rk.Compound(rk.Portfolio([rk.Gamma(1, 1)]), CLAIMS), "'line 0' must be a count"),
    (lambda: rk.ExchangeableBernoulli([0.5, 0.6]), "count_pmf must add to 1"),
    (lambda: rk.ExchangeableBernoulli([1]), "n of at least 1"),
    (lambda: rk.ExchangeableBernoulli([0.5, 0.5]).pmf([2]), "pattern must be 0 or 1"),
    (lambda: rk.ExchangeableBernoulli.extremes(5, 1.5), "p must"),
    (lambda: rk.MixedErlang([0.5, 0.5], 1, [1, 2.5]), "shapes must be a whole number"),
    (lambda: rk.MixedErlang([0.5, 0.5], 1, [1]), "2 weights but 1 shapes"),
    (lambda: rk.MixedPoisson(rk.Poisson(1)), "mixing must be a continuous"),
    (lambda: FALLING.count(2), "intensity.*negative at time 1"),
    (lambda: FALLING.sample_times(KEY, 1, 2), "intensity.*negative"),
    (lambda: rk.Discounted(FALLING, CLAIMS, 2, 0.1), "intensity.*negative.*horizon"),
    (lambda: rk.intensity.Periodic(1, 2), "intensity turns negative"),
    (lambda: rk.PoissonProcess(1).count(-1), "t must"),
    (lambda: rk.RenewalProcess(rk.Discrete([0], [1])), "always zero"),
    (lambda: rk.Poisson(-1), "rate must be zero or more.*got -1"),
    (lambda: rk.Poisson(np.inf), "rate"),
    (lambda: rk.Poisson([1, 2]), "rate must be a single number.*vmap"),
    (lambda: rk.Poisson("3"), "rate must be real numbers, got '3'"),
    (lambda: rk.Poisson(None), "rate"),
    (lambda: rk.Binomial(2.5, 0.5), "n must be a whole number"),
    (lambda: rk.Binomial(5, 1.2), r"p must be in \[0, 1\], got 1.2"),
    (lambda: rk.NegativeBinomial(2, 0), "p must"),
    (lambda: rk.Gamma(0, 1), "shape"),
    (lambda: rk.Lognormal(np.nan, 1), "mu.*nan"),
    (lambda: rk.Pareto(2, -3), "scale"),
    (lambda: rk.Discrete([1, 2], [0.5, 0.6]), "probs must add to 1.*1.1"),
    (lambda: rk.Discrete([1, 2], [1.5, -0.5]), "probs.*position 1"),
    (lambda: rk.Discrete([1, -2], [0.5, 0.5]), "values.*-2"),
    (lambda: rk.Discrete([1, 2, 3], [0.5, 0.5]), "3 values but 2 probs"),
    (lambda: rk.Discrete.from_sample([]), "empty"),
    (lambda: rk.Discrete.from_sample(np.ones((4, 2))), "one column"),
    (lambda: rk.Discrete.from_sample([1, np.nan]), "nan at position 1"),
    (lambda: rk.Discrete.from_sample(np.ma.array([1, 2], mask=[0, 1])), "masked"),
    (lambda: rk.Gamma(2, 1).ppf(1.5), "q must"),
    (lambda: rk.Gamma(2, 1).cdf(np.nan), "x must"),
    (lambda: rk.Gamma(2, 1).scaled(0), "c must"),
    (lambda: rk.Gamma(2, 1).sample(0, 5), "key"),
    (lambda: rk.Gamma(2, 1).sample(KEY, -5), "n must"),
    (lambda: rk.Compound(rk.Gamma(2, 1), rk.Poisson(3)), "count.*swapped"),
    (lambda: rk.Compound(rk.Discrete([0.5], [1]), rk.Poisson(3)), "count must be a whole number"),
    (lambda: rk.Compound(rk.Poisson(3), [1, 2]), "severity"),
    (lambda: rk.Portfolio([]), "empty"),
    (lambda: rk.Portfolio({"fire": 3}), "line 'fire'"),
    (lambda: rk.Portfolio(CLAIMS), "dict or a list"),
    (lambda: rk.Grid(0, 8), "step"),
    (lambda: rk.Grid(1, 2**40), "size.*67,108,864"),
    (lambda: rk.Grid(1, 10.5), "size"),
    (lambda: rk.Grid(1, 8, "nearest"), "rule"),
    (lambda: rk.discretize(CLAIMS, rk.Grid(1, 8)), "aggregate"),
    (lambda: rk.aggregate(CLAIMS, 0.1), "grid"),
    (lambda: rk.aggregate(CLAIMS, level=99.9), "level.*0.999"),
    (lambda: rk.aggregate(CLAIMS, rtol=0), "rtol"),
    (lambda: rk.aggregate(CLAIMS, method="panjer"), "method"),
    (lambda: rk.aggregate(CLAIMS, rk.Grid(1, 2**20), method="recursion"), "size"),
    (lambda: rk.aggregate(rk.Pareto(1e-3, 1)), "float64"),
    (lambda: rk.simulate(CLAIMS, KEY, 0), "paths"),
    (lambda: rk.simulate(CLAIMS, 1000, KEY), "key"),
    (lambda: rk.simulate(np.ones(3), KEY, 10), "model"),
    (lambda: rk.VaR(99.5), r"did you mean 0\.995\?"),
    (lambda: rk.TVaR(1), "level"),
    (lambda: rk.Entropic(0), "rho"),
    (lambda: rk.ProportionalHazard(2), "s must"),
    (lambda: rk.DualPower(0.5), "s must"),
    (lambda: rk.Distortion(lambda v: v / 2), r"g\(1\) = 0.5"),
    (lambda: rk.Distortion(lambda v: v + jnp.sin(2 * jnp.pi * v)), "must not fall"),
    (lambda: rk.Distortion(np.sqrt), "jax.numpy"),
    (lambda: rk.TVaR(0.9)([]), "empty"),
    (lambda: rk.TVaR(0.9)([1, np.nan]), "nan"),
    (lambda: rk.TVaR(0.9)(np.ones((5, 3))), "from_sample"),
    (lambda: rk.TVaR(0.9)(CLAIMS), "aggregate"),
    (lambda: rk.allocate(rk.TVaR, CLAIMS), "measure"),
    (lambda: rk.allocate(rk.Losses.from_sample([1, 2]), rk.TVaR(0.9)), "measure"),
    (lambda: rk.standard_error(rk.Mean(), CLAIMS), "simulated"),
    (lambda: rk.Losses.from_sample(np.ones((0, 3))), "empty"),
    (lambda: rk.Losses.from_sample([[1, 2], [3]]), "equal length"),
    (lambda: rk.Losses.from_sample([[1, 2], [3, np.nan]]), r"nan at position \(1, 1\)"),
    (lambda: rk.Losses.from_sample({"a": [1, 2], "b": [3]}), "equal length"),
    (lambda: rk.Losses.from_sample(pd.DataFrame({"a": [1.0], "b": ["1,5"]})), "'b'.*1,5"),
]


@pytest.mark.parametrize(("make", "message"), CASES)
def test_the_error_names_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.slow
def test_under_tracing_a_bad_value_gives_nan():
    def everything(x):
        model = rk.Compound(rk.Poisson(x), rk.Discrete([1, 2], [0.5, 0.5]))
        exact, simulated = rk.aggregate(model, rk.Grid(1, 64)), rk.simulate(model, KEY, 100)
        laws = [
            rk.Poisson(x).ppf(0.5),
            rk.Exponential(x).cdf(-1),
            rk.Discrete([1, 2], [x, 0]).ppf(0.5),
        ]
        measures = [rk.VaR(0.5)(exact), rk.VaR(0.5)(simulated), rk.VaR(x / 2)(np.arange(3.0))]
        return jnp.stack([*laws, *measures, rk.allocate(rk.TVaR(0.5), exact)[0]])

    run = jax.jit(everything)
    assert np.isfinite(run(1.0)).all()
    assert np.isnan(run(-1.0)).all()
    assert np.isnan(jax.jit(jax.grad(lambda x: rk.Exponential(x).mean()))(-1.0))


def test_building_a_model_without_float64_names_the_fix():
    code = "import jaxrisk; jaxrisk.Poisson(1)"
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert "ValueError" in done.stderr
    assert "JAX_ENABLE_X64" in done.stderr
