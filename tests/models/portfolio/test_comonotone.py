"""Under `Comonotone`, quantiles and tail means add over the lines."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close, interpreted, slope

TAIL, LEVELS = rk.TVaR(0.99), np.array([0.5, 0.9, 0.999])
LINES = {
    "alike": [rk.Lognormal(0, 1)] * 8,
    "mixed": [
        rk.Gamma(0.5, 1e-9),
        rk.Layer(rk.Pareto(2, 1e9), 1e9, 3.3e9),
        rk.Poisson(4).scaled(1e8),
    ],
}


def together(lines):
    return rk.Portfolio(lines, rk.Comonotone(len(lines)))


@pytest.mark.parametrize("name", ["alike", pytest.param("mixed", marks=pytest.mark.slow)])
def test_quantiles_and_shares_add(name):
    losses = rk.aggregate(together(lines := LINES[name]))
    close(losses.ppf(LEVELS), sum(line.ppf(LEVELS) for line in lines), 1e-4)
    close(rk.allocate(TAIL, losses), [TAIL(line) for line in lines], 1e-4)
    close(losses.mean(), sum(line.mean() for line in lines), 1e-8)


def test_draws_and_covariances():
    book, sigma = together([rk.Lognormal(0, 0.5), rk.Lognormal(0, 1)]), np.array([0.5, 1])
    paths, means = np.log(book.sample(KEY, 10**4)), np.exp(sigma**2 / 2)
    close(paths[:, 1], 2 * paths[:, 0], 1e-9, 1e-12)
    assert stats.kstest(paths[:, 1], "norm").pvalue > 0.01
    close(book.cov(), np.outer(means, means) * np.expm1(np.outer(sigma, sigma)), 2e-6)


@pytest.mark.slow
def test_tail_mode_and_counts():
    lines = [rk.Lognormal(0, 0.5), rk.Lognormal(0, 1)]
    paths = rk.simulate(together(lines), KEY, 10**5, tail=True)
    close(TAIL(paths), sum(map(TAIL, lines)), 0, 4 * rk.standard_error(TAIL, paths))
    counts = together([rk.Binomial(1, 0.3), rk.Binomial(1, 0.5)])
    close(counts.pgf([0.2, 0.6]), 0.5 + 0.2 * 0.6 + 0.3 * 0.12)
    close(rk.loglik(counts, np.array([[0, 1], [1, 1]])), np.log(0.2 * 0.3))


@pytest.mark.slow
def test_slopes_of_the_shares():
    def lines(x):
        return [
            rk.Layer(rk.Exponential(0.5), 0, x),
            rk.Exponential(3 / x),
            rk.Poisson(x).scaled(x / 3),
        ]

    tail, grid = rk.TVaR(0.9), rk.Grid(1 / 256, 2**14)
    shares = lambda x: rk.allocate(tail, rk.aggregate(together(lines(x)), grid))
    found = interpreted(jax.jacrev(shares))(3.3)
    close(found, slope(lambda x: [tail(line) for line in lines(x)], 3.3), 0, 0.005)


def test_it_has_no_density():
    with pytest.raises(ValueError, match="no density"):
        rk.Comonotone(2).logpdf([0.5, 0.5])
    turned, rows = rk.Survival(rk.Comonotone(2)), [[0.2, 0.3], [0.6, 0.5], [0.7, 0.9]]
    for ask in lambda: turned.logpdf(rows), lambda: rk.loglik(turned, rows):
        with pytest.raises(ValueError, match="a Comonotone has no density"):
            ask()


@pytest.mark.slow
def test_a_simulation_has_slopes_in_amounts_and_refuses_those_in_chances():
    def mean(count, rate):
        book = rk.Portfolio([rk.Poisson(count), rk.Exponential(rate)], rk.Comonotone(2))
        return rk.simulate(book, KEY, 50_000).mean()

    close(jax.grad(mean, 1)(2.0, 1.0), -1, 0.02)
    with pytest.raises(TypeError, match="no density to score a chance by; use aggregate"):
        jax.grad(mean)(2.0, 1.0)


def test_it_is_saved(tmp_path):
    rk.save(rk.Comonotone(3), tmp_path / "copula")
    assert rk.load(tmp_path / "copula") == rk.Comonotone(3)


def test_the_slope_of_the_cgf_where_the_lines_have_the_same_levels():
    """Comonotone exponentials add up to an exponential."""
    cgf = lambda x: together([rk.Exponential(x), rk.Exponential(1)]).cgf(0.5)
    close(interpreted(jax.grad(cgf))(2.0), -0.5 / 4 / (1 - 0.5 * 1.5), 1e-4)
