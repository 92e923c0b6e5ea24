"""The file in which a run of `simulate` is kept as it goes. It is an ordinary saved `Losses`."""

import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrisk.losses.simulated import Run, SimulatedLosses
from jaxrisk.models.base import Model
from jaxrisk.numerics.random.blocks import SAMPLER_VERSION
from jaxrisk.storage.archive import as_path
from jaxrisk.storage.files import load, save

_LEAST_PAUSE = 2.0  # in seconds
_PAUSE_A_WRITE = 20  # so that writing takes a twentieth of the time at most


class Checkpoint:
    """With None for its file, it keeps nothing."""

    def __init__(self, file: Any, model: Model) -> None:
        self._path = None if file is None else as_path("checkpoint", file)
        self._model, self._due = model, 0.0

    def resumed(self, seed: Array, tail: bool, paths: range) -> Run | None:
        """The first of `paths`, if the file holds any."""
        if self._path is None or not self._path.exists():
            return None
        saved, doing = load(self._path), f"go on from the checkpoint {self._path}"
        if not isinstance(saved, SimulatedLosses) or saved.unit != 1:
            raise ValueError(f"cannot {doing}: it holds no run of simulate, but {saved!r:.200}")
        if not saved._is_of(self._model):
            raise ValueError(f"cannot {doing}: it is of another model, {saved.model!r:.300}")
        run = saved.run
        run.check_paths(SAMPLER_VERSION, seed, tail, doing)
        (first, end), *others = np.asarray(run.ranges).tolist()
        if others or first != paths.start or end > paths.stop:
            raise ValueError(
                f"cannot {doing}: it holds the paths {np.asarray(run.ranges).tolist()}, which are "
                f"not the first of those from {paths.start:,} up to {paths.stop:,}; load reads it"
            )
        return run

    def keep(self, run: Run | None, is_last: bool) -> None:
        """Write the first and the last turn, and some between. Of several hosts, the first does."""
        if self._path is None or run is None or jax.process_index() > 0:
            return
        if (began := time.monotonic()) >= self._due or is_last:
            save(SimulatedLosses.of(self._model, run), self._path)
            now = time.monotonic()
            self._due = now + max(_LEAST_PAUSE, _PAUSE_A_WRITE * (now - began))
