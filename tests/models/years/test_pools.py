"""A copula that ties whole years, against the exact engine, which ties only their totals."""

import jax
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY, close

pytestmark = pytest.mark.slow


def book(rate=3.0, sigma=0.8, theta=2.0, by_line=True):
    large = rk.Compound(rk.Poisson(rate), rk.Lognormal(0, sigma))
    fire = rk.Portfolio({"small": rk.Gamma(4, 1), "large": large})
    lines = {"fire": fire, "motor": rk.Exponential(0.3)}
    return rk.Portfolio(lines, rk.Archimedean(rk.Gumbel(theta), 2), by_line=by_line)


@pytest.mark.parametrize("tail", [False, True])
def test_inner_lines_have_their_exact_shares(tail):
    exact, paths = rk.aggregate(book(), level=0.9999), rk.simulate(book(), KEY, 10**6, tail=tail)
    for measure in rk.TVaR(0.999), rk.StdDev(), rk.Mean():
        errors = np.asarray(rk.standard_error(measure, paths, by_line=True))
        assert np.all(
            np.abs(rk.allocate(measure, paths) - rk.allocate(measure, exact)) < 4 * errors
        )
    far = rk.TVaR(0.9999)
    error = rk.standard_error(far, paths)
    assert error < (0.6 if tail else 2)
    close(far(paths), far(exact), 0, 4 * error)


def test_slopes_in_amounts_chances_and_the_copula():
    at, grid = np.array([3.0, 0.8, 2.0]), rk.Grid(1 / 16, 2**12)
    exact = jax.grad(lambda p: rk.TVaR(0.95)(rk.aggregate(book(*p, by_line=False), grid)))(at)
    found = jax.grad(lambda p: rk.TVaR(0.95)(rk.simulate(book(*p), KEY, 10**6)))(at)
    close(found, exact, 0.05)


def test_a_run_can_be_split_kept_and_sampled(tmp_path):
    layer = rk.Treaty(1, 3, reinstatements=[1], lines=[("fire", "large")])
    net, file = rk.Reinsured(book(), [layer]).net, tmp_path / "run"
    whole = rk.simulate(net, KEY, 150_000)
    first = rk.simulate(net, KEY, 70_000, checkpoint=file)
    merged = first.merge(rk.simulate(net, KEY, 80_000, start=70_000))
    for other in merged, rk.simulate(net, KEY, 150_000, checkpoint=file), rk.load(file):
        close(other.parts, whole.parts, atol=1e-12)
    close(np.asarray(net.sample(KEY, 150_000)).mean(axis=0), whole.means())


def test_a_tower_and_a_t_book_as_lines():
    """Under a comonotone copula their TVaRs add."""
    claims, tail = rk.Compound(rk.Poisson(3), rk.Lognormal(0, 1)), rk.TVaR(0.99)
    tower = [rk.Treaty(2, 3, reinstatements=[1]), rk.Treaty(5, 9, reinstatements=[])]
    corr = [[1, 0.5, 0.1, 0.3], [0.5, 1, 0.4, 0], [0.1, 0.4, 1, 0.2], [0.3, 0, 0.2, 1]]
    lines = [
        rk.Reinsured(claims, tower).net,
        rk.Portfolio([rk.Gamma(9, 1)] * 4, rk.StudentT(corr, 4)),
    ]
    alone = [tail(rk.simulate(line, jax.random.key(1), 10**6, tail=True)) for line in lines]
    tied = rk.simulate(rk.Portfolio(lines, rk.Comonotone(2)), KEY, 500_000)
    close(rk.allocate(tail, tied), alone, 0.02)
