"""The loop for any lattice whose patterns are in a table.

The lanes tick together, so that their clocks and searches fill a vector. The rest of a jump is done
stage by stage for all lanes, which keeps the chains of dependent reads short. A lane whose clone
has ended takes the next one.
"""

from typing import Any

import numpy as np

from jaxclone.native import clocks, sum_trees
from jaxclone.native.clocks import lowest_lane
from jaxclone.native.compiler.buffers import Buffer, forget_reads
from jaxclone.native.compiler.handler import buffers, next_clone
from jaxclone.native.compiler.inlining import inlined, keep_loops_rolled
from jaxclone.native.compiler.loops import each, each_lane, fold
from jaxclone.native.compiler.numbers import (
    FLOAT,
    FLOAT_32,
    INTEGER,
    INTEGER_32,
    WIDTH,
    Number,
    as_bits,
    lane_numbers,
    where,
)
from jaxclone.native.tabled_memory import Counts, Given, Made, Space, prepare


def advance(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    raw, made = buffers(job, known)
    given, space = prepare(raw, made, worker, known)
    clone, busy, free = -1, 0, 2**WIDTH - 1
    while True:
        while free:
            lane, free = lowest_lane(free)
            if busy >> lane & 1:
                busy ^= 1 << lane
                _discharge(given, made, space, lane)
            clone = next_clone(job, clone)
            if clone < given.remaining.size:
                busy |= 1 << lane
                _admit(given, made, space, known, lane, clone)
        if not busy:
            return 1
        free = busy & ~_tick(given, space, known)


@inlined
def _tick(given: Given, space: Space, known: Any) -> Any:
    """Returns the lanes that have jumped."""
    counts = known.value.counts
    draw = clocks.exponential(space.clocks, counts.dtype)
    total = space.totals.row(0) if counts.occupied else None
    rate, excess = sum_trees.totals(space.trees)
    jumps = clocks.tick(space.clocks, draw, rate, excess, total)
    slots, remainders = sum_trees.find(space.trees, clocks.uniform(space.clocks))
    space.places.set_row(0, slots + lane_numbers().to(INTEGER_32) * given.shape.stride)
    space.records.set_row(0, (slots - given.shape.first_leaf) * given.sizes.record)
    space.remainders.set_row(0, remainders)
    _choose_outcomes(given, space, counts, jumps)
    _jump(given, space, counts)
    if counts.deep:
        _renew(given, space, counts.first_parent, given.sizes.first_top, sum_trees.put_lower)
        _renew(given, space, given.sizes.first_top, given.sizes.record, sum_trees.put_top)
    return as_bits(jumps)


def _choose_outcomes(given: Given, space: Space, counts: Counts, jumps: Number) -> None:
    """By the rule within each leaf. Outcome 0 changes nothing."""
    forget_reads()
    for lane in each_lane():
        code, remainder = space.codes[space.places[lane]], space.remainders[lane]
        rule: Any = 0
        for later in range(1, counts.rules):
            rule = where(remainder >= given.table[counts.start_place(code, later)], later, rule)
        space.outcomes[lane] = given.table.view(np.int32)[counts.outcome_place(code, rule)]
    forget_reads()
    space.outcomes.set_row(0, where(jumps, space.outcomes.row(0), 0))


def _jump(given: Given, space: Space, counts: Counts) -> None:
    forget_reads()
    for lane in each_lane():
        record = given.records.part(space.records[lane], given.sizes.record)
        outcome = given.outcomes.part(space.outcomes[lane], counts.columns + 1)
        columns = (record[field] for field in range(len(counts.links), counts.first_parent))
        codes = space.codes.part(lane * given.shape.stride, given.shape.stride).view(np.uint32)
        # Reads come first, as a processor may hold one back until it knows where earlier writes go.
        counter, slots = outcome[counts.columns], record.scalars(len(counts.links))
        changes = [outcome[next(columns) if column is None else column] for column in counts.links]
        if counts.occupied:
            space.totals[lane] += outcome[next(columns)].to(FLOAT) / counts.row
        space.fired[counter + lane] += 1
        for slot, added in zip(slots, changes, strict=True):
            codes[slot] = code = codes[slot].to(INTEGER_32) + added.to(INTEGER_32)
            _set_leaf(given, space, counts, slot, lane, code.to(INTEGER, signed=False))


def _set_leaf(given: Given, space: Space, counts: Counts, slot: Any, lane: Any, code: Any) -> None:
    put = sum_trees.put_lower if counts.deep else sum_trees.put_top
    put(space.trees, slot, lane, counts.pair(given.table, code))


def _renew(given: Given, space: Space, first_field: Any, end: Any, put: Any) -> None:
    for field in each(first_field, end):
        for lane in each_lane():
            slot = given.records[space.records[lane] + field]
            put(space.trees, slot, lane, sum_trees.sum_of_children(space.trees, slot, lane))


def _codes(given: Given, space: Space, lane: Any) -> Buffer:
    """In the order of the leaves."""
    shape = given.shape
    return space.codes.part(lane * shape.stride + shape.first_leaf, shape.stride - shape.first_leaf)


def _values(given: Given, made: Made, clone: Any) -> Buffer:
    width = given.sizes.sites + WIDTH
    return made.clones.part(clone * width, width)


@inlined
def _admit(given: Given, made: Made, space: Space, known: Any, lane: Any, clone: Any) -> None:
    """A clone with a value that the table lacks may not move, and its number is inverted."""
    counts, codes, first = known.value.counts, _codes(given, space, lane), given.shape.first_leaf
    outside, space.totals[lane] = _read_digits(given, space, counts, _values(given, made, clone))
    _encode(given, space, counts, codes)
    for leaves in each(0, given.sizes.leaves, 4):
        for leaf in (leaves + n for n in range(4)):
            _set_leaf(given, space, counts, first + leaf, lane, codes[leaf])
    if counts.deep:
        sum_trees.sum_up(space.trees, lane, first, first + given.sizes.leaves - 1)
    space.owners[lane] = where(outside == 0, clone, ~clone)
    number, jumps = given.controls[0] + clone, where(outside == 0, given.controls[1], 0)
    clocks.start(space.clocks, lane, given.seed, number, jumps, given.remaining[clone])


def _read_digits(given: Given, space: Space, counts: Counts, values: Buffer) -> list[Number]:
    """Returns bits for the values that are out of range, and the sum of all."""
    sizes = given.sizes

    def read(vector: Number, outside: Number, total: Number) -> list[Number]:
        site = vector * WIDTH
        part = values.read(site, element=INTEGER_32)
        there = lane_numbers().to(INTEGER_32) < sizes.sites - site
        inside = ~there | (part >= sizes.low) & (part < sizes.low + sizes.base)
        space.digits[site] = where(there & inside, part - sizes.low, 0)
        if counts.occupied:
            total += sum(where(there, part, 0)[n] for n in range(WIDTH))
        return [outside | as_bits(~inside), total]

    return fold(read, (sizes.sites + WIDTH - 1) // WIDTH, [0, 0])


def _encode(given: Given, space: Space, counts: Counts, codes: Buffer) -> None:
    """Each run writes a whole vector, whose surplus the next one overwrites."""
    for run in each(0, given.leaf_runs.size, 2 + counts.reach):
        code: Any = 0
        for offset in reversed(range(counts.reach)):
            digits = space.digits.read(given.leaf_runs[run + 2 + offset], element=INTEGER_32)
            code = code * given.sizes.base + digits
        codes[given.leaf_runs[run]] = counts.row * code + given.leaf_runs[run + 1]


@inlined
def _discharge(given: Given, made: Made, space: Space, lane: Any) -> None:
    owner, fired = space.owners[lane], space.fired.part(WIDTH, given.sizes.rules * WIDTH)
    clone = where(owner < 0, ~owner, owner)
    clocks.report(made, space.clocks, fired, lane, clone, given.remaining.size, given.sizes.rules)
    codes, values = _codes(given, space, lane), _values(given, made, clone)
    for run in each(0, where(owner < 0, 0, given.site_runs.size), 5):
        site, count, leaf, first_code, worth = (given.site_runs[run + field] for field in range(5))
        base, present = given.sizes.base, lane_numbers().to(INTEGER_32) < count
        own = where(present, codes.read(leaf, element=INTEGER_32) - first_code, 0)
        higher = _quotient(own, worth)
        found = higher - _quotient(higher, base) * base + given.sizes.low
        values[site] = where(present, found, values.read(site, element=INTEGER_32))


def _quotient(codes: Number, divisor: Number) -> Number:
    """Exact below 2^21. No processor divides integers in vectors."""
    return ((codes.to(FLOAT_32) + 0.5) * (1 / divisor.to(FLOAT_32))).to(INTEGER_32)
