"""Grouped, censored and truncated values: alone, as claims, and as lines under a copula."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import close, in_numpy, interpreted, slope

ZERO_OR = lambda law, p=0.4: rk.Mixture([rk.Discrete([0], [1]), law], [p, 1 - p])


def test_intervals_with_truncation_against_scipy():
    low, high, cut = np.array([[0, 2, 3, 5, 0, 40], [1, 4, 3, np.inf, 3, 41], [0, 1, 1, 2, 2, 0]])

    def expected(shape):
        law = stats.gamma(shape, scale=0.5)
        chances = np.where(low == high, law.pdf(low), law.sf(np.maximum(low, cut)) - law.sf(high))
        return np.log(chances / law.sf(cut)).sum()

    ours = lambda shape: rk.loglik(rk.Gamma(shape, 2), low, upper=high, truncation=cut)
    close(interpreted(jax.value_and_grad(ours))(0.7), [expected(0.7), slope(expected, 0.7)], 1e-8)


def test_an_interval_of_counts_has_both_its_ends():
    law = stats.poisson(2)
    expected = np.log([law.cdf(1), law.pmf(2), law.pmf(3) + law.pmf(4), law.sf(4)]).sum()
    close(rk.loglik(rk.Poisson(2), [0, 2, 3, 5], upper=[1, 2, 4, np.inf]), expected)


def test_two_bands_fix_a_rate():
    result = rk.fit(rk.Exponential(1), [0, 2e9], upper=[2e9, np.inf], weights=[30, 70])
    close(result.params["rate"], -np.log(0.7) / 2e9, 1e-6)


def test_truncated_claims_thin_the_count():
    claims = rk.Claims([2, 0, 1, 1], [150, 400, 130, 220])
    result = rk.fit(rk.Compound(rk.Poisson(1), rk.Exponential(1)), claims, truncation=100)
    close(list(result.params.values()), [np.exp(100 / 125), 1 / 125], 1e-5)


@pytest.mark.slow
def test_a_count_a_zero_and_a_censored_line_under_one_copula():
    corr = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
    frame = pd.DataFrame({"n": [0, 3, 1, 1], "z": [0, 2.0, 0, 1], "c": [1, 0.5, 2, 2]})
    flags = pd.Series([False, False, False, True])

    def expected(p):
        total = 0
        for (n, z, c), is_censored in zip(frame.to_numpy(), flags, strict=True):
            z_level, c_level = 1 - (1 - p) * np.exp(-z), stats.expon.cdf(c)
            low, high = stats.norm.ppf(
                [
                    [stats.poisson(2).cdf(n - 1), 0, c_level],
                    [stats.poisson(2).cdf(n), z_level, 1 if is_censored else c_level],
                ]
            )
            at = np.array([False, z > 0, not is_censored])
            slopes = np.linalg.solve(corr[at][:, at], corr[at][:, ~at]).T
            rest = stats.multivariate_normal(
                slopes @ high[at], corr[~at][:, ~at] - slopes @ corr[at][:, ~at]
            )
            total += np.log(rest.cdf(high[~at], lower_limit=np.maximum(low[~at], -30)))
            total += (
                stats.multivariate_normal(cov=corr[at][:, at]).logpdf(high[at])
                - stats.norm.logpdf(high[at]).sum()
            )
            total += (np.log(1 - p) - z) * at[1] - c * at[2]
        return total

    def ours(p):
        lines = {"c": rk.Exponential(1), "n": rk.Poisson(2), "z": ZERO_OR(rk.Exponential(1), p)}
        book = rk.Portfolio(lines, rk.Gaussian(pd.DataFrame(corr, frame.columns, frame.columns)))
        return rk.loglik(book, frame, censored={"c": flags})

    with in_numpy():
        close(ours(0.4), expected(0.4), 1e-7)
    # Under tracing the atoms' places are not known.
    close(
        interpreted(jax.value_and_grad(ours))(0.4),
        [expected(0.4), slope(expected, 0.4, 1e-3)],
        1e-5,
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rk.fit(rk.Gamma(1, 1), [1, 5], upper=[2, 4]), "5 at row 1 is above its upper"),
        (lambda: rk.fit(rk.Gamma(1, 1), [1, 5], upper=[2, np.nan]), "upper.*missing.*row 1"),
        (lambda: rk.fit(rk.Gamma(1, 1), [1, 5], upper=np.inf), "every value is censored"),
        (lambda: rk.fit(rk.Gamma(1, 1), [1, 5], upper=[2, 6], truncation=2), "truncation point"),
        (lambda: rk.fit(rk.Gamma(1, 1), [1, 5], upper=9, censored=[0, 1]), "not both"),
        (
            lambda: rk.fit(rk.Portfolio({"a": rk.Gamma(1, 1)}), {"a": [1]}, censored={"b": [1]}),
            "'b'",
        ),
        (
            lambda: rk.fit(
                rk.Compound(rk.Logarithmic(0.5), rk.Gamma(1, 1)), rk.Claims([1], [3]), truncation=1
            ),
            "thins",
        ),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.slow
def test_tracing_changes_nothing_under_a_tree():
    spliced = lambda p: rk.Spliced(rk.Exponential(1), rk.Exponential(2), 1, p)
    rows, flags = [[0, 1, 0.5], [2, 0, 3], [1, 2, 1.5]], {2: [0, 1, 0]}

    def loglik(p):
        lines = [ZERO_OR(rk.Exponential(1), p), rk.Poisson(2), spliced(p)]
        book = rk.Portfolio(lines, rk.Archimedean(rk.Gumbel(1 + 3 * p), 3))
        return rk.loglik(book, rows, censored=flags)

    with in_numpy():
        expected = loglik(0.4), slope(loglik, 0.4, 1e-3)  # a rare row has rounding of 1e-10
    close(interpreted(jax.value_and_grad(loglik))(0.4), expected, 1e-6)


def test_continuous_lines_stay_points_under_tracing():
    line = rk.Spliced(rk.Exponential(1), rk.Exponential(2), 1, 0.3)
    book = rk.Portfolio([line] * 11, rk.Gaussian(np.eye(11)))
    found = interpreted(lambda book: rk.loglik(book, np.full((1, 11), 2.0)))(book)
    close(found, 11 * (np.log(0.6) - 2))
