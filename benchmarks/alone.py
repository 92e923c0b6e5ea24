"""A table of jobs, each in a process of its own with no stored programs."""

import os
import resource
import subprocess
import sys
from collections.abc import Callable, Iterable


def print_table(
    module: str, names: Iterable[str], headings: tuple[str, str], times: Callable[[str], str]
) -> None:
    """It runs `module` again for each job, which then prints that job's two `times`."""
    if sys.argv[1:]:
        cells = times(sys.argv[1])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
        print(f"| {sys.argv[1]} | {cells} | {megabytes:,.0f} MB |")
        return
    print(f"\n| Job | {' | '.join(headings)} | Peak memory |\n|---|---|---|---|", flush=True)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    for name in names:
        subprocess.run([sys.executable, "-m", module, name], check=True)
