"""Algorithms 1 and 2 of ``engines/rejection.py`` on a tabled lattice, one event at a time.

A clone is only its leaves' codes, so that the population stays in the cache and a copy is short.
As a copy costs O(sites) in any case, a jump is found by a plain scan.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclone.base.pytrees import Array, real_dtype
from jaxclone.native import clocks
from jaxclone.native.compiler import bridge
from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.handler import buffers
from jaxclone.native.compiler.inlining import inlined, keep_loops_rolled
from jaxclone.native.compiler.loops import each, fold, when
from jaxclone.native.compiler.numbers import FLOAT, INTEGER, WIDTH, Number, lowest_bit, stack, where
from jaxclone.native.coverage import Coverage
from jaxclone.native.lattices import codes as coding
from jaxclone.native.lattices.dynamics import LatticeRows
from jaxclone.native.lattices.tabled import Tabled
from jaxclone.native.lattices.tabled_memory import Counts, Given, digit_rows, with_sizes
from jaxclone.native.sum_trees import FAN, choose, pairwise_sum

#: An event's draws.
_WAIT, _FIRST, _SECOND, _ACCEPT, _MUTATE, _JUMP, _DRAWS = range(7)
#: A clone's numbers in float64: its excess, its parent, and its sum of each g.
_EXCESS, _PARENT, _GAINS = range(3)


class Events(NamedTuple):
    """What a step of events did."""

    clones: Any  # changed in place
    parents: Any
    increments: Any  # (observables, clones)
    rates: Any  # each clone's tilted exit rate, which is not finite if it met a bad number
    times: Any  # the time left, the time passed, and the log of the growth
    counts: Any  # jumps, selections, and whether the potential was proportional to the exit rate
    scratch: Any


class _Space(NamedTuple):
    clocks: Any
    draws: Any  # (draws, lanes), for a vector of events
    digits: Any
    heap: Any  # of the exit rates: node n has the children 2 n and 2 n + 1
    numbers: Any
    codes: Any


class NativeRejection(LatticeRows):
    def prepare(self, coverage: Coverage, beyond: bool) -> None:
        self.tabled = Tabled(self.pieces, self.tally, coverage.low, coverage.base)

    def events(self, clones: Array, seed: Array, horizon: Array) -> Events:
        """Until the horizon, or until there have been enough to pay for making the codes."""
        tabled, count = self.tabled, len(clones)
        leaves = 1 << (count - 1).bit_length()
        controls = np.array([leaves, min(128 * count, max(2**21, count))], np.int32)
        rows = _scratch_rows(tabled.sizes, tabled.shape, tabled.counts, count, leaves)

        def result(dtype: Any, *shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        made = Events(
            clones=clones,
            parents=result(np.int32, count),
            increments=result(real_dtype(), self.tally.observables, count),
            rates=result(real_dtype(), count),
            times=result(real_dtype(), 3),
            counts=result(np.int32, 3),
            scratch=bridge.scratch(1, rows),
        )
        given = Given(horizon[None], seed, controls, *tabled.tables)
        return bridge.call(_run, given, made, 1, tabled.counts)


def _scratch_rows(sizes: Any, shape: Any, counts: Counts, clones: Any, leaves: Any) -> list[Any]:
    numbers = clones * (_GAINS + counts.tally.observables) // WIDTH + 1
    codes = clones * shape.stride // (2 * WIDTH) + 1
    return [counts.tally.rows, _DRAWS, digit_rows(sizes), 2 * leaves // WIDTH + 1, numbers, codes]


def _run(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    given, made, space = _begin(job, known)
    count, leaves, heap, draws = made.parents.size, given.controls[0], space.heap, space.draws
    excess = 0.0
    for clone in range(count):
        excess += _numbers(space, known, clone)[_EXCESS]
    # V / (tilted exit rate) = 1 - 1 / Q. Events come at max(1, 1 / Q) times the tilted rates.
    ratio = excess / heap[1] if heap[1] > 0 else 0.0
    speed, proportional = max(1.0, 1 - ratio), True
    for clone in range(count):
        proportional &= not _departs(given, space, known, clone, ratio, speed)
    left, passed, growth, jumps, selections = given.remaining[0], 0.0, 0.0, 0, 0
    for event in range(given.controls[1]):
        total, lane = heap[1], event % WIDTH
        if not (proportional and 0 * (total + ratio) == 0 and passed < left):
            break
        if lane == 0:
            _draw(space, known)
        wait = draws[_WAIT * WIDTH + lane] / (speed * total)
        held = min(wait, left - passed)
        growth += ratio * total * held
        passed = passed + wait if wait == held else left
        if wait > held:
            break
        first = _pick(heap, leaves, draws[_FIRST * WIDTH + lane])
        second = int(draws[_SECOND * WIDTH + lane] * count)
        rate = heap[leaves + first]
        gap, accept = rate - heap[leaves + second], draws[_ACCEPT * WIDTH + lane] * rate
        mutates = draws[_MUTATE * WIDTH + lane] * speed < 1
        if accept < (max(ratio, 0.0) if mutates else 1.0) * gap:
            source, target = (first, second) if mutates else (second, first)
            _copy(given, space, known, source, target)
            selections += 1
        if mutates:
            rest, slot = draws[_JUMP * WIDTH + lane] * rate, given.shape.first_leaf
            share, last = _share(given, space, known, first, slot), slot + given.sizes.leaves - FAN
            while rest >= share and slot < last:
                rest, slot = rest - share, slot + FAN
                share = _share(given, space, known, first, slot)
            if share > 0:  # Rounding may lead past the last event.
                _jump(given, space, known, first, slot, rest / share)
                proportional = not _departs(given, space, known, first, ratio, speed)
                jumps += 1
    made.times[0], made.times[1], made.times[2] = left - passed, passed, growth / count
    made.counts[0], made.counts[1], made.counts[2] = jumps, selections, int(proportional)
    _end(given, made, space, known)
    return 1


def _codes(given: Given, space: _Space, clone: Any) -> Buffer:
    return space.codes.part(clone * given.shape.stride, given.shape.stride)


@inlined
def _numbers(space: _Space, known: Any, clone: Any) -> Buffer:
    width = _GAINS + known.value.counts.tally.observables
    return space.numbers.part(clone * width, width)


def _pairs(given: Given, counts: Counts, codes: Buffer, first: Any) -> list[Number]:
    slots = (first + n for n in range(FAN))
    return [coding.leaf_pair(given, counts, slot, codes[slot]).to(FLOAT) for slot in slots]


def _sum_of_leaves(given: Given, counts: Counts, codes: Buffer) -> Number:
    def add(node: Number, total: Number) -> list[Number]:
        first = given.shape.first_leaf + FAN * node
        return [total + pairwise_sum(_pairs(given, counts, codes, first))]

    nothing = counts.pair(given.table, 0).to(FLOAT)
    return fold(add, (given.sizes.leaves + FAN - 1) // FAN, [nothing])[0]


@inlined
def _begin(job: Any, known: Any) -> tuple[Given, Events, _Space]:
    (given, made), counts = buffers(job, known), known.value.counts
    given, leaves = with_sizes(given, counts), given.controls[0]
    rows = _scratch_rows(given.sizes, given.shape, counts, made.parents.size, leaves)
    kinds = np.float64, np.float64, np.int32, np.float64, np.float64, np.int32
    parts = zip(made.scratch.share(0, rows).cleared().split(rows), kinds, strict=True)
    space = _Space(*(part.view(kind) for part, kind in parts))
    for lane in each(0, WIDTH):
        clocks.start(space.clocks, counts.tally, lane, given.seed, lane, 0, 0.0)
    for clone in each(0, made.parents.size):
        codes, numbers = _codes(given, space, clone), _numbers(space, known, clone)
        values = coding.values_of(made.clones, given.sizes.sites, clone)
        covered = coding.encode(given, counts, values, space.digits, codes)
        total = _sum_of_leaves(given, counts, codes)
        space.heap[leaves + clone] = where(covered, total[0], np.nan)
        numbers[_EXCESS], numbers[_PARENT] = total[1], where(covered, clone, ~clone)
    for done in each(1, leaves):
        node = leaves - done
        space.heap[node] = space.heap[2 * node] + space.heap[2 * node + 1]
    return given, made, space


@inlined
def _end(given: Given, made: Events, space: _Space, known: Any) -> None:
    for clone in each(0, made.parents.size):
        numbers, rate = _numbers(space, known, clone), space.heap[given.controls[0] + clone]
        parent, values = (
            numbers[_PARENT].to(INTEGER),
            coding.values_of(made.clones, given.sizes.sites, clone),
        )
        coding.decode(given, _codes(given, space, clone), values, parent >= 0)
        made.parents[clone] = where(parent < 0, clone, parent)
        made.rates[clone] = rate + 0 * numbers[_EXCESS]
        for observable in range(known.value.counts.tally.observables):
            made.increments[observable * made.parents.size + clone] = numbers[_GAINS + observable]


@inlined
def _draw(space: _Space, known: Any) -> None:
    space.draws.set_row(_WAIT, clocks.exponential(space.clocks, known.value.counts.dtype))
    for row in each(_FIRST, _DRAWS):
        space.draws.set_row(row, clocks.uniform(space.clocks))


@inlined
def _departs(given: Given, space: _Space, known: Any, clone: Any, ratio: Any, speed: Any) -> Any:
    """Whether its potential is not that multiple of its exit rate."""
    rate = space.heap[given.controls[0] + clone]
    gap = _numbers(space, known, clone)[_EXCESS] - ratio * rate
    return (gap > 1e-4 * speed * rate) | (0 - gap > 1e-4 * speed * rate)


@inlined
def _pick(heap: Buffer, leaves: Any, fraction: Any) -> Any:
    def descend(_: Number, node: Number, target: Number) -> list[Number]:
        left = heap[2 * node]
        turn = ((target >= left) & (heap[2 * node + 1] > 0)).to(INTEGER, signed=False)
        return [2 * node + turn, target - left * turn]

    return fold(descend, lowest_bit(leaves), [1, fraction * heap[1]])[0] - leaves


def _set_rate(given: Given, heap: Buffer, clone: Any, rate: Number) -> None:
    def ascend(_: Number, node: Number, total: Number) -> list[Number]:
        heap[node] = total
        return [node >> 1, total + heap[node ^ 1]]

    leaves = given.controls[0]
    fold(ascend, lowest_bit(leaves) + 1, [leaves + clone, rate])


@inlined
def _copy(given: Given, space: _Space, known: Any, source: Any, target: Any) -> None:
    for slot in each(given.shape.first_leaf, given.shape.first_leaf + given.sizes.leaves, WIDTH):
        _codes(given, space, target)[slot] = _codes(given, space, source).stored(slot, WIDTH)
    width = _GAINS + known.value.counts.tally.observables
    _numbers(space, known, target)[0] = _numbers(space, known, source).stored(0, width)
    _set_rate(given, space.heap, target, space.heap[given.controls[0] + source])


@inlined
def _share(given: Given, space: _Space, known: Any, clone: Any, first: Any) -> Any:
    """The rate of eight leaves."""
    pairs = _pairs(given, known.value.counts, _codes(given, space, clone), first)
    return pairwise_sum([pair[0] for pair in pairs])


@inlined
def _jump(given: Given, space: _Space, known: Any, clone: Any, first: Any, fraction: Any) -> None:
    counts, codes = known.value.counts, _codes(given, space, clone)
    numbers = _numbers(space, known, clone)
    rates = [stack([pair[0]]) for pair in _pairs(given, counts, codes, first)]
    place, remainder, _ = (found[0] for found in choose(rates, fraction))
    slot, before = first + place.to(INTEGER), space.heap[given.controls[0] + clone]
    outcome = coding.outcome_at(given, counts, slot, codes[slot], remainder)
    record = (slot - given.shape.first_leaf) * given.sizes.record
    total = stack([before, numbers[_EXCESS]])
    for linked, *both in coding.take(given, counts, codes, record, outcome):
        old, new = (coding.leaf_pair(given, counts, linked, code).to(FLOAT) for code in both)
        total += new - old
    for observable, gain in enumerate(coding.gains_of(given, counts, outcome)):
        numbers[_GAINS + observable] += gain
    space.heap[0], numbers[_EXCESS] = total[0], total[1]
    # A sum that has all but cancelled is made anew, so that an absorbed clone has exactly 0.
    with when(total[0] < 1e-4 * before):
        total = _sum_of_leaves(given, counts, codes)
        space.heap[0], numbers[_EXCESS] = total[0], total[1]
    rate, space.heap[0] = space.heap[0], 0.0
    _set_rate(given, space.heap, clone, rate)
