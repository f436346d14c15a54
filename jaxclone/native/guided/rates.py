"""Renewing a clone's guided rates, a vector of slots at a time."""

import itertools
from typing import Any

from jaxclone.native import clocks
from jaxclone.native.compiler.functions import exp
from jaxclone.native.compiler.loops import each, fold, when
from jaxclone.native.compiler.numbers import (
    FLOAT,
    INTEGER,
    INTEGER_32,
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
        return
    tilted, leaf = rates * exp(where(possible, exponent, 0)), given.shape.first_leaf * WIDTH + slot
    clone.tilted[leaf], clone.excess[leaf] = tilted, tilted - rates
    blocks = slot // WIDTH, (slot + counts.run - 1) // WIDTH
    columns.sum_up([clone.tilted, clone.excess], given.shape, *blocks)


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


def add_couplings(given: Given, clone: Clone, moved: list[tuple[Number, Number]]) -> None:
    """Renew the fields, from pairs of the start of a site's couplings and what it gained."""
    for block in each(0, given.sizes.used_blocks):
        fields = clone.fields.row(block)
        for start, amount in moved:
            couplings = given.couplings.stored(start + block * WIDTH, WIDTH)
            fields = multiply_add(couplings, amount, fields)
        clone.fields.set_row(block, fields)


def apply_fields(given: Given, space: Space, counts: Counts, lane: Any) -> None:
    """Make all tilted rates anew, as the pairs change every one at each jump."""
    clone, zero = Clone.of(given, space, counts, lane), full(0.0).to(space.excess.element)
    space.excess.set_row(lane, zero)
    for reader in each(0, given.sizes.rules):
        with when(given.live[reader] > 0):
            record = Record.of(given, counts, reader)

            def add(block: Number, excess: Number, record: Record = record) -> list[Number]:
                slot, exponent = block * WIDTH, clone.exponents.row(block)
                for write, step in enumerate(record.writes):
                    added = clone.added.stored(write * given.sizes.slots + slot, WIDTH)
                    fields = clone.fields.stored(slot + record.shift + step, WIDTH)
                    exponent = multiply_add(added, fields, exponent)
                rates = clone.rates.row(block)
                clone.tilted.set_row(
                    given.shape.first_leaf + block, tilted := rates * exp(exponent)
                )
                return [excess + (tilted - rates)]

            first = record.first_slot // WIDTH
            (excess,) = fold(add, first + record.blocks, [space.excess.row(lane)], first)
            space.excess.set_row(lane, excess)
            columns.sum_up([clone.tilted], given.shape, first, first + record.blocks - 1)
