"""Totals of very many claims, which are drawn from a table, and nets of several Poisson lines."""

import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close, slope

RATE = 20_000


def many(rate=RATE):
    return rk.Compound(rk.Poisson(rate), rk.Gamma(0.8, 200))


def agrees(measure, losses, truth):
    return abs(measure(losses) - truth) < 4 * rk.standard_error(measure, losses)


@pytest.mark.slow
@pytest.mark.parametrize("tail", [False, True])
def test_a_tabled_total_has_the_law_of_a_mixture_of_gammas(tail):
    counts = np.arange(RATE - 1500, RATE + 1500)
    sf = lambda x: stats.poisson.pmf(counts, RATE) @ stats.gamma.sf(x, 0.8 * counts, scale=1 / 200)
    losses = rk.simulate(many(), KEY, 400_000, tail=tail)
    assert agrees(rk.Mean(), losses, RATE * 0.004)
    for level in 0.5, 0.99:
        error = 4 * rk.standard_error(rk.VaR(level), losses)
        quantile = float(rk.VaR(level)(losses))
        assert sf(quantile + error) < 1 - level < sf(quantile - error)


@pytest.mark.slow
def test_a_layer_still_meets_each_of_many_claims():
    claim = rk.Gamma(0.8, 200)
    ceded = rk.Reinsured(many(2000), [rk.Treaty(0.02, 0.01)]).ceded
    truth = 2000 * (claim.stop_loss(0.02) - claim.stop_loss(0.03))
    assert agrees(rk.Mean(), rk.simulate(ceded, KEY, 4000), truth)


@pytest.mark.slow
def test_a_tabled_total_has_a_slope_in_its_claims():
    model = lambda scale: rk.Compound(rk.Poisson(RATE), rk.Gamma(0.8, 200 / scale))
    close(slope(lambda x: rk.simulate(model(x), KEY, 10**5).mean(), 1.0), RATE * 0.004, 1e-3)


@pytest.mark.slow
def test_the_shares_of_a_net_of_poisson_lines_are_those_of_its_paths():
    large = rk.Compound(rk.Poisson(3), rk.Layer(rk.Pareto(1.6, 1).shifted(1), 0, 50))
    book = rk.Portfolio([large, rk.Compound(rk.Poisson(8), rk.Lognormal(0, 1))])
    net = rk.Reinsured(book, [rk.Treaty(3, 22, reinstatements=[1, 1])]).net
    tail, exact, paths = rk.TVaR(0.99), rk.aggregate(net), rk.simulate(net, KEY, 4 * 10**6)
    assert agrees(tail, paths, tail(exact))
    close(rk.allocate(tail, exact), rk.allocate(tail, paths), 0.02)


@pytest.mark.slow
def test_a_search_that_will_be_long_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    net = lambda rate: (
        rk.Reinsured(
            rk.Compound(rk.Poisson(rate), rk.Discrete([1, 3], [0.5, 0.5])),
            [rk.Treaty(1, 2, aggregate_deductible=2, aggregate_limit=90)],
        ).net
    )
    rk.aggregate(net(2))
    assert not capsys.readouterr().err
    rk.aggregate(net(80))
    assert "grids tried" in capsys.readouterr().err
