"""Which native loop serves a lattice, and how much of it a table covers."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

from jaxclone.native.patterns import Stencil
from jaxclone.processes.lattice import Lattice

# Each channel of the one-word loop costs something at every tick, so with more a tree is faster.
_MOST_CHANNELS, _MOST_OFFSETS = 32, 8
# A table is made anew for each compiled call. These keep that to a few percent of its time, and
# codes small enough to divide in float32.
_MOST_ENTRIES, _MOST_PARTIAL_ENTRIES, _ENTRIES_PER_CLONE = 2**18, 2**17, 2**9


class Coverage(NamedTuple):
    """A table has the values from ``low`` to ``low + base - 1``. With no table, ``base`` is 0."""

    low: int
    base: int
    complete: bool

    def shortfall(self) -> str:
        cause = "This lattice's patterns cannot be put in a table"
        if self.base:
            cause = (
                f"Some values have left the table's range, {self.low} to {self.low + self.base - 1}"
            )
        return f"{cause}, so JAX evaluates the rules at each jump. That is exact, but slower."


def fits_one_word(model: Lattice) -> bool:
    channels = sum(2 ** len(rule.offsets) for rule in model.rules)
    offsets = {offset for rule in model.rules for offset in rule.offsets}
    small = model.sites <= 64 and channels <= _MOST_CHANNELS and len(offsets) <= _MOST_OFFSETS
    return small and model.levels == 2 and model.largest_value is not None


def _entries(stencils: Sequence[Stencil], base: int) -> int:
    codes = sum(base ** len(stencil.offsets) for stencil in stencils)
    return codes * max(len(stencil.rules) for stencil in stencils)


def coverage(model: Lattice, clones: int) -> Coverage:
    if fits_one_word(model):
        return Coverage(0, 2, True)
    stencils, largest = Stencil.all_of(model), model.largest_value
    if not stencils or model.overlaps_itself:
        return Coverage(0, 0, False)
    needed = model.levels if largest is None else largest + 1
    if needed is not None and _entries(stencils, needed) <= _MOST_ENTRIES:
        return Coverage(0, needed, largest is not None)
    most = min(_MOST_PARTIAL_ENTRIES, _ENTRIES_PER_CLONE * max(clones, 16))
    base = bisect.bisect(range(1, most), most, key=lambda base: _entries(stencils, base))
    low = -(base // 4) if needed is None else 0
    outside = None if model.grid.periodic else model.grid.outside
    # A few levels are all in use, so a table of some of them would be left at once.
    useless = base < (4 if needed is None else 16) or not 0 <= (outside or 0) - low < base
    return Coverage(0, 0, False) if useless else Coverage(low, base, False)
