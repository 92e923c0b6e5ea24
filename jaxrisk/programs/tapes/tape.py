"""A traced program as a flat list of steps, in plain data that can be hashed and stored."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.programs.tapes.elementwise import CHEAP, SPECIAL, TRANSCENDENTAL
from jaxrisk.programs.tapes.indexing import COPIES, LOOKUPS, VIEWS, Shape
from jaxrisk.programs.tapes.reductions import REDUCTIONS, SWEEPS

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


class Kind(NamedTuple):
    shape: Shape
    dtype: np.dtype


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

    def __init__(
        self,
        kinds: list[Kind],
        arguments: int,
        steps: list[Step],
        constants: dict[int, np.ndarray],
        results: list[int],
    ) -> None:
        """From steps whose values are numbered as in `kinds`."""
        self.arguments, self.results = tuple(kinds[:arguments]), tuple(kinds[i] for i in results)
        costs = [_cost(step, kinds) for step in steps]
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


def tapes_in(step: Step) -> list[Tape]:
    return [value for _, value in step.parameters if isinstance(value, Tape)]


def numbers_in(gives: Any) -> tuple[int, ...]:
    return gives if isinstance(gives, tuple) else (gives,)


def _cost(step: Step, kinds: list[Kind]) -> tuple[float, bool]:
    if step.operation not in _COSTS:
        return (_STAGE_CALL if step.operation == "stage" else 2.0), False
    fixed, each = _COSTS[step.operation]
    reads = step.reads[1:] if step.operation == "gather" else step.reads
    shape, dtype = max((kinds[i] for i in (*reads, *numbers_in(step.gives))), key=_entries)
    entries = math.prod(shape) * (3 if dtype.kind == "c" else 1)
    if step.operation == "dot_general":
        sizes = [_entries(kinds[i]) for i in (*reads, step.gives)]
        entries = entries / 2 + math.sqrt(math.prod(sizes)) / 8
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
        for old in numbers_in(step.gives):
            numbers[old], room = (free.pop(), room) if free else (room, room + 1)
        gives = tuple(numbers[i] for i in numbers_in(step.gives))
        renumbered.append(
            step._replace(reads=reads, gives=gives if isinstance(step.gives, tuple) else gives[0])
        )
    return tuple(renumbered), tuple(numbers[i] for i in results), room
