"""Renewing a clone's guided rates, a vector of slots at a time."""

from typing import Any

from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.compiler.functions import exp2
from jaxclone.simulate.native.compiler.loops import each, fold, when
from jaxclone.simulate.native.compiler.numbers import (
    INTEGER,
    INTEGER_32,
    WIDTH,
    Index,
    Number,
    stack,
    where,
)
from jaxclone.simulate.native.guided import columns
from jaxclone.simulate.native.guided.memory import Clone, Counts, Given, Record, Space
from jaxclone.simulate.native.guided.pair_rates import with_own_couplings


def rows_at(
    given: Given, counts: Counts, clone: Clone, record: Record, slot: Index, run: int
) -> Any:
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
    given: Given, counts: Counts, clone: Clone, record: Record, slot: Index, fields: int
) -> list[Number]:
    """The first fields of a run's rows."""
    rows = rows_at(given, counts, clone, record, slot, counts.run)
    found = [given.table.stored(rows[n], fields) for n in range(counts.run)]
    rates, *others = (stack([row[field] for row in found]) for field in range(fields))
    return [rates * given.factors.stored(slot, counts.run) if counts.scaled else rates, *others]


def renew(given: Given, space: Space, counts: Counts, lane: Index, site: Index) -> None:
    """Renew all that a jump at the site can change. Past the last site, renew everything."""
    clone = Clone.of(given, space, counts, lane)
    first, middle, end = (given.run_starts[2 * site + n] for n in range(3))
    for run in each(first, middle):
        reader, slot = given.runs[2 * run], given.runs[2 * run + 1]
        with when(given.live[reader] > 0):
            _renew_events(given, counts, clone, Record.of(given, counts, reader), slot)
    for run in each(middle, end) if counts.tally.timed else ():
        record, slot = Record.of(given, counts, given.runs[2 * run]), given.runs[2 * run + 1]
        (terms,) = _look_up(given, counts, clone, record, slot, 1)
        changes = clocks.changes(space.clocks, clone.rates.stored(slot, counts.run), terms)
        clocks.add(space.clocks, counts.tally.flow(0) + record.timed, lane, *changes)
        clone.rates[slot] = terms


def _renew_events(given: Given, counts: Counts, clone: Clone, record: Record, slot: Index) -> None:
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
    if counts.steady:
        clone.rates[slot], clone.local[slot] = rates, rates * exp2(where(possible, exponent, 0))
    elif counts.pairs:
        exponent = with_own_couplings(given, slot, added, exponent)
        clone.rates[slot], clone.local[slot] = rates, where(possible, exponent, 0)
        for write, amount in enumerate(added):
            clone.added[write * given.sizes.slots + slot] = amount
    else:
        leaf = given.shape.first_leaf * WIDTH + slot
        clone.tilted[leaf] = tilted = rates * exp2(where(possible, exponent, 0))
        clone.excess[leaf] = tilted - rates


def sum_up(given: Given, space: Space, counts: Counts, lane: Index, site: Index) -> None:
    """Add the trees up after ``renew``, for a guide without pairs."""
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
    slot: Index,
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
