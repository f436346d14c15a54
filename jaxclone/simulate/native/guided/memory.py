"""What the guided loop is given, and how it holds clones. ``cells.py`` defines the terms.

All that adds to an exponent is to the base 2.
"""

import dataclasses
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.numbers import WIDTH, Index, Number
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.sum_trees import Shape

#: Enough to hide the wait for each search, and few enough to stay in the cache.
LANES = 8


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    dtype: np.dtype
    tally: Tally
    reach: int  # offsets of a reader
    writes: int  # of a rule
    digits: int  # offsets of a term of the guide, or 0 if it has none
    run: int
    mirrors: int
    pairs: bool
    steady: bool
    scaled: bool
    open: bool
    lanes: int

    @property
    def row(self) -> int:
        """The width of a row of the table: a rate or a term of h, k . g, each write's change, and
        each g.
        """
        return 2 + self.writes + self.tally.observables

    @property
    def record(self) -> int:
        return _FIELDS + 2 * self.reach + self.writes

    @property
    def window(self) -> int:
        """The width of a window's record.

        It holds its table's start, its largest value, the steps to its digits and their worths, and
        the worth of each write.
        """
        return 2 + 2 * self.digits + self.writes


class Sizes(NamedTuple, Generic[Held]):
    sites: Held
    cells: Held
    used_blocks: Held  # of the cells
    slots: Held
    rules: Held
    low: Held
    base: Held
    outside: Held


class Given(NamedTuple, Generic[Held]):
    remaining: Held
    seed: Held
    controls: Held
    sizes: Any
    shape: Any
    site_in: Held  # for each cell
    inside: Held  # for each cell, whether it is not beyond an open edge
    mirrors: Held
    records: Held  # a ``Record`` for each reader
    owners: Held  # the reader of each block
    firsts: Held  # for each slot, the start of its piece's table; 0, an empty row, if it has none
    runs: Held
    run_starts: Held
    windows: Held
    live: Held  # for each reader, whether its table has anything but zeros
    table: Held
    factors: Held  # by slot
    terms: Held  # the guide's tables
    # The ``PairTables``.
    field: Held
    couplings: Held
    coupling_starts: Held
    own_couplings: Held
    amounts: Held
    multipliers: Held
    multiplier_starts: Held


class Record(NamedTuple):
    first_slot: Index
    shift: Index  # from a slot to its cell
    blocks: Index
    first_window: Index
    end_window: Index
    timed: Index  # of a term: which h it is in
    steps: Any  # to each offset
    worths: Any  # of each offset in the table
    writes: Any  # steps

    @staticmethod
    def of(given: Given, counts: Counts, reader: Index) -> "Record":
        fields = given.records.part(reader * counts.record, counts.record).scalars(counts.record)
        steps, writes = _FIELDS + counts.reach, _FIELDS + 2 * counts.reach
        lists = fields[_FIELDS:steps], fields[steps:writes], fields[writes:]
        return Record._make([*fields[:_FIELDS], *lists])


_FIELDS = Record._fields.index("steps")


class Space(NamedTuple):
    """One thread's part of the scratch. All but the last two have a few numbers for each lane."""

    owners: Buffer
    chosen: Buffer  # slots, and then their sites
    last: Buffer  # the slot of the last jump
    clocks: Buffer
    occupied: Buffer  # sites of the clone that is coming
    clones: Buffer


class Clone(NamedTuple):
    values: Buffer  # by cell
    fields: Buffer  # h + J n, by cell
    tilted: Buffer  # a tree
    excess: Buffer  # a tree; with pairs, just the sum of all blocks
    # By slot. With pairs, an event's tilted rate is rate * 2^(local + added . fields); or, if they
    # are steady, local * ratio.
    rates: Buffer  # and the terms of h
    local: Buffer
    added: Buffer
    ratios: Buffer

    @staticmethod
    def lengths(sizes: Sizes[Index], shape: Shape, counts: Counts) -> list[Index]:
        """A part that is not used has one vector."""
        cells, tree, slots = sizes.cells, shape.stride * WIDTH, sizes.slots
        if not counts.pairs:
            return [cells, WIDTH, tree, tree, slots, WIDTH, WIDTH, WIDTH]
        last = [WIDTH, slots] if counts.steady else [slots * counts.writes, WIDTH]
        return [cells, cells, tree, WIDTH, slots, slots, *last]

    @staticmethod
    def of(given: Given, space: Space, counts: Counts, lane: Index) -> "Clone":
        lengths = Clone.lengths(given.sizes, given.shape, counts)
        start, parts = lane * sum(lengths), []
        for length in lengths:
            parts.append(space.clones.part(start, length))
            start += length
        return Clone(parts[0].view(np.int32), *parts[1:])


def _width(counts: Counts) -> int:
    """The width of the vectors in which the scratch is counted."""
    return 1 if counts.lanes == 1 else WIDTH


def scratch_rows(sizes: Sizes[Index], shape: Shape, counts: Counts) -> list[Index]:
    clones = sum(Clone.lengths(sizes, shape, counts)) * counts.lanes * counts.dtype.itemsize // 8
    width = _width(counts)
    return [1, 1, 1, counts.tally.rows, (sizes.sites + WIDTH) // width + 1, clones // width]


def prepare(given: Given, made: Made, counts: Counts, worker: Number) -> tuple[Given, Made, Space]:
    sizes, shape = Sizes(*given.sizes.scalars(len(Sizes._fields))), Shape(*given.shape.scalars(4))
    rows = scratch_rows(sizes, shape, counts)
    space = Space(*made.scratch.share(worker, rows, _width(counts)).cleared().split(rows))
    space = space._replace(
        clocks=dataclasses.replace(clocks.in_room(space.clocks, counts.dtype), lanes=counts.lanes),
        clones=dataclasses.replace(space.clones.view(counts.dtype), lanes=WIDTH),
    )
    return given._replace(sizes=sizes, shape=shape), made, space
