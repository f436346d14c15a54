"""The tables of ``tabled_loop``, made from a lattice's pattern table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxclone._core.pytrees import real_dtype
from jaxclone.simulate.native import sum_trees
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.handles import Code, Loop
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.lattices import tabled_loop
from jaxclone.simulate.native.lattices.pattern_table import PatternTable, TabledPiece
from jaxclone.simulate.native.lattices.patterns import Links, Stencil
from jaxclone.simulate.native.lattices.tabled_memory import (
    Counts,
    Given,
    Sizes,
    scratch_rows,
    tree_shape,
)

#: A function from a piece to what a guide adds to the log of its rate, for each pattern.
LogRatios = Callable[[TabledPiece], np.ndarray | float]


def _unguided(piece: TabledPiece) -> float:
    return 0.0


class Tabled:
    """Runs clones while their values lie in the range of the pattern table.

    A pattern from which a jump would lead out of that range has the rate NaN, so a clone stops on
    arriving there.
    """

    def __init__(self, table: PatternTable, stored: np.dtype, lanes: int = WIDTH):
        """``stored`` is the type of a clone's values."""
        self.model, low, base, self.stored = table.model, table.low, table.base, stored
        self.stencils = stencils = Stencil.all_of(table)
        tally = Tally(table.moves[0].gains.shape[1], len(table.timed))
        # The rules' leaves are read a few at a time, so zeros must follow them.
        links = Links(stencils, self.model.sites, base, gap=4 * bool(tally.timed))
        self.shape = shape = tree_shape(links.active)
        slots = [shape.first_leaf + links.targets[0]]
        for _ in range(shape.depth):
            slots.append(sum_trees.distinct(shape.parent(slots[-1])))
        varying = (columns[:, np.ptp(columns, axis=0) > 0] for columns in links.columns)
        records = np.column_stack(
            [slots[0], shape.first_leaf + links.targets[1], *varying, *slots[1:]]
        )
        record, watched = records.shape[1], -((links.active - links.leaves) // WIDTH) * WIDTH
        self.sizes = Sizes(
            self.model.sites, links.active, base, low, watched, record - slots[-1].shape[1], record
        )
        fixed = [
            tuple(None if np.ptp(each) else int(each[0]) for each in columns.T)
            for columns in links.columns
        ]
        # Gains follow the columns, and a GPU reads a float64 only at a multiple of 8 bytes.
        columns = max(weights.shape[1] for weights in links.weights)
        self.counts = Counts(
            dtype=real_dtype(),
            reach=links.reads.shape[1],
            rules=max(len(stencil.pieces) for stencil in stencils),
            columns=columns + -columns % (real_dtype().itemsize // 4),
            links=fixed[0],
            term_links=fixed[1],
            tally=tally,
            scaled=self.model.has_factors,
            deep=shape.depth > 0,
            lanes=lanes,
        )
        geometry = self.sizes, shape, self._leaf_runs(links), self._site_runs(links), records
        self.geometry = [np.asarray(each, np.int32) for each in geometry]
        self.by_slot = self._by_slot(links)
        self.outcomes = self._by_code(list(map(self._outcomes, stencils, links.weights)))

    def tables(self, k: np.ndarray, log_ratios: LogRatios = _unguided) -> list[np.ndarray]:
        """The tables at that k, in the order of ``Given``."""

        def pairs(stencil: Stencil) -> list[np.ndarray]:
            if stencil.moves:
                return [piece.tilted(k, log_ratios(piece)) for piece in stencil.pieces]
            return [np.pad(stencil.pieces[0].rates[:, None], ((0, 0), (0, 1)))]

        rows = self._rows(self._by_code(list(map(pairs, self.stencils))))
        return [*self.geometry, rows.view(np.uint32), self.outcomes, *self.by_slot]

    def loop(self, k: np.ndarray, log_ratios: LogRatios = _unguided) -> Loop:
        rows = tuple(scratch_rows(self.sizes, self.shape, self.counts))
        code = Code(tabled_loop.advance, Given, Made.dtypes(self.stored), self.counts, rows, WIDTH)
        return Loop(code, self.tables(k, log_ratios))

    def _by_slot(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
        """The factors on the rates, and the weights of the terms."""
        first, counts = self.shape.first_leaf, self.counts
        factors = np.zeros(self.shape.stride * counts.scaled, counts.dtype)
        weights = np.zeros((first + links.leaves, counts.tally.timed), counts.dtype)
        for stencil, leaves in zip(self.stencils, links.numbers, strict=True):
            piece = stencil.pieces[0]
            own = 1 if piece.factors is None else piece.factors[piece.sites]
            if not stencil.moves:
                weights[first + leaves, piece.number] = own
            elif counts.scaled:
                factors[first + leaves] = own
        return factors, weights

    def _leaf_runs(self, links: Links) -> np.ndarray:
        sizes, beyond = self.sizes, links.reads == Links.BEYOND
        worth = sizes.base ** np.arange(self.counts.reach)
        outside = beyond @ worth * ((self.model.grid.outside or 0) - sizes.low)
        added, leaves = self.counts.row * (1 + links.first_codes + outside), np.arange(links.leaves)
        first = _run_starts(
            added, np.where(links.reads < 0, -(2**40), links.reads - leaves[:, None])
        )
        zeros = (sizes.sites // WIDTH + 1) * WIDTH
        runs = np.column_stack([leaves, added, np.where(links.reads < 0, zeros, links.reads)])
        return np.vstack([runs[first], [links.leaves, 0, *[zeros] * self.counts.reach]])

    def _site_runs(self, links: Links) -> np.ndarray:
        sites = np.flatnonzero(links.owners >= 0)
        leaves = links.owners[sites]
        worth = self.counts.row * self.sizes.base ** links.owner_places[sites]
        first_codes = self.counts.row * (1 + links.first_codes[leaves])
        order = np.arange(sites.size)
        first = _run_starts(sites - order, leaves - order, first_codes, worth)
        lengths = np.diff(first, append=sites.size)
        return np.column_stack(
            [sites[first], lengths, leaves[first], first_codes[first], worth[first]]
        )

    def _by_code(self, by_pattern: list[list[np.ndarray]]) -> np.ndarray:
        """Rearrange an array for each piece of each stencil into one shaped (codes, rules,
        columns).
        """
        base, example = self.sizes.base, by_pattern[0][0]
        ends = np.cumsum([1, *(base ** len(stencil.offsets) for stencil in self.stencils)])
        table = np.zeros((ends[-1], self.counts.rules, example.shape[1]), example.dtype)
        for number, (stencil, arrays) in enumerate(zip(self.stencils, by_pattern, strict=True)):
            for rule, (piece, array) in enumerate(zip(stencil.pieces, arrays, strict=True)):
                # A code's digits are in the stencil's order of the offsets, not in the rule's.
                axes = [piece.offsets[::-1].index(offset) for offset in stencil.offsets[::-1]]
                digits = array.reshape(*[base] * len(axes), -1).transpose(*axes, len(axes))
                table[ends[number] : ends[number + 1], rule] = digits.reshape(array.shape)
        return table

    def _outcomes(self, stencil: Stencil, weights: np.ndarray) -> list[np.ndarray]:
        """For each piece and pattern: what a jump adds to each column, and then its gains."""
        counts = self.counts

        def of(piece: TabledPiece) -> np.ndarray:
            words = np.zeros((piece.rates.size, counts.outcome), np.int32)
            if stencil.moves:
                worth = counts.row * weights[list(map(stencil.offsets.index, piece.offsets))]
                words[:, : weights.shape[1]] = np.dot(piece.steps, worth)
                words[:, counts.columns :] = np.ascontiguousarray(piece.gains).view(np.int32)
            return words

        return list(map(of, stencil.pieces))

    @np.errstate(all="ignore")
    def _rows(self, pairs: np.ndarray) -> np.ndarray:
        """Sums are in float64, so that a rare rule beside a fast one keeps its share."""
        counts, by_rule = self.counts, pairs.transpose(1, 2, 0).astype(float, order="C")
        rows, (total, excess) = np.zeros((len(pairs), counts.row)), by_rule.sum(axis=0)
        rounded: Any = rows.view(counts.dtype)
        rounded[:, 0], rounded[:, 1], before = total, excess, 0
        for rule, (rates, _) in enumerate(by_rule):
            if rule and counts.narrow:
                place = 2 * counts.start_place(0, rule)
                rounded[:, place], rounded[:, place + 1] = before, rates
            elif rule:
                start = before / total * rounded[:, 0]
                rows[:, counts.start_place(0, rule)] = np.where(rates > 0, start, np.inf)
            rows.view(np.int32)[:, counts.outcome_place(0, rule)] = self._places(rule, rates > 0)
            before = before + rates
        return rows

    def _places(self, rule: int, possible: np.ndarray) -> np.ndarray:
        """The place of a rule's outcome for each code.

        It is that of the code before where the two are equal, which spares the cache.
        """
        codes = np.flatnonzero(possible)
        outcomes, places = self.outcomes[np.append(0, codes), rule], np.zeros(possible.size, int)
        changed = np.zeros(codes.size, bool)
        for column in outcomes.T:
            changed |= column[1:] != column[:-1]
        new = codes[changed]
        places[new] = (new * self.counts.rules + rule) * self.counts.outcome
        return np.maximum.accumulate(places)


def _run_starts(*constants: np.ndarray) -> np.ndarray:
    """Where to cut a list into runs, of at most a vector, along which these stay the same."""
    rows = np.column_stack(constants)
    order, changes = np.arange(len(rows)), np.append(True, np.diff(rows, axis=0).any(axis=1))
    return np.flatnonzero((order - np.maximum.accumulate(order * changes)) % WIDTH == 0)
