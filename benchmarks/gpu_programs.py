"""Counting the work of a program that XLA has compiled for a GPU, from its text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

#: Instructions that launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
#: Those that reach only as much of their first operand as they yield, or are given to write.
_READS, _WRITES = {"gather", "dynamic-slice", "slice"}, {"scatter": 2, "dynamic-update-slice": 1}


class Instruction(NamedTuple):
    name: str
    bytes: int
    kind: str
    operands: list[str]
    text: str

    def calls(self, role: str) -> list[str]:
        found = re.search(role + r"=(\{[^}]*\}|%[\w.\-]+)", self.text)
        return re.findall(r"%([\w.\-]+)", found[1]) if found else []


class Work(NamedTuple):
    kernels: float = 0
    waits: float = 0  # for the host, which decides each branch and each turn of an open loop
    bytes: float = 0
    largest_copy: float = 0

    def plus(self, other: "Work", times: float = 1) -> "Work":
        sums = (a + times * b for a, b in zip(self[:3], other[:3], strict=True))
        return Work(*sums, max(self.largest_copy, other.largest_copy))


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    sizes = ((int(bits or 8) // 8, map(int, re.findall(r"\d+", dims))) for bits, dims in arrays)
    return sum(width * math.prod(dims) for width, dims in sizes)


class Program:
    def __init__(self, text: str):
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if start := re.match(r"(?:ENTRY )?%([\w.\-]+) \(", line):
                own = self.computations[start[1]] = {}
            elif found := re.match(r"\s+(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z\-]+)\((.*?)\)", line):
                name, shape, kind, operands = found.groups()
                operands = re.findall(r"%([\w.\-]+)", operands)
                own[name] = Instruction(name, _bytes(shape), kind, operands, line)

    def instructions(self, *computations: str) -> Iterator[Instruction]:
        for name in computations or self.computations:
            yield from self.computations[name].values()

    def loops(self, scope: str) -> list[Instruction]:
        """Those that were traced directly inside ``jax.named_scope(scope)``."""
        pattern = rf'op_name="[^"]*\b{scope}\)*/while"'
        return [x for x in self.instructions() if x.kind == "while" and re.search(pattern, x.text)]

    @staticmethod
    def length(loop: Instruction) -> int | None:
        found = re.search(r'known_trip_count":\{"n":"(\d+)"', loop.text)
        return int(found[1]) if found else None

    def turn(self, loop: Instruction, without: Instruction | None = None) -> Work:
        """One pass. A loop of fixed length is counted by the host, and skips its condition."""
        if self.length(loop) is not None:
            return self._work(loop.calls("body"), without)
        return self._work(loop.calls("body") + loop.calls("condition"), without).plus(Work(0, 1))

    def _work(self, computations: list[str], without: Instruction | None) -> Work:
        """Inner loops of unknown length count as one pass and one more test; branches as all."""
        work = Work()
        for name in computations:
            for each in self.instructions(name):
                if each.kind in _FREE or each.kind.endswith("-done") or each is without:
                    continue
                if each.kind == "while":
                    work = work.plus(self.turn(each, without), self.length(each) or 1)
                    work = work.plus(Work(0, self.length(each) is None))
                elif each.kind in ("conditional", "call"):
                    inner = self._work(each.calls("(?:branch_computations|to_apply)"), without)
                    work = work.plus(inner).plus(Work(0, each.kind == "conditional"))
                else:
                    work = work.plus(self._kernel(each, self.computations[name]))
        return work

    def _kernel(self, kernel: Instruction, around: dict[str, Instruction]) -> Work:
        """Each operand is read once and each result written once, or the part that is indexed."""
        if kernel.kind != "fusion":
            moved = kernel.bytes + sum(around[name].bytes for name in kernel.operands)
            return Work(1, 0, moved, kernel.bytes * kernel.kind.startswith("copy"))
        inside = self.computations[kernel.calls("calls")[0]]
        updates = [x for x in inside.values() if x.kind in _WRITES]

        def reached(array: Instruction) -> float:
            parts = []
            for user in (x for x in inside.values() if array.name in x.operands):
                indexed = user.operands[0] == array.name
                if user.kind == "bitcast":
                    parts.append(reached(user))
                elif indexed and user.kind in _WRITES:
                    parts.append(inside[user.operands[_WRITES[user.kind]]].bytes)
                else:
                    parts.append(user.bytes if indexed and user.kind in _READS else array.bytes)
            return min(sum(parts), array.bytes)

        read = sum(reached(x) for x in inside.values() if x.kind == "parameter")
        spared = sum(x.bytes - inside[x.operands[_WRITES[x.kind]]].bytes for x in updates)
        copies = any(x.kind == "copy" for x in inside.values())
        return Work(1, 0, read + max(kernel.bytes - spared, 0), kernel.bytes * copies)
