"""Mixtures of models, against their components one at a time."""

import jax
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close, counting_compiles, slope
from tests.storage.things import Rayleigh

TAIL, SIZES = rk.TVaR(0.99), rk.Discrete([1, 2, 7], [0.6, 0.3, 0.1])
GRID = rk.Grid(1, 256)


def year(rate, copula=None):
    lines = {"a": rk.Compound(rk.Poisson(rate), SIZES), "b": rk.Compound(rk.Poisson(2), SIZES)}
    return rk.Portfolio(lines, copula)


def mixture(count, build=year):
    weights = np.arange(1.0, count + 1)
    return rk.Mixture([build(x) for x in np.linspace(1, 5, count)], weights / weights.sum())


def agree(model, paths=300_000, **options):
    exact, drawn = rk.aggregate(model), rk.simulate(model, KEY, paths, **options)
    close(TAIL(drawn), TAIL(exact), 0, 4 * float(rk.standard_error(TAIL, drawn)))
    close(drawn.means(), exact.means(), 0.02)


def test_bad_components():
    with pytest.raises(ValueError, match=r"same lines.*component 1"):
        rk.Mixture([year(1), rk.Poisson(1)], [0.5, 0.5])
    with pytest.raises(ValueError, match="2 components but 1 weights"):
        rk.Mixture([year(1), year(2)], [1])
    with pytest.raises(TypeError, match="component 1"):
        rk.Mixture([year(1), 3], [0.5, 0.5])


def test_lines_are_matched_by_name():
    turned = rk.Portfolio({"b": rk.Exponential(0.1), "a": rk.Poisson(1)})
    close(rk.Mixture([year(5), turned], [0.5, 0.5]).means(), [5.25, 6.9])


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 20])
def test_the_law_and_the_parts_are_the_weighted_ones(count):
    model = mixture(count)
    each = [rk.aggregate(x, GRID) for x in model.components]
    weights, losses = np.asarray(model.weights), rk.aggregate(model, GRID)
    close(losses.probs, weights @ np.array([x.probs for x in each]), 1e-8, 1e-14)
    parts = np.tensordot(weights, np.array([x.parts for x in each]), 1)
    close(losses.parts, parts, 1e-7, 1e-11)
    values, probs = np.asarray(losses.values), np.asarray(losses.probs)
    gaps = values - probs @ values
    close(model.cov().sum(axis=1), gaps @ parts, 1e-7)
    close(model.skew(), probs @ gaps**3 / (probs @ gaps**2) ** 1.5, 1e-7)
    close(model.cgf(0.02), np.log(probs @ np.exp(0.02 * values)), 1e-7)
    close(rk.allocate(rk.StdDev(), losses), gaps @ parts / model.std(), 1e-7)
    agree(model)


@pytest.mark.slow
def test_unlike_components_under_treaties_and_in_tail_mode():
    tied = rk.Compound(rk.Poisson(1), rk.Portfolio({"a": SIZES, "b": SIZES}), by_line=True)
    model = rk.Mixture([year(2), tied], [0.7, 0.3])
    net = rk.Reinsured(model, rk.Treaty(3, 5, reinstatements=[])).net
    agree(net, tail=True)
    drawn = model.sample(KEY, 1000).sum(axis=1)
    layers = rk.Reinsured(model, rk.Treaty(3, 2, reinstatements=[])).then(rk.Treaty(1, 9))
    close(layers.sample(KEY, 1000).sum(axis=1), drawn)


@pytest.mark.slow
def test_many_components_as_a_line_under_a_copula():
    line = mixture(12, lambda x: rk.Compound(rk.Poisson(x), rk.Gamma(2, 1)).shifted(-3))
    agree(rk.Portfolio({"a": line, "b": rk.Gamma(3, 1)}, rk.Archimedean(rk.Clayton(2), 2)))


@pytest.mark.slow
def test_gradients_in_a_weight_and_a_rate():
    model = lambda x: rk.Mixture([year(4 * x), year(4)], [x, 1 - x])
    exact = lambda x: TAIL(rk.aggregate(model(x), GRID))
    close(jax.grad(exact)(0.6), slope(exact, 0.6), 1e-5)
    close(jax.grad(lambda x: rk.simulate(model(x), KEY, 10**6).mean())(0.6), 1.9 * 0.8, 0.05)


@pytest.mark.slow
def test_many_custom_components_are_saved_and_resumed(tmp_path):
    model = mixture(10, lambda x: rk.Compound(rk.Poisson(2), Rayleigh(x)))
    rk.save(model, tmp_path / "model")
    rk.simulate(model, KEY, 1000, checkpoint=tmp_path / "run")
    resumed = rk.simulate(rk.load(tmp_path / "model"), KEY, 2000, checkpoint=tmp_path / "run")
    close(resumed.mean(), model.sample(KEY, 2000).mean())
    with counting_compiles() as compiled:
        rk.simulate(mixture(10, lambda x: rk.Compound(rk.Poisson(x), Rayleigh(1))), KEY, 1000)
    assert len(compiled) < 3
