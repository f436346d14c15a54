"""Algorithms 1 and 2 of ``engines/rejection.py`` on a tabled lattice, one event at a time.

A clone is only its leaves' codes, so that the population stays in the cache and a copy is short.
As a copy costs O(sites) in any case, a jump is found by a plain scan.
"""

from typing import Any, Generic, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxclone._core.pytrees import Array, PyTree, real_dtype
from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.loops import Variable, each, fold, repeatedly, when
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    INTEGER,
    WIDTH,
    Index,
    Number,
    Operand,
    as_count,
    is_finite,
    lowest_bit,
    maximum,
    stack,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call, named_buffers
from jaxclone.simulate.native.descent import choose, pairwise_sum
from jaxclone.simulate.native.handles import Code, Loop, Orders, call_loop
from jaxclone.simulate.native.lattices import codes as coding
from jaxclone.simulate.native.lattices.dynamics import LatticeRows, LoopMaker
from jaxclone.simulate.native.lattices.pattern_table import PatternTable
from jaxclone.simulate.native.lattices.tabled import Tabled
from jaxclone.simulate.native.lattices.tabled_memory import Counts, Given, digit_rows, with_sizes
from jaxclone.simulate.native.sum_trees import FAN

#: An event's draws.
_WAIT, _FIRST, _SECOND, _ACCEPT, _MUTATE, _JUMP, _DRAWS = range(7)
#: A clone's numbers in float64: its excess, its parent, and its sum of each g.
_EXCESS, _PARENT, _GAINS = range(3)


class Events(NamedTuple, Generic[Held]):
    """What a step of events did."""

    clones: Held  # changed in place
    parents: Held
    increments: Held  # (observables, clones)
    rates: Held  # each clone's tilted exit rate, which is not finite if it met a bad number
    times: Held  # the time left, the time passed, and the log of the growth
    counts: Held  # jumps, selections, and whether the potential was proportional to the exit rate


_Made = named_buffers([*Events._fields, "scratch"])


class _Space(NamedTuple):
    clocks: Buffer
    draws: Buffer  # (draws, lanes), for a vector of events
    digits: Buffer
    heap: Buffer  # of the exit rates: node n has the children 2 n and 2 n + 1
    numbers: Buffer
    codes: Buffer


class NativeRejection(LatticeRows):
    def loop_maker(self, table: PatternTable, clones: int) -> LoopMaker:
        tabled, real, integer = Tabled(table, self.stored), real_dtype(), np.dtype(np.int32)
        rows = _scratch_rows(tabled.sizes, tabled.shape, tabled.counts, clones, _leaves(clones))
        made = _Made(self.stored, integer, real, real, real, integer, np.dtype(np.uint32))
        # It takes one event at a time, so all the clones are one task.
        code = Code(_run, Given, made, tabled.counts, tuple(rows), clones)
        return lambda k, _: Loop(code, tabled.tables(k))

    def events(self, clones: Array, seed: Array, horizon: Array) -> Events[Any]:
        """Run events until the horizon, or until there have been enough to pay for making the
        codes.
        """
        count = len(clones)
        controls = np.array([_leaves(count), min(128 * count, max(2**21, count))], np.int32)

        def result(dtype: DTypeLike, *shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        made = Events(
            clones=clones,
            parents=result(np.int32, count),
            increments=result(real_dtype(), self.tally.observables, count),
            rates=result(real_dtype(), count),
            times=result(real_dtype(), 3),
            counts=result(np.int32, 3),
        )
        return call_loop(self.handle, Orders(horizon[None], seed, controls), made)


def _leaves(clones: int) -> int:
    """The number of leaves of the heap."""
    return 1 << (clones - 1).bit_length()


def _scratch_rows(
    sizes: Any, shape: Any, counts: Counts, clones: Index, leaves: Index
) -> list[Index]:
    numbers = clones * (_GAINS + counts.tally.observables) // WIDTH + 1
    codes = clones * shape.stride // (2 * WIDTH) + 1
    return [counts.tally.rows, _DRAWS, digit_rows(sizes), 2 * leaves // WIDTH + 1, numbers, codes]


def _run(call: Call) -> None:
    counts, (given, made, space) = call.counts, _begin(call)
    count, heap = made.parents.size, space.heap
    (excess,) = fold(lambda n, total: [total + _numbers(space, counts, n)[_EXCESS]], count, [0.0])
    # V / (tilted exit rate) = 1 - 1 / Q. Events come at max(1, 1 / Q) times the tilted rates.
    ratio = where(heap[1] > 0, excess / heap[1], 0.0)
    speed = maximum(1.0, 1 - ratio)

    def departs(clone: Number) -> Number:
        return as_count(_departs(given, space, counts, clone, ratio, speed))

    departures = Variable(fold(lambda n, total: [total + departs(n)], count, [0])[0])
    left = given.remaining[0]
    event, passed, growth, jumps, selections = map(Variable, (0, 0.0, 0.0, 0, 0))
    with repeatedly() as go_on_if:
        total, lane = heap[1], event.value & (WIDTH - 1)
        sound = (departures.value == 0) & is_finite(total + ratio)
        go_on_if(sound & (event.value < given.controls[1]) & (passed.value < left))
        event.value += 1
        with when(lane == 0):
            _draw(space, counts)
        draws = [space.draws[row * WIDTH + lane] for row in range(_DRAWS)]
        wait, rest = draws[_WAIT] / (speed * total), left - passed.value
        happens = wait <= rest
        growth.value += ratio * total * where(happens, wait, rest)
        passed.value = where(happens, passed.value + wait, left)
        go_on_if(happens)
        first = _pick(heap, given.controls[0], draws[_FIRST])
        second = (draws[_SECOND] * count).to(INTEGER)
        rate, mutates = heap[given.controls[0] + first], draws[_MUTATE] * speed < 1
        gap = rate - heap[given.controls[0] + second]
        with when(draws[_ACCEPT] * rate < where(mutates, maximum(ratio, 0.0), 1.0) * gap):
            source, target = where(mutates, first, second), where(mutates, second, first)
            _copy(given, space, counts, source, target)
            selections.value += 1
        with when(mutates):
            slot, inside, share = _scan(given, space, counts, first, draws[_JUMP] * rate)
            with when(share > 0):  # Rounding may lead past the last event.
                _jump(given, space, counts, first, slot, inside / share)
                departures.value = departs(first)
                jumps.value += 1
    made.times[0] = stack([left - passed.value, passed.value, growth.value / count])
    made.counts[0] = stack([jumps.value, selections.value, as_count(departures.value == 0)])
    _end(given, made, space, counts)


def _scan(
    given: Given, space: _Space, counts: Counts, clone: Index, target: Number
) -> list[Number]:
    """The first of the eight leaves that hold the target, how far in it is, and their rate."""
    rest, slot = Variable(target), Variable(given.shape.first_leaf)
    last = slot.value + given.sizes.leaves - FAN
    with repeatedly() as go_on_if:
        share = _share(given, space, counts, clone, slot.value)
        go_on_if((rest.value >= share) & (slot.value < last))
        rest.value, slot.value = rest.value - share, slot.value + FAN
    return [slot.value, rest.value, share]


def _codes(given: Given, space: _Space, clone: Index) -> Buffer:
    return space.codes.part(clone * given.shape.stride, given.shape.stride)


def _numbers(space: _Space, counts: Counts, clone: Index) -> Buffer:
    width = _GAINS + counts.tally.observables
    return space.numbers.part(clone * width, width)


def _pairs(given: Given, counts: Counts, codes: Buffer, first: Index) -> list[Number]:
    slots = (first + n for n in range(FAN))
    return [coding.leaf_pair(given, counts, slot, codes[slot]).to(FLOAT) for slot in slots]


def _sum_of_leaves(given: Given, counts: Counts, codes: Buffer) -> Number:
    def add(node: Number, total: Number) -> list[Number]:
        first = given.shape.first_leaf + FAN * node
        return [total + pairwise_sum(_pairs(given, counts, codes, first))]

    nothing = counts.pair(given.table, 0).to(FLOAT)
    return fold(add, (given.sizes.leaves + FAN - 1) // FAN, [nothing])[0]


def _begin(call: Call) -> tuple[Given, Any, _Space]:
    given, made, counts = call.given, call.made, call.counts
    given, leaves = with_sizes(given, counts), given.controls[0]
    rows = _scratch_rows(given.sizes, given.shape, counts, made.parents.size, leaves)
    kinds = np.float64, np.float64, np.int32, np.float64, np.float64, np.int32
    parts = zip(made.scratch.share(0, rows).cleared().split(rows), kinds, strict=True)
    space = _Space(*(part.view(kind) for part, kind in parts))
    for lane in each(0, WIDTH):
        clocks.start(space.clocks, counts.tally, lane, given.seed, lane, 0, 0.0)
    for clone in each(0, made.parents.size):
        codes, numbers = _codes(given, space, clone), _numbers(space, counts, clone)
        values = coding.values_of(made.clones, given.sizes.sites, clone)
        covered = coding.encode(given, counts, values, space.digits, codes)
        total = _sum_of_leaves(given, counts, codes)
        space.heap[leaves + clone] = where(covered, total[0], np.nan)
        numbers[_EXCESS], numbers[_PARENT] = total[1], where(covered, clone, ~clone)
    for done in each(1, leaves):
        node = leaves - done
        space.heap[node] = space.heap[2 * node] + space.heap[2 * node + 1]
    return given, made, space


def _end(given: Given, made: Any, space: _Space, counts: Counts) -> None:
    for clone in each(0, made.parents.size):
        numbers, rate = _numbers(space, counts, clone), space.heap[given.controls[0] + clone]
        parent, values = (
            numbers[_PARENT].to(INTEGER),
            coding.values_of(made.clones, given.sizes.sites, clone),
        )
        coding.decode(given, _codes(given, space, clone), values, parent >= 0)
        made.parents[clone] = where(parent < 0, clone, parent)
        made.rates[clone] = rate + 0 * numbers[_EXCESS]
        for observable in range(counts.tally.observables):
            made.increments[observable * made.parents.size + clone] = numbers[_GAINS + observable]


def _draw(space: _Space, counts: Counts) -> None:
    space.draws.set_row(_WAIT, clocks.exponential(space.clocks, counts.dtype))
    for row in each(_FIRST, _DRAWS):
        space.draws.set_row(row, clocks.uniform(space.clocks))


def _departs(
    given: Given, space: _Space, counts: Counts, clone: Index, ratio: Operand, speed: Operand
) -> Any:
    """Whether its potential is not that multiple of its exit rate."""
    rate = space.heap[given.controls[0] + clone]
    gap = _numbers(space, counts, clone)[_EXCESS] - ratio * rate
    return (gap > 1e-4 * speed * rate) | (0 - gap > 1e-4 * speed * rate)


def _pick(heap: Buffer, leaves: Number, fraction: Number) -> Number:
    def descend(_: Number, node: Number, target: Number) -> list[Number]:
        left = heap[2 * node]
        turn = ((target >= left) & (heap[2 * node + 1] > 0)).to(INTEGER, signed=False)
        return [2 * node + turn, target - left * turn]

    return fold(descend, lowest_bit(leaves), [1, fraction * heap[1]])[0] - leaves


def _set_rate(given: Given, heap: Buffer, clone: Index, rate: Number) -> None:
    def ascend(_: Number, node: Number, total: Number) -> list[Number]:
        heap[node] = total
        return [node >> 1, total + heap[node ^ 1]]

    leaves = given.controls[0]
    fold(ascend, lowest_bit(leaves) + 1, [leaves + clone, rate])


def _copy(given: Given, space: _Space, counts: Counts, source: Index, target: Index) -> None:
    for slot in each(given.shape.first_leaf, given.shape.first_leaf + given.sizes.leaves, WIDTH):
        _codes(given, space, target)[slot] = _codes(given, space, source).stored(slot, WIDTH)
    width = _GAINS + counts.tally.observables
    _numbers(space, counts, target)[0] = _numbers(space, counts, source).stored(0, width)
    _set_rate(given, space.heap, target, space.heap[given.controls[0] + source])


def _share(given: Given, space: _Space, counts: Counts, clone: Index, first: Index) -> PyTree:
    """The rate of eight leaves."""
    pairs = _pairs(given, counts, _codes(given, space, clone), first)
    return pairwise_sum([pair[0] for pair in pairs])


def _jump(
    given: Given, space: _Space, counts: Counts, clone: Index, first: Index, fraction: Number
) -> None:
    codes = _codes(given, space, clone)
    numbers = _numbers(space, counts, clone)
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
