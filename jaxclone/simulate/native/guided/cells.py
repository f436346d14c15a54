"""Where the guided loop keeps a lattice's values and events.

*Cells* are the sites with a margin round them, in one flat row, so that an offset is a fixed step
and a vector of sites reads a vector of cells. The margin repeats the sites across the edge, even
an open one, as a guide's terms wrap round. A *reader* is a rule, or a term of an h. It has a *slot*
for each cell from its first site to its last, in whole *blocks* of one vector.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxclone.guides.local import Term
from jaxclone.processes.rule import Point
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.lattices.pieces import Piece, Pieces


class Window(NamedTuple):
    term: int
    reads: np.ndarray  # the offset of each digit from the event's site
    worths: np.ndarray  # of each of the event's writes, in the window's code


class Reader(NamedTuple):
    pieces: list[Piece]
    writes: list[Point]
    windows: list[Window]  # of the guide's terms, that an event changes
    reads: list[Point]  # all that its rate and its ratio depend on

    @property
    def offsets(self) -> tuple[Point, ...]:
        return self.pieces[0].rule.offsets

    @property
    def sites(self) -> np.ndarray:
        return np.any([piece.sites for piece in self.pieces], axis=0)


class Cells:
    """The readers are the rules that act somewhere, and then the terms."""

    def __init__(self, pieces: Pieces, terms: Sequence[Term]):
        self.grid, self.terms = pieces.model.grid, terms
        numbers = sorted({piece.number for piece in pieces.moves})
        self.rules = [self._rule([p for p in pieces.moves if p.number == n]) for n in numbers]
        passive = [Reader([term], [], [], list(term.rule.offsets)) for term in pieces.terms]
        self.readers = self.rules + passive

        origin = (0,) * len(self.grid.shape)
        reads = np.array([origin, *(at for reader in self.readers for at in reader.reads)])
        low, padded = -reads.min(axis=0), self.grid.shape + np.ptp(reads, axis=0)
        self.strides = np.cumprod([1, *padded[:0:-1]])[::-1]
        self.of_site = (self.grid.coordinates() + low) @ self.strides
        spans = [self.of_site[reader.sites][[0, -1]] for reader in self.readers]
        self.first_cells = np.array([first for first, _ in spans])
        self.blocks = np.array([(last - first) // WIDTH + 1 for first, last in spans])
        self.first_slots = WIDTH * (np.cumsum(self.blocks) - self.blocks)

        #: The cells that hold a site. Slots beyond a reader's last site read up to a vector more.
        self.used = int(np.prod(padded))
        self.used_blocks = -(-self.used // WIDTH)
        count = (self.used_blocks + 1) * WIDTH
        places = np.column_stack(np.unravel_index(np.arange(count), (count, *padded[1:]))) - low
        self.site_in = np.ravel_multi_index(tuple(places.T), self.grid.shape, mode="wrap")
        self.inside = self.grid.site_at(places) >= 0

        self.written = sorted({at for rule in self.rules for at in rule.writes})
        spread = max(np.ptp(self._gaps(rule)[:, -1]) + 1 for rule in self.rules)
        #: How many consecutive slots are renewed together. Each costs look-ups in the terms.
        self.run = int(min(WIDTH, spread if terms else -(-spread // 4) * 4))

    def _rule(self, pieces: list[Piece]) -> Reader:
        rule, windows, reads = pieces[0].rule, [], list(pieces[0].rule.offsets)
        writes = [at for at in rule.offsets if at in rule.written()]
        for number, term in enumerate(self.terms):
            for start, worths in term.windows(writes, self.grid.shape).items():
                windows.append(Window(number, np.add(start, term.offsets), worths))
                reads += map(tuple, windows[-1].reads.tolist())
        return Reader(pieces, writes, windows, reads)

    def _gaps(self, reader: Reader) -> np.ndarray:
        """The offsets from a jump's site to those where the reader may see it."""
        written = np.array(self.written or [reader.reads[0]])
        return np.unique((written[:, None] - reader.reads).reshape(-1, written.shape[1]), axis=0)

    def step(self, offset: Sequence[int]) -> int:
        return int(np.dot(offset, self.strides))

    def mirrors(self) -> np.ndarray:
        """The cells that hold each site, shaped (sites, most).

        A site with fewer repeats its last.
        """
        order = np.argsort(self.site_in[: self.used], kind="stable")
        counts = np.bincount(self.site_in[: self.used])[:, None]
        return order[
            counts.cumsum(axis=0) - counts + np.minimum(np.arange(counts.max()), counts - 1)
        ]

    def by_slot(self, number: int) -> np.ndarray:
        """The site of each of a reader's slots."""
        return self.site_in[self.first_cells[number] + np.arange(self.blocks[number] * WIDTH)]

    def written_by(self, number: int, writes: int) -> np.ndarray:
        """The cells that a reader's events write, shaped (writes, slots).

        A reader with fewer writes has its own cell for the rest.
        """
        steps = [*map(self.step, self.readers[number].writes), *[0] * writes][:writes]
        return (
            np.add.outer(steps, np.arange(self.blocks[number] * WIDTH)) + self.first_cells[number]
        )

    def slots(self, number: int, sites: np.ndarray) -> np.ndarray:
        return self.first_slots[number] - self.first_cells[number] + self.of_site[sites]

    def renewals(self) -> tuple[np.ndarray, np.ndarray]:
        """The runs to renew after a jump at each site, and last all runs: pairs of a reader and a
        first slot. Also where each of those lists starts, and where its terms start."""
        grid, found = self.grid, []
        for number, reader in enumerate(self.readers):
            first = self.first_slots[number]
            last = first + self.blocks[number] * WIDTH - self.run
            places = grid.coordinates()[:, None] + self._gaps(reader)
            sites = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), grid.shape, mode="wrap")
            end = np.zeros(grid.size, int)
            for slots in np.sort(np.where(reader.sites[sites], self.slots(number, sites), -1)).T:
                starts = np.flatnonzero(slots >= end)
                end[starts] = slots[starts] + self.run
                found.append(np.broadcast_arrays(starts, number, np.minimum(slots[starts], last)))
            whole = np.minimum(np.arange(first, last + self.run, self.run), last)
            found.append(np.broadcast_arrays(grid.size, number, whole))
        sites, numbers, slots = np.hstack(found)
        lists = 2 * sites + (numbers >= len(self.rules))
        order = np.argsort(lists, kind="stable")
        starts = np.searchsorted(lists[order], np.arange(2 * grid.size + 3))
        return np.column_stack([numbers, slots])[order], starts
