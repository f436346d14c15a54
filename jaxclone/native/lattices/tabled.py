"""Tables of a lattice's rules, made in JAX from the user's functions, for ``tabled_loop``."""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array, real, real_dtype
from jaxclone.native import sum_trees
from jaxclone.native.clocks import Tally
from jaxclone.native.compiler import bridge
from jaxclone.native.compiler.handler import buffers
from jaxclone.native.compiler.inlining import inlined, keep_loops_rolled
from jaxclone.native.compiler.numbers import WIDTH, where
from jaxclone.native.interface import Made, Outcome, tilted
from jaxclone.native.lattices import tabled_loop
from jaxclone.native.lattices.patterns import Links, Stencil
from jaxclone.native.lattices.pieces import Piece, Pieces, all_patterns
from jaxclone.native.lattices.tabled_memory import (
    Counts,
    Given,
    Sizes,
    scratch_rows,
    tree_shape,
)


class Tabled:
    """Runs clones while their values lie from ``low`` to ``low + base - 1``.

    A pattern from which a jump would lead out of that range has the rate NaN, so a clone stops on
    arriving there.
    """

    def __init__(self, pieces: Pieces, tally: Tally, low: int, base: int):
        self.pieces, self.model, stencils = pieces, pieces.model, Stencil.all_of(pieces)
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
        self.counts = Counts(
            dtype=real_dtype(),
            reach=links.reads.shape[1],
            rules=max(len(stencil.pieces) for stencil in stencils),
            columns=max(weights.shape[1] for weights in links.weights),
            links=fixed[0],
            term_links=fixed[1],
            tally=tally,
            scaled=self.model.has_factors,
            deep=shape.depth > 0,
        )
        parts = [self._tabulate(*pair) for pair in zip(stencils, links.weights, strict=True)]
        nothing = jax.tree.map(lambda table: jnp.zeros_like(table[:1]), parts[0])
        entries = _Entries(*map(jnp.concatenate, zip(nothing, *parts, strict=True)))
        room = _Table(bridge.room(len(entries.tilted) * self.counts.row))
        (table,) = bridge.call(_fill, entries, room, counts=self.counts)
        geometry = self.sizes, shape, self._leaf_runs(links), self._site_runs(links), records
        integers = (np.asarray(each, np.int32) for each in geometry)
        self.tables = *integers, table, entries.outcomes, *self._by_slot(stencils, links)

    def _by_slot(self, stencils: list[Stencil], links: Links) -> tuple[Array, Array]:
        """The factors on the rates, and the weights of the terms."""
        first, counts = self.shape.first_leaf, self.counts
        factors = jnp.zeros(self.shape.stride * counts.scaled)
        weights = jnp.zeros((first + links.leaves, counts.tally.timed))
        for stencil, leaves in zip(stencils, links.numbers, strict=True):
            piece = stencil.pieces[0]
            own = piece.rule.scaled(real(1.0), np.flatnonzero(piece.sites))
            if not stencil.moves:
                weights = weights.at[first + leaves, piece.number].set(own)
            elif counts.scaled:
                factors = factors.at[first + leaves].set(own)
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

    def _tabulate(self, stencil: Stencil, weights: np.ndarray) -> tuple[Array, Array, Array]:
        """Tilted rates, their excess and the outcomes, each shaped (codes, rules, ...)."""
        base, low, counts = self.sizes.base, self.sizes.low, self.counts
        old = all_patterns(stencil.offsets, low, base)
        weights = np.pad(counts.row * weights, ((0, 0), (0, counts.columns - weights.shape[1])))
        worth = dict(zip(stencil.offsets, weights.astype(np.int32), strict=True))

        def of(piece: Piece) -> tuple[Array, Array, Array]:
            rule = piece.rule
            values = [old[at] for at in rule.offsets]
            if not stencil.moves:
                terms = rule.rates(values)
                return terms, 0 * terms, jnp.zeros((terms.size, counts.outcome), jnp.int32)
            rates, exponent, gains, steps = self.pieces.tabulate(piece, values, low, base)
            added = sum(x[:, None] * worth[at] for at, x in zip(rule.offsets, steps, strict=True))
            words = jax.lax.bitcast_convert_type(gains, jnp.int32).reshape(rates.size, -1)
            return *tilted(rates, exponent), jnp.hstack([added, words])

        found: list[Any] = list(map(of, stencil.pieces))
        found += [jax.tree.map(jnp.zeros_like, found[0])] * (counts.rules - len(found))
        return jax.tree.map(lambda *each: jnp.stack(each, axis=1), *found)

    def run(self, clones: Array, remaining: Array, seed: Array, controls: Array) -> Outcome:
        tasks = len(clones) // WIDTH
        scratch = bridge.scratch(tasks, scratch_rows(self.sizes, self.shape, self.counts))
        given = Given(remaining, seed, controls, *self.tables)
        return Made.run(tabled_loop.advance, given, clones, scratch, tasks, self.counts)


def _run_starts(*constants: np.ndarray) -> np.ndarray:
    """Where to cut a list into runs, of at most a vector, along which these stay the same."""
    rows = np.column_stack(constants)
    order, changes = np.arange(len(rows)), np.append(True, np.diff(rows, axis=0).any(axis=1))
    return np.flatnonzero((order - np.maximum.accumulate(order * changes)) % WIDTH == 0)


class _Entries(NamedTuple):
    tilted: Any
    excess: Any
    outcomes: Any


class _Table(NamedTuple):
    rows: Any


@inlined
def _first_outcomes(known: Any) -> tuple[int, ...]:
    return (0,) * known.value.counts.rules


@inlined
def _fill_row(given: _Entries, made: _Table, known: Any, code: Any, outcomes: Any) -> Any:
    """Sums are in float64, so that a rare rule beside a fast one keeps its share.

    A rule points to the same outcome as in the row before if it can, which spares the cache.
    """
    counts, width = known.value.counts, known.value.counts.outcome
    row = made.rows.view(np.float64).part(code * counts.row, counts.row)
    entries = [code * counts.rules + rule for rule in range(counts.rules)]
    rates = [given.tilted[entry] for entry in entries]
    starts = list(itertools.accumulate(rates))
    pair = row.view(counts.dtype)
    pair[0], pair[1] = starts[-1], sum(given.excess[entry] for entry in entries)
    for rule in range(1, counts.rules):
        start = starts[rule - 1] / starts[-1] * pair[0]  # of the rate as it was rounded
        row[counts.start_place(0, rule)] = where(rates[rule] > 0, start, np.inf)
    kept = []
    for rule, (entry, last) in enumerate(zip(entries, outcomes, strict=True)):
        equal = given.outcomes.read(entry * width, width) == given.outcomes.read(last, width)
        same = functools.reduce(operator.and_, (equal[column] for column in range(width)))
        kept.append(where((rates[rule] > 0) & ~same, entry * width, last))
        row.view(np.int32)[counts.outcome_place(0, rule)] = kept[-1]
    return tuple(kept)


def _fill(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    given, made = buffers(job, known)
    outcomes = _first_outcomes(known)
    for code in range(_codes(given, known)):
        outcomes = _fill_row(given, made, known, code, outcomes)
    return 1


@inlined
def _codes(given: _Entries, known: Any) -> Any:
    return given.tilted.size // known.value.counts.rules
