import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrisk as rk
from tests.helpers import close, slope, var_and_tvar
from tests.references import PoissonGamma

MODEL = rk.Compound(rk.Poisson(4), rk.Gamma(2, 0.5))


def evar_by_search(cgf, level, highest):
    objective = lambda z: (cgf(z) - np.log1p(-level)) / z
    return optimize.minimize_scalar(objective, bounds=(1e-9, highest), options={"xatol": 1e-13}).fun


@pytest.mark.parametrize("level", [0.1, 0.3, 0.5, 0.75, 0.9, 0.95])
def test_var_and_tvar_follow_their_definitions_at_atoms(level):
    sample = np.array([0, 0, 0, 1, 1, 4, 4, 4, 9, 20.0])
    want = var_and_tvar(sample, np.full(10, 0.1), level)
    law = rk.Discrete.from_sample(sample)
    for subject in (sample, list(sample), law, rk.aggregate(law)):
        close([rk.VaR(level)(subject), rk.TVaR(level)(subject)], want, 1e-12)


def test_closed_forms():
    z = stats.norm.ppf(0.99)
    close(rk.TVaR(0.99)(rk.Lognormal(1, 2)), np.exp(3) * stats.norm.cdf(2 - z) / 0.01)
    close(rk.TVaR(0.99)(rk.Exponential(2)), (1 + np.log(100)) / 2)
    close(
        rk.TVaR(0.9)(rk.Poisson(3)),
        var_and_tvar(np.arange(60), stats.poisson(3).pmf(np.arange(60)), 0.9)[1],
    )
    close(
        [rk.Mean()(MODEL), rk.StdDev()(MODEL), rk.Cantelli(0.9)(MODEL)],
        [16, 96**0.5, 16 + 3 * 96**0.5],
    )
    close(rk.Entropic(0.25)(MODEL), 4 * 3 / 0.25)
    close(rk.capital(rk.Cantelli(0.9), MODEL), 3 * 96**0.5)
    close(rk.Entropic(1e-12)([1e3, 3e3]), 2e3 + 5e-7, 1e-14)
    close(rk.Entropic(10)([1e3, 3e3]), 3e3 - np.log(2) / 10, 1e-14)


@pytest.mark.parametrize(
    ("risk", "law", "want"),
    [
        (rk.ProportionalHazard(0.1), rk.Exponential(1e-6), 1e7),
        (rk.ProportionalHazard(0.5), rk.Pareto(3, 10), 20),
        (rk.ProportionalHazard(0.85), rk.Pareto(1.2, 1), 50),
        (rk.ProportionalHazard(0.5), rk.Pareto(2, 1), np.inf),
        (rk.ProportionalHazard(1), rk.Pareto(0.5, 1), np.inf),
        (rk.ProportionalHazard(1), rk.Gamma(0.05, 1), 0.05),
        (rk.ProportionalHazard(0.5), rk.NegativeBinomial(1, 0.01), 0.99**0.5 / (1 - 0.99**0.5)),
        (rk.DualPower(3), rk.Exponential(1), 1 + 1 / 2 + 1 / 3),
        (rk.DualPower(1), rk.Poisson(1e6), 1e6),
        (rk.Wang(0.7), rk.Lognormal(1, 2.5), np.exp(1 + 0.7 * 2.5 + 2.5**2 / 2)),
        (rk.Distortion(lambda v: jnp.minimum(v / 0.05, 1)), rk.Exponential(1), 1 + np.log(20)),
        (rk.Distortion(jnp.square), rk.Pareto(0.8, 1), 1 / 0.6),
    ],
    ids=lambda x: type(x).__name__,
)
def test_distortions_of_distributions(risk, law, want):
    close(risk(law), want, 1e-6)


def test_a_distortion_with_a_jump_warns():
    with pytest.warns(rk.AccuracyWarning, match="jumps"):
        close(rk.Distortion(lambda v: 1.0 * (v > 0.01))(rk.Exponential(1)), np.log(100), 1e-3)


@pytest.mark.slow
def test_tail_heavy_measures_of_a_table_are_not_ruined_by_noise():
    losses, twin = rk.aggregate(MODEL), PoissonGamma(4, 2, 0.5)
    x = np.linspace(0, 600, 6001)
    close(
        rk.ProportionalHazard(0.5)(losses), np.trapezoid(np.sqrt([twin.sf(x) for x in x]), x), 1e-5
    )
    close(rk.Entropic(0.45)(losses), 4 * 99 / 0.45)
    close(rk.EVaR(0.999)(losses), evar_by_search(lambda z: 4 * ((1 - 2 * z) ** -2 - 1), 0.999, 0.5))
    with pytest.warns(rk.AccuracyWarning, match="noise"):
        rk.ProportionalHazard(0.1)(losses)
    bounded = rk.Binomial(10, 0.25)
    close(
        rk.ProportionalHazard(0.1)(rk.aggregate(bounded)),
        np.sum(stats.binom(10, 0.25).sf(np.arange(10)) ** 0.1),
        1e-8,
    )


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_evar(unit):
    sample = np.array([-3, 0, 1, 2, 2, 5, 8.0])
    want = evar_by_search(lambda z: special.logsumexp(z * sample) - np.log(7), 0.6, 20)
    close(rk.EVaR(0.6)(unit * sample), unit * want)
    close(rk.EVaR(0.9)(unit * sample), unit * 8)
    close(rk.EVaR(0.99)(rk.Binomial(3, 0.5).scaled(unit)), unit * 3)
    close(rk.EVaR(0.9)(rk.Discrete([unit], [1])), unit)
    assert rk.EVaR(0.9)(rk.Lognormal(np.log(unit), 0.1)) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "at"),
    [
        (rk.TVaR, 0.9),
        (rk.VaR, 0.9),
        (rk.EVaR, 0.9),
        (rk.Entropic, 0.2),
        (rk.ProportionalHazard, 0.7),
        (rk.Wang, 0.3),
    ],
)
def test_gradients_in_the_measure_and_the_law(make, at):
    measure = lambda x, sigma: make(x)(rk.Exponential(1 / sigma))
    want = [slope(lambda x: measure(x, 1.5), at), slope(lambda sigma: measure(at, sigma), 1.5)]
    close(jax.jit(jax.grad(measure, (0, 1)))(at, 1.5), want, 1e-6)
