"""What must hold of any model, on seeded random ones.

For a wider search, set JAXRISK_SEEDS to a range such as 0:200.
"""

import os

import jax
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.programs import stage
from tests.helpers import KEY, close, slope
from tests.random_models import Builder

TAIL = rk.TVaR(0.99)
SEEDS = [3, 5, 10]
if "JAXRISK_SEEDS" in os.environ:
    SEEDS = range(*map(int, os.environ["JAXRISK_SEEDS"].split(":")))


def random_book(seed, unit, joined):
    """Books of one structure, so that they share their compiled programs."""
    draw = np.random.default_rng(seed).uniform
    layered = rk.Layer(rk.Weibull(draw(0.6, 2), 4 * unit), draw(0, 2) * unit, draw(5, 20) * unit)
    lines = [
        rk.Compound(rk.NegativeBinomial(draw(1, 5), draw(0.3, 0.8)), layered),
        rk.GeneralizedPareto(draw(-0.3, 0.2), draw(1, 4) * unit),
        rk.Discrete(draw(0, 20, 3) * unit, [0.7, 0.2, 0.1]),
    ]
    return rk.Portfolio(lines, rk.Archimedean(rk.Clayton(draw(0.1, 3)), 3) if joined else None)


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True])
def test_random_books(joined):
    for seed in range(6):
        book, grid = random_book(seed, 1, joined), rk.Grid(1 / 16, 4096)
        exact, simulated = rk.aggregate(book, grid), rk.simulate(book, KEY, 200_000)
        for losses in exact, simulated:
            close(losses.probs.sum(), 1, 1e-9)
            close(losses.parts.sum(axis=1), losses.values * losses.probs, 1e-6, 1e-7)
            close(rk.allocate(TAIL, losses).sum(), TAIL(losses))
        close(exact.means(), book.means(), 1e-7)
        low, high = rk.bounds(TAIL, book, grid)
        assert low < TAIL(exact) < high < low + 1.5
        close(TAIL(simulated), TAIL(exact), 0, 4.5 * rk.standard_error(TAIL, simulated))
        close(rk.allocate(TAIL, simulated), rk.allocate(TAIL, exact), 0, 0.03 * TAIL(exact))

        unit = 10.0 ** np.random.default_rng(seed).integers(-9, 12)
        scaled = rk.aggregate(random_book(seed, unit, joined), rk.Grid(unit / 16, 4096))
        close(rk.allocate(TAIL, scaled), unit * rk.allocate(TAIL, exact), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_engines_orders_and_slopes_of_any_book(seed):
    book, backwards, grid = Builder(seed).book(), Builder(seed).book(True), rk.Grid(1 / 32, 4096)
    simulated = rk.simulate(book, KEY, 200_000)
    tail, error = TAIL(simulated), 4.5 * rk.standard_error(TAIL, simulated) + 1e-9
    shares = rk.allocate(TAIL, simulated)
    close(simulated.mean(), book.mean(), 0, 4.5 * rk.standard_error(rk.Mean(), simulated))
    if type(book.copula) in (rk.Gaussian, rk.StudentT) and len(book.lines) > 2:  # a full matrix
        close(rk.allocate(TAIL, rk.simulate(backwards, KEY, 200_000))[::-1], shares, 0, 0.05 * tail)
        return

    exact = rk.aggregate(book, grid)
    close(TAIL(exact), tail, 1e-3, error)
    close(rk.allocate(TAIL, exact), shares, 0, 0.04 * tail)
    # Rounding keeps each claim's mean, but moves a Collective's by the square of the step.
    coarse = rk.aggregate(book, rk.Grid(2 * grid.step, grid.size))
    close((4 * exact.means() - coarse.means()) / 3, book.means(), 1e-5)
    close(
        rk.allocate(TAIL, rk.aggregate(backwards, grid))[::-1], rk.allocate(TAIL, exact), 1e-4, 1e-6
    )

    figure = lambda change: rk.aggregate(Builder(seed, change).book(), grid).stop_loss(0.7 * tail)
    figure = stage(jax.value_and_grad(figure))
    close(figure(0.0)[1], slope(lambda change: figure(change)[0], 0.0, 1e-4), 1e-4, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_large_books_against_their_closed_forms(seed):
    random = np.random.default_rng(seed)
    claims, rate = 10 ** random.uniform(3, 6), 10 ** random.uniform(-5, 1)
    r, whole = 10 ** random.uniform(1, 4), round(claims / 0.3)
    count = [rk.Poisson(claims), rk.NegativeBinomial(r, r / (r + claims)), rk.Binomial(whole, 0.3)]
    book = rk.Compound(count[seed % 3], rk.Gamma(random.uniform(0.3, 3), rate))
    exact, losses = rk.closed_form(book), rk.aggregate(book)
    for measure in rk.VaR(0.9), rk.VaR(0.995), TAIL:
        close(rk.capital(measure, losses), rk.capital(measure, exact), 1e-4)
    low, width = exact.ppf(random.uniform(0.3, 0.99)), book.std() * random.uniform(0.2, 3)
    close(losses.stop_loss(low), exact.stop_loss(low), 4e-4)
    cover = rk.Reinsured(
        book, [rk.Treaty(0, np.inf, aggregate_deductible=low, aggregate_limit=width)]
    )
    paid = exact.stop_loss(low) - exact.stop_loss(low + width)
    close([*cover.premiums(), rk.Layer(book, low, width).mean()], paid, 1e-4)
