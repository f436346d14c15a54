"""Each clone's own random numbers and waiting times, in a buffer shaped (rows, lanes)."""

import functools
import math
from typing import Any

import numpy as np

from jaxclone.base.streams import LOG_SERIES
from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.inlining import inlined
from jaxclone.native.compiler.loops import each
from jaxclone.native.compiler.numbers import (
    FLOAT,
    FLOAT_32,
    INTEGER,
    Number,
    as_floats,
    halves,
    lowest_bit,
    multiply_add,
    reinterpret,
    rotate_left,
    where,
)

_GOLDEN, _MIX_1, _MIX_2 = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_ONE, _ROOT_HALF = np.array([1.0, math.sqrt(0.5)]).view(np.int64).tolist()
_ONE_32, _ROOT_HALF_32 = np.array([1.0, math.sqrt(0.5)], np.float32).view(np.int32).tolist()
# log((1 + s) / (1 - s)) / s in powers of s^2, for |s| < 0.172: a Chebyshev fit, good to 1e-15.
_FINE_SERIES = (
    0.1662177229394117,
    0.18140190819025917,
    0.2222286256143434,
    0.28571424132342615,
    0.4000000001124854,
    0.6666666666666201,
    2.0,
)

# Seen as int32, the first four rows are the state of xoshiro128++ (Blackman and Vigna).
_JUMPS_LEFT = 4
# Seen as float64.
_REMAINING, _LOG_WEIGHT, _OCCUPATION, ROWS = range(3, 7)
#: What a loop reports: the time left, the integral of the tilted exit rate less the original one,
#: and the integral of the sum of the values.
SUMS = _REMAINING, _LOG_WEIGHT, _OCCUPATION


def start(clocks: Buffer, lane: Any, seed: Buffer, clone: Any, jumps: Any, time: Any) -> None:
    """The draws depend on the seed and the clone's number alone, through SplitMix64."""
    words: list[Number] = []
    for number in range(2):
        bits = (2 * clone + number) * _GOLDEN + seed.view(np.int64)[0]
        bits = (bits ^ (bits >> 30)) * _MIX_1
        bits = (bits ^ (bits >> 27)) * _MIX_2
        words += halves(bits ^ (bits >> 31))
    for row, word in enumerate([*words, jumps]):
        clocks.view(np.int32)[row * clocks.lanes + lane] = word
    for row, value in zip(SUMS, (time, 0.0, 0.0), strict=True):
        clocks[row * clocks.lanes + lane] = value


def report(
    made: Any, clocks: Buffer, fired: Buffer, lane: Any, clone: Any, clones: Any, rules: Any
) -> None:
    """Fill in a clone's ``Outcome``. ``fired`` is shaped (rules, lanes), and starts afresh."""
    for place, row in enumerate(SUMS):
        made.sums[place * clones + clone] = clocks[row * clocks.lanes + lane]
    for rule in each(0, rules):
        made.fired[rule * clones + clone] = fired[rule * clocks.lanes + lane]
        fired[rule * clocks.lanes + lane] = 0


@inlined
def lowest_lane(lanes: Any) -> tuple[Any, Any]:
    """Of a set of lanes as bits; and the rest of them."""
    return lowest_bit(lanes), lanes & (lanes - 1)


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


def _polynomial(coefficients: Any, x: Number) -> Number:
    return functools.reduce(lambda total, term: multiply_add(total, x, term), coefficients)


def exponential(clocks: Buffer, precision: np.dtype) -> Number:
    """With mean 1. A uniform draw is 2^e m with m near 1, and log m has a short series."""
    if precision == np.float32:
        draw = (_random_bits(clocks) >> 1).to(FLOAT_32) + 0.5
        bits = reinterpret(draw) + (_ONE_32 - _ROOT_HALF_32)
        x = reinterpret((bits & (2**23 - 1)) + _ROOT_HALF_32) - 1
        return (158 - (bits >> 23)).to(FLOAT_32) * math.log(2) - x * _polynomial(LOG_SERIES, x)
    bits = reinterpret(1 - uniform(clocks)) + (_ONE - _ROOT_HALF)
    mantissa = reinterpret((bits & (2**52 - 1)) + _ROOT_HALF)
    s = (1 - mantissa) / (1 + mantissa)
    return (1023 - as_floats(bits >> 52)) * math.log(2) + s * _polynomial(_FINE_SERIES, s * s)


def tick(clocks: Buffer, draw: Number, rate: Number, excess: Number, total: Any) -> Number:
    """Wait for the next jump, by an exponential ``draw``, or the end. Returns which lanes jump.

    A lane whose rate or excess is not finite stands still, with its time left. ``total`` is the sum
    of the values, or None.
    """
    wait, remaining = (draw.to(rate.element) / rate).to(FLOAT), clocks.row(_REMAINING)
    left = clocks.view(np.int32).row(_JUMPS_LEFT)
    runs = (left > 0) & (0 * (rate + excess) == 0)
    jumps = runs & (wait < remaining)
    held = where(jumps, wait, where(runs, remaining, 0))
    clocks.view(np.int32).set_row(_JUMPS_LEFT, where(jumps, left - 1, 0))
    clocks.set_row(_REMAINING, remaining - held)
    for row, flow in ((_LOG_WEIGHT, where(runs, excess, 0)), (_OCCUPATION, total)):
        if flow is not None:
            clocks.set_row(row, multiply_add(flow.to(FLOAT), held, clocks.row(row)))
    return jumps
