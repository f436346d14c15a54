"""A lattice's events, read from its pattern table, so that a search needs no program of its size.

A *slot* is a rule or a term of an h at one site. The first slots are the events, in their own
order. A state is held as *digits*, which are its values less the table's lowest, followed by two
constants: the digit beyond an open edge, and a 0 for the offsets that a slot does not have.
"""

import functools
from typing import Generic, NamedTuple

import numpy as np
import scipy.sparse

from jaxclone.guides.table import draw_multipliers
from jaxclone.simulate.native.compiler.buffers import Held
from jaxclone.simulate.native.lattices.pattern_table import PatternTable


class Tables(NamedTuple, Generic[Held]):
    """Row 0 is for the events that a lattice does not allow."""

    sizes: Held  # the number of events, the base of the digits, and the most offsets of a slot
    reads: Held  # (slots, offsets): places among the digits
    firsts: Held  # for each slot, the row of the pattern whose digits are all 0
    factors: Held  # for each slot: on its rate, or for a term its weight times its observable's k
    rates: Held  # for each row, as in ``TabledPiece``
    steps: Held  # (rows, offsets)


class SiteTable:
    """A lattice's rates, by site and pattern. It serves all k of its model."""

    def __init__(self, table: PatternTable):
        model, pieces = table.model, table.moves + table.terms
        self.model, self.low, self.base, sites = model, table.low, table.base, model.sites
        self.events = len(model.rules) * sites
        slots, reach = self.events + len(table.terms) * sites, max(len(x.offsets) for x in pieces)
        reads, firsts = np.full((slots, reach), sites + 1, np.int32), np.zeros(slots, np.int32)
        ends = np.cumsum([1, *(piece.rates.size for piece in pieces)])
        steps, self._factors = np.zeros((ends[-1], reach), np.int32), np.ones(slots)
        #: Each observable's g, for each row.
        self.gains = np.zeros((ends[-1], pieces[0].gains.shape[1]))
        for place, piece in enumerate(pieces):
            term, rows = place - len(table.moves), slice(ends[place], ends[place + 1])
            block = piece.number if term < 0 else len(model.rules) + term
            own = block * sites + np.flatnonzero(piece.sites)
            for column, offset in enumerate(piece.offsets):
                neighbours = model.grid.neighbours(offset)[piece.sites]
                reads[own, column] = np.where(neighbours < 0, sites, neighbours)
            firsts[own] = ends[place]
            self._factors[own] = 1 if piece.factors is None else piece.factors[piece.sites]
            if term < 0:
                self.gains[rows], steps[rows, : len(piece.offsets)] = piece.gains, piece.steps
        rates = np.concatenate([[0.0], *(piece.rates for piece in pieces)])
        sizes = np.array([self.events, table.base, reach])
        self._tables = Tables[np.ndarray](sizes, reads, firsts, self._factors, rates, steps)
        self._observed = np.repeat([table.timed[x.number] for x in table.terms], sites).astype(int)
        self.multipliers = np.ascontiguousarray(draw_multipliers(sites).T)

    def digits(self, states: np.ndarray) -> np.ndarray:
        found = np.zeros((len(states), self.model.sites + 2), np.int32)
        found[:, :-2] = states.reshape(len(states), -1) - self.low
        found[:, -2] = (self.model.grid.outside or 0) - self.low
        return np.minimum(np.maximum(found, 0), self.base - 1)

    def states(self, digits: np.ndarray) -> np.ndarray:
        return (digits[:, :-2] + self.low).reshape(-1, *self.model.grid.shape)

    def at(self, k: np.ndarray) -> Tables[np.ndarray]:
        factors = self._factors * np.append(np.ones(self.events), k[self._observed])
        return self._tables._replace(factors=factors)

    @functools.cached_property
    def affected(self) -> scipy.sparse.csr_array:
        """For each event, the slots that read a site which it reads."""
        reads = self._tables.reads
        slots, places = np.nonzero(reads < self.model.sites)
        entries = np.ones(slots.size), (slots, reads[slots, places])
        reading = scipy.sparse.csr_array(entries, (len(reads), self.model.sites))
        return scipy.sparse.csr_array(reading[: self.events] @ reading.T)
