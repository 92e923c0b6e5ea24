import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrisk as rk
from tests.helpers import KEY, close, interpreted, slope, var_and_tvar

slow = pytest.mark.slow


def ceded(x, attachment, limit, share):
    return share * np.clip(x - attachment, 0, limit)


def test_terms_on_a_claim():
    claim, twin = rk.Pareto(3, 100), stats.lomax(3, scale=100)
    for terms in [(50, 200, 0.8), (50, np.inf, 1), (0, 30, 0.5)]:
        layer, kept = rk.Layer(claim, *terms), rk.Retained(claim, *terms)
        close(layer.mean() + kept.mean(), 50, 1e-13)
        close(layer.pmf([0, terms[1] * terms[2]]), [twin.cdf(terms[0]), twin.sf(sum(terms[:2]))])
        squares = lambda u, t=terms: (
            np.array([(y := ceded(twin.isf(u**3), *t)), twin.isf(u**3) - y]) ** 2 * 3 * u * u
        )
        close(
            [layer.moment(2), kept.var() + kept.mean() ** 2],
            integrate.quad_vec(squares, 0, 1, epsrel=1e-11)[0],
            1e-8,
        )
        levels = np.array([0.1, 0.9, 0.999])
        close(layer.ppf(levels) + kept.ppf(levels), twin.ppf(levels), 1e-13)
    assert isinstance(layer, rk.Layer)
    assert repr(kept) == "Retained(Pareto(shape=3, scale=100), attachment=0, limit=30, share=0.5)"


@slow
def test_terms_nest_and_have_slopes():
    claim = rk.Pareto(0.8, 100)
    twice, once = rk.Layer(rk.Retained(claim, 0, 30), 20, 100), rk.Layer(claim, 50, 100)
    close(twice.cdf([0, 40, 99, 100]), once.cdf([0, 40, 99, 100]))
    close([twice.mean(), twice.var(), twice.cgf(0.01)], [once.mean(), once.var(), once.cgf(0.01)])
    close(
        rk.ProportionalHazard(0.5)(twice),
        integrate.quad(lambda x: (1 + x / 100) ** -0.4, 50, 150)[0],
    )
    slopes = jax.grad(lambda terms: rk.Layer(claim, *terms).mean())((50.0, 100.0, 1.0))
    close(slopes, [claim.sf(150) - claim.sf(50), claim.sf(150), once.mean()])
    close(
        jax.grad(lambda share: rk.Retained(rk.Exponential(1), 1, 2, share).mean())(1.0),
        np.exp(-3) - np.exp(-1),
    )
    assert rk.Layer(claim, 50).mean() == np.inf


@slow
def test_layered_claims_keep_their_atoms_and_their_slopes():
    def year(attachment, limit):
        return rk.Compound(rk.Poisson(2), rk.Layer(rk.Exponential(0.01), attachment, limit))

    full, partial = 2 * np.exp(-1.5), 2 * (np.exp(-0.5) - np.exp(-1.5))
    close(
        rk.aggregate(year(50, 100)).pmf([0, 100, 200]),
        np.exp(-partial) * stats.poisson(full).pmf([0, 1, 2]),
        1e-8,
    )
    capital = lambda *terms: rk.TVaR(0.99)(rk.aggregate(year(*terms), rk.Grid(1 / 16, 2**14)))
    expected = (
        slope(lambda a: capital(a, 100), 50, 1e-2),
        slope(lambda x: capital(50, x), 100, 1e-2),
    )
    close(jax.grad(capital, (0, 1))(50.0, 100.0), expected, 1e-3)


@slow
@pytest.mark.parametrize("kind", [rk.Layer, rk.Retained])
def test_terms_on_a_total_against_the_closed_form(kind):
    gross = rk.Compound(rk.Poisson(20), rk.Gamma(2, 0.1))
    exact, levels = rk.closed_form(gross), np.array([0.6, 0.9, 0.999])
    for terms in [(380, 200, 0.7), (400, np.inf, 1)]:
        model, x = kind(gross, *terms), np.asarray(exact.ppf(levels))
        price = terms[2] * (exact.stop_loss(terms[0]) - exact.stop_loss(sum(terms[:2])))
        mean, quantiles = (
            (price, ceded(x, *terms)) if kind is rk.Layer else (400 - price, x - ceded(x, *terms))
        )
        losses = rk.aggregate(model)
        close([model.mean(), losses.mean()], mean, 1e-5)
        close(losses.ppf(levels), quantiles, 1e-4)
        paths = np.asarray(model.sample(KEY, 10**6))
        close([paths.mean(), paths.var()], [model.mean(), model.var()], 0.01)
    sign = 1 if kind is rk.Layer else -1
    expected = sign * np.array([exact.sf(600) - exact.sf(400), exact.sf(600)])
    close(interpreted(jax.grad(lambda x: kind(gross, *x).mean()))((400.0, 200.0)), expected, 1e-4)
    on_grid = lambda terms: rk.aggregate(kind(gross, *terms), rk.Grid(1 / 8, 2**13)).mean()
    close(interpreted(jax.grad(on_grid))((400.0, 200.0)), expected, 1e-4)


@slow
def test_terms_on_a_discrete_total_are_exact():
    gross, k = rk.Compound(rk.Poisson(6), rk.Discrete([100], [1])), np.arange(60)
    losses = rk.aggregate(rk.Layer(gross, 450, 300, 0.5))
    amounts, probs = ceded(100 * k, 450, 300, 0.5), stats.poisson(6).pmf(k)
    close(
        losses.pmf([0, 25, 75, 150]), [probs[amounts == x].sum() for x in (0, 25, 75, 150)], 1e-10
    )
    close(rk.TVaR(0.6)(losses), var_and_tvar(amounts, probs, 0.6)[1], 1e-10)


@slow
def test_a_layer_that_ends_beyond_the_grid_keeps_its_mean():
    claim = rk.Pareto(1.2, 1)
    losses = rk.aggregate(rk.Layer(rk.Portfolio([claim]), 2, 1e5), rk.Grid(1 / 16, 1024))
    close(losses.mean(), rk.Layer(claim, 2, 1e5).mean(), 1e-6)


def test_a_compiled_far_tail_has_no_noise_from_the_pieces_below_it():
    x = np.linspace(60, 130, 4096)
    sf = jax.jit(lambda mu: rk.Retained(rk.Lognormal(mu, 0.47), 1, 2).sf(x))
    for mu in np.linspace(0.5, 0.6, 20):
        close(sf(mu), stats.lognorm(0.47, scale=np.exp(mu)).sf(x + 2))
