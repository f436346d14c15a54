"""The loop for a two-level lattice of up to 64 sites, which is the bits of one word.

A *channel* is a rule with one pattern, so all its sites have the same rate, and a few bitwise
operations find them. Every step is done for all lanes at once, in JAX's own precision. Channels
come slowest first, and a draw is finest near 0, so a rare one keeps its chance even in float32.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclone.native import clocks
from jaxclone.native.clocks import Tally
from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.loops import fold
from jaxclone.native.compiler.numbers import (
    INTEGER,
    INTEGER_32,
    WIDE_REGISTERS,
    Number,
    as_bits,
    count_ones,
    full,
    halves,
    look_up,
    multiply_add,
    rotate_left,
    where,
)
from jaxclone.native.interface import Made
from jaxclone.native.lanes import in_lanes

#: A tick is one long chain of dependent steps, so more lanes pay while the registers hold them.
LANES = 32 if WIDE_REGISTERS else 16


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    rotations: tuple[int, ...]  # for each offset, how many bring its neighbours into place
    centre: int | None  # the offset that is the site itself, and so needs none
    written: tuple[int, ...]  # the offsets that a jump may change
    tally: Tally
    weighted: bool  # whether a term has a weight for each site


class Given(NamedTuple):
    remaining: Any
    seed: Any
    controls: Any  # the number of the first clone, and the most jumps for any
    geometry: Any  # words. For each offset: the 1s beyond an edge; each rotation, and its sites
    skipped: Any  # how many channels, from the first, have no rate; and how many terms add nothing
    rates: Any  # (channels, 2): tilted, and the excess. Both are finite.
    gains: Any  # (channels, observables)
    effects: Any  # of each channel: bit n is set if it flips offset n
    needs: Any  # words. For each channel: its sites; for each offset, 0s needed and bits ignored
    terms: Any  # (channels of the terms, timed): what one site adds to each h
    term_needs: Any
    term_weights: Any  # (channels, 16, 16): for each four sites, the sum over each subset


class _Space(NamedTuple):
    clocks: Any
    owners: Any  # the clone in each lane
    words: Any
    starts: Any  # of each channel's share of the exit rate
    counts: Any
    sites: Any  # where each channel can act


def scratch_rows(tally: Tally, channels: Any) -> list[Any]:
    return [tally.rows, 1, 1, channels, channels, channels]


def _prepare(given: Given, made: Made, counts: Counts, worker: Any) -> Any:
    rows = scratch_rows(counts.tally, given.effects.size)
    scratch = made.scratch.share(worker, rows, LANES).cleared()
    kinds = np.float64, np.int64, np.int64, given.rates.dtype, np.int32, np.int64
    space = _Space(*(p.view(kind) for p, kind in zip(scratch.split(rows), kinds, strict=True)))
    words = {
        name: getattr(given, name).view(np.int64) for name in ("geometry", "needs", "term_needs")
    }
    return given._replace(**words), made._replace(clones=made.clones.view(np.int64)), space


def _admit(given: Given, made: Made, space: _Space, counts: Counts, lane: Any, clone: Any) -> None:
    space.owners[lane], space.words[lane] = clone, made.clones[clone]
    number, jumps, time = given.controls[0] + clone, given.controls[1], given.remaining[clone]
    clocks.start(space.clocks, counts.tally, lane, given.seed, number, jumps, time)


def _discharge(given: Given, made: Made, space: _Space, counts: Counts, lane: Any) -> None:
    made.clones[space.owners[lane]] = space.words[lane]
    clocks.report(made, space.clocks, counts.tally, lane, space.owners[lane])


def _geometry(given: Given, counts: Counts) -> list[tuple[Number, list[tuple[Number, Number]]]]:
    """For each offset: the 1s beyond an edge, and the pairs of a rotation and its sites."""
    words = (given.geometry[place] for place in range(2**30))
    return [(next(words), [(next(words), next(words)) for _ in range(n)]) for n in counts.rotations]


def _tick(given: Given, made: Made, space: _Space, counts: Counts) -> Number:
    seen, tally = _neighbours(given, space, counts), counts.tally
    zero = full(0.0, LANES).to(given.rates.element)
    rate, excess = _add_channels(given, space, seen, zero)
    if tally.timed:
        for timed, flow in enumerate(_add_terms(given, counts, seen, [zero] * tally.timed)):
            space.clocks.set_row(tally.flow(timed), flow)
    wait = clocks.exponential(space.clocks, given.rates.dtype)
    jumps = clocks.tick(space.clocks, tally, wait, rate, excess)
    # A lane that does not jump aims below every channel, and so keeps the choice of none.
    target = where(jumps, clocks.uniform(space.clocks, rate.element) * rate, -1)
    sites, count, effect, *gains = _choose(given, space, target, [zero] * tally.observables)
    _jump(given, space, counts, sites, count, effect)
    for row, gain in enumerate(gains, tally.gain(0)):
        clocks.add(space.clocks, row, None, gain)
    return as_bits(jumps)


def _neighbours(given: Given, space: _Space, counts: Counts) -> list[Number]:
    """At each offset."""
    seen, words = [], space.words.row(0)
    for offset, (beyond, rotations) in enumerate(_geometry(given, counts)):
        seen.append(words if offset == counts.centre else full(beyond, LANES))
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


def _add_channels(given: Given, space: _Space, seen: list[Number], zero: Number) -> list[Number]:
    """The tilted exit rate and its excess."""

    def add(channel: Number, *totals: Number) -> list[Number]:
        sites = _matching(given.needs, channel, seen)
        count = count_ones(sites).to(INTEGER_32)
        for buffer, row in ((space.sites, sites), (space.counts, count), (space.starts, totals[0])):
            buffer.set_row(channel, row)
        return [
            multiply_add(count.to(zero.element), given.rates[2 * channel + column], total)
            for column, total in enumerate(totals)
        ]

    return fold(add, given.effects.size, [zero, zero], given.skipped[0])


def _add_terms(
    given: Given, counts: Counts, seen: list[Number], zeros: list[Number]
) -> list[Number]:
    def weigh(channel: Number, sites: Number) -> Number:
        def add(group: Number, total: Number, *words: Number) -> list[Number]:
            for half, word in enumerate(words):
                total += look_up(given.term_weights.row(16 * channel + 8 * half + group), word & 15)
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

    return fold(add, given.terms.size // len(zeros), zeros, given.skipped[1])


def _choose(given: Given, space: _Space, target: Number, no_gains: list[Number]) -> list[Number]:
    """The sites, count, effect and gains of the last channel that can act and starts at or below
    the target."""

    def consider(channel: Number, *chosen: Number) -> list[Number]:
        gains = (given.gains[len(no_gains) * channel + n] for n in range(len(no_gains)))
        count = space.counts.row(channel)
        offered = space.sites.row(channel), count, given.effects[channel], *gains
        taken = (space.starts.row(channel) <= target) & (count > 0)
        return [where(taken, new, old) for new, old in zip(offered, chosen, strict=True)]

    none = [full(0, LANES), *[full(0, LANES).to(INTEGER_32)] * 2, *no_gains]
    return fold(consider, given.effects.size, none, given.skipped[0])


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


def _jump(
    given: Given, space: _Space, counts: Counts, sites: Number, count: Number, effect: Number
) -> None:
    place = _nth_set_bit(sites, clocks.below(space.clocks, count)).to(INTEGER, signed=False)
    words, geometry = space.words.row(0), _geometry(given, counts)
    for offset in counts.written:
        flipping = ((effect >> offset) & 1).to(INTEGER, signed=False) << place
        if offset == counts.centre:
            words ^= flipping
        for places, moved in geometry[offset][1]:
            words ^= rotate_left(flipping & moved, 64 - places)
    space.words.set_row(0, words)


advance = in_lanes(_prepare, _admit, _tick, _discharge, LANES)
