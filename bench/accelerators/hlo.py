"""Reads an optimised XLA program, and counts what one iteration of its search costs."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

MARK = "the_objective"  # a name scope, which shows the loop that evaluates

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


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
                current = self.computations[header[2]] = []
                self.entry = header[2] if header[1] else getattr(self, "entry", "")
            elif parts := re.match(r"\s+(?:ROOT )?%?([\w.\-]+) = .*? ([a-z][a-z\-]*)\((.*)", line):
                named = r"(?:body|condition|calls|to_apply|_computations?)=(\{[^}]*\}|\S+)"
                callees = re.findall(r"[\w.\-]+", " ".join(re.findall(named, parts[3])))
                current.append(Instruction(parts[1], parts[2], callees, line))

    def _within(self, instruction: Instruction) -> Iterator[Instruction]:
        for callee in instruction.callees:
            yield from self.computations[callee]

    def _evaluates(self, instruction: Instruction) -> bool:
        return MARK in instruction.text or any(map(self._evaluates, self._within(instruction)))

    def _chains(self, instructions: Iterator[Instruction]) -> Iterator[list[Instruction]]:
        """Each nest of loops around an evaluation, from the outside in."""
        for one in instructions:
            if one.opcode in _CALLERS and self._evaluates(one):
                own = [one] if one.opcode == "while" else []
                inner = list(self._chains(self._within(one))) or [[]]
                yield from (own + chain for chain in inner)

    def total(self, one: Instruction, cost: Callable[[Instruction], float]) -> float:
        """A branch counts as its dearest arm, and a loop of unknown length as one pass."""
        if one.opcode not in _CALLERS:
            return cost(one)
        # The condition of a counted loop never runs.
        callees = re.findall(r"body=%?([\w.\-]+)", one.text) if one.trips else one.callees
        arms = [sum(self.total(own, cost) for own in self.computations[name]) for name in callees]
        return cost(one) + (max(arms) if one.opcode == "conditional" else sum(arms)) * (
            one.trips or 1
        )

    def per_iteration(
        self, cost: Callable[[Instruction], float], stride: int | None = None
    ) -> float:
        """`stride` is the iterations of a round, for a compiler that does not state trip counts."""
        chains = list(self._chains(iter(self.computations[self.entry])))
        chain = max(chains, key=lambda own: (bool(own[-1:] and own[-1].trips), len(own)))
        inner = chain[-1]
        if len(chain) == 1:
            return self.total(inner, cost) / (inner.trips or 1)
        if inner.trips:
            return self.total(chain[-2], cost) / inner.trips
        once = self.total(inner, cost)
        return once + (self.total(chain[-2], cost) - once) / (stride or 1)

    def per_descent_step(self, cost: Callable[[Instruction], float]) -> float | None:
        """With one linear solve in its quadratic program."""
        chains = list(self._chains(iter(self.computations[self.entry])))
        steps = [chain[-1] for chain in chains if len(chain) == 2 and not chain[-1].trips]
        return self.total(steps[0], cost) if steps else None


def launches(one: Instruction) -> float:
    return one.opcode not in _NO_KERNEL | _CALLERS


def copies(one: Instruction) -> float:
    return launches(one) and "copy" in one.name


def host_reads(one: Instruction) -> float:
    return one.opcode == "conditional" or (one.opcode == "while" and not one.trips)


def cycles(one: Instruction) -> float:
    found = re.search(r'estimated_cycles"?: ?"?(\d+)', one.text)
    return float(found[1]) if found and one.opcode not in _CALLERS else 0.0
