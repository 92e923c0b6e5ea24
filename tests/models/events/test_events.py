import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxrisk as rk
from tests.helpers import KEY, close

RATES, MEANS = np.array([0.5, 0.1, 0.02]), np.array([[8.0, 2], [10, 40], [0, 300]])
TOTALS, TAIL, slow = MEANS.sum(axis=1), rk.TVaR(0.99), pytest.mark.slow


@pytest.mark.slow
def test_certain_events_are_independent_poisson_lines():
    table = rk.EventTable(RATES, pd.DataFrame(MEANS, columns=["homes", "shops"]))
    apart = rk.aggregate(rk.Portfolio(list(map(rk.Compound, map(rk.Poisson, RATES), sure(TOTALS)))))
    assert table.lines == ("homes", "shops")
    close(rk.allocate(TAIL, rk.aggregate(table)), rk.allocate(TAIL, apart) / TOTALS @ MEANS)
    close(table.cov(), MEANS.T * RATES @ MEANS)
    close(table.skew(), RATES @ TOTALS**3 / (RATES @ TOTALS**2) ** 1.5)
    close(rk.largest_claim(table).cdf([0, 10, 299]), np.exp([-0.62, -0.12, -0.02]))


def sure(amounts):
    return [rk.Discrete([x], [1]) for x in amounts]


@pytest.mark.slow
def test_observed_events_keep_their_lines_through_ties():
    events = np.array([[1.0, 3], [4, 0], [2, 7]])
    model = rk.Compound(rk.Poisson(2), rk.Losses.from_sample(events, [1, 2, 1]), by_line=True)
    close(model.cov(), 2 * events.T * [0.25, 0.5, 0.25] @ events)
    close(np.cov(model.sample(KEY, 200_000).T), model.cov(), 0.03)


@pytest.mark.slow
def test_a_portfolio_as_each_claim():
    claim = rk.Portfolio({"loss": rk.Gamma(2, 1), "costs": rk.Gamma(1, 1)})
    losses = rk.aggregate(rk.Compound(rk.Poisson(3), claim, by_line=True))
    whole = TAIL(rk.closed_form(rk.Compound(rk.Poisson(3), rk.Gamma(3, 1))))
    close(rk.allocate(TAIL, losses), whole * np.array([2, 1]) / 3, 1e-4)


@slow
@pytest.mark.parametrize("maxima", [None, np.array([12.0, 400, 330])], ids=["gamma", "beta"])
def test_uncertain_losses_against_their_own_laws(maxima):
    stds = np.array([4, 70, 0.0])
    if maxima is None:
        laws = [rk.Gamma(m**2 / s**2, m / s**2) for m, s in zip(TOTALS, stds[:2], strict=False)]
    else:
        sizes = (TOTALS * (maxima - TOTALS))[:2] / stds[:2] ** 2 - 1
        laws = map(
            rk.Beta, sizes * (TOTALS / maxima)[:2], sizes * (1 - TOTALS / maxima)[:2], maxima
        )
    book = rk.Portfolio(list(map(rk.Compound, map(rk.Poisson, RATES), [*laws, *sure([300])])))
    table, grid = rk.EventTable(RATES, MEANS, stds, maxima), rk.Grid(1 / 8, 2**14)
    shares = rk.allocate(TAIL, rk.aggregate(book, grid)) / TOTALS @ MEANS
    close(rk.allocate(TAIL, rk.aggregate(table, grid)), shares, 2e-5)
    close(
        [table.var(), table.skew(), table.cgf(1e-3)],
        [book.var(), book.skew(), book.cgf(1e-3)],
        1e-5,
    )
    close(rk.allocate(TAIL, rk.simulate(table, KEY, 4 * 10**6)), shares, 0.02)


@slow
def test_slopes_in_a_tables_rates_and_means():
    cost = lambda rates, means: rk.aggregate(
        rk.EventTable(rates, means), rk.Grid(1, 1024)
    ).stop_loss(0)
    close(jax.jit(jax.grad(cost, (0, 1)))(RATES, TOTALS), [TOTALS, RATES], 1e-7)


@slow
def test_the_largest_of_capped_claims():
    claim = stats.lomax(1.5, scale=10)
    law = rk.largest_claim(
        rk.Compound(rk.NegativeBinomial(2, 0.4), rk.Layer(rk.Pareto(1.5, 10), 0, 1e8))
    )
    sf = lambda x: -np.expm1(-2 * np.log1p(1.5 * claim.sf(x)))
    x = np.array([0, 3, 500, 9e7])
    close(law.sf(x), sf(x), 1e-9)
    close(law.isf(sf(x[1:])), x[1:], 1e-8)
    close(law.pmf([0, 1e8]), [0.16, sf(1e8)], 1e-8)
    close(law.pdf(3.0), 3 * claim.pdf(3) / (1 + 1.5 * claim.sf(3)) ** 3, 1e-8)
    close(
        law.mean(), integrate.quad(lambda z: sf(np.exp(z)) * np.exp(z), -40, np.log(1e8))[0], 1e-6
    )


def test_rows_are_matched_by_label():
    rates, means = pd.Series([1, 0.1], ["gale", "quake"]), pd.Series([500, 2], ["quake", "gale"])
    close(rk.EventTable(rates, means).mean(), 52)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, -1], [1, 2]), "rates.*-1 at row 1"),
        (([1, 1], [1, np.nan]), "means"),
        (([1, 1, 1], [1, 2]), "each of 2 rows"),
        (([1, 1], [1, 2], [0.1, 3], [4, 4]), "spread is too large.*row 1"),
        (([1, 1], [1, 5], [0.1, 0], [4, 4]), "above its maximum"),
        (([1, 1], [0, 2], [1, 1]), "mean of zero"),
        (([1, 1], [1, 2], None, [4, 4]), "need stds"),
        (([1], [[1, 2]], [[2, 1]]), "proportions"),
    ],
)
def test_a_bad_table_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        rk.EventTable(*arguments)


@slow
@pytest.mark.parametrize(("copies", "spread"), [(1, 1e-4), (300, 1e-4), (1, 0.02)])
@pytest.mark.parametrize("is_beta", [False, True])
def test_a_layer_at_nearly_certain_events_of_a_long_table(copies, spread, is_beta):
    means = np.r_[
        np.full(copies, 1e9), np.random.default_rng(0).lognormal(13, 1.5, 70_000 - copies)
    ]
    is_narrow = np.arange(70_000) < copies
    rates, stds = np.where(is_narrow, 0.01 / copies, 1e-5), means * np.where(is_narrow, spread, 0.8)
    maxima = np.where(is_narrow, 1.5, 3) * means
    size = means * (maxima - means) / stds**2 - 1
    a, b = size * means / maxima, size * (1 - means / maxima)

    def stop_loss(d):
        if is_beta:
            tails = (stats.beta.sf(d / maxima, a + k, b) for k in (1, 0))
        else:
            tails = (stats.gamma.sf(d * means / stds**2, (means / stds) ** 2 + k) for k in (1, 0))
        return rates @ (means * next(tails) - d * next(tails))

    table = rk.EventTable(rates, means, stds, maxima if is_beta else None)
    cover = rk.Reinsured(table, [rk.Treaty(1e7, 9e8), rk.Treaty(1e9, 1e9)])
    close(
        cover.premiums(), [stop_loss(1e7) - stop_loss(9.1e8), stop_loss(1e9) - stop_loss(2e9)], 1e-4
    )
