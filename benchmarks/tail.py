"""How much sooner tail mode reaches a given error in TVaR 0.999 than plain NumPy sampling does."""

import statistics
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxrisk as rk
from benchmarks import peers
from benchmarks.jobs import simulated_model, ten_lognormals

RUNS, PATHS, FAR = 60, 200_000, rk.TVaR(0.999)


def error_and_time(estimate: Callable[[int], float], exact: float) -> tuple[float, float]:
    """The root mean square error, relative to the exact value, and the median time of a run."""
    errors, times = [], []
    for seed in range(RUNS):
        start = time.perf_counter()
        errors.append(float(estimate(seed)) / exact - 1)
        times.append(time.perf_counter() - start)
    return float(np.sqrt(np.mean(np.square(errors)))), statistics.median(times)


def row(name: str, model: rk.Model, totals: Callable[[int, int], np.ndarray]) -> str:
    exact = float(FAR(rk.aggregate(model)))
    ours = error_and_time(
        lambda i: FAR(rk.simulate(model, jax.random.key(i), PATHS, tail=True)), exact
    )
    theirs = error_and_time(lambda i: peers.tail_mean(totals(PATHS, i), 0.999), exact)
    # The error falls as the root of the time.
    gain = (theirs[0] / ours[0]) ** 2 * theirs[1] / ours[1]
    cells = " | ".join(
        f"{error:.3%} in {1e3 * seconds:.0f} ms" for error, seconds in (ours, theirs)
    )
    return f"| {name} | {cells} | {gain:.0f}x |"


if __name__ == "__main__":
    print("\n| Model | Tail mode | NumPy | Sooner by |\n|---|---|---|---|")
    print(row("M1's", simulated_model(), peers.numpy_years))
    print(row("Ten lognormals under C2's Gumbel tree", ten_lognormals(), peers.numpy_nested_gumbel))
