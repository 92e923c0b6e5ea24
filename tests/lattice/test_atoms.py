"""Atoms of the total, when some amounts do not lie on the grid."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import close


def by_panjer(rate, masses, count):
    totals = [np.exp(rate * (masses[0] - 1))]
    for k in range(1, count):
        totals.append(rate / k * sum(j * masses[j] * totals[k - j] for j in range(1, k + 1)))
    return totals


@pytest.mark.parametrize(
    "law", [rk.Weibull(1.5, 2), rk.Exponential(0.5), rk.Pareto(2, 3)], ids=repr
)
def test_a_discretised_claim_gives_a_total_with_atoms(law):
    claim = rk.discretize(law, rk.Grid(1, 32))
    total, k = rk.aggregate(rk.Compound(rk.Poisson(3), claim)), np.arange(32)
    close(total.pmf(k), by_panjer(3, np.asarray(claim.pmf(k)), 32), 1e-8, 1e-13)


def test_pmf_warns_of_the_atoms_that_it_misses():
    total = rk.aggregate(
        rk.Compound(rk.Poisson(1), rk.Discrete([1, 12.5], [0.5, 0.5])), rk.Grid(1, 256)
    )
    close(total.pmf([0, 1, 1.5, 2]), np.exp(-1) * np.array([1, 0.5, 0, 0.125]), 1e-9, 1e-15)
    for x in 12.5, 25:
        with pytest.warns(rk.AccuracyWarning, match=r"12\.5 is not on the grid"):
            total.pmf(x)


@pytest.mark.parametrize("step", [6.7, 13.1, 29.3])
def test_the_error_estimate_sees_a_quantile_on_a_rounded_atom(step):
    amounts, rates = np.array([1234.56, 9876.54]), np.array([1.4, 0.6])
    model = rk.Compound(rk.Poisson(2), rk.Discrete(amounts, rates / 2))
    total, counts = rk.aggregate(model, rk.Grid(step, 2**14)), np.indices((30, 30)).reshape(2, -1).T
    order, levels = np.argsort(counts @ amounts), np.linspace(0.5, 0.99, 200)
    cdf = stats.poisson.pmf(counts, rates).prod(axis=1)[order].cumsum()
    worst = np.abs(
        total.ppf(levels) / (counts @ amounts)[order][cdf.searchsorted(levels)] - 1
    ).max()
    assert worst / 2 < total.diagnostics.error < 3 * worst


@pytest.mark.slow
def test_under_a_copula_an_atom_off_the_grid_has_the_slope_of_its_share():
    def losses(amount):
        lines = [rk.Exponential(1), rk.Discrete([0, amount], [0.6, 0.4])]
        book = rk.Portfolio(lines, rk.Archimedean(rk.Clayton(3), 2))
        return rk.aggregate(book, rk.Grid(1 / 32, 1024))

    slope = jax.grad(lambda amount: rk.TVaR(0.95)(losses(amount)))
    close(slope(2.005), rk.allocate(rk.TVaR(0.95), losses(2.0))[1] / 2, 1e-3)
