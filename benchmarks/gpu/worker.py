"""One side of one job, in a process of its own. A crash or a hang there costs only that job."""

import json
import os
import subprocess
import sys
import time
from contextlib import nullcontext
from typing import Literal, NamedTuple
from unittest.mock import patch

Place = Literal["gpu", "cpu", "two cores", "a gpu's layout"]

_MARK = "result: "


class Outcome(NamedTuple):
    """What the job yielded before it ended, and why it did not end well."""

    records: list[dict]
    failure: str | None


def run(place: Place, deadline: float, part: str, *arguments: object) -> Outcome:
    """`deadline` is on the monotonic clock."""
    settings = {
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        "JAX_PLATFORMS": "cuda,cpu" if place == "gpu" else "cpu",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # several processes share the card
    }
    command = [sys.executable, "-m", __name__, json.dumps([place, part, arguments])]
    try:
        ended = subprocess.run(
            command,
            env=os.environ | settings,
            capture_output=True,
            timeout=max(deadline - time.monotonic(), 0),
        )
        output, failure = ended.stdout, None
        if ended.returncode:
            failure = f"exit status {ended.returncode}\n{ended.stderr.decode()[-2000:]}"
    except subprocess.TimeoutExpired as expired:
        output, failure = expired.stdout or b"", "out of time"
    lines = [line for line in output.decode().splitlines() if line.startswith(_MARK)]
    return Outcome([json.loads(line.removeprefix(_MARK)) for line in lines], failure)


def _work(place: Place, part: str, arguments: list) -> None:
    if place == "two cores" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    from benchmarks.gpu import answers, speed  # JAX counts the cores as it starts

    job = answers.answered if part == "answers" else speed.timed
    is_pretending = place == "a gpu's layout"
    with patch("jax.default_backend", lambda: "gpu") if is_pretending else nullcontext():
        for record in job(*arguments):
            print(_MARK + json.dumps(record), flush=True)


if __name__ == "__main__":
    _work(*json.loads(sys.argv[1]))
