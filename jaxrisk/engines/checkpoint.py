"""The file in which a run of `simulate` is kept as it goes. It is an ordinary saved `Losses`."""

import os
import time

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrisk.engines.devices import check_same_job
from jaxrisk.losses.simulated import Run, SimulatedLosses
from jaxrisk.models.base import Model
from jaxrisk.numerics.accuracy import warn
from jaxrisk.numerics.random.blocks import SAMPLER_VERSION
from jaxrisk.storage.archive import as_path
from jaxrisk.storage.files import load, save

_LEAST_PAUSE = 2.0  # in seconds
_PAUSE_A_WRITE = 20  # so that writing takes a twentieth of the time at most
_LAST_TRIES = 0.0, 0.2, 1.0  # the pauses before each


class Checkpoint:
    """With None for its file, it keeps nothing."""

    def __init__(self, file: str | os.PathLike | None, model: Model, line: Mesh | None) -> None:
        self._path = None if file is None else as_path("checkpoint", file)
        self._model, self._line, self._due, self._has_failed = model, line, 0.0, False
        self._writes = line is None or line.devices.flat[0].process_index == jax.process_index()
        if self._path and self._writes and not self._path.resolve().parent.is_dir():
            raise FileNotFoundError(f"cannot save to {self._path}: its folder does not exist")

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
        """Write the first and the last turn, and some between. The mesh's first host does."""
        began = time.monotonic()
        if self._path is None or run is None or not self._writes:
            return
        if began < self._due and not is_last:
            return
        for pause in _LAST_TRIES if is_last else _LAST_TRIES[:1]:
            time.sleep(pause)
            try:
                save(SimulatedLosses.of(self._model, run), self._path)
            except OSError as error:
                self._report(error, is_last and pause == _LAST_TRIES[-1])
            else:
                self._has_failed = False
                break
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE, _PAUSE_A_WRITE * (now - began))

    def _report(self, error: OSError, is_final: bool) -> None:
        if is_final or not self._has_failed:
            rest = "the result is whole, so save it" if is_final else "the run goes on, and retries"
            warn(f"the checkpoint could not be written ({error}); {rest}", UserWarning)
        self._has_failed = True

    def wait(self) -> None:
        """Until the last write is done, so that any host may read the file next."""
        if self._path is not None:
            check_same_job(self._line, lambda: (), "checkpoints")
