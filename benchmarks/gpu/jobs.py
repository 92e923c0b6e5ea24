"""Each kind of model, as a function of one parameter, with data to fit it to."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxrisk as rk

CLAIMS = [[1.0, 2.0], [], [3.0]]
TABLE = np.array([[0.3, 0.6, 0.5], [0.8, 0.7, 0.1]])


MODELS: dict[str, tuple[Callable[[Any], rk.Model], Any]] = {
    "Compound": (lambda x: rk.Compound(rk.NegativeBinomial(2, x), rk.Gamma(2, x)), CLAIMS),
    "Portfolio": (
        lambda x: rk.Portfolio([rk.Lognormal(0, x)] * 3, rk.Archimedean(rk.Gumbel(1 + x), 3)),
        TABLE,
    ),
    "StudentT": (
        lambda x: rk.Portfolio([rk.Pareto(3, x)] * 3, rk.StudentT(0.5 + 0.5 * np.eye(3), 5)),
        TABLE,
    ),
    "Comonotone": (lambda x: rk.Portfolio([rk.Pareto(3, x)] * 3, rk.Comonotone(3)), None),
    "Collective": (
        lambda x: rk.Collective(rk.Poisson(2), rk.Pareto(3, x), rk.AMH(x), rk.Clayton(1)),
        CLAIMS,
    ),
    "Layer": (lambda x: rk.Layer(rk.Compound(rk.Poisson(2), rk.Exponential(1)), x, 9), None),
    "Reinsured": (
        lambda x: (
            rk.Reinsured(rk.EventTable([1, 2], TABLE, x), [rk.Treaty(x, 1, reinstatements=[1])]).net
        ),
        None,
    ),
    "PoissonMA1": (lambda x: rk.PoissonMA1(2, x, 3), [1, 0, 2]),
    "PoissonAR1": (lambda x: rk.PoissonAR1(2, x, 3), [1, 0, 2]),
    # The most claims are rarer than the level of TVaR, which would otherwise have no slope.
    "MarkovBernoulli": (lambda x: rk.MarkovBernoulli(x / 20, x, 3), [1, 0, 1]),
    "ExchangeableBernoulli": (
        lambda x: rk.ExchangeableBernoulli([0.5, 0.5 - x / 100, x / 100]),
        None,
    ),
    "Discounted": (lambda x: rk.Discounted(rk.PoissonProcess(2), rk.Exponential(1), 3, x), None),
}


def jobs_of(name: str) -> dict[str, Callable[[Any], Any]]:
    """Both engines, each with TVaR's allocation, and the gradient of the log-likelihood."""
    model, data = MODELS[name]
    data = rk.Claims.from_lists(data) if data is CLAIMS else data
    shares = lambda losses: rk.allocate(rk.TVaR(0.99), losses)
    jobs = {
        "aggregate": lambda x: shares(rk.aggregate(model(x), rk.Grid(1 / 64, 2**14))),
        "simulate": lambda x: shares(rk.simulate(model(x), jax.random.key(0), 10**7)),
        "loglik": jax.grad(lambda x: rk.loglik(model(x), data)),
    }
    return {job: function for job, function in jobs.items() if job != "loglik" or data is not None}
