"""Check a GPU's answers against the CPU's, and time it beside CuPy.

Each part ends within eight minutes. It needs only jaxrisk's own dependencies, pandas and CuPy.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.gpu import answers, speed, worker
from benchmarks.gpu.jobs import MODELS
from jaxrisk.numerics.loops.cores import core_count

SECONDS_A_PART = 470
SECONDS_TO_REHEARSE = 1800  # it may share two cores with the tests, so this only ends a hang
RTOL = 1e-6  # a fit stops within about this of its maximum


class Row(NamedTuple):
    cells: list[str]
    failure: str | None = None


def _difference(got: list[float], want: list[float]) -> float:
    """The largest relative one. It is NaN if either has a NaN."""
    got, want = np.array(got), np.array(want)
    return float(np.max(np.abs(got - want) / np.maximum(np.abs(want), 1e-3 * np.abs(want).max())))


def _compared(question: str, *sides: worker.Outcome) -> Row:
    records = []
    for side in sides:
        missing = {"error": side.failure or "no answer"}
        records.append(next((x for x in side.records if x["question"] == question), missing))
        if "error" in records[-1]:
            return Row(["", ""], records[-1]["error"])
    gpu, cpu = records
    difference = _difference(gpu["answer"], cpu["answer"])
    repeats = ["yes" if again == gpu["answer"] else "no" for again in gpu["again"]]
    is_right = difference <= RTOL and "no" not in repeats
    failure = None if is_right else f"the GPU gave {gpu}, and the CPU {cpu['answer']}"
    return Row([f"{difference:.0e}", "".join(repeats)], failure)


def check_answers(names: list[str], small: bool, deadline: float) -> Iterator[Row]:
    yield Row(["Model", "Question", "Relative difference", "Same digits again"])
    asked = {
        name: answers.questions_of(name, small and len(names) == len(MODELS)) for name in names
    }
    places = "a gpu's layout" if small else "gpu", "cpu"
    with ThreadPoolExecutor(core_count()) as pool:  # nearly all of the time goes on compiling
        start = lambda place, name: pool.submit(
            worker.run, place, deadline, "answers", name, asked[name], small
        )
        for name, futures in [(name, [start(place, name) for place in places]) for name in names]:
            for question in asked[name]:
                cells, failure = _compared(question, *(future.result() for future in futures))
                yield Row([name, question, *cells], failure)


def _figures(side: dict) -> list[str]:
    memory = "" if side["bytes"] is None else f"{side['bytes'] / 2**20:,.0f} MB"
    return [f"{side['first']:.1f} s", f"{1e3 * side['warm']:,.2f} ms", memory]


def measure_speed(names: list[str], small: bool, deadline: float) -> Iterator[Row]:
    sides = "First", "Warm", "Memory"
    yield Row(["Job", *sides, *(f"Peer's {x.lower()}" for x in sides), "Ratio", "Target"])
    place = "a gpu's layout" if small else "gpu"
    for count, name in enumerate(names):
        job, now = speed.all_jobs(small)[name], time.monotonic()
        own_deadline = now + (deadline - now) / min(len(names) - count, 3)
        ours = worker.run(place, own_deadline, "speed", name, False, small)
        peer = worker.run(
            place if job.peer else "two cores", own_deadline, "speed", name, True, small
        )
        if failure := ours.failure or peer.failure:
            yield Row([name, *(cell for side in ours.records for cell in _figures(side))], failure)
            continue
        (ours,), (peer,) = ours.records, peer.records
        is_right = _difference(ours["answer"], peer["answer"]) <= job.rtol
        ratio = f"{peer['warm'] / ours['warm']:.3g}x"
        yield Row(
            [name, *_figures(ours), *_figures(peer), ratio, f"{job.target}x"],
            None if is_right else f"we gave {ours['answer']}, and the peer {peer['answer']}",
        )


def _card() -> str:
    """This process keeps off the card, so that it holds none of its memory."""
    script = "import jax; print(jax.devices('gpu')[0].device_kind)"
    settings = os.environ | {"JAX_PLATFORMS": "cuda", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    asked = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True)
    if asked.returncode:
        cause = asked.stderr.decode().strip().splitlines()[-1]
        sys.exit(f"JAX finds no GPU, so only --rehearsal can run: {cause}")
    return asked.stdout.decode().strip()


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    parts = {
        "answers": (check_answers, list(MODELS)),
        "speed": (measure_speed, list(speed.all_jobs(small=True))),
    }
    known = [*parts, *(name for _, names in parts.values() for name in names)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"parts or jobs, of {', '.join(known)}")
    parser.add_argument("--rehearsal", action="store_true", help="small, on a CPU, with NumPy")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no such part or job: {', '.join(sorted(unknown))}")
    wanted, failures = set(arguments.names or parts), 0
    card = "No GPU" if arguments.rehearsal else _card()
    print(
        f"{card}, {core_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}"
    )
    for part, (rows_of, names) in parts.items():
        if not (names := [name for name in names if wanted & {part, name}]):
            continue
        began = time.monotonic()
        seconds = SECONDS_TO_REHEARSE if arguments.rehearsal else SECONDS_A_PART
        rows = rows_of(names, arguments.rehearsal, began + seconds)
        headings = next(rows).cells
        print(f"\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|", flush=True)
        for cells, failure in rows:
            print(
                f"| {' | '.join(cells)} |" + (f" FAILED: {failure}" if failure else ""), flush=True
            )
            failures += failure is not None
        print(f"\nThe {part} took {time.monotonic() - began:.0f} s.", flush=True)
    sys.exit(f"{failures} failed" if failures else None)


if __name__ == "__main__":
    main()
