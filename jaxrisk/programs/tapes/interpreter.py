"""Run a tape in NumPy, for as long as that is quicker than compiling it."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from jaxrisk.programs.tapes.tape import OPERATIONS, Step, Tape

_TABLE = 2**15  # a larger argument is as a rule another stage's result, and is flushed already


class OverBudget(Exception):
    """A run has done all the work that it was allowed."""


class Interpreter:
    """One run of a tape. Work is counted and not timed, so a script always takes the same course.

    Attributes:
        budget: the work that is left, in a tape's microseconds.
        call_stage: runs a stage that the tape calls, on its own budget. It is told how many
            such calls the loops around it will make.
    """

    def __init__(self, budget: float, call_stage: Callable[..., Sequence[np.ndarray]]) -> None:
        self.budget, self.call_stage = budget, call_stage
        self._underflowed, self._repeats = False, 1

    def __call__(self, tape: Tape, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        with np.errstate(all="ignore", under="call", call=self._note_underflow):
            arrays = (np.asarray(x)[()] for x in arguments)
            return self._run(tape, [x if x.size > _TABLE else _flushed(x) for x in arrays])

    def _run(self, tape: Tape, arguments: Sequence[np.ndarray]) -> list[Any]:
        self.budget -= tape.work
        if self.budget < 0:
            raise OverBudget
        values = [*arguments, *tape.constants]
        values += [None] * (tape.room - len(values))
        for function, loops, read, gives in _linked(tape):
            result = function(self, *read(values)) if loops else function(*read(values))
            if self._underflowed:
                result, self._underflowed = _flushed(result), False
            if gives.__class__ is int:
                values[gives] = result
            else:
                for number, value in zip(gives, result, strict=True):
                    values[number] = value
        return [values[number] for number in tape.returns]

    def _note_underflow(self, *_: object) -> None:
        self._underflowed = True

    def _stage(self, *arguments: np.ndarray, tape: Tape, mode: str) -> list[np.ndarray]:
        return [np.asarray(x)[()] for x in self.call_stage(tape, mode, self._repeats, arguments)]

    def _cond(
        self, index: np.ndarray, *arguments: np.ndarray, **branches: Tape
    ) -> list[np.ndarray]:
        repeats, self._repeats = self._repeats, 1  # the next turns of a loop may skip this branch
        results = self._run(branches[str(min(max(int(index), 0), len(branches) - 1))], arguments)
        self._repeats = repeats
        return results

    def _while(
        self, *arguments: np.ndarray, test: Tape, body: Tape, for_test: int
    ) -> Sequence[np.ndarray]:
        first = len(arguments) - len(body.results)
        state = arguments[first:]
        while (going := self._run(test, [*arguments[:for_test], *state])[0]).any():
            stepped = self._run(body, [*arguments[for_test:first], *state])
            state = (
                list(map(partial(_where_going, going), stepped, state)) if going.ndim else stepped
            )
        return state

    def _scan(
        self,
        *arguments: np.ndarray,
        body: Tape,
        rows: int,
        carried: int,
        length: int,
        reverse: bool,
    ) -> list[np.ndarray]:
        if length * body.work > self.budget:
            raise OverBudget
        first, end = len(arguments) - rows - carried, len(arguments) - rows
        state = arguments[first:end]
        stacks = [np.empty((length, *shape), dtype) for shape, dtype in body.results[carried:]]
        repeats = self._repeats
        for turn, i in enumerate(reversed(range(length)) if reverse else range(length)):
            self._repeats = repeats * (length - turn)
            results = self._run(
                body, [*arguments[:first], *state, *(x[i] for x in arguments[end:])]
            )
            state = results[:carried]
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[i] = row
        self._repeats = repeats
        return [*state, *stacks]


def _where_going(going: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Under `vmap` each member of the batch stops in its own time."""
    return np.where(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new, old)


def _flushed(x: Any) -> Any:
    """Zero in place of subnormal numbers, as XLA has it on a CPU."""
    if isinstance(x, list | tuple) or x.dtype.kind not in "fc":
        return x
    if x.dtype.kind == "c":
        return OPERATIONS["complex"](_flushed(x.real), _flushed(x.imag))
    subnormal = (abs(x) < np.finfo(x.dtype).tiny) & (x != 0)
    return x * ~subnormal if subnormal.any() else x


_links: WeakKeyDictionary[Tape, list[tuple]] = WeakKeyDictionary()


def _linked(tape: Tape) -> list[tuple]:
    if (links := _links.get(tape)) is None:
        links = _links[tape] = [_link(step) for step in tape.steps]
    return links


def _link(step: Step) -> tuple:
    loops = step.operation not in OPERATIONS
    function = getattr(Interpreter, f"_{step.operation}") if loops else OPERATIONS[step.operation]
    function = partial(function, **dict(step.parameters)) if step.parameters else function
    if len(step.reads) > 1:
        return function, loops, itemgetter(*step.reads), step.gives
    first = step.reads[0] if step.reads else 0  # a slice, since one index would give a bare item
    return function, loops, itemgetter(slice(first, first + len(step.reads))), step.gives
