"""Where a lattice's rules act, and how a jump in one place changes the patterns in others.

A *stencil* is a set of rules that read the same offsets at the same sites, or else one term of an
h. A *leaf* is a stencil at one site. A leaf's *pattern* is the values that it reads. Its *code*,
the pattern's row in the tables, has those values as digits.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxclone.processes.rule import Point
from jaxclone.simulate.native.lattices.pattern_table import PatternTable
from jaxclone.simulate.native.lattices.pieces import Pieces


@dataclasses.dataclass(frozen=True)
class Stencil:
    pieces: tuple[Any, ...]  # each a ``Piece`` or a ``TabledPiece``
    moves: bool  # whether they are rules
    offsets: tuple[Point, ...]
    reads: np.ndarray  # (offsets, leaves): sites, and -1 beyond an open edge

    @property
    def writes(self) -> list[int]:
        """The places, among the offsets, that a jump may change."""
        changed = set().union(*(piece.written for piece in self.pieces))
        return [place for place, offset in enumerate(self.offsets) if offset in changed]

    @staticmethod
    def all_of(pieces: Pieces | PatternTable) -> list["Stencil"]:
        """The stencils of all the pieces, with those of the rules first."""
        alike: dict[Any, list[Any]] = {}
        for piece in pieces.moves:
            # A leaf has one factor, so rules share it only if theirs are known to be the same.
            own = piece.factors is not None and not pieces.model.shares_factors
            offsets = tuple(sorted(piece.offsets))
            form = offsets, piece.sites.tobytes(), own and piece.number + 1
            alike.setdefault(form, []).append(piece)

        def of(members: list[Any], moves: bool) -> Stencil:
            offsets, grid = tuple(sorted(members[0].offsets)), pieces.model.grid
            reads = np.stack([grid.neighbours(offset)[members[0].sites] for offset in offsets])
            return Stencil(tuple(members), moves, offsets, reads)

        return [of(each, True) for each in alike.values()] + [of([t], False) for t in pieces.terms]


class Links:
    """The geometry of the tabled loop, for codes whose digits run from 0 to ``base - 1``.

    A jump at a leaf adds to the code of each leaf that it is *linked* to. What it adds is its
    changes at the offsets times some weights. Few distinct weights occur, and each is a *column*.

    The leaves of the rules come first, and after a gap those of the terms.

    Attributes:
        active: the number of the rules' leaves.
        numbers: for each stencil, its leaves.
        first_codes: for each leaf, the first code of its stencil, or -1 in the gap.
        reads: (leaves, most offsets): a site, ``BEYOND`` an open edge, or ``UNUSED``.
        targets, columns: for the links to rules and for those to terms, (active, most links). A
            leaf with fewer adds zero to itself, or to the gap.
        weights: for each stencil, (offsets, columns).
        owners, owner_places: for each site, a leaf that reads it, or -1; and at which offset.
    """

    BEYOND, UNUSED = -1, -2

    def __init__(self, stencils: Sequence[Stencil], sites: int, base: int, gap: int):
        self.active = sum(stencil.reads.shape[1] for stencil in stencils if stencil.moves)
        self.leaves = sum(stencil.reads.shape[1] for stencil in stencils) + gap
        reach = max(len(stencil.offsets) for stencil in stencils)
        self.reads = np.full((self.leaves, reach), self.UNUSED)
        self.first_codes, first, code = np.full(self.leaves, -1), 0, 0
        self.numbers: list[np.ndarray] = []
        for stencil in stencils:
            offsets, count = stencil.reads.shape
            own = np.arange(count) + first + (0 if stencil.moves else gap)
            self.numbers.append(own)
            self.reads[own, :offsets], self.first_codes[own] = stencil.reads.T, code
            first, code = first + count, code + base**offsets

        place, leaf = np.nonzero(self.reads.T >= 0)
        site = self.reads[leaf, place]
        self.owners, self.owner_places = np.full(sites, -1), np.zeros(sites, int)
        read, earliest = np.unique(site, return_index=True)
        self.owners[read], self.owner_places[read] = leaf[earliest], place[earliest]
        # The last row, which BEYOND picks, is empty: what is written there is dropped.
        digits = scipy.sparse.csr_array((base**place, (site, leaf)), (sites + 1, self.leaves))
        *linked, self.weights = zip(*(_link(stencil, digits) for stencil in stencils), strict=True)
        sources = np.concatenate([a[b] for a, b in zip(self.numbers, linked[0], strict=True)])
        targets, columns = map(np.concatenate, linked[1:])
        self.targets, self.columns = [], []
        for terms, idle in ((False, np.arange(self.active)[:, None]), (True, self.active)):
            kept = (targets >= self.active) == terms
            lengths = np.bincount(sources[kept], minlength=self.active)
            used = np.arange(max(int(lengths.max()), int(not terms))) < lengths[:, None]
            self.targets.append(np.where(used, 0, idle))
            self.columns.append(np.zeros(used.shape, int))
            self.targets[-1][used], self.columns[-1][used] = targets[kept], columns[kept]


def _link(stencil: Stencil, digits: Any) -> tuple[np.ndarray, ...]:
    """Link sites to leaves.

    ``digits[site, leaf]`` is the worth of a site's value in a leaf's code.
    """
    reach, count = stencil.reads.shape
    touched = {place: digits[stencil.reads[place]] for place in stencil.writes}
    union = sum(touched.values(), scipy.sparse.csr_array((count, digits.shape[1]), dtype=int))
    sources, targets = union.nonzero()
    # Those of the links, then zeros, which become column 0.
    weights = np.zeros((reach, sources.size + 1), int)
    for place, worth in touched.items():
        weights[place, :-1] = worth[sources, targets] if sources.size else 0
    # One offset at a time, as sorting whole columns is slow on a large lattice.
    columns = np.zeros(weights.shape[1], int)
    for row in weights:
        _, first, columns = np.unique(columns * (row.max() + 1) + row, True, True)
    order = np.lexsort((columns[:-1], sources))
    return sources[order], targets[order], columns[order], weights[:, first]
