import jax
import mpmath as mp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxrisk as rk
from tests.copulas import definitions
from tests.helpers import KEY, close, interpreted, slope

slow = pytest.mark.slow
CLAIM = rk.Exponential(0.01)


def exact_logpdf(model, amounts, rate):
    """The derivative of order n in the claims' sum of t, by a finite difference."""
    outer, inner, n = model.outer, model.inner, len(amounts)
    rise = (lambda t: t) if inner is None else (lambda t: -mp.log(definitions.psi(inner, t)))

    def t_of(x):
        t = definitions.psi_inv(outer, -mp.expm1(-x / 100))
        return t if inner is None else definitions.psi_inv(inner, mp.exp(-t))

    def cdf(k):
        return mp.exp(-rate) * mp.fsum(mp.mpf(rate) ** j / mp.factorial(j) for j in range(k + 1))

    levels = (1 - cdf(n - 1), 1 - cdf(n)) if model.flip_count else (cdf(n), cdf(n - 1))
    top, bottom = (definitions.psi_inv(outer, level) for level in levels)
    joint = lambda t: (
        definitions.psi(outer, top + rise(t)) - definitions.psi(outer, bottom + rise(t))
    )
    total, tiny = mp.fsum(t_of(mp.mpf(x)) for x in amounts), mp.mpf(10) ** -20
    terms = ((-1) ** k * mp.binomial(n, k) * joint(total * (1 + k * tiny)) for k in range(n + 1))
    slopes = ((t_of(mp.mpf(x)) - t_of(x + tiny)) / tiny for x in amounts)
    return mp.log(mp.fsum(terms) / (total * tiny) ** n * mp.fprod(slopes))


GENERATORS = [
    (rk.Clayton(1.5), None, False),
    (rk.Gumbel(2), None, True),
    (rk.Joe(3), None, False),
    (rk.Frank(30), rk.Frank(7), False),
    (rk.Joe(1.5), rk.AMH(0.3), True),
    (rk.AMH(1e-9), rk.Joe(2), False),
    (rk.AMH(0.5), rk.Clayton(0.8), False),
    (rk.Gumbel(1.5), rk.Gumbel(2), False),
    (rk.Clayton(0.5), rk.Clayton(0.3), True),
]


@pytest.mark.parametrize(
    ("outer", "inner", "flip"),
    [GENERATORS[0], *(pytest.param(*x, marks=slow) for x in GENERATORS[1:])],
)
def test_density_far_into_the_tail_of_the_count(outer, inner, flip):
    rng, rate = np.random.default_rng(0), 2
    rows = [list(rng.exponential(100, n)) for n in (3, 0, 1, 9, 30)] + [[2500.0, 3000.0], [1e-4]]
    model = rk.Collective(rk.Poisson(rate), CLAIM, outer, inner, flip)
    with mp.workdps(900):
        expected = [exact_logpdf(model, row, rate) if row else -rate for row in rows]
    close(model.logpdf(rk.Claims.from_lists(rows)), expected, 1e-10)


@slow
def test_density_with_exposure_where_the_tail_of_the_count_underflows():
    rows = [list(np.random.default_rng(0).exponential(100, 90)), [], [50.0], [4000.0]]
    exposure = np.array([1e-3, 0.5, 1000, 1e-7])
    model = rk.Collective(rk.Poisson(2), CLAIM, rk.AMH(0.5), rk.Clayton(0.8))
    with mp.workdps(2400):
        expected = [
            exact_logpdf(model, x, 2 * e) if x else -2 * e
            for x, e in zip(rows, exposure, strict=True)
        ]
    close(model.logpdf(rk.Claims.from_lists(rows, exposure)), expected, 1e-10)


def test_independence_is_the_compound_model_and_impossible_counts_have_no_density():
    claims = rk.Claims.from_lists([[10, 20], [], [1, 2, 3, 4]])
    logs = rk.Collective(rk.Binomial(3, 0.4), CLAIM, rk.Gumbel(1)).logpdf(claims)
    close(logs, stats.binom(3, 0.4).logpmf([2, 0, 4]) + np.array([2 * np.log(0.01) - 0.3, 0, 0]))


@slow
@pytest.mark.parametrize(("outer", "inner", "flip"), [GENERATORS[i] for i in (1, 3, 6)])
def test_engines_moments_and_claims_agree(outer, inner, flip):
    model = rk.Collective(rk.NegativeBinomial(3, 0.6), CLAIM, outer, inner, flip)
    exact, simulated = rk.aggregate(model, rk.Grid(2, 2**13)), rk.simulate(model, KEY, 400_000)
    for measure in rk.Mean(), rk.TVaR(0.99):
        close(measure(simulated), measure(exact), 0, 4 * rk.standard_error(measure, simulated))
    close(exact.pmf(0), 0.6**3, 1e-7)
    close(exact.probs @ exact.values, model.mean(), 1e-4)
    close(exact.probs @ (exact.values - exact.mean()) ** 2, model.var(), 2e-4)
    claims = model.sample_claims(KEY, 100_000)
    close(claims.totals().mean(), model.mean(), 0, 4 * model.std() / 100_000**0.5)


@slow
def test_moments_by_summing_over_a_geometric_frailty():
    def mean(theta):
        v, k, x = np.arange(1, 80)[:, None], np.arange(60), np.arange(0.025, 4000, 0.05)
        survival = lambda u: 1 - (u / (1 - theta + theta * u)) ** v
        sizes = survival(stats.expon(scale=100).cdf(x)).sum(axis=1) * 0.05
        counts = survival(stats.poisson(2).cdf(k)).sum(axis=1)
        return (1 - theta) * theta ** (v[:, 0] - 1) @ (sizes * counts)

    model = lambda theta: rk.Collective(rk.Poisson(2), CLAIM, rk.AMH(theta))
    value, change = jax.value_and_grad(lambda theta: model(theta).mean())(0.6)
    close([value, change], [mean(0.6), slope(mean, 0.6)], 1e-6)
    close(model(0).cgf(0.002), 2 * (1 / 0.8 - 1), 1e-7)


@slow
def test_exposure_scales_the_mean_count_of_drawn_claims():
    model, exposure = rk.Collective(rk.Poisson(2), CLAIM, rk.Gumbel(2)), np.tile([0.1, 3], 20_000)
    close(
        model.sample_claims(KEY, 40_000, exposure).counts.reshape(-1, 2).mean(axis=0),
        [0.2, 6],
        0.05,
    )


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_claims_from_tables(frame):
    policies = frame({"id": ["b", "a", "a"], "year": [1, 1, 2], "time": [1.0, 0.5, 2.0]})
    rows = {"id": ["a", "x", "b", "a"], "year": [2.0, 1.0, 1.0, 2.0], "paid": [7, -1, 8, 9]}
    claims = rk.Claims.from_tables(
        policies, frame(rows), on=["id", "year"], amount="paid", exposure="time", orphans="drop"
    )
    close(claims.counts, [1, 0, 2])
    close(claims.amounts, [8, 7, 9])
    close(claims.exposure, [1, 0.5, 2])
    close(claims.totals(), [8, 0, 16])


@pytest.mark.slow
def test_the_slope_of_a_total_in_a_light_tailed_claims_shape():
    model = lambda shape: rk.Collective(rk.Poisson(1.7), rk.Gamma(shape, 0.5), rk.Frank(4))
    figure = lambda shape: rk.aggregate(model(shape), rk.Grid(0.25, 512)).stop_loss(20)
    both = interpreted(jax.value_and_grad(figure))
    close(both(4.7)[1], slope(lambda shape: both(shape)[0], 4.7), 1e-6)
