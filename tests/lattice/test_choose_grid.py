import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.lattice import choose_grid
from jaxrisk.lattice.choose_grid import common_span
from tests.helpers import close
from tests.references import PoissonGamma, PoissonOf

LEVELS = [0.5, 0.9, 0.995, 0.999]


def measures(losses, levels=LEVELS):
    return np.array([[rk.VaR(a)(losses), rk.TVaR(a)(losses)] for a in levels])


@pytest.mark.parametrize("rate", [0.01, 1, 30, 1e4])
@pytest.mark.parametrize("shape", [0.5, 20])
def test_gamma_claims_at_any_rate(rate, shape):
    losses = rk.aggregate(rk.Compound(rk.Poisson(rate), rk.Gamma(shape, 1e-3)))
    want = np.array([PoissonGamma(rate, shape, 1e-3).var_and_tvar(a) for a in LEVELS])
    close(measures(losses), want, float(losses.diagnostics.error) + 1e-9)
    assert losses.diagnostics.error < 1e-4
    close(losses.probs.sum(), 1, 1e-11)


@pytest.mark.parametrize("rate", [0.01, 3, 1e5])
@pytest.mark.parametrize(
    ("claim", "twin"),
    [(rk.Lognormal(0, 2.5), stats.lognorm(2.5)), (rk.Pareto(1.2, 1), stats.lomax(1.2))],
    ids=["lognormal", "pareto"],
)
def test_heavy_tails_at_any_rate(rate, claim, twin):
    ours = measures(rk.aggregate(rk.Compound(rk.Poisson(rate), claim)))
    want = [
        PoissonOf(rate, twin).var_and_tvar(a, near)
        for a, near in zip(LEVELS, ours[:, 0], strict=True)
    ]
    close(ours, want, 1e-4)


@pytest.mark.slow
def test_a_nearly_normal_total_matches_cornish_fisher():
    mean, var, third, fourth = 1e5 * np.exp(np.arange(1, 5) ** 2 / 2)
    z, skew, kurtosis = stats.norm.ppf(LEVELS), third / var**1.5, fourth / var**2
    z = (
        z
        + (z**2 - 1) * skew / 6
        + (z**3 - 3 * z) * kurtosis / 24
        - (2 * z**3 - 5 * z) * skew**2 / 36
    )
    losses = rk.aggregate(rk.Compound(rk.Poisson(1e5), rk.Lognormal(0, 1)))
    close(measures(losses)[:, 0], mean + z * np.sqrt(var), 1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1e-3, 1e9, 1e40])
@pytest.mark.parametrize("shape", [0.9, 2.5])
def test_any_currency_unit(unit, shape):
    total = lambda unit: rk.aggregate(
        rk.Compound(rk.Poisson(30), rk.Pareto(shape, unit)), level=0.995
    )
    close(measures(total(unit), LEVELS[:3]) / unit, measures(total(1), LEVELS[:3]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tail", [1e-5, 1e-7])
def test_level_and_rtol_are_honoured(tail):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rk.AccuracyWarning)
        losses = rk.aggregate(rk.Compound(rk.Poisson(5), rk.Gamma(2, 1)), level=1 - tail, rtol=1e-7)
    levels = [0.5, 0.99, 1 - tail]
    if any(warning.category is rk.AccuracyWarning for warning in caught):
        assert tail == 1e-7  # which asks for a probability to 1e-14, the edge of rounding noise
    else:
        close(
            measures(losses, levels), [PoissonGamma(5, 2, 1).var_and_tvar(a) for a in levels], 1e-7
        )


@pytest.mark.slow
def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(rk.AccuracyWarning, match="may be off by"):
        rk.aggregate(rk.Compound(rk.Poisson(1), rk.Gamma(0.1, 1)))


def test_var_just_above_the_atom_at_zero_warns_by_itself():
    losses = rk.aggregate(rk.Compound(rk.Poisson(0.01), rk.Gamma(0.2, 1)))
    close(rk.VaR(0.999)(losses), PoissonGamma(0.01, 0.2, 1).var_and_tvar(0.999)[0], 1e-4)
    with pytest.warns(rk.AccuracyWarning, match="smaller step"):
        rk.VaR(0.9902)(losses)


@pytest.mark.parametrize(
    ("amounts", "span"),
    [
        ([3, 5], 1),
        ([0, 0.3, 0.7, 1.25], 0.05),
        ([2e9, 5e9], 1e9),
        ([1 / 3, 1 / 7], 1 / 21),
        ([1, np.pi], None),
        ([0], None),
    ],
)
def test_common_span(amounts, span):
    found = common_span(np.array(amounts, float), np.inf, max(amounts) * 1e-4 or 1)
    assert found == (span and pytest.approx(span, rel=1e-14))


@pytest.mark.slow
def test_amounts_on_no_grid_still_give_the_right_atoms():
    losses = rk.aggregate(rk.Compound(rk.Binomial(2, 1), rk.Discrete([1, np.pi], [0.8, 0.2])))
    close(measures(losses, [0.5, 0.9, 0.99])[:, 0], [2, 1 + np.pi, 2 * np.pi], 1e-4)


@pytest.mark.parametrize(
    "model",
    [rk.Poisson(0), rk.Compound(rk.Poisson(0), rk.Pareto(0.5, 1)), rk.Discrete([0], [1])],
    ids=repr,
)
def test_a_total_that_is_always_zero(model):
    losses = rk.aggregate(model)
    close([*measures(losses).ravel(), losses.mean(), losses.var(), losses.sf(0)], 0)


@pytest.mark.slow
def test_a_chosen_grid_reproduces_the_answer_under_jit():
    model = rk.Compound(rk.Poisson(30), rk.Gamma(2, 1))
    tail = lambda model, grid=None: rk.TVaR(0.99)(rk.aggregate(model, grid))
    close(jax.jit(tail)(model, rk.Grid.choose(model)), tail(model), 1e-12)
    for traced in (lambda: jax.jit(tail)(model), jax.jit(lambda: tail(model))):
        with pytest.raises(TypeError, match=r"Grid\.choose"):
            traced()


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 100])
def test_an_exact_grid_is_tried_only_if_no_mass_falls_between_its_points(shift, monkeypatch):
    answers, plain = [], choose_grid._Search.falls_between
    noted = lambda *arguments: answers.append(plain(*arguments)) or answers[-1]
    monkeypatch.setattr(choose_grid._Search, "falls_between", noted)
    # With the shift every claim fills the layer, which leaves no continuous part.
    claim = rk.Layer(rk.Gamma(9, 0.2).shifted(shift), 0, 100)
    book = rk.Portfolio([claim, rk.Discrete([0, 100], [0.5, 0.5])], rk.Comonotone(2))
    losses = rk.aggregate(book)
    assert answers == [shift == 0]
    close(rk.VaR(0.9)(losses), 100 + min(shift + stats.gamma.ppf(0.9, 9, scale=5), 100), 1e-4)
