"""What must hold of any model, on seeded random ones."""

import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close

TAIL = rk.TVaR(0.99)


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
