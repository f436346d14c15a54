"""The guided loop. A few lanes wait and search together; each then renews its own rates."""

from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.compiler.buffers import forget_reads
from jaxclone.simulate.native.compiler.loops import each, each_lane, fold, when
from jaxclone.simulate.native.compiler.numbers import INTEGER, WIDTH, Index, Number, as_bits, where
from jaxclone.simulate.native.compiler.routines import Call
from jaxclone.simulate.native.descent import Descent, pairwise_sum
from jaxclone.simulate.native.guided import columns, pair_rates, rates
from jaxclone.simulate.native.guided.memory import Clone, Counts, Given, Record, Space, prepare
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.lanes import in_lanes
from jaxclone.simulate.native.lattices.codes import values_of


def _tick(given: Given, made: Made, space: Space, counts: Counts) -> Number:
    """A lane that has just been filled renews all its rates; the others, those near their jump."""
    for lane in each_lane(counts.lanes, 1):
        with when(space.chosen[lane] >= 0):
            rates.renew(given, space, counts, lane, space.chosen[lane])
    # A stage apart, as a read must wait for any recent write that it partly overlaps.
    for lane in each_lane(counts.lanes, 1):
        with when(space.chosen[lane] >= 0):
            if counts.pairs:
                pair_rates.tilt_all(given, space, counts, lane)
            else:
                rates.sum_up(given, space, counts, lane, space.chosen[lane])
    forget_reads()
    clones = [Clone.of(given, space, counts, lane) for lane in range(counts.lanes)]
    roots = columns.by_column([columns.sum_from(clone.tilted, 0) for clone in clones])
    excess = [x.excess.row(0) if counts.pairs else columns.sum_from(x.excess, 0) for x in clones]
    totals = pairwise_sum(roots), columns.sums_of(excess)
    draw = clocks.exponential(space.clocks, counts.dtype)
    jumps = clocks.tick(space.clocks, counts.tally, draw, *totals)
    trees = [clone.tilted for clone in clones]
    slots = columns.find(trees, given.shape, roots, Descent(space.clocks))
    space.chosen[0] = where(jumps, slots, -1)
    for lane in each_lane(counts.lanes, 1):
        with when(space.chosen[lane] >= 0):
            _jump(given, space, counts, lane)
    return as_bits(jumps)


def _jump(given: Given, space: Space, counts: Counts, lane: Number) -> None:
    clone, slot, sizes = Clone.of(given, space, counts, lane), space.chosen[lane], given.sizes
    record = Record.of(given, counts, given.owners[slot // WIDTH])
    row = given.table.part(rates.rows_at(given, counts, clone, record, slot, 0), counts.row)
    space.chosen[lane], moved = given.site_in[slot + record.shift], []
    for write, step in enumerate(record.writes):
        cell, amount = slot + record.shift + step, row.stored(2 + write)
        if counts.pairs:  # These are ready sooner.
            amounts = given.amounts if counts.steady else clone.added
            amount = amounts.stored(write * sizes.slots + slot)
        elif counts.open:
            amount = where(given.inside[cell] > 0, amount, 0)
        site, value = given.site_in[cell], clone.values[cell] + amount.to(INTEGER)
        for mirror in range(counts.mirrors):
            clone.values[given.mirrors[site * counts.mirrors + mirror]] = value
        moved.append((site, amount))
    for observable in range(counts.tally.observables):
        gain = row[2 + counts.writes + observable]
        clocks.add(space.clocks, counts.tally.gain(observable), lane, gain)
    if counts.steady:
        space.last[lane] = slot
    elif counts.pairs:
        pair_rates.add_couplings(given, counts, clone, moved)


def _admit(
    given: Given, made: Made, space: Space, counts: Counts, lane: Index, number: Index
) -> None:
    """A clone with a value that the table lacks may not move, and its number is inverted."""
    clone, sizes = Clone.of(given, space, counts, lane), given.sizes
    values = values_of(made.clones, sizes.sites, number)

    def copy(cell: Number, lacking: Number) -> list[Number]:
        value = values[given.site_in[cell]]
        listed = (value >= sizes.low) & (value < sizes.low + sizes.base)
        clone.values[cell] = where(listed, value, sizes.low)
        return [where(listed, lacking, 1)]

    covered = fold(copy, sizes.cells, [0])[0] == 0
    if counts.tally.timed:
        clone.rates.cleared()
    if counts.pairs:
        pair_rates.begin(given, space, counts, lane, values)
    space.owners[lane], space.chosen[lane] = where(covered, number, ~number), sizes.sites
    jumps, time = where(covered, given.controls[1], 0), given.remaining[number]
    clocks.start(
        space.clocks, counts.tally, lane, given.seed, given.controls[0] + number, jumps, time
    )


def _discharge(given: Given, made: Made, space: Space, counts: Counts, lane: Index) -> None:
    clone, owner = Clone.of(given, space, counts, lane), space.owners[lane]
    number = where(owner < 0, ~owner, owner)
    clocks.report(made, space.clocks, counts.tally, lane, number)
    values = values_of(made.clones, given.sizes.sites, number)
    for site in each(0, where(owner < 0, 0, given.sizes.sites)):
        values[site] = clone.values[given.mirrors[site * counts.mirrors]]


def advance(call: Call) -> None:
    in_lanes(call, prepare, _admit, _tick, _discharge, call.counts.lanes)
