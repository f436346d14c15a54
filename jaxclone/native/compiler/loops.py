"""Loops that run at run time inside an ``inlined`` function, where Python's own are unrolled."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from numba.core import cgutils

from jaxclone.native.compiler.numbers import BUILDER, WIDTH, Number, number

_UNROLLED = 4


def each(start: Any, stop: Any, step: Any = 1) -> Iterator[Number]:
    """As ``range``. The body is traced once, so it can pass nothing on but in a ``Variable``."""
    bounds = (number(bound).code for bound in (start, stop, step))
    with cgutils.for_range_slice(BUILDER.get(), *bounds) as (index, _):
        yield Number(index)


def when(flag: Number) -> Any:
    """A ``with`` block that runs only if a scalar flag is set."""
    return BUILDER.get().if_then(flag.code)


def each_lane() -> Iterator[Number]:
    """Unrolled in full, it would run no faster and compile more slowly."""
    for first in each(0, WIDTH, _UNROLLED):
        yield from (first + n for n in range(_UNROLLED))


class Variable:
    """A number that keeps its ``value`` from one turn of a loop to the next."""

    def __init__(self, value: Any):
        self._cell = cgutils.alloca_once_value(BUILDER.get(), number(value).code)

    @property
    def value(self) -> Number:
        return Number(BUILDER.get().load(self._cell))

    @value.setter
    def value(self, value: Number) -> None:
        BUILDER.get().store(value.code, self._cell)


def fold(
    step: Callable[..., Sequence[Any]], stop: Any, start: Sequence[Any], first: Any = 0
) -> list[Number]:
    """``values = step(n, *values)`` for n in ``range(first, stop)``."""
    variables = list(map(Variable, start))
    for n in each(first, stop):
        values = step(n, *(variable.value for variable in variables))
        for variable, value in zip(variables, values, strict=True):
            variable.value = value
    return [variable.value for variable in variables]
