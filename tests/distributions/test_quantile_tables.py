"""The quantiles that are prepared for draws, against each law's own search."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxrisk as rk
from jaxrisk.numerics.special.student import student_tails
from jaxrisk.programs import stage
from tests.helpers import close

LOGITS = np.append(np.random.default_rng(0).logistic(size=2000), np.linspace(-28, 45, 48))
TAILS = expit(LOGITS), expit(-LOGITS)

prepared = stage(lambda law: law._for_quantiles())
quantiles = stage(lambda table: table._quantile(*TAILS))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.02, 1, 3.5, 1e4])
def test_a_gammas_table_is_right_and_complete(shape):
    table, reference = prepared(rk.Gamma(shape, 1e-6)), stats.gamma(shape, scale=1e6)
    want = np.where(LOGITS < 0, reference.ppf(TAILS[0]), reference.isf(TAILS[1]))
    close(quantiles(table), want, 1e-9, 1e-149)
    cells = jax.device_get(table.cells)
    unfit = np.isnan(cells.coefficients[0])
    assert (expit(cells.last[unfit]) - expit(cells.first[unfit])).sum() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        rk.Mixture(
            [rk.Lognormal(0, 0.01), rk.Lognormal(9, 0.1), rk.Pareto(0.5, 1)], [0.6, 0.39, 0.01]
        ),
        rk.Mixture([rk.Layer(rk.Exponential(1), 1, 2), rk.Pareto(3, 9)], [0.7, 0.3]),
        rk.Mixture([rk.Discrete([0, 2], [0.5, 0.5]), rk.Exponential(1)], [0.4, 0.6]),
        rk.Mixture([rk.Discrete([0.5, 2, 3], [0.5, 0, 0.5]), rk.Exponential(1)], [1, 0]),
    ],
    ids=["valleys", "atoms within", "atoms apart", "no weight"],
)
def test_mixtures(law):
    close(quantiles(prepared(law)), quantiles(law), 1e-9, 1e-13)


@pytest.mark.parametrize("df", [0.05, 1, 2.5, 5, 16, 40, 300, 1e4, 1e9])
def test_the_tails_of_t_draws(df):
    x = np.append([0, 1e-4], np.geomspace(1e-3, 30 if df > 40 else 1e6, 300))
    lower, upper = jax.jit(student_tails)(float(df), np.append(x, -x))
    close(np.append(upper[: len(x)], lower[len(x) :]), np.tile(stats.t.sf(x, df), 2), 1e-11)
