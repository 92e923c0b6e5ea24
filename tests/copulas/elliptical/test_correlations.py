import numpy as np
import pandas as pd
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close


def test_the_nearest_matrix_keeps_its_labels():
    """Higham (2002), section 4."""
    frame = pd.DataFrame([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]], list("abc"), list("abc"))
    with pytest.raises(ValueError, match="nearest_correlation"):
        rk.Gaussian(frame)
    found = rk.nearest_correlation(frame.loc[list("cab")])
    close(found.loc["a"], [1, 0.7607, 0.1573], 0, 1e-4)
    assert rk.Gaussian(found).names == ("a", "b", "c")


def test_the_nearest_matrix_by_alternating_projections():
    given = np.random.default_rng(0).uniform(-1, 1, (30, 30))
    given = expected = np.where(np.eye(30), 1, (given + given.T) / 2)
    correction = 0
    for _ in range(300):
        values, vectors = np.linalg.eigh(before := expected - correction)
        positive = vectors * values.clip(0) @ vectors.T
        correction, expected = positive - before, np.where(np.eye(30), 1, positive)
    found = rk.Gaussian(rk.nearest_correlation(given)).corr
    close(found, expected, 0, 1e-6)
    assert (rk.nearest_correlation(found) == found).all()


def test_loadings_follow_their_labels_and_are_saved(tmp_path):
    copula = rk.StudentT.from_loadings(pd.Series({"b": 0.5, "c": -0.2, "a": 0.9}), 4)
    book = rk.Portfolio(dict.fromkeys("abc", rk.Poisson(1)), copula)
    rk.save(book, tmp_path / "book")
    loaded = rk.load(tmp_path / "book").copula
    assert isinstance(loaded, rk.StudentT)
    assert loaded.names == ("a", "b", "c")
    assert repr(loaded) == "StudentT.from_loadings([0.9, 0.5, -0.2], 4)"


@pytest.mark.slow
def test_loadings_are_drawn_from_and_fitted():
    loadings = np.array([0.8, -0.3, 0.5, 0.6])
    u = rk.Gaussian.from_loadings(loadings).sample(KEY, 20_000)
    found = rk.fit(rk.Gaussian.from_loadings([0.5] * 4), u)
    assert found.converged
    assert (abs(found.model.loadings - loadings) < 4 * np.array([*found.stderr.values()])).all()


@pytest.mark.parametrize(
    ("loadings", "cause"), [([0.5, 1.2], r"in \[-1, 1\]"), ([1, -1], "Comonotone"), ([], "empty")]
)
def test_bad_loadings_are_named(loadings, cause):
    with pytest.raises(ValueError, match=cause):
        rk.Gaussian.from_loadings(loadings)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [([[0.04, 0.01], [0.01, 0.09]], "covariance"), ([[1, 0.9], [0, 1]], "halves")],
)
def test_a_matrix_that_looks_like_a_mistake_warns(matrix, cause):
    with pytest.warns(UserWarning, match=cause):
        rk.nearest_correlation(matrix)
