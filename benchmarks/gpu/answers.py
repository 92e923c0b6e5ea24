"""What each kind of model is asked, on a GPU and on a CPU."""

import tempfile
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax import Array

import jaxrisk as rk
from benchmarks.gpu.jobs import CLAIMS, MODELS

Build = Callable[[float | Array], rk.Model]

# Plain numbers: an array here would have the process that imports this take the card's memory.
LEVEL, GRID, AT = 0.99, (1 / 64, 2**14), 0.5


def _capital(losses: rk.Losses) -> list[Array]:
    return [rk.VaR(LEVEL)(losses), rk.TVaR(LEVEL)(losses), rk.allocate(rk.TVaR(LEVEL), losses)]


def _exact_tail(build: Build, x: float | Array) -> Array:
    return rk.TVaR(LEVEL)(rk.aggregate(build(x), rk.Grid(*GRID)))


def exact(build: Build, paths: int) -> list[Array]:
    return _capital(rk.aggregate(build(AT)))


def simulated(build: Build, paths: int, tail: bool = False) -> list[Array]:
    losses = rk.simulate(build(AT), jax.random.key(0), paths, tail=tail)
    return [*_capital(losses), rk.standard_error(rk.TVaR(LEVEL), losses)]


def checkpoint(build: Build, paths: int) -> list[Array]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "run")
        for count in paths, 2 * paths:
            rk.simulate(build(AT), jax.random.key(0), count, checkpoint=file)
        return _capital(rk.load(file))


def gradient(build: Build, paths: int) -> list[Array]:
    return [jax.grad(partial(_exact_tail, build))(AT)]


def simulated_gradient(build: Build, paths: int) -> list[Array]:
    return [jax.grad(lambda x: rk.TVaR(LEVEL)(rk.simulate(build(x), jax.random.key(0), paths)))(AT)]


def sweep(build: Build, paths: int) -> list[Array]:
    return [rk.sweep(partial(_exact_tail, build), [0.4, 0.5, 0.6])]


def fit(build: Build, paths: int, are_claims: bool) -> list[Array]:
    """To data that the model itself gave."""
    model, key, rows = build(AT), jax.random.key(1), paths // 100
    if are_claims and isinstance(model, rk.Compound):
        counts = np.asarray(model.count.sample(key, rows), int)
        data = rk.Claims(counts, model.severity.sample(jax.random.key(2), counts.sum()))
    else:
        data = model.sample_claims(key, rows) if are_claims else model.sample(key, rows)
    found = rk.fit(model, data)
    return [np.array(list(found.params.values())), found.loglik]


def goodness(build: Build, paths: int) -> list[Array]:
    """Its threads must keep to the device that the caller chose."""
    amounts = np.random.default_rng(0).gamma(2, 1, 200)
    test = lambda: rk.goodness_of_fit(rk.fit(rk.Gamma(1, 1), amounts), jax.random.key(0), 99)
    with jax.default_device(jax.devices("cpu")[0]):
        chosen = test()
    return [test().statistic, chosen.statistic, chosen.p_value]


QUESTIONS = {
    "exact": exact,
    "simulated": simulated,
    "tail mode": partial(simulated, tail=True),
    "checkpoint": checkpoint,
    "fit": fit,
    "sweep": sweep,
    "gradient": gradient,
    "simulated gradient": simulated_gradient,
    "goodness": goodness,
}

REPEATABLE = "simulated", "tail mode"
"""These must give the same digits again."""

_REHEARSED = {  # all of them would compile for an hour on two cores
    "Compound": ["exact", "goodness", "simulated gradient"],
    "Portfolio": ["tail mode"],
    "Comonotone": ["checkpoint"],
    "PoissonMA1": ["fit", "sweep", "gradient"],
}


def questions_of(name: str, only_a_few: bool) -> list[str]:
    if only_a_few:
        return _REHEARSED.get(name, ["simulated"])
    spared = {"fit": MODELS[name][1] is None, "goodness": name != "Compound"}
    return [question for question in QUESTIONS if not spared.get(question)]


def answered(name: str, questions: list[str], small: bool) -> Iterator[dict]:
    build, data = MODELS[name]
    for question in questions:
        options = {"are_claims": data is CLAIMS} if question == "fit" else {}
        ask = partial(QUESTIONS[question], build, 20_000 if small else 10**6, **options)
        try:
            runs = [ask() for _ in range(1 + (question in REPEATABLE))]
        except Exception:
            yield {"question": question, "error": traceback.format_exc()}
            continue
        first, *again = (np.concatenate([np.ravel(x) for x in run]).tolist() for run in runs)
        yield {"question": question, "answer": first, "again": again}
