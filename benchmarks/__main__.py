"""Time each job beside its peer, in a process of its own so that its first call compiles it all."""

import argparse
import importlib.metadata
import importlib.util
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.jobs import JOBS, Job

ROUNDS, SECONDS_A_ROUND = 5, 0.4


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = np.asarray(call())
    return time.perf_counter() - start, answer


def warm_times(calls: list[Callable[[], Any]]) -> list[float]:
    """Median times. The calls take turns, so that a slow spell of the machine hits them all."""
    for _ in range(40):  # NumPy runs a small job's first 32 calls
        if timed(calls[0])[0] > SECONDS_A_ROUND:
            break
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(ROUNDS):
        for call, record in zip(calls, times, strict=True):
            until = time.perf_counter() + SECONDS_A_ROUND
            while time.perf_counter() < until:
                record.append(timed(call)[0])
    return [statistics.median(record) for record in times]


def row(name: str, job: Job) -> str:
    jax.devices()  # starting the backend is not compiling
    first, answer = timed(job.ours)
    reference = np.asarray(job.reference())
    np.testing.assert_allclose(
        job.summary(answer), reference, rtol=job.rtol, err_msg="jaxrisk is wrong"
    )
    if importlib.util.find_spec(job.peer_name) is None:
        (ours,) = warm_times([job.ours])
        versus = f"{job.peer_name}: not installed | "
    else:
        theirs, reference = job.peer(), job.peer_reference or reference
        if not job.yardstick:
            np.testing.assert_allclose(
                job.summary(theirs), reference, rtol=job.rtol, err_msg="the peer is wrong"
            )
        ours, peer = warm_times([job.ours, job.peer])
        # An editable install is not listed.
        sources = importlib.metadata.packages_distributions().get(job.peer_name, [job.peer_name])
        version = importlib.metadata.version(sources[0])
        versus = f"{job.peer_name} {version}: {1e3 * peer:,.0f} ms | {peer / ours:.3g}x"
    times = f"{first - ours:.1f} s | {1e3 * ours:,.1f} ms"
    return f"| {name}. {job.task} | {times} | {versus} | {job.target:.3g}x |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--here", action="store_true", help="print bare rows from this process")
    arguments = parser.parse_args()
    names = arguments.jobs or list(JOBS)
    if unknown := set(names) - set(JOBS):
        parser.error(f"no such job: {', '.join(sorted(unknown))}")
    if arguments.here:
        print("\n".join(row(name, JOBS[name]) for name in names))
        return
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {versions}\n")
    print("| Job | Compile | Warm | Peer | Ratio | Target |\n|---|---|---|---|---|---|", flush=True)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    for name in names:
        subprocess.run([sys.executable, "-m", "benchmarks", "--here", name], check=True)


if __name__ == "__main__":
    main()
