"""What the tabled loop is given, and how it holds clones. ``patterns.py`` defines the terms.

Each lane holds a clone as its leaves' codes, and a tree whose lowest slots each sum four leaves. A
code is stored as the place of its row in the table, and row 0 has no events.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclone.native import clocks, trees
from jaxclone.native.inlining import inlined
from jaxclone.native.numbers import WIDTH


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    reach: int  # offsets of a stencil
    rules: int  # of a stencil
    columns: int
    links: tuple[int | None, ...]  # the column of each, if that is the same for all leaves
    lowest: int  # slots of the lowest level that a jump may change
    occupied: bool

    @property
    def row(self) -> int:
        """The float64 in a row of the table: a pair, thresholds between rules, int32 outcomes."""
        return -(-(3 * self.rules + 2) // 4) * 2

    def outcome_place(self, code: Any, rule: Any) -> Any:
        """In the table, seen as int32."""
        return 2 * (code + self.rules + 1) + rule

    @property
    def first_slot(self) -> int:
        """In a record."""
        return 2 * len(self.links) + 1


class Sizes(NamedTuple):
    sites: Any
    base: Any
    low: Any  # the value whose digit is 0
    depth: Any
    first_lowest: Any
    lowest: Any
    slots: Any
    rules: Any  # of the lattice
    record: Any


class Given(NamedTuple):
    remaining: Any
    seed: Any
    controls: Any  # the number of the first clone, and the most jumps for any
    sizes: Any
    # Runs of at most a vector of leaves that read consecutive sites, and the reverse.
    leaf_runs: Any  # the first leaf, what to add to the codes, and each offset's first site
    site_runs: Any  # the first site, the sites, the first leaf, its first code, the digit's worth
    # For each leaf: each link's place among the codes, and its column; the column of the sum of the
    # values; and the places of the slots to sum again, from the lowest up.
    records: Any
    table: Any
    outcomes: Any  # (codes, rules, columns + 1): what each column adds; last, the rule's counter


class Made(NamedTuple):
    clones: Any  # changed in place; each row has a spare vector, so that no access passes its end
    sums: Any
    fired: Any
    scratch: Any


class Space(NamedTuple):
    """One thread's part of the scratch."""

    owners: Any  # the clone in each lane
    places: Any
    records: Any
    outcomes: Any
    rests: Any
    totals: Any
    clocks: Any
    trees: Any
    lowest: Any  # the trees, from their lowest level on
    codes: Any  # (lowest slots, lanes, 4)
    fired: Any  # (rules + 1, lanes); the first counts the ticks without a jump
    digits: Any  # of the clone that is coming; then zeros, for offsets that read no site
    line: Any  # the codes of the clone that is coming or going, in the order of the leaves


def code_place(leaf: Any, lane: Any) -> Any:
    return (leaf >> 2) * (4 * WIDTH) + (leaf & 3) + 4 * lane


def scratch_rows(sizes: Sizes) -> list[Any]:
    """The vectors of 64-bit numbers in the parts of a ``Space``."""
    return [
        *[1] * 4,
        4,
        1,
        clocks.ROWS,
        2 * sizes.slots,
        2 * sizes.lowest,
        sizes.rules // 2 + 1,
        sizes.sites // (2 * WIDTH) + 2,
        sizes.lowest // (WIDTH // 2) + 2,
    ]


@inlined
def prepare(given: Given, made: Made, worker: Any) -> tuple[Given, Any, Space]:
    sizes = Sizes(*(given.sizes[field] for field in range(len(Sizes._fields))))
    whole = made.scratch.share(worker, scratch_rows(sizes))
    parts = whole.split(scratch_rows(sizes))
    floats, first = (
        [each.view(np.float64) for each in parts[4:8]],
        trees.place(sizes.first_lowest, 0),
    )
    lowest = floats[-1].part(first, floats[-1].size - first)
    narrow = (each.view(np.int32) for each in parts[8:])
    space = Space._make([*parts[:4], *floats, lowest, *narrow])
    return given._replace(sizes=sizes, table=given.table.view(np.float64)), whole, space


@inlined
def renew_lowest(given: Given, space: Space, place: Any, lane: Any) -> None:
    """Sum a slot from the table. Its four codes take as many bytes as its pair."""
    pairs = [given.table.read(space.codes[2 * place + 4 * lane + n], 2) for n in range(4)]
    space.lowest[place + 2 * lane] = trees.sum_of_four(pairs)
