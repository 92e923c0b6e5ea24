"""Compile jobs for an A100, print their kernels, waits and memory, and fail if any has grown."""

import argparse
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.gpu.jobs import MODELS
from benchmarks.gpu.measuring import measured

RECORD = Path(__file__).with_name("counts.json")
TARGETS = {"G1": [40, 4], "G2": [1]}
SLACK = 1.05  # for changes that only move a fusion


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of targets, {', '.join(MODELS)}")
    parser.add_argument("--record", action="store_true", help=f"write the counts to {RECORD.name}")
    arguments = parser.parse_args()
    os.environ.update(
        JAX_PLATFORMS="cpu", TF_CPP_MIN_LOG_LEVEL="1", JAX_ENABLE_COMPILATION_CACHE="false"
    )
    recorded, failures = json.loads(RECORD.read_text()), []
    print("| Job | Kernels | Waits | Device memory, MB |\n|---|---|---|---|", flush=True)
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 4), get_context("spawn")) as pool:
        for figures in pool.map(measured, arguments.names or [*MODELS, "targets"]):
            for job, counts in figures.items():
                print(f"| {job} | {' | '.join(f'{x:,}' for x in counts)} |", flush=True)
                recorded |= {job: counts} if arguments.record else {}
                limits = np.minimum(
                    SLACK * np.array(recorded.get(job, 0)), TARGETS.get(job, np.inf)
                )
                if (counts > limits).any():
                    failures.append(f"{job} has {counts}, and had {recorded.get(job)}")
    if arguments.record:
        lines = (f"  {json.dumps(job)}: {json.dumps(counts)}" for job, counts in recorded.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
