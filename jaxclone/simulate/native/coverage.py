"""Which native loop serves a lattice, and how much of it a table covers."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

from jaxclone.simulate.native.lattices.patterns import Stencil
from jaxclone.simulate.native.lattices.pieces import Piece, Pieces

# Each channel of the one-word loop costs something at every tick, so with more a tree is faster.
_MOST_CHANNELS, _MOST_OFFSETS = 32, 8
# These keep a table quick to make, and its codes small enough to divide in float32.
_MOST_ENTRIES, _MOST_PARTIAL_ENTRIES, _ENTRIES_PER_CLONE = 2**18, 2**17, 2**9


class Coverage(NamedTuple):
    """A table has the values from ``low`` to ``low + base - 1``. With no table, ``base`` is 0."""

    low: int
    base: int
    complete: bool
    by_arrays: bool = False  # whether the array program takes over beyond it, or the untabled loop
    one_word: bool = False  # whether a clone is the bits of one word
    fused: bool = False  # whether the loop is a GPU's kernel

    def shortfall(self) -> str:
        cause = "This lattice's patterns cannot be put in a table"
        if self.base:
            cause = (
                f"Some values have left the table's range, {self.low} to {self.low + self.base - 1}"
            )
        way = "the array program runs" if self.by_arrays else "JAX evaluates the rules at each jump"
        return f"{cause}, so {way}. That is exact, but slower."


#: The coverage of a loop that no state can leave.
COMPLETE = Coverage(0, 2, True)


def fits_one_word(pieces: Pieces) -> bool:
    def channels(some: Sequence[Piece]) -> int:
        return sum(2 ** len(piece.rule.offsets) for piece in some)

    model, rules = pieces.model, [piece.rule for piece in pieces.moves + pieces.terms]
    offsets = {offset for rule in rules for offset in rule.offsets}
    few = 0 < channels(pieces.moves) <= _MOST_CHANNELS >= channels(pieces.terms)
    small = few and model.sites <= 64 and len(offsets) <= _MOST_OFFSETS
    uniform = not model.has_factors
    return small and uniform and model.levels == 2 and model.largest_value is not None


def entries(stencils: Sequence[Stencil], base: int) -> int:
    codes = sum(base ** len(stencil.offsets) for stencil in stencils)
    return codes * max(len(stencil.pieces) for stencil in stencils)


def coverage(pieces: Pieces, clones: int) -> Coverage:
    model, stencils, largest = pieces.model, Stencil.all_of(pieces), pieces.model.largest_value
    if not pieces.moves or model.overlaps_itself:
        return Coverage(0, 0, False)
    needed = model.levels if largest is None else largest + 1
    if needed is not None and entries(stencils, needed) <= _MOST_ENTRIES:
        return Coverage(0, needed, largest is not None)
    most = min(_MOST_PARTIAL_ENTRIES, _ENTRIES_PER_CLONE * max(clones, 16))
    base = bisect.bisect(range(1, most), most, key=lambda base: entries(stencils, base))
    low = -(base // 4) if needed is None else 0
    outside = None if model.grid.periodic else model.grid.outside
    # A few levels are all in use, so a table of some of them would be left at once.
    useless = base < (4 if needed is None else 16) or not 0 <= (outside or 0) - low < base
    return Coverage(0, 0, False) if useless else Coverage(low, base, False)
