"""Lines under a copula, against sums over every outcome and against closed forms."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrisk as rk
from jaxrisk.models.margins import ListedCounts
from tests.helpers import KEY, close, outcomes_of, shares_by_enumeration, slope, var_and_tvar

Nested, Mixed = rk.Archimedean, rk.CompoundArchimedean
slow = pytest.mark.slow
TAIL = rk.TVaR(0.99)


def binomials(copula):
    chances = np.linspace(0.1, 0.5, copula.dimension)
    book = rk.Portfolio([rk.Binomial(5, p) for p in chances], copula)
    return book, *outcomes_of(copula, [stats.binom(5, p).cdf(np.arange(6)) for p in chances])


def tree(kind, top, middle, bottom):
    return kind(top, [kind(middle, [kind(bottom, [3, 0]), 1]), 2])


FLAT = {
    "Clayton": [Nested(rk.Clayton(theta), 2) for theta in (-1, -0.5, 0, 2, 150)],
    "Frank": [Nested(rk.Frank(theta), 2) for theta in (-30, 1e-9, 20, 400)],
    "Gumbel": [Nested(rk.Gumbel(theta), 4) for theta in (1, 1.01, 3, 50)],
    "Joe": [Nested(rk.Joe(theta), 4) for theta in (1.5, 30)],
    "AMH": [Nested(rk.AMH(theta), 2) for theta in (-1, 0.5, 0.9999)],
    "nested Gumbel": [tree(Nested, *map(rk.Gumbel, x)) for x in ([1.5, 2, 4], [1, 8, 8])],
    "nested Clayton": [tree(Nested, *map(rk.Clayton, x)) for x in ([0.01, 2, 4], [6, 6.1, 12])],
    "nested Frank": [tree(Nested, *map(rk.Frank, x)) for x in ([1, 2, 4], [30, 31, 80])],
    "nested Joe": [tree(Nested, *map(rk.Joe, x)) for x in ([1.1, 2, 3], [4, 5, 10])],
    "compound": [tree(Mixed, rk.Joe(1.5), rk.Frank(4), rk.Gumbel(1.5))],
    "compound gamma": [tree(Mixed, rk.AMH(0.7), rk.Clayton(0.1), rk.Gumbel(2))],
    "Gaussian": [rk.Gaussian([[1, r], [r, 1]]) for r in (-0.9, 0, 0.99)],
    "one factor": [
        rk.Gaussian(np.eye(3)),
        rk.Gaussian(rk.Gaussian.from_loadings([0.3, -0.9, 0.5]).corr),
    ],
    "t": [rk.StudentT([[1, r], [r, 1]], df) for r, df in ((-0.5, 1), (0.8, 4.5), (0, 300))],
    "comonotone": [rk.Comonotone(3)],
}


@pytest.mark.parametrize("name", [x if x == "Frank" else pytest.param(x, marks=slow) for x in FLAT])
def test_totals_and_shares_by_enumeration(name):
    for copula in FLAT[name]:
        book, outcomes, probs = binomials(copula)
        losses, pmf = rk.aggregate(book), np.bincount(outcomes.sum(axis=1), probs)
        close(losses.pmf(np.arange(len(pmf))), pmf, 0, 1e-8)
        close(rk.allocate(TAIL, losses), shares_by_enumeration(outcomes, probs, 0.99), 1e-6)
        parts = [np.bincount(outcomes.sum(axis=1), probs * line) for line in outcomes.T]
        close(np.asarray(losses.parts)[: len(pmf)].T, parts, 0, 5e-8)


@slow
@pytest.mark.parametrize("name", ["Clayton", "nested Gumbel", "Gaussian", "t", "comonotone"])
def test_moments_by_enumeration(name):
    for copula in FLAT[name]:
        book, outcomes, probs = binomials(copula)
        close(book.cov(), np.cov(outcomes.T, aweights=abs(probs), ddof=0), 1e-7, 1e-8)
        t = np.array([-0.5, 0, 0.3, 1])
        close(book.cgf(t), np.log(np.exp(np.outer(t, outcomes.sum(axis=1))) @ probs), 1e-7, 1e-9)


@slow
def test_evar_and_its_shares():
    book, outcomes, probs = binomials(Nested(rk.Frank(5), 3))
    totals, z = outcomes.sum(axis=1), np.linspace(0.1, 3, 200_001)
    values = (
        np.log(np.exp(np.outer(z, np.arange(16))) @ np.bincount(totals, probs)) + np.log(20)
    ) / z
    tilted = probs * np.exp(z[values.argmin()] * totals)
    close(rk.allocate(rk.EVaR(0.95), book), tilted @ outcomes / tilted.sum(), 1e-5)


@slow
def test_eighty_risks():
    """Cossette, Gadoury, Marceau and Mtalai (2017), table 2."""
    groups = [Mixed(rk.AMH(0.2), range(40)), Mixed(rk.AMH(0.1), range(40, 80))]
    lines = [rk.Binomial(10, 0.05 * s + 0.005 * i) for s in (1, 2) for i in range(1, 41)]
    losses = rk.aggregate(rk.Portfolio(lines, Mixed(rk.Frank(np.log(2)), groups)))
    close([rk.TVaR(a)(losses) for a in (0.9, 0.9999)], [214.4829, 293.5822], 0, 1e-4)


def clayton_sum_cdf(theta, first, second, total):
    """The integral over the first line of the second's conditional cdf."""

    def given(u):
        v = second.cdf(total - first.ppf(u))
        return max(u**-theta + v**-theta - 1, 0) ** (-1 / theta - 1) * u ** (-theta - 1) if v else 0

    return integrate.quad(given, 0, first.cdf(total), epsabs=1e-11, limit=200)[0]


@slow
@pytest.mark.parametrize("theta", [-0.4, 3])
def test_continuous_lines(theta):
    book = rk.Portfolio([rk.Gamma(2, 1), rk.Lognormal(0, 0.8)], Nested(rk.Clayton(theta), 2))
    losses = rk.aggregate(book)
    for level in (0.5, 0.999):
        reached = clayton_sum_cdf(
            theta, stats.gamma(2), stats.lognorm(0.8), float(losses.ppf(level))
        )
        close(1 - reached, 1 - level, 1e-4)


@slow
def test_covariance_of_continuous_lines():
    # Hoeffding's formula: under AMH, two exponentials have this series as their covariance.
    for theta in (-0.8, 0.6):
        book = rk.Portfolio([rk.Exponential(1), rk.Exponential(0.5)], Nested(rk.AMH(theta), 2))
        k = np.arange(1, 200)
        close(book.cov()[0, 1], 2 * (theta**k / (k * (k + 1)) ** 2).sum(), 2e-6)


@slow
def test_heavy_tails_that_go_together():
    def cov(shape, theta):
        return rk.Portfolio([rk.Pareto(shape, 1)] * 2, Nested(rk.Gumbel(theta), 2)).cov()[0, 1]

    def joint_less_product(a, b):
        """In Hoeffding's formula, at the amounts exp(a) and exp(b)."""
        sf = [(1 + np.exp(x)) ** -3.0 for x in (a, b)]
        hazards = [-np.log1p(-x) for x in sf]
        gain = 2 * hazards[0] * hazards[1] / (sum(hazards) + np.hypot(*hazards))
        return (1 - sf[0]) * (1 - sf[1]) * np.expm1(gain) * np.exp(a + b)

    x = np.arange(-25, 30, 0.05)
    close(cov(3, 2), joint_less_product(x[:, None], x).sum() * 0.05**2, 1e-5)
    assert cov(1.9, 2) == np.inf
    close(cov(1.9, 1), 0, 0, 1e-6)


@slow
def test_compound_lines_in_both_engines():
    rare = rk.Compound(rk.Poisson(0.5), rk.Lognormal(2, 0.5))
    book = rk.Portfolio(
        [rare, rk.Compound(rk.Poisson(3), rk.Lognormal(0, 1))], Nested(rk.Gumbel(2), 2)
    )
    exact, simulated = rk.aggregate(book), rk.simulate(book, KEY, 10**6)
    close(exact.pmf(0), book.copula.cdf(np.exp([-0.5, -3])), 1e-8)
    close(exact.means(), book.means(), 1e-7)
    close(TAIL(simulated), TAIL(exact), 0, 4 * rk.standard_error(TAIL, simulated))
    close(rk.allocate(TAIL, simulated), rk.allocate(TAIL, exact), 0.02)
    paths = np.asarray(book.sample(KEY, 10**6))
    close((paths == 0).mean(axis=0), np.exp([-0.5, -3]), 0.015)
    close(np.cov(paths.T), book.cov(), 0.015)


@slow
def test_a_line_with_many_claims_is_drawn_with_its_own_spread():
    line = rk.Compound(rk.Poisson(1e5), rk.Exponential(1))
    paths = np.asarray(rk.Portfolio([line, line], Nested(rk.Gumbel(2), 2)).sample(KEY, 10**6))
    levels = np.array([0.01, 0.5, 0.99])
    close(np.quantile(paths[:, 0], levels), rk.closed_form(line).ppf(levels), 1e-4)


@slow
def test_counts_under_a_copula():
    copula, k = Nested(rk.Clayton(2), 2), np.arange(60)
    outcomes, probs = outcomes_of(copula, [stats.poisson(4).cdf(k), stats.nbinom(4, 0.6).cdf(k)])
    counts = rk.Portfolio([rk.Poisson(4), rk.NegativeBinomial(4, 0.6)], copula)
    close(counts.pgf([0.5, 0.9]), probs @ np.prod(np.array([0.5, 0.9]) ** outcomes, axis=1), 1e-8)
    losses = rk.aggregate(rk.Compound(counts, [rk.Discrete([2], [1]), rk.Discrete([3], [1])]))
    close(rk.allocate(TAIL, losses), shares_by_enumeration(outcomes * [2, 3], probs, 0.99), 1e-6)


@slow
def test_gradients_and_batches_in_the_dependence():
    def copula(outer, inner):
        return Nested(rk.Gumbel(outer), [0, Nested(rk.Gumbel(inner), [1, 2])])

    def capital(outer, inner):
        lines = [rk.Binomial(5, p) for p in np.linspace(0.1, 0.5, 3)]
        return TAIL(rk.aggregate(rk.Portfolio(lines, copula(outer, inner)), rk.Grid(1, 16)))

    def enumerated(*thetas):
        _, outcomes, probs = binomials(copula(*thetas))
        return var_and_tvar(outcomes.sum(axis=1), probs, 0.99)[1]

    outers = np.array([1.2, 1.7])
    slopes = jax.jit(jax.vmap(jax.grad(capital, (0, 1)), (0, None)))(outers, 2.0)
    close(slopes[0], [slope(lambda x: enumerated(x, 2), a) for a in outers], 1e-5)
    close(slopes[1], [slope(lambda x, a=a: enumerated(a, x), 2) for a in outers], 1e-5)


@slow
def test_dependence_too_strong_for_the_nodes_warns():
    book, *_ = binomials(tree(Nested, *map(rk.Clayton, [300, 400, 2000])))
    with pytest.warns(rk.AccuracyWarning, match="did not settle"):
        rk.aggregate(book)


@pytest.mark.slow
@pytest.mark.parametrize("turned", [False, True])
def test_moments_of_many_continuous_lines(turned):
    """Given Clayton's gamma frailty V, a line's generator value is exponential with rate V."""
    theta, t, shapes = 2, 0.005, np.arange(2, 8)
    log_v, log_e = np.arange(-150, 4, 0.2)[:, None], np.arange(-35, 4, 0.2)
    over_v = 0.2 * stats.loggamma(1 / theta).pdf(log_v[:, 0])
    over_e = 0.2 * stats.loggamma(1).pdf(log_e)
    log_u = -np.logaddexp(0, log_e - log_v) / theta
    lower, upper = (np.exp(log_u), -np.expm1(log_u))[:: -1 if turned else 1]
    laws = stats.gamma(shapes[:, None, None], scale=10)
    amounts = np.where(lower < upper, laws.ppf(lower), laws.isf(upper))

    copula = Nested(rk.Clayton(theta), len(shapes))
    lines = [rk.Gamma(shape, 0.1) for shape in shapes]
    book = rk.Portfolio(lines, rk.Survival(copula) if turned else copula)
    close(book.cgf(t), np.log(over_v @ (np.exp(t * amounts) @ over_e).prod(axis=0)), 1e-6)
    centred = amounts @ over_e - 10 * shapes[:, None]
    close(book.cov()[0, 1:], centred[1:] @ (over_v * centred[0]), 2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-0.5, 0.5])
def test_a_pair_whose_columns_are_listed_backwards(theta):
    lines = [rk.Binomial(3, 0.2), rk.Binomial(9, 0.5)]
    ours, usual = (rk.Portfolio(lines, Nested(rk.AMH(theta), order)) for order in ([1, 0], [0, 1]))
    close(ours.cov(), usual.cov())
    close(*(rk.allocate(TAIL, rk.aggregate(book)) for book in (ours, usual)))


def turned_binomials(generator):
    return rk.Portfolio([rk.Binomial(14, 0.1)] * 16, rk.Survival(Nested(generator, 16)))


@slow
def test_a_cgf_that_rests_on_the_far_lower_tail_of_a_frailty():
    """Under this tilt all the lines are near their greatest value, whose chance is 1e-14."""
    log_v, k = np.arange(-200, 4, 0.05), np.arange(15)
    beyond = np.exp(-np.exp(log_v[:, None]) * (stats.binom.sf(k - 1, 14, 0.1) ** -2 - 1))
    means = -np.diff(beyond, append=0) @ np.exp(k)
    expected = np.log(0.05 * stats.loggamma(0.5).pdf(log_v) @ means**16)
    close(turned_binomials(rk.Clayton(2)).cgf(1), expected, 1e-10)


@slow
@pytest.mark.parametrize(
    ("book", "t"),
    [
        (lambda: turned_binomials(rk.Clayton(0.3)), 0.3),
        (lambda: turned_binomials(rk.Frank(8)), 1),
        (lambda: rk.Portfolio([rk.Binomial(14, 0.9)] * 16, Nested(rk.Clayton(2), 16)), -1),
        (lambda: rk.Portfolio([rk.Gamma(2, 1)] * 3, rk.Survival(Nested(rk.Gumbel(1.02), 3))), 0.6),
    ],
    ids=["steep", "whole", "negative", "stable"],
)
def test_a_cgf_that_rests_on_noise_in_the_lower_tail_is_refused(book, t):
    with pytest.raises(ValueError, match="too far in the tail"):
        book().cgf(t)


@slow
@pytest.mark.parametrize("theta", [1.2, 1.5, 3])
def test_evar_under_a_turned_gumbel(theta):
    """The joint survival is exp(-A(w) (x + y)), for x's share w of the total."""

    def cgf(t):
        joint = lambda w: ((w**theta + (1 - w) ** theta) ** (1 / theta) - t) ** -2
        return np.log(1 + 2 * t / (1 - t) + t**2 * integrate.quad(joint, 0, 1)[0])

    bound, ends = lambda t: (cgf(t) + np.log(100)) / t, (0.01, 0.99 * 2 ** (1 / theta - 1))
    book = rk.Portfolio([rk.Exponential(1)] * 2, rk.Survival(Nested(rk.Gumbel(theta), 2)))
    close(book.cgf(0.4), cgf(0.4), 1e-5)
    close(rk.EVaR(0.99)(book), optimize.minimize_scalar(bound, bounds=ends).fun, 1e-4)


@pytest.mark.slow
def test_the_cgf_under_a_turned_copula_whose_frailty_is_whole():
    z = np.linspace(-8, 8, 401)
    u, v = np.meshgrid(upper := stats.norm.sf(z), upper)
    density = (1 + ((1 + u) * (1 + v) - 3) / 2 + (1 - u) * (1 - v) / 4) / (
        1 - (1 - u) * (1 - v) / 2
    ) ** 3
    tilted = 0.04 * stats.norm.pdf(z) * upper**-0.3
    book = rk.Portfolio([rk.Exponential(1)] * 2, rk.Survival(rk.Archimedean(rk.AMH(0.5), 2)))
    close(book.cgf(0.3), np.log(tilted @ density @ tilted), 1e-6)


@slow
@pytest.mark.parametrize("shapes", [(2.5, 9), (2.5, 2.5), (1.5, 4), (1.51, 4)])
def test_a_tabled_heavy_line_has_the_covariance_of_its_law(shapes):
    def cov(first, as_line):
        lines = [as_line(rk.Pareto(shape, 1)) for shape in (first, shapes[1])]
        return rk.Portfolio(lines, Nested(rk.Gumbel(1.5), 2)).cov()[0, 1]

    one_claim = lambda law: rk.Compound(rk.Binomial(1, 1.0), law)
    tabled, direct = (jax.value_and_grad(cov)(shapes[0], x) for x in (one_claim, lambda law: law))
    close(tabled[0], direct[0], 1e-4)
    close(tabled[1], direct[1], 1e-3)


@slow
@pytest.mark.parametrize(("rate", "sigma"), [(0.1, 2), (0.1, 2.5), (1, 2.7), (100, 2.7)])
def test_a_tabled_lognormal_line_that_is_tied_to_itself_has_its_variance(rate, sigma):
    def cov(sigma):
        line = rk.Compound(rk.Poisson(rate), rk.Lognormal(0, sigma))
        return rk.Portfolio([line] * 2, rk.Survival(rk.Comonotone(2))).cov()[0, 1]

    variance = rate * np.exp(2 * sigma**2)
    close(jax.value_and_grad(cov)(float(sigma)), [variance, 4 * sigma * variance], 1e-3)


@slow
def test_a_covariance_that_lies_past_the_tables_is_refused_and_a_cap_mends_it():
    def cov(claim, as_line=lambda law: rk.Compound(rk.Binomial(1, 1.0), law)):
        return rk.Portfolio([as_line(claim)] * 2, Nested(rk.Gumbel(1.5), 2)).cov()[0, 1]

    with pytest.warns(rk.AccuracyWarning, match="rarer than the lines' tables"):
        cov(rk.Lognormal(0, 2.5))  # 0.2% low
    with pytest.raises(ValueError, match="too far in their tails"):
        cov(rk.Lognormal(0, 3))
    capped = rk.Layer(rk.Lognormal(0, 3), 0, 1e5)
    close(cov(capped), cov(capped, lambda law: law), 1e-3)


@slow
def test_a_covariance_that_a_heavy_partner_carries_past_the_tables():
    def cov(index, generator, as_line=lambda law: rk.Compound(rk.Binomial(1, 1.0), law)):
        lines = map(as_line, [rk.Pareto(index, 1), rk.Lognormal(0, 1.5)])
        return rk.Portfolio(list(lines), Nested(generator, 2)).cov()[0, 1]

    with pytest.warns(rk.AccuracyWarning, match="rarer than the lines' tables"):
        cov(1.8, rk.Gumbel(1.5))  # 0.4% low
    with pytest.raises(ValueError, match="too far in their tails"):
        cov(1.1, rk.Gumbel(1.5))
    for sound in (2.5, rk.Gumbel(1.5)), (1.1, rk.Clayton(2)):
        close(cov(*sound), cov(*sound, lambda law: law), 3e-4)


@pytest.mark.slow
def test_a_listed_model_keeps_its_power_tail_past_the_noise():
    listed, places = ListedCounts.of(rk.Portfolio([rk.Pareto(4.5, 3)])), np.array([1000, 10_000])
    close(listed.levels.upper[places], (1 + (places - 0.5) / 3) ** -4.5, 0.05)
