"""The jobs that are timed on a GPU, each beside its peer."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

import jaxrisk as rk
from benchmarks import jobs
from benchmarks.gpu import peers

Call = Callable[[], ArrayLike | list[float]]

_SECONDS = 2.0  # for the warm calls of each side


class Job(NamedTuple):
    """The peer takes CuPy, and must agree to `rtol`. None stands for jaxrisk on two cores."""

    ours: Call
    peer: Callable[[ModuleType], ArrayLike | list[float]] | None
    rtol: float
    target: float


def _years(paths: int) -> Job:
    ours = lambda: rk.TVaR(0.99)(rk.simulate(jobs.simulated_model(), jax.random.key(0), paths))
    return Job(ours, partial(peers.tail_mean, paths=paths), 20 / paths**0.5, 5)


def _t_shares(paths: int) -> Job:
    peer = lambda xp: peers.t_shares(xp, jobs.TWELVE_LINES, 0.25, 5, paths)
    return Job(partial(jobs.t_shares, paths), peer, 100 / paths**0.5, 3)


def _company(years: int) -> Job:
    peer = partial(peers.company_shares, years=years)
    return Job(partial(jobs.company_shares, years), peer, 30 / years**0.5, 3)


def _quantiles(sigmas: np.ndarray, step: float, size: int, jit: bool) -> Job:
    one = partial(jobs.quantile, step=step, size=size)
    ours, given = (one, float(sigmas[0])) if len(sigmas) == 1 else (jax.vmap(one), sigmas)
    peer = lambda xp: peers.quantiles(xp, sigmas, step, size)
    return Job(partial(jax.jit(ours) if jit else ours, given), peer, 2e-3, 2)


def _likelihood(family: type, rows: int) -> Job:
    table = cache(lambda: jax.device_put(np.random.default_rng(0).uniform(size=(rows, 10))))
    with_gradient = jax.jit(jax.value_and_grad(rk.loglik))

    def ours() -> list[float]:
        value, gradient = with_gradient(jobs.nested(family, jobs.TWO_GROUPS, 5), table())
        return [float(value), float(gradient.generator.theta)]

    return Job(ours, None, 1e-9, 30)


def all_jobs(small: bool) -> dict[str, Job]:
    points, sigmas = (2**16, jobs.SIGMAS[::33]) if small else (2**22, jobs.SIGMAS)
    return {
        "M1": _years(10**5 if small else 10**9),
        "M2": _t_shares(10**5 if small else 10**8),
        "K1": _company(5 * 10**4 if small else 10**8),
        "F2": _quantiles(np.array([2.0]), 2**13 / points, points, jit=False),
        "F2-jit": _quantiles(np.array([2.0]), 2**13 / points, points, jit=True),
        "F3": _quantiles(sigmas, 1 / 8, 2**16, jit=False),
        "F3-jit": _quantiles(sigmas, 1 / 8, 2**16, jit=True),
        "L1-Gumbel": _likelihood(rk.Gumbel, 10**3 if small else 10**6),
        "L1-Clayton": _likelihood(rk.Clayton, 10**3 if small else 10**6),
    }


def timed(name: str, is_peer: bool, small: bool) -> Iterator[dict]:
    """The first and the median warm time of one side of a job, its answer, and its memory."""
    job = all_jobs(small)[name]
    if is_peer and job.peer:
        xp = import_module("numpy" if small else "cupy")
        call, used = partial(job.peer, xp), lambda: xp.get_default_memory_pool().total_bytes()
        xp.zeros(1)  # starting the device is not the job's work
    else:
        call, used = job.ours, lambda: jax.devices()[0].memory_stats()["peak_bytes_in_use"]
        jax.devices()
    times: list[float] = []
    while len(times) < 4 or sum(times[1:]) < _SECONDS * (not small):
        start = time.perf_counter()
        answer = np.asarray(call())
        times.append(time.perf_counter() - start)
    on_the_gpu = not small and (job.peer or not is_peer)
    yield {
        "first": times[0],
        "warm": statistics.median(times[1:]),
        "answer": answer.ravel().tolist(),
        "bytes": used() if on_the_gpu else None,
    }
