"""Slopes of simulated measures, against differences of exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close

SIZES = rk.Exponential(1)


def zero_or(p, law):
    return rk.Mixture([rk.Discrete([0], [1]), law], [p, 1 - p])


def compounds(rate, p, weight, scale, p0):
    claim = rk.Spliced(rk.Exponential(scale), SIZES, 1, weight)
    motor = rk.Compound(rk.Poisson(rate), rk.Discrete([1, 3], [p, 1 - p]))
    fire = rk.Compound(rk.ZeroModified(rk.Poisson(2), p0), claim)
    return rk.Portfolio([rk.Layer(motor, 1, 9), fire, rk.Lognormal(1, 0.5)])


def under_a_copula(theta, rate, p, mean, claims):
    lines = [rk.Poisson(rate), zero_or(p, rk.Exponential(1 / mean))]
    lines.append(rk.Compound(rk.Poisson(claims), rk.Exponential(1 / mean)))
    return rk.Portfolio(lines, rk.Archimedean(rk.Clayton(theta), 3))


def in_time(rate, alpha, p):
    series = [rk.PoissonMA1(rate, alpha, 3), rk.PoissonAR1(rate, alpha, 3)]
    series.append(rk.MarkovBernoulli(p, alpha, 4))
    return rk.Portfolio([rk.Compound(counts, SIZES) for counts in series])


def measures(losses):
    return jnp.stack([losses.mean(), rk.TVaR(0.95)(losses), rk.VaR(0.9)(losses)])


def exact_slopes(model, at):
    figures = lambda x: measures(rk.aggregate(model(*x), rk.Grid(1 / 32, 4096)))
    steps = 0.01 * np.diag(at)
    return np.array([(figures(at + h) - figures(at - h)) / (2 * h.sum()) for h in steps]).T


def agree(model, at, tail=False, exact=exact_slopes):
    """Within the noise over 16 keys, which must be small beside the slopes."""
    at = np.array(at, float)
    figures = lambda x, key: measures(rk.simulate(model(*x), key, 2**16, tail=tail))
    slopes = jax.jit(jax.jacrev(figures))
    runs, want = np.array([slopes(at, key) for key in jax.random.split(KEY, 16)]), exact(model, at)
    noise, size = runs.std(axis=0, ddof=1) / 4, np.abs(want).max(axis=0)
    assert (np.abs(runs.mean(axis=0) - want) < 4.5 * noise + 0.003 * size).all(), (
        runs.mean(0),
        want,
    )
    assert (noise < 0.08 * size).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "at", "tail"),
    [
        (compounds, [2, 0.6, 0.3, 1.5, 0.2], False),
        (under_a_copula, [1, 3, 0.3, 2, 1.5], False),
        (in_time, [1, 0.4, 0.3], False),
        (lambda r, p: rk.Compound(rk.NegativeBinomial(r, 0.5), zero_or(p, SIZES)), [1, 0.3], True),
    ],
    ids=["compounds", "under a copula", "in time", "tail mode"],
)
def test_slopes_in_chances(model, at, tail):
    agree(model, at, tail)


@pytest.mark.slow
def test_the_slope_of_a_variance_in_a_correlation():
    def variance(rho):
        book = rk.Portfolio([rk.Lognormal(0, 0.3)] * 2, rk.Gaussian([[1, rho], [rho, 1]]))
        return rk.simulate(book, KEY, 10**6, tail=True).var()

    close(jax.jit(jax.grad(variance))(0.4), 2 * 0.09 * np.exp(0.09 * 1.4), 0.03)


@pytest.mark.slow
def test_a_chance_at_an_end_of_its_range_has_no_slope():
    mean = lambda p: rk.simulate(rk.Discrete([0, 1, 5], [1 - p[0], p[0], p[1]]), KEY, 10**5).mean()
    slopes = jax.jit(jax.grad(mean))(np.array([0.3, 0.0]))
    close(slopes[0], 1, 0.02)
    assert np.isnan(slopes[1])
    with pytest.raises(TypeError, match="end of its range"):
        jax.grad(lambda rate: rk.simulate(rk.Poisson(rate), KEY, 100).mean())(0.0)


@pytest.mark.slow
def test_the_slopes_of_a_collectives_mean():
    model = lambda x: rk.Collective(rk.Poisson(x[0]), SIZES, rk.Gumbel(x[1]), flip_count=True)
    at, steps = np.array([2, 1.5]), 1e-4 * np.eye(2)
    slopes = jax.jit(jax.grad(lambda x: rk.simulate(model(x), KEY, 10**6).mean()))(at)
    close(slopes, [(model(at + h).mean() - model(at - h).mean()) / 2e-4 for h in steps], 0.03)


@pytest.mark.slow
def test_draws_that_round_to_a_pole_keep_their_scores():
    laws = [rk.Beta(0.5, 0.05, 3), rk.Gamma(0.001, 1)]
    mean = lambda p: rk.simulate(rk.Mixture(laws, [p, 1 - p]), KEY, 10**5).mean()
    close(jax.jit(jax.grad(mean))(0.5), 3 / 1.1 - 0.001, 0.01)


def collective(*generators):
    return rk.Collective(rk.Poisson(2), SIZES, *generators)


def pair(first, theta):
    return rk.Portfolio([first, SIZES], rk.Archimedean(rk.Clayton(theta), 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "at", "cause"),
    [
        (lambda x: rk.Spliced(rk.Discrete([1, 2], [0.5, 0.5]), SIZES, x, 0.1), 3.0, "range moves"),
        (lambda x: collective(rk.Frank(2), rk.AMH(x)), 0.5, "never drawn"),
        (lambda x: collective(rk.Clayton(x)), 1e-9, "end of its range"),
        (lambda x: pair(SIZES, x), -0.5, "end of its range"),
        (lambda x: pair(pair(SIZES, x), 1), 1.0, "copula of its own"),
    ],
)
def test_where_no_estimator_holds_the_slope_is_refused(model, at, cause):
    with pytest.raises(TypeError, match=cause):
        jax.grad(lambda x: rk.simulate(model(x), KEY, 100).mean())(at)
