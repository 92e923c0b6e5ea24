"""What can be shown with no GPU: whole jobs lower for CUDA, and never call back to the host."""

import jax
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import KEY

CLAIMS = rk.Claims.from_lists([[1.0, 2.0], [], [3.0]])
TABLE = np.array([[0.3, 0.6, 0.5], [0.8, 0.7, 0.1]])


def tree(x):
    return rk.Archimedean(rk.Frank(x), [0, rk.Archimedean(rk.Frank(4), [1, 2])])


MODELS = {
    "Compound": (lambda x: rk.Compound(rk.NegativeBinomial(2, x), rk.Gamma(2, x)), CLAIMS),
    "Portfolio": (lambda x: rk.Portfolio([rk.Lognormal(0, x)] * 3, tree(x)), TABLE),
    "Collective": (
        lambda x: rk.Collective(rk.Poisson(2), rk.Pareto(3, x), rk.AMH(x), rk.Clayton(1)),
        CLAIMS,
    ),
    "Layer": (
        lambda x: rk.Layer(rk.Compound(rk.Poisson(2), rk.Retained(rk.Weibull(x, 1), 3)), x, 9),
        None,
    ),
    "PoissonMA1": (lambda x: rk.PoissonMA1(2, x, 3), [1, 0, 2]),
    "PoissonAR1": (lambda x: rk.PoissonAR1(2, x, 3), [1, 0, 2]),
    "MarkovBernoulli": (lambda x: rk.MarkovBernoulli(x, x, 3), [1, 0, 1]),
    "ExchangeableBernoulli": (lambda x: rk.ExchangeableBernoulli([x, 0, 1 - x]), None),
    "Discounted": (lambda x: rk.Discounted(rk.PoissonProcess(2), rk.Exponential(1), 3, x), None),
}


def lowered(job):
    return jax.export.export(jax.jit(job), platforms=["cuda"])(0.5).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_jobs_lower_for_cuda(name):
    model, data = MODELS[name]
    shares = lambda losses: rk.allocate(rk.TVaR(0.99), losses)
    jobs = [
        lambda x: shares(rk.aggregate(model(x), rk.Grid(1, 256))),
        lambda x: shares(rk.simulate(model(x), KEY, 1000)),
    ]
    if data is not None:
        jobs.append(jax.grad(lambda x: rk.loglik(model(x), data)))
    for job in jobs:
        assert "callback" not in lowered(job)


def test_polynomial_kernels_are_for_the_cpu_alone():
    job = lambda x: rk.Exponential(x).sample(KEY, 4096)
    assert "stablehlo.log " in lowered(job)
    assert (
        "stablehlo.log "
        not in jax.export.export(jax.jit(job), platforms=["cpu"])(0.5).mlir_module()
    )
