"""Random models of each kind, on which the engines are held to each other."""

import jax
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import close

PATHS = 200_000


def erlangs(rng):
    return rk.MixedErlang(rng.dirichlet(np.ones(3)), rng.uniform(0.05, 0.2), [0, 1, 4])


def gammas(rng):
    return [rk.Gamma(rng.integers(1, 9) / 2, rng.uniform(0.1, 0.3)) for _ in range(4)]


def discounted(process, rng):
    claim = rk.Lognormal(1, rng.uniform(0.3, 0.8))
    return rk.Discounted(process, claim, rng.uniform(1, 10), rng.uniform(-0.05, 0.2))


MODELS = {
    "MA1": lambda rng: rk.Compound(
        rk.PoissonMA1(rng.uniform(0.2, 9), rng.random(), 4), erlangs(rng)
    ),
    "AR1": lambda rng: rk.Compound(rk.PoissonAR1(rng.uniform(1, 30), rng.random(), 4), gammas(rng)),
    "Markov": lambda rng: rk.Compound(rk.MarkovBernoulli(*rng.uniform(0.2, 1, 2), 4), erlangs(rng)),
    "exchangeable": lambda rng: rk.Compound(
        rk.ExchangeableBernoulli(rng.dirichlet(np.ones(5))), gammas(rng)
    ),
    "mixed": lambda rng: rk.Compound(
        rk.MixedPoisson(rk.Gamma(*rng.uniform(0.5, 3, 2))), erlangs(rng)
    ),
    "seasonal": lambda rng: discounted(
        rk.PoissonProcess(rk.intensity.Periodic(2, rng.random())), rng
    ),
    "mixed process": lambda rng: discounted(
        rk.MixedPoissonProcess(rk.Lognormal(0, rng.random())), rng
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [kind if kind == "MA1" else pytest.param(kind, marks=pytest.mark.slow) for kind in MODELS],
)
def test_engines_agree(kind):
    tail = rk.TVaR(0.95)
    for seed in range(4):
        model = MODELS[kind](np.random.default_rng(seed))
        grid = rk.Grid((model.mean() + 12 * model.std()) / 2**14, 2**14)
        exact, paths = rk.aggregate(model, grid), rk.simulate(model, jax.random.key(seed), PATHS)
        error = float(rk.standard_error(tail, paths))
        close(tail(paths), tail(exact), 0, 4.5 * error)
        close(rk.allocate(tail, paths), rk.allocate(tail, exact), 0, 6 * error)
        close(paths.means(), model.means(), 0, 5 * float(model.std()) / np.sqrt(PATHS))
        if isinstance(model, rk.Compound):
            close(tail(rk.closed_form(model)), tail(exact), 1e-5)
