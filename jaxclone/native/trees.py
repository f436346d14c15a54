"""Trees of partial sums, one for each lane, in which to find an event in O(log sites).

They are shaped (slots, lanes, 2). A slot holds a pair of float64: a tilted rate, and its excess
over the original rate. The top level has 16 slots, and each slot above the lowest level is the sum
of four. It is always summed anew from them, so no error builds up and a sum of zeros is exactly
zero. Slots that a tree does not need must hold zeros.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxclone.native.buffers import Buffer, forget_reads
from jaxclone.native.inlining import inlined
from jaxclone.native.numbers import (
    WIDTH,
    Number,
    each_lane,
    full,
    lane_numbers,
    twice,
    where,
)

TOP = range(4, 20)


def first_child(slot: Any) -> Any:
    return 4 * slot + 4


def parent(slot: Any) -> Any:
    return (slot >> 2) - 1


def dimensions(lowest: int) -> tuple[int, int, int]:
    """From the slots of the lowest level: the levels below the top, its first slot, all slots."""
    depth, first = 0, TOP.start
    while len(TOP) * 4**depth < lowest:
        depth, first = depth + 1, first_child(first)
    return depth, first, max(TOP.stop, first + lowest + -lowest % 4)


def place(slot: Any, lane: Any) -> Any:
    return 2 * WIDTH * slot + 2 * lane


def sum_of_four(parts: Sequence[Number]) -> Number:
    return (parts[0] + parts[1]) + (parts[2] + parts[3])


@inlined
def renew(trees: Buffer, at: Any, lane: Any) -> None:
    """Sum a slot from its children. ``at`` is its place in lane 0."""
    children = [trees.read(4 * at + place(4 + n, lane), 2) for n in range(4)]
    trees[at + 2 * lane] = sum_of_four(children)


@inlined
def level_above(first: Any, end: Any) -> tuple[Any, Any]:
    return parent(first), parent(end - 1) + 1


def choose(rates: Sequence[Number], first: Number, target: Number) -> tuple[Number, Number]:
    """``first`` plus the place, among four rates, where the target falls; and how far into it.

    A rate of zero is never taken, whatever the rounding. With NaN about the first may be, which
    always exists.
    """
    a, b, c, d = rates
    turns = (target >= a + b) & (c + d > 0)
    first, target = where(turns, first + 2, first), where(turns, target - (a + b), target)
    a, b = where(turns, c, a), where(turns, d, b)
    turns = (target >= a) & (b > 0)
    return where(turns, first + 1, first), where(turns, target - a, target)


class Top:
    """The top level of all lanes, which is read in whole vectors."""

    def __init__(self, trees: Buffer):
        self.trees, quarters = trees, []
        for first in TOP[::4]:
            quarters.append(sum_of_four([self._pairs(first + n) for n in range(4)]))
        self.quarters, totals = [each[::2] for each in quarters], sum_of_four(quarters)
        self.rate, self.excess = totals[::2], totals[1::2]

    def _pairs(self, slot: int) -> Number:
        return self.trees.read(place(slot, 0), 2 * WIDTH)

    def find(self, target: Number) -> tuple[Number, Number]:
        quarter, target = choose(self.quarters, full(0), target)
        odd, late, rates = twice(quarter) & 1 == 1, twice(quarter) > 1, []
        forget_reads()
        for n in range(4):
            a, b, c, d = map(self._pairs, TOP[n::4])
            rates.append(where(late, where(odd, d, c), where(odd, b, a))[::2])
        return choose(rates, first_child(quarter), target)


@inlined
def descend(
    trees: Buffer, places: Buffer, rates: Buffer, slots: Number, target: Number
) -> tuple[Number, Number]:
    """One level down."""
    places.set_row(0, place(first_child(slots), lane_numbers()))
    for lane in each_lane():
        at = places[lane]
        for n in range(4):
            rates[n * WIDTH + lane] = trees[at + place(n, 0)]
    return choose([rates.row(n) for n in range(4)], first_child(slots), target)


def distinct(rows: np.ndarray) -> np.ndarray:
    """The distinct entries of each row. Rows that have fewer than others repeat one."""
    rows = np.sort(rows, axis=1)
    ranks = np.cumsum(np.diff(rows, axis=1, prepend=rows[:, :1]) > 0, axis=1)
    found = np.repeat(rows[:, :1], ranks.max() + 1, axis=1)
    np.put_along_axis(found, ranks, rows, axis=1)
    return found
