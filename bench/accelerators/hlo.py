"""Reads an optimised XLA program, and counts what the loops of its search cost."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

MARK = "the_objective"  # a name scope, which shows the loops that evaluate

_NO_KERNEL = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("copy-done", "async-done", "all-gather-done", "after-all"),
}
_CALLERS = {"while", "conditional", "call", "async-start"}


class Instruction(NamedTuple):
    name: str
    opcode: str
    callees: list[str]
    text: str

    @property
    def trips(self) -> int | None:
        """Of a loop whose length the compiler knows, so that the host need not ask the device."""
        found = re.search(r'known_trip_count"?: ?\{"?n"?: ?"?(\d+)', self.text)
        return int(found[1]) if found else None

    @property
    def is_open_loop(self) -> bool:
        """Whether it is a loop of unknown length."""
        return self.opcode == "while" and not self.trips

    @property
    def is_call(self) -> bool:
        return self.opcode in _CALLERS

    @property
    def scopes(self) -> str:
        return "".join(re.findall(r'op_name="([^"]*)"', self.text))


Cost = Callable[[Instruction], float]


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
                current = self.computations[header[2]] = []
                if header[1]:
                    self.entry = current
            elif parts := re.match(r"\s+(?:ROOT )?%?([\w.\-]+) = .*? ([a-z][a-z\-]*)\((.*)", line):
                named = r"(?:body|condition|calls|to_apply|_computations?)=(\{[^}]*\}|\S+)"
                callees = re.findall(r"[\w.\-]+", " ".join(re.findall(named, parts[3])))
                current.append(Instruction(parts[1], parts[2], callees, line))

    def within(self, instruction: Instruction) -> Iterator[Instruction]:
        for callee in instruction.callees:
            yield from self.computations[callee]

    def part(self, loop: Instruction, name: str) -> list[Instruction]:
        """The `"body"` or the `"condition"` of a loop."""
        return self.computations[re.findall(rf"{name}=%?([\w.\-]+)", loop.text)[0]]

    def _marked(self, instruction: Instruction) -> Iterator[str]:
        if MARK in instruction.scopes:
            yield instruction.scopes
        for one in self.within(instruction):
            yield from self._marked(one)

    def _nests(self, instructions: Iterable[Instruction]) -> Iterator[list[Instruction]]:
        """Each nest of loops around an evaluation, from the outside in."""
        for one in instructions:
            if one.is_call and any(self._marked(one)):
                outer = [one] if one.opcode == "while" else []
                inner = list(self._nests(self.within(one))) or [[]]
                yield from (outer + nest for nest in inner)

    def _nest(self, differentiates: bool) -> list[Instruction] | None:
        """The local solver takes the objective's derivatives, and an iteration does not."""
        found = [
            nest
            for nest in self._nests(self.entry)
            if nest and any("jvp(" in name for name in self._marked(nest[-1])) == differentiates
        ]
        if len(found) > 1:
            raise ValueError(f"Several loops fit: {[nest[-1].name for nest in found]}")
        return found[0] if found else None

    @property
    def rounds(self) -> Instruction:
        """The loop of rounds."""
        nest = self._nest(differentiates=False)
        if nest is None:
            raise ValueError("The program has no loop that evaluates the objective")
        return nest[0]

    @property
    def iterations(self) -> Instruction | None:
        nest = self._nest(differentiates=False)
        return nest[-1] if nest else None

    @property
    def local_steps(self) -> Instruction | None:
        nest = self._nest(differentiates=True)
        return nest[-1] if nest else None

    def total(self, instructions: Iterable[Instruction], cost: Cost) -> float:
        """A branch counts as its dearest arm, and an open loop as one pass."""

        def of(one: Instruction) -> float:
            if not one.is_call:
                return cost(one)
            if one.trips:  # its condition never runs
                return one.trips * self.total(self.part(one, "body"), cost)
            arms = [self.total(self.computations[name], cost) for name in one.callees]
            return cost(one) + (max(arms) if one.opcode == "conditional" else sum(arms))

        return sum(map(of, instructions))

    def per_pass(self, loop: Instruction | None, cost: Cost) -> float | None:
        """The cost of one pass of a loop, if the program has it."""
        return None if loop is None else self.total([loop], cost) / (loop.trips or 1)

    @property
    def fusions(self) -> int:
        """The kernels that the compiler generates code for."""
        return sum(one.opcode == "fusion" for body in self.computations.values() for one in body)


def launches(one: Instruction) -> float:
    return one.opcode not in _NO_KERNEL | _CALLERS


def copies(one: Instruction) -> float:
    return launches(one) and "copy" in one.name


def host_reads(one: Instruction) -> float:
    return one.opcode == "conditional" or one.is_open_loop


def cycles(one: Instruction) -> float:
    found = re.search(r'estimated_cycles"?: ?"?(\d+)', one.text)
    return float(found[1]) if found and not one.is_call else 0.0
