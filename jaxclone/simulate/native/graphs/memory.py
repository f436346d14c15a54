"""What the loop for a graph is given, and what it keeps for each lane.

A node's events fall into *channels*: one for each node rule, and one for each edge rule and value
at the edge's other end. Their rates follow from the node's own value and a few *sums* of weights.
Some sums are the entries of ``around`` that the rules read. With edge rules, there is one more for
each value: the weight of the edges that lead to nodes with that value. So the memory is O(nodes).
"""

from typing import Any, Generic, NamedTuple

import numpy as np

from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.numbers import Index
from jaxclone.simulate.native.graphs.formulas import Formulas
from jaxclone.simulate.native.graphs.renewal import Lists
from jaxclone.simulate.native.sum_trees import Shape, Trees


class Sum(NamedTuple):
    value: int  # of the neighbours that it counts
    direction: int  # 0 for the edges that come from them, and 1 for those that lead to them


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    dtype: np.dtype
    sum_dtype: np.dtype
    tally: Tally
    levels: int
    formulas: Formulas
    edge_rules: int
    by_node: bool  # whether the tilt and the gains differ between nodes
    lanes: int

    @property
    def node_rules(self) -> int:
        return len(self.formulas.rates)

    @property
    def channels(self) -> int:
        return self.node_rules + self.edge_rules * self.levels

    @property
    def directions(self) -> int:
        return 1 + (self.edge_rules > 0)

    @property
    def sums(self) -> list[Sum]:
        """Those for the edge rules come last."""
        outward = range(self.levels if self.edge_rules else 0)
        return [Sum(x, 0) for x in self.formulas.values_read] + [Sum(x, 1) for x in outward]


class Sizes(NamedTuple):
    nodes: Any
    most_links: Any  # a number that each node has fewer links than


class Given(NamedTuple, Generic[Held]):
    remaining: Held
    seed: Held
    controls: Held
    sizes: Any
    shape: Any
    starts: Held  # these three are those of ``Links``
    others: Held
    weights: Held
    constants: Held  # (constants, levels), of the formulas
    edge_rates: Held  # (channels, levels), for a weight of 1
    tilts: Held  # (nodes or 1, channels, 2, levels): the factor on a rate, and that less 1
    outcomes: Held  # (channels, levels, 2): the new values at the node and at the other end
    gains: Held  # (nodes or 1, channels, observables)
    terms: Held  # (timed, levels): what a node with each value adds to each h
    term_weights: Held  # (timed, nodes)


class Queue(NamedTuple):
    """The nodes whose rates may have changed in this tick, for all the lanes together."""

    places: Buffer  # node * lanes + lane
    values: Buffer
    sums: list[Buffer]


class Space(NamedTuple):
    chosen: Buffer  # (2, lanes): the node and the channel of each lane's jump
    draws: Buffer  # that choose among a node's edges
    clocks: Buffer
    values: Buffer  # (nodes, lanes)
    sums: list[Buffer]  # each (nodes, lanes)
    queue: Queue
    lists: Lists
    trees: Trees


def scratch_rows(sizes: Sizes, shape: Shape, counts: Counts) -> list[Index]:
    # A jump queues one or two nodes, and the ends of their links.
    queued, sums = counts.directions * sizes.most_links + 1, len(counts.sums)

    def rows(count: Index, dtype: Any = np.int32) -> Index:
        return count if np.dtype(dtype).itemsize == 8 else count // 2 + 1

    return [
        *(1, 1, counts.tally.rows, rows(sizes.nodes)),
        *[rows(sizes.nodes, counts.sum_dtype)] * sums,
        *[rows(queued)] * 2,
        *[rows(queued, counts.dtype)] * sums,
        *[rows(queued)] * 3,
        rows(2 * queued, counts.dtype),
        *Trees.rows(shape, counts.dtype),
    ]


def space_in(scratch: Any, worker: Index, given: Given, counts: Counts) -> Space:
    rows, sums = scratch_rows(given.sizes, given.shape, counts), len(counts.sums)
    parts = iter(scratch.share(worker, rows, counts.lanes).cleared().split(rows))

    def take(count: int, dtype: Any) -> list[Buffer]:
        return [next(parts).view(dtype) for _ in range(count)]

    (chosen,), draws, times = take(1, np.int32), next(parts), next(parts)
    (values,), kept = take(1, np.int32), take(sums, counts.sum_dtype)
    queue = Queue._make([*take(2, np.int32), take(sums, counts.dtype)])
    lists = Lists(*take(3, np.int32), *take(1, counts.dtype))
    trees = Trees.inside(list(parts), given.shape, counts.dtype)
    times = clocks.in_room(times, counts.dtype)
    return Space(chosen, draws.view(times.dtype), times, values, kept, queue, lists, trees)
