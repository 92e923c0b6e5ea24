import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import jaxrisk as rk
from tests.helpers import close, slope
from tests.references import PoissonGamma

HEAVY = rk.Compound(rk.Poisson(100), rk.Lognormal(0, 2))
HEAVY_VAR, HEAVY_TVAR = 5853.06, 9470.707  # at 0.999, from far finer grids in other code
CLAIM = rk.Discrete([1, 2, 5], [0.5, 0.3, 0.2])
both_methods = pytest.mark.parametrize("method", ["fft", "recursion"])


def by_convolution(count, claim, size):
    total, power = np.zeros(size), np.eye(size)[0]
    for weight in count.pmf(np.arange(size)):
        total, power = total + weight * power, np.convolve(power, claim)[:size]
    return total


@both_methods
@pytest.mark.parametrize(
    ("count", "twin"),
    [
        (rk.Poisson(4), stats.poisson(4)),
        (rk.NegativeBinomial(0.5, 0.3), stats.nbinom(0.5, 0.3)),
        (rk.Binomial(30, 0.2), stats.binom(30, 0.2)),
        (rk.Binomial(40, 0.99), stats.binom(40, 0.99)),  # where the plain recursion blows up
        (rk.Binomial(7, 1), stats.binom(7, 1)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_discrete_totals_are_exact(method, count, twin):
    losses = rk.aggregate(rk.Compound(count, CLAIM), rk.Grid(1, 512), method=method)
    close(losses.probs[:-1], by_convolution(twin, [0, 0.5, 0.3, 0, 0, 0.2], 512), 0, 2e-15)
    assert losses.diagnostics.error == 0


def test_de_pril_shifts_a_law_with_no_mass_at_zero():
    model = rk.Compound(rk.Binomial(20, 1), rk.Discrete([3, 4, 5], [0.64, 0.32, 0.04]))
    losses = rk.aggregate(model, rk.Grid(1, 512), method="recursion")
    close(losses.probs[:-1], stats.binom(40, 0.2).pmf(np.arange(512) - 60), 0, 1e-15)


def test_recursion_keeps_the_digits_of_tiny_probabilities():
    model = rk.Compound(rk.Poisson(2000), rk.Discrete([0, 1], [0.5, 0.5]))
    k = np.array([200, 1000, 2000])
    close(
        rk.aggregate(model, rk.Grid(1, 2048), method="recursion").pmf(k),
        stats.poisson(1000).pmf(k),
        1e-10,
    )


@both_methods
def test_bounding_rules_match_the_textbook(method):  # Marceau 2018, example 11.41
    model = rk.Compound(rk.Poisson(2.5), rk.Pareto(3, 10))
    losses = rk.aggregate(model, rk.Grid(0.25, 4096, "upper"), method=method)
    close(losses.cdf([0, 1, 10, 50]), [0.0981264, 0.1607132, 0.5857145, 0.9749184], 0, 2e-7)
    close(losses.ppf([0.5, 0.95, 0.995]), [7.75, 38.75, 85.25])


@both_methods
def test_independent_lines_add(method):
    losses = rk.aggregate(rk.Portfolio([rk.Poisson(2), rk.Poisson(3.5)]), method=method)
    k = np.arange(30)
    close(losses.pmf(k), stats.poisson(5.5).pmf(k), 0, 1e-15)
    close(
        losses.parts[:30], np.outer(k * stats.poisson(5.5).pmf(k), [2 / 5.5, 3.5 / 5.5]), 0, 1e-14
    )


@pytest.mark.slow
def test_a_short_grid_keeps_its_tail_and_says_where_it_ends():
    losses = rk.aggregate(HEAVY, rk.Grid(1 / 8, 2**16))
    close([rk.VaR(0.999)(losses), rk.TVaR(0.999)(losses)], [HEAVY_VAR, HEAVY_TVAR], 1e-6)
    close(
        [losses.probs.sum(), losses.mean(), losses.var()], [1, 100 * np.e**2, 100 * np.e**8], 1e-12
    )
    noise = 1e-7 * np.sqrt(losses.probs[-1])  # in a probability, as the docs state it
    close(losses.parts[:, 0], losses.values * losses.probs, 0, float(noise * losses.values[-1]))
    found = losses.diagnostics
    assert (found.step, found.size) == (1 / 8, 2**16)
    assert 4e-4 < found.mass_beyond < 5e-4
    assert 0 < found.error < 1e-5
    beyond = [
        rk.VaR(0.9999),
        rk.TVaR(0.9999),
        rk.ProportionalHazard(0.8),
        lambda x: x.sf(9000),
        lambda x: x.moment(3),
    ]
    for ask in beyond:
        with pytest.warns(rk.AccuracyWarning, match="beyond the grid"):
            ask(losses)
    assert np.isnan(jax.jit(lambda losses: rk.VaR(0.9999)(losses))(losses))


def test_a_grid_far_too_short_wraps_nothing():
    losses = rk.aggregate(HEAVY, rk.Grid(1 / 1024, 2**16))
    close([losses.probs[-1], losses.values[-1]], [1, 100 * np.e**2], 1e-7)
    assert losses.diagnostics.error == np.inf


@pytest.mark.parametrize("rule", ["mean", "round"])
def test_a_step_far_too_coarse_warns(rule):
    with pytest.warns(rk.AccuracyWarning, match="too coarse"):
        rk.aggregate(rk.Compound(rk.Poisson(1000), rk.Gamma(1, 1)), rk.Grid(4, 4096, rule))


def test_cdf_is_interpolated_and_the_atom_at_zero_stays():
    losses, twin = rk.aggregate(rk.Compound(rk.Poisson(1), rk.Gamma(2, 1))), PoissonGamma(1, 2, 1)
    x = np.array([0, 1e-4, 0.3337, 4.1234, 20.5])
    close(losses.sf(x), [twin.sf(x) for x in x], 1e-5)
    close(
        [losses.pmf(0), losses.pmf(1), losses.cdf(-1e-9), losses.ppf(0.36)],
        [np.exp(-1), 0, 0, 0],
        1e-12,
    )
    close(losses.ppf(losses.cdf(x[2:])), x[2:], 1e-8)
    close(losses.pdf(4.1234), -slope(twin.sf, 4.1234), 1e-3)
    close(losses.stop_loss(x) + losses.limited_mean(x), 2, 1e-12)
    close(losses.stop_loss(twin.var_and_tvar(0.9)[0]), 0.1 * np.diff(twin.var_and_tvar(0.9)), 1e-5)


@pytest.mark.slow
def test_atoms_beside_a_continuous_part_stay_atoms():
    book = rk.Portfolio(
        [rk.Binomial(3, 0.5).scaled(0.7), rk.Compound(rk.Poisson(0.2), rk.Exponential(1))]
    )
    losses, at = rk.aggregate(book), 0.7 * np.arange(4)
    close(losses.pmf(at), np.exp(-0.2) * np.array([1, 3, 3, 1]) / 8, 1e-9)
    close(losses.cdf(at) - losses.cdf(at - 1e-9), losses.pmf(at), 1e-7)
    close(losses.ppf([0.3, 0.7]), [0.7, 1.4], 1e-12)


@pytest.mark.slow
def test_an_infinite_mean_leaves_var_and_the_other_lines_finite():
    losses = rk.aggregate(rk.Portfolio([rk.Pareto(0.8, 1), rk.Exponential(1e6)]), level=0.99)
    close(rk.VaR(0.99)(losses), stats.lomax(0.8).ppf(0.99), 1e-4)
    close([losses.mean(), losses.var(), rk.TVaR(0.9)(losses), rk.DualPower(2)(losses)], np.inf)
    close(rk.allocate(rk.TVaR(0.9), losses), [np.inf, 1e-6], 1e-2)
    close(rk.allocate(rk.VaR(0.9), losses).sum(), rk.VaR(0.9)(losses))


@pytest.mark.slow
def test_scaled_losses():
    losses = rk.aggregate(rk.Portfolio([rk.Poisson(2), rk.Poisson(3.5)]))
    for risk in (rk.TVaR(0.9), rk.StdDev()):
        close(rk.allocate(risk, losses.scaled(0.1)), 0.1 * rk.allocate(risk, losses))
    close(losses.scaled(0.1).pmf(0.3), losses.pmf(3))


@pytest.mark.slow
def test_a_table_can_be_a_line_of_another_model():
    losses = rk.aggregate(rk.Portfolio([rk.aggregate(rk.Poisson(2)), rk.Poisson(1)]))
    close(losses.pmf(np.arange(9)), stats.poisson(3).pmf(np.arange(9)))
    with pytest.warns(rk.AccuracyWarning, match="far tail"):
        rk.Portfolio([rk.aggregate(HEAVY, rk.Grid(1 / 8, 2**16))])


@pytest.mark.slow
def test_gradients_match_the_gamma_mixture():
    def tail(parameters):
        rate, shape, claim_rate = parameters
        losses = rk.aggregate(
            rk.Compound(rk.Poisson(rate), rk.Gamma(shape, claim_rate)), rk.Grid(1 / 8, 2**14)
        )
        return jnp.stack([rk.VaR(0.99)(losses), rk.TVaR(0.99)(losses)])

    at = np.array([20, 2, 0.1])
    want = [
        slope(
            lambda x, i=i: PoissonGamma(*np.where(np.arange(3) == i, x, at)).var_and_tvar(0.99),
            at[i],
            1e-4,
        )
        for i in range(3)
    ]
    close(jax.jit(jax.jacrev(tail))(at).T, want, 5e-4)


@pytest.mark.slow
def test_grad_alone_can_choose_its_own_grid():
    tail = lambda rate: rk.TVaR(0.99)(
        rk.aggregate(rk.Compound(rk.Poisson(5), rk.Exponential(rate)))
    )
    close(jax.grad(tail)(2.0), -tail(2.0) / 2, 1e-5)


@pytest.mark.slow
def test_shares_are_differentiable_in_every_parameter_and_batch():
    def shares(x):
        lines = [
            rk.Compound(rk.NegativeBinomial(x[0], x[1]), rk.Lognormal(x[2], x[3])),
            rk.Compound(rk.Binomial(9, x[4]), rk.Pareto(x[5], x[6])),
            rk.Discrete([0, x[7]], [1 - x[8], x[8]]),
        ]
        return rk.allocate(rk.TVaR(x[9]), rk.aggregate(rk.Portfolio(lines), rk.Grid(1 / 32, 4096)))

    at = np.array([3, 0.4, 0.2, 0.6, 0.3, 2.5, 3, 4.321, 0.3, 0.95])
    steps = 1e-6 * at
    steps[7] = 1 / 32  # a smaller one would see how the atom is rounded
    moved = at + np.concatenate([np.diag(steps), -np.diag(steps)])
    up, down = np.split(np.asarray(jax.jit(jax.vmap(shares))(moved)), 2)
    close(jax.jit(jax.jacrev(shares))(at).T, (up - down) / (2 * steps[:, None]), 1e-4, 1e-5)


@pytest.mark.slow
def test_moving_an_atom_off_its_grid_point_has_the_right_gradient():
    def measures(unit):
        book = rk.Portfolio(
            [rk.Compound(rk.Poisson(3), CLAIM.scaled(unit)), rk.Binomial(4, 0.5).scaled(unit)]
        )
        losses = rk.aggregate(book, rk.Grid(1, 128))
        return jnp.append(
            rk.allocate(rk.TVaR(0.9), losses), jnp.stack([rk.VaR(0.9)(losses), losses.mean()])
        )

    value, change = jax.jit(lambda: jax.jvp(measures, (2.0,), (2.0,)))()
    close(change, value, 1e-9)


def test_var_under_a_bounding_rule_refuses_a_gradient():
    quantile = lambda rate: rk.VaR(0.9)(
        rk.aggregate(rk.Exponential(rate), rk.Grid(0.1, 128, "upper"))
    )
    with pytest.raises(TypeError, match="mean rule"):
        jax.jit(jax.grad(quantile))(1.0)


@pytest.mark.slow
def test_gradient_of_a_batch():
    tail = lambda rate: rk.TVaR(0.9)(rk.aggregate(rk.Exponential(rate), rk.Grid(0.002, 4096)))
    rates = np.array([1.0, 2.0, 3.0])
    close(
        jax.jit(jax.grad(lambda r: jax.vmap(tail)(r).sum()))(rates),
        -(1 + np.log(10)) / rates**2,
        1e-5,
    )


@pytest.mark.slow
def test_gradient_at_a_certain_count():
    tail = lambda p: rk.TVaR(0.9)(
        rk.aggregate(rk.Compound(rk.Binomial(1, p), rk.Exponential(1)), rk.Grid(0.002, 4096))
    )
    close(jax.jit(jax.grad(tail))(1.0), 1, 1e-5)  # TVaR is 1 + log(10 p)


@pytest.mark.slow
def test_var_shares_have_a_gradient_but_var_has_no_second_derivative():
    engine = lambda shape: rk.aggregate(
        rk.Portfolio([rk.Gamma(shape, 1), rk.Gamma(2, 1)]), rk.Grid(1 / 128, 4096)
    )
    exact = lambda shape: np.array([shape, 2]) / (shape + 2) * stats.gamma(shape + 2).ppf(0.9)
    close(
        jax.jit(jax.jacrev(lambda x: rk.allocate(rk.VaR(0.9), engine(x))))(3.0),
        slope(exact, 3.0),
        0,
        1e-3,
    )
    with pytest.raises(TypeError, match="second derivative"):
        jax.jit(jax.hessian(lambda x: rk.VaR(0.9)(engine(x))))(3.0)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [6.0, 6.3, 20.0])
def test_the_second_derivative_of_tvar_wherever_var_falls_in_its_row(rate):
    def by_series(rate):
        chances = stats.poisson(rate).pmf(counts := np.arange(1, 200))
        var = brentq(lambda x: chances @ stats.gamma(2 * counts).sf(x) - 0.01, 1, 500, xtol=1e-13)
        return 100 * chances @ (2 * counts * stats.gamma(2 * counts + 1).sf(var))

    tvar = lambda x: rk.TVaR(0.99)(rk.aggregate(rk.Compound(rk.Poisson(x), rk.Gamma(2, 1))))
    expected = np.diff([by_series(rate + step) for step in (-0.01, 0, 0.01)], 2)[0] / 1e-4
    close(jax.hessian(tvar)(rate), expected, 2e-4)
