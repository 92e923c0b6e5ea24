import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close


def test_values_are_sorted_and_ties_merged():
    law = rk.Discrete([3, 0.1 + 0.2, 3, 0.3], [0.1, 0.2, 0.3, 0.4])
    close(law.values, [0.3, 3])
    close(law.probs, [0.6, 0.4])
    close([law.pmf(0.3), law.cdf(0.3), law.pmf(1)], [0.6, 0.6, 0])


def test_a_sample_may_be_a_column_with_any_index():
    law = rk.Discrete.from_sample(pd.Series([5, 1, 5, 2], index=[9, 9, 3, 0]))
    close(law.pmf([1, 2, 5]), [0.25, 0.25, 0.5])


@pytest.mark.slow
def test_traced_values_give_the_same_law():
    def summary(values):
        law = rk.Discrete(values, [0.1, 0.2, 0.3, 0.4])
        return jnp.stack(
            [law.pmf(3), law.cdf(2), law.ppf(1), law.stop_loss(1.5), rk.TVaR(0.5)(law)]
        )

    values = jnp.array([3.0, 1.0, 3.0, 2.0])
    close(jax.jit(summary)(values), [0.4, 0.6, 3, 0.8, 2.8])
    close(
        jax.grad(lambda v: rk.Discrete(v, [0.1, 0.2, 0.3, 0.4]).mean())(values),
        [0.1, 0.2, 0.3, 0.4],
    )


@pytest.mark.parametrize(
    ("law", "twin"),
    [
        (rk.Poisson(1e8), stats.poisson(1e8)),
        (rk.Binomial(10**9, 0.3), stats.binom(10**9, 0.3)),
        (rk.NegativeBinomial(0.01, 1e-7), stats.nbinom(0.01, 1e-7)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_counts_too_wide_for_one_table_are_drawn_exactly(law, twin):
    draws = np.asarray(law.sample(KEY, 10**6))
    edges = np.unique(twin.ppf(np.linspace(1e-4, 1 - 1e-4, 300)))
    expected = np.diff(twin.cdf(edges), prepend=0, append=1) * len(draws)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, draws)), expected).pvalue > 1e-4
    assert stats.chisquare(np.bincount(draws[draws > 1e4].astype(int) % 7)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (rk.Poisson(0), 0),
        (rk.Binomial(0, 0.5), 0),
        (rk.Binomial(4, 0), 0),
        (rk.Binomial(4, 1), 4),
        (rk.NegativeBinomial(2, 1), 0),
    ],
    ids=repr,
)
def test_counts_that_are_certain(law, value):
    x, q = np.arange(6.0), np.linspace(0, 1, 6)
    close(law.pmf(x), x == value)
    close(law.cdf(x), x >= value)
    close(law.ppf(q), value)
    close(law.cgf(1e3 * (q - 0.5)), 1e3 * (q - 0.5) * value)
    close(law.sample(KEY, 10**6), value)


@pytest.mark.slow
def test_slopes_at_the_ends_of_a_parameter_range():
    k = np.arange(3.0)
    summary = lambda law: jnp.stack([law.pmf(k), law.sf(k), law.stop_loss(k)])
    slopes = lambda make, at: jax.jit(jax.jacrev(lambda x: summary(make(x))))(at)
    close(slopes(rk.Poisson, 0.0), [[-1, 1, 0], [1, 0, 0], [1, 0, 0]])
    close(slopes(lambda p: rk.Binomial(2, p), 1.0), [[0, -2, 2], [0, 2, 0], [2, 2, 0]], atol=1e-13)


def test_quantiles_of_a_mixture_of_counts():
    k, levels = np.arange(60), np.array([0.1, 0.7, 0.99])
    cdf = (stats.poisson(2).cdf(k) + stats.poisson(9).cdf(k)) / 2
    law = rk.Mixture([rk.Poisson(2), rk.Poisson(9)], [0.5, 0.5])
    close(law.ppf(levels), np.searchsorted(cdf, levels))
