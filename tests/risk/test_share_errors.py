import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close

BOOK = rk.Portfolio(
    [rk.Exponential(0.5), rk.Exponential(1), rk.Poisson(3)], rk.Archimedean(rk.Gumbel(1.3), 3)
)
MEASURES = [
    *(rk.Mean(), rk.StdDev(), rk.Cantelli(0.9), rk.VaR(0.5), rk.VaR(0.99), rk.TVaR(0.99)),
    *(rk.EVaR(0.1), rk.Wang(0.5), rk.DualPower(3), rk.ProportionalHazard(0.8)),
    rk.Distortion(lambda v: jnp.minimum(20 * v, 1)),
]


@pytest.mark.slow
@pytest.mark.parametrize("tail", [False, True])
def test_intervals_cover_each_lines_share(tail):
    exact = rk.aggregate(BOOK, rk.Grid(1 / 32, 8192))
    runs = [rk.simulate(BOOK, key, 16_384, tail=tail) for key in jax.random.split(KEY, 500)]
    for measure in MEASURES:
        both = jax.jit(
            lambda run, m=measure: (rk.allocate(m, run), rk.standard_error(m, run, by_line=True))
        )
        shares, errors = np.array([both(run) for run in runs]).swapaxes(0, 1)
        covered = np.mean(np.abs(shares - rk.allocate(measure, exact)) < 1.96 * errors, axis=0)
        print(measure, covered)
        assert ((covered >= 0.92) & (covered <= 0.98)).all(), (measure, covered)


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
