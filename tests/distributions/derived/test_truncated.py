import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close


@pytest.mark.parametrize(("low", "high"), [(0, 0.5), (2, 9), (150, np.inf)])
def test_a_truncated_exponential_is_a_shifted_one(low, high):
    law, truth = (
        rk.Truncated(rk.Exponential(1), low, high),
        stats.truncexpon(min(high - low, 90), low),
    )
    x = low + np.array([0.1, 0.4])
    close([law.cdf(x), law.pdf(x), law.ppf(truth.cdf(x))], [truth.cdf(x), truth.pdf(x), x])
    close([law.mean(), law.var(), law.skew()], truth.stats("mvs"), 1e-7)
    close(law.shifted(-low).mean(), truth.mean() - low)


@pytest.mark.slow
def test_a_truncated_or_shifted_count_is_a_count():
    claims = lambda count: rk.aggregate(rk.Compound(count, rk.Discrete([2], [1])), rk.Grid(1, 64))
    k, poisson = np.arange(1, 9), stats.poisson(2)
    positive = rk.Truncated(rk.Poisson(2))
    close(claims(positive).pmf(2 * k), poisson.pmf(k) / poisson.sf(0))
    close(claims(rk.Poisson(2).shifted(1)).pmf(2 * k), poisson.pmf(k - 1))
    assert positive.ppf(0) == positive.sample(KEY, 10**4).min() == 1


@pytest.mark.slow
def test_fitting_a_truncated_law_is_fitting_with_truncation():
    data = stats.lognorm(1.5).rvs(2000, random_state=0)
    data = data[data > 1]
    ground_up = rk.fit(rk.Lognormal(0, 1), data, truncation=1)
    close(rk.fit(rk.Truncated(rk.Lognormal(0, 1), 1), data).loglik, ground_up.loglik)
    close(rk.fit(rk.Exponential(1).shifted(1), data).model.mean(), data.mean(), 1e-7)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: rk.Truncated(rk.Exponential(1), 3, 2), "below its high"),
        (lambda: rk.Truncated(rk.Discrete([1, 5], [0.5, 0.5]), 1, 4), "no mass"),
        (lambda: rk.Exponential(1).shifted(-1), "at least 0"),
        (lambda: rk.Compound(rk.Poisson(1).shifted(0.5), rk.Exponential(1)), "whole"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
