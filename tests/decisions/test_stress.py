import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close

GAMMAS = rk.Portfolio({"a": rk.Gamma(2, 1), "b": rk.Gamma(3, 1)})
SAMPLE = np.random.default_rng(0).lognormal(0, [0.5, 1], (2000, 2))


@pytest.mark.slow
def test_a_tilted_gamma_is_a_gamma_with_another_rate(tmp_path):
    stressed = rk.stress(rk.aggregate(GAMMAS), rk.Mean(), 6)
    law, tail = rk.Gamma(5, 5 / 6), rk.TVaR(0.99)
    close(rk.allocate(tail, stressed), np.array([0.4, 0.6]) * tail(law), 1e-4)
    close([stressed.var(), stressed.cgf(0.1)], [law.var(), law.cgf(0.1)], 1e-4)
    close(stressed.diagnostics.relative_entropy, 5 * (0.2 - np.log(1.2)), 1e-4)
    close(stressed.shifted({"a": -1}).layer(4, 2).mean(), law.stop_loss(5) - law.stop_loss(7), 1e-4)
    rk.save(stressed, tmp_path / "stressed")
    close(rk.load(tmp_path / "stressed").means(), [2.4, 3.6], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [rk.Mean(), rk.VaR(0.9), rk.TVaR(0.9)], ids=repr)
@pytest.mark.parametrize("factor", [0.95, 1.1])
def test_both_engines_reach_the_target_with_the_same_shares(measure, factor):
    for losses in rk.aggregate(GAMMAS), rk.simulate(GAMMAS, KEY, 200_000):
        stressed = rk.stress(losses, measure, target := factor * measure(losses))
        close(stressed.probs.sum(), 1)
        close(measure(stressed), target, 1e-4)  # a target may fall between two bins
        close(stressed.means() / stressed.mean(), [0.4, 0.6], 0.01)
    assert 1000 < stressed.diagnostics.effective_paths < 200_000
    assert "TVaR" in repr(rk.report(stressed, [rk.TVaR(0.99)]))


def test_a_stress_of_var_has_one_weight_on_each_side():
    below = SAMPLE.sum(axis=1) <= (target := np.sort(SAMPLE.sum(axis=1))[1899])
    stressed = rk.stress(rk.Losses.from_sample(SAMPLE), rk.VaR(0.9), target)
    close(stressed.means(), 0.9 * SAMPLE[below].mean(axis=0) + 0.1 * SAMPLE[~below].mean(axis=0))
    close(stressed.diagnostics.relative_entropy, stats.entropy([0.9, 0.1], [0.95, 0.05]))
    close(stressed.diagnostics.effective_paths, 1 / (0.81 / 1900 + 0.01 / 100))


@pytest.mark.parametrize(
    ("losses", "measure", "target", "cause"),
    [
        (lambda: rk.Losses.from_sample(SAMPLE), rk.TVaR(0.9), 1, "out of reach"),
        (lambda: rk.Losses.from_sample(SAMPLE), rk.VaR(0.9), 1e6, "each side"),
        (lambda: rk.Losses.from_sample([1, 2, 9]), rk.VaR(0.5), 5, "is none"),
        (lambda: rk.aggregate(rk.Lognormal(0, 1)), rk.Mean(), 2, "too heavy"),
        (lambda: rk.aggregate(rk.Poisson(5), rk.Grid(1, 16)), rk.Mean(), 9, "beyond the grid"),
    ],
)
def test_a_target_that_cannot_be_reached_raises(losses, measure, target, cause):
    with pytest.raises(ValueError, match=cause):
        rk.stress(losses(), measure, target)


def test_a_tilt_that_reaches_the_noise_of_a_table_says_how_far():
    losses = rk.aggregate(rk.Gamma(5, 1))
    close(rk.TVaR(0.99)(rk.stress(losses, rk.TVaR(0.99), 15)), 15)
    with pytest.warns(rk.AccuracyWarning, match="too rare for any grid"):
        rk.stress(losses, rk.TVaR(0.99), 21)
    with pytest.raises(ValueError, match="too rare for any grid"):
        rk.stress(losses, rk.TVaR(0.99), 24)


def test_a_stressed_simulation_still_warns_of_an_infinite_moment():
    losses = rk.simulate(rk.Pareto(1.5, 1), KEY, 2000)
    stressed = rk.stress(losses, rk.VaR(0.9), rk.VaR(0.92)(losses))
    close(stressed.moment(1), stressed.mean())
    with pytest.warns(rk.AccuracyWarning, match="infinite"):
        stressed.moment(2)
