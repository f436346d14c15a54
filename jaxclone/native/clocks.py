"""Each clone's own random numbers and waiting times, in a buffer shaped (rows, lanes)."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxclone.base.streams import LOG_SERIES
from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.functions import log, polynomial
from jaxclone.native.compiler.numbers import (
    FLOAT,
    FLOAT_32,
    INTEGER,
    Number,
    halves,
    multiply_add,
    reinterpret,
    rotate_left,
    where,
)

_GOLDEN, _MIX_1, _MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_ONE = np.array(1.0).view(np.int64).item()
_ONE_32, _ROOT_HALF_32 = np.array([1.0, math.sqrt(0.5)], np.float32).view(np.int32).tolist()

# Seen as int32, the first four rows are the state of xoshiro128++ (Blackman and Vigna).
_JUMPS_LEFT, _JUMPS_MADE = 4, 5
# Seen as float64: the time left, and the integral of the tilted exit rate less the original one.
_REMAINING, LOG_WEIGHT, _FIRST_GAIN = 3, 4, 5


class Tally(NamedTuple):
    """The rows that follow: each observable's sum of g; then, for each that has an h, its
    integral; and then each h itself, which the loop keeps up to date."""

    observables: int
    timed: int

    def gain(self, observable: int) -> int:
        return _FIRST_GAIN + observable

    def flow(self, timed: int) -> int:
        return _REMAINING + self.sums + timed

    @property
    def sums(self) -> int:
        """How many rows, from the time left on, a loop reports."""
        return 2 + self.observables + self.timed

    @property
    def rows(self) -> int:
        return self.flow(self.timed)


def start(
    clocks: Buffer, tally: Tally, lane: Any, seed: Buffer, clone: Any, jumps: Any, time: Any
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
        clocks[row * clocks.lanes + lane] = time if row == _REMAINING else 0.0


def report(made: Any, clocks: Buffer, tally: Tally, lane: Any, clone: Any) -> None:
    """Fill in a clone's ``Outcome``; with no lane, those of all lanes from that clone on."""

    def read(rows: Buffer, row: int) -> Number:
        return rows.row(row) if lane is None else rows[row * rows.lanes + lane]

    for place in range(tally.sums):
        made.sums[place * made.jumps.size + clone] = read(clocks, _REMAINING + place)
    made.jumps[clone] = read(clocks.view(np.int32), _JUMPS_MADE)


def add(clocks: Buffer, row: int, lane: Any, value: Number) -> None:
    """With no lane, a vector to all of them."""
    if lane is None:
        clocks.set_row(row, clocks.row(row) + value.to(FLOAT))
    else:
        clocks[row * clocks.lanes + lane] += value.to(FLOAT)


def _random_bits(clocks: Buffer) -> Number:
    state = clocks.view(np.int32)
    a, b, c, d = map(state.row, range(4))
    bits, c, d = rotate_left(a + d, 7) + a, c ^ a, d ^ b
    for row, word in enumerate((a ^ d, b ^ c, c ^ (b << 9), rotate_left(d, 11))):
        state.set_row(row, word)
    return bits


def uniform(clocks: Buffer, element: Any = FLOAT) -> Number:
    """From 0 to 1, with 52 random bits; in float32, with 62 that are then rounded."""
    high, low = _random_bits(clocks), _random_bits(clocks)
    if element == FLOAT_32:
        return multiply_add((low >> 1).to(element), 2.0**-31, (high >> 1).to(element)) * 2.0**-31
    bits = (high.to(INTEGER, signed=False) << 20) | (low >> 12).to(INTEGER, signed=False)
    return reinterpret(bits | _ONE) - 1


def below(clocks: Buffer, count: Number) -> Number:
    """From 0 to count - 1, for a count up to 64: the high word of count times 32 random bits."""
    bits = _random_bits(clocks)
    return ((bits >> 16) * count + (((bits & 0xFFFF) * count) >> 16)) >> 16


def exponential(clocks: Buffer, precision: np.dtype) -> Number:
    """With mean 1. A uniform draw is 2^e m with m near 1, and log m has a short series."""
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
    wait, remaining = (draw.to(rate.element) / rate).to(FLOAT), clocks.row(_REMAINING)
    counters = clocks.view(np.int32)
    left, made = counters.row(_JUMPS_LEFT), counters.row(_JUMPS_MADE)
    flows = {row - tally.timed: clocks.row(row) for row in map(tally.flow, range(tally.timed))}
    runs = (left > 0) & (0 * sum(flows.values(), rate + excess) == 0)
    jumps = runs & (wait < remaining)
    held = where(jumps, wait, where(runs, remaining, 0))
    counters.set_row(_JUMPS_LEFT, where(jumps, left - 1, 0))
    counters.set_row(_JUMPS_MADE, where(jumps, made + 1, made))
    clocks.set_row(_REMAINING, remaining - held)
    for row, flow in {LOG_WEIGHT: excess, **flows}.items():
        clocks.set_row(row, multiply_add(where(runs, flow, 0).to(FLOAT), held, clocks.row(row)))
    return jumps
