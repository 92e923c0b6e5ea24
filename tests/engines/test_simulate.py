from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close, slope


def book(rate=4.0, mu=0.0, shape=2.0):
    lines = [
        rk.Compound(rk.Poisson(rate), rk.Lognormal(mu, 0.6)),
        rk.Compound(rk.Poisson(1), rk.Gamma(shape, 1)),
    ]
    return rk.Portfolio(lines)


@pytest.mark.slow
def test_an_exponential_moment_that_the_paths_cannot_reach_warns():
    with pytest.warns(rk.AccuracyWarning, match="too rare"):
        rk.Entropic(0.9)(rk.simulate(rk.Compound(rk.Poisson(2), rk.Exponential(1)), KEY, 10**4))


@pytest.mark.slow
def test_a_second_run_of_a_model_takes_its_own_key():
    model, key = book(), jax.random.key(1)
    rk.simulate(model, KEY, 1000)
    close(rk.simulate(model, key, 1000).means(), np.mean(model.sample(key, 1000), axis=0), 1e-12)


def test_the_table_holds_exactly_the_sampled_paths():
    paths, losses = np.asarray(book().sample(KEY, 50_001)), rk.simulate(book(), KEY, 50_001)
    totals = paths.sum(axis=1)
    close(losses.means(), paths.mean(axis=0), 1e-12)
    close(
        [losses.probs.sum(), losses.pmf(0), losses.ppf(1)],
        [1, np.mean(totals == 0), totals.max()],
        1e-12,
    )
    close(losses.parts.sum(axis=1), losses.values * losses.probs, 1e-12)
    assert (np.diff(losses.values) >= 0).all()
    assert losses.diagnostics.paths == 50_001


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        rk.Lognormal(0, 2.5),
        rk.Lognormal(20, 1e-6),
        rk.Portfolio([rk.Discrete([0, 1e9], [0.95, 0.05]), rk.Exponential(1)]),
        rk.Compound(rk.Poisson(2e-3), rk.Lognormal(-20, 1)),
    ],
    ids=["wide", "narrow", "two narrow modes", "rare"],
)
@pytest.mark.filterwarnings("ignore:a few large paths")  # the error is only a yardstick here
def test_binning_adds_far_less_than_the_standard_error(model):
    totals = np.asarray(rk.Portfolio([model]).sample(KEY, 10**6))
    losses, unbinned = rk.simulate(rk.Portfolio([model]), KEY, 10**6), rk.Losses.from_sample(totals)
    for level in (0.6, 0.99, 0.9995):
        for risk in (rk.VaR(level), rk.TVaR(level)):
            close(risk(losses), risk(unbinned), 1e-13, 0.1 * float(rk.standard_error(risk, losses)))


@pytest.mark.slow
def test_a_discrete_total_keeps_its_atoms():
    model = rk.Portfolio([rk.Poisson(30).scaled(0.1), rk.Binomial(5, 0.5).scaled(0.1)])
    losses, paths = rk.simulate(model, KEY, 10**5), np.asarray(model.sample(KEY, 10**5))
    tenths = np.round(10 * paths.sum(axis=1))
    k = np.arange(70)
    close(losses.pmf(k / 10), np.bincount(tenths.astype(int), minlength=70)[:70] / 10**5, 1e-12)
    var = np.quantile(tenths, 0.9, method="inverted_cdf")
    close(rk.allocate(rk.VaR(0.9), losses), paths[tenths == var].mean(axis=0), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "risk",
    [
        rk.Mean(),
        rk.StdDev(),
        rk.VaR(0.5),
        rk.VaR(0.99),
        rk.TVaR(0.99),
        rk.Wang(0.5),
        rk.DualPower(3),
    ],
    ids=repr,
)
def test_intervals_cover_the_truth(risk, repeated_runs):
    truth = risk(rk.aggregate(book()))
    covered = [
        abs(risk(run) - truth) < 1.96 * rk.standard_error(risk, run) for run in repeated_runs
    ]
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.fixture(scope="module")
def repeated_runs():
    model = book()
    return [rk.simulate(model, key, 24_000) for key in jax.random.split(KEY, 500)]


@pytest.mark.slow
def test_var_shares_are_smoothed(repeated_runs):
    truth = rk.allocate(rk.VaR(0.99), rk.aggregate(book()))
    shares = np.array([rk.allocate(rk.VaR(0.99), run) for run in repeated_runs])
    close(shares.mean(axis=0), truth, 0.015)
    assert (shares.std(axis=0) < 0.5).all()  # one path's lines have a spread of about 5
    close(shares[0].sum(), rk.VaR(0.99)(repeated_runs[0]), 1e-12)


@pytest.mark.slow
def test_the_interval_of_a_var_between_atoms_takes_in_both():
    runs = [
        rk.simulate(rk.Discrete([1, 3], [0.9, 0.1]), key, 10**4)
        for key in jax.random.split(KEY, 100)
    ]
    covered = [
        abs(rk.VaR(0.9)(run) - 1) <= 1.96 * rk.standard_error(rk.VaR(0.9), run) + 1e-9
        for run in runs
    ]
    assert np.mean(covered) >= 0.92
    assert rk.standard_error(rk.VaR(0.5), runs[0]) == 0


@pytest.mark.slow
def test_pathwise_gradients_agree_with_the_exact_engine():
    def measures(engine, mu, shape):
        losses = engine(book(mu=mu, shape=shape))
        return jnp.stack([losses.mean(), rk.VaR(0.95)(losses), rk.TVaR(0.95)(losses)])

    simulated = lambda mu, shape: measures(
        lambda model: rk.simulate(model, KEY, 400_000), mu, shape
    )
    exact = lambda mu, shape: measures(
        lambda model: rk.aggregate(model, rk.Grid(1 / 128, 2**14)), mu, shape
    )
    want = [
        slope(lambda mu: exact(mu, 2.0), 0.0, 1e-3),
        slope(lambda shape: exact(0.0, shape), 2.0, 1e-3),
    ]
    close(jax.jit(jax.jacrev(simulated, (0, 1)))(0.0, 2.0), want, 0.02)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: rk.simulate(rk.Binomial(4 * x, 0.5), KEY, 100).mean(),
        lambda x: rk.simulate(
            rk.Discounted(rk.RenewalProcess(rk.Exponential(x)), rk.Exponential(1), 1, 0), KEY, 100
        ).mean(),
        lambda x: rk.simulate(rk.Exponential(x), KEY, 100).sf(1),
        lambda x: rk.allocate(
            rk.TVaR(0.9), rk.simulate(rk.Portfolio([rk.Exponential(x)] * 2), KEY, 100)
        )[0],
        jax.grad(lambda x: rk.TVaR(0.9)(rk.simulate(rk.Exponential(x), KEY, 100))),
        lambda x: rk.Binomial(5, x).sample(KEY, 10).mean(),
    ],
    ids=["whole number", "waits", "probability", "shares", "second derivative", "sample"],
)
def test_gradients_that_simulation_cannot_give_are_refused(function):
    with pytest.raises(TypeError, match="gradient refused"):
        jax.jit(jax.grad(function))(0.5)


@pytest.mark.slow
def test_batches_of_keys_and_parameters():
    tail = lambda key, rate: rk.TVaR(0.9)(
        rk.simulate(rk.Compound(rk.Poisson(rate), rk.Exponential(1)), key, 10**4)
    )
    keys, rates = jax.random.split(KEY), jnp.array([1.0, 20.0])
    close(jax.vmap(tail)(keys, rates), list(map(tail, keys, rates)), 1e-12)


@pytest.mark.slow
def test_what_a_sample_cannot_tell_warns():
    losses = rk.simulate(rk.Pareto(1.5, 1), KEY, 1000)
    close(rk.VaR(0.5)(losses), stats.lomax(1.5).median(), 0.15)
    for risk in (rk.StdDev(), rk.Entropic(0.01), rk.ProportionalHazard(0.6)):
        with pytest.warns(rk.AccuracyWarning, match="infinite"):
            risk(losses)
    with pytest.warns(rk.AccuracyWarning, match="too heavy"):
        rk.standard_error(rk.TVaR(0.9), losses)
    with pytest.warns(rk.AccuracyWarning, match="more paths"):
        rk.VaR(0.9999)(losses)
    with pytest.warns(rk.AccuracyWarning, match="more paths"):
        rk.standard_error(rk.VaR(0.995), losses)


@pytest.mark.slow
def test_var_near_a_gap_in_the_law():
    model = rk.Portfolio([rk.Discrete([0, 1e9], [0.99, 0.01]), rk.Exponential(1)])
    losses = rk.simulate(model, KEY, 10**6)
    close(rk.allocate(rk.VaR(0.989), losses), [0, np.log(990)], 0.05)
    close(rk.standard_error(rk.VaR(0.989), losses), np.sqrt(0.011 * 0.989 / 10**6) / 0.001, 0.35)
    assert 1.96 * rk.standard_error(rk.VaR(0.99), losses) > 0.99e9


@pytest.mark.slow
def test_slope_in_the_level(repeated_runs):
    exact = rk.aggregate(book())
    slopes = [
        jax.grad(lambda level, run=run: rk.VaR(level)(run))(0.9) for run in repeated_runs[:20]
    ]
    close(np.mean(slopes), 1 / exact.pdf(exact.ppf(0.9)), 0.03)


def test_errors_that_the_table_cannot_give_are_refused(repeated_runs):
    with pytest.raises(ValueError, match="total alone"):
        rk.standard_error(lambda losses: losses.means()[0], repeated_runs[0])
    with pytest.raises(TypeError, match="jumps"):
        rk.standard_error(rk.Distortion(lambda v: 1.0 * (v > 0.01)), repeated_runs[0])
    with pytest.raises(TypeError, match="gradient refused"):
        jax.grad(repeated_runs[0].cdf)(2.0)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "warns"), [(1, False), (2.5, True)])
def test_error_bars_warn_when_a_few_paths_carry_the_estimate(sigma, warns):
    model = rk.Compound(rk.Poisson(10), rk.Lognormal(0, sigma))
    for key in jax.random.split(KEY, 10):
        run = rk.simulate(model, key, 20_000)
        with pytest.warns(rk.AccuracyWarning, match="tail=True") if warns else nullcontext():
            assert rk.standard_error(rk.TVaR(0.99), run) > 0
        assert rk.standard_error(rk.VaR(0.99), run) > 0
