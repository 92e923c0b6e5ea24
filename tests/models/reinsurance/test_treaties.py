import itertools
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.distributions.printable import with_fields
from jaxrisk.programs import stage
from tests.helpers import KEY, check_slopes, close, in_numpy, interpreted, slope, var_and_tvar

slow, TAIL = pytest.mark.slow, rk.TVaR(0.9)

EVENTS = np.array([[1.0, 1], [4, 1], [0, 8], [9, 3], [3, 2]])
CHANCES = np.array([0.3, 0.25, 0.2, 0.1, 0.15])
CLAIMS = rk.Compound(rk.Binomial(4, 0.6), rk.Losses.from_sample(EVENTS, CHANCES), by_line=True)

# Each is the attachment, limit, share, aggregate deductible and aggregate limit.
TOWER = [(3, 4, 0.5, 2, 8), (7, 3, 1, 0, np.inf)]
OVERLAPPING = [(3, 6, 0.5, 1, 9), (6, 5, 0.5, 0, np.inf)]
STOP_LOSS = [(0, np.inf, 1, 5, 10)]
PLAIN = [(3, 4, 0.5, 0, np.inf), (9, np.inf, 1, 0, np.inf)]


def covered(programme, claims=CLAIMS):
    terms = "share", "aggregate_deductible", "aggregate_limit"
    treaties = [rk.Treaty(*x[:2], **dict(zip(terms, x[2:], strict=True))) for x in programme]
    return rk.Reinsured(claims, treaties)


def every_year(programme):
    """The chance of each list of events, each line's net, and what each treaty pays."""
    years = []
    for count in range(5):
        for events in map(list, itertools.product(range(len(EVENTS)), repeat=count)):
            lines, paid = EVENTS[events], []
            sizes = lines.sum(axis=1)
            for attachment, limit, share, deductible, cover in programme:
                taken = np.clip(sizes - attachment, 0, limit) / sizes @ lines
                whole = share * np.clip(taken.sum() - deductible, 0, cover)
                paid.append(whole * taken / max(taken.sum(), 1e-9))
            chance = stats.binom(4, 0.6).pmf(count) * CHANCES[events].prod()
            years.append((chance, lines.sum(axis=0) - sum(paid), np.sum(paid, axis=1)))
    return tuple(map(np.array, zip(*years, strict=True)))


def side_of(programme, side):
    cover, (probs, net, paid) = covered(programme), every_year(programme)
    gross = np.column_stack([net.sum(axis=1), paid])
    model, lines = {"net": (cover.net, net), "ceded": (cover.ceded, paid), "": (cover, gross)}[side]
    return model, lines, probs


def check_exact(model, lines, probs):
    losses, totals = rk.aggregate(model, rk.Grid(0.5, 100)), lines.sum(axis=1).round(9)
    values = np.unique(totals)
    close(losses.pmf(values), [probs[totals == x].sum() for x in values], 0, 1e-12)
    var = var_and_tvar(totals, probs, 0.9)[0]
    above, at = probs * (totals > var), probs * (totals == var)
    close(
        rk.allocate(TAIL, losses), (above + at * (0.1 - above.sum()) / at.sum()) @ lines / 0.1, 1e-8
    )
    return losses


@slow
@pytest.mark.parametrize(
    ("programme", "side"),
    [
        (TOWER, "net"),
        (TOWER, "ceded"),
        (STOP_LOSS, ""),
        (STOP_LOSS, "net"),
        (OVERLAPPING, "net"),
        (PLAIN, "net"),
    ],
)
def test_the_exact_law_and_shares_by_enumeration(programme, side):
    model, lines, probs = side_of(programme, side)
    close(model.means(), probs @ lines, 1e-7)
    check_exact(model, lines, probs)


@slow
def test_moments_of_the_net_by_enumeration():
    model, lines, probs = side_of(TOWER, "net")
    centred = lines.sum(axis=1) - model.mean()
    spread = np.sqrt(probs @ centred**2)
    close(rk.allocate(rk.StdDev(), model), probs * centred @ lines / spread, 1e-5)
    close(model.skew(), probs @ centred**3 / spread**3, 1e-4)
    close(model.cgf(0.1), np.log(probs @ np.exp(0.1 * lines.sum(axis=1))), 1e-5)


@slow
def test_any_programme_is_simulated_on_the_gross_paths():
    programme = [(3, 4, 0.5, 2, 8), (7, 3, 1, 1, 3)]
    cover, (probs, net, paid) = covered(programme), every_year(programme)
    paths = np.asarray(cover.sample(KEY, 200_000))
    close(paths.sum(axis=1), CLAIMS.sample(KEY, 200_000).sum(axis=1), 1e-13)
    close(paths.mean(axis=0), probs @ np.column_stack([net.sum(axis=1), paid]), 0.015)
    with pytest.raises(ValueError, match=r"only one.*simulate"):
        rk.aggregate(cover.net, rk.Grid(0.5, 128))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deductible", "rates", "premium"), [(100, [1, 1], 4.319350), (0, [0, 0], None)]
)
def test_reinstatement_premiums(deductible, rates, premium):
    """The figure is from Pittarello, Luini and Marchione (2024). Free cover costs its mean."""
    treaty = rk.Treaty(0, 100, aggregate_deductible=deductible, reinstatements=rates)
    cover = rk.Reinsured(rk.Compound(rk.Poisson(0.5), rk.Pareto(1.2, 100)), [treaty])
    close(cover.premiums(), premium or cover.ceded.means(), 2e-5)


def test_an_aggregate_limit_cuts_the_reinstatements_short():
    treaty = rk.Treaty(0, 4, share=0.5, aggregate_limit=10, reinstatements=[1, 0.5])
    cover = rk.Reinsured(rk.Compound(rk.Poisson(2), rk.Discrete([5], [1])), {"xl": treaty})
    one, two, three = stats.poisson(2).sf([0, 1, 2])
    close(cover.premiums(), 0.5 * (4 * one + 4 * two + 2 * three) / (1 + one + two / 4), 1e-9)


@slow
@pytest.mark.parametrize(
    "claims",
    [
        rk.Collective(rk.Poisson(3), rk.Exponential(0.2), rk.Clayton(1)),
        rk.Compound(rk.PoissonMA1(1, 0.5, 3), rk.Exponential(0.2)),
    ],
    ids=["collective", "in time"],
)
def test_dependent_claims_are_simulated(claims):
    net = covered(TOWER, claims).net
    paths = rk.simulate(net, KEY, 400_000)
    assert paths.lines == claims.lines
    close(paths.means(), net.means(), 0, 4.5 * rk.standard_error(rk.Mean(), paths))


def lognormal_net(attachment, limit):
    claims = rk.Compound(rk.Poisson(5), rk.Lognormal(2, 1))
    return rk.Reinsured(claims, [rk.Treaty(attachment, limit, reinstatements=[1])]).net


@slow
def test_a_net_line_in_both_engines():
    book = rk.Portfolio([lognormal_net(20, 40), rk.Gamma(4, 0.1)])
    exact, paths = rk.aggregate(book), rk.simulate(book, KEY, 10**6)
    errors = rk.standard_error(TAIL, paths, by_line=True)
    assert (np.abs(rk.allocate(TAIL, exact) - rk.allocate(TAIL, paths)) < 4.5 * errors).all()


@slow
def test_slopes_in_the_terms():
    grid, at = rk.Grid(1 / 8, 4096), np.array([20.3, 40.1])
    risk = lambda x: rk.TVaR(0.99)(rk.aggregate(lognormal_net(*x), grid))
    both = interpreted(jax.value_and_grad(risk))
    steps = [slope(lambda h, unit=unit: both(at + h * unit)[0], 0.0, 0.5) for unit in np.eye(2)]
    close(both(at)[1], steps, 5e-3)


SIZES = rk.Compound(rk.Poisson(1.5), rk.Exponential(0.4))
STORMS = np.random.default_rng(0).gamma([1, 2], 1, (5000, 2))
STORMS = rk.Compound(rk.Poisson(1.5), rk.Losses.from_sample(STORMS), by_line=True)


@slow
@pytest.mark.parametrize(
    ("claims", "is_aggregated", "side"),
    [(SIZES, False, "ceded"), (SIZES, True, "ceded"), (SIZES, True, ""), (STORMS, True, "net")],
    ids=["ceded", "ceded under aggregate terms", "gross", "net"],
)
def test_slopes_of_the_shares(claims, is_aggregated, side):
    """TVaR 0.8 of what is ceded ends within an atom."""

    def shares(x):
        low = {"aggregate_deductible": 0.5 + 2 * x, "reinstatements": [1]} if is_aggregated else {}
        treaties = [rk.Treaty(1 + x, 2 - 2 * x, share=0.7 + x / 9, **low), rk.Treaty(3.5 - x, 2)]
        cover = rk.Reinsured(claims, treaties)
        # Known terms would tell it this much, and spare it the general inversion.
        model = with_fields(getattr(cover, side, cover), _inversion=32)
        return rk.allocate(rk.TVaR(0.8), rk.aggregate(model, grid))

    grid = rk.Grid(1 / 32, 512) if side else rk.Grid(1 / 128, 4096)
    check_slopes(shares, 0.0, 1 / 32, 0.005, reverse=not (is_aggregated and side))


@slow
def test_the_share_of_a_quota_has_its_slope_wherever_a_layer_ends_between_points():
    def shares(limit):
        treaties = [rk.Treaty(0, np.inf, share=0.3), rk.Treaty(1, limit, share=0.6)]
        losses = rk.aggregate(rk.Reinsured(SIZES, treaties).ceded, rk.Grid(1 / 32, 1024))
        return rk.allocate(TAIL, losses)

    for limit in 1.69, 1.71:
        check_slopes(shares, limit, 1 / 16, 0.001)


@slow
def test_a_treaty_with_no_share_has_the_slope_of_its_first():
    def shares(share):
        treaties = [rk.Treaty(1, 4, share=0.7), rk.Treaty(2, 2, share=share)]
        losses = rk.aggregate(rk.Reinsured(SIZES, treaties).ceded, rk.Grid(1 / 256, 8192))
        return rk.allocate(rk.TVaR(0.8), losses)

    with in_numpy():
        (at_zero, slopes), (near, _), (far, _) = (
            stage(partial(jax.jvp, shares))((x,), (1.0,)) for x in (0.0, 0.04, 0.08)
        )
    close(slopes, (4 * near - far - 3 * at_zero) / 0.08, 0, 1e-3)


@slow
def test_a_claim_that_is_a_model_has_second_derivatives():
    def premium(rate):
        claims = rk.Compound(rk.Poisson(1.5), rk.Portfolio([rk.Exponential(rate)] * 2))
        net = rk.Reinsured(claims, [rk.Treaty(1, 2)]).net
        return rk.aggregate(net, rk.Grid(1 / 16, 1024)).stop_loss(4)

    check_slopes(lambda x: jax.jvp(premium, (x,), (1.0,))[1][None], 0.5, 1e-4, 1e-5, False)


@slow
def test_shares_of_the_gross_refuse_a_slope_in_a_claims_atom():
    def shares(limit):
        claims = rk.Compound(rk.Poisson(1.5), rk.Layer(rk.Exponential(0.5), 0, limit))
        losses = rk.aggregate(rk.Reinsured(claims, [rk.Treaty(1, 2)]), rk.Grid(1 / 16, 512))
        return rk.allocate(TAIL, losses)

    with pytest.raises(TypeError, match="shares of the gross have no slope"):
        jax.eval_shape(jax.jacfwd(shares), 4.0)


@slow
def test_slopes_at_terms_of_zero():
    size, claims = rk.Exponential(0.2), rk.Compound(rk.Poisson(2), rk.Exponential(0.2))

    def figures(x):
        laws = rk.Layer(size, x, 3), rk.Layer(size, 2, x), rk.Retained(size, x, 3)
        means = [law.mean() for law in (*laws, rk.Truncated(size, x))]
        treaties = [rk.Treaty(x, 3), rk.Treaty(4, x), rk.Treaty(5, 3, aggregate_deductible=x)]
        return *means, *rk.Reinsured(claims, treaties).premiums()

    sf = stats.expon(scale=5).sf
    of_laws = [sf(3) - 1, sf(2), 1 - sf(3), 1]
    close(
        jax.jit(jax.jacfwd(figures))(0.0),
        [*of_laws, 2 * sf(3) - 2, 2 * sf(4), np.expm1(-2 * sf(5))],
    )


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda: rk.Treaty(1, 2, reinstatements=[1, -1]), ValueError, "rates.*-1"),
        (lambda: rk.Treaty(1, 2, reinstatements=2), ValueError, "a rate for each"),
        (lambda: rk.Treaty(1, np.inf, reinstatements=[]), ValueError, "infinite limit"),
        (lambda: rk.Treaty(1, 2, aggregate_deductible=-1), ValueError, "aggregate_deductible"),
        (lambda: covered([(0, 9, 1, 0, 9), (5, 9, 0.2, 0, 9)]), ValueError, "more than a claim"),
        (lambda: rk.Reinsured(CLAIMS, []), ValueError, "empty"),
        (lambda: rk.Reinsured(CLAIMS, {"net": rk.Treaty(1, 2)}), ValueError, "'net'"),
        (lambda: rk.Reinsured(CLAIMS, [(1, 2)]), TypeError, "must be a Treaty"),
        (lambda: covered(PLAIN, rk.Gamma(2, 1)), TypeError, "no single claims"),
    ],
)
def test_bad_terms_are_named(build, error, cause):
    with pytest.raises(error, match=cause):
        build()
