"""Let go of old programs before a long-lived process runs out of memory or of memory maps.

Each loop that XLA compiles holds about two of the 65,530 maps that Linux allows a process, and
one map too many is a segmentation fault. JAX keeps every program, and every trace, for good.
"""

import gc
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax

MOST_MAPS = 16_000
MOST_TRACES = 1500

_PAUSE = 0.5  # in seconds, between two counts of the maps


class Keeper:
    """Calls the `forgetters` when too much has been built since it last did."""

    def __init__(self, forgetters: list[Callable[[], None]]) -> None:
        self.traces, self.forgetters, self._maps, self._next_look = 0, forgetters, 0, 0.0

    def make_room(self) -> None:
        """For a new program. What is released is loaded or built again when it is next needed."""
        if time.monotonic() < self._next_look:
            return
        if self.traces > MOST_TRACES or count_maps() > self._maps + MOST_MAPS:
            self.release()
        self._next_look = time.monotonic() + _PAUSE

    def release(self) -> None:
        for forget in self.forgetters:
            forget()
        jax.clear_caches()
        gc.collect()
        self.traces, self._maps = 0, count_maps()


def count_maps() -> int:
    with suppress(OSError):
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    return 0
