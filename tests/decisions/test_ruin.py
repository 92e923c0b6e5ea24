import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrisk as rk
from tests.helpers import KEY, close

CAPITALS = np.array([0, 1.5, 6])
CLAIMS = rk.Compound(rk.Poisson(1), rk.Exponential(1))


def test_markov_claims_against_every_path():
    chances = np.zeros(3)
    for path in itertools.product([0, 1], repeat=6):
        ones = [0.3, *(0.18 + 0.4 * np.array(path[:-1]))]
        deficit = np.cumsum(3 * np.array(path) - 1.1).max()
        chances += stats.bernoulli.pmf(path, ones).prod() * (deficit > CAPITALS)
    claims = rk.Compound(rk.MarkovBernoulli(0.3, 0.4, 6), rk.Discrete([3], [1]))
    close(rk.ruin_probability(claims, 1.1, CAPITALS), chances, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("periods", [4, np.inf])
def test_exponential_periods_have_closed_forms_and_slopes(periods):
    def truth(premium, capital):
        if periods == np.inf:
            rate = optimize.brentq(lambda r: -np.log1p(-r) - r * premium, 1e-3, 1 - 1e-9)
            return (1 - rate) * np.exp(-rate * capital)
        ends = capital + premium * np.arange(1, 5)  # Chan and Zhang 2006
        return (stats.poisson.pmf(np.arange(4), ends) * (capital + premium) / ends).sum()

    ours = lambda premium, capital: rk.ruin_probability(
        rk.Exponential(1), premium, capital, periods
    )
    close(ours(1.3, CAPITALS), [truth(1.3, x) for x in CAPITALS], 1e-4)
    slopes = optimize.approx_fprime([1.3, 2], lambda x: truth(*x), 1e-6)
    close(jax.grad(ours, (0, 1))(1.3, 2.0), tuple(slopes), 1e-3)
    among_others = lambda premium, capital: ours(premium, capital * np.array([1, 3]))[0]
    close(jax.grad(among_others, (0, 1))(1.3, 2.0), tuple(slopes), 1e-3)


@pytest.mark.slow
def test_a_simple_walk_is_ruined_with_the_gambler_s_chance():
    step = rk.Portfolio({"a": rk.Discrete([0, 2], [0.6, 0.4])}).shifted(-1)
    close(rk.ruin_probability(step, 0, CAPITALS, np.inf), (2 / 3) ** np.array([1, 2, 7]), 1e-8)
    close(rk.ruin_probability(CLAIMS, 1, CAPITALS, np.inf), np.ones(3))


@pytest.mark.slow
def test_an_atom_that_takes_the_surplus_to_zero_is_no_ruin():
    claim = rk.Mixture([rk.Exponential(1), rk.Discrete([2], [1])], [0.5, 0.5])
    close(
        rk.ruin_probability(claim, 1, [0.5, 1], 1), [0.5 + np.exp(-1.5) / 2, np.exp(-2) / 2], 1e-4
    )


@pytest.mark.slow
def test_continuous_time_against_the_integral_for_exponential_claims():
    def truth(u, t, b=1 / 1.25):  # Asmussen and Albrecher 2010, V.1.3, at a premium of one
        s, root = np.sin, np.sqrt(b)
        below = lambda x: 1 + b - 2 * root * np.cos(x)
        size = lambda x: b * np.exp(u * (root * np.cos(x) - 1) - t * below(x)) / below(x)
        wave = lambda x: np.cos(u * root * s(x)) - np.cos(u * root * s(x) + 2 * x)
        return (
            b * np.exp((b - 1) * u)
            - integrate.quad(lambda x: size(x) * wave(x), 0, np.pi)[0] / np.pi
        )

    ruin = lambda time, **how: rk.ruin_probability(
        CLAIMS, 1.25, CAPITALS, time, continuous=True, **how
    )
    close(ruin(4), [truth(u, 5) for u in CAPITALS], 1e-4)
    close(ruin(4, key=KEY, paths=10**5), ruin(4), 0, 6e-3)
    close(ruin(np.inf), 0.8 * np.exp(-0.2 * CAPITALS), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("series", [rk.PoissonMA1, rk.PoissonAR1, rk.MarkovBernoulli])
def test_series_agree_with_their_paths_and_with_a_long_cgf(series):
    claims = lambda periods: rk.Compound(series(0.6, 0.5, periods), rk.Gamma(2, 2))
    simulated = rk.ruin_probability(claims(5), 0.8, CAPITALS, key=KEY, paths=200_000)
    close(rk.ruin_probability(claims(5), 0.8, CAPITALS), simulated, 0, 4.5e-3)
    rate = rk.adjustment_coefficient(claims(5), 0.8)
    close(claims(201).cgf(rate) - claims(200).cgf(rate), 0.8 * rate, 1e-7)


@pytest.mark.slow
def test_an_adjustment_coefficient_has_a_slope():
    close(jax.grad(lambda c: rk.adjustment_coefficient(CLAIMS, c))(1.25), 1 / 1.25**2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rk.adjustment_coefficient(rk.Pareto(3, 1), 1), "too heavy"),
        (lambda: rk.adjustment_coefficient(CLAIMS, 1), "ruin is certain"),
        (lambda: rk.ruin_probability(CLAIMS, 2, 1), "number of periods"),
        (lambda: rk.ruin_probability(CLAIMS, 2, -1, 3), "capital"),
        (lambda: rk.ruin_probability(CLAIMS, 2, 1, np.inf, key=KEY), "for ever"),
        (lambda: rk.ruin_probability(rk.Gamma(1, 1), 2, 1, 3, continuous=True), "Poisson"),
        (lambda: rk.ruin_probability(rk.PoissonMA1(1, 0.5, 4), 2, 1, 3), "of their own"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
