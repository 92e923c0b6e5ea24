"""Treaties by line and in turn, against their definitions applied to each year's events."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag

import jaxrisk as rk
from tests.helpers import KEY, close, slope
from tests.models.years.by_hand import random_programme, random_years, settled

slow = lambda *values: [pytest.param(x, marks=pytest.mark.slow) for x in values]


@pytest.mark.parametrize("seed", [0, 1, *slow(2, 3, 4, 5)])
def test_a_table_s_years_are_listed_under_any_programme(seed):
    random = np.random.default_rng(seed)
    table, years = random_years(random, ["a", "b"])
    cover, placements = random_programme(random, table)
    net, paid, premiums, largest = map(
        np.array, zip(*(settled(x, table.lines, placements) for x in years), strict=True)
    )
    close(cover.net_cost.means(), np.c_[net, premiums].mean(axis=0))
    firsts = np.array([x.premium for x in cover.treaties.values()])
    close(cover.premiums(), paid.mean(axis=0) / premiums.mean(axis=0) * firsts, atol=1e-12)
    worst = np.argsort(net.sum(axis=1))[-3:]
    close(rk.allocate(rk.TVaR(0.75), rk.aggregate(cover.net)), net[worst].mean(axis=0))
    close(rk.largest_claim(cover.net).mean(), largest.mean())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_each_tied_path_is_settled_on_its_own_claims(seed):
    """The gross tells which year of each table a path has."""
    random = np.random.default_rng(seed)
    (first, own), (second, other) = random_years(random, ["a", "b"]), random_years(random, ["a"])
    copula = rk.Archimedean(rk.Gumbel(2), 2) if seed else None
    book = rk.Portfolio({"x": first, "y": second}, copula, by_line=True)
    cover, placements = random_programme(random, book)
    year = lambda years, total: min(years, key=lambda events: abs(events.sum() - total))
    gross, drawn = (np.asarray(x.sample(KEY, 300)) for x in (book, cover.net_cost))
    for path, found in zip(gross, drawn, strict=True):
        events = block_diag(year(own, path[:2].sum()), year(other, path[2]))
        net, _, premiums, _ = settled(events, book.lines, placements)
        close(found, np.r_[net, premiums], atol=1e-9)


def two_lines(**options):
    fire = rk.Compound(rk.Poisson(2), rk.Discrete([1, 4, 12], [0.6, 0.3, 0.1]))
    motor = rk.Compound(rk.Poisson(3), rk.Discrete([1, 2, 9], [0.7, 0.25, 0.05]))
    return rk.Portfolio({"fire": fire, "motor": motor}, **options)


@slow
def test_means_and_premiums_need_no_copula_if_each_treaty_has_its_own_class():
    layers = {
        "fire": rk.Treaty(4, 8, reinstatements=[], lines=["fire"]),
        "motor": rk.Treaty(4, 5, lines=["motor"]),
    }
    cover = rk.Reinsured(two_lines(copula=rk.Archimedean(rk.Gumbel(2), 2)), layers)
    paid = np.array([-8 * np.expm1(-0.2), 0.75])
    close([*cover.premiums(), *cover.net.means()], [*paid, *([6, 4.95] - paid)], 1e-8)
    with pytest.raises(ValueError, match=r"a copula on the gross.*use simulate"):
        rk.aggregate(cover.net)
    with pytest.raises(ValueError, match=r"use premiums\(key, paths\)"):
        cover.then([rk.Treaty(20, 5, basis="period")]).premiums()


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda book: rk.Reinsured(book, [rk.Treaty(3, 6, reinstatements=[0], lines=["fire"])]),
        lambda book: (
            rk.Reinsured(book, [rk.Treaty(0, np.inf, share=0.5)]).then([rk.Treaty(1, 2)]).net
        ),
        lambda book: rk.Reinsured(book, [rk.Treaty(15, 10, basis="period")]).net,
        lambda book: rk.Reinsured(book, [rk.Treaty(1, 5, franchise=3, premium=2)]).net_cost,
        lambda book: rk.Reinsured(book.scaled({"fire": 2}), [rk.Treaty(4, 9, lines="fire")]).net,
    ],
    ids=["one line", "in turn", "stop-loss", "franchise", "scaled"],
)
def test_the_engines_agree_on_independent_lines(build, tmp_path):
    model, tail = build(two_lines()), rk.TVaR(0.95)
    exact, paths = rk.aggregate(model), rk.simulate(model, KEY, 10**6)
    assert exact.lines == paths.lines == model.lines
    errors = np.asarray(rk.standard_error(tail, paths, by_line=True))
    assert np.all(np.abs(rk.allocate(tail, exact) - rk.allocate(tail, paths)) <= 4 * errors + 1e-6)
    close(model.means(), exact.means(), 1e-4)
    rk.save(exact, tmp_path / "exact")
    close(rk.allocate(tail, rk.load(tmp_path / "exact")), rk.allocate(tail, exact), 1e-6)


def test_a_franchise_has_an_exact_mean_and_no_simulated_slope():
    def ceded(mu):
        claims = rk.Compound(rk.Poisson(1), rk.Lognormal(mu, 1))
        return rk.Reinsured(claims, [rk.Treaty(0, np.inf, franchise=2)]).ceded

    close(ceded(0.0).mean(), np.exp(0.5) * stats.norm.sf(np.log(2) - 1))
    with pytest.raises(TypeError, match=r"gradient refused.*franchise"):
        jax.grad(lambda mu: rk.simulate(ceded(mu), KEY, 100).mean())(0.0)


@pytest.mark.slow
def test_a_stop_loss_leaves_claims_and_not_one_total():
    three = rk.Compound(rk.Discrete([3], [1]), rk.Discrete([10], [1]))
    cover = rk.Reinsured(three, {"stop": rk.Treaty(27, 3, basis="period")})
    both = cover.then({"xl": rk.Treaty(8, 100)})
    close(both.ceded.sample(KEY, 1)[0], [3, 3])
    close(rk.largest_claim(cover.net, paths=1000).mean(), 9)
    for exact in both.ceded.means, both.premiums, lambda: rk.aggregate(both.net):
        with pytest.raises(ValueError, match=r"simulate|key, paths"):
            exact()
    close(cover.then([rk.Treaty(0, np.inf, share=0.5)]).means(), [13.5, 3, 13.5])
    close(rk.aggregate(cover.net.scaled(2)).mean(), 54)


def test_a_stop_loss_from_zero_pays_nothing_on_a_gain():
    book = rk.Portfolio({"reserves": rk.Losses.from_sample([-6, 2])})
    cover = rk.Reinsured(book, [rk.Treaty(0, np.inf, basis="period")])
    assert set(np.asarray(cover.ceded.sample(KEY, 50)).ravel()) == {0, 2}


@pytest.mark.parametrize("length", [1000, 3000])
def test_weights_in_single_precision_give_the_years_of_even_ones(length):
    years, weights = np.arange(100), np.full(100, 1 / length, np.float32)
    losses = rk.aggregate(rk.YearTable(years, 1.0 + years, weights=weights))
    assert rk.VaR(1 - 3 / length)(losses) == 97


@pytest.mark.parametrize(
    "years", [pd.Series([1, "a", 1]), pd.MultiIndex.from_tuples([(1, 1), (1, 2), (1, 1)])]
)
def test_years_may_have_any_labels(years):
    assert rk.VaR(0.9)(rk.aggregate(rk.YearTable(years, [1, 2, 4], 3))) == 5


def test_a_quota_share_takes_its_part_of_a_gain():
    result = rk.Portfolio({"a": rk.Discrete([4], [1])}).shifted({"a": -10})
    close(rk.Reinsured(result, [rk.Treaty(0, np.inf, share=0.25)]).sample(KEY, 1), [[-4.5, -1.5]])


@pytest.mark.slow
def test_the_largest_claim_of_a_net_under_aggregate_terms_is_simulated():
    """Two claims of 100 share one limit of 50, and a single one has it all."""
    claims = rk.Compound(rk.Discrete([1, 2], [0.5, 0.5]), rk.Discrete([100], [1]))
    net = rk.Reinsured(claims, [rk.Treaty(20, 50, reinstatements=[])]).net
    close(rk.largest_claim(net).pmf([50, 75]), [0.5, 0.5], 0.01)


@slow
def test_a_table_s_exact_figures_have_slopes_in_the_terms():
    table, _ = random_years(np.random.default_rng(0), ["a"])

    def risk(attachment):
        cover = rk.Reinsured(table, [rk.Treaty(attachment, 2, reinstatements=[1])])
        return rk.TVaR(0.5)(rk.aggregate(cover.then([rk.Treaty(1, 1)]).net))

    close(jax.grad(risk)(1.3), slope(risk, 1.3), 1e-6)


def test_weights_leave_a_year_with_no_loss(tmp_path):
    rows = pd.DataFrame({"year": ["b", "a", "b"], "loss": [1, 10, 2], "chance": [0.5, 0.2, 0.5]})
    rk.save(rk.YearTable(rows.year, rows.loss, weights=rows.chance), tmp_path / "table")
    losses = rk.aggregate(table := rk.load(tmp_path / "table"))
    close(losses.pmf([0, 3, 10]), [0.3, 0.5, 0.2])
    close(rk.simulate(table, KEY, 10**5, tail=True).mean(), 3.5, 0.02)
    with pytest.raises(TypeError, match="needs simulated losses"):
        rk.standard_error(rk.Mean(), losses)


MIXED = lambda: rk.Portfolio({"small": rk.Gamma(2, 1), "large": two_lines()}, by_line=True)
LAYER = lambda **terms: rk.Treaty(1, 2, **terms)


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda: rk.Reinsured(MIXED(), [LAYER(lines=["wind"])]), ValueError, "'wind', but the"),
        (lambda: rk.Reinsured(MIXED(), [LAYER()]), TypeError, r"line \('small',\).*no single"),
        (lambda: rk.Reinsured(two_lines().map(dict), [LAYER()]), TypeError, "no single claims"),
        (lambda: rk.Reinsured(two_lines(), [LAYER()]).net_cost, ValueError, "'treaty 0' has none"),
        (lambda: rk.Reinsured(two_lines(), [LAYER(), LAYER(basis="period")]), ValueError, ".then"),
        (lambda: rk.Reinsured(two_lines(), [LAYER(), LAYER(lines="fire")]), ValueError, "'fire'"),
        (lambda: rk.Reinsured(two_lines(), {1: LAYER()}).then({1: LAYER()}), ValueError, "already"),
        (lambda: LAYER(basis="year"), ValueError, "'claim' or 'period'"),
        (lambda: LAYER(lines=[]), ValueError, "list of names"),
        (lambda: rk.YearTable([1, 2, 3], [1, 1, 1], 2), ValueError, "3 distinct years"),
        (lambda: rk.YearTable([1, 2], [1, 1]), ValueError, "either length"),
        (lambda: rk.YearTable([1, 2], [1, 1], weights=[0.6, 0.6]), ValueError, "add to 1.2"),
        (lambda: rk.YearTable([1, 1], [1, 1], weights=[0.1, 0.2]), ValueError, "the year 1 has"),
        (lambda: rk.YearTable([1, np.nan], [1, 1], 5), ValueError, "missing value at row 1"),
        (lambda: rk.YearTable([1, 2], [1, -1], 5), ValueError, "zero or more"),
        (lambda: rk.YearTable([1], [1, 1], 5), ValueError, "each of 2 rows"),
    ],
)
def test_bad_input_names_its_cause(build, error, cause):
    with pytest.raises(error, match=cause):
        build()
