"""Slopes in an amount that moves an atom."""

import jax
import jax.numpy as jnp
import pytest

import jaxrisk as rk
from jaxrisk.programs import stage
from tests.helpers import check_slopes, close

pytestmark = pytest.mark.slow

GRID, SIZE, TAIL = rk.Grid(1 / 64, 2048), rk.Exponential(0.5), rk.TVaR(0.8)
RARE = rk.Mixture([rk.Discrete([0], [1]), SIZE], [0.7, 0.3])
capped = lambda limit: rk.Layer(SIZE, 0, limit)

BOOKS = {
    "beside a density": lambda x: rk.Portfolio([capped(x), rk.Exponential(1)]),
    "where the tail ends": lambda x: rk.Portfolio([capped(x), RARE]),
    "of a count": lambda x: rk.Portfolio([rk.Poisson(0.6).scaled(x), rk.Exponential(1)]),
    "in time": lambda x: rk.Compound(rk.PoissonMA1(0.5, 0.5, 3), capped(x)),
    "under a copula": lambda x: rk.Portfolio([capped(x), RARE], rk.Archimedean(rk.Frank(2), 2)),
}


@pytest.mark.parametrize("book", BOOKS)
def test_the_slopes_of_shares_and_of_the_density(book):
    def figures(x):
        losses = rk.aggregate(BOOKS[book](x), GRID)
        return jnp.append(rk.allocate(TAIL, losses), 10 * losses.pdf(4.4))

    check_slopes(figures, 3.005, 1 / 16, 0.005)


@pytest.mark.parametrize("limit", [3.0, 3.003, 3.012])
def test_a_tail_within_an_atom_moves_with_it(limit):
    risk = lambda limits: jax.vmap(lambda x: TAIL(rk.aggregate(capped(x), GRID)))(limits).sum()
    close(jax.grad(risk)(jnp.full(2, limit)), [1, 1], 0.01)


def test_second_derivatives_are_refused_only_if_an_atom_moves():
    def bend(claim):
        risk = lambda x: TAIL(rk.aggregate(rk.Compound(rk.Binomial(1, 0.5), claim(x)), GRID))
        return stage(jax.hessian(risk))(0.5)

    with pytest.raises(TypeError, match=r"gradient refused.*moves an atom"):
        bend(capped)
    # With no memory, an attachment only thins the claims: TVaR is linear in it.
    close(bend(lambda x: rk.Layer(SIZE, x)), 0, 0, 0.01)
    with_zeros = lambda x: rk.Mixture([rk.Discrete([0], [1]), SIZE], jnp.stack([1 - x, x]))
    close(bend(with_zeros), -2 / 0.5**2, 0.01)


def test_a_second_derivative_under_a_copula_outlasts_the_faintest_atoms():
    def risk(rate):
        lines = [rk.Compound(rk.Poisson(2), capped(1.25)), rk.Poisson(rate)]
        book = rk.Portfolio(lines, rk.Archimedean(rk.Clayton(rate), 2))
        return rk.aggregate(book, rk.Grid(1 / 4, 512)).stop_loss(4.1)

    check_slopes(lambda rate: jax.jvp(risk, (rate,), (1.0,))[1][None], 0.5, 1e-4, 1e-6, False)


def test_the_mean_of_a_collective_follows_its_claims_limit():
    mean = lambda x: rk.Collective(rk.Poisson(2), capped(x), rk.Clayton(1)).mean()[None]
    check_slopes(mean, 3.0, 0.01, 1e-5, False)
