import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxrisk as rk
from tests.helpers import KEY, close, interpreted, slope

BOOK = rk.Portfolio([rk.Compound(rk.Poisson(2), rk.Exponential(1)), rk.Gamma(3, 2), rk.Poisson(3)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a few large paths")  # of so many runs, some look heavy
@pytest.mark.filterwarnings("ignore:this exponential moment rests")
@pytest.mark.parametrize(
    ("tail", "measures"),
    [(False, [rk.VaR(0.5), rk.TVaR(0.99), rk.StdDev()]), (True, [rk.VaR(0.99), rk.Wang(0.5)])],
)
def test_intervals_cover_the_shares(tail, measures):
    exact = rk.aggregate(BOOK, rk.Grid(1 / 32, 4096))
    measures = [*measures, rk.EVaR(0.9), rk.EVaR(0.99)]
    shares, covered = [rk.allocate(measure, exact) for measure in measures], []
    for key in jax.random.split(KEY, 300):
        run = rk.simulate(BOOK, key, 32_768, tail=tail)
        errors = np.array([rk.standard_error(x, run, by_line=True) for x in measures])
        misses = np.array([rk.allocate(x, run) for x in measures]) - np.array(shares)
        covered.append(np.abs(misses) < 1.96 * errors)
    close(np.mean(covered, axis=(0, 2)), 0.95, 0, 0.03)


@pytest.mark.parametrize("rounding", [0, 12])
def test_scenarios_against_the_formulas(rounding):
    x = np.random.default_rng(0).gamma([2, 5], 1, (4000, 2)).round(rounding)
    losses, totals = rk.Losses.from_sample(x).scaled(1e6), x.sum(axis=1, keepdims=True)
    error = lambda measure: rk.standard_error(measure, losses, by_line=True) / 1e6
    close(error(rk.Mean()), x.std(axis=0, ddof=1) / 4000**0.5)
    products, z = (
        (x - x.mean(0)) * (totals - totals.mean()),
        (totals - totals.mean()) / totals.std(),
    )
    influence = (products - products.mean(0) * z**2 / 2) / totals.std()
    close(error(rk.StdDev()), influence.std(axis=0, ddof=1) / 4000**0.5, 0.02)


def test_one_line_has_the_totals_error_and_some_measures_have_no_shares():
    losses = rk.simulate(rk.Compound(rk.Poisson(3), rk.Exponential(1)), KEY, 10_000)
    errors = [rk.standard_error(rk.TVaR(0.9), losses, by_line=x) for x in (True, False)]
    assert errors[0].tolist() == [errors[1]]
    with pytest.raises(ValueError, match="not homogeneous"):
        rk.standard_error(rk.Entropic(0.01), losses, by_line=True)


def test_a_report_and_a_plot_show_them():
    losses = rk.simulate(rk.Portfolio([rk.Exponential(0.5), rk.Poisson(2)]), KEY, 10_000)
    table = rk.report(losses, [rk.Mean(), rk.Entropic(0.01)])
    errors = table.to_pandas(errors=True).loc["Mean", ["line 0", "line 1"]]
    close(errors, [0.02, 0.01 * 2**0.5], 0.05)
    assert repr(table).count("+-") == 2
    (bars,) = rk.plot.allocation(rk.Mean(), losses).collections
    close([np.ptp(bar[:, 0]) for bar in bars.get_segments()], 2 * 1.96 * errors)


def test_an_exponential_moment_with_no_variance_warns():
    losses = rk.simulate(rk.Exponential(1), KEY, 10_000)
    with pytest.warns(rk.AccuracyWarning, match="a few large paths"):
        rk.standard_error(rk.Entropic(0.5), losses)


def test_an_evar_that_the_paths_do_not_reach_warns():
    losses = rk.simulate(rk.Exponential(1), KEY, 10_000)
    close(rk.EVaR(0.5)(losses), rk.EVaR(0.5)(rk.Exponential(1)), 0.05)
    with pytest.warns(rk.AccuracyWarning, match="too rare to have been simulated"):
        assert rk.EVaR(0.99999)(losses) < 0.9 * rk.EVaR(0.99999)(rk.Exponential(1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
@pytest.mark.parametrize(("sign", "level"), [(1, 0.99), (-1, 0.9)], ids=["open", "bounded"])
def test_the_error_of_an_evar_is_its_true_size(sign, level):
    """With an open tail, the delta method alone gives under half of it."""

    def evar(cgf, most):
        return minimize_scalar(lambda z: (cgf(z) - np.log1p(-level)) / z, bounds=(0, most)).fun

    samples = sign * np.random.default_rng(0).gamma(3, 1, (2000, 3000))
    truth = evar(lambda z: -3 * np.log1p(-sign * z), 1 if sign > 0 else 20)
    misses = np.array([evar(lambda z, x=x: np.log(np.exp(z * x).mean()), 20) for x in samples])
    misses -= truth
    errors = [rk.standard_error(rk.EVaR(level), x) for x in samples[:100]]
    close(np.median(errors), np.sqrt(np.mean(misses**2)), 0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_an_evars_errors_follow_the_unit_and_not_the_origin():
    x = np.random.default_rng(0).gamma([2, 5], 1, (3000, 2))
    errors = lambda x: rk.standard_error(rk.EVaR(0.99), rk.Losses.from_sample(x), by_line=True)
    close(errors(1e9 * x), 1e9 * errors(x), 1e-6)
    close(errors(x - 50), errors(x), 1e-6)
    of_total = lambda c: rk.standard_error(rk.EVaR(0.99), rk.Losses.from_sample(x).scaled(c))
    close(*interpreted(lambda c: jax.jvp(of_total, (c,), (c,)))(2.0), 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_the_slope_of_an_evars_error_in_the_scenarios_weights():
    x = np.random.default_rng(0).gamma(5, 1, 1000)
    error = lambda c: rk.standard_error(rk.EVaR(0.99), rk.Losses.from_sample(x, 1 / (c + x)))
    both = interpreted(jax.value_and_grad(error))
    close(both(20.0)[1], slope(lambda c: both(c)[0], 20.0), 1e-4)


@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_a_law_that_ends_in_an_atom_has_no_unseen_tail():
    x = np.random.default_rng(0).exponential(1, 3000).clip(max=3)
    tilted = np.exp(2 * x)
    expected = tilted.std(ddof=1) / tilted.mean() / 2 / 3000**0.5
    close(rk.standard_error(rk.Entropic(2), x), expected)


def test_a_tiny_rho_has_the_error_of_the_mean():
    x = np.random.default_rng(0).exponential(1e-9, 3000)
    close(rk.standard_error(rk.Entropic(1e-14), x), rk.standard_error(rk.Mean(), x), 0.05)


@pytest.mark.filterwarnings("ignore:this exponential moment rests")
def test_an_evar_of_too_few_paths_warns():
    with pytest.warns(rk.AccuracyWarning, match="fewer than 10 paths"):
        rk.standard_error(rk.EVaR(0.9), [1, 2, 3, 4, 6])


def test_lines_that_hedge_each_other_keep_their_errors():
    x, noise = np.random.default_rng(0).normal([[100], [0]], [[10], [1e-6]], (2, 4000))
    losses = rk.Losses.from_sample(np.column_stack([x, 200 - x + noise]))
    close(rk.standard_error(rk.Mean(), losses, by_line=True), x.std(ddof=1) / 4000**0.5, 1e-6)


def test_lines_whose_spread_is_lost_in_rounding_warn():
    x, y = np.random.default_rng(0).normal([[5e8], [0]], [[1], [1e4]], (2, 4000))
    with pytest.warns(rk.AccuracyWarning, match="take a constant off"):
        rk.standard_error(rk.Mean(), rk.Losses.from_sample(np.c_[x, y, -y]), by_line=True)
