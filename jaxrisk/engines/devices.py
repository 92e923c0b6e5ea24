"""The devices and hosts that share a job, and the bar that shows its progress."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from jaxrisk.numerics.loops.stacking import Result
from jaxrisk.programs import chosen_device, compiled_stage

AXIS = "jobs"


def device_line(mesh: Mesh | None) -> Mesh | None:
    """The devices of `mesh`, or else all of them, on one axis. None stands for the default one."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a Mesh, such as jax.make_mesh((jax.device_count(),), ('paths',)), "
            f"got {mesh!r:.80}"
        )
    if mesh is None and chosen_device() is not None:
        return None
    devices = jax.devices() if mesh is None else list(mesh.devices.flat)
    is_default = devices == jax.devices()[:1] and chosen_device() is None
    return None if is_default else Mesh(np.array(devices), (AXIS,))


def in_a_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


@contextmanager
def own_devices(mesh: Mesh | None) -> Iterator[Mesh | None]:
    """The `device_line` of `mesh`, or else of that from `jax.set_mesh`, which is put aside."""
    if not in_a_mesh():
        yield device_line(mesh)
        return
    line = device_line(jax.sharding.get_mesh() if mesh is None else mesh)
    with jax.set_mesh(None):
        yield line


def on_each_device(function: Callable[..., Result], mesh: Mesh) -> Callable[..., Result]:
    """`function`, which takes whole arguments on every device and gives a whole result."""
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def check_same_job(line: Mesh | None, job: Callable[[], object], what: str) -> None:
    """Raise on every host unless `job()`, a tree of arrays and text, is the same on all."""
    if line is None or len({device.process_index for device in line.devices.flat}) == 1:
        return
    leaves, structure = jax.tree.flatten(job())
    digest = hashlib.sha256(str(structure).encode())
    for array in map(np.asarray, leaves):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    if not _all_equal(np.frombuffer(digest.digest(), np.int32), line):
        raise ValueError(f"the hosts were given different {what}")


@compiled_stage
def _all_equal(words: Array, line: Mesh) -> Array:
    agree = lambda words: jnp.all(lax.pmax(words, AXIS) == lax.pmin(words, AXIS))
    return on_each_device(agree, line)(words)


def progress_bar(
    total: int | None, unit: str, progress: bool | None, done: int = 0, delay: float = 2
) -> tqdm:
    """With None, it appears after `delay` seconds, on a terminal or in a notebook."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (is_watched if progress is None else progress) and jax.process_index() == 0
    bar = partial(tqdm, total=total, initial=done, unit=f" {unit}", unit_scale=total is not None)
    return bar(disable=not shown, delay=delay if progress is None else 0)
