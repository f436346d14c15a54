"""What the tabled loop is given, and how it holds clones. ``patterns.py`` defines the terms.

Each lane holds a clone as its leaves' codes and a tree. A code is stored as the place of its row in
the table, and row 0 has no events.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Buffer, Held, element_type
from jaxclone.simulate.native.compiler.numbers import WIDTH, Index, Number
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.sum_trees import MOST_AT_TOP, Shape, Trees

#: A place in the table is worked out in the same way on the host and inside a routine.
Place = TypeVar("Place", int, Index)


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    dtype: np.dtype  # of the rates
    reach: int  # offsets of a stencil
    rules: int  # of a stencil
    columns: int
    links: tuple[int | None, ...]  # the column of each, if that is the same for all leaves
    term_links: tuple[int | None, ...]  # the same, for the links to terms
    tally: Tally
    scaled: bool  # whether rates have factors
    deep: bool  # whether the trees have more than their top level
    lanes: int

    # A row of the table is counted in 64-bit words. It has a pair, how far into its rate each
    # rule but the first starts, and the place of each rule's outcome as an int32. For narrow
    # clocks, a start is two float32: the sum of the earlier rules' rates, and the rule's own.

    @property
    def narrow(self) -> bool:
        return clocks.would_be_narrow(self.lanes, self.dtype)

    @property
    def row(self) -> int:
        return self.start_place(0, self.rules) + -(-self.rules // 2)

    def pair(self, table: Buffer, code: Index) -> Number:
        words = table.part(code, self.dtype.itemsize // 4)
        return words.view(self.dtype).read(0, 2, element_type(self.dtype))

    def start_place(self, code: Place, rule: Place) -> Place:
        return code + (self.dtype.itemsize // 4 + rule - 1)

    def outcome_place(self, code: Place, rule: Place) -> Place:
        """Where the table has the place of a rule's outcome, counted in int32."""
        return 2 * self.start_place(code, self.rules) + rule

    @property
    def outcome(self) -> int:
        """The int32 words of one: what each column adds, and then each observable's g."""
        return self.columns + self.tally.observables * self.dtype.itemsize // 4

    @property
    def first_parent(self) -> int:
        """Where a record's list of parents begins."""
        return len(self.links + self.term_links) + (self.links + self.term_links).count(None)


class Sizes(NamedTuple, Generic[Held]):
    sites: Held
    leaves: Held  # of the rules
    base: Held
    low: Held  # the value whose digit is 0
    watched: Held  # the room that the terms add to a clone's codes
    first_top: Held  # the first slot of the top level in a record
    record: Held


class Given(NamedTuple, Generic[Held]):
    remaining: Held
    seed: Held
    controls: Held  # the number of the first clone, and the most jumps for any
    sizes: Any
    shape: Any
    # Runs of at most a vector of leaves that read consecutive sites, and the reverse.
    leaf_runs: Held  # the first leaf, what to add to the codes, and each offset's first site
    site_runs: Held  # the first site, the sites, the first leaf, its first code, the digit's worth
    # For each leaf: the slots of its links; the columns that Counts lacks; and the slots to sum
    # again, from the lowest up.
    records: Held
    table: Held
    outcomes: Held  # (codes, rules, words)
    factors: Held  # on the rates, by slot
    weights: Held  # (slots, timed): of each term in each h


class Space(NamedTuple):
    """One thread's part of the scratch."""

    remainders: Buffer  # how far into the chosen leaves' rates the draws fell
    clocks: Buffer
    owners: Buffer  # the clone in each lane
    places: Buffer  # of the chosen leaves, among the codes
    records: Buffer
    outcomes: Buffer
    gains: Buffer  # (observables, lanes): of this tick's jumps
    codes: Buffer  # (lanes, stride), in the places of the leaves' slots
    digits: Buffer  # of the clone that is coming; then zeros, for offsets that read no site
    trees: Trees


def tree_shape(leaves: int) -> Shape:
    """All shallow trees have the same stride, so that the loop can be compiled for it."""
    shape = Shape.of(leaves)
    return shape if shape.depth else shape._replace(stride=Shape.of(MOST_AT_TOP).stride)


def digit_rows(sizes: Sizes[Index]) -> Index:
    return sizes.sites // (2 * WIDTH) + 2


def scratch_rows(sizes: Sizes[Index], shape: Shape, counts: Counts) -> list[Index]:
    """The vectors of 64-bit numbers in the parts of a ``Space``."""
    tally, codes = counts.tally, (shape.stride + sizes.watched) // 2
    digits, trees = digit_rows(sizes) * (WIDTH // counts.lanes), Trees.rows(shape, counts.dtype)
    return [1, tally.rows, 1, 1, 1, 1, tally.observables, codes, digits, *trees]


def with_sizes(given: Given, counts: Counts) -> Given:
    sizes, shape = Sizes(*given.sizes.scalars(7)), Shape(*given.shape.scalars(4))
    if not counts.deep:
        shape = tree_shape(1)._replace(top=shape.top)
    if not counts.tally.timed:
        sizes = sizes._replace(watched=0)
    return given._replace(sizes=sizes, shape=shape, table=given.table.view(np.float64))


def prepare(given: Given, made: Made, counts: Counts, worker: Index) -> tuple[Given, Made, Space]:
    given = with_sizes(given, counts)
    rows = scratch_rows(given.sizes, given.shape, counts)
    parts = made.scratch.share(worker, rows, counts.lanes).cleared().split(rows)
    integers = [part.view(np.int32) for part in parts]
    space = Space._make([*integers[:9], Trees.inside(parts[9:], given.shape, counts.dtype)])
    space = space._replace(remainders=parts[0].view(np.float64), gains=parts[6].view(counts.dtype))
    return given, made, space._replace(clocks=clocks.in_room(parts[1], counts.dtype))
