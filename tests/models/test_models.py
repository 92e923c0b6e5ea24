import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.programs import disk, staging
from tests.helpers import KEY, close, counting_traces

BOOK = rk.Portfolio(
    {
        "motor": rk.Compound(rk.Poisson(3), rk.Gamma(2, 0.5)),
        "fee": rk.Exponential(0.5),
        "fire": rk.Compound(rk.NegativeBinomial(2, 0.5), rk.Discrete([1, 5], [0.75, 0.25])),
        "home": rk.Compound(rk.Poisson(1), rk.Gamma(1, 1)),
    }
)


def test_moments_by_hand():
    assert BOOK.lines == ("motor", "fee", "fire", "home")
    close(BOOK.means(), [12, 2, 4, 1])
    close(BOOK.cov(), np.diag([72, 4, 22, 2]))
    close([BOOK.mean(), BOOK.var(), BOOK.std()], [19, 100, 10])
    claim = 0.75 * np.exp(0.1) + 0.25 * np.exp(0.5)
    want = 3 * (0.8**-2 - 1) - np.log(0.8) - 2 * np.log(2 - claim) + (1 / 0.9 - 1)
    close(BOOK.cgf([0, 0.1, 0.4, 2]), [0, want, np.inf, np.inf], atol=1e-15)


@pytest.mark.slow
def test_paths_have_those_moments():
    paths = np.asarray(BOOK.sample(KEY, 400_001))
    assert paths.shape == (400_001, 4)
    close(paths.mean(axis=0), BOOK.means(), 0.01)
    close(np.corrcoef(paths.T), np.eye(4), atol=0.007)
    close(paths.var(axis=0), np.diag(BOOK.cov()), 0.02)


@pytest.mark.parametrize(("r", "p"), [(50, 0.999), (1e4, 0.999), (0.05, 0.001), (200, 0.3)])
def test_every_claim_reaches_its_own_path(r, p):
    """With claims of 1 the total is the count, whether claims are rare, many or bunched."""
    totals = np.asarray(
        rk.Compound(rk.NegativeBinomial(r, p), rk.Discrete([1], [1])).sample(KEY, 10**5)
    )
    twin = stats.nbinom(r, p)
    edges = np.unique(twin.ppf(np.linspace(1e-3, 1 - 1e-3, 200)))
    expected = np.diff(twin.cdf(edges), prepend=0, append=1) * len(totals)
    assert (
        stats.chisquare(np.bincount(np.searchsorted(edges, totals[:, 0])), expected).pvalue > 1e-4
    )


@pytest.mark.slow
def test_models_nest():
    storms = rk.Compound(
        rk.Discrete([0, 1, 3], [0.5, 0.3, 0.2]), rk.Portfolio([rk.Poisson(1), rk.Poisson(2)])
    )
    k = np.arange(40)
    want = 0.5 * (k == 0) + 0.3 * stats.poisson(3).pmf(k) + 0.2 * stats.poisson(9).pmf(k)
    close(rk.aggregate(storms).pmf(k), want, atol=1e-15)
    close([storms.mean(), storms.var()], [2.7, want @ (k - 2.7) ** 2])
    close(rk.simulate(storms, KEY, 10**5).pmf(k), want, atol=0.005)


def test_infinite_moments():
    book = rk.Portfolio(
        [
            rk.Compound(rk.Poisson(2), rk.Pareto(1.5, 1)),
            rk.Compound(rk.Binomial(3, 1), rk.Pareto(0.5, 1)),
        ]
    )
    close(book.means(), [4, np.inf])
    close(book.cov(), [[np.inf, 0], [0, np.inf]])


@pytest.mark.slow
def test_new_parameter_values_need_no_new_program(monkeypatch):
    def job(rate, sigma, level, paths):
        book = rk.Portfolio([rk.Compound(rk.Poisson(rate), rk.Lognormal(0, sigma))] * 2)
        for losses in (
            rk.aggregate(book),
            rk.aggregate(book, rk.Grid(rate / 100, 4096)),
            rk.simulate(book, KEY, paths),
        ):
            rk.allocate(rk.TVaR(level), losses)

    monkeypatch.setattr(disk, "read", lambda *_: None)
    staging._keeper.release()
    with counting_traces() as first:
        job(10, 1, 0.99, 10**4)
    with counting_traces() as second:
        job(11.5, np.float32(0.9), 0.95, 3e4)
    assert first
    assert not second


def test_repr_shows_the_parameters():
    book = rk.Portfolio({"a": rk.Compound(rk.Poisson(3), rk.Gamma(2, 0.5))})
    assert (
        repr(book)
        == "Portfolio({'a': Compound(count=Poisson(rate=3), severity=Gamma(shape=2, rate=0.5))})"
    )
