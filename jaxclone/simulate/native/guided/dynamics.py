"""Tables of a lattice's rules and of its guide, made in JAX, for the guided loop."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, real, real_dtype
from jaxclone.processes.lattice import Lattice
from jaxclone.simulate.dynamics.protocol import poison_negative
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.guide_forms import lattice_terms
from jaxclone.simulate.native.guided import columns
from jaxclone.simulate.native.guided.cells import Cells, Reader
from jaxclone.simulate.native.guided.loop import advance
from jaxclone.simulate.native.guided.memory import LANES, Counts, Given, Sizes, scratch_rows
from jaxclone.simulate.native.guided.pair_tables import TO_BASE_2, pair_tables
from jaxclone.simulate.native.handles import Code, Loop
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.lattices.dynamics import LatticeRows
from jaxclone.simulate.native.lattices.pieces import Piece, all_patterns
from jaxclone.simulate.problem import Problem

T = TypeVar("T")


def _padded(values: Sequence[T], length: int) -> list[T | int]:
    return [*values, *[0] * (length - len(values))]


class GuidedLattice(LatticeRows):
    def __init__(self, problem: Problem[Lattice], coverage: Coverage):
        super().__init__(problem, coverage)
        # Taking a clone into a lane costs as much as some tens of jumps.
        self.most_ticks = int(np.clip(4 * self.model.sites, 256, 2048))

    def loop(self) -> Loop:
        pairs, terms = lattice_terms(self.model, self.problem.guide)
        self.cells = cells = Cells(self.pieces, terms)
        coverage, grid, readers = self.coverage, self.model.grid, cells.readers
        mirrors, writes = cells.mirrors(), max(1, *(len(reader.writes) for reader in readers))
        of_pairs = pair_tables(self.model, cells, writes, pairs)
        self.counts = Counts(
            dtype=real_dtype(),
            tally=self.tally,
            reach=max(len(reader.offsets) for reader in readers),
            writes=writes,
            digits=max((len(term.offsets) for term in terms), default=0),
            run=cells.run,
            mirrors=mirrors.shape[1],
            pairs=pairs is not None,
            steady=of_pairs.amounts.size > 0,
            scaled=any(reader.pieces[0].rule.factors is not None for reader in readers),
            open=not grid.periodic,
            lanes=min(self.lanes, LANES),
        )
        self.shape = columns.shape_of(int(cells.blocks[: len(cells.rules)].sum()))
        self.sizes = Sizes(
            grid.size, cells.site_in.size, cells.used_blocks, WIDTH * int(cells.blocks.sum()),
            len(cells.rules), coverage.low, coverage.base, grid.outside or 0,
        )  # fmt: skip
        firsts, live, table = self._table()
        owners = np.repeat(np.arange(len(readers)), cells.blocks)
        geometry = (
            *(self.sizes, self.shape, cells.site_in, cells.inside, mirrors, self._records()),
            *(owners, firsts, *cells.renewals(), self._windows()),
        )
        factors = [
            reader.pieces[0].rule.scaled(jnp.ones(sites.size), sites)
            for reader, sites in zip(readers, map(cells.by_slot, itertools.count()), strict=False)
        ]
        tables = (
            *(np.asarray(each, np.int32) for each in geometry),
            *(live, table, jnp.hstack(factors)),
            jnp.hstack([jnp.zeros(0), *(real(term.table) * TO_BASE_2 for term in terms)]),
            *of_pairs,
        )
        rows = tuple(scratch_rows(self.sizes, self.shape, self.counts))
        code = Code(advance, Given, Made.dtypes(self.stored), self.counts, rows, WIDTH)
        return Loop(code, tables)

    def _records(self) -> list[list[int]]:
        cells, counts, records, window = self.cells, self.counts, [], 0
        for number, reader in enumerate(cells.readers):
            first, end = cells.first_slots[number], window + len(reader.windows)
            worths = [counts.row * self.coverage.base**n for n in range(len(reader.offsets))]
            shift, timed = cells.first_cells[number] - first, reader.pieces[0].number
            steps, writes = (list(map(cells.step, x)) for x in (reader.offsets, reader.writes))
            records.append([first, shift, cells.blocks[number], window, end, timed])
            records[-1] += _padded(steps, counts.reach) + _padded(worths, counts.reach)
            records[-1] += _padded(writes, counts.writes)
            window = end
        return records

    def _windows(self) -> np.ndarray:
        terms, counts, found = self.cells.terms, self.counts, []
        starts = np.cumsum([0, *(term.table.size for term in terms)])
        for reader in self.cells.rules:
            for number, reads, written in reader.windows:
                steps, levels = list(map(self.cells.step, reads)), terms[number].levels
                worths = levels ** np.arange(len(steps))
                found += [starts[number], levels - 1, *_padded(steps, counts.digits)]
                found += _padded(list(worths), counts.digits) + _padded(
                    list(written), counts.writes
                )
        return np.array(found, int)

    def _table(self) -> tuple[np.ndarray, Array, Array]:
        """Where each slot's part starts, which readers have anything but zeros, and the table."""
        parts, live = [jnp.zeros((1, self.counts.row))], []
        firsts = np.zeros(self.sizes.slots, int)
        for number, reader in enumerate(self.cells.readers):
            for piece in reader.pieces:
                slots = self.cells.slots(number, np.flatnonzero(piece.sites))
                firsts[slots] = sum(part.size for part in parts)
                parts.append(self._rows(reader, piece, number < len(self.cells.rules)))
            live.append(jnp.any(jnp.vstack(parts[-len(reader.pieces) :])[:, 0] != 0))
        return firsts, jnp.stack(live).astype(jnp.int32), jnp.vstack(parts)

    def _rows(self, reader: Reader, piece: Piece, moves: bool) -> Array:
        low, base, counts = self.coverage.low, self.coverage.base, self.counts
        values = list(all_patterns(reader.offsets, low, base).values())
        if not moves:
            return jnp.pad(piece.rule.rates(values)[:, None], ((0, 0), (0, counts.row - 1)))
        rates, exponent, gains, steps = self.pieces.tabulate(piece, values, low, base)
        added = [jnp.where(rates != 0, steps[reader.offsets.index(at)], 0) for at in reader.writes]
        rates = poison_negative(rates)
        fields = jnp.broadcast_arrays(rates, exponent * TO_BASE_2, *_padded(added, counts.writes))
        return jnp.column_stack([*map(real, fields), gains])
