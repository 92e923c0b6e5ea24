"""Fits with covariates, the bootstrap and the search for a tree, each in a process of its own."""

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxrisk as rk
from benchmarks import peers
from benchmarks.alone import print_table

KEY, POLICIES = jax.random.key(0), 600_000


def rating_factors() -> tuple[np.ndarray, np.ndarray]:
    """Thirty columns, half of them flags, and each policy's mean count."""
    random = np.random.default_rng(0)
    x = np.hstack([random.normal(size=(POLICIES, 15)), random.random((POLICIES, 15)) < 0.2])
    return x, 0.1 * np.exp(x @ random.normal(0, 0.1, 30))


def poisson() -> Callable[[], Any]:
    x, means = rating_factors()
    return partial(rk.fit, rk.Poisson(1), np.random.default_rng(1).poisson(means), covariates=x)


def poisson_by_statsmodels() -> Callable[[], Any]:
    import statsmodels.api as sm

    x, means = rating_factors()
    counts = np.random.default_rng(1).poisson(means)
    return lambda: sm.GLM(counts, sm.add_constant(x), sm.families.Poisson()).fit()


def collective() -> Callable[[], Any]:
    x, means = rating_factors()
    claims = rk.Claims(*peers.numpy_policies(means, POLICIES))
    poor = rk.Collective(rk.Poisson(1), rk.Exponential(1), rk.AMH(0.1), rk.Clayton(4))
    return partial(rk.fit, poor, claims, covariates={"count": x, "severity": x})


def bootstrap(digits: int) -> Callable[[], Any]:
    copula = rk.Archimedean(rk.Gumbel(1.5), 2)
    pairs = np.asarray(copula.sample(KEY, 1500)).round(digits)
    return partial(rk.goodness_of_fit, rk.fit(copula, pairs, ranks=True), KEY)


def tree() -> Callable[[], Any]:
    node = lambda theta, *children: rk.Archimedean(rk.Gumbel(theta), list(children))
    first, second = node(2, 1, 2, 3, node(3.5, 4, 5)), node(1.8, *range(6, 10), node(3, 10, 11, 12))
    truth = node(1.2, 0, first, second, node(2.5, *range(13, 17)), node(4, 17, 18, 19))
    return partial(rk.find_tree, rk.Gumbel, np.asarray(truth.sample(KEY, 2000)))


JOBS = {
    "A Poisson on 600,000 policies and 30 columns": poisson,
    "The same by statsmodels": poisson_by_statsmodels,
    "A `Collective` on them, with 30 columns for each part": collective,
    "1,000 replicates of a Gumbel on 1,500 pairs": partial(bootstrap, 15),
    "The same with most values tied": partial(bootstrap, 3),
    "`find_tree` of 20 columns and 2,000 rows": tree,
}


def times(name: str) -> str:
    job, cells = JOBS[name](), []
    for _ in range(2):
        start = time.perf_counter()
        assert getattr(job(), "converged", True)
        cells.append(f"{time.perf_counter() - start:.1f} s")
    return " | ".join(cells)


if __name__ == "__main__":
    names = [x for x in JOBS if "statsmodels" not in x or importlib.util.find_spec("statsmodels")]
    print_table("benchmarks.inference", names, ("First", "Second"), times)
