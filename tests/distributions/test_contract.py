"""What every distribution must do, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.programs import stage
from tests.distributions.families import FAMILIES, QUICK
from tests.helpers import KEY, close, slope

LEVELS = np.array([1e-9, 0.013, 0.31, 0.52, 0.93, 0.9991])
FAR_TAILS = np.array([1e-3, 1e-8, 1e-16, 1e-40, 1e-100, 1e-160])


class Case:
    def __init__(self, family, parameters):
        self.law, self.twin = family.make(*parameters), family.scipy(*parameters)
        self.sf = lambda x: family.sf(mp.mpf(float(x)) if isinstance(x, float) else x, *parameters)
        self.is_discrete = hasattr(self.twin.dist, "pmf")
        self.points, self.floor = self.twin.ppf(LEVELS), family.tabulated

    def close(self, actual, expected, rtol=1e-9, atol=0.0):
        close(actual, expected, max(rtol, self.floor), atol)

    def tail_index(self):
        """For the families with power-law tails, or else infinity."""
        name, shapes = self.twin.dist.name, self.twin.args
        is_power = name in ("lomax", "burr12", "invgamma") or (
            name == "genpareto" and shapes[0] > 0
        )
        return np.inf if not is_power else 1 / shapes[0] if name == "genpareto" else np.prod(shapes)

    def expect(self, function):
        """E[function(X)] for a discrete law, by summing over its support."""
        k = np.arange(20_000.0)
        return np.exp(self.twin.logpmf(k)) @ function(k)

    def integral(self, function, start, end):
        """The integral of function(x) sf(x), by Gauss-Legendre panels that are even in log(x)."""
        breaks = np.concatenate(
            [np.geomspace(start, end, 400), self.twin.ppf(np.linspace(0, 1, 101))]
        )
        breaks = np.log(np.unique(np.clip(breaks, start, end)))
        nodes, weights = np.polynomial.legendre.leggauss(30)
        halves = np.diff(breaks)[:, None] / 2
        x = np.exp(breaks[:-1, None] + halves * (1 + nodes))
        return np.sum(halves * weights * x * function(x) * self.twin.sf(x))


@pytest.fixture(
    params=[
        pytest.param((name, case), marks=[] if name in QUICK else pytest.mark.slow)
        for name, family in FAMILIES.items()
        for case in family.cases
    ],
    ids=str,
)
def case(request):
    name, parameters = request.param
    return Case(FAMILIES[name], parameters)


def test_probabilities_match_scipy(case):
    x = np.concatenate([case.points[:3], case.points[3:] * 1.1 + case.is_discrete / 7])
    for method in ["cdf", "sf", *(["pmf", "logpmf"] if case.is_discrete else ["pdf", "logpdf"])]:
        at = np.floor(x) if case.is_discrete and method == "sf" else x  # SciPy's logser needs it
        floor = 1e-15 * (method.startswith("log") or isinstance(case.law, rk.Discrete))
        case.close(getattr(case.law, method)(x), getattr(case.twin, method)(at), 2e-11, floor)
    case.close(case.law.ppf(LEVELS), case.points, 1e-10)
    case.close(case.law.isf(LEVELS), case.twin.isf(LEVELS), 1e-10)


def test_far_tail_matches_mpmath(case):
    x = np.asarray(case.law.isf(FAR_TAILS))
    sf = np.array([float(case.sf(point)) for point in x])
    case.close(case.law.sf(x), sf, 1e-11)
    if case.is_discrete:
        assert (sf <= FAR_TAILS).all()
        assert all(
            point == 0 or case.sf(point - 1) > tail
            for point, tail in zip(x, FAR_TAILS, strict=True)
        )
    else:
        case.close(sf, FAR_TAILS, 1e-10)


def test_edges(case):
    law, x = case.law, np.array([-np.inf, -2.0, np.inf] * 2)
    case.close(law.cdf(x)[:3], [0, 0, 1])
    case.close(law.sf(x)[:3], [1, 1, 0])
    case.close((law.pmf if case.is_discrete else law.pdf)(x), 0)
    case.close(law.limited_mean(x)[1:3], [-2, law.mean()])
    case.close(law.stop_loss(x)[1:3], [law.mean() + 2, 0])
    far = np.array([1e60, 1e100, 1e154, 1e200, 1e250, 1e300])
    case.close(law.cdf(far), 1)
    case.close(law.sf(far), 0, atol=1e-15)
    case.close(law.ppf(np.array([0.0, 1.0] * 3))[:2], case.twin.support())


def test_quantiles_undo_the_cdf(case):
    case.close(case.law.ppf(case.law.cdf(case.points)), case.points, 1e-10)


def test_moments(case):
    law = case.law
    mean, var = np.nan_to_num(case.twin.stats("mv"), nan=np.inf, posinf=np.inf)
    case.close([law.mean(), law.var(), law.std()], [mean, var, np.sqrt(var)], 1e-12)
    for k in (0, 0.5, 1, 2, 3):
        if case.is_discrete:
            want = case.expect(lambda x, k=k: x**k)
        elif k >= case.tail_index():
            want = np.inf
        else:
            want = case.twin.moment(k) if k == int(k) else np.nan
        if not np.isnan(want):
            case.close(law.moment(k), want, 1e-9)


def test_stop_loss_and_limited_mean(case):
    law = case.law
    d = np.concatenate([case.points[:4], law.isf(FAR_TAILS)[1:3]]) + 0.25 * case.is_discrete
    if case.is_discrete:
        limited = [case.expect(lambda x, d=d: np.minimum(x, d)) for d in d]
        excess = [case.expect(lambda x, d=d: np.maximum(x - d, 0)) for d in d]
    else:
        limited = [case.integral(np.ones_like, case.points[0] * 1e-18, d) for d in d]
        end = float(law.isf(1e-150)) if np.isfinite(law.mean()) else None
        excess = [case.integral(np.ones_like, d, end) if end else np.inf for d in d]
    case.close(law.limited_mean(d), limited, 1e-9)
    case.close(law.stop_loss(d), excess, 1e-9)


def test_cgf(case):
    law, scale = case.law, case.twin.ppf(0.93) + case.is_discrete
    t = np.array([-10, -1, -1e-3, 0, 1e-9, 0.02]) / scale
    is_stretched = case.twin.dist.name == "weibull_min" and case.twin.args[0] < 1
    heavy = is_stretched or isinstance(law, rk.Lognormal) or case.tail_index() < np.inf
    if case.is_discrete:
        want = [np.log(case.expect(lambda x, t=t: np.exp(t * x))) for t in t[:2]]
        want += [np.log1p(case.expect(lambda x, t=t: np.expm1(t * x))) for t in t[2:]]
    else:
        # E[exp(t X)] = 1 + t * (the integral of exp(t x) sf(x)), by parts.
        ends = scale * 1e-30, case.twin.isf(1e-40)
        by_parts = lambda t: t * case.integral(lambda x: np.exp(t * x), *ends)
        want = [np.inf if heavy and t > 0 else np.log1p(by_parts(t)) for t in t]
    case.close(law.cgf(t), want, 1e-9)


def test_pgf(case):
    if not case.is_discrete:
        with pytest.raises((AttributeError, TypeError)):
            case.law.pgf(0.5)
        return
    z = np.array([0, 1, -1, 0.9, 0.6 + 0.8j, 0.999 - 0.01j])
    want = [case.expect(lambda k, z=z: z ** k.astype(int)) for z in z]
    np.testing.assert_allclose(case.law.pgf(z), want, atol=1e-11)
    case.close(case.law.pgf(0.9), want[3].real, 1e-10)


def test_scaled(case):
    law, scaled = case.law, case.law.scaled(0.1)
    case.close([scaled.mean(), scaled.var()], [0.1 * law.mean(), 0.01 * law.var()], 1e-12)
    case.close(scaled.cdf(0.1 * case.points), law.cdf(case.points), 1e-11)
    case.close(scaled.ppf(LEVELS), 0.1 * case.points, 1e-10)
    case.close(scaled.stop_loss(0.1 * case.points), 0.1 * law.stop_loss(case.points), 1e-10)


def test_draws_follow_the_law_into_its_tails(case):
    draws = np.asarray(case.law.sample(KEY, 10**6))
    tails = np.geomspace(3e-5, 0.5, 20)
    edges = np.unique(case.twin.ppf(np.concatenate([tails, 1 - tails])))
    edges = edges[case.twin.sf(edges) > 1e-5]
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    expected = np.diff(case.twin.cdf(edges), prepend=0, append=1) * len(draws)
    assert stats.chisquare(seen, expected).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FAMILIES if FAMILIES[name].smooth])
def test_gradients(name):
    family = FAMILIES[name]
    parameters = family.cases[0]
    law = family.make(*parameters)
    x = np.asarray(law.isf(np.array([0.6, 0.05, 1e-30])))

    @stage
    def summary(*parameters):
        law = family.make(*parameters)
        density = law.logpdf(x) if hasattr(law, "pdf") else law.logpmf(x)
        amounts = [law.stop_loss(x), law.limited_mean(x), law.isf(np.array([0.3, 1e-20]))]
        moments = [law.mean(), law.var(), law.moment(3), law.cgf(-0.1)]
        return jnp.concatenate([law.sf(x), density, *amounts, jnp.stack(moments)])

    def check(i, jacobian):
        moved = lambda value: (*parameters[:i], value, *parameters[i + 1 :])
        of_sf = [mp.diff(lambda v, x=x: family.sf(mp.mpf(x), *moved(v)), parameters[i]) for x in x]
        close(jacobian[:3], of_sf, 1e-9)
        close(jacobian, slope(lambda v: summary(*moved(v)), parameters[i]), 1e-6, 1e-8)

    jacobians = stage(jax.jacrev(summary, family.smooth))(*parameters)
    for i, jacobian in zip(family.smooth, jacobians, strict=True):
        check(i, jacobian)
