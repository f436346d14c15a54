"""A guide of clusters, folded into a lattice's own table.

Under such a guide, an event's rate still depends on a few sites only. If all their patterns fit in
a table, the guided model is one more lattice for the tabled loop. That is several times as fast as
the guided loop, and its tables need no compiling.
"""

import numpy as np

from jaxclone.guides.family import Guiding
from jaxclone.guides.local import Term
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Point
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.guide_forms import cluster_form, lattice_terms
from jaxclone.simulate.native.handles import Loop
from jaxclone.simulate.native.lattices.dynamics import LatticeRows, LoopMaker
from jaxclone.simulate.native.lattices.pattern_table import PatternTable, TabledPiece
from jaxclone.simulate.native.lattices.pieces import Piece, Pieces
from jaxclone.simulate.native.lattices.tabled import Tabled
from jaxclone.simulate.problem import Problem

#: A larger table leaves the cache, and takes longer to make than a round of training.
_MOST_ENTRIES = 2**16


def _writes(piece: Piece | TabledPiece) -> list[Point]:
    written = piece.written
    return [offset for offset in piece.offsets if offset in written]


def _offsets(piece: Piece | TabledPiece, term: Term, shape: Point) -> tuple[Point, ...]:
    """The piece's own offsets, and then the others that its guided rate reads."""
    starts = term.windows(_writes(piece), shape)
    reads = (tuple(np.add(start, j).tolist()) for start in starts for j in term.offsets)
    return tuple(dict.fromkeys([*piece.offsets, *reads]))


def _widened(
    piece: TabledPiece, term: Term, table: PatternTable
) -> tuple[TabledPiece, np.ndarray, np.ndarray]:
    """The piece on its wider patterns; and its windows' codes in each, before a jump and after."""
    shape, base = table.model.grid.shape, table.base
    offsets = _offsets(piece, term, shape)
    numbers = np.arange(base ** len(offsets), dtype=np.int32)
    own = numbers % piece.rates.size
    steps = np.pad(piece.steps, ((0, 0), (0, len(offsets) - len(piece.offsets))))[own]
    old = np.array([numbers // base**place % base + table.low for place in range(len(offsets))])
    windows = term.windows(_writes(piece), shape)

    def codes(values: np.ndarray) -> np.ndarray:
        digits = dict(zip(offsets, np.clip(values, 0, term.levels - 1), strict=True))
        found = np.zeros((len(windows), numbers.size), np.int32)
        for row, start in zip(found, windows, strict=True):
            for place, j in enumerate(term.offsets):
                row += digits[tuple(np.add(start, j).tolist())] * term.levels**place
        return found

    wide = {"rates": piece.rates[own], "gains": piece.gains[own], "steps": steps}
    return piece._replace(offsets=offsets, **wide), codes(old), codes(old + steps.T)


class FoldedLattice(LatticeRows):
    def __init__(self, problem: Problem[Lattice], coverage: Coverage):
        super().__init__(problem, coverage)
        self.most_ticks = int(np.clip(4 * self.model.sites, 256, 2048))

    @staticmethod
    def suits(problem: Problem[Lattice], coverage: Coverage) -> bool:
        """Clusters wrap round an open edge, which a table's patterns do not."""
        grid, term = problem.model.grid, cluster_form(problem.model, problem.guide)
        if term is None or coverage.fused or not (coverage.complete and grid.periodic):
            return False
        reads = [_offsets(piece, term, grid.shape) for piece in Pieces(problem).moves]
        # On a small lattice, a window that is counted once may be met from both sides.
        apart = all(np.all(np.ptp(offsets, axis=0) + 1 < grid.shape) for offsets in reads)
        return apart and sum(coverage.base ** len(offsets) for offsets in reads) <= _MOST_ENTRIES

    def loop_maker(self, table: PatternTable, clones: int) -> LoopMaker:
        form = cluster_form(self.model, self.problem.guide)
        assert form is not None
        wide = [_widened(piece, form, table) for piece in table.moves]
        tabled = Tabled(table._replace(moves=[each[0] for each in wide]), self.stored, self.lanes)

        def loop(k: np.ndarray, guide: Guiding | None) -> Loop:
            entries = np.asarray(lattice_terms(self.model, guide)[1][0].table, float)
            ratios = {id(x): np.sum(entries[new] - entries[old], axis=0) for x, old, new in wide}
            return tabled.loop(k, lambda piece: ratios[id(piece)])

        return loop
