"""Shifted, scaled and mapped lines, whose totals may be negative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close

BOOK = rk.Portfolio({"a": rk.Gamma(10, 1), "b": rk.Gamma(10, 2)})
SHIFTS, TOTAL = {"a": -12, "b": -13}, stats.gamma(20, loc=-25)


def results():
    yield rk.aggregate(BOOK.scaled({"b": 2}).shifted(SHIFTS)), 2e-3
    yield rk.aggregate(BOOK).scaled({"b": 2}).shifted(SHIFTS), 2e-3
    yield rk.simulate(BOOK.scaled({"b": 2}).shifted(SHIFTS), KEY, 10**6), 0.1
    yield rk.simulate(BOOK, KEY, 10**6).shifted({"a": -12, "b": -6.5}).scaled({"b": 2}), 0.1


@pytest.mark.slow
def test_a_result_keeps_its_lines_in_both_engines(tmp_path):
    levels = np.array([0.001, 0.5, 0.995])
    tail = TOTAL.expect(lb=TOTAL.ppf(0.9), conditional=True)
    for losses, atol in results():
        rk.save(losses, tmp_path / "result")
        for own in losses, rk.load(tmp_path / "result"):
            close(own.ppf(levels), TOTAL.ppf(levels), 0, atol)
            close(rk.allocate(rk.TVaR(0.9), own), tail / 2 + np.array([0.5, -0.5]), 0, atol)
            close(
                [own.var(), own.sf(0), own.layer(0).mean()],
                [20, TOTAL.sf(0), TOTAL.expect(lb=0)],
                0,
                atol,
            )


def test_shares_of_measures_that_read_the_model():
    result = BOOK.scaled({"b": 2}).shifted(SHIFTS)
    whole = rk.EVaR(0.9)(rk.Gamma(20, 1))
    for subject in result, rk.aggregate(result):
        close(rk.allocate(rk.EVaR(0.9), subject), whole / 2 - np.array([12, 13]), 1e-6)
    low, high = rk.bounds(rk.VaR(0.9), result)
    assert low < TOTAL.ppf(0.9) < high < low + 0.1


@pytest.mark.slow
def test_negative_totals_are_binned_as_finely_as_positive_ones():
    gains = rk.Portfolio([rk.Lognormal(0, 1)]).map(lambda x: {"gain": -x["line 0"]})
    drawn, losses = np.sort(gains.sample(KEY, 200_000)[:, 0]), rk.simulate(gains, KEY, 200_000)
    ranks = np.array([200, 2000, 100_000, 198_000])
    close(losses.ppf(ranks / 200_000), drawn[ranks - 1], 3e-3)
    atoms = rk.simulate(rk.Portfolio([rk.Poisson(2)]).shifted(-2), KEY, 10**5)
    close(atoms.pmf([-2, -1, 0, 1]), stats.poisson(2).pmf(range(4)), 0.03)


@pytest.mark.slow
def test_scenarios_with_gains_under_a_copula_and_under_terms():
    reserve = rk.Losses.from_sample([-2, 4])
    book = rk.Portfolio(
        {"reserve": reserve, "new": rk.Discrete([1, 4], [0.5, 0.5])}, rk.Comonotone(2)
    )
    close(rk.aggregate(book).pmf([-1, 8]), [0.5, 0.5])
    close([rk.Layer(book, 0, 5).mean(), rk.Retained(book, 0, 5).mean()], [2.5, 1], 1e-6)
    with pytest.raises(ValueError, match=r"has gains.*use simulate"):
        rk.aggregate(rk.Compound(rk.Poisson(1), reserve))


def test_scaled_claims_meet_a_layer_scaled():
    claims = rk.Compound(rk.Discrete([2], [1]), rk.Discrete([10], [1]))
    cover = rk.Reinsured(claims.scaled(1.5), [rk.Treaty(12, 10)])
    close([cover.sample(KEY, 1)[0], cover.means()], [[24, 6]] * 2)


@pytest.mark.slow
def test_a_map_has_slopes_unless_it_may_jump():
    mean = lambda rule: (
        lambda c: rk.simulate(BOOK.map(lambda x: {"y": rule(x["a"], c)}), KEY, 10**5).mean()
    )
    close(jax.grad(mean(jnp.minimum))(10.0), stats.gamma(10).sf(10), 0.02)
    with pytest.raises(TypeError, match=r"gradient refused.*jnp.minimum"):
        jax.grad(mean(lambda x, c: jnp.where(x > c, 1.0, 0.0)))(10.0)


def test_a_mapped_run_is_kept_without_its_function(tmp_path):
    build = lambda c: BOOK.map(lambda x: {"y": x["a"] - c * x["b"]})
    rk.simulate(build(2), KEY, 1000, checkpoint=tmp_path / "run")
    resumed = rk.simulate(build(2), KEY, 3000, checkpoint=tmp_path / "run")
    close([resumed.mean(), rk.load(tmp_path / "run").mean()], build(2).sample(KEY, 3000).mean())
    with pytest.raises(ValueError, match="another model"):
        rk.simulate(build(3), KEY, 4000, checkpoint=tmp_path / "run")
    with pytest.raises(TypeError, match="never holds a function"):
        rk.save(build(2), tmp_path / "model")


def test_a_map_carries_a_heavy_tail_only_if_it_does_not_cap_it():
    heavy = rk.Portfolio({"a": rk.Pareto(1.5, 1)})
    capped = rk.simulate(heavy.map(lambda x: {"y": jnp.minimum(x["a"], 3)}), KEY, 10**5)
    close(capped.mean(), 1, 0.02)
    with pytest.warns(rk.AccuracyWarning, match="infinite"):
        rk.simulate(heavy.map(lambda x: {"y": x["a"] ** 2}), KEY, 10**4).mean()


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda: BOOK.map(lambda x: {"y": x["a"][:5]}), ValueError, "'y' must have one value"),
        (lambda: BOOK.map(lambda x: {"y": x["a"] - x["a"].mean()}), ValueError, "other paths"),
        (lambda: BOOK.map(lambda x: {"y": x["c"]}), KeyError, "'c', but the lines"),
        (lambda: BOOK.map(lambda x: x["a"]), TypeError, "a dict of columns"),
        (lambda: BOOK.map(lambda x: {"y": np.exp(x["a"])}), TypeError, "jax.numpy"),
        (
            lambda: rk.simulate(BOOK.map(lambda x: {"y": jnp.log(x["a"] - 9)}), KEY, 99),
            ValueError,
            "'y' is NaN",
        ),
        (lambda: BOOK.shifted({"c": 1}), ValueError, "'c', but the lines"),
        (lambda: BOOK.scaled({"a": -1}), ValueError, "factor of 'a'"),
        (lambda: rk.Portfolio({"x": BOOK}, by_line=True).shifted({"x": 1}), ValueError, "several"),
    ],
)
def test_bad_input_names_its_cause(build, error, cause):
    with pytest.raises(error, match=cause):
        build()
