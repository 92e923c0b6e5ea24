import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import close
from tests.references import PoissonGamma

MODEL = rk.Compound(rk.Poisson(4), rk.Gamma(2, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid", [rk.Grid(2, 256), rk.Grid(0.25, 256), None], ids=["coarse", "short", "chosen"]
)
@pytest.mark.parametrize("level", [0.3, 0.99])
def test_bounds_hold_the_truth_and_close_in_with_the_step(grid, level):
    step = (grid or rk.Grid.choose(MODEL)).step
    for risk, truth in zip(
        (rk.VaR, rk.TVaR), PoissonGamma(4, 2, 0.5).var_and_tvar(level), strict=True
    ):
        low, high = rk.bounds(risk(level), MODEL, grid)
        assert low <= truth <= high < low + 12 * step


@pytest.mark.slow
def test_other_measures():
    low, high = rk.bounds(rk.Wang(0.5), rk.Lognormal(0, 0.5))
    assert low < np.exp(0.375) < high < low + 0.01
    close(rk.bounds(rk.StdDev(), MODEL), 96**0.5)
    close(rk.bounds(rk.VaR(0.9), rk.Poisson(3)), 5)


def test_beyond_the_grid_the_bounds_still_hold():
    with pytest.warns(rk.AccuracyWarning, match="beyond the grid"):
        low, high = rk.bounds(rk.VaR(0.99), MODEL, rk.Grid(0.125, 256))
    assert (low, high) == (32, np.inf)


@pytest.mark.slow
def test_a_level_at_which_the_cdf_is_flat():
    model = rk.Portfolio([rk.Discrete([0, 1e4], [0.995, 0.005]), rk.Gamma(20, 0.02)])
    losses = rk.aggregate(model)
    close(rk.VaR(0.999)(losses), 1e4 + stats.gamma(20, scale=50).ppf(0.8), 1e-4)
    with pytest.warns(rk.AccuracyWarning, match="flat"):
        rk.VaR(0.995)(losses)
    low, high = rk.bounds(rk.VaR(0.995), model)
    assert low < 10_000.53 < high  # where the far tails of the two modes balance
