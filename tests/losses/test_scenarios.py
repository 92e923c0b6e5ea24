import jax
import numpy as np
import pandas as pd
import pytest

import jaxrisk as rk
from tests.helpers import close

GAINS_AND_LOSSES = np.random.default_rng(3).normal(size=(150, 3)) * [1, 2, 3]


def test_a_data_frame_names_the_lines():
    frame = pd.DataFrame(GAINS_AND_LOSSES, columns=["a", "b", "c"])
    losses = rk.Losses.from_sample(frame)
    assert losses.lines == ("a", "b", "c")
    close(rk.allocate(rk.StdDev(), losses), frame.cov(ddof=0).sum() / frame.sum(axis=1).std(ddof=0))


def test_a_small_table_is_taken_as_it_is():
    rows = GAINS_AND_LOSSES[np.argsort(GAINS_AND_LOSSES.sum(axis=1))]
    losses = rk.Losses.from_sample(GAINS_AND_LOSSES)
    close(rk.allocate(rk.VaR(0.2), losses), rows[29])
    close(rk.allocate(rk.TVaR(0.9), losses), rows[135:].mean(axis=0))
    close(losses.cdf(-1), np.mean(rows.sum(axis=1) <= -1))


@pytest.mark.slow
def test_tied_totals_share_their_atom_whatever_their_order():
    rows = np.array([[0.1, 0.2], [0.3, 0], [0, 0], [0.1, -0.1]])
    shares = lambda rows: rk.allocate(rk.TVaR(0.75), rk.Losses.from_sample(rows))
    for run in (shares, jax.jit(shares)):
        close([run(rows), run(rows[::-1])], [[0.2, 0.1]] * 2)


@pytest.mark.slow
def test_a_large_sample_has_smoothed_var_shares():
    rows = np.random.default_rng(4).normal(size=(200_000, 2)) * [1, 2]
    losses = rk.Losses.from_sample(rows)
    close(rk.allocate(rk.VaR(0.99), losses), np.array([0.2, 0.8]) * rk.VaR(0.99)(losses), atol=0.1)
    close(rk.allocate(rk.VaR(0.5), losses), 0, atol=0.03)
    close(rk.standard_error(rk.Mean(), losses), rows.sum(axis=1).std(ddof=1) / np.sqrt(len(rows)))


@pytest.mark.slow
def test_a_measure_is_differentiable_in_the_sample():
    close(jax.grad(rk.TVaR(0.5))(np.array([4.0, 1, 3, 2])), [0.5, 0, 0.5, 0])
