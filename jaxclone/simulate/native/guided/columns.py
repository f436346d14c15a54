"""Trees of partial sums whose nodes are whole vectors, for events that change a vector at a time.

A node is the sum of eight blocks, place by place, so that renewing it needs no sum along a vector.
Each of the places is so a *column* with a tree of its own. A search takes a column and goes down
it. As in ``sum_trees``, sums are made anew.
"""

from collections.abc import Sequence

from jaxclone.simulate.native.compiler.buffers import Buffer, forget_reads
from jaxclone.simulate.native.compiler.loops import each, fold
from jaxclone.simulate.native.compiler.numbers import (
    INTEGER,
    WIDTH,
    Index,
    Number,
    interleave,
    stack,
)
from jaxclone.simulate.native.descent import Descent, pairwise_sum
from jaxclone.simulate.native.sum_trees import FAN, Shape, transposed


def shape_of(blocks: int) -> Shape:
    """The shape of a tree whose slots are blocks, with eight at the top."""
    depth = 0
    while FAN ** (depth + 1) < blocks:
        depth += 1
    first_leaf = FAN * (FAN**depth - 1) // (FAN - 1)
    return Shape(depth, FAN, first_leaf, first_leaf + -(-blocks // FAN) * FAN)


def sum_from(tree: Buffer, first: Index) -> Number:
    return pairwise_sum([tree.row(first + n) for n in range(FAN)])


def sum_up(trees: Sequence[Buffer], shape: Shape, first: Index, last: Index) -> None:
    """Renew all that is above the leaves' blocks ``first`` to ``last``."""

    def rise(_: Number, first: Number, last: Number) -> list[Number]:
        first, last = shape.parent(first), shape.parent(last)
        for node in each(first, last + 1):
            for tree in trees:
                tree.set_row(node, sum_from(tree, shape.first_child(node)))
        return [first, last]

    fold(rise, shape.depth, [shape.first_leaf + first, shape.first_leaf + last])


def by_column(roots: Sequence[Number]) -> list[Number]:
    """Turn a vector for each lane into a vector across the lanes for each column."""
    rows, lanes = transposed(roots), len(roots)
    return [row[start : start + lanes] for row in rows for start in range(0, WIDTH, lanes)]


def sums_of(roots: Sequence[Number]) -> Number:
    """Across the lanes, the sum of each one's vector."""
    rows, lanes = list(roots), len(roots)
    while half := len(rows) // 2:
        merged = (interleave(rows[n], rows[n + half]) for n in range(half))
        rows = [both[:WIDTH] + both[WIDTH:] for both in merged]
    return pairwise_sum([rows[0][start : start + lanes] for start in range(0, WIDTH, lanes)])


def find(
    trees: Sequence[Buffer], shape: Shape, columns: Sequence[Number], descent: Descent
) -> Number:
    """Choose a slot of each lane's tree by its rate."""
    column = descent.choose(columns)

    def descend(_: Number, first: Number) -> list[Number]:
        forget_reads()
        starts = (first * WIDTH + column).to(INTEGER)
        rates = [
            stack([tree.stored(starts[lane] + n * WIDTH) for lane, tree in enumerate(trees)])
            for n in range(FAN)
        ]
        return [shape.first_child(first + descent.choose(rates))]

    below = fold(descend, shape.depth + 1, [0 * column])[0]
    return (shape.parent(below) - shape.first_leaf) * WIDTH + column
