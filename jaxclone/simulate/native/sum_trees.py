"""Trees of partial sums, one for each lane, in which to find an event in O(log sites).

A slot holds a *pair* in JAX's precision: a tilted rate, and its excess over the original rate. The
top level has up to 64 slots, and is added up at every tick for all lanes at once. A slot above the
leaves is the sum of a *node* of eight. It is always summed anew from them, so no error builds up
and a sum of zeros is exactly zero. Slots that a tree does not need must hold zeros.
A search weighs eight slots at a time, as ``descent.py`` says.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxclone.simulate.native.compiler.buffers import Buffer, forget_reads, temporary
from jaxclone.simulate.native.compiler.loops import each, fold
from jaxclone.simulate.native.compiler.numbers import (
    INTEGER,
    INTEGER_32,
    WIDE_REGISTERS,
    WIDTH,
    Index,
    Number,
    full,
    interleave,
    lane_numbers,
    where,
)
from jaxclone.simulate.native.descent import Descent, choose, pairwise_sum

FAN, MOST_AT_TOP = 8, 64
#: The lanes that search together. More would not fit in the registers.
_SEARCHED = WIDTH if WIDE_REGISTERS else WIDTH // 2


class Shape(NamedTuple):
    """Slots are numbered from the top level down, and the leaves come last."""

    depth: Any  # levels below the top
    top: Any  # slots of the top level
    first_leaf: Any
    stride: Any  # slots for each lane, with a vector to spare

    @staticmethod
    def of(leaves: int, depth: int = 0) -> "Shape":
        """The shape of a tree with that many leaves, and at least that depth."""
        while MOST_AT_TOP * FAN**depth < leaves:
            depth += 1
        top = -(-leaves // FAN ** (depth + 1)) * FAN
        first_leaf = top * (FAN**depth - 1) // (FAN - 1)
        # An odd number of cache lines spreads the lanes over the cache.
        return Shape(depth, top, first_leaf, (-(-(first_leaf + leaves) // WIDTH) + 1 | 1) * WIDTH)

    def first_child(self, slot: Index) -> Any:
        return FAN * slot + self.top

    def parent(self, slot: Index) -> Any:
        return (slot - self.top) >> 3


class Trees(NamedTuple):
    shape: Shape
    places: Buffer
    top_nodes: Buffer  # (8, lanes): the tilted rates of the top level, summed in eights
    top: Buffer  # (64, 2, lanes)
    lower: Buffer  # (lanes, stride, 2), so that a node is one cache line in float32

    @staticmethod
    def rows(shape: Shape, dtype: np.dtype) -> list[Index]:
        """The vectors of 64-bit numbers in each buffer."""
        words = dtype.itemsize // 4
        return [1, FAN // 2 * words, MOST_AT_TOP * words, shape.stride * words]

    @staticmethod
    def inside(parts: Sequence[Buffer], shape: Shape, dtype: np.dtype) -> "Trees":
        """The parts have those ``rows``."""
        places, *floats = parts
        return Trees(shape, places.view(np.int32), *(part.view(dtype) for part in floats))

    @property
    def lanes(self) -> int:
        return self.top.lanes


def put_top(trees: Trees, slot: Index, lane: Index, pair: Number) -> None:
    for part in range(2):
        trees.top[2 * trees.lanes * slot + lane + part * trees.lanes] = pair[part]


def put_lower(trees: Trees, slot: Index, lane: Index, pair: Number) -> None:
    trees.lower[2 * (lane * trees.shape.stride + slot)] = pair


def sum_of_children(trees: Trees, slot: Index, lane: Index) -> Number:
    return sum_from(trees, lane * trees.shape.stride + trees.shape.first_child(slot))


def sum_from(trees: Trees, start: Index) -> Number:
    """The sum of the node that begins so many pairs into ``lower``."""
    first, element = 2 * start, trees.lower.element
    twos = _in_turn([trees.lower.read(first + 4 * n, 4, element) for n in range(FAN // 2)])
    return twos[:2] + twos[2:]


def sum_up(trees: Trees, lane: Index, first: Index, last: Index) -> None:
    """Renew all that is above the leaves in the slots ``first`` to ``last``. The depth is not 0."""
    parent = trees.shape.parent

    def rise(_: Number, first: Number, last: Number) -> list[Number]:
        for slot in each(first, last + 1):
            put_lower(trees, slot, lane, sum_of_children(trees, slot, lane))
        return [parent(first), parent(last)]

    first, last = fold(rise, trees.shape.depth - 1, [parent(first), parent(last)])
    for slot in each(first, last + 1):
        put_top(trees, slot, lane, sum_of_children(trees, slot, lane))


def totals(trees: Trees) -> list[Number]:
    """The tilted exit rates and their excess. It prepares for ``find``."""

    def add(node: Number, *sums: Number) -> list[Number]:
        rate, excess = (pairwise_sum(_top_rows(trees, node, part)) for part in range(2))
        trees.top_nodes.set_row(node, rate)
        return [sums[0] + rate, sums[1] + excess]

    return fold(add, trees.shape.top // FAN, [full(0.0, trees.lanes).to(trees.top.element)] * 2)


def find(trees: Trees, descent: Descent) -> Number:
    """The slot of a leaf for each lane, chosen by its rate."""
    if trees.lanes == 1:
        return _find_for_a_thread(trees, descent)
    slots, rates = temporary(WIDTH, np.int32), temporary(FAN * WIDTH, trees.top.dtype)
    fractions, remainders = (temporary(WIDTH, np.float64) for _ in range(2))
    fractions[0] = descent.remainder.value

    def choose_among(rows: Buffer, earlier: Any = None) -> None:
        """Eight rows of rates, for the children of each lane's ``earlier`` choice."""
        for first in each(0, WIDTH, _SEARCHED):
            offered = [rows.stored(n * WIDTH + first, _SEARCHED) for n in range(FAN)]
            place, remainder, chosen = choose(offered, fractions.stored(first, _SEARCHED))
            slots[first] = place + (earlier(slots.stored(first, _SEARCHED)) if earlier else 0)
            remainders[first], fractions[first] = remainder, remainder / chosen

    choose_among(trees.top_nodes)
    for first in each(0, WIDTH, _SEARCHED):
        for n, row in enumerate(_rows_of_nodes(trees, slots.stored(first, _SEARCHED), first)):
            rates[n * WIDTH + first] = row
    choose_among(rates, lambda nodes: FAN * nodes)
    for _ in each(0, trees.shape.depth):
        for n, row in enumerate(_rates_from(trees, trees.shape.first_child(slots.row(0)))):
            rates.set_row(n, row)
        choose_among(rates, trees.shape.first_child)
    descent.remainder.value = remainders.row(0)
    return slots.row(0)


def _find_for_a_thread(trees: Trees, descent: Descent) -> Number:
    """A single lane reads its own nodes, with nothing to transpose."""
    node = descent.choose([trees.top_nodes.row(n) for n in range(FAN)])
    slot = FAN * node + descent.choose(_top_rows(trees, node[0].to(INTEGER), 0))

    def go_down(_: Number, slot: Number) -> list[Number]:
        first = trees.shape.first_child(slot)
        children = trees.lower.part(2 * first[0].to(INTEGER), 2 * FAN)
        return [first + descent.choose([children.row(2 * n) for n in range(FAN)])]

    return fold(go_down, trees.shape.depth, [slot])[0]


def _top_rows(
    trees: Trees, node: Index, part: int, first: Index = 0, width: int = 0
) -> list[Number]:
    """Rows of the top level, for that many lanes from the ``first`` on, or for all."""
    lanes = trees.lanes
    rows = trees.top.part(2 * FAN * lanes * node, 2 * FAN * lanes)
    return [rows.stored((2 * n + part) * lanes + first, width or lanes) for n in range(FAN)]


def _rows_of_nodes(trees: Trees, nodes: Number, first: Number) -> list[Number]:
    """The rates in each lane's own node of the top level, for the lanes from the ``first`` on."""

    def keep_chosen(node: Number, *rates: Number) -> list[Number]:
        taken, offered = nodes == node, _top_rows(trees, node, 0, first, nodes.count)
        return [where(taken, new, old) for new, old in zip(offered, rates, strict=True)]

    return fold(keep_chosen, trees.shape.top // FAN, _top_rows(trees, 0, 0, first, nodes.count), 1)


def _rates_from(trees: Trees, first: Number) -> list[Number]:
    """The rates of the eight slots from each lane's ``first``.

    It reads whole nodes and transposes them.
    """
    trees.places.set_row(0, lane_numbers().to(INTEGER_32) * trees.shape.stride + first)
    forget_reads()
    starts = trees.places.scalars(WIDTH)
    nodes = [trees.lower.read(2 * at, 2 * FAN, trees.lower.element) for at in starts]
    return transposed([interleave(nodes[n][::2], nodes[n + FAN][::2]) for n in range(FAN)])


def transposed(rows: Sequence[Number]) -> list[Number]:
    """Perfect shuffles. Each round moves one bit of a row's number into the vectors."""
    rows, half = list(rows), len(rows) // 2
    for _ in range(half.bit_length()):
        merged = [interleave(rows[n], rows[n + half]) for n in range(half)]
        rows = [part for both in merged for part in (both[:WIDTH], both[WIDTH:])]
    return rows


def _in_turn(parts: Sequence[Number]) -> Number:
    """Add the parts one after another. Each addition can then read its own operand from memory."""
    return functools.reduce(operator.add, parts)


def distinct(rows: np.ndarray) -> np.ndarray:
    """The distinct entries of each row. Rows that have fewer than others repeat one."""
    rows = np.sort(rows, axis=1)
    ranks = np.cumsum(np.diff(rows, axis=1, prepend=rows[:, :1]) > 0, axis=1)
    found = np.repeat(rows[:, :1], ranks.max() + 1, axis=1)
    np.put_along_axis(found, ranks, rows, axis=1)
    return found
