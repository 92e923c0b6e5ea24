import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from jaxrisk.fitting.ranks import concordance
from tests.helpers import KEY, close, in_numpy

Nested = rk.Archimedean
slow = pytest.mark.slow


def normals(rho, rows, seed=0, columns=2):
    corr = rho + (1 - rho) * np.eye(columns)
    return np.random.default_rng(seed).multivariate_normal(np.zeros(columns), corr, rows)


def test_ranks_keep_their_labels():
    frame = pd.DataFrame({"a": [3, 1, 3], "b": [-1.5, 7, 2]}, index=list("xyz"))
    pd.testing.assert_frame_equal(rk.ranks(frame), frame.rank() / 4)
    pd.testing.assert_series_equal(rk.ranks(frame["a"]), frame["a"].rank() / 4)
    close(rk.ranks(frame.to_numpy()), frame.rank() / 4)
    with pytest.raises(ValueError, match=r"missing value.*row 1"):
        rk.ranks([1, np.nan])


def test_counts_of_rows_against_brute_force(monkeypatch):
    monkeypatch.setattr(concordance, "_WORDS", 100)
    x = normals(0.5, 150, columns=3).round(1).T
    close(concordance.empirical_cdf(x, x[:, :70]), (x[:, None] <= x[:, :70, None]).all(0).mean(1))
    signs = np.sign(x[:, None] - x[:, :, None])
    taus = [(a * b).sum() / (150 * 149) for a, b in itertools.combinations(signs, 2)]
    close(concordance.kendall_terms(x).mean(axis=1), taus)


def test_without_ties_the_estimate_is_that_of_the_ranks_and_its_error_is_larger():
    x, copula = np.exp(normals(0.7, 1500)), rk.Gaussian(np.eye(2))
    raw, plain = rk.fit(copula, x, ranks=True), rk.fit(copula, rk.ranks(x))
    close(rho := raw.params["corr.0.1"], plain.params["corr.0.1"], 1e-6)
    close(raw.stderr["corr.0.1"], (1 - rho**2) / 1500**0.5, 0.08)  # Klaassen and Wellner 1997
    assert raw.method == "ranks"
    close(rk.compare([raw, plain]).to_pandas()["delta_aic"], [0, 0], 0, 1e-6)


@slow
def test_weights_that_add_to_one_change_no_estimate():
    copula = rk.Archimedean(rk.Clayton(2), 2)
    fits = [rk.fit(copula, copula.sample(KEY, 50), ranks=True, weights=w) for w in (1, 1 / 50)]
    close(*(fit.model.generator.theta for fit in fits), 1e-5)


@slow
def test_a_table_of_two_by_two_has_the_tetrachoric_correlation_and_its_error():
    counts = np.array([500.0, 100, 150, 250])

    def tetrachoric(counts):
        shares = counts / counts.sum()
        cuts = stats.norm.ppf([shares[0] + shares[1], shares[0] + shares[2]])
        gap = lambda r: stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf(cuts) - shares[0]
        return optimize.brentq(gap, 0, 0.99, xtol=1e-13)

    with in_numpy():
        cells = [[0, 0], [0, 1], [1, 0], [1, 1]]
        result = rk.fit(rk.Gaussian(np.eye(2)), cells, ranks=True, weights=counts)
    slopes = [tetrachoric(counts + step) - tetrachoric(counts - step) for step in np.eye(4) / 2]
    close(result.params["corr.0.1"], tetrachoric(counts), 1e-6)
    close(result.stderr["corr.0.1"], (counts @ np.square(slopes)) ** 0.5, 1e-4)


@slow
@pytest.mark.parametrize(
    "copula",
    [
        rk.StudentT([[1, 0.5, 0.2], [0.5, 1, 0.1], [0.2, 0.1, 1]], 4),
        rk.Survival(Nested(rk.Gumbel(1.2), [1, Nested(rk.Gumbel(2), [0, 2])])),
        rk.CompoundArchimedean(rk.AMH(0.5), [2, rk.CompoundArchimedean(rk.Clayton(1), [0, 1])]),
    ],
    ids=["t", "turned", "compound"],
)
def test_a_pair_is_the_whole_with_the_other_column_unknown(copula):
    x = normals(0.4, 40, columns=3).round(1)
    only = lambda column: np.where(np.arange(3) == column, 0, x)
    with in_numpy():
        whole = sum(rk.loglik(copula, only(i), ranks=True) for i in range(3))
        close(rk.loglik(copula, x, ranks="pairs"), whole / 2, 1e-5)


@slow
def test_slopes_by_pairs_of_two_kinds_against_differences():
    def tree(theta):
        inner = rk.CompoundArchimedean(rk.Clayton(theta[1]), [0, 2])
        return rk.CompoundArchimedean(rk.AMH(theta[0]), [1, inner])

    theta = np.array([0.4, 2.0])
    x = np.asarray(tree(theta).sample(KEY, 50))
    loglik = lambda theta: rk.loglik(tree(theta), x, ranks="pairs")
    slopes = jax.grad(loglik)
    for function, exact in (loglik, slopes), (slopes, jax.jacfwd(slopes)):
        steps = [(function(theta + h) - function(theta - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
        close(exact(theta), np.array(steps), 1e-6)


@slow
def test_many_tied_columns_go_by_pairs_and_say_so():
    frame = pd.DataFrame(np.maximum(normals(0.5, 600, columns=4), 0).round(), columns=list("abcd"))
    with in_numpy():
        result = rk.fit(rk.Gaussian.from_loadings([0.5] * 4), frame, ranks=True)
    assert (result.method, result.model.names) == ("pairs", tuple("abcd"))
    assert "pairs" in repr(result)
    close(result.model.loadings, [0.5**0.5] * 4, 0, 3.5 * max(result.stderr.values()))
    assert max(result.stderr.values()) < 0.07


@slow
def test_a_tree_is_found_and_equal_nodes_are_merged():
    node = lambda theta, *children: Nested(rk.Gumbel(theta), list(children))
    truth = node(1.3, 2, node(1.3, 1, node(2.5, 0, 3, 4)))
    result = rk.find_tree(rk.Gumbel, np.asarray(truth.sample(KEY, 700)) ** 3)
    assert result.model.children[:2] == (1, 2)
    assert result.model.children[2].children == (0, 3, 4)
    close(list(result.params.values()), [1.3, 2.5], 0.08)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda: rk.fit(Nested(rk.Joe(2), 2), {"a": [1, 2], "b": [3, 3]}, ranks=True),
            "'b'.*one value",
        ),
        (lambda: rk.fit(Nested(rk.Joe(2), 3), [[1, 2], [3, 4]], ranks=True), "3 columns"),
        (lambda: rk.fit(Nested(rk.Joe(2), 2), [[1, 2], [3, 4]]), "ranks=True"),
        (lambda: rk.fit(rk.Gamma(1, 1), [1, 2], ranks=True), "ranks does not apply"),
        (lambda: rk.find_tree(rk.Gaussian, [[1, 2], [3, 4]]), "such as Gumbel"),
        (lambda: rk.fit(rk.Joe(2), [[1, 2], [3, 4]]), r"Archimedean\(Joe"),
        (lambda: rk.fit(rk.Gamma, [1, 2]), "the class Gamma; call it"),
        (lambda: rk.Portfolio([rk.fit(rk.Exponential(1), [1, 2])]), "pass its model"),
        (
            lambda: jax.grad(
                lambda w: rk.loglik(Nested(rk.Joe(2), 2), np.eye(2), ranks=True, weights=w)
            )(np.ones(2)),
            "weights, so those cannot be traced",
        ),
        (
            lambda: rk.plot.qq(rk.fit(rk.Exponential(1), [3, 4], truncation=[1, 2]), [3, 4]),
            "one truncation point",
        ),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
