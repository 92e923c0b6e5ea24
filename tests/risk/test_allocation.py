import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from tests.helpers import KEY, close, slope, var_and_tvar

LINES = [([0, 1, 4], [0.5, 0.3, 0.2]), ([0, 3], [0.9, 0.1]), ([1, 2, 3, 7], [0.4, 0.3, 0.25, 0.05])]
BOOK = rk.Portfolio([rk.Discrete(*line) for line in LINES])
OUTCOMES = np.array(list(itertools.product(*(values for values, _ in LINES))), float)
PROBS = np.prod(list(itertools.product(*(probs for _, probs in LINES))), axis=1)
TOTALS = OUTCOMES.sum(axis=1)


def distorted(g):
    """How much a distortion scales the probability of each outcome."""
    above, at_least = (
        np.array([PROBS @ beats(TOTALS, s) for s in TOTALS])
        for beats in (np.greater, np.greater_equal)
    )
    return (g(np.minimum(at_least, 1)) - g(above)) / (at_least - above)


def tilted(level):
    density = lambda z: np.exp(z * TOTALS) / (PROBS @ np.exp(z * TOTALS))
    return density(
        optimize.brentq(
            lambda z: PROBS @ (density(z) * np.log(density(z))) + np.log1p(-level), 0, 9, xtol=1e-14
        )
    )


STANDARDISED = (TOTALS - PROBS @ TOTALS) / np.sqrt(PROBS @ (TOTALS - PROBS @ TOTALS) ** 2)
AT_VAR = var_and_tvar(TOTALS, PROBS, 0.9)[0] == TOTALS
DENSITIES = [
    (rk.Mean(), 1),
    (rk.StdDev(), STANDARDISED),
    (rk.Cantelli(0.9), 1 + 3 * STANDARDISED),
    (rk.VaR(0.9), AT_VAR / (PROBS @ AT_VAR)),
    (rk.TVaR(0.9), distorted(lambda v: np.minimum(v / 0.1, 1))),
    (rk.EVaR(0.9), tilted(0.9)),
    (rk.ProportionalHazard(0.6), distorted(lambda v: v**0.6)),
    (rk.DualPower(2), distorted(lambda v: 1 - (1 - v) ** 2)),
    (rk.Wang(0.4), distorted(lambda v: stats.norm.cdf(stats.norm.ppf(np.round(v, 15)) + 0.4))),
    (rk.Distortion(jnp.cbrt), distorted(np.cbrt)),
    (lambda losses: losses.mean() + 0.5 * losses.std(), 1 + 0.5 * STANDARDISED),
    (
        lambda losses: losses.stop_loss(losses.mean()),
        (STANDARDISED > 0) - PROBS @ (STANDARDISED > 0),
    ),
]


@pytest.mark.parametrize(("risk", "density"), DENSITIES, ids=lambda x: type(x).__name__)
def test_shares_match_enumeration(risk, density):
    want = (PROBS * density) @ OUTCOMES
    losses = rk.aggregate(BOOK)
    close(rk.allocate(risk, losses), want)
    close(risk(losses), want.sum())
    scenarios = np.repeat(OUTCOMES, np.round(PROBS * 20_000).astype(int), axis=0)
    close(rk.allocate(risk, rk.Losses.from_sample(scenarios)), want)


@pytest.mark.slow
@pytest.mark.parametrize(
    "risk", [rk.VaR(0.99), rk.TVaR(0.99), rk.Wang(0.5), rk.EVaR(0.99), rk.StdDev()], ids=repr
)
def test_gamma_lines_of_one_rate_share_by_shape(risk):
    losses = rk.aggregate(rk.Portfolio([rk.Gamma(1, 2), rk.Gamma(3, 2)]))
    close(rk.allocate(risk, losses), np.array([0.25, 0.75]) * risk(rk.Gamma(4, 2)), 1e-5)


def heavy_book(weight=1.0):
    lines = [rk.Lognormal(jnp.log(weight), 1.5), rk.Lognormal(1, 0.5)]
    return rk.Portfolio([rk.Compound(rk.Poisson(3), claim) for claim in lines])


@pytest.mark.slow
@pytest.mark.parametrize(
    "risk", [rk.VaR(0.99), rk.TVaR(0.99), rk.StdDev(), rk.DualPower(5)], ids=repr
)
def test_a_share_is_the_slope_in_its_line_despite_the_tail_beyond_the_grid(risk):
    engine = lambda weight: rk.aggregate(heavy_book(weight), rk.Grid(1 / 64, 2**14))
    shares = rk.allocate(risk, engine(1.0))
    # Only a distortion depends on the shape of that tail, and it may do so by 1e-4 unwarned.
    rtol = 1e-4 if isinstance(risk, rk.DualPower) else 2e-5
    close(shares[0], slope(lambda weight: risk(engine(weight)), 1.0, 1e-2), rtol)
    close(shares.sum(), risk(engine(1.0)), 1e-12)


@pytest.mark.slow
def test_engines_agree_on_shares():
    exact, simulated = rk.aggregate(heavy_book()), rk.simulate(heavy_book(), KEY, 2 * 10**6)
    for risk in (rk.VaR(0.95), rk.TVaR(0.95)):
        close(rk.allocate(risk, simulated), rk.allocate(risk, exact), 0.015)


@pytest.mark.slow
def test_shares_on_a_model_need_no_engine_and_are_differentiable():
    shares = lambda rate: rk.allocate(
        rk.EVaR(0.95), rk.Portfolio([rk.Exponential(rate), rk.Poisson(2)])
    )
    close(jax.jit(jax.jacrev(shares))(0.8), slope(shares, 0.8), 1e-6)
    close(rk.allocate(rk.Cantelli(0.9), BOOK), (PROBS * (1 + 3 * STANDARDISED)) @ OUTCOMES)


@pytest.mark.slow
def test_lines_of_unlike_kinds_keep_their_order():
    lines = [
        rk.Poisson(1),
        rk.Discrete([5], [1]),
        rk.Poisson(2),
        rk.Discrete([1, 2, 9], [0.5, 0.25, 0.25]),
        rk.Poisson(4),
    ]
    for losses in (rk.aggregate(rk.Portfolio(lines)), rk.simulate(rk.Portfolio(lines), KEY, 10**6)):
        close(rk.allocate(rk.Mean(), losses), [1, 5, 2, 3.25, 4], 5e-3)


@pytest.mark.slow
def test_measures_with_no_shares_are_refused():
    losses = rk.aggregate(BOOK)
    for risk in (
        rk.Entropic(1e-12),
        lambda losses: losses.var(),
        lambda losses: losses.stop_loss(5.5),
    ):
        with pytest.raises(ValueError, match="not homogeneous"):
            rk.allocate(risk, losses)
    with pytest.raises(ValueError, match="infinite"):
        rk.allocate(rk.EVaR(0.9), heavy_book())


@pytest.mark.parametrize("is_own", [False, True])
def test_a_measure_that_gives_a_vector_is_refused_by_name(is_own):
    levels = np.array([0.5, 0.9])
    measure = (lambda x: x.ppf(levels)) if is_own else jax.vmap(rk.TVaR)(levels)
    losses, law = rk.Losses.from_sample([[8, 2], [1, 5], [0, 1], [1, 1]]), rk.Exponential(1)
    assert measure(losses).shape == (2,)
    for call in (
        lambda: rk.allocate(measure, losses),
        lambda: rk.allocate(measure, law),
        lambda: rk.standard_error(measure, losses),
        lambda: rk.report(losses, measure),
        lambda: rk.sensitivities(measure, law),
        lambda: rk.sensitivities(measure, law, key=KEY, paths=1000),
    ):
        with pytest.raises(ValueError, match=r"must give one number, got shape \(2,\)"):
            call()
