import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.logspace import LogTails
from tests.copulas.archimedean.test_density import TREES
from tests.helpers import KEY, close

FAR = rk.TVaR(0.999)
slow = pytest.mark.slow
CLAIMS = rk.Compound(rk.Poisson(10), rk.Lognormal(0, 1))


@slow
@pytest.mark.parametrize(
    "model",
    [
        CLAIMS,
        rk.Portfolio([rk.Lognormal(0, 1)] * 3, rk.Archimedean(rk.Gumbel(2), 3)),
        rk.Portfolio([CLAIMS, rk.Pareto(4, 30), rk.Poisson(3)]),
    ],
)
def test_errors_are_small_and_honest(model):
    exact = rk.aggregate(model, rk.Grid(1 / 16, 2**14))
    runs = [rk.simulate(model, key, 30_000, tail=True) for key in jax.random.split(KEY, 200)]
    for measure in FAR, rk.VaR(0.999), rk.Mean():
        scores = [(measure(run) - measure(exact)) / rk.standard_error(measure, run) for run in runs]
        assert abs(np.mean(scores)) < 0.25
        assert 0.8 < np.std(scores) < 1.2
    close(np.mean([rk.allocate(FAR, run) for run in runs], axis=0), rk.allocate(FAR, exact), 0.01)
    plain = rk.standard_error(FAR, rk.simulate(model, KEY, 3_000_000)) * 10
    assert rk.standard_error(FAR, runs[0]) < plain / 4


@slow
def test_it_goes_through_an_event_table_and_its_tower():
    events = rk.EventTable([2, 0.1, 0.003], [1, 10, 90], [1, 5, 40])
    net = rk.Reinsured(events, [rk.Treaty(5, 20, reinstatements=[1])]).net
    plain, aimed = (rk.simulate(net, KEY, 10**6, tail=mode) for mode in (False, True))
    assert rk.standard_error(FAR, aimed) < rk.standard_error(FAR, plain) / 4
    close(FAR(aimed), FAR(rk.aggregate(net)), 0, 4 * rk.standard_error(FAR, aimed))


@slow
def test_it_is_not_advised_where_it_cannot_help():
    model = rk.Compound(rk.PoissonMA1(2, 0.5, 2), rk.Lognormal(0, 3))
    with pytest.warns(UserWarning, match="tail mode cannot help"):
        rk.simulate(model, KEY, 100, tail=True)
    with pytest.warns(rk.AccuracyWarning, match="its error; draw many more paths"):
        rk.standard_error(rk.TVaR(0.99), rk.simulate(model, KEY, 5000))


@slow
@pytest.mark.parametrize(
    "copula", [TREES["Frank"], TREES["siblings"], rk.Archimedean(rk.AMH(-1), 2)]
)
def test_draws_given_a_uniform_coordinate_have_the_copulas_law(copula):
    rng, n = np.random.default_rng(0), 2**17
    u, columns = rng.uniform(size=n), rng.integers(0, copula.dimension, n)
    draw = lambda copula, *given: copula._draw_given(Stream.from_key(KEY), *given).lower
    draws = np.asarray(jax.jit(draw)(copula, columns, LogTails.of(u, 1 - u))).T
    close(draws[np.arange(n), columns], u, 1e-9)
    points = rng.uniform(0.2, 1, (30, copula.dimension))
    close([(draws <= point).all(axis=1).mean() for point in points], copula.cdf(points), 0, 0.006)
