import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.fitting.checks.observing import Observer
from jaxrisk.fitting.checks.replicates import distance_from_uniform
from tests.helpers import KEY, close

X = np.random.default_rng(1).lognormal(3, 1, 60)


def test_fits_are_ranked_by_aic_and_survive_saving(tmp_path):
    rk.save(rk.fit(rk.Exponential(1), X[::-1]), tmp_path / "fit")
    table = rk.compare([rk.load(tmp_path / "fit"), rk.fit(rk.Lognormal(0, 1), X)]).to_pandas()
    assert list(table.index) == ["Lognormal", "Exponential"]
    close(table["aic"].iloc[1], 2 + 120 * (1 + np.log(X.mean())))
    close(table["weight"].sum(), 1)


@pytest.mark.parametrize(
    ("law", "options", "cause"),
    [
        (rk.Exponential(1), {"censored": X > 50}, "same data"),
        (rk.Exponential(1), {"truncation": 0.5}, "same data"),
        (rk.Exponential(1), {"weights": np.arange(60) / 29.5}, "same data"),
        (rk.Poisson(1), {}, "probability where the other has a density"),
    ],
)
def test_unlike_likelihoods_are_not_compared(law, options, cause):
    with pytest.raises(ValueError, match=cause):
        rk.compare([rk.fit(rk.Exponential(1), np.ceil(X)), rk.fit(law, np.ceil(X), **options)])


def test_the_statistic_of_points_and_of_intervals():
    u = stats.lognorm(1, scale=18).cdf(X)
    close(distance_from_uniform(u, u, np.ones(60)), stats.cramervonmises(u, "uniform").statistic)
    close(distance_from_uniform(np.zeros(1), np.full(1, 0.5), np.full(1, 3)), 3 / 12)


@pytest.mark.slow
def test_the_bootstrap_of_an_exponential_has_stephens_quantile():
    result = rk.goodness_of_fit(rk.fit(rk.Exponential(1), X), KEY, 1000)
    close(result.statistic, stats.cramervonmises(X, "expon", (0, X.mean())).statistic, 1e-5)
    close(np.mean(result.replicates * (1 + 0.16 / 60) > 0.222), 0.05, 0, 0.02)


def test_new_values_are_censored_banded_and_tied_as_the_data_was():
    random, no = np.random.default_rng(0), np.zeros(4, bool)
    observer = lambda ends, plain: Observer(np.array(ends), 0 * ends[0], 0, plain, 1 + 0 * ends[0])
    bands = observer(np.array([[0.0, 1, 5, 9], [1, 2, 9, np.inf]]), X[:0])
    close(bands(np.array([20, 3, 0.5, 6]), no, random).T, [[9, np.inf], [2, 5], [0, 1], [5, 9]])
    rounded = np.array([1.0, 1, 2, 2])
    ties = observer([rounded, rounded], rounded)
    close(ties(np.array([0.2, 1.4, 1.6, 7]), no, random)[0], [1, 1, 2, 7])

    limits, x = random.choice([1.0, 3.0], 4000), random.exponential(2, 4000)
    low, high = np.minimum(x, limits), np.where(x < limits, x, np.inf)
    low, high = observer([low, high], X[:0])(random.exponential(2, 4000), x < 0, random)
    close([np.mean(low == 1), np.mean(low == 3)], np.exp([-0.5, -1.5]) / 2, 0, 0.025)


def censored_claims(random):
    cut, limit = random.choice([0.0, 1], 90), random.choice([3.0, 6], 90)
    x = cut + random.exponential(2, 90)
    return rk.fit(rk.Exponential(1), np.minimum(x, limit), truncation=cut, censored=x > limit)


def rounded_claims(random):
    return rk.fit(rk.Lognormal(0, 1), random.lognormal(2, 0.4, 90).round())


def heaped_claims(random):
    x = random.lognormal(7, 1, 250)
    is_rounded = (random.random(250) < 0.5) & (x > 250)
    return rk.fit(rk.Lognormal(0, 1), np.where(is_rounded, 500 * np.round(x / 500), x))


def claims_in_two_sets_of_bands(random):
    x = random.exponential(4, 250)
    edges = np.array([[0, 1, 2.5, 5, 10, np.inf], [0, 2, 4, 8, 16, np.inf]])[np.arange(250) % 2]
    band = np.arange(250), (edges <= x[:, None]).sum(axis=1)
    return rk.fit(rk.Exponential(1), edges[band[0], band[1] - 1], upper=edges[band])


def counts(random):
    return rk.fit(rk.Poisson(1), random.poisson(1.5, 90))


def tied_pairs(random):
    frailty = random.gamma(1, size=(90, 1))
    levels = 1 / (1 + random.exponential(size=(90, 2)) / frailty)
    return rk.fit(rk.Archimedean(rk.Clayton(1), 2), np.maximum(levels, [0.4, 0]), ranks=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        censored_claims,
        rounded_claims,
        heaped_claims,
        claims_in_two_sets_of_bands,
        counts,
        tied_pairs,
    ],
)
def test_a_true_model_is_rejected_one_time_in_twenty(study):
    """Each study needs only one replicate, since they all share the statistic's law."""
    random, keys = np.random.default_rng(0), jax.random.split(KEY, 500)
    results = [rk.goodness_of_fit(study(random), key, 1) for key in keys]
    critical = np.quantile([x.replicates for x in results], 0.95)
    close(np.mean([x.statistic > critical for x in results]), 0.05, 0, 0.03)


def test_what_cannot_be_tested_is_named(tmp_path):
    rk.save(rk.fit(rk.Exponential(1), X), tmp_path / "fit")
    compound = rk.fit(rk.Compound(rk.Poisson(1), rk.Exponential(1)), rk.Claims([1, 2], [3, 4, 5]))
    for fit, cause in [
        (rk.load(tmp_path / "fit"), "does not hold its data"),
        (compound, "each of its parts"),
        (rk.fit(rk.Exponential(1), X, weights=0.5), "whole numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            rk.goodness_of_fit(fit, KEY)
