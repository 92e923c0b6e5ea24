"""Books of many claims, against series of gamma tails."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrisk as rk
from tests.helpers import KEY, close

TAIL, slow = rk.TVaR(0.99), pytest.mark.slow


class Exact:
    """A Poisson number of claims of Gamma(2, 1)."""

    def __init__(self, rate):
        self.model = rk.Compound(rk.Poisson(rate), rk.Gamma(2, 1))
        self.mean, self.std = 2 * rate, (6 * rate) ** 0.5
        self.counts = np.arange(int(rate - 10 * rate**0.5), int(rate + 10 * rate**0.5))
        self.probs = stats.poisson.pmf(self.counts, rate)

    def beyond(self, d, order=0):
        """E[S**order; S > d]."""
        shapes = 2 * self.counts
        return self.probs @ (special.poch(shapes, order) * special.gammaincc(shapes + order, d))

    def stop_loss(self, d):
        return self.beyond(d, 1) - d * self.beyond(d)

    def capitals(self):
        var = optimize.brentq(lambda d: self.beyond(d) - 0.01, self.mean, self.mean + 5 * self.std)
        return np.array([var, var + self.stop_loss(var) / 0.01]) - self.mean


def capitals(losses):
    return [rk.capital(measure, losses) for measure in (rk.VaR(0.99), TAIL)]


@pytest.mark.slow
def test_capital_of_a_million_claims():
    exact = Exact(1e6)
    losses = rk.aggregate(exact.model)
    close(capitals(losses), exact.capitals(), 1e-4)
    close(losses.stop_loss(2_005_000), exact.stop_loss(2_005_000), 1e-4)
    assert losses.values[0] > exact.mean - 20 * exact.std
    assert losses.cdf(1e6) == 0
    assert losses.probs.min() >= 0


@slow
def test_a_chosen_grid_follows_the_law_under_jit_and_is_saved(tmp_path):
    grid = rk.Grid.choose(Exact(1e5).model)
    capital = lambda rate: rk.capital(
        TAIL, rk.aggregate(rk.Compound(rk.Poisson(rate), rk.Gamma(2, 1)), grid)
    )
    value, slope = jax.jit(jax.value_and_grad(capital))(1.2e5)
    close(value, Exact(1.2e5).capitals()[1], 1e-4)
    close(slope, (Exact(1.21e5).capitals()[1] - Exact(1.19e5).capitals()[1]) / 2e3, 1e-3)

    losses = rk.aggregate(rk.Portfolio([Exact(3e4).model, Exact(7e4).model]))
    rk.save(losses, tmp_path / "losses")
    for own in losses, rk.load(tmp_path / "losses"):
        close(
            rk.allocate(TAIL, own) - own.means(),
            Exact(1e5).capitals()[1] * np.array([0.3, 0.7]),
            1e-4,
        )


@slow
@pytest.mark.parametrize("rate", [3e3, 1e5])
def test_a_stop_loss_on_a_large_book(rate):
    exact = Exact(rate)
    low, width = round(exact.mean + exact.std), round(2 * exact.std)
    treaty = rk.Treaty(0, np.inf, aggregate_deductible=low, aggregate_limit=width)
    cover, layer = rk.Reinsured(exact.model, [treaty]), rk.Layer(exact.model, low, width)
    mean = exact.stop_loss(low) - exact.stop_loss(low + width)
    close([*cover.premiums(), cover.ceded.mean(), layer.mean()], mean, 1e-4)

    inside = lambda order: exact.beyond(low, order) - exact.beyond(low + width, order)
    square = inside(2) - 2 * low * inside(1) + low**2 * inside(0)
    variance = square + width**2 * exact.beyond(low + width) - mean**2
    close([cover.ceded.var(), layer.var()], variance, 2e-4)
    close(rk.aggregate(cover.ceded).sf(width / 2), exact.beyond(low + width / 2), 1e-4)


@slow
def test_large_lines_under_a_copula_and_under_a_layer_that_no_claim_reaches():
    exact = Exact(1e5)
    twins = rk.Portfolio([exact.model] * 2, rk.Comonotone(2))
    close(capitals(rk.aggregate(twins)), 2 * exact.capitals(), 1e-4)
    paths = rk.simulate(twins, KEY, 400_000)
    close(
        TAIL(paths), 2 * (exact.mean + exact.capitals()[1]), 0, 4 * rk.standard_error(TAIL, paths)
    )
    net = rk.Reinsured(exact.model, [rk.Treaty(40, 10, reinstatements=[1])]).net
    close(capitals(rk.aggregate(net)), exact.capitals(), 1e-4)


@slow
def test_a_total_that_no_grid_holds_is_refused():
    net = rk.Reinsured(Exact(1e8).model, [rk.Treaty(40, 10, reinstatements=[1])]).net
    with pytest.raises(ValueError, match=r"too many claims.*simulate"):
        rk.aggregate(net)


@slow
def test_a_layer_that_attaches_at_an_atom():
    claim = rk.Discrete([1e6, 2_718_281.8], [0.9, 0.1])
    ones, others = np.meshgrid(np.arange(12), np.arange(12))
    probs = stats.poisson.pmf(ones, 0.09) * stats.poisson.pmf(others, 0.01)
    paid = np.clip(1e6 * ones + 2_718_281.8 * others - 1e6, 0, 5e5)
    close(
        rk.Layer(rk.Compound(rk.Poisson(0.1), claim), 1e6, 5e5).mean(), (probs * paid).sum(), 1e-6
    )


@pytest.mark.slow
def test_a_far_too_coarse_grid_gives_nan_under_tracing_and_sweep_says_why():
    def var(step):
        model = rk.Compound(rk.Poisson(10), rk.Lognormal(0, 0.5))
        return rk.VaR(0.99)(rk.aggregate(model, rk.Grid(step, 4096)))

    with pytest.warns(
        rk.AccuracyWarning, match="2 rows.*row 1: the grid's step of 1 is too coarse"
    ):
        fine, *coarse = rk.sweep(var, [1 / 64, 1, 20])
    close(fine, 22.092, 1e-4)
    assert np.isnan(coarse).all()
