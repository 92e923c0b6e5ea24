"""The stage: a function that is traced once for each kind of argument, and shared by its callers.

It stands in for `jax.jit`, which compiles everything, however small, as part of one program for
each outermost call, and traces it again in every new process.
"""

import gc
import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, Literal, NamedTuple, TypeVar, overload
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jax.stages import Traced

from jaxrisk.programs import disk
from jaxrisk.programs.derivatives import Change, differentiably
from jaxrisk.programs.disk import config
from jaxrisk.programs.program import ALWAYS_COMPILED, Mode, Program, program_of, programs
from jaxrisk.programs.release import Keeper
from jaxrisk.programs.tapes.tape import Kind
from jaxrisk.programs.tapes.translation import STAGE, tape_of
from jaxrisk.programs.users_code import (
    Formulas,
    has_changed,
    holds_users_function,
    users_code_held,
    users_objects,
)

Result = TypeVar("Result")
Function = Callable[..., Result]
Runs = Literal["once", "often", "looped", "within"]

_ARRAYS = Array, np.ndarray, np.generic, float, complex
_log = logging.getLogger("jaxrisk")
_eager_state: Any = None  # the last state of JAX in which a probe found no staging
_process = 0  # the one that first used JAX


@overload
def stage(function: Function[Result], *, runs: Runs | None = None) -> Function[Result]: ...
@overload
def stage(*, runs: Runs) -> Callable[[Function[Result]], Function[Result]]: ...
def stage(function: Function[Any] | None = None, *, runs: Runs | None = None) -> Function[Any]:
    """Run `function` as a program. Arrays and floats are its inputs; other leaves are static.

    Under `jit` or `vmap` it is a plain `jax.jit`. `runs` changes no answer. Set it only where
    a profile asks for it:

    - "once": it is not compiled just because its vectors are long.
    - "often": on large arrays it is compiled whole, so that no time goes on passing between stages.
    - "looped": if it is short, it is compiled whole once its calls show that a loop has begun.
    - "within": it shares its trace, but its steps are part of its callers' programs.
    """
    return partial(stage, runs=runs) if function is None else _staged(function, runs or "plain")


def compiled_stage(function: Function[Result], *, one_core: bool = False) -> Function[Result]:
    """A stage that NumPy never runs, so that a key always gives the same draws to the last bit.

    `one_core` is for callers that give each core a call of its own.
    """
    return _staged(function, "one_core" if one_core else "compiled")


def broadcasting(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` under NumPy's rule for ranks, whatever a user has set for their own code."""

    @wraps(function)
    def call(*args: object, **kwargs: object) -> Result:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return call


def require_working_jax() -> None:
    """In 64 bits, and not as a forked copy, whose threads are gone and would be waited for."""
    global _process
    if (_process := _process or os.getpid()) != os.getpid():
        raise RuntimeError(
            "this process was forked after its parent had used JAX, and would hang; start workers "
            "by spawn, as with multiprocessing.get_context('spawn'), or use sweep"
        )
    if not config.jax_enable_x64:
        raise ValueError(
            "jaxrisk needs float64, but JAX's 64-bit mode is off: unset JAX_ENABLE_X64, "
            "or call jax.config.update('jax_enable_x64', True)"
        )


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, so that even constants give tracers."""
    global _eager_state
    if (state := get_opaque_trace_state()) == _eager_state:
        return False
    if isinstance(checkpoint_name(np.zeros(()), "probe"), Tracer):
        return True
    _eager_state = state
    return False


class _Static(NamedTuple):
    """A tree without its arrays, each of which has None among the `leaves`.

    Attributes:
        changes: the derivatives and batches that are taken of the stage, in turn.
    """

    structure: Any
    leaves: tuple[Any, ...]
    changes: tuple[Change, ...] = ()

    def filled(self, arrays: Sequence[Any]) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is None else x for x in self.leaves])


class _Traced(NamedTuple):
    """`kinds` has the shape and type of each result."""

    program: Program
    structure: Any
    kinds: tuple[Kind, ...]


@dataclass(frozen=True)
class _Call:
    """See `derivatives.Call`."""

    run: Callable[[_Static, Sequence[Any]], Any]
    traced: Callable[[_Static, tuple[Kind, ...]], _Traced]
    static: _Static

    def __call__(self, *arrays: Array) -> list[Array]:
        return jax.tree.leaves(self.run(self.static, arrays))

    def changed(self, change: Change) -> "_Call":
        return replace(self, static=self.static._replace(changes=(*self.static.changes, change)))

    def outline(self, *arrays: Array) -> Any:
        _, structure, kinds = self.traced(
            self.static, tuple(Kind(np.shape(x), x.dtype) for x in arrays)
        )
        return structure.unflatten(jax.ShapeDtypeStruct(*kind) for kind in kinds)

    @property
    def is_changed(self) -> bool:
        return bool(self.static.changes)


class _Traces(dict[Any, _Traced]):
    """A plain dict could not be held weakly."""


def _forget_traces() -> None:
    for traces in list(_all_traces.values()):
        traces.clear()


_traced = _Traces()
_all_traces: WeakValueDictionary[int, _Traces] = WeakValueDictionary()
_ours: set[_Static] = set()
_keeper = Keeper([_forget_traces, _ours.clear, programs.clear])


def _staged(function: Function[Result], mode: Mode) -> Function[Result]:
    # Any other function may run a user's code, so its traces last only as long as it does.
    known = _traced if _home(function).startswith("jaxrisk.") else _Traces()
    _all_traces[id(known)] = known

    def flat(static: _Static, *arrays: Array) -> Any:
        _keeper.traces += 1
        if static.changes:
            inner = partial(jitted, static._replace(changes=static.changes[:-1]))
            return static.changes[-1].of(lambda *x: jax.tree.leaves(inner(*x)), arrays)
        args, kwargs = static.filled(arrays)
        return broadcasting(function)(*args, **kwargs)

    prefix = "" if mode == "within" else f"{STAGE}{mode}."
    flat.__name__ = prefix + getattr(function, "__name__", "function")
    jitted = jax.jit(flat, static_argnums=0)
    defaults, tracing = getattr(function, "__kwdefaults__", None) or {}, threading.RLock()

    @wraps(function)
    def call(*args: object, **kwargs: object) -> Any:
        leaves, structure = jax.tree.flatten((args, defaults | kwargs))
        arrays = [x for x in leaves if isinstance(x, _ARRAYS)]
        static = _Static(structure, tuple([None if isinstance(x, _ARRAYS) else x for x in leaves]))
        require_working_jax()
        if any(map(callable, static.leaves)) or static not in _ours:
            if holds_users_function(leaves, structure):
                with users_code_held():
                    return _staged(partial(flat, static), mode)(*arrays)
            if users := users_objects((args, kwargs)):
                with users_code_held():
                    refresh_users(users)
                    return run(static, arrays)
            _ours.add(static)
        return run(static, arrays)

    def run(static: _Static, arrays: Sequence[Any]) -> Any:
        if is_plain(arrays):
            arrays = [x if isinstance(x, Array) else np.asarray(x) for x in arrays]
            kinds = tuple([(x.shape, x.dtype) for x in arrays])
            program, structure, _ = traced(static, kinds)
            results = program(arrays, lambda: trace(static, kinds).jaxpr, mode)
            return structure.unflatten(map(on_device, results))
        _keeper.make_room()
        if known is not _traced or not _is_only_differentiated(arrays):
            return jitted(static, *arrays)
        arrays = [x if isinstance(x, Array) else np.asarray(x) for x in arrays]
        stage_call = _Call(run, traced, static)
        return jax.tree.structure(stage_call.outline(*arrays)).unflatten(
            differentiably(stage_call, arrays)
        )

    def trace(static: _Static, kinds: tuple[Any, ...]) -> Traced:
        return jitted.trace(static, *(jax.ShapeDtypeStruct(*kind) for kind in kinds))

    def traced(static: _Static, kinds: tuple[Any, ...]) -> _Traced:
        if (found := known.get(key := (flat, static, kinds))) is None:
            _keeper.make_room()
            compiled = mode in ALWAYS_COMPILED or not _is_interpreting()
            shapes = [str(tuple(kind)) for kind in kinds]
            described = (
                _fingerprint(function),
                static.filled(shapes),
                static.changes,
                shapes,
                compiled,
            )
            name = disk.name_of(described) if known is _traced else None
            with tracing, _gc_paused():
                found = known.get(key) or _look_up(name, partial(trace, static, kinds), compiled)
                known[key] = found
        return found

    return call


def is_concrete(tree: object) -> bool:
    """Whether no transformation is at work on `tree`, so that its values may shape a program."""
    return not is_staging() and not any(isinstance(x, Tracer) for x in jax.tree.leaves(tree))


def refresh(function: Callable[[Any], Any], tree: object, stacked_axes: int = 0) -> None:
    """Drop all that was built, if the user's code that `function` runs has changed.

    JAX's own caches would keep the old steps under any key that we chose.
    """
    if has_changed(function, tree, stacked_axes):
        _keeper.release()


def refresh_users(objects: Sequence[Formulas]) -> None:
    for one in objects:
        refresh(broadcasting(type(one)._users_formulas), one, one._stacked_axes())


def on_release(forget: Callable[[], None]) -> None:
    _keeper.forgetters.append(forget)


def _is_only_differentiated(arrays: Sequence[Array]) -> bool:
    values = lambda: [jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x for x in arrays]
    return not is_staging() and is_plain(values())


def is_plain(arrays: Sequence[Array]) -> bool:
    """Whether the arrays are known and on the default device, with none of JAX's modes in force."""
    return not (
        any(isinstance(x, Tracer) or getattr(x, "committed", False) for x in arrays)
        or is_staging()
        or config.jax_disable_jit
        or config.jax_debug_nans
        or config.jax_default_device is not None
        or not jax.sharding.get_abstract_mesh().empty
    )


def _is_interpreting() -> bool:
    return os.environ.get("JAXRISK_INTERPRETER") != "0"


def _home(function: Callable) -> str:
    return getattr(function, "__globals__", {}).get("__name__", "")


def _fingerprint(function: Any) -> Any:
    """What tells a function from any other in this version of the source, closures included."""
    if not hasattr(function, "__code__"):
        return function
    held = (cell.cell_contents for cell in function.__closure__ or ())
    closed = [_fingerprint(x) for x in held if x is not function]
    home, code = _home(function), function.__code__
    place = home, code.co_firstlineno, code.co_code, code.co_names
    return (place, closed) if home.startswith("jaxrisk.") else function


def _look_up(name: str | None, trace: Callable[[], Any], always_compiled: bool) -> _Traced:
    if (stored := disk.read(name)) is None:
        traced = trace()
        try:
            tape = None if always_compiled else tape_of(traced.jaxpr)
        except Exception:  # a later JAX may change anything in a jaxpr
            _log.debug("a program has no tape, so XLA will run it", exc_info=True)
            tape = None
        kinds = tuple(Kind(x.shape, x.dtype) for x in jax.tree.leaves(traced.out_info))
        stored = tape, jax.tree.map(lambda _: 0, traced.out_info), kinds
        disk.write(name, lambda: stored)
    tape, skeleton, kinds = stored
    program = program_of(tape) if tape else Program(name and f"{name} compiled", None)
    return _Traced(program, jax.tree.structure(skeleton), kinds)


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Tracing makes many objects that last, and searching them for garbage takes a fifth of it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def on_device(x: Any) -> Array:
    """`x` as a JAX array of its own type. Unlike `jnp.asarray`, it compiles nothing for a shape."""
    if isinstance(x, Array):
        return x
    x = np.asarray(x)
    require_working_jax()
    if x.ndim or x.dtype != float or not is_plain([]):
        return jax.device_put(x)
    # Models are built from single numbers, and a compiled identity brings one over soonest.
    return _identity_program([x], lambda: jax.jit(lambda x: x).trace(x).jaxpr, "compiled")[0]


_identity_program = Program("identity", None)
