"""Arrivals in a later window, and at a user's own intensity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrisk as rk
from tests.helpers import KEY, close, slope


def season(t):
    return jnp.where(t % 1 < 0.25, 10.0, 2.0)


@pytest.mark.parametrize(
    ("rate", "start", "t", "mean"),
    [
        (3, 5, 2, 6),
        (rk.intensity.Linear(1, 2), 2, 3, 24),
        (lambda t: 2 + jnp.sin(t), 0, 1000, 2001 - np.cos(1000)),
        (lambda t: 4, 1, 2, 8),
        (season, 0, 30, 120),
        (season, 1e3 + 0.1, 0.5, 2.2),
        (lambda t: t**-0.7, 0, 2, 2**0.3 / 0.3),
        (lambda t: jnp.exp(-((1e3 * (t - 0.7)) ** 2)), 0, 10, np.sqrt(np.pi) / 1e3),
        (season, 3, 0, 0),
    ],
)
def test_a_poisson_count_has_the_integral_of_its_rate(rate, start, t, mean):
    close(rk.PoissonProcess(rate).count(t, start).mean(), mean, 1e-9, 1e-140)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.PoissonProcess(lambda t: 1 - t).count(2), "not negative.*at time 1"),
        (lambda: rk.PoissonProcess(lambda t: 1 / t).count(2), "finite"),
        (lambda: rk.PoissonProcess(lambda t: t * jnp.ones(2)).count(2), "one number"),
        (lambda: rk.PoissonProcess(lambda t: 2 + np.sin(t)).count(2), "jax.numpy"),
        (lambda: rk.PoissonProcess(2).count(1, -1), "start"),
        (lambda: rk.PoissonProcess(rk.intensity.Linear(2, -1)).count(1, 1.5), "start . t"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_slopes_reach_what_the_function_closes_over():
    def mean(x):
        return rk.PoissonProcess(lambda t: jnp.exp(x[0] * t)).count(x[1], x[2]).mean()

    exact = lambda x: (jnp.exp(x[0] * (x[1] + x[2])) - jnp.exp(x[0] * x[2])) / x[0]
    x = jnp.array([0.3, 2, 1])
    close([jax.grad(mean)(x), jax.jit(jax.grad(mean))(x)], [jax.grad(exact)(x)] * 2, 1e-8)
    steps = lambda c: rk.PoissonProcess(lambda t: jnp.where(t < c, 3.0, 1.0)).count(1).mean()
    with pytest.raises(TypeError, match="jumps"):
        jax.grad(steps)(0.5)
    assert np.isnan(jax.jit(steps)(0.5))


@pytest.mark.slow
def test_times_and_present_values_at_a_users_rate(tmp_path):
    process = rk.PoissonProcess(season)
    times = np.asarray(process.sample_times(KEY, 20_000, 2))
    times = times[times < np.inf]
    assert stats.kstest(times % 1, lambda x: np.interp(x, [0, 0.25, 1], [0, 0.625, 1]))[1] > 1e-3
    rk.save(rk.Discounted(process, rk.Exponential(1), 2, 0.5), tmp_path / "x")
    model = rk.load(tmp_path / "x")
    mean = integrate.quad(lambda t: season(t) * np.exp(-t / 2), 0, 2, points=[0.25, 1, 1.25])[0]
    close([model.mean(), rk.aggregate(model).mean()], mean, 1e-6)
    close(rk.simulate(model, KEY, 200_000).mean(), mean, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wait",
    [
        rk.Gamma(3, 2),
        rk.Weibull(0.7, 1),
        rk.Discrete([0.5, 2], [0.6, 0.4]),
        rk.Mixture([rk.Discrete([1], [1]), rk.Exponential(1)], [0.5, 0.5]),
    ],
)
@pytest.mark.parametrize(("start", "t"), [(0, 3), (0.5, 2), (4, 3)])
def test_a_renewal_count_in_a_window_follows_its_paths(wait, start, t):
    times = np.asarray(wait.sample(KEY, 200_000 * 40)).reshape(-1, 40).cumsum(axis=1)
    counts = ((times > start) & (times <= start + t)).sum(axis=1)
    law = rk.RenewalProcess(wait).count(t, start)
    close(law.cdf(np.arange(8)), (counts[:, None] <= np.arange(8)).mean(axis=0), 0, 5e-3)


@pytest.mark.slow
def test_a_renewal_windows_mean_is_a_difference():
    process = rk.RenewalProcess(rk.Gamma(2, 1))
    renewals = lambda t: t / 2 - (1 - np.exp(-2 * t)) / 4
    close(process.count(2, 0.7).mean(), renewals(2.7) - renewals(0.7), 1e-6)
    found = jax.grad(lambda start: process.count(2, start).mean())(0.7)
    close(found, slope(lambda start: renewals(2 + start) - renewals(start), 0.7), 2e-3)
