"""The channels of a small two-level lattice, made from its pattern table, for ``one_word_loop``."""

import numpy as np

from jaxclone._core.pytrees import real_dtype
from jaxclone.processes.rule import Grid, Point
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler import bridge
from jaxclone.simulate.native.handles import Code, Loop
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.lattices import one_word_loop
from jaxclone.simulate.native.lattices.one_word_loop import Counts, Given
from jaxclone.simulate.native.lattices.pattern_table import PatternTable, TabledPiece

_ONES = 2**64 - 1
#: The most channels for which the loop is compiled with their number.
_UNROLLED = 4


def _word(flags: np.ndarray) -> int:
    return sum(1 << site for site in np.flatnonzero(flags).tolist())


class OneWord:
    """Clones are shaped (clones, 2), as the halves of their words."""

    def __init__(self, table: PatternTable, fused: bool):
        self.table, pieces = table, table.moves + table.terms
        self.offsets = sorted({offset for piece in pieces for offset in piece.offsets})
        centre = next((n for n, offset in enumerate(self.offsets) if not any(offset)), None)
        self.geometry, rotations = _geometry(table.model.grid, self.offsets)
        written = set().union(*(piece.written for piece in table.moves))
        changed = tuple(sorted(map(self.offsets.index, written)))
        weighted = any(term.factors is not None for term in table.terms)
        tally = Tally(table.moves[0].gains.shape[1], len(table.timed))
        lanes = one_word_loop.A_THREAD if fused else one_word_loop.LANES
        self.counts = Counts(rotations, centre, changed, tally, weighted, None, lanes)

    def loop(self, k: np.ndarray) -> Loop:
        channels = (self._channels(piece, k) for piece in self.table.moves)
        rates, gains, effects, needs = map(np.concatenate, zip(*channels, strict=True))
        # A NaN would spread even from a channel that cannot act. This overflows only if it can.
        sound = np.all(np.isfinite(rates), axis=1, keepdims=True)
        rates = np.where(sound, rates, np.finfo(rates.dtype).max)
        order = np.argsort(rates[:, 0], kind="stable")
        order = order[np.any(rates[order] != 0, axis=1)]
        in_order = (each[order] for each in (rates, gains, effects, needs))
        counts = self.counts._replace(channels=order.size if order.size <= _UNROLLED else None)
        rows = tuple(one_word_loop.scratch_rows(self.counts, order.size))
        made, lanes = Made.dtypes(np.uint32), self.counts.lanes
        code = Code(one_word_loop.advance, Given, made, counts, rows, 2 * lanes.total, lanes.width)
        return Loop(code, [self.geometry, *in_order, *self._terms()])

    def _patterns(self, piece: TabledPiece) -> tuple[np.ndarray, np.ndarray]:
        """The places of the piece's offsets among all, and what each of its patterns needs."""
        old = np.arange(piece.rates.size)[:, None] >> np.arange(len(piece.offsets)) & 1
        places = np.array([self.offsets.index(offset) for offset in piece.offsets])
        needs = np.zeros((len(old), 1 + 2 * len(self.offsets)), np.uint64)
        needs[:, 0], needs[:, 2::2] = _word(piece.sites), _ONES
        needs[:, 1 + 2 * places], needs[:, 2 + 2 * places] = (old == 0) * np.uint64(_ONES), 0
        return places, bridge.wide(needs)

    def _channels(self, piece: TabledPiece, k: np.ndarray) -> tuple[np.ndarray, ...]:
        places, needs = self._patterns(piece)
        flips = np.sum(np.abs(piece.steps) << places, axis=1, dtype=np.int32)
        return piece.tilted(k), piece.gains, flips, needs

    def _terms(self) -> list[np.ndarray]:
        """The tables of the terms' channels that add something."""
        if not self.table.terms:
            return [np.zeros(0, real_dtype()), np.zeros(0, np.uint32), np.zeros(0, real_dtype())]
        parts = map(self._term_channels, self.table.terms)
        tables = list(map(np.concatenate, zip(*parts, strict=True)))
        return [each[np.any(tables[0] != 0, axis=1)] for each in tables]

    def _term_channels(self, term: TabledPiece) -> tuple[np.ndarray, ...]:
        needs, timed = self._patterns(term)[1], np.arange(self.counts.tally.timed)
        values = np.where(timed == term.number, term.rates[:, None], 0)
        weights = np.zeros(64)
        weights[: term.sites.size] = 1 if term.factors is None else term.factors
        sums = np.dot(weights.reshape(16, 4), np.arange(16) >> np.arange(4)[:, None] & 1)
        return values, needs, np.broadcast_to(sums.astype(real_dtype()), (len(needs), 16, 16))


def _geometry(grid: Grid, offsets: list[Point]) -> tuple[np.ndarray, tuple[int, ...]]:
    """``Given.geometry``, and how many rotations bring the neighbours at each offset into place."""
    words, rotations = [], []
    for offset in offsets:
        sources = grid.neighbours(offset)
        places = np.where(sources < 0, -1, (np.arange(grid.size) - sources) % 64)
        distinct = np.unique(places[places >= 0]).tolist() if any(offset) else []
        words.append(_word((sources < 0) & (grid.outside == 1)))
        words += [word for each in distinct for word in (each, _word(places == each))]
        rotations.append(len(distinct))
    return bridge.wide(words), tuple(rotations)
