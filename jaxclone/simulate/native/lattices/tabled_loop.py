"""The loop for any lattice whose patterns are in a table.

The lanes tick together, so that their clocks and searches fill a vector. The rest of a jump is done
stage by stage for all lanes, which keeps the chains of dependent reads short. A lane whose clone
has ended takes the next one.

Each interval builds the trees anew, at O(sites) for a clone. Keeping them would multiply the
memory, and the cost of a copy, by seven or more.
"""

from collections.abc import Callable

from jaxclone.simulate.native import clocks, sum_trees
from jaxclone.simulate.native.compiler.buffers import Buffer, forget_reads
from jaxclone.simulate.native.compiler.loops import each, each_lane
from jaxclone.simulate.native.compiler.numbers import (
    INTEGER_32,
    WIDTH,
    Index,
    Number,
    as_bits,
    lane_numbers,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call
from jaxclone.simulate.native.descent import Descent
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.lanes import in_lanes
from jaxclone.simulate.native.lattices import codes as coding
from jaxclone.simulate.native.lattices.tabled_memory import Counts, Given, Space, prepare
from jaxclone.simulate.native.sum_trees import Trees


def _stride(given: Given) -> Index:
    """The distance between two lanes' codes."""
    return given.shape.stride + given.sizes.watched


def _codes(given: Given, space: Space, lane: Index) -> Buffer:
    return space.codes.part(lane * _stride(given), _stride(given))


def _unrolled(counts: Counts) -> int:
    """Short work is faster for all lanes in a row. Longer work would only compile more slowly."""
    return WIDTH if len(counts.links + counts.term_links) <= 4 else 4


def _tick(given: Given, made: Made, space: Space, counts: Counts) -> Number:
    draw = clocks.exponential(space.clocks, counts.dtype)
    jumps = clocks.tick(space.clocks, counts.tally, draw, *sum_trees.totals(space.trees))
    descent = Descent(space.clocks)
    slots = sum_trees.find(space.trees, descent)
    space.places.set_row(0, slots + lane_numbers(counts.lanes).to(INTEGER_32) * _stride(given))
    space.records.set_row(0, (slots - given.shape.first_leaf) * given.sizes.record)
    if not counts.narrow:
        space.remainders.set_row(0, descent.remainder.value)
    _choose_outcomes(given, space, counts, jumps)
    _jump(given, space, counts)
    if counts.deep:
        _renew(given, space, counts.first_parent, given.sizes.first_top, sum_trees.put_lower)
        _renew(given, space, given.sizes.first_top, given.sizes.record, sum_trees.put_top)
    return as_bits(jumps)


def _choose_outcomes(given: Given, space: Space, counts: Counts, jumps: Number) -> None:
    """Outcome 0 changes nothing."""
    forget_reads()
    for lane in each_lane(counts.lanes, _unrolled(counts)):
        place = space.places[lane]
        slot, code = place - lane * _stride(given), space.codes[place]
        if counts.narrow:
            space.outcomes[lane] = coding.outcome_drawn(given, counts, code, space.clocks)
        else:
            remainder = space.remainders[lane]
            space.outcomes[lane] = coding.outcome_at(given, counts, slot, code, remainder)
    forget_reads()
    space.outcomes.set_row(0, where(jumps, space.outcomes.row(0), 0))


def _jump(given: Given, space: Space, counts: Counts) -> None:
    forget_reads()
    for lane in each_lane(counts.lanes, _unrolled(counts)):
        outcome, codes = space.outcomes[lane], _codes(given, space, lane)
        gains, changes = coding.gains_of(given, counts, outcome), []
        linked = coding.take(given, counts, codes, space.records[lane], outcome)
        for link, (slot, old, new) in enumerate(linked):
            if link < len(counts.links):
                _set_leaf(given, space, counts, slot, lane, new)
            else:
                terms = (_term(given, counts, code) for code in (old, new))
                for change in clocks.changes(space.clocks, *terms):
                    changes.append(_weighted(given, counts, slot, change))
        for observable, gain in enumerate(gains):
            space.gains[observable * counts.lanes + lane] = gain
        for timed, parts in enumerate(zip(*changes, strict=True)):
            clocks.add(space.clocks, counts.tally.flow(timed), lane, *parts)
    forget_reads()
    for observable in range(counts.tally.observables):
        clocks.add(space.clocks, counts.tally.gain(observable), None, space.gains.row(observable))


def _term(given: Given, counts: Counts, code: Index) -> Number:
    """The table has it in the place of a rate."""
    return counts.pair(given.table, code)[0]


def _weighted(given: Given, counts: Counts, slot: Index, value: Number) -> list[Number]:
    timed = counts.tally.timed
    return [value * given.weights[slot * timed + each] for each in range(timed)]


def _set_leaf(
    given: Given, space: Space, counts: Counts, slot: Index, lane: Index, code: Index
) -> None:
    put = sum_trees.put_lower if counts.deep else sum_trees.put_top
    put(space.trees, slot, lane, coding.leaf_pair(given, counts, slot, code))


def _renew(
    given: Given,
    space: Space,
    first_field: Index,
    end: Index,
    put: Callable[[Trees, Index, Index, Number], None],
) -> None:
    for field in each(first_field, end):
        for lane in each_lane(space.trees.lanes):
            slot = given.records[space.records[lane] + field]
            put(space.trees, slot, lane, sum_trees.sum_of_children(space.trees, slot, lane))


def _admit(
    given: Given, made: Made, space: Space, counts: Counts, lane: Index, clone: Index
) -> None:
    """A clone with a value that the table lacks may not move, and its number is inverted."""
    codes, first, tally = _codes(given, space, lane), given.shape.first_leaf, counts.tally
    values, end = (
        coding.values_of(made.clones, given.sizes.sites, clone),
        first + given.sizes.leaves,
    )
    covered = coding.encode(given, counts, values, space.digits, codes)
    for slots in each(first, end, 4):
        for slot in (slots + n for n in range(4)):
            _set_leaf(given, space, counts, slot, lane, codes[slot])
    if counts.deep:
        sum_trees.sum_up(space.trees, lane, first, end - 1)
    space.owners[lane] = where(covered, clone, ~clone)
    number, jumps = given.controls[0] + clone, where(covered, given.controls[1], 0)
    clocks.start(space.clocks, tally, lane, given.seed, number, jumps, given.remaining[clone])
    clocks.set_bounds(space.clocks, tally, lane, given, clone)
    for slot in each(end, given.weights.size // tally.timed) if tally.timed else ():
        value = _term(given, counts, codes[slot]).to(space.clocks.element)
        for timed, part in enumerate(_weighted(given, counts, slot, value)):
            clocks.add(space.clocks, tally.flow(timed), lane, part)


def _discharge(given: Given, made: Made, space: Space, counts: Counts, lane: Index) -> None:
    owner = space.owners[lane]
    clone = where(owner < 0, ~owner, owner)
    clocks.report(made, space.clocks, counts.tally, lane, clone)
    values = coding.values_of(made.clones, given.sizes.sites, clone)
    coding.decode(given, _codes(given, space, lane), values, owner >= 0)


def advance(call: Call) -> None:
    in_lanes(call, prepare, _admit, _tick, _discharge, call.counts.lanes)
