"""Flat buffers inside an ``inlined`` function.

As with Numba's arrays, every access is checked if NUMBA_BOUNDSCHECK=1. Unlike them, these never
test for a negative index, and can be read in vectors.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, config
from numba.core.registry import cpu_target

from jaxclone.native.compiler.numbers import (
    BUILDER,
    FLOAT,
    INTEGER,
    WIDTH,
    Number,
    full,
    number,
    stack,
)


def element_type(dtype: np.dtype) -> Any:
    if dtype.kind == "f":
        return FLOAT if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(8 * dtype.itemsize)


def forget_reads() -> None:
    """Make LLVM read memory again, where it would otherwise run out of registers to keep it in."""
    BUILDER.get().asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    """Whatever it stores is read as int64 or float64."""

    data: Any  # an LLVM pointer
    size: Number
    dtype: np.dtype
    lanes: int = WIDTH  # the length of a row

    def pointer(self, start: Any, count: int = 0) -> Any:
        """To the element at ``start``, or to a vector of ``count`` from there."""
        builder, start, element = BUILDER.get(), number(start), self.element
        if config.BOUNDSCHECK:  # type: ignore[attr-defined]
            for index in (start, start + max(count - 1, 0)):
                cgutils.do_boundscheck(
                    cpu_target.target_context, builder, index.code, self.size.code
                )
        first = builder.gep(builder.bitcast(self.data, element.as_pointer()), [start.code], True)
        return (
            builder.bitcast(first, ir.VectorType(element, count).as_pointer()) if count else first
        )

    def read(self, start: Any, count: int = WIDTH, element: Any = None) -> Number:
        stored = BUILDER.get().load(self.pointer(start, count), align=self.dtype.itemsize)
        wide = FLOAT if self.dtype.kind == "f" else INTEGER
        return Number(stored).to(element or wide, signed=self.dtype.kind != "u")

    @property
    def element(self) -> Any:
        return element_type(self.dtype)

    def stored(self, start: Any, count: int = 0) -> Number:
        """In the type that it stores."""
        return self.read(start, count, self.element)

    def gather(self, places: Number) -> Number:
        """A vector of what it stores at each place."""
        return stack(
            [self.stored(places[n].to(INTEGER, signed=False)) for n in range(places.count)]
        )

    def __getitem__(self, index: Any) -> Number:
        return self.read(index, 0)

    def __setitem__(self, start: Any, value: Any) -> None:
        """A vector goes to the elements from ``start`` on."""
        element = self.element
        value = number(value, element).to(element)
        BUILDER.get().store(value.code, self.pointer(start, value.count), align=self.dtype.itemsize)

    def scalars(self, count: int) -> list[Number]:
        return [self[index] for index in range(count)]

    def cleared(self) -> "Buffer":
        cgutils.memset(BUILDER.get(), self.data, (self.size * self.dtype.itemsize).code, 0)
        return self

    def row(self, row: Any) -> Number:
        """Of a buffer shaped (rows, lanes), in the type that it stores."""
        return self.stored(row * self.lanes, self.lanes)

    def set_row(self, row: Any, value: Any) -> None:
        self[row * self.lanes] = value if number(value).count else full(value, self.lanes)

    def part(self, start: Any, size: Any) -> "Buffer":
        """``buffer[start : start + size]``, which must not be empty."""
        self.pointer(start + size - 1)
        return Buffer(self.pointer(start), number(size), self.dtype, self.lanes)

    def aligned(self) -> "Buffer":
        """From the first cache line that starts in it. A vector that spans two is slow to read."""
        address = Number(BUILDER.get().ptrtoint(self.data, INTEGER))
        skipped = ((0 - address) & 63) // self.dtype.itemsize
        return self.part(skipped, self.size - skipped)

    def split(self, rows: Sequence[Any]) -> list["Buffer"]:
        """Consecutive parts, with that many rows each."""
        sizes = [count * self.lanes for count in rows]
        return list(map(self.part, itertools.accumulate(sizes, initial=0), sizes))

    def share(self, worker: Any, rows: Sequence[Any], lanes: int = WIDTH) -> "Buffer":
        """One thread's part of a buffer from ``bridge.scratch``."""
        whole, size = dataclasses.replace(self, lanes=lanes), sum(rows) * lanes
        return whole.view(np.int64).aligned().part(worker * size, size)

    def view(self, dtype: Any) -> "Buffer":
        """The same bytes as another type. Without float64 on, JAX has no 64-bit arrays to pass."""
        dtype = np.dtype(dtype)
        size = self.size * self.dtype.itemsize // dtype.itemsize
        return Buffer(self.data, size, dtype, self.lanes)
