import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrisk as rk
from tests.helpers import close, slope

ERLANGS = rk.MixedErlang([0.3, 0.2, 0.1, 0.15, 0.25], 0.1)


def poisson_gamma(rate, shape, scale):
    """The sf, cdf and stop-loss of a compound total, summed by SciPy."""
    k = np.arange(1, 3 * rate + 400)
    weights, a = stats.poisson.pmf(k, rate), shape * k
    sf = lambda x, more=0: weights * stats.gamma.sf(x, a + more, scale=scale)
    cdf = lambda x: np.exp(-rate) + weights @ stats.gamma.cdf(x, a, scale=scale)
    return lambda x: sf(x).sum(), cdf, lambda x: sf(x, 1) @ a * scale - x * sf(x).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "shape"), [(3, 2), (0.001, np.pi), (40, 0.05), (1e5, 1)])
def test_against_the_series(rate, shape):
    total = rk.closed_form(rk.Compound(rk.Poisson(rate), rk.Gamma(shape, 0.1)))
    sf, cdf, stop_loss = poisson_gamma(rate, shape, 10)
    tails = np.array([0.5 * min(rate, 1), 1e-4, 1e-8, 1e-12])
    x = np.asarray(total.isf(tails))
    close([sf(x) for x in x], tails, 1e-7)
    close(total.stop_loss(x), [stop_loss(x) for x in x], 1e-7)
    if rate > 10:
        close(cdf(float(total.ppf(np.full(4, 1e-9))[0])), 1e-9, 1e-7)


def test_the_atom_at_zero_and_the_far_tail():
    total = rk.closed_form(rk.Compound(rk.Poisson(3), rk.Gamma(2, 0.1)))
    close(total.cdf(np.array([-1, 0, np.inf, 0])), [0, np.exp(-3), 1, np.exp(-3)])
    close(total.ppf(np.array([0, 0.04, np.exp(-3), 1])), [0, 0, 0, np.inf])
    close(rk.Entropic(0.09)(total), 3 * 99 / 0.09)
    with pytest.warns(rk.AccuracyWarning, match="too far in the tail"):
        total.isf(np.full(4, 1e-80))


@pytest.mark.slow
# From ball arithmetic: the average cost of a period, at rate 1 + sqrt(2).
@pytest.mark.parametrize(
    ("alpha", "periods", "var", "tvar", "entropic"),
    [
        (0.99, 100, 86.22708848006245, 88.93551716759735, 70.1228401428497),
        (0.5, 1000, 73.83750781730403, 74.58660212342868, 68.91937709197603),
    ],
)
def test_many_periods(alpha, periods, var, tvar, entropic):
    model = rk.Compound(rk.PoissonMA1(1 + 2**0.5, alpha, periods), ERLANGS)
    average = rk.closed_form(model).scaled(1 / periods)
    measures = rk.VaR(0.99), rk.TVaR(0.99), rk.Entropic(0.05)
    close([measure(average) for measure in measures], [var, tvar, entropic], 1e-10)


@pytest.mark.slow
def test_claims_of_different_rates():
    total = rk.closed_form(
        rk.Portfolio([rk.Gamma(0.5, 1), rk.MixedErlang([0.4, 0.6], 0.3, [0, 2])])
    )
    first, second = stats.gamma(0.5), stats.gamma(2, scale=1 / 0.3)
    both = lambda x: (
        first.sf(x) + integrate.quad(lambda y: first.pdf(y) * second.sf(x - y), 0, x, epsabs=0)[0]
    )
    x = np.array([0.1, 5, 30, 90])
    close(total.sf(x), [0.4 * first.sf(x) + 0.6 * both(x) for x in x], 1e-7)


def test_equal_rates_need_no_whole_step():
    total = rk.closed_form(rk.Portfolio([rk.Gamma(np.pi, 2), rk.Gamma(2 * np.pi, 2)]))
    x = np.array([0.1, 5, 30, 90])
    close(total.sf(x), stats.gamma.sf(2 * x, 3 * np.pi))


@pytest.mark.slow
def test_a_distortion():
    total = rk.closed_form(rk.Compound(rk.Poisson(3), rk.Gamma(2, 0.1)))
    sf = poisson_gamma(3, 2, 10)[0]
    close(
        rk.ProportionalHazard(0.5)(total), integrate.quad(lambda x: sf(x) ** 0.5, 0, 2000)[0], 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_gradients(compiled):
    def ours(parameters):
        rate, shape, scale = parameters
        total = rk.closed_form(rk.Compound(rk.Poisson(rate), rk.Gamma(shape, 1 / scale)))
        return jnp.stack([rk.VaR(0.99)(total), rk.TVaR(0.99)(total)])

    def theirs(parameters):
        sf, _, stop_loss = poisson_gamma(*parameters)
        var = optimize.brentq(lambda x: sf(x) - 0.01, 1, 1e4, xtol=1e-13)
        return np.array([var, var + 100 * stop_loss(var)])

    start, jacobian = np.array([3, 2.2, 10]), jax.jacrev(ours)
    want = [slope(lambda h, unit=unit: theirs(start + h * unit), 0, 1e-4) for unit in np.eye(3)]
    close((jax.jit(jacobian) if compiled else jacobian)(start).T, want, 1e-7)


@pytest.mark.slow
def test_gradient_in_one_of_several_claims():
    def tvar(shape, rate, engine):
        claims = [rk.Gamma(shape, rate), rk.Gamma(2, 0.5)]
        return rk.TVaR(0.99)(engine(rk.Compound(rk.PoissonMA1(2, 0.5, 2), claims)))

    on_a_grid = lambda model: rk.aggregate(model, rk.Grid(0.01, 2**14))
    close(
        *(jax.grad(tvar, (0, 1))(1.5, 0.5, engine) for engine in (rk.closed_form, on_a_grid)), 1e-5
    )


@pytest.mark.parametrize(
    "model",
    [
        rk.Compound(rk.Poisson(2), rk.Lognormal(0, 1)),
        rk.PoissonMA1(2, 0.5, 3),
        rk.Portfolio([rk.Gamma(np.pi, 1), rk.Gamma(1, 1)]),
        rk.Discounted(rk.PoissonProcess(1), rk.Gamma(2, 1), 1, 0.1),
    ],
)
def test_no_closed_form_points_to_aggregate(model):
    with pytest.raises(ValueError, match="aggregate"):
        rk.closed_form(model)
