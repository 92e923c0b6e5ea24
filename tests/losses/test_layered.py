import itertools

import jax
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close

BOOK = rk.Portfolio([rk.Gamma(2, 0.5), rk.Gamma(1, 0.5)])
TOTAL = rk.Gamma(3, 0.5)


@pytest.mark.slow
def test_limited_assets_on_a_grid_and_on_weighted_scenarios():
    """Mildenhall and Major (2022), table 15.20."""
    chances, values = [0.5, 0.25, 0.25], ([0, 10, 20], [0, 10, 40])
    exact = rk.aggregate(rk.Portfolio([rk.Discrete(x, chances) for x in values]))
    weights = np.outer(chances, chances).ravel()
    for losses in exact, rk.Losses.from_sample(list(itertools.product(*values)), 7 * weights):
        paid, unpaid = losses.layer(0, 30), losses.retained(0, 30)
        close(rk.allocate(rk.ProportionalHazard(0.87), paid), [6.8350, 10.0574], 2e-5)
        close(paid.parts.sum(axis=0) + unpaid.means(), losses.means())
        close([paid.pmf(30), unpaid.pmf(0)], [0.3125, 0.75])


@pytest.mark.slow
@pytest.mark.parametrize(("side", "terms"), [("layer", (5.3, 6.1, 0.8)), ("retained", (5.3, 6.1))])
def test_terms_on_a_total_against_those_on_its_law(side, terms):
    losses = getattr(rk.aggregate(BOOK, rk.Grid(1 / 256, 2**14)), side)(*terms)
    law = (rk.Layer if side == "layer" else rk.Retained)(TOTAL, *terms)
    figures = lambda x: [x.mean(), x.var(), x.skew(), x.cdf(4), *x.ppf([0.6, 0.97]), x.cgf(0.1)]
    close(figures(losses), figures(law), 1e-5)
    close(rk.allocate(rk.TVaR(0.7), losses), rk.TVaR(0.7)(law) * np.array([2, 1]) / 3, 1e-5)


@pytest.mark.slow
def test_a_simulation_under_terms_has_errors_and_can_be_saved(tmp_path):
    paths = rk.simulate(BOOK, KEY, 50_000).layer(5, 6)
    lines = np.asarray(BOOK.sample(KEY, 50_000))
    lines = lines * (np.clip(lines.sum(axis=1) - 5, 0, 6) / lines.sum(axis=1))[:, None]
    close(paths.means(), lines.mean(axis=0), 1e-4)
    close(rk.report(paths, rk.Mean()).share_stderr[0], lines.std(axis=0) / 50_000**0.5, 0.01)
    rk.save(paths, tmp_path / "layer")
    close(rk.load(tmp_path / "layer").means(), paths.means())


def test_the_tail_beyond_the_grid_keeps_its_variance_or_warns():
    losses = rk.aggregate(rk.Pareto(3, 10), rk.Grid(1 / 16, 4096))
    close(losses.retained(5, 20).var(), rk.Retained(rk.Pareto(3, 10), 5, 20).var(), 1e-4)
    with pytest.warns(rk.AccuracyWarning, match="beyond the grid"):
        losses.layer(100, 300).mean()


@pytest.mark.slow
def test_slopes_in_the_terms():
    losses = rk.aggregate(BOOK, rk.Grid(1 / 256, 2**14))
    slopes = jax.jit(jax.grad(lambda terms: losses.layer(*terms).mean()))((5.3, 6.0, 0.5))
    ends = TOTAL.sf([5.3, 11.3]) / 2
    close(slopes, [ends[1] - ends[0], ends[1], rk.Layer(TOTAL, 5.3, 6).mean()], 1e-5)
    close(jax.jit(jax.grad(lambda d: rk.VaR(0.99)(losses.retained(d))))(7.01), 1)


def test_weights_are_counts_to_a_measure_and_importance_to_an_error():
    x, weights = np.array([[1.0, 2], [2, 1], [5, 4], [9, 9]]), np.array([1, 3, 2, 0])
    losses, repeated = (
        rk.Losses.from_sample(x, weights),
        rk.Losses.from_sample(x.repeat(weights, 0)),
    )
    close(rk.allocate(rk.TVaR(0.5), losses), rk.allocate(rk.TVaR(0.5), repeated))
    deviations = weights / 6 * (x.sum(axis=1) - 5)
    close(rk.standard_error(rk.Mean(), losses), np.linalg.norm(deviations))
    for bad, cause in ([0] * 4, "all zero"), ([1, 1, -1, 1], "row 2"), ([1, 1], "each of 4"):
        with pytest.raises(ValueError, match=cause):
            rk.Losses.from_sample(x, bad)
