"""The loop for any lattice whose patterns are in a table.

The lanes tick together, so that their clocks and searches fill a vector. The rest of a jump is done
stage by stage for all lanes, which keeps the chains of dependent reads short. A lane whose clone
has ended takes the next one.
"""

from typing import Any

import numpy as np

from jaxclone.native import clocks, trees
from jaxclone.native.buffers import Buffer, forget_reads
from jaxclone.native.clocks import lowest_lane, report
from jaxclone.native.handler import buffers, next_clone
from jaxclone.native.inlining import inlined, keep_loops_rolled
from jaxclone.native.numbers import (
    FLOAT,
    FLOAT_32,
    INTEGER_32,
    WIDTH,
    Number,
    as_bits,
    each_lane,
    full,
    lane_numbers,
    where,
)
from jaxclone.native.tabled_memory import Given, Made, Space, code_place, prepare, renew_lowest
from jaxclone.native.trees import descend, level_above, renew

_FIRST_SLOT, _SLOT = trees.TOP.start, trees.place(1, 0)
_LANES = range(WIDTH)


def advance(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    raw, made = buffers(job, known)
    given, scratch, space = prepare(raw, made, worker)
    sizes, count = given.sizes, given.remaining.size
    width = made.clones.size // count
    for start in range(0, scratch.size, WIDTH):
        _clear(scratch, start)
    upcoming, busy, free = -1, 0, 2**WIDTH - 1
    while True:
        while free:
            lane, free = lowest_lane(free)
            if busy >> lane & 1:
                busy, clone = busy ^ 1 << lane, max(space.owners[lane], ~space.owners[lane])
                report(made.sums, space.clocks, lane, clone, count)
                for rule in range(sizes.rules):
                    made.fired[rule * count + clone] = space.fired[(rule + 1) * WIDTH + lane]
                    space.fired[(rule + 1) * WIDTH + lane] = 0
                if space.owners[lane] >= 0:
                    for slot in range(sizes.lowest):
                        _line_up(space, slot, lane)
                    for run in range(0, given.site_runs.size, 5):
                        _decode(given, made, space, clone * width, run)
            upcoming = next_clone(job, upcoming)
            if upcoming >= count:
                continue
            seen, run = _nothing_seen(), 0
            for site in range(0, sizes.sites, WIDTH):
                seen = _read_digits(given, made, space, known, upcoming * width, site, seen)
            while run < given.leaf_runs.size:
                run = _encode(given, space, known, run)
            for slot in range(sizes.lowest):
                _plant(given, space, slot, lane)
            first, end = sizes.first_lowest, sizes.first_lowest + sizes.lowest
            while first > _FIRST_SLOT:
                first, end = level_above(first, end)
                for place in range(first * _SLOT, end * _SLOT, _SLOT):
                    renew(space.trees, place, lane)
            _admit(given, space, lane, upcoming, seen)
            busy |= 1 << lane
        if not busy:
            return 1
        jumps, slots, target = _tick(given, space, known)
        for _ in range(sizes.depth):
            slots, target = descend(space.trees, space.places, space.rests, slots, target)
        _choose_outcomes(given, space, known, jumps, slots, target)
        free, higher = _jump(given, space, known, busy, jumps)
        for field in range(higher, sizes.record):
            _renew_higher(given, space, field)


@inlined
def _tick(given: Given, space: Space, known: Any) -> Any:
    draw = clocks.exponential(space.clocks, given.remaining.dtype)
    top = trees.Top(space.trees)
    total = space.totals.row(0) if known.value.counts.occupied else None
    jumps = clocks.tick(space.clocks, draw, top.rate, top.excess, total)
    return as_bits(jumps), *top.find(clocks.uniform(space.clocks) * top.rate)


@inlined
def _choose_outcomes(
    given: Given, space: Space, known: Any, jumps: Number, slots: Number, target: Number
) -> None:
    """The leaf within the slot, and the rule within the leaf. Outcome 0 changes nothing."""
    counts, first = known.value.counts, 4 * (slots - given.sizes.first_lowest)
    space.places.set_row(0, code_place(first, lane_numbers()))
    for lane in each_lane():
        at = space.places[lane]
        for n in range(4):
            space.rests[n * WIDTH + lane] = given.table[space.codes[at + n]]
    rates = [space.rests.row(n) for n in range(4)]
    leaves, rests = trees.choose(rates, first, target)
    space.records.set_row(0, (leaves & 0xFFFFFFFF) * (given.sizes.record & 0xFFFFFFFF))
    space.places.set_row(0, code_place(leaves, lane_numbers()))
    space.rests.set_row(0, rests)
    forget_reads()
    for lane in each_lane():
        code, rest = space.codes[space.places[lane]], space.rests[lane]
        rule: Any = 0
        for later in range(1, counts.rules):
            rule = where(rest >= given.table[code + 1 + later], later, rule)
        space.outcomes[lane] = given.table.view(np.int32)[counts.outcome_place(code, rule)]
    for_lanes = ((full(jumps) >> lane_numbers()) & 1) == 1
    forget_reads()
    space.outcomes.set_row(0, where(for_lanes, space.outcomes.row(0), 0))


@inlined
def _jump(given: Given, space: Space, known: Any, busy: Any, jumps: Any) -> Any:
    """Returns the lanes that have ended, and where the records list the higher slots."""
    counts = known.value.counts
    forget_reads()
    for lane in each_lane():
        record = given.records.part(space.records[lane], given.sizes.record)
        outcome = given.outcomes.part(space.outcomes[lane], counts.columns + 1)
        space.fired[outcome[counts.columns] + lane] += 1
        for link, column in enumerate(counts.links):
            added = outcome[record[2 * link + 1] if column is None else column]
            space.codes[record[2 * link] + 4 * lane] += added
        if counts.occupied:
            added = outcome[record[counts.first_slot - 1]]
            space.totals[lane] += added.to(FLOAT) * (1 / counts.row)
    for field in range(counts.first_slot, counts.first_slot + counts.lowest):
        for lane in each_lane():
            renew_lowest(given, space, given.records[space.records[lane] + field], lane)
    return busy & ~jumps, counts.first_slot + counts.lowest


@inlined
def _renew_higher(given: Given, space: Space, field: Any) -> None:
    for lane in each_lane():
        renew(space.trees, given.records[space.records[lane] + field], lane)


@inlined
def _clear(buffer: Buffer, start: Any) -> None:
    buffer[start] = full(0)


@inlined
def _nothing_seen() -> Any:
    return 0, 0


@inlined
def _read_digits(
    given: Given, made: Made, space: Space, known: Any, first: Any, site: Any, seen: Any
) -> Any:
    """A vector of sites. ``seen`` has bits for values out of range, and the sum of all."""
    sizes, values = given.sizes, made.clones.read(first + site, element=INTEGER_32)
    there = lane_numbers().to(INTEGER_32) < sizes.sites - site
    inside = ~there | (values >= sizes.low) & (values < sizes.low + sizes.base)
    space.digits[site] = where(there & inside, values - sizes.low, 0)
    total = sum(where(there, values, 0)[n] for n in _LANES) if known.value.counts.occupied else 0
    return seen[0] | as_bits(~inside), seen[1] + total


@inlined
def _encode(given: Given, space: Space, known: Any, run: Any) -> Any:
    """Each run writes a whole vector, whose surplus the next one overwrites."""
    counts, code = known.value.counts, 0
    for offset in reversed(range(counts.reach)):
        digits = space.digits.read(given.leaf_runs[run + 2 + offset], element=INTEGER_32)
        code = code * given.sizes.base + digits
    space.line[given.leaf_runs[run]] = counts.row * code + given.leaf_runs[run + 1]
    return run + 2 + counts.reach


@inlined
def _plant(given: Given, space: Space, slot: Any, lane: Any) -> None:
    space.codes[code_place(4 * slot, lane)] = space.line.read(4 * slot, 4)
    pairs = [given.table.read(space.line[4 * slot + n], 2) for n in range(4)]
    space.lowest[trees.place(slot, lane)] = trees.sum_of_four(pairs)


@inlined
def _admit(given: Given, space: Space, lane: Any, clone: Any, seen: Any) -> None:
    """A clone with a value that the table lacks may not move, and its number is inverted."""
    fits = seen[0] == 0
    space.owners[lane], space.totals[lane] = where(fits, clone, ~clone), seen[1]
    number, jumps = given.controls[0] + clone, where(fits, given.controls[1], 0)
    clocks.start(space.clocks, lane, given.seed, number, jumps, given.remaining[clone])


@inlined
def _line_up(space: Space, slot: Any, lane: Any) -> None:
    space.line[4 * slot] = space.codes.read(code_place(4 * slot, lane), 4)


@inlined
def _decode(given: Given, made: Made, space: Space, first: Any, run: Any) -> None:
    site, count, leaf, first_code, worth = (given.site_runs[run + field] for field in range(5))
    base, present = given.sizes.base, lane_numbers().to(INTEGER_32) < count
    codes = where(present, space.line.read(leaf, element=INTEGER_32) - first_code, 0)
    higher = _quotient(codes, worth)
    values = higher - _quotient(higher, base) * base + given.sizes.low
    kept = made.clones.read(first + site, element=INTEGER_32)
    made.clones[first + site] = where(present, values, kept)


def _quotient(codes: Number, divisor: Number) -> Number:
    """Exact below 2^21. No processor divides integers in vectors."""
    return ((codes.to(FLOAT_32) + 0.5) * (1 / divisor.to(FLOAT_32))).to(INTEGER_32)
