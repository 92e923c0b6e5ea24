"""Losses that are made from others, against the same scenarios changed beforehand."""

import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import close

X = np.random.default_rng(0).gamma([2, 5], 1, (4000, 2))
SHIFTS, TAIL, GRID = {"a": -3, "b": 1}, rk.TVaR(0.9), rk.Grid(1 / 32, 4096)
LINES = {name: rk.Compound(rk.Poisson(2), rk.Gamma(k, 1)) for name, k in [("a", 2), ("b", 3)]}


def scenarios(x):
    return rk.Losses.from_sample({"a": x[:, 0], "b": x[:, 1]})


def figures(losses):
    of_total = [TAIL(losses), rk.Wang(0.3)(losses), losses.cgf(0.1), losses.moment(2)]
    return [*of_total, *losses.parts.sum(axis=0), losses.grouped({"a": "b"}).mean()]


def alone(losses, measure=TAIL):
    return rk.report(losses, [measure], standalone=True).standalone[0]


def test_shifted_scenarios():
    found, expected = scenarios(X).shifted(SHIFTS), scenarios(X + list(SHIFTS.values()))
    for read in figures, alone, lambda x: rk.standard_error(TAIL, x, by_line=True):
        close(read(found), read(expected))


def test_layered_scenarios():
    totals = X.sum(axis=1, keepdims=True)
    close(
        figures(scenarios(X).layer(5, 6)), figures(scenarios(X * (totals - 5).clip(0, 6) / totals))
    )


@pytest.mark.slow
def test_shifted_and_stressed_grids():
    losses = rk.aggregate(rk.Portfolio(LINES), GRID)
    expected = [TAIL(rk.closed_form(LINES[name])) + shift for name, shift in SHIFTS.items()]
    close(alone(losses.shifted(SHIFTS)), expected, 1e-4)
    stressed = rk.stress(losses, rk.Mean(), 12)
    close([stressed.scaled(2).mean(), rk.ProportionalHazard(1)(stressed)], [24, 12])
    close(stressed.moment(2), stressed.probs @ stressed.values**2)


@pytest.mark.slow
def test_each_line_of_a_derived_model_stands_alone_with_its_mean():
    book, columns = rk.Portfolio(LINES), {"a": [1, 4, 2], "b": [2, 1, 0]}
    for model, means in [
        (book.scaled({"a": 2}), [8, 6]),
        (rk.Mixture([book, book.scaled(2)], [0.5, 0.5]), [6, 9]),
        (rk.Portfolio({"both": book, "b": LINES["b"]}, by_line=True), [4, 6, 6]),
        (rk.EventTable([0.5, 0.25, 1], columns).scaled({"a": 2}), [7, 1.25]),
        (rk.YearTable([1, 1, 3], columns, 5).scaled({"a": 2}), [2.8, 0.6]),
    ]:
        close(alone(rk.aggregate(model), rk.Mean()), means, 1e-8)


@pytest.mark.slow
def test_a_scaled_total_under_terms_is_saved(tmp_path):
    rk.save(rk.aggregate(rk.Layer(LINES["a"], 2, 5).scaled(2), GRID), tmp_path / "scaled")
    limited = rk.closed_form(LINES["a"]).limited_mean([2, 7])
    close(rk.load(tmp_path / "scaled").mean(), 2 * (limited[1] - limited[0]), 1e-4)
