"""A model is its lines and a way to draw them. Anything more is a capability."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxrisk as rk
from jaxrisk.lattice.discretization import on_grid
from jaxrisk.models.base import as_exact_model
from tests.helpers import KEY, close
from tests.random_models import Builder


class Range(rk.Model):
    """The lesser and the greater of two uniform losses."""

    scale: float

    @property
    def lines(self):
        return "low", "high"

    def _line_sampler(self):
        return Partial(draw_range, self.scale)


def draw_range(scale, stream, n):
    pair = jnp.stack([stream.branch(i).uniform(n) for i in range(2)])
    return scale * jnp.stack([pair.min(axis=0), pair.max(axis=0)])


def test_a_model_that_can_only_be_drawn():
    losses = rk.simulate(Range(3.0), KEY, 200_000)
    # The total is triangular on (0, 6). Given that it is s > 3, the gap is uniform up to 6 - s.
    close(rk.allocate(rk.TVaR(0.5), losses), [1.5, 2.5], 0.01)
    close(rk.Entropic(1)(losses), 2 * np.log(np.expm1(3) / 3), 0.01)
    assert 0 < rk.standard_error(rk.TVaR(0.5), losses) < 0.01


def test_such_a_model_may_not_draw_nan():
    with pytest.raises(ValueError, match="'low' is NaN on some paths"):
        rk.simulate(Range(np.nan), KEY, 200_000)


def test_such_a_model_is_stored_as_its_paths(tmp_path):
    with pytest.raises(TypeError, match=r"nor results that hold one; Losses\.from_sample"):
        rk.save(rk.simulate(Range(3.0), KEY, 200_000), tmp_path / "own")
    rk.save(rk.Losses.from_sample(paths := Range(3.0).sample(KEY, 100)), tmp_path / "paths")
    close(rk.load(tmp_path / "paths").means(), paths.mean(axis=0))


def test_such_a_model_as_a_line_and_as_a_claim():
    book = rk.Portfolio({"own": Range(3.0), "many": rk.Compound(rk.Poisson(2), Range(1.0))})
    losses = rk.simulate(book, KEY, 200_000)
    close(losses.means(), [3, 2], 0.01)
    variances = np.array([1.5, 2 * (1 + 1 / 6)])
    close(rk.allocate(rk.StdDev(), losses), variances / variances.sum() ** 0.5, 0.02)


@pytest.mark.parametrize(
    "nested",
    [
        lambda x: x,
        lambda x: rk.Portfolio([rk.Poisson(1), x]),
        lambda x: rk.Layer(rk.Compound(rk.Poisson(1), x), 1, 2),
    ],
    ids=["alone", "a line", "a claim"],
)
def test_a_missing_capability_is_refused_by_name(nested):
    model = nested(Range(1.0))
    for ask in rk.aggregate, rk.Grid.choose, rk.closed_form, lambda x: rk.bounds(rk.VaR(0.9), x):
        with pytest.raises(ValueError, match="a Range has no exact total; use simulate"):
            ask(model)
    for ask in rk.Model.mean, rk.Model.cov, rk.EVaR(0.9), lambda x: rk.allocate(rk.StdDev(), x):
        with pytest.raises(ValueError, match="a Range has no exact moments"):
            ask(model)
    with pytest.raises(TypeError, match="has no single claims"):
        rk.Reinsured(model, [rk.Treaty(1, 2)])


def test_draws_that_do_not_match_the_lines_are_refused():
    class Unnamed(Range):
        lines = ("total",)

    with pytest.raises(TypeError, match=r"must draw 8192 paths as shape \(1, 8192\)"):
        rk.simulate(rk.Portfolio([Unnamed(1.0), rk.Poisson(1)]), KEY, 10)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"lines": ["low", "high"]}, "lines must be a tuple of distinct names"),
        ({"lines": ("low", ("high", []))}, "lines must be a tuple of distinct names"),
        ({"lines": ("low", "low")}, "lines must be a tuple of distinct names"),
        ({"_line_sampler": property(Range._line_sampler)}, "must be a method"),
        ({"_line_sampler": lambda _: partial(draw_range, 1.0)}, "must give jax.tree_util.Partial"),
        ({"_line_sampler": lambda _: (draw_range, 1.0)}, "must give jax.tree_util.Partial"),
    ],
)
def test_a_mistake_in_such_a_model_is_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=f"Slip's .*{message}"):
        rk.simulate(type(Range)("Slip", (Range,), {"__module__": __name__, **mistake})(1.0), KEY, 9)


def reinsured():
    claims = rk.Compound(rk.Poisson(2), rk.Gamma(2, 1))
    policies = rk.Collective(rk.Poisson(2), rk.Gamma(2, 1), rk.Clayton(1))
    tower = [rk.Treaty(1, 2), rk.Treaty(3, 2)]
    for model, treaties in [
        (claims, tower),
        (policies, tower),
        (rk.Compound(rk.Poisson(1), policies), tower),
        (claims, [rk.Treaty(1, 2, reinstatements=[1])]),
        (claims, [rk.Treaty(0, np.inf, aggregate_deductible=3)]),
    ]:
        cover = rk.Reinsured(model, treaties)
        yield from map(as_exact_model, (cover, cover.net, cover.ceded))


@pytest.mark.slow
def test_a_model_knows_whether_its_form_is_costly():
    for model in *reinsured(), *(Builder(seed).book() for seed in (0, 3, 5)):
        form = jax.eval_shape(lambda x: on_grid(x, jnp.ones(()), 16, "mean"), model)
        assert model._is_costly() == form.is_costly(), model
