"""From a jaxpr to a tape.

Calls are written out in place, a step that repeats an earlier one is dropped, and so is one whose
result is never used. A call of another stage stays one step, so that all its callers share it.
"""

import inspect
from collections.abc import Callable, Sequence
from enum import Enum
from functools import cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxrisk.programs.tapes.tape import OPERATIONS, Kind, Step, Tape, numbers_in

STAGE = "jaxrisk."
"""A stage's name is this, its mode and its function's, which tells it from any other `jit`."""

_CALLS = {
    *("jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
}
_IDENTITIES = {"stop_gradient", "copy", "copy_p", "device_put", "name", "optimization_barrier"}
_HINTS = {  # parameters that do not change a result on one CPU
    *("sharding", "out_sharding", "precision", "preferred_element_type", "weak_type"),
    *("accuracy", "indices_are_sorted", "unique_indices", "update_jaxpr", "update_consts"),
    "input_dtype",
}


class Untranslatable(Exception):
    """A program has a primitive, a parameter or a type that only XLA knows."""


def _kind_of(variable: Any) -> Kind:
    if not isinstance(dtype := getattr(variable.aval, "dtype", None), np.dtype):
        raise Untranslatable(variable.aval)
    return Kind(variable.aval.shape, dtype)


_tapes: WeakKeyDictionary[Any, Tape] = WeakKeyDictionary()


def tape_of(jaxpr: Any) -> Tape:
    if (tape := _tapes.get(jaxpr)) is None:
        writer = _Writer([_kind_of(x) for x in getattr(jaxpr, "jaxpr", jaxpr).invars])
        arguments = len(writer.kinds)
        results = writer.write(jaxpr, range(arguments))
        tape = _tapes[jaxpr] = Tape(writer.kinds, arguments, *writer.needed_for(results), results)
    return tape


def find(jaxpr: Any, tape: Tape) -> Any:
    """The stage within `jaxpr`, or else `jaxpr` itself, that `tape` was made from."""
    seen, waiting = set(), [getattr(jaxpr, "jaxpr", jaxpr)]
    while waiting and tape_of(jaxpr) != tape:
        for equation in waiting.pop().eqns:
            if _is_stage(equation) and _tapes.get(equation.params["jaxpr"]) == tape:
                return equation.params["jaxpr"]
            inner = set(jaxprs_in_params(equation.params)) - seen
            seen |= inner
            waiting += inner
    if tape_of(jaxpr) != tape:
        raise LookupError("a function gave another program when it was traced again")
    return jaxpr


def _is_stage(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(STAGE)


class _Writer:
    """Numbers each value, and notes how it is made."""

    def __init__(self, kinds: list[Kind]) -> None:
        self.kinds, self.steps, self.constants = kinds, [], {}
        self._made: dict[Any, list[int]] = {}

    def write(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            numbers[variable] = self._constant(value, _kind_of(variable))
        read = lambda x: (
            self._constant(x.val, _kind_of(x)) if isinstance(x, Literal) else numbers[x]
        )
        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(x) for x in equation.invars])
            numbers.update(zip(equation.outvars, results, strict=True))
        return [read(x) for x in jaxpr.outvars]

    def needed_for(self, results: list[int]) -> tuple[list[Step], dict[int, np.ndarray]]:
        needed, steps = set(results), []
        for step in reversed(self.steps):
            if not needed.isdisjoint(numbers_in(step.gives)):
                if step.operation == "unknown":
                    raise Untranslatable(step.parameters)
                needed.update(step.reads)
                steps.append(step)
        return steps[::-1], {i: x for i, x in self.constants.items() if i in needed}

    def _equation(self, equation: JaxprEqn, reads: list[int]) -> list[int]:
        name, given = equation.primitive.name, equation.params
        if equation.effects:
            raise Untranslatable(equation.effects)
        if name in _IDENTITIES:
            return reads
        if name in _CALLS and not _is_stage(equation):
            (called,) = (given[key] for key in ("jaxpr", "call_jaxpr", "call") if key in given)
            if (key := (called, tuple(reads))) not in self._made:
                self._made[key] = self.write(called, reads)
            return self._made[key]
        if name == "call_hi_primitive":  # such as `searchsorted` in JAX 0.12
            kinds = [jax.ShapeDtypeStruct(*self.kinds[i]) for i in reads]
            return self.write(
                jax.jit(partial(equation.primitive.bind, **given)).trace(*kinds).lojax.jaxpr, reads
            )
        if platforms := given.get("branches_platforms"):
            return self.write(given["branches"][_for_numpy(platforms)], reads[1:])
        kinds = [_kind_of(x) for x in equation.outvars]
        if name == "platform_index":
            return [self._constant(_for_numpy(given["platforms"]), kinds[0])]
        if all(0 in shape for shape, _ in kinds):
            return [self._constant(np.zeros(*kind), kind) for kind in kinds]
        if name == "convert_element_type" and kinds[0] == self.kinds[reads[0]]:
            return reads
        name, parameters = _translated(equation, kinds)
        key = name, parameters, tuple(reads)
        if key not in self._made:
            gives = self._made[key] = self._numbered(kinds)
            several = equation.primitive.multiple_results
            self.steps.append(Step(*key, tuple(gives) if several else gives[0]))
        return self._made[key]

    def _constant(self, value: Any, kind: Kind) -> int:
        array = np.asarray(value, kind.dtype)
        key = kind, array.tobytes()
        if key not in self._made:
            self._made[key] = self._numbered([kind])
            self.constants[len(self.kinds) - 1] = np.array(array)[()]
        return self._made[key][0]

    def _numbered(self, kinds: list[Kind]) -> list[int]:
        self.kinds += kinds
        return list(range(len(self.kinds) - len(kinds), len(self.kinds)))


def _for_numpy(platforms: tuple[tuple[str, ...] | None, ...]) -> int:
    """NumPy's own functions are vectorised, so it has no use for a CPU's polynomials."""
    if None not in platforms:
        raise Untranslatable(platforms)
    return platforms.index(None)


def _translated(
    equation: JaxprEqn, kinds: list[Kind]
) -> tuple[str, tuple[tuple[str, object], ...]]:
    """The operation that does the work of an equation, and its parameters."""
    name, given = equation.primitive.name, equation.params
    if name == "jit":
        return "stage", (("tape", tape_of(given["jaxpr"])), ("mode", given["name"].split(".")[1]))
    if name == "cond":
        return name, tuple((str(i), tape_of(x)) for i, x in enumerate(given["branches"]))
    if name == "while":
        tapes = ("test", tape_of(given["cond_jaxpr"])), ("body", tape_of(given["body_jaxpr"]))
        return name, (*tapes, ("for_test", given["cond_nconsts"]))
    if name == "scan":
        # Versions of JAX give these counts in different ways. A stacked value has one more axis.
        body = tape_of(given["jaxpr"])
        stacked = lambda outer, inner: sum(
            a.shape != b.shape for a, b in zip(outer, inner, strict=True)
        )
        rows = stacked(map(_kind_of, equation.invars), body.arguments)
        counts = ("rows", rows), ("carried", len(kinds) - stacked(kinds, body.results))
        return name, (
            ("body", body),
            *counts,
            ("length", given["length"]),
            ("reverse", given["reverse"]),
        )
    parameters = {key: x for key, x in given.items() if x is not None and key not in _HINTS}
    # Anything that a later JAX may add is unknown here, and leaves the program to XLA.
    is_known = name in OPERATIONS and parameters.keys() <= _keywords(OPERATIONS[name])
    if not is_known or (name == "scatter" and given["update_jaxpr"] is not None):
        return "unknown", ((name, repr(given)),)
    if "out_shape" in _keywords(OPERATIONS[name]):
        parameters["out_shape"] = kinds[0].shape
    return name, tuple((key, _plain(value)) for key, value in parameters.items())


@cache
def _keywords(function: Callable[..., object]) -> frozenset[str]:
    return frozenset(
        inspect.getfullargspec(function).kwonlyargs if inspect.isfunction(function) else ()
    )


def _plain(value: object) -> object:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
