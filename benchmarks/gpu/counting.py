"""Count the kernels in a compiled program's text, and the times that the device waits on its host.

The host must read a flag back to take a branch, and before each turn of a loop whose length is not
known in advance.
"""

import re
from typing import NamedTuple

_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"),
    *("opt-barrier", "add-dependency", "async-done", "copy-done", "fusion-done"),
}
_INSTRUCTION = re.compile(r"  (?:ROOT )?%[\w.-]+ = .*? ([a-z][a-z0-9-]*)\(")


def known_lengths(text: str) -> list[int]:
    """Those of the loops whose length is known in advance."""
    return list(map(int, re.findall(r'"known_trip_count":\{"n":"(\d+)"', text)))


class Counts(NamedTuple):
    kernels: float = 0
    waits: float = 0


class Program:
    def __init__(self, text: str) -> None:
        self.bodies: dict[str, list[str]] = {}
        for line in text.splitlines():  # a kernel's own source may follow it, on further lines
            if heading := re.fullmatch(r"(ENTRY )?(%[\w.-]+) .*\{", line):
                body = self.bodies[heading[2]] = []
                self.entry = heading[2]  # it comes last
            elif _INSTRUCTION.match(line):
                body.append(line)

    def counts(self, name: str | None = None, turns: int | None = None) -> Counts:
        """With None, each kernel, branch and open loop in the text counts once.

        Otherwise it is one run, in which every open loop takes that many `turns`, and every branch
        goes the longer way.
        """
        steps = [self._step(line, turns) for line in self.bodies[name or self.entry]]
        return Counts(*map(sum, zip(*steps, strict=True)))

    def loops(self) -> list[str]:
        """The bodies of the outermost loops."""
        return re.findall(r" while\(.*body=(%[\w.-]+)", "\n".join(self.bodies[self.entry]))

    def _step(self, line: str, turns: int | None) -> Counts:
        operation = _INSTRUCTION.match(line)[1]
        inner = lambda key: [
            self.counts(name, turns)
            for group in re.findall(rf"{key}=(\{{[^}}]*\}}|%[\w.-]+)", line)
            for name in re.findall(r"%[\w.-]+", group)
        ]
        if operation == "while":
            (body,), (test,) = inner("body"), inner("condition")
            if lengths := known_lengths(line):
                return Counts(*(x * (1 if turns is None else lengths[0]) for x in body))
            times, tests = (1, 1) if turns is None else (turns, turns + 1)
            return Counts(times * body.kernels + tests * test.kernels, times * body.waits + tests)
        if operation == "conditional":
            branches = inner("(?:branch_computations|true_computation|false_computation)")
            kernels, waits = map(sum if turns is None else max, zip(*branches, strict=True))
            return Counts(kernels, waits + 1)
        if operation == "call":
            return inner("to_apply")[0]
        return Counts(operation not in _FREE, 0)
