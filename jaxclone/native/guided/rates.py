"""Renewing a clone's guided rates, a vector of slots at a time."""

import itertools
from collections.abc import Iterator
from typing import Any

from jaxclone.native import clocks
from jaxclone.native.compiler.functions import exp2
from jaxclone.native.compiler.loops import Variable, each, fold, when
from jaxclone.native.compiler.numbers import (
    FLOAT,
    INTEGER,
    INTEGER_32,
    WIDE_REGISTERS,
    WIDTH,
    Number,
    full,
    multiply_add,
    stack,
    sum_of_lanes,
    where,
)
from jaxclone.native.guided import columns
from jaxclone.native.guided.memory import Clone, Counts, Given, Record, Space
from jaxclone.native.sum_trees import pairwise_sum

_STRIDE = 4 if WIDE_REGISTERS else 2


def rows_at(given: Given, counts: Counts, clone: Clone, record: Record, slot: Any, run: int) -> Any:
    """Where the table has the patterns of a run of slots; or, if ``run`` is 0, of one."""
    row = first = given.firsts.stored(slot, run)
    for step, worth in zip(record.steps, record.worths, strict=True):
        value = clone.values.stored(slot + record.shift + step, run)
        if counts.open:
            inside = given.inside.stored(slot + record.shift + step, run) > 0
            value = where(inside, value, given.sizes.outside.to(INTEGER_32))
        row += (value - given.sizes.low.to(INTEGER_32)) * worth.to(INTEGER_32)
    return where(first > 0, row, 0).to(INTEGER, signed=False)


def _look_up(
    given: Given, counts: Counts, clone: Clone, record: Record, slot: Any, fields: int
) -> list[Number]:
    """The first fields of a run's rows."""
    rows = rows_at(given, counts, clone, record, slot, counts.run)
    found = [given.table.stored(rows[n], fields) for n in range(counts.run)]
    rates, *others = (stack([row[field] for row in found]) for field in range(fields))
    return [rates * given.factors.stored(slot, counts.run) if counts.scaled else rates, *others]


def renew(given: Given, space: Space, counts: Counts, lane: Any, site: Any) -> None:
    """All that a jump at the site can change; past the last site, everything."""
    clone = Clone.of(given, space, counts, lane)
    first, middle, end = (given.run_starts[2 * site + n] for n in range(3))
    for run in each(first, middle):
        reader, slot = given.runs[2 * run], given.runs[2 * run + 1]
        with when(given.live[reader] > 0):
            _renew_events(given, counts, clone, Record.of(given, counts, reader), slot)
    for run in each(middle, end) if counts.tally.timed else ():
        record, slot = Record.of(given, counts, given.runs[2 * run]), given.runs[2 * run + 1]
        (terms,) = _look_up(given, counts, clone, record, slot, 1)
        change = terms.to(FLOAT) - clone.rates.read(slot, counts.run)
        clocks.add(space.clocks, counts.tally.flow(0) + record.timed, lane, sum_of_lanes(change))
        clone.rates[slot] = terms


def _renew_events(given: Given, counts: Counts, clone: Clone, record: Record, slot: Any) -> None:
    rates, exponent, *added = _look_up(given, counts, clone, record, slot, 2 + counts.writes)
    cells = [slot + record.shift + step for step in record.writes]
    possible = ~(rates == 0)
    if counts.open:
        added = [
            where(given.inside.stored(cell, counts.run) > 0, amount, 0)
            for cell, amount in zip(cells, added, strict=True)
        ]
    if counts.scaled:
        added = [where(possible, amount, 0) for amount in added]
    if counts.digits:
        exponent = _add_terms(given, counts, clone, record, slot, added, exponent)
    if counts.pairs:
        for pair, (a, b) in enumerate(itertools.combinations_with_replacement(added, 2)):
            coupling = given.own_couplings.stored(pair * given.sizes.slots + slot, counts.run)
            exponent = multiply_add(a * b, coupling, exponent)
        clone.rates[slot], clone.exponents[slot] = rates, where(possible, exponent, 0)
        for write, amount in enumerate(added):
            clone.added[write * given.sizes.slots + slot] = amount
    else:
        leaf = given.shape.first_leaf * WIDTH + slot
        clone.tilted[leaf] = tilted = rates * exp2(where(possible, exponent, 0))
        clone.excess[leaf] = tilted - rates


def sum_up(given: Given, space: Space, counts: Counts, lane: Any, site: Any) -> None:
    """Without pairs, what follows ``renew``."""
    clone = Clone.of(given, space, counts, lane)
    trees = [clone.tilted, clone.excess]
    for run in each(given.run_starts[2 * site], given.run_starts[2 * site + 1]):
        reader, slot = given.runs[2 * run], given.runs[2 * run + 1]
        with when(given.live[reader] > 0):
            columns.sum_up(trees, given.shape, slot // WIDTH, (slot + counts.run - 1) // WIDTH)


def _add_terms(
    given: Given,
    counts: Counts,
    clone: Clone,
    record: Record,
    slot: Any,
    added: list[Number],
    exponent: Number,
) -> Number:
    """Add what the events change in the guide's terms."""

    def value(step: Number) -> Number:
        return clone.values.stored(slot + record.shift + step, counts.run)

    olds = list(map(value, record.writes))
    news = [old + amount.to(INTEGER_32) for old, amount in zip(olds, added, strict=True)]

    def add(number: Number, exponent: Number) -> list[Number]:
        window = given.windows.part(number * counts.window, counts.window)
        start, largest, *fields = window.scalars(counts.window)

        def clipped(values: Number) -> Number:
            return where(values > largest, largest, where(values < 0, 0, values))

        steps, worths = fields[: counts.digits], fields[counts.digits : 2 * counts.digits]
        before = sum((clipped(value(s)) * w for s, w in zip(steps, worths, strict=True)), start)
        changes = zip(olds, news, fields[2 * counts.digits :], strict=True)
        after = sum(((clipped(new) - clipped(old)) * w for old, new, w in changes), before)
        return [exponent + (given.terms.gather(after) - given.terms.gather(before))]

    return fold(add, record.end_window, [exponent], record.first_window)[0]


def _in_strides(first: Any, blocks: Any) -> Iterator[tuple[Number, int]]:
    """Starts and lengths of vectors that cover those blocks. Long ones hide the wait for exp."""
    whole = first + blocks // _STRIDE * _STRIDE
    for start, stop, stride in ((first, whole, _STRIDE), (whole, first + blocks, 1)):
        for block in each(start, stop, stride):
            yield block * WIDTH, stride * WIDTH


def add_couplings(given: Given, clone: Clone, moved: list[tuple[Number, Number]]) -> None:
    """Renew the fields, from pairs of the start of a site's couplings and what it gained."""
    for cell, length in _in_strides(0, given.sizes.used_blocks):
        fields = clone.fields.stored(cell, length)
        for start, amount in moved:
            fields = multiply_add(given.couplings.stored(start + cell, length), amount, fields)
        clone.fields[cell] = fields


def apply_fields(given: Given, space: Space, counts: Counts, lane: Any) -> None:
    """Make all tilted rates anew, as the pairs change every one at each jump."""
    clone, slots = Clone.of(given, space, counts, lane), given.sizes.slots
    excess = Variable(full(0.0).to(clone.excess.element))
    for reader in each(0, given.sizes.rules):
        with when(given.live[reader] > 0):
            record = Record.of(given, counts, reader)
            first = record.first_slot // WIDTH
            for slot, length in _in_strides(first, record.blocks):
                rates, exponent = (x.stored(slot, length) for x in (clone.rates, clone.exponents))
                for write, step in enumerate(record.writes):
                    added = clone.added.stored(write * slots + slot, length)
                    fields = clone.fields.stored(slot + record.shift + step, length)
                    exponent = multiply_add(added, fields, exponent)
                tilted = rates * exp2(exponent)
                clone.tilted[given.shape.first_leaf * WIDTH + slot], above = tilted, tilted - rates
                blocks = [above[start : start + WIDTH] for start in range(0, length, WIDTH)]
                excess.value += pairwise_sum(blocks)
            columns.sum_up([clone.tilted], given.shape, first, first + record.blocks - 1)
    clone.excess.set_row(0, excess.value)
