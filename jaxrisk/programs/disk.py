"""A private folder of traced and compiled programs, which makes a second run quick.

It replaces JAX's persistent cache, which is looked up only after tracing and lowering, writes its
files in place, and warns of a damaged one. Here any trouble at all is only a miss.
"""

import hashlib
import io
import logging
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import equinox
import jax
import numpy as np

MOST_BYTES = 2**29

_SOURCE = Path(__file__).parents[1]
_LIBRARIES = {"jaxrisk", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools"}
config: Any = jax.config  # its options are not declared
_SET_BY_US = {"jax_traceback_in_locations_limit"}

_log = logging.getLogger("jaxrisk")
_written = MOST_BYTES  # since the folder's size was last checked

Result = TypeVar("Result")


def name_of(key: object) -> str | None:
    """A name for `key` in any run, or None if it holds a user's code, which may have changed."""
    with _as_a_miss("naming"):
        return hashlib.sha256(_pickled(key, canonical=True)).hexdigest()
    return None


def read(name: str | None, load: Callable[[Any], Result] = lambda stored: stored) -> Result | None:
    with _as_a_miss("reading"):
        if (path := _path(name)) and path.exists():
            content = path.read_bytes()
            if content[:32] == _checksum(path, content[32:]):
                with suppress(OSError):
                    path.touch()
                return load(pickle.loads(content[32:]))
    return None


def write(name: str | None, make: Callable[[], object]) -> None:
    global _written
    with _as_a_miss("writing"):
        # After an upgrade under a running process, old code must not write under the new name.
        if (path := _path(name)) and _source_times() == _IMPORTED:
            content = _pickled(make())
            with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
                Path(scratch, "new").write_bytes(_checksum(path, content) + content)
                Path(scratch, "new").replace(path)  # readers see all of it or none
            _written += len(content)
            if _written > MOST_BYTES / 16:
                _written = 0
                _prune(path.parent)


@contextmanager
def _as_a_miss(doing: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _log.debug("%s a stored program failed", doing, exc_info=True)


def _path(name: str | None) -> Path | None:
    if not name or config.jax_compilation_cache_dir or not config.jax_enable_compilation_cache:
        return None
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (home if home.is_absolute() else Path.home() / ".cache") / "jaxrisk"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    # Loading a program runs its code, so nobody else may be able to put one here.
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder / hashlib.sha256((_setting() + _options() + name).encode()).hexdigest()[:40]


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _prune(folder: Path) -> None:
    """Remove the files that were used longest ago, leaving room for the writes to come."""
    files = []
    for path in folder.rglob("*"):
        with suppress(OSError):  # another process may be pruning too
            if path.is_file():
                files.append((path.stat().st_mtime, path.stat().st_size, path))
    room = MOST_BYTES * 7 // 8
    for _, size, path in sorted(files, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)


def _source_times() -> dict[str, int]:
    paths = (os.path.join(top, x) for top, _, names in os.walk(_SOURCE) for x in names)
    return {path: os.stat(path).st_mtime_ns for path in paths if path.endswith(".py")}


_IMPORTED = _source_times()


def _options() -> str:
    """All of JAX's, since a new one may shape a program too."""
    return repr([pair for pair in sorted(config.values.items()) if pair[0] not in _SET_BY_US])


@cache
def _setting() -> str:
    """All that a program depends on beside those and its own key."""
    source = hashlib.sha256(b"".join(Path(path).read_bytes() for path in sorted(_IMPORTED)))
    device = jax.local_devices()[0]
    versions = [x.__version__ for x in (jax, sys.modules["jaxlib"], np, equinox)]
    machine = _processor(), device.id, device.device_kind, device.client.platform_version
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "NPROC", "PJRT_NPROC")]
    return repr((source.hexdigest(), sys.version, versions, machine, cores, flags))


def _processor() -> object:
    """Its model and instructions, or where they are not listed, the name of this machine."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        facts = {}
        for line in iter(lambda: lines.readline().strip(), ""):
            key, _, value = line.partition(":")
            facts[key.strip()] = value
        if instructions := facts.get("flags") or facts.get("Features"):
            return instructions, facts.get("model name"), facts.get("CPU part")
    return platform.machine(), platform.node()


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, type | FunctionType) and obj.__module__.split(".")[0] not in _LIBRARIES:
            raise pickle.PicklingError(f"{obj!r} is not ours")
        return NotImplemented


def _pickled(x: object, canonical: bool = False) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file, pickle.HIGHEST_PROTOCOL)
    pickler.fast = canonical  # with no memo, equal keys give equal bytes
    pickler.dump(x)
    return file.getvalue()
