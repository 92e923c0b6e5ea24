"""First and second derivatives against differences, for every family in every role."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.programs import compiled_stage, stage
from tests.distributions.families import FAMILIES
from tests.helpers import close, in_numpy, interpreted, slope

Nested, Mixed = rk.Archimedean, rk.CompoundArchimedean
slow = pytest.mark.slow

COUNTS = ["Poisson", "Binomial", "NegativeBinomial", "MixedPoisson", "Logarithmic", "ZeroModified"]
SMOOTH = [name for name, family in FAMILIES.items() if family.smooth]
SEVERITIES = [name for name in SMOOTH if name not in [*COUNTS, "Discrete"]]
LEVELS = np.array([1e-9, 0.02, 0.3, 0.6, 0.9, 0.999, 1 - 1e-13])


def check(function, size, staged=stage):
    """`function` takes the relative changes of its parameters, and is checked along two lines.

    The second derivative is forward mode over reverse, as in `jax.hessian`.
    """
    at = staged(lambda x, line: jax.jvp(jax.value_and_grad(function), (x,), (line,)))
    for line in np.random.default_rng(0).normal(size=(2, size)):
        with in_numpy():
            (value, gradient), (_, bend) = at(np.zeros(size), line)
            changes = slope(lambda h, line=line: np.append(*at(h * line, line)[0]), 0.0, 1e-4)
        assert np.isfinite(value)
        close(np.asarray(gradient) @ line, changes[0], 1e-6, 1e-7 * np.abs(gradient).max())
        close(bend, changes[1:], 1e-5, 1e-6 * np.abs(bend).max())


def moved(name, changes):
    family = FAMILIES[name]
    parameters = list(family.cases[0])
    for i, place in enumerate(family.smooth):
        parameters[place] *= 1 + changes[i]
    return family.make(*parameters)


def values_of(name):
    """From far down the lower tail to far up the upper."""
    return np.asarray(FAMILIES[name].make(*FAMILIES[name].cases[0]).ppf(LEVELS))


def each(names, quick=("Gamma",)):
    return [name if name in quick else pytest.param(name, marks=slow) for name in names]


@pytest.mark.slow
@pytest.mark.parametrize("name", each(SMOOTH))
def test_alone_truncated_and_censored(name):
    x = values_of(name)
    if name in ("Exponential", "Pareto", "GeneralizedPareto"):
        x = np.append(0, x)
    if name not in ("Binomial", "Discrete", "MixedPoisson"):
        x = np.append(
            x, np.array([3, 6, 9, 14, 18, 200]) * x[-1]
        )  # on to where the tail underflows
    inner = x[x < x.max()] if name in ("Binomial", "Discrete") else x
    data = np.concatenate([x, x, inner])
    floor = -1.0 if name in [*COUNTS, "Discrete"] else 0.0
    truncation = np.concatenate([0 * x + floor, 0.7 * x + floor, 0 * inner + floor])
    censored = np.arange(len(data)) >= 2 * len(x)
    check(lambda p: rk.loglik(moved(name, p), data, truncation=truncation, censored=censored), 3)


def corr(p, size):
    return jnp.where(
        np.eye(size), 1.0, 0.3 * (1 + p[0]) ** np.add.outer(*[np.arange(size) % 2] * 2)
    )


def tree(kind, outer, inner, size):
    return kind(outer, [kind(inner, range(size - 1)), size - 1])


COPULAS = {
    "Clayton": lambda p, size: Nested(rk.Clayton(1 + p[0]), size),
    "Gumbel": lambda p, size: Nested(rk.Gumbel(1.5 + p[0]), size),
    "Frank": lambda p, size: Nested(rk.Frank(3 + p[0]), size),
    "Joe": lambda p, size: Nested(rk.Joe(1.5 + p[0]), size),
    "AMH": lambda p, size: Nested(rk.AMH(0.5 + p[0]), size),
    "nested": lambda p, size: tree(Nested, rk.Gumbel(1.2 + p[0]), rk.Gumbel(2 + p[1]), size),
    "compound": lambda p, size: tree(Mixed, rk.AMH(0.4 + p[0]), rk.Clayton(1 + p[1]), size),
    "survival": lambda p, size: rk.Survival(Nested(rk.Clayton(1 + p[0]), size)),
    "Gaussian": lambda p, size: rk.Gaussian(corr(p, size)),
    "StudentT": lambda p, size: rk.StudentT(corr(p, size), 5 + p[1]),
}


FOR_COUNTS = ["Frank", "Gumbel", "Gaussian", "StudentT", "nested", "compound", "survival"]


def check_lines(names, copula):
    random = np.random.default_rng(1)
    data = np.column_stack([random.permutation(values_of(name)) for name in names])

    def loglik(p):
        lines = [moved(name, p[2 + 3 * i :]) for i, name in enumerate(names)]
        return rk.loglik(rk.Portfolio(lines, copula(p, len(names))), data)

    has_long_loops = names[0] in COUNTS and copula in (COPULAS["Gaussian"], COPULAS["StudentT"])
    check(loglik, 2 + 3 * len(names), compiled_stage if has_long_loops else stage)


def in_turn(names, kinds, size):
    """A copula sees a line only through its levels, so each needs to meet the others only once."""
    turns = enumerate(kinds)
    return [(kind, [names[(size * i + j) % len(names)] for j in range(size)]) for i, kind in turns]


@slow
@pytest.mark.parametrize(
    ("kind", "names"), in_turn(SEVERITIES, COPULAS, 3) + in_turn(COUNTS, FOR_COUNTS, 2), ids=str
)
def test_a_line_under_a_copula(kind, names):
    check_lines(
        names + names[:1] * (kind in ("nested", "compound") and len(names) < 3), COPULAS[kind]
    )


@slow
@pytest.mark.parametrize("names", [["Gamma"] * 2, ["Poisson"] * 2], ids=str)
def test_a_pair_with_negative_dependence(names):
    check_lines(names, lambda p, size: Nested(rk.AMH(p[0] - 0.5), size))


@slow
@pytest.mark.parametrize(
    ("count", "claim"), list(zip(3 * COUNTS, [*SEVERITIES, "Discrete"], strict=False))
)
def test_a_count_and_a_claim(count, claim):
    x, law = values_of(claim), FAMILIES[claim].make(*FAMILIES[claim].cases[0])
    policies = [x[:1], x[1:]] + [[]] * (count != "Logarithmic")
    grid = rk.Grid(float(law.mean()) / 4.3, 256)

    claims = None if claim == "Discrete" else rk.Claims.from_lists(policies)

    def figures(p):
        parts = moved(count, p), moved(claim, p[2:])
        total = rk.aggregate(rk.Compound(*parts), grid).stop_loss(10.3 * grid.step) / grid.step
        if claim == "Discrete":
            return total
        return total + rk.loglik(rk.Collective(*parts, rk.Frank(2 + p[5])), claims)

    check(figures, 6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [2.001, 2.01, 2.2])
def test_a_layers_moment_near_the_tail_index(shape):
    ours = lambda shape: rk.Layer(rk.Pareto(shape, 1), 3).moment(2)
    exact = lambda shape: 2 * 4 ** (2 - shape) / (shape - 1) / (shape - 2)
    close(jax.value_and_grad(ours)(shape), jax.value_and_grad(exact)(shape), 1e-7)


CERTAIN = {  # the law at a distance h from certainty, and the chance of k
    "no rate": (rk.Poisson, lambda h, k: mp.exp(-h) * h**k / mp.factorial(k)),
    "no hits": (
        lambda h: rk.Binomial(4, h),
        lambda h, k: mp.binomial(4, k) * h**k * (1 - h) ** (4 - k),
    ),
    "no misses": (
        lambda h: rk.Binomial(4, 1 - h),
        lambda h, k: mp.binomial(4, k) * (1 - h) ** k * h ** (4 - k),
    ),
    "no failures": (
        lambda h: rk.NegativeBinomial(2.5, 1 - h),
        lambda h, k: mp.binomial(k + 1.5, k) * (1 - h) ** 2.5 * h**k,
    ),
}


@pytest.mark.parametrize("case", CERTAIN)
def test_a_certain_count_has_both_derivatives(case):
    (make, chance), k = CERTAIN[case], np.arange(5.0)
    figures = lambda h: jnp.stack([make(h).pmf(k), make(h).sf(k), make(h).stop_loss(k)])
    first = lambda h: jax.jvp(figures, (h,), (1.0,))[1]
    with in_numpy():
        derivatives = stage(lambda h: jax.jvp(first, (h,), (1.0,)))(0.0)
    weights = np.stack([k == k[:, None], k > k[:, None], np.maximum(k - k[:, None], 0)])
    for order, ours in enumerate(derivatives, 1):
        of_pmf = [float(mp.diff(lambda h, j=j: chance(h, j), 0, order)) for j in range(5)]
        close(ours, weights @ of_pmf, 1e-12, 1e-12)


@pytest.mark.slow
def test_a_custom_rule_outlasts_a_loop():
    in_a_loop = lambda rate: (
        jax.lax.map(lambda x: rk.Gamma(3, rate).ppf(x), np.full(1, 0.7))[0] ** 2
    )
    close(jax.hessian(in_a_loop)(2.0), 1.5 * in_a_loop(2.0))


def figures_of(law, x):
    """Of every kind, in the unit `x`, and read at amounts that are at no kink."""
    moments = law.mean() / x, law.var() / x**2, law.moment(2) / x**2, law.cgf(-0.1 / x)
    cuts = law.sf(0.3 * x), law.stop_loss(0.3 * x) / x, law.limited_mean(1.3 * x) / x
    return jnp.stack([*moments, *cuts, rk.DualPower(2)(law) / x, rk.TVaR(0.2)(law) / x])


@pytest.mark.parametrize("name", each(SEVERITIES, ()))
def test_a_quantile_in_its_level_and_its_parameters(name):
    x = values_of(name)[3]
    check(lambda p: moved(name, p).ppf(np.array([0.3, 0.99]) + p[3] / 10).sum() / x, 4)


EDGES = {
    "a layer's attachment": lambda law, x: rk.Layer(law, x, 3),
    "a layer's limit": lambda law, x: rk.Layer(law, 2, x),
    "a retention's attachment": lambda law, x: rk.Retained(law, x, 3),
    "a retention's limit": lambda law, x: rk.Retained(law, 2, x, 0.5),
    "a layer's share": lambda law, x: rk.Layer(law, 1, 3, x),
    "a truncation": lambda law, x: rk.Truncated(law, x, 9),
}


@slow
@pytest.mark.parametrize("edge", EDGES)
def test_a_term_of_zero(edge):
    """Against a polynomial through values to the right. The density may start at zero."""
    figures = lambda shape, x: figures_of(EDGES[edge](rk.Weibull(shape, 4), x), 4.0)
    first = lambda shape, x: jax.jvp(lambda x: figures(shape, x), (x,), (1.0,))
    both = stage(lambda shape, x: jax.jvp(lambda x: first(shape, x), (x,), (1.0,)))
    points = 0.01 * (1 - np.cos(np.pi * (np.arange(7) + 0.5) / 7))
    for shape in 1.0, 2.0:
        with in_numpy():
            (_, slopes), (_, bends) = both(shape, 0.0)
            fitted = np.polyfit(points, [both(shape, x)[0][0] for x in points], 6)
        close(slopes, fitted[-2], 1e-6, 1e-8)
        # A flat stretch is an atom, whose spread as the share leaves zero is not followed.
        is_known = ~np.isnan(bends) if "share" in edge else np.ones(9, bool)
        assert is_known.sum() >= 8
        close(np.asarray(bends)[is_known], 2 * fitted[-3][is_known], 1e-4, 1e-5)


@slow
def test_a_term_of_zero_at_a_pole_of_the_density():
    def means(rate, x):
        law = rk.Weibull(0.5, 1 / rate)
        return jnp.stack([rk.Layer(law, x).mean(), rk.Truncated(law, x).mean()])

    slopes = lambda at: jax.jacfwd(means, at)
    run = lambda function: stage(function)(2.0, 0.0)
    close(run(jax.jacfwd(slopes(0), 0)), [1 / 2, 1 / 2])
    np.testing.assert_allclose(run(slopes(1)), [-1, np.nan])
    assert np.isnan(run(jax.jacfwd(slopes(1), 1))).all()


@slow
def test_the_moments_of_lines_under_a_copula():
    def moments(x):
        book = rk.Portfolio([rk.Gamma(2 + x, 1), rk.Poisson(2 + x)], Nested(rk.Gumbel(2), 2))
        return book.var() + book.cgf(0.1)

    both = interpreted(lambda x: jax.jvp(jax.grad(moments), (x,), (1.0,)))
    close(both(0.5)[1], slope(lambda x: both(x)[0], 0.5, 0.02), 1e-3)


@pytest.mark.parametrize("moment", [rk.Portfolio.var, lambda book: book.cgf(0.1)])
def test_comonotone_moments_refuse_a_second_derivative(moment):
    book = lambda x: rk.Portfolio([rk.Exponential(x), rk.Exponential(1)], rk.Comonotone(2))
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda x: moment(book(x))), 2.0)
