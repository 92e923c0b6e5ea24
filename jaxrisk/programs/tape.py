"""A traced program as a flat list of steps, in plain data that can be hashed and stored.

Calls are written out in place, a step that repeats an earlier one is dropped, and so is one whose
result is never used. A call of another stage stays one step, so that all its callers share it.
"""

import hashlib
import inspect
import math
from collections.abc import Callable, Sequence
from enum import Enum
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxrisk.programs.elementwise import CHEAP, SPECIAL, TRANSCENDENTAL
from jaxrisk.programs.indexing import COPIES, LOOKUPS, VIEWS, Shape
from jaxrisk.programs.reductions import REDUCTIONS, SWEEPS

STAGE = "jaxrisk."
"""A stage's name is this, its mode and its function's, which tells it from any other `jit`."""

_KINDS = [  # with NumPy's microseconds for a step, and for each entry
    (VIEWS, 1.5, 0.0),
    (CHEAP, 1.0, 7e-4),
    (COPIES, 4.0, 7e-4),
    (REDUCTIONS, 5.0, 7e-4),
    (TRANSCENDENTAL, 1.5, 3e-3),
    (SPECIAL, 5.0, 0.1),
    (LOOKUPS, 20.0, 5e-3),
    (SWEEPS, 15.0, 8e-3),
]
OPERATIONS = {name: function for table, *_ in _KINDS for name, function in table.items()}
_COSTS = {name: costs for table, *costs in _KINDS for name in table}
_STAGE_CALL = 200.0

_BODY = 10  # the steps that compile in the time that one loop or branch adds
_LONG = 2**16
_CALLS = {
    *("jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
}
_IDENTITIES = {"stop_gradient", "copy", "copy_p", "device_put", "name", "optimization_barrier"}
_HINTS = {  # parameters that do not change a result on one CPU
    *(
        "sharding",
        "out_sharding",
        "precision",
        "preferred_element_type",
        "weak_type",
        "input_dtype",
    ),
    *("indices_are_sorted", "unique_indices", "update_jaxpr", "update_consts"),
}


class Untranslatable(Exception):
    """A program has a primitive, a parameter or a type that only XLA knows."""


class Kind(NamedTuple):
    shape: Shape
    dtype: np.dtype

    @staticmethod
    def of(variable: Any) -> "Kind":
        if not isinstance(dtype := getattr(variable.aval, "dtype", None), np.dtype):
            raise Untranslatable(variable.aval)
        return Kind(variable.aval.shape, dtype)


class Step(NamedTuple):
    """An operation that reads some numbered values, and gives one or else a tuple of others."""

    operation: str
    parameters: tuple[tuple[str, Any], ...]
    reads: tuple[int, ...]
    gives: Any


class Tape:
    """The steps of a program. Its first values are its arguments, and then come its `constants`.

    Attributes:
        digest: a name for what it computes.
        work: the microseconds that NumPy takes for its own steps, without their loops and stages.
        long_work: the part of that which is spent on vectors as long as a fine grid.
        size: the number of steps that XLA would compile, with those of its loops and stages.
        longest: the longest axis of an argument or a result.
    """

    def __init__(self, jaxpr: Any) -> None:
        writer = _Writer([Kind.of(x) for x in getattr(jaxpr, "jaxpr", jaxpr).invars])
        self.arguments = tuple(writer.kinds)
        results = writer.write(jaxpr, range(len(self.arguments)))
        self.results = tuple(writer.kinds[number] for number in results)
        steps, constants = writer.needed_for(results)
        costs = [_cost(step, writer.kinds) for step in steps]
        self.work = 2 + sum(work for work, _ in costs)
        self.long_work = sum(work for work, is_long in costs if is_long)
        self.size = sum(1 + sum(_BODY + x.size for x in tapes_in(step)) for step in steps)
        self.longest = max((n for x in self.arguments + self.results for n in x.shape), default=0)
        self.constants = tuple(constants.values())
        starting = [*range(len(self.arguments)), *constants]
        self.steps, self.returns, self.room = _renumbered(steps, starting, results)
        content = repr((self.arguments, self.steps, self.returns, self.results)).encode()
        digest = hashlib.sha256(content)
        for constant in self.constants:
            digest.update(f"{constant.dtype}{constant.shape}".encode() + constant.tobytes())
        self.digest = digest.hexdigest()

    def __repr__(self) -> str:
        return f"Tape({self.digest})"

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tape) and self.digest == other.digest


_tapes: WeakKeyDictionary[Any, Tape] = WeakKeyDictionary()


def tape_of(jaxpr: Any) -> Tape:
    if jaxpr not in _tapes:
        _tapes[jaxpr] = Tape(jaxpr)
    return _tapes[jaxpr]


def tapes_in(step: Step) -> list[Tape]:
    return [value for _, value in step.parameters if isinstance(value, Tape)]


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


def _is_stage(equation: Any) -> bool:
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
            numbers[variable] = self._constant(value, Kind.of(variable))
        read = lambda x: self._constant(x.val, Kind.of(x)) if isinstance(x, Literal) else numbers[x]
        for equation in jaxpr.eqns:
            results = self._equation(equation, [read(x) for x in equation.invars])
            numbers.update(zip(equation.outvars, results, strict=True))
        return [read(x) for x in jaxpr.outvars]

    def needed_for(self, results: list[int]) -> tuple[list[Step], dict[int, Any]]:
        needed, steps = set(results), []
        for step in reversed(self.steps):
            if not needed.isdisjoint(_numbers(step.gives)):
                if step.operation == "unknown":
                    raise Untranslatable(step.parameters)
                needed.update(step.reads)
                steps.append(step)
        return steps[::-1], {i: x for i, x in self.constants.items() if i in needed}

    def _equation(self, equation: Any, reads: list[int]) -> list[int]:
        name, given = equation.primitive.name, equation.params
        if equation.effects:
            raise Untranslatable(equation.effects)
        if name in _IDENTITIES:
            return reads
        if name in _CALLS and not _is_stage(equation):
            (called,) = (given[key] for key in ("jaxpr", "call_jaxpr", "call") if key in given)
            return self.write(called, reads)
        if platforms := given.get("branches_platforms"):
            return self.write(given["branches"][_for_numpy(platforms)], reads[1:])
        kinds = [Kind.of(x) for x in equation.outvars]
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


def _for_numpy(platforms: tuple[Any, ...]) -> int:
    """NumPy's own functions are vectorised, so it has no use for a CPU's polynomials."""
    if None not in platforms:
        raise Untranslatable(platforms)
    return platforms.index(None)


def _translated(equation: Any, kinds: list[Kind]) -> tuple[str, tuple[tuple[str, Any], ...]]:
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
        rows = stacked(map(Kind.of, equation.invars), body.arguments)
        counts = ("rows", rows), ("carried", len(kinds) - stacked(kinds, body.results))
        return name, (
            ("body", body),
            *counts,
            ("length", given["length"]),
            ("reverse", given["reverse"]),
        )
    parameters = {key: x for key, x in given.items() if x is not None and key not in _HINTS}
    # Anything that a later JAX may add is unknown here, and leaves the program to XLA.
    if name not in OPERATIONS or not parameters.keys() <= _keywords(OPERATIONS[name]):
        return "unknown", ((name, repr(given)),)
    if name == "scatter" and given["update_jaxpr"] is not None:
        return "unknown", ((name, repr(given)),)
    if "out_shape" in _keywords(OPERATIONS[name]):
        parameters["out_shape"] = kinds[0].shape
    return name, tuple((key, _plain(value)) for key, value in parameters.items())


@cache
def _keywords(function: Callable[..., Any]) -> frozenset[str]:
    return frozenset(
        inspect.getfullargspec(function).kwonlyargs if inspect.isfunction(function) else ()
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _numbers(gives: Any) -> tuple[int, ...]:
    return gives if isinstance(gives, tuple) else (gives,)


def _cost(step: Step, kinds: list[Kind]) -> tuple[float, bool]:
    if step.operation not in _COSTS:
        return (_STAGE_CALL if step.operation == "stage" else 2.0), False
    fixed, each = _COSTS[step.operation]
    reads = step.reads[1:] if step.operation == "gather" else step.reads
    shape, dtype = max((kinds[i] for i in (*reads, *_numbers(step.gives))), key=_entries)
    entries = math.prod(shape) * (3 if dtype.kind == "c" else 1)
    if step.operation == "dot_general":
        sizes = [_entries(kinds[i]) for i in (*reads, step.gives)]
        entries += math.sqrt(math.prod(sizes)) / 8
    return fixed + each * entries, each > 0 and max(shape, default=0) >= _LONG


def _entries(kind: Kind) -> int:
    return math.prod(kind.shape)


def _renumbered(
    steps: list[Step], starting: list[int], results: list[int]
) -> tuple[tuple[Step, ...], tuple[int, ...], int]:
    """Give a dead value's number to the next new one, which frees its memory."""
    last_read = {number: place for place, step in enumerate(steps) for number in step.reads}
    last_read |= dict.fromkeys(results, len(steps))
    numbers, free, renumbered = {old: new for new, old in enumerate(starting)}, [], []
    room = len(starting)
    for place, step in enumerate(steps):
        reads = tuple(numbers[i] for i in step.reads)
        free += [numbers[i] for i in dict.fromkeys(step.reads) if last_read[i] == place]
        for old in _numbers(step.gives):
            numbers[old], room = (free.pop(), room) if free else (room, room + 1)
        gives = tuple(numbers[i] for i in _numbers(step.gives))
        renumbered.append(
            step._replace(reads=reads, gives=gives if isinstance(step.gives, tuple) else gives[0])
        )
    return tuple(renumbered), tuple(numbers[i] for i in results), room
