"""Choosing an event by its rate, in stages of a few rates each.

Rounding changes an event's chance only in proportion, however rare it is. In float64, one draw
serves all stages: each goes on with the fraction of the chosen rate at which the draw fell. Narrow
clocks have no float64. They draw anew for each choice between two sums, and give the smaller sum
the draws near 0, where a float32 is finest.
"""

from collections.abc import Sequence

from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.loops import Variable
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    FLOAT_32,
    INTEGER_32,
    Number,
    full,
    where,
)


def pairwise_sum(parts: Sequence[Number]) -> Number:
    half = len(parts) // 2
    return pairwise_sum(parts[:half]) + pairwise_sum(parts[half:]) if half else parts[0]


def choose(rates: Sequence[Number], fraction: Number) -> tuple[Number, Number, Number]:
    """The place where a fraction of the rates' sum falls, how far into its rate, and that rate.

    A rate of zero is never taken, whatever the rounding. With NaN about the first may be, which
    always exists.
    """
    rates = [rate.to(FLOAT) for rate in rates]
    target, place = fraction * pairwise_sum(rates), full(0, rates[0].count).to(INTEGER_32)
    while half := len(rates) // 2:
        left, right = rates[:half], rates[half:]
        turns = (target >= pairwise_sum(left)) & (pairwise_sum(right) > 0)
        place = where(turns, place + half, place)
        target = where(turns, target - pairwise_sum(left), target)
        rates = [where(turns, b, a) for a, b in zip(left, right, strict=True)]
    return place, target, rates[0]


def takes_the_second(narrow_clocks: Buffer, first: Number, second: Number) -> Number:
    """Choose between two rates by a new draw. It keeps the promises of ``choose``."""
    target = clocks.uniform(narrow_clocks, FLOAT_32) * (first + second)
    return where(first < second, target >= first, target < second)


class Descent:
    """The stages of one choice, for all lanes. Each chooses within what the last one chose."""

    def __init__(self, lanes_clocks: Buffer):
        self._clocks = lanes_clocks
        if not clocks.are_narrow(lanes_clocks):
            #: How far into the rate that was last chosen the draw fell.
            self.remainder = Variable(clocks.uniform(lanes_clocks))
            self._chosen = Variable(full(1.0, lanes_clocks.lanes))

    def choose(self, rates: Sequence[Number]) -> Number:
        """The place of one of the rates, whose number is a power of two."""
        if not clocks.are_narrow(self._clocks):
            fraction = self.remainder.value / self._chosen.value
            place, self.remainder.value, self._chosen.value = choose(rates, fraction)
            return place
        place = full(0, 1).to(INTEGER_32)
        while half := len(rates) // 2:
            left, right = rates[:half], rates[half:]
            turns = takes_the_second(self._clocks, pairwise_sum(left), pairwise_sum(right))
            place = where(turns, place + half, place)
            rates = [where(turns, b, a) for a, b in zip(left, right, strict=True)]
        return place
