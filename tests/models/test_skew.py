import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import close

SIZES = rk.Discrete([1, 4], [0.7, 0.3])


@pytest.mark.parametrize(
    ("law", "skew"),
    [
        (rk.Lognormal(9, 1e-4), stats.lognorm(1e-4).stats("s")),
        (rk.Lognormal(0, 2), stats.lognorm(2).stats("s")),
        (rk.Pareto(3.01, 1e6), stats.lomax(3.01).stats("s")),
        (rk.Pareto(2.5, 1), np.inf),
        (rk.Pareto(0.5, 1), np.inf),
        (rk.Binomial(10**9, 0.9), stats.binom(10**9, 0.9).stats("s")),
        (rk.Logarithmic(0.5), stats.logser(0.5).stats("s")),
        (rk.Losses.from_sample(1e9 + np.array([1, 2, 9])), stats.skew([1, 2, 9])),
    ],
    ids=repr,
)
def test_laws(law, skew):
    close(law.skew(), skew, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        rk.Compound(rk.PoissonMA1(1, 0.5, 2), [SIZES, rk.Poisson(1)]),
        rk.Compound(rk.NegativeBinomial(2, 0.5), SIZES),
        rk.Portfolio([SIZES, rk.Poisson(2)], rk.Archimedean(rk.Gumbel(2), 2)),
        rk.Collective(rk.Poisson(2), rk.Exponential(1), rk.Frank(3)),
    ],
    ids=["in time", "compound", "copula", "collective"],
)
def test_a_model_against_the_rows_of_its_table(model):
    step = 1 / 64 if isinstance(model, rk.Collective) else 1
    losses = rk.aggregate(model, rk.Grid(step, int(128 / step)))
    close(model.skew(), rk.Discrete(losses.values, losses.probs).skew(), 1e-4)


def test_a_constant_has_none():
    with pytest.raises(ValueError, match="only one value"):
        rk.Discrete([3], [1]).skew()
