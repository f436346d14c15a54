"""Passes over all the clones of a population, in a traced routine."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from llvmlite import ir

from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.loops import Variable, each
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    INTEGER,
    WIDTH,
    Number,
    Operand,
    full,
    maximum,
    number,
    sum_of_lanes,
)


class Stretch(NamedTuple):
    """Consecutive clones that fill a vector."""

    start: Number
    width: int

    def of(self, buffer: Buffer) -> Number:
        """These clones' entries, in the type that the buffer stores."""
        return buffer.stored(self.start, self.width)


def stretches(count: Number) -> Iterator[Stretch]:
    """Go through all the clones: in whole vectors, and then one by one.

    The loop's body is traced twice.
    """
    whole = count & -WIDTH
    yield from (Stretch(start, WIDTH) for start in each(0, whole, WIDTH))
    yield from (Stretch(start, 1) for start in each(whole, count))


class _Reduction:
    def __init__(self, start: Operand, combine: Callable[[Number, Number], Number]):
        self._combine = combine
        self._parts = {width: Variable(full(start, width)) for width in (WIDTH, 1)}

    def add(self, values: Number) -> None:
        part = self._parts[values.count]
        part.value = self._combine(part.value, values)


class Sum(_Reduction):
    """The sum of the vectors of a pass.

    It is kept in 64 bits, so that no population is too large.
    """

    def __init__(self, zero: float = 0.0):
        element = FLOAT if isinstance(zero, float) else INTEGER
        super().__init__(zero, lambda total, values: total + values.to(element, signed=False))

    @property
    def value(self) -> Number:
        return sum_of_lanes(self._parts[WIDTH].value) + self._parts[1].value[0]


class Largest(_Reduction):
    """The largest entry of the vectors of a pass, or ``least`` if that is larger.

    It ignores NaN.
    """

    def __init__(self, least: Operand, element: ir.Type):
        super().__init__(number(least, element), maximum)

    @property
    def value(self) -> Number:
        values = self._parts[WIDTH].value
        while half := values.count // 2:
            values = maximum(values[:half], values[half:])
        return maximum(values[0], self._parts[1].value[0])


def fill(buffer: Buffer, value: Operand) -> None:
    for stretch in stretches(buffer.size):
        buffer[stretch.start] = full(number(value, buffer.element), stretch.width)


def number_in_order(buffer: Buffer) -> None:
    """Fill it with 0, 1, 2 and so on."""
    for clone in each(0, buffer.size):
        buffer[clone] = clone
