"""Two inputs that carry the same labels are matched by label."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close

CORR = pd.DataFrame([[1, 0.8, 0.1], [0.8, 1, -0.2], [0.1, -0.2, 1]], list("abc"), list("abc"))
X = pd.Series([1.0, 100.0, 7.0], list("abc"))
P = pd.Series([0.7, 0.1, 0.2], list("abc"))


def book(names, copula):
    return rk.Portfolio(dict.fromkeys(names, rk.Exponential(1)), copula)


@pytest.mark.parametrize(
    "build",
    [rk.Gaussian, lambda corr: rk.StudentT(corr, 4), lambda corr: rk.Survival(rk.Gaussian(corr))],
)
def test_a_correlation_frame_follows_the_lines(build):
    for corr in CORR, CORR.loc[list("bca")]:
        copula = book("cab", build(corr)).copula
        assert copula.names == tuple("cab")
        close(copula.tau(), 2 / np.pi * np.arcsin(CORR.loc[list("cab"), list("cab")]))


def test_other_labels_go_by_position():
    close(book("xyz", rk.Gaussian(CORR)).copula.corr, CORR)
    close(book([2, 0, 1], rk.Gaussian(pd.DataFrame(CORR.to_numpy()))).copula.corr, CORR)
    close(rk.Discrete(X, pd.Series(P.to_numpy())).mean(), X @ P)
    with pytest.warns(rk.AccuracyWarning, match="by position.*'x'"):
        close(book("bax", rk.Gaussian(CORR)).copula.corr, CORR)
    with pytest.warns(rk.AccuracyWarning, match="repeat"):
        rk.Discrete(X.set_axis(list("aab")), P.set_axis(list("aba")))


def test_points_follow_a_copulas_names():
    copula, u = rk.Gaussian(CORR), pd.DataFrame([[0.1, 0.5, 0.7]], columns=list("abc"))
    for points in u[list("cab")], u[list("cab")].iloc[0], dict(u[list("cab")]):
        close(copula.logpdf(points), copula.logpdf(u.to_numpy()[0]))
    close(rk.loglik(copula, u[list("bca")]), copula.logpdf(u.to_numpy()[0]))
    lines, x = rk.Portfolio([rk.Exponential(r) for r in (1, 2, 3)], copula), 4 * u
    close(rk.loglik(lines, x[list("bca")]), rk.loglik(lines, x.to_numpy()))


def test_a_fitted_tree_keeps_the_frames_names():
    tree = rk.Archimedean(rk.Gumbel(1.2), [rk.Archimedean(rk.Gumbel(3), [0, 1]), 2])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORR.abs(), 60)
    fitted = rk.fit(tree, pd.DataFrame(stats.norm.cdf(draws), columns=list("abc"))).model
    assert fitted.names == tuple("abc")
    close(book("cab", fitted).copula.tau(), fitted.tau()[np.ix_([2, 0, 1], [2, 0, 1])])


@pytest.mark.parametrize(
    "figure",
    [
        lambda p: rk.Discrete(X, p).mean(),
        lambda p: rk.loglik(rk.Exponential(1), X, weights=p),
        lambda p: rk.loglik(rk.Poisson(1), X, exposure=p),
        lambda p: rk.loglik(book("xp", None), {"x": X, "p": X}, weights=p),
        lambda p: rk.MixedErlang(p, 1, X).mean(),
        lambda p: rk.loglik(rk.Exponential(1), [1, 2, 3], weights=X, truncation=p),
        lambda p: rk.Losses.from_sample({"x": X, "p": p}).values,
        lambda p: rk.sweep(lambda x, p: x * p, X, p),
        lambda p: rk.Claims(0 * X, [], p).exposure,
        lambda p: rk.Claims.from_lists(X.map(lambda x: [x]), p).exposure,
    ],
)
def test_series_are_matched(figure):
    close(figure(P[list("cab")]), figure(P.to_numpy()))


def test_draws_follow_the_names():
    draws = np.asarray(book("cab", rk.Gaussian(CORR)).sample(KEY, 4000))
    close(stats.spearmanr(draws[:, 1], draws[:, 2])[0], 6 / np.pi * np.arcsin(0.4), 0, 0.03)


def test_the_options_of_a_fit_follow_the_claims():
    model = rk.Compound(rk.Poisson(1), rk.Exponential(1))
    policies = pd.DataFrame({"id": list("abc")})
    table = pd.DataFrame({"id": list("cab"), "paid": [3.0, 1, 2], "open": [1, 0, 0]}, list("xyz"))
    claims = rk.Claims.from_tables(policies, table, on="id", amount="paid")
    close(
        rk.loglik(model, claims, exposure=P[::-1], censored=table["open"]),
        rk.loglik(model, claims, exposure=P.to_numpy(), censored=jnp.array([0, 0, 1])),
    )
