"""Each clone's own random numbers and waiting times, in a buffer shaped (rows, lanes).

Its long sums are in float64. But many GPUs are 32 times slower at that, so a thread's clocks are
*narrow* in a float32 run: a row is then a compensated pair of float32, with about 48 bits.
"""

import math
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from jaxclone._core.pytrees import PyTree
from jaxclone._core.streams import LOG_SERIES
from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.functions import log, polynomial
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    FLOAT_32,
    INTEGER,
    Index,
    Number,
    Operand,
    halves,
    is_finite,
    multiply_add,
    reinterpret,
    rotate_left,
    sum_of_lanes,
    where,
)

_GOLDEN, _MIX_1, _MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_ONE = np.array(1.0).view(np.int64).item()
_ONE_32, _ROOT_HALF_32 = np.array([1.0, math.sqrt(0.5)], np.float32).view(np.int32).tolist()

# Seen as int32, the first four rows are the state of xoshiro128++ (Blackman and Vigna).
_JUMPS_LEFT, _JUMPS_MADE = 4, 5
# The long sums: the time left, and the integral of the tilted exit rate less the original one.
_REMAINING, LOG_WEIGHT, _FIRST_GAIN = 3, 4, 5


class Tally(NamedTuple):
    """The rows that follow: each observable's sum of g; then, for each that has an h, its
    integral; and then each h itself, which the loop keeps up to date.

    If the loop ``stops``, a bound for each observable comes last. A clone that has jumped stands
    still once an h has reached its bound; or if there is no h, a sum of g. The row of the log
    weight then holds the time for which the clone has run.
    """

    observables: int
    timed: int
    stops: bool = False

    def gain(self, observable: int) -> int:
        return _FIRST_GAIN + observable

    def flow(self, timed: int) -> int:
        return _REMAINING + self.sums + timed

    @property
    def sums(self) -> int:
        """How many rows, from the time left on, a loop reports."""
        return 2 + self.observables + self.timed

    def bound(self, observable: int) -> int:
        return self.flow(self.timed) + observable

    @property
    def rows(self) -> int:
        return self.bound(self.observables * self.stops)


def would_be_narrow(lanes: int, precision: np.dtype) -> bool:
    return lanes == 1 and precision == np.float32


def in_room(room: Buffer, precision: np.dtype) -> Buffer:
    """The clocks, in that part of the scratch."""
    return room.view(np.float32 if would_be_narrow(room.lanes, precision) else np.float64)


def are_narrow(clocks: Buffer) -> bool:
    return clocks.dtype == np.float32


def _read(clocks: Buffer, row: Index, lane: Index | None = None) -> Number:
    """Read one lane's number, or with no lane a vector of all of them."""
    row = 2 * row if are_narrow(clocks) else row
    return clocks.row(row) if lane is None else clocks.stored(row * clocks.lanes + lane)


def put(clocks: Buffer, row: Index, lane: Index | None, value: Operand) -> None:
    """Write one lane's number, or with no lane a vector to all of them."""
    if are_narrow(clocks):
        clocks[2 * row], clocks[2 * row + 1] = value, 0.0
    elif lane is None:
        clocks.set_row(row, value)
    else:
        clocks[row * clocks.lanes + lane] = value


def add(clocks: Buffer, row: Index, lane: Index | None, *values: Number) -> None:
    """Add all the numbers of all the values to one lane; or with no lane, add vectors
    to all lanes."""
    if are_narrow(clocks):
        for value in values:
            for term in [value[n] for n in range(value.count)] or [value]:
                _add_to_pair(clocks.part(2 * row, 2), term.to(FLOAT_32))
        return
    total = sum((value.to(FLOAT) for value in values[1:]), values[0].to(FLOAT))
    if lane is not None and total.count:
        total = sum_of_lanes(total)
    put(clocks, row, lane, _read(clocks, row, lane) + total)


def _add_to_pair(pair: Buffer, term: Number) -> None:
    """Add to a compensated pair, as ``compensated.add`` does."""
    high, low = pair.stored(0), pair.stored(1)
    total = high + term
    arrived = total - high
    low = where(is_finite(total), low + ((high - (total - arrived)) + (term - arrived)), 0)
    pair[0] = rounded = total + low
    pair[1] = low - (rounded - total)


def changes(clocks: Buffer, old: Number, new: Number) -> list[Number]:
    """What to ``add`` for a sum to hold ``new`` in place of ``old``, with no rounding left over."""
    old, new = old.to(clocks.element), new.to(clocks.element)
    return [0 - old, new] if are_narrow(clocks) else [new - old]


def start(
    clocks: Buffer,
    tally: Tally,
    lane: Index,
    seed: Buffer,
    clone: Index,
    jumps: Index,
    time: Operand,
) -> None:
    """The draws depend on the seed and the clone's number alone, through SplitMix64."""
    words: list[Number] = []
    for number in range(2):
        bits = (2 * clone + number) * _GOLDEN + seed.view(np.int64)[0]
        bits = (bits ^ (bits >> 30)) * _MIX_1
        bits = (bits ^ (bits >> 27)) * _MIX_2
        words += halves(bits ^ (bits >> 31))
    for row, word in enumerate([*words, jumps, 0]):
        clocks.view(np.int32)[row * clocks.lanes + lane] = word
    for row in range(_REMAINING, tally.rows):
        put(clocks, row, lane, time if row == _REMAINING else 0.0)


def set_bounds(clocks: Buffer, tally: Tally, lane: Index, given: PyTree, clone: Index) -> None:
    """Give a clone that has started its bounds, which follow the two counts of the ``controls``."""
    for observable in range(tally.observables * tally.stops):
        bounds = given.controls.part(2, given.controls.size - 2).view(given.remaining.dtype)
        put(
            clocks, tally.bound(observable), lane, bounds[observable * given.remaining.size + clone]
        )


def report(made: PyTree, clocks: Buffer, tally: Tally, lane: Index | None, clone: Index) -> None:
    """Fill in a clone's ``Outcome``; with no lane, those of all lanes from that clone on."""
    for place in range(tally.sums):
        made.sums[place * made.jumps.size + clone] = _read(clocks, _REMAINING + place, lane)
    made.jumps[clone] = _read(clocks.view(np.int32), _JUMPS_MADE, lane)


def _random_bits(clocks: Buffer) -> Number:
    state = clocks.view(np.int32)
    a, b, c, d = map(state.row, range(4))
    bits, c, d = rotate_left(a + d, 7) + a, c ^ a, d ^ b
    for row, word in enumerate((a ^ d, b ^ c, c ^ (b << 9), rotate_left(d, 11))):
        state.set_row(row, word)
    return bits


def uniform(clocks: Buffer, element: ir.Type = FLOAT) -> Number:
    """A uniform draw from 0 to 1. It has 52 random bits, or in float32 62 that are then rounded."""
    high, low = _random_bits(clocks), _random_bits(clocks)
    if element == FLOAT_32:
        return multiply_add((low >> 1).to(element), 2.0**-31, (high >> 1).to(element)) * 2.0**-31
    bits = (high.to(INTEGER, signed=False) << 20) | (low >> 12).to(INTEGER, signed=False)
    return reinterpret(bits | _ONE) - 1


def below(clocks: Buffer, count: Number) -> Number:
    """A draw from 0 to count - 1, for a count up to 64.

    It is the high word of count times 32 bits.
    """
    bits = _random_bits(clocks)
    return ((bits >> 16) * count + (((bits & 0xFFFF) * count) >> 16)) >> 16


def exponential(clocks: Buffer, precision: np.dtype) -> Number:
    """An exponential draw with mean 1.

    A uniform draw is 2^e m with m near 1, and log m has a short series.
    """
    if precision == np.float32:
        draw = (_random_bits(clocks) >> 1).to(FLOAT_32) + 0.5
        bits = reinterpret(draw) + (_ONE_32 - _ROOT_HALF_32)
        x = reinterpret((bits & (2**23 - 1)) + _ROOT_HALF_32) - 1
        return (158 - (bits >> 23)).to(FLOAT_32) * math.log(2) - x * polynomial(LOG_SERIES, x)
    return 0 - log(1 - uniform(clocks))


def tick(clocks: Buffer, tally: Tally, draw: Number, rate: Number, excess: Number) -> Number:
    """Wait for the next jump, by an exponential ``draw``, or the end. Returns which lanes jump.

    A lane whose rate, excess or h is not finite stands still, with its time left.
    """
    wait, remaining = (draw.to(rate.element) / rate).to(clocks.element), _read(clocks, _REMAINING)
    counters = clocks.view(np.int32)
    left, made = counters.row(_JUMPS_LEFT), counters.row(_JUMPS_MADE)
    flows = {row - tally.timed: _read(clocks, row) for row in map(tally.flow, range(tally.timed))}
    runs = (left > 0) & (0 * sum(flows.values(), rate + excess) == 0)
    for number in range(tally.observables * tally.stops):
        followed = _read(clocks, tally.flow(number) if tally.timed else tally.gain(number))
        runs &= (made == 0) | (followed < _read(clocks, tally.bound(number)))
    excess = 0 * rate + 1 if tally.stops else excess
    jumps = runs & (wait < remaining)
    held = where(jumps, wait, where(runs, remaining, 0))
    counters.set_row(_JUMPS_LEFT, where(jumps, left - 1, 0))
    counters.set_row(_JUMPS_MADE, where(jumps, made + 1, made))
    if are_narrow(clocks):
        # The low half of the pair must not be taken for time that is left.
        low = 2 * _REMAINING + 1
        clocks.set_row(low, where(jumps, clocks.row(low), 0))
        add(clocks, _REMAINING, None, 0 - held)
    else:
        clocks.set_row(_REMAINING, remaining - held)
    for row, flow in {LOG_WEIGHT: excess, **flows}.items():
        flow = where(runs, flow, 0).to(clocks.element)
        if are_narrow(clocks):
            add(clocks, row, None, flow * held)
        else:
            clocks.set_row(row, multiply_add(flow, held, clocks.row(row)))
    return jumps
