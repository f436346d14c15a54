"""Loops that run at run time inside an ``inlined`` function, where Python's own are unrolled."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from numba.core import cgutils

from jaxclone.native.compiler.numbers import BUILDER, WIDTH, Number, number

_UNROLLED = 4


def each(start: Any, stop: Any, step: Any = 1) -> Iterator[Number]:
    """As ``range``. The body is traced once, so it can pass nothing on but through memory."""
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


def fold(
    step: Callable[..., Sequence[Any]], stop: Any, start: Sequence[Any], first: Any = 0
) -> list[Number]:
    """``values = step(n, *values)`` for n in ``range(first, stop)``."""
    builder = BUILDER.get()
    cells = [cgutils.alloca_once_value(builder, number(value).code) for value in start]
    for n in each(first, stop):
        values = step(n, *(Number(builder.load(cell)) for cell in cells))
        for value, cell in zip(values, cells, strict=True):
            builder.store(value.code, cell)
    return [Number(builder.load(cell)) for cell in cells]
