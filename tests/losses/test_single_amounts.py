"""Probabilities at atoms that are off the grid, and near zero."""

import numpy as np
import pytest
from scipy import special, stats

import jaxrisk as rk
from tests.helpers import close

CAP, ODD = 1e6, 7_654_321.5


@pytest.mark.slow
@pytest.mark.parametrize("copula", [None, rk.Archimedean(rk.Gumbel(1), 2)], ids=["alone", "joined"])
def test_atoms_that_share_no_step(copula):
    capped = rk.Compound(rk.Poisson(0.1), rk.Layer(rk.Exponential(1 / 2e6), 0, CAP))
    rare = rk.Compound(rk.Poisson(0.01), rk.Discrete([ODD], [1]))
    losses = rk.aggregate(rk.Portfolio([capped, rare], copula))
    full, none = 0.1 * np.exp(-0.5), np.exp(-0.11)
    amounts = np.array([CAP, 2 * CAP, ODD, ODD + CAP])
    atoms = none * np.array([full, full**2 / 2, 0.01, 0.01 * full])
    close(losses.pmf(amounts), atoms, 1e-6)
    close(losses.sf(amounts * (1 - 1e-10)) - losses.sf(amounts), atoms, 1e-5)
    close(losses.cdf(amounts) + losses.sf(amounts), 1, 1e-12)
    counts = np.arange(1, 20)
    below = stats.poisson.pmf(counts, 0.1) @ special.gammainc(counts, 0.5) * np.exp(-0.01)
    close(losses.sf(CAP), 1 - none - below - atoms[0], 1e-4)
    close(losses.scaled(2).pmf(2 * ODD), atoms[2], 1e-6)


@pytest.mark.slow
def test_terms_and_shifts_keep_the_atoms():
    small, large = 1234.5678, 20111.113
    events = rk.EventTable([1.2, 0.5, 0.1], [small, large, 333333.3333])
    losses, none = rk.aggregate(events, rtol=1e-3), np.exp(-1.8)
    shifted = losses.shifted(100)
    for law, x in [
        (losses.layer(0, 5e4), small),
        (losses.layer(1000, 5e4, 0.5), (small - 1000) / 2),
        (losses.retained(2000, 3e4).scaled(3), 3 * small),
        (shifted.scaled(2).shifted(-50), 2 * small + 150),
    ]:
        close([law.pmf(x), law.cdf(x), law.sf(x)], [1.2 * none, 2.2 * none, 1 - 2.2 * none], 1e-6)
    close(losses.layer(0, small).pmf([0, small, 2 * small]), [none, 1 - none, 0], 1e-6, 1e-12)
    close(losses.layer(small).cdf([-1, 0, np.inf]), [0, 2.2 * none, 1], 1e-6)

    on_total = rk.aggregate(rk.Layer(events, 2000, 30000.5), rtol=1e-3)
    close(on_total.pmf(2 * small - 2000), 0.72 * none, 1e-6)
    close(on_total.cdf(2 * small - 2000 - np.array([0.01, 0])), none * np.array([2.2, 2.92]), 1e-6)
    treaty = rk.Treaty(10000, 50000, aggregate_deductible=5000, reinstatements=[1])
    ceded = rk.aggregate(rk.Reinsured(events, [treaty]).ceded, rtol=1e-2)
    close(ceded.pmf(large - 15000), 0.5 * np.exp(-0.6), 1e-6)


@pytest.mark.slow
def test_within_a_step_of_zero():
    losses = rk.aggregate(rk.Compound(rk.Poisson(0.5), rk.Gamma(0.3, 1)))
    x, counts = losses.diagnostics.step * np.array([1e-6, 0.01, 0.7, 3, 20]), np.arange(1, 30)
    positive = stats.poisson.pmf(counts, 0.5) @ special.gammainc(0.3 * counts[:, None], x)
    close(losses.cdf(x) - np.exp(-0.5), positive, 2e-4)
    close(losses.layer(0, 5).cdf(np.append(0, x)) - np.exp(-0.5), [0, *positive], 2e-4, 1e-12)
    close(losses.shifted(1e-3).cdf(x + 1e-3) - np.exp(-0.5), positive, 2e-4)


def test_a_law_that_is_built_on_losses_keeps_their_quantiles(tmp_path):
    losses = rk.aggregate(rk.Compound(rk.Poisson(3), rk.Gamma(2, 1)))
    levels = np.array([0.3, 0.5, 0.99])
    rk.save(losses.shifted(20), tmp_path / "law")
    for law in losses.shifted(20), rk.load(tmp_path / "law"):
        close(law.ppf(levels) - 20, losses.ppf(levels), 1e-12)
        close(rk.TVaR(0.99)(law) - 20, rk.TVaR(0.99)(losses), 1e-9)
    close(rk.Layer(losses, 2, 100).ppf(levels) + 2, losses.ppf(levels), 1e-12)
