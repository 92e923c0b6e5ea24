"""Lines within lines, against the enumeration of a small discrete book."""

import itertools

import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close, outcomes_of, shares_by_enumeration

SMALL, LARGE, MOTOR = [0.5, 0.3, 0.2], [0.7, 0, 0.1, 0.2], [0.2, 0.5, 0.3]
law = lambda probs: rk.Discrete(range(len(probs)), probs)


def outcomes(copula):
    fire = np.convolve(SMALL, LARGE)
    totals, probs = outcomes_of(copula, [np.cumsum(x).clip(0, 1) for x in (fire, MOTOR)])
    joint = dict(zip(map(tuple, totals), probs, strict=True))
    rows = np.array(list(itertools.product(range(3), range(4), range(3))))
    return rows, np.array([joint[a + b, c] * SMALL[a] * LARGE[b] / fire[a + b] for a, b, c in rows])


@pytest.mark.parametrize(
    "copula",
    [
        None,
        pytest.param(rk.Archimedean(rk.Gumbel(2), 2), marks=pytest.mark.slow),
        pytest.param(rk.Gaussian([[1, -0.5], [-0.5, 1]]), marks=pytest.mark.slow),
        pytest.param(rk.Comonotone(2), marks=pytest.mark.slow),
    ],
    ids=["independent", "Gumbel", "Gaussian", "comonotone"],
)
def test_exact_shares(copula):
    fire = rk.Portfolio({"small": law(SMALL), "large": law(LARGE)})
    book = rk.Portfolio({"fire": fire, "motor": law(MOTOR)}, copula, by_line=True)
    rows, probs = outcomes(copula or rk.Archimedean(rk.Gumbel(1), 2))
    losses, totals = rk.aggregate(book), rows.sum(axis=1)
    shares = shares_by_enumeration(rows, probs, 0.9)
    close(rk.allocate(rk.TVaR(0.9), losses), shares, 1e-6)
    close(rk.allocate(rk.TVaR(0.9), losses.grouped(0)), [shares[:2].sum(), shares[2]], 1e-6)
    covariances = probs * (totals - probs @ totals) @ rows
    close(rk.allocate(rk.StdDev(), losses), covariances / covariances.sum() ** 0.5, 1e-6)
    tilted = rk.allocate(rk.EVaR(0.5), rk.Losses.from_sample(rows, np.maximum(probs, 0)))
    close(rk.allocate(rk.EVaR(0.5), book), tilted, 1e-5)


def test_names_are_flat_tuples():
    inner = rk.Portfolio({"a": rk.Poisson(1), "b": rk.Poisson(2)})
    middle = rk.Portfolio({"x": inner, "y": rk.Poisson(4)}, by_line=True)
    book = rk.Portfolio({"top": middle, "z": rk.Poisson(8)}, by_line=True)
    assert book.lines == (("top", "x", "a"), ("top", "x", "b"), ("top", "y"), ("z",))
    assert book.grouped(1).lines == ("x", "y", "z")
    close(book.grouped({("top", "x"): "z", "z": "z"}).means(), [11, 4])
    with pytest.raises(ValueError, match="at most 3 parts"):
        book.grouped(3)
    with pytest.raises(ValueError, match="2 of the portfolio's lines"):
        rk.Portfolio({"x": inner, ("x", "a"): rk.Poisson(1)}, by_line=True)


def test_a_tree_takes_names_as_children():
    tree = rk.Archimedean(rk.Gumbel(1.25), ["c", rk.Archimedean(rk.Gumbel(2), ["a", "b"])])
    book = rk.Portfolio(dict.fromkeys("abc", rk.Poisson(1)), tree)
    close(book.copula.tau()[0], [1, 0.5, 0.2])
    for children, cause in (["a", 0], "all names or all"), (["a", tree], "'a' appears 2 times"):
        with pytest.raises(ValueError, match=cause):
            rk.Archimedean(rk.Gumbel(1), children)


def test_a_report_has_subtotals_and_a_multiindex():
    columns = {("fire", "small"): [1, 2], ("fire", "large"): [0, 8], ("motor",): [3, 5]}
    losses = rk.Losses.from_sample(columns)
    table = rk.report(losses, {"worst": rk.TVaR(0.5)})
    rows = [line.rsplit(maxsplit=1) for line in repr(table).splitlines()[1:]]
    assert [(name, float(x)) for name, x in rows] == [
        *[("total", 15), ("fire", 10), ("fire: small", 2), ("fire: large", 8), ("motor", 5)]
    ]
    close(table.to_pandas()["fire"].loc["worst"], [2, 8])
    assert rk.report(losses, by=1).lines == ("small", "large", "motor")
    labels = rk.plot.allocation(rk.Mean(), losses).get_yticklabels()
    assert labels[1].get_text().strip() == "fire: large"


@pytest.mark.slow
@pytest.mark.parametrize("by", [0, {("x", "a"): "g", "y": "g"}], ids=["kept", "drawn again"])
def test_the_errors_of_groups_are_those_of_the_grouped_model(by):
    inner = rk.Portfolio({"a": rk.Exponential(1), "b": rk.Exponential(2)})
    book, key = rk.Portfolio({"x": inner, "y": rk.Exponential(3)}, by_line=True), KEY
    runs = rk.simulate(book, key, 20_000).grouped(by), rk.simulate(book.grouped(by), key, 20_000)
    close(*(rk.standard_error(rk.TVaR(0.9), run, by_line=True) for run in runs), 1e-3)


@pytest.mark.slow
def test_a_line_with_no_exact_law_stands_alone_by_simulation():
    model = rk.Portfolio([rk.Exponential(1)]).map(
        lambda x: {"a": x["line 0"], "b": -x["line 0"] / 2}
    )
    table = rk.report(rk.simulate(model, KEY, 10**5), rk.VaR(0.9), standalone=True)
    close(table.standalone, [[np.log(10), np.log(0.9) / 2]], 0.03)
