import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxrisk as rk
from tests.helpers import KEY, close

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"year": RANDOM.integers(2010, 2020, 300), "zone": RANDOM.choice(list("CAB"), 300)}
)
X = np.c_[np.ones(300), TABLE["year"], TABLE["zone"] == "B", TABLE["zone"] == "C"]
INDEX = X @ [-201.5, 0.1, 0.5, -0.4]
COUNTS = RANDOM.poisson(np.exp(INDEX))


def test_a_lognormal_is_least_squares_in_any_unit(tmp_path):
    logs = INDEX + np.random.default_rng(1).normal(size=300)
    effects, (squares,), *_ = np.linalg.lstsq(X, logs)
    errors = np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * squares / 300)
    table, units = TABLE.assign(year=TABLE["year"] * 1e9), [1, 1e9, 1, 1]
    result = rk.fit(rk.Lognormal(0, 1), np.exp(logs), covariates=table)
    found = result.to_pandas().loc[["mu", "year", "zone=B", "zone=C"]]
    close(found["estimate"] * units, effects, 1e-5)
    close(found["stderr"] * units, errors, 1e-4)
    rk.save(result, tmp_path / "fit")
    means = rk.load(tmp_path / "fit").predict(table[["zone", "year"]][:3])
    close(means, np.exp(X[:3] @ effects + squares / 600), 1e-5)


def test_a_poisson_solves_its_score_equations_with_rows_matched_by_label():
    names, exposure = [f"p{i}" for i in range(300)], np.linspace(0.2, 2, 300)
    table = TABLE.set_axis(names).astype({"zone": pd.CategoricalDtype(list("DCBA"))})
    result = rk.fit(
        rk.Poisson(1), pd.Series(COUNTS, names), covariates=table[::-1], exposure=exposure
    )
    assert list(result.params) == ["rate", "year", "zone=B", "zone=A"]
    means = np.asarray(result.predict(table, exposure))
    close(X.T @ means, X.T @ COUNTS, 1e-6)
    close(result.stderr["year"], np.linalg.inv(X.T * means @ X)[1, 1] ** 0.5, 1e-4)
    close(result.loglik, stats.poisson(means).logpmf(COUNTS).sum())
    close(result.model.mean(), result.predict({"year": [0], "zone": ["C"]}), 1e-9)
    with pytest.raises(ValueError, match=r"level 'D'.*did not see"):
        result.predict(pl.DataFrame({"year": [0], "zone": ["D"]}))


def test_a_held_parameter_belongs_to_the_law_at_zero():
    result = rk.fit(rk.Exponential(0.5), [5, 7], covariates={"x": [2, 2]}, fixed="rate")
    close(result.params["x"], np.log(3) / 2, 1e-6)


def test_a_law_at_zero_that_has_lost_its_digits_warns():
    counts = np.random.default_rng(2).negative_binomial(2, 2 / (2 + np.exp(INDEX)))
    with pytest.warns(rk.AccuracyWarning, match="centre such columns"):
        result = rk.fit(rk.NegativeBinomial(1, 0.5), counts, covariates=TABLE)
    close(result.predict(TABLE).sum(), counts.sum(), 0.02)


def test_a_compound_is_its_two_regressions():
    owners, flag = np.repeat(np.arange(300), COUNTS), {"b": X[:, 2] > 0}
    amounts = np.random.default_rng(3).exponential(100 + 200 * X[owners, 2])
    model, claims = rk.Compound(rk.Poisson(1), rk.Exponential(1)), rk.Claims(COUNTS, amounts)
    means = [amounts[X[owners, 2] == x].mean() for x in (0, 1)]
    for severity in flag, {"b": X[owners, 2]}:
        result = rk.fit(model, claims, covariates={"count": flag, "severity": severity})
        close(result.params["severity.b"], np.log(means[1] / means[0]), 1e-5)
    close(result.predict({"b": [1]}), claims.totals()[flag["b"]].mean(), 1e-5)


@pytest.mark.slow
def test_a_column_of_the_claims_table_follows_its_claims():
    table = pd.DataFrame({"id": [3, 1, 2, 1], "paid": [1000, 100, 200, 120], "big": [1, 0, 1, 0]})
    claims = rk.Claims.from_tables({"id": [1, 2, 3]}, table, on="id", amount="paid")
    model = rk.Compound(rk.Poisson(1), rk.Exponential(1))
    rated = rk.fit(model, claims, covariates={"severity": table[["big"]]})
    close(rated.params["severity.big"], np.log(600 / 110), 1e-6)
    for flags in table["paid"] > 500, claims.amounts > 500:
        close(rk.fit(model, claims, censored=flags).model.severity.mean(), 1420 / 3, 1e-6)
    with pytest.warns(rk.AccuracyWarning, match="by position in Claims.amounts"):
        rk.loglik(model, claims, censored=table["big"].to_numpy())
    with pytest.warns(rk.AccuracyWarning, match="by position in Claims.amounts"):
        rk.fit(model, claims, covariates={"severity": {"big": [1, 0, 1, 0]}})


def test_a_level_whose_claims_are_all_censored_is_named():
    table, flags = {"zone": ["A", "B"]}, [False, True, True]
    model = rk.Compound(rk.Poisson(1), rk.Exponential(1))
    with pytest.raises(ValueError, match="zone=B has no claims, or only censored"):
        rk.fit(model.severity, [1, 5], censored=flags[:2], covariates=table)
    with pytest.raises(ValueError, match="zone=B has no claims, or only censored"):
        rk.fit(model, rk.Claims([1, 2], [1, 5, 5]), censored=flags, covariates={"severity": table})


@pytest.mark.slow
def test_a_collective_with_effects_is_each_class_under_its_own_model():
    build = lambda rate, size, theta: rk.Collective(
        rk.Poisson(rate), rk.Exponential(size), rk.Frank(theta)
    )
    parts = [build(*x, 3).sample_claims(KEY, 300) for x in [(1, 1), (2, 0.2)]]
    claims = rk.Claims(
        *(np.concatenate([getattr(x, name) for x in parts]) for name in ("counts", "amounts"))
    )
    table = {"b": np.repeat([0, 1], 300)}
    result = rk.fit(build(1, 1, 1), claims, covariates={"count": table, "severity": table})
    classes = lambda p: [build(*p[:3]), build(p[0] * np.exp(p[3]), p[1] / np.exp(p[4]), p[2])]
    loglik = lambda p: float(sum(map(rk.loglik, classes(p), parts)))
    p, steps = np.array(list(result.params.values())), 1e-3 * np.eye(5)
    close(result.loglik, loglik(p))
    mixed = lambda a, b: (
        loglik(p + a + b) - loglik(p + a - b) - loglik(p - a + b) + loglik(p - a - b)
    )
    close(
        result.cov, np.linalg.inv([[-mixed(a, b) / 4e-6 for a in steps] for b in steps]), 1e-3, 1e-6
    )
    means = result.predict({"b": np.ones(30)}, exposure=np.linspace(0.1, 1.55, 30))
    close(means[18], classes(p)[1].mean(), 1e-5)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.assign(age=2025 - TABLE["year"]), "'age' is collinear with 'year'"),
        (TABLE.assign(one=0.1), "'one' is constant"),
        (TABLE.assign(year=TABLE["year"].where(TABLE.index != 7)), "'year'.*missing.*row 7"),
        (TABLE.assign(zone=TABLE["zone"].where(TABLE.index != 7)), "'zone'.*missing.*row 7"),
        ({"kind": np.where(COUNTS > 0, "b", "a")}, "kind=a has no claims"),
        ({"flag": COUNTS == 0}, "flag=1 has no claims"),
        ({"rate": TABLE["year"]}, "name 'rate'"),
        (TABLE[:5], "300 rows, got 5"),
    ],
)
def test_a_bad_table_is_named(table, cause):
    with pytest.raises(ValueError, match=cause):
        rk.fit(rk.Poisson(1), COUNTS, covariates=table)
