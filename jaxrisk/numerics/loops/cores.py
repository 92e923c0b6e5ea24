"""A thread for each core. A compiled program lets go of Python's lock while it runs."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path

import jax

from jaxrisk.numerics.loops.stacking import Item, Result
from jaxrisk.numerics.tracing import setting
from jaxrisk.programs import chosen_device

_all_busy = ContextVar("all_busy", default=False)


def core_count() -> int:
    """The cores that this process may use: those that it sees, within any container's quota."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(seen or 1, cpu_quota()))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The least that any of its Linux control groups allows, in cores."""
    least = math.inf
    for folder in _control_groups(root):
        for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:  # versions 2 and 1
            with suppress(OSError, ValueError):  # no quota is written as "max", or as -1
                time, period = map(int, " ".join((folder / x).read_text() for x in files).split())
                least = min(least, time / period) if time > 0 else least
    return least


def _control_groups(root: Path) -> Iterator[Path]:
    """With their ancestors. A container may see its own group only, in the place of the root."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else []:
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / x for x in (group, *group.parents))


def on_cores(function: Callable[[Item], Result], pieces: Sequence[Item]) -> list[Result]:
    """`function` of each of `pieces`, all at once."""
    device, is_busy = chosen_device(), _all_busy.get() or len(pieces) > 1

    def finished(piece: Item) -> Result:
        # JAX keeps its two settings by thread.
        with setting(_all_busy, is_busy), jax.enable_x64(True), jax.default_device(device):
            return jax.block_until_ready(function(piece))

    others = [_pool(os.getpid()).submit(copy_context().run, finished, x) for x in pieces[1:]]
    return [finished(pieces[0]), *(other.result() for other in others)]


def map_on_cores(function: Callable[..., Result], items: Sequence[Item], most: int) -> list[Result]:
    """`function` of each of `items`, with at most `most` at once."""
    pieces = divided(range(len(items)), min(most, core_count()), 1)
    if len(pieces) < 2 or _all_busy.get():
        return [function(item) for item in items]  # the pool must never wait for itself
    parts = on_cores(lambda piece: [function(items[i]) for i in piece], pieces)
    return [result for part in parts for result in part]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads that last keep to their own cores, while new ones start on their parent's."""
    return ThreadPoolExecutor(core_count(), "jaxrisk")


def divided(whole: range, pieces: int, unit: int) -> list[range]:
    """At most this many even pieces. If they are longer than `unit`, they meet at its multiples."""
    unit = unit if len(whole) >= pieces * unit else 1
    # The first piece takes any spare unit, since in a simulation the others also draw its first.
    cuts = (whole.start + k * len(whole) // pieces for k in range(1, pieces))
    cuts = (cut + -cut % unit for cut in cuts)
    ends = sorted({whole.start, whole.stop, *(cut for cut in cuts if cut in whole)})
    return list(map(range, ends, ends[1:]))
