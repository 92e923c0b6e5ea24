"""One program, which NumPy runs until it is worth XLA's while.

Compiling takes about a hundred times as long as running the same steps on small arrays in NumPy.
So a program is compiled at once if one run is heavy, and otherwise when its runs have added up to
the cost of compiling. The two agree to rounding.
"""

import copyreg
import logging
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import jaxpr_as_fun
from jax.stages import Compiled, Lowered

from jaxrisk.programs import disk
from jaxrisk.programs.digests import digest_of
from jaxrisk.programs.disk import config
from jaxrisk.programs.tapes.interpreter import Interpreter, OverBudget
from jaxrisk.programs.tapes.tape import Kind, Tape
from jaxrisk.programs.tapes.translation import find

Mode = Literal["plain", "within", "once", "often", "looped", "compiled", "one_core"]

ALWAYS_COMPILED = "compiled", "one_core"

_COMPILING = 5e4, 1e3  # XLA's microseconds for a program, and for each of its steps
_FOR_A_GPU = 4  # it takes this many times as long
_CROSSING = 500.0  # microseconds to move an array between a GPU and its host, and 1 for each 4 kB
_ONE_RUN = 0.15  # the part of that time which one run in NumPy may take
_ONE_LONG_RUN = 0.35  # XLA takes longer over each step of a program that is not short
_A_LOOP = 32  # calls, after which many more are likely
_SHORT = 2500  # steps, which XLA compiles in about two seconds
_FEW_PASSES = 250.0  # NumPy's microseconds for a few steps on 2**16 numbers

_WIDE = {"xla_cpu_prefer_vector_width": 512}
# XLA would hand each sum to a library, whose threads take longer to wake than the sum to run.
_BRIEF = {**_WIDE, "xla_cpu_experimental_ynn_fusion_type": ""}
_CPU_OPTIONS: dict[Mode, dict[str, Any]] = {
    "compiled": _WIDE,
    "often": _BRIEF,
    "looped": _BRIEF,
    # XLA would split each loop among threads, which take longer to wake than a block's loop to run.
    "one_core": {**_WIDE, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"},
}

# A program's text names neither the function that it calls back, nor its devices.
_NOT_IN_THE_TEXT = re.compile("callback|sharding|mesh")

_log = logging.getLogger("jaxrisk")
_lowering = threading.RLock()


class Program:
    """It is named for what it computes, so any two callers that need the same steps share it.

    Attributes:
        budget: the work that NumPy may still do for it.
    """

    def __init__(self, name: str | None, tape: Tape | None) -> None:
        self.name, self.tape, self._executable, self._calls = name, tape, None, 0
        self.budget = _compiling(tape) if tape else 0.0
        share = _ONE_LONG_RUN if tape and tape.size > _SHORT else _ONE_RUN
        self._one_run, self._building = share * self.budget, threading.RLock()

    def __call__(
        self, arguments: Sequence[Array], trace: Callable[[], Any], mode: Mode, repeats: int = 1
    ) -> Sequence[Array]:
        """`trace` gives the outermost stage's jaxpr, which is needed only for compiling."""
        if self._executable is None:
            if (results := self._interpreted(arguments, trace, mode, repeats)) is not None:
                return results
            with self._building:
                built = self._executable or self._loaded()
                self._executable = built or self._built(arguments, trace(), mode)
        return self._executable(*arguments)

    def _interpreted(
        self, arguments: Sequence[Any], trace: Callable[[], Any], mode: Mode, repeats: int
    ) -> Sequence[Any] | None:
        tape, allowed = self.tape, min(self._one_run, self.budget / repeats)
        self._calls += 1
        if not tape or _is_worth_compiling(tape, mode, self._calls):
            return None

        def call_stage(tape: Tape, inner_mode: Mode, calls: int, arguments: Sequence[Any]) -> Any:
            inner_mode = mode if (inner_mode, mode) == ("plain", "once") else inner_mode
            results = program_of(tape)(arguments, trace, inner_mode, repeats * calls)
            interpreter.budget -= _crossings(results)
            return _fetched(results)

        interpreter = Interpreter(allowed, call_stage)
        try:
            results = interpreter(tape, _fetched(arguments))
            if tuple(Kind(x.shape, x.dtype) for x in results) != tape.results:
                raise TypeError("its results are not of the traced shapes and types")
        except OverBudget:
            return None
        except Exception:
            _log.debug("NumPy could not run a program, so XLA will", exc_info=True)
            return None
        self.budget -= allowed - interpreter.budget + _crossings(arguments)
        return results

    def _loaded(self) -> Compiled | None:
        return disk.read(self.name, _load)

    def _built(self, arguments: Sequence[Array], jaxpr: Any, mode: Mode) -> Compiled:
        def program(*arguments: Array) -> list[Array]:
            return function(*arguments)

        jaxpr = find(jaxpr, self.tape) if self.tape else jaxpr
        function = jaxpr_as_fun(jaxpr)
        kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments]
        with _without_source_lines():
            lowered = jax.jit(program).lower(*kinds)
        if self.name is None and not _NOT_IN_THE_TEXT.search(text := lowered.as_text()):
            # A user's function has no name, but the same steps need not be compiled again.
            name = digest_of(jaxpr, mode + text)
            twin = programs.setdefault(name, Program(name, None))
            twin._executable = twin._executable or _compiled(lowered, mode)
            return twin._executable
        executable = _compiled(lowered, mode)
        disk.write(self.name, lambda: _serialized(executable))
        return executable


def chosen_device() -> object:
    """That of `jax.default_device`, if the caller has set one."""
    return config.jax_default_device


def on_a_cpu() -> bool:
    """Whether programs are being laid out for a CPU. It may change their speed, but no answer."""
    device = chosen_device() or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


@contextmanager
def _without_source_lines() -> Iterator[None]:
    """XLA would carry a Python traceback for each step through all its passes."""
    with _lowering:
        kept = config.jax_traceback_in_locations_limit
        config.update("jax_traceback_in_locations_limit", 0)
        try:
            yield
        finally:
            config.update("jax_traceback_in_locations_limit", kept)


def _compiled(lowered: Lowered, mode: Mode) -> Compiled:
    options = _CPU_OPTIONS.get(mode, {}) if on_a_cpu() else {}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:  # a later XLA may have dropped an option
            if not (gone := [name for name in options if name in str(error)]):
                raise
            del options[gone[0]]


def _usual_layout() -> object:
    return getattr(jax.typeof(np.zeros(())), "layout", None)


def _serialized(executable: Compiled) -> Any:
    """JAX 0.12 would load a copy of its one default layout, and no result's type would match."""
    if (layout := _usual_layout()) is None:
        return serialize(executable)
    with _lowering:
        copyreg.pickle(type(layout), lambda _: (_usual_layout, ()))
        try:
            return serialize(executable)
        finally:
            del copyreg.dispatch_table[type(layout)]


def _load(stored: tuple[bytes, Any, Any]) -> Compiled:
    if b"lapack_" in stored[0]:
        # JAX finds LAPACK's routines when it first lowers one. Until then, calling one crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    return deserialize_and_load(*stored, execution_devices=jax.local_devices()[:1])


def _compiling(tape: Tape) -> float:
    return (_COMPILING[0] + _COMPILING[1] * tape.size) * (1 if on_a_cpu() else _FOR_A_GPU)


def _fetched(arrays: Sequence[Any]) -> Sequence[Any]:
    """From a GPU, all at once. NumPy would wait for each in turn."""
    return arrays if on_a_cpu() else jax.device_get(arrays)


def _crossings(arrays: Sequence[Array]) -> float:
    """The work of fetching those that are on a GPU, and of sending as many back."""
    fetched = [] if on_a_cpu() else [x for x in arrays if isinstance(x, jax.Array)]
    return 2 * sum(_CROSSING + x.nbytes / 4e3 for x in fetched)


def _is_worth_compiling(tape: Tape, mode: Mode, calls: int) -> bool:
    """A short program on long vectors is quick to compile, and gains much from fused loops."""
    if mode == "looped" and calls > _A_LOOP and tape.size <= _SHORT:
        return True
    if (
        mode == "often"
        and tape.longest > (2**14 if tape.size <= 200 else 2**15)
        and tape.size <= _SHORT
    ):
        return True
    is_long = tape.longest >= 2**16 and tape.long_work > _FEW_PASSES and tape.size <= 500
    return mode in ALWAYS_COMPILED or (is_long and mode != "once")


programs: dict[str, Program] = {}


def program_of(tape: Tape) -> Program:
    return programs.get(tape.digest) or programs.setdefault(tape.digest, Program(tape.digest, tape))
