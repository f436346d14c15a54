"""The loop for a two-level lattice of up to 64 sites, which is the bits of one word.

A *channel* is a rule with one pattern, so all its sites have the same rate, and a few bitwise
operations find them. Every step is done for all lanes at once, in JAX's own precision. Channels
come slowest first, and a draw is finest near 0, so a rare one keeps its chance even in float32.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core.codegen import get_host_cpu_features

from jaxclone.native import clocks
from jaxclone.native.clocks import lowest_lane
from jaxclone.native.compiler.buffers import element_type
from jaxclone.native.compiler.handler import buffers, next_clone
from jaxclone.native.compiler.inlining import inlined, keep_loops_rolled
from jaxclone.native.compiler.numbers import (
    INTEGER,
    INTEGER_32,
    Number,
    as_bits,
    count_ones,
    full,
    halves,
    multiply_add,
    rotate_left,
    where,
)

#: A tick is one long chain of dependent steps, so more lanes pay while the registers hold them.
LANES = 32 if "+avx512f" in get_host_cpu_features() else 16
_NO_RULE = 0xFFFF


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    rotations: tuple[int, ...]  # for each offset, how many bring its neighbours into place
    centre: int | None  # the offset that is the site itself, and so needs none
    written: tuple[int, ...]  # the offsets that a jump may change
    occupied: bool


class Given(NamedTuple):
    remaining: Any
    seed: Any
    controls: Any  # the number of the first clone, and the most jumps for any
    geometry: Any  # words. For each offset: the 1s beyond an edge; each rotation, and its sites
    dead: Any  # how many channels, from the first, have no rate
    rates: Any  # (channels, 2): tilted, and the excess. Both are finite.
    effects: Any  # of each channel: its rule, plus 2^(16 + n) if it flips offset n
    needs: Any  # words. For each channel: its sites; for each offset, 0s needed and bits ignored


class Made(NamedTuple):
    clones: Any  # changed in place
    sums: Any
    fired: Any
    scratch: Any


class _Space(NamedTuple):
    clocks: Any
    owners: Any  # the clone in each lane
    words: Any
    fired: Any
    starts: Any  # of each channel's share of the exit rate
    counts: Any
    sites: Any  # where each channel can act


class _Choice(NamedTuple):
    sites: Any
    count: Any
    effect: Any


def scratch_rows(rules: Any, channels: Any) -> list[Any]:
    return [clocks.ROWS, 1, 1, rules, channels, channels, channels]


def advance(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    given, made, space = _prepare(job, worker, known)
    count, first, channels = given.remaining.size, given.dead[0], given.effects.size
    rules = made.fired.size // count
    clone, busy, free = -1, 0, 2**LANES - 1
    while True:
        while free:
            lane, free = lowest_lane(free)
            if busy >> lane & 1:
                busy ^= 1 << lane
                _discharge(made, space, lane, count, rules)
            clone = next_clone(job, clone)
            if clone < count:
                busy |= 1 << lane
                _admit(given, made, space, lane, clone)
        if not busy:
            return 1
        seen, totals = _look(given, space, known)
        for channel in range(first, channels):
            totals = _add_channel(given, space, seen, channel, totals)
        jumping, target, choice = _tick(given, space, known, totals)
        for channel in range(first, channels):
            choice = _consider(given, space, channel, target, choice)
        _jump(given, space, known, choice)
        for rule in range(rules):
            _count(space, choice, rule)
        free = busy & ~jumping


@inlined
def _prepare(job: Any, worker: Any, known: Any) -> Any:
    given, made = buffers(job, known)
    rows = scratch_rows(made.fired.size // given.remaining.size, given.effects.size)
    scratch = made.scratch.share(worker, rows, LANES).cleared()
    kinds = np.float64, np.int64, np.int64, np.int32, given.rates.dtype, np.int32, np.int64
    space = _Space(*(p.view(kind) for p, kind in zip(scratch.split(rows), kinds, strict=True)))
    given = given._replace(geometry=given.geometry.view(np.int64), needs=given.needs.view(np.int64))
    return given, made._replace(clones=made.clones.view(np.int64)), space


@inlined
def _admit(given: Given, made: Made, space: _Space, lane: Any, clone: Any) -> None:
    space.owners[lane], space.words[lane] = clone, made.clones[clone]
    number, jumps = given.controls[0] + clone, given.controls[1]
    clocks.start(space.clocks, lane, given.seed, number, jumps, given.remaining[clone])


@inlined
def _discharge(made: Made, space: _Space, lane: Any, clones: Any, rules: Any) -> None:
    made.clones[space.owners[lane]] = space.words[lane]
    clocks.report(made, space.clocks, space.fired, lane, space.owners[lane], clones, rules)


def _geometry(given: Given, counts: Counts) -> list[tuple[Number, list[tuple[Number, Number]]]]:
    """For each offset: the 1s beyond an edge, and the pairs of a rotation and its sites."""
    words = (given.geometry[place] for place in range(2**30))
    return [(next(words), [(next(words), next(words)) for _ in range(n)]) for n in counts.rotations]


@inlined
def _look(given: Given, space: _Space, known: Any) -> Any:
    """The neighbours at each offset, and sums to start from."""
    seen, zero = [], full(0.0, LANES).to(element_type(given.rates.dtype))
    words, counts = space.words.row(0), known.value.counts
    for offset, (beyond, rotations) in enumerate(_geometry(given, counts)):
        seen.append(words if offset == counts.centre else full(beyond, LANES))
        for places, sites in rotations:
            seen[-1] |= rotate_left(words, places) & sites
    return tuple(seen), (zero, zero)


@inlined
def _add_channel(given: Given, space: _Space, seen: Any, channel: Any, totals: Any) -> Any:
    needs = given.needs.part(channel * (1 + 2 * len(seen)), 1 + 2 * len(seen))
    sites = needs[0]
    for offset, neighbours in enumerate(seen):
        sites = ((neighbours ^ needs[1 + 2 * offset]) | needs[2 + 2 * offset]) & sites
    count = count_ones(sites).to(INTEGER_32)
    for buffer, value in ((space.sites, sites), (space.counts, count), (space.starts, totals[0])):
        buffer.set_row(channel, value)
    rates = (given.rates[2 * channel + column] for column in range(2))
    return tuple(
        multiply_add(count.to(total.element), rate, total)
        for total, rate in zip(totals, rates, strict=True)
    )


@inlined
def _tick(given: Given, space: _Space, known: Any, totals: Any) -> Any:
    rate, excess = totals
    wait, zero = clocks.exponential(space.clocks, given.rates.dtype), full(0, LANES).to(INTEGER_32)
    total = count_ones(space.words.row(0)).to(INTEGER_32) if known.value.counts.occupied else None
    jumps = clocks.tick(space.clocks, wait, rate, excess, total)
    # A lane that does not jump aims below every channel, and so keeps the choice of none.
    target = where(jumps, clocks.uniform(space.clocks, rate.element) * rate, -1)
    return as_bits(jumps), target, _Choice(full(0, LANES), zero, zero + _NO_RULE)


@inlined
def _consider(
    given: Given, space: _Space, channel: Any, target: Number, choice: _Choice
) -> _Choice:
    """The last channel that can act and starts at or below the target is the one."""
    offered = space.sites.row(channel), space.counts.row(channel), given.effects[channel]
    taken = (space.starts.row(channel) <= target) & (offered[1] > 0)
    return _Choice(*(where(taken, new, old) for new, old in zip(offered, choice, strict=True)))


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


@inlined
def _jump(given: Given, space: _Space, known: Any, choice: _Choice) -> None:
    rank = clocks.below(space.clocks, choice.count)
    place = _nth_set_bit(choice.sites, rank).to(INTEGER, signed=False)
    words, geometry = space.words.row(0), _geometry(given, known.value.counts)
    for offset in known.value.counts.written:
        flipping = ((choice.effect >> 16 + offset) & 1).to(INTEGER, signed=False) << place
        if offset == known.value.counts.centre:
            words ^= flipping
        for places, sites in geometry[offset][1]:
            words ^= rotate_left(flipping & sites, 64 - places)
    space.words.set_row(0, words)


@inlined
def _count(space: _Space, choice: _Choice, rule: Any) -> None:
    fired = space.fired.row(rule)
    space.fired.set_row(rule, where((choice.effect & _NO_RULE) == rule, fired + 1, fired))
