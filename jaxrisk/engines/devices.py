"""The devices that share a job, and the bar that shows its progress."""

import sys
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

AXIS = "jobs"


def device_line(mesh: Any) -> Mesh | None:
    """The devices of `mesh`, or else all of them, on one axis. None stands for the default one."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a Mesh, such as jax.make_mesh((jax.device_count(),), ('paths',)), "
            f"got {mesh!r:.80}"
        )
    devices = jax.devices() if mesh is None else list(mesh.devices.flat)
    return None if devices == jax.devices()[:1] else Mesh(np.array(devices), (AXIS,))


def progress_bar(total: int, unit: str, progress: bool | None) -> tqdm:
    """With None, it appears after two seconds, on a terminal or in a notebook."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (is_watched if progress is None else progress) and jax.process_index() == 0
    delay = 2 if progress is None else 0
    return tqdm(total=total, unit=f" {unit}", unit_scale=True, disable=not shown, delay=delay)
