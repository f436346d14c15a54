"""The loop for a two-level lattice of up to 64 sites, which is the bits of one word.

A *channel* is a rule with one pattern, so all its sites have the same rate, and a few bitwise
operations find them. Every step is done for all lanes at once, in JAX's own precision. Channels
come slowest first, and a draw is finest near 0, so a rare one keeps its chance even in float32.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.loops import Variable, each, fold
from jaxclone.simulate.native.compiler.numbers import (
    DEPOSITS_QUICKLY,
    INTEGER,
    INTEGER_32,
    WIDE_REGISTERS,
    Index,
    Number,
    as_bits,
    count_ones,
    deposit,
    full,
    halves,
    look_up,
    multiply_add,
    number,
    rotate_left,
    rotate_right,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.lanes import in_lanes


class Lanes(NamedTuple):
    """How the lanes are arranged, which changes no result.

    A tick is a few stages, each a long chain of dependent steps. A stage runs for one group after
    another, so that the processor can overlap the chains and still hold each in its registers.
    """

    width: int  # of a group's vectors
    groups: int
    deposits: bool  # whether one scalar instruction finds a site, in place of many vector ones

    @property
    def total(self) -> int:
        return self.width * self.groups


LANES = Lanes(32, 1, False) if WIDE_REGISTERS else Lanes(16, 2, DEPOSITS_QUICKLY)
A_THREAD = Lanes(1, 1, False)


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    rotations: tuple[int, ...]  # for each offset, how many bring its neighbours into place
    centre: int | None  # the offset that is the site itself, and so needs none
    written: tuple[int, ...]  # the offsets that a jump may change
    tally: Tally
    weighted: bool  # whether a term has a weight for each site
    channels: int | None  # their number, if they are so few that unrolling them pays
    lanes: Lanes


class Given(NamedTuple, Generic[Held]):
    remaining: Held
    seed: Held
    controls: Held  # the number of the first clone, and the most jumps for any
    geometry: Held  # words. For each offset: the 1s beyond an edge; each rotation, and its sites
    rates: Held  # (channels, 2): tilted, and the excess. Both are finite.
    gains: Held  # (channels, observables)
    effects: Held  # of each channel: bit n is set if it flips offset n
    needs: Held  # words. For each channel: its sites; for each offset, 0s needed and bits ignored
    terms: Held  # (channels of the terms, timed): what one site adds to each h
    term_needs: Held
    term_weights: Held  # (channels, 16, 16): for each four sites, the sum over each subset


class _Group(NamedTuple):
    clocks: Buffer
    owners: Buffer  # the clone in each lane
    words: Buffer
    # What the stages of a tick pass on.
    reals: Buffer  # the wait's draw, the exit rate and its excess; later, the target for the rate
    integers: Buffer  # the chosen channel's effect, and which of its sites is chosen
    chosen: Buffer  # its sites; then just that one
    starts: Buffer  # of each channel's share of the exit rate
    counts: Buffer
    sites: Buffer  # where each channel can act


#: A function from the number of a group to its buffers.
_Groups = Callable[[Any], _Group]
_DRAW, _RATE, _EXCESS = range(3)
_EFFECT, _RANK = range(2)


def _group_rows(tally: Tally, channels: Index) -> list[Index]:
    return [tally.rows, 1, 1, 3, 1, 1, channels, channels, channels]


def scratch_rows(counts: Counts, channels: Index) -> list[Index]:
    return [counts.lanes.groups * sum(_group_rows(counts.tally, channels))]


def _group(parts: list[Buffer], real: np.dtype) -> _Group:
    wide, narrow = np.dtype(np.int64), np.dtype(np.int32)
    kinds: list[np.dtype] = [wide, wide, real, narrow, wide, real, narrow, wide]
    return _Group(clocks.in_room(parts[0], real), *map(Buffer.view, parts[1:], kinds))


def _prepare(
    given: Given, made: Made, counts: Counts, worker: Index
) -> tuple[Given, Made, _Groups]:
    channels, lanes, real = counts.channels or given.effects.size, counts.lanes, given.rates.dtype
    space = made.scratch.share(worker, scratch_rows(counts, channels), lanes.width).cleared()
    rows = _group_rows(counts.tally, channels)
    only, size = _group(space.split(rows), real), sum(rows) * lanes.width

    def groups(group: Index) -> _Group:
        if lanes.groups == 1:
            return only
        return _group(space.part(group * size, size).split(rows), real)

    words = {
        name: getattr(given, name).view(np.int64) for name in ("geometry", "needs", "term_needs")
    }
    return given._replace(**words), made._replace(clones=made.clones.view(np.int64)), groups


def _place_of(groups: _Groups, counts: Counts, lane: Index) -> tuple[_Group, Index]:
    width = counts.lanes.width
    return groups(lane // width), lane & (width - 1)


def _admit(
    given: Given, made: Made, groups: _Groups, counts: Counts, lane: Index, clone: Index
) -> None:
    group, lane = _place_of(groups, counts, lane)
    group.owners[lane], group.words[lane] = clone, made.clones[clone]
    number, jumps, time = given.controls[0] + clone, given.controls[1], given.remaining[clone]
    clocks.start(group.clocks, counts.tally, lane, given.seed, number, jumps, time)
    clocks.set_bounds(group.clocks, counts.tally, lane, given, clone)


def _discharge(given: Given, made: Made, groups: _Groups, counts: Counts, lane: Index) -> None:
    group, lane = _place_of(groups, counts, lane)
    made.clones[group.owners[lane]] = group.words[lane]
    clocks.report(made, group.clocks, counts.tally, lane, group.owners[lane])


def _geometry(given: Given, counts: Counts) -> list[tuple[Number, list[tuple[Number, Number]]]]:
    """For each offset: the 1s beyond an edge, and the pairs of a rotation and its sites."""
    words = (given.geometry[place] for place in range(2**30))
    return [(next(words), [(next(words), next(words)) for _ in range(n)]) for n in counts.rotations]


def _tick(given: Given, made: Made, groups: _Groups, counts: Counts) -> Number:
    lanes, jumped = counts.lanes, Variable(0)
    for stage in (_add_rates, _wait, _choose_channel, _choose_site, _jump):
        for group in each(0, lanes.groups):
            if (jumps := stage(given, groups(group), counts)) is not None:
                jumped.value |= as_bits(jumps) << group * lanes.width
    return jumped.value


def _zeros(given: Given, counts: Counts) -> Number:
    return full(0.0, counts.lanes.width).to(given.rates.element)


def _add_rates(given: Given, group: _Group, counts: Counts) -> None:
    seen, tally, zero = _neighbours(given, group, counts), counts.tally, _zeros(given, counts)
    group.reals.set_row(_DRAW, clocks.exponential(group.clocks, given.rates.dtype))
    for row, total in enumerate(_add_channels(given, group, counts, seen), _RATE):
        group.reals.set_row(row, total)
    if tally.timed:
        for timed, flow in enumerate(_add_terms(given, counts, seen, [zero] * tally.timed)):
            clocks.put(group.clocks, tally.flow(timed), None, flow)


def _wait(given: Given, group: _Group, counts: Counts) -> Number:
    draw, rate, excess = map(group.reals.row, (_DRAW, _RATE, _EXCESS))
    jumps = clocks.tick(group.clocks, counts.tally, draw, rate, excess)
    # A lane that does not jump aims below every channel, and so keeps the choice of none.
    group.reals.set_row(_RATE, where(jumps, clocks.uniform(group.clocks, rate.element) * rate, -1))
    return jumps


def _neighbours(given: Given, group: _Group, counts: Counts) -> list[Number]:
    """The word of the neighbours at each offset."""
    seen, words = [], group.words.row(0)
    for offset, (beyond, rotations) in enumerate(_geometry(given, counts)):
        seen.append(words if offset == counts.centre else full(beyond, words.count))
        for places, sites in rotations:
            seen[-1] |= rotate_left(words, places) & sites
    return seen


def _matching(needs: Buffer, channel: Number, seen: list[Number]) -> Number:
    """The sites that have a channel's pattern."""
    needs = needs.part(channel * (1 + 2 * len(seen)), 1 + 2 * len(seen))
    sites = needs[0]
    for offset, neighbours in enumerate(seen):
        sites = ((neighbours ^ needs[1 + 2 * offset]) | needs[2 + 2 * offset]) & sites
    return sites


def _over_channels(
    given: Given, counts: Counts, step: Callable[..., list[Number]], values: list[Number]
) -> list[Number]:
    if counts.channels is None:
        return fold(step, given.effects.size, values)
    for channel in range(counts.channels):
        values = step(channel, *values)
    return values


def _add_channels(given: Given, group: _Group, counts: Counts, seen: list[Number]) -> list[Number]:
    """The tilted exit rate and its excess."""
    zero = _zeros(given, counts)

    def add(channel: Number, *totals: Number) -> list[Number]:
        sites = _matching(given.needs, channel, seen)
        count = count_ones(sites).to(INTEGER_32)
        for buffer, row in ((group.sites, sites), (group.counts, count), (group.starts, totals[0])):
            buffer.set_row(channel, row)
        return [
            multiply_add(count.to(zero.element), given.rates[2 * channel + column], total)
            for column, total in enumerate(totals)
        ]

    return _over_channels(given, counts, add, [zero, zero])


def _add_terms(
    given: Given, counts: Counts, seen: list[Number], zeros: list[Number]
) -> list[Number]:
    def weigh(channel: Number, sites: Number) -> Number:
        def add(group: Number, total: Number, *words: Number) -> list[Number]:
            for half, word in enumerate(words):
                sums = given.term_weights.part(16 * (16 * channel + 8 * half + group), 16)
                subset = word & 15
                total += sums.gather(subset) if word.count == 1 else look_up(sums.row(0), subset)
            return [total, *(word >> 4 for word in words)]

        return fold(add, 8, [zeros[0], *halves(sites)])[0]

    def add(channel: Number, *flows: Number) -> list[Number]:
        sites = _matching(given.term_needs, channel, seen)
        count = count_ones(sites).to(INTEGER_32)
        weight = weigh(channel, sites) if counts.weighted else count.to(zeros[0].element)
        values = (given.terms[len(flows) * channel + timed] for timed in range(len(flows)))
        return [
            where(count > 0, multiply_add(weight, value, flow), flow)
            for value, flow in zip(values, flows, strict=True)
        ]

    return fold(add, given.terms.size // len(zeros), zeros)


def _choose_channel(given: Given, group: _Group, counts: Counts) -> None:
    """The last that can act and starts at or below the target."""
    target, observables = group.reals.row(_RATE), counts.tally.observables

    def consider(channel: Number, *chosen: Number) -> list[Number]:
        gains = (given.gains[observables * channel + n] for n in range(observables))
        count = group.counts.row(channel)
        offered = group.sites.row(channel), count, given.effects[channel], *gains
        taken = (group.starts.row(channel) <= target) & (count > 0)
        return [where(taken, new, old) for new, old in zip(offered, chosen, strict=True)]

    none = full(0, target.count)
    start = [none, *[none.to(INTEGER_32)] * 2, *[_zeros(given, counts)] * observables]
    sites, count, effect, *gains = _over_channels(given, counts, consider, start)
    group.chosen.set_row(0, sites)
    group.integers.set_row(_EFFECT, effect)
    group.integers.set_row(_RANK, clocks.below(group.clocks, count))
    for row, gain in enumerate(gains, counts.tally.gain(0)):
        clocks.add(group.clocks, row, None, gain)


def _choose_site(given: Given, group: _Group, counts: Counts) -> None:
    width, chosen = counts.lanes.width, group.chosen
    if counts.lanes.deposits:
        for lane in range(width):
            chosen[lane] = deposit(number(1) << group.integers[_RANK * width + lane], chosen[lane])
    else:
        place = _nth_set_bit(chosen.row(0), group.integers.row(_RANK))
        chosen.set_row(0, full(1, width) << place.to(INTEGER, signed=False))


def _nth_set_bit(words: Number, n: Number) -> Number:
    """The place of the n-th lowest set bit, counting from 0."""
    low, high = halves(words)
    below = count_ones(low)
    upper = n >= below
    word, n = where(upper, high, low), where(upper, n - below, n)
    twos = word - ((word >> 1) & 0x55555555)
    fours = (twos & 0x33333333) + ((twos >> 2) & 0x33333333)
    eights = (fours + (fours >> 4)) & 0x0F0F0F0F
    sums, place = [word, twos, fours, eights, eights + (eights >> 8)], 0 * word
    for level in reversed(range(5)):
        below = (sums[level] >> place) & (2 ** (level + 1) - 1)
        place, n = where(n >= below, place + 2**level, place), where(n >= below, n - below, n)
    return where(upper, place + 32, place)


def _jump(given: Given, group: _Group, counts: Counts) -> None:
    site, effect = group.chosen.row(0), group.integers.row(_EFFECT).to(INTEGER)
    words, geometry = group.words.row(0), _geometry(given, counts)
    for offset in counts.written:
        flipping = (0 - ((effect >> offset) & 1)) & site
        if offset == counts.centre:
            words ^= flipping
        for places, moved in geometry[offset][1]:
            words ^= rotate_right(flipping & moved, places)
    group.words.set_row(0, words)


def advance(call: Call) -> None:
    in_lanes(call, _prepare, _admit, _tick, _discharge, call.counts.lanes.total)
