"""The events that can happen in a sample of a lattice's states, read from its pattern table."""

from typing import NamedTuple

import numpy as np

from jaxclone.processes.rule import Grid, Point
from jaxclone.simulate.native.lattices.pattern_table import PatternTable, TabledPiece


class Moves(NamedTuple):
    """The possible events of one piece of a rule. The arrays' last axis runs over them."""

    writes: list[Point]
    states: np.ndarray  # the row of each one's state in the sample
    sites: np.ndarray
    rates: np.ndarray
    exponents: np.ndarray  # k . g
    steps: np.ndarray  # (writes, events): what it adds there

    def places(self, grid: Grid, offset: Point) -> np.ndarray:
        """Where the flattened sample has the site at that offset from each event."""
        return self.states * grid.size + wrapped(grid, offset)[self.sites]


def wrapped(grid: Grid, offset: Point) -> np.ndarray:
    """The site at that offset from each site, as if the edges joined."""
    places = grid.coordinates() + offset
    return np.ravel_multi_index(tuple(places.T), grid.shape, mode="wrap")


def _patterns(table: PatternTable, piece: TabledPiece, values: np.ndarray) -> np.ndarray:
    """The number of the piece's pattern at each of its sites, for values shaped (states, sites)."""
    grid, patterns = table.model.grid, np.zeros((len(values), piece.sites.sum()), np.int32)
    # The last column is what lies beyond an open edge.
    digits = np.pad(values, ((0, 0), (0, 1)), constant_values=grid.outside or 0) - table.low
    for offset in reversed(piece.offsets):
        patterns *= table.base
        patterns += np.take(digits, grid.neighbours(offset)[piece.sites], axis=1)
    return patterns


def _factors(piece: TabledPiece, sites: np.ndarray) -> np.ndarray:
    return np.ones(sites.size) if piece.factors is None else piece.factors[sites].astype(float)


def moves_of(table: PatternTable, k: np.ndarray, values: np.ndarray) -> list[Moves]:
    def of(piece: TabledPiece) -> Moves:
        patterns = _patterns(table, piece, values)
        possible = np.flatnonzero(np.take(piece.rates != 0, patterns))
        states, columns = np.divmod(possible, patterns.shape[1])
        patterns, sites = patterns.ravel()[possible], np.flatnonzero(piece.sites)[columns]
        writes = [offset for offset in piece.offsets if offset in piece.written]
        steps = np.zeros((len(writes), sites.size), np.int32)
        for row, offset in enumerate(writes):
            inside = table.model.grid.neighbours(offset) >= 0
            steps[row] = piece.steps[patterns, piece.offsets.index(offset)] * inside[sites]
        rates = piece.rates[patterns] * _factors(piece, sites)
        return Moves(writes, states, sites, rates, (piece.gains @ k)[patterns], steps)

    return [of(piece) for piece in table.moves if piece.rates.any()]


def tilts_per_time(table: PatternTable, k: np.ndarray, values: np.ndarray) -> np.ndarray:
    """k . h in each state."""
    total = np.zeros(len(values))
    for term in table.terms:
        factors = _factors(term, np.flatnonzero(term.sites)) * k[table.timed[term.number]]
        total += term.rates[_patterns(table, term, values)] @ factors
    return total


def after_one_jump(table: PatternTable, values: np.ndarray) -> np.ndarray:
    """Each state after a jump of the model itself."""
    grid, jumped = table.model.grid, values.copy()
    moves = moves_of(table, np.zeros(table.moves[0].gains.shape[1]), values)
    generator, first = np.random.default_rng(0), np.full(len(values), np.inf)
    with np.errstate(divide="ignore"):
        waits = [generator.exponential(size=each.rates.size) / each.rates for each in moves]
    for each, wait in zip(moves, waits, strict=True):
        np.fmin.at(first, each.states, wait)
    for each, wait in zip(moves, waits, strict=True):
        wins = (wait == first[each.states]) & np.isfinite(wait)
        for offset, steps in zip(each.writes, each.steps, strict=True):
            jumped.ravel()[each.places(grid, offset)[wins]] += steps[wins]
    return jumped
