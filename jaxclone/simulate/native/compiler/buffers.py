"""Flat buffers inside a traced routine, which can be read in vectors.

With JAXCLONE_BOUNDSCHECK=1 in the environment every access is checked, and a stray one fails the
call. That is for the tests.
"""

import dataclasses
import itertools
import os
from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from llvmlite import ir
from typing_extensions import TypeVar

from jaxclone.simulate.native.compiler.loops import give_back, on_the_stack, when
from jaxclone.simulate.native.compiler.machine import GPU
from jaxclone.simulate.native.compiler.numbers import (
    BUILDER,
    FLAG,
    FLOAT,
    INTEGER,
    WIDTH,
    Index,
    Number,
    Operand,
    full,
    number,
    stack,
)

CHECKS_BOUNDS = os.environ.get("JAXCLONE_BOUNDSCHECK") == "1"
_BYTE = ir.IntType(8)


def element_type(dtype: np.dtype) -> ir.Type:
    if dtype.kind == "f":
        return FLOAT if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(8 * dtype.itemsize)


def forget_reads() -> None:
    """Make LLVM read memory again, where a CPU would run out of registers to keep it in."""
    builder = BUILDER.get()
    if builder.module.triple != GPU:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    """A flat array. Whatever it stores is read as int64 or float64."""

    data: ir.Value  # an LLVM pointer
    size: Number
    dtype: np.dtype
    lanes: int = WIDTH  # the length of a row

    def _require(self, start: Number, needed: Index) -> None:
        """Fail unless that many elements are there, from this one on."""
        if CHECKS_BOUNDS:
            with when((start < 0) | (start + needed > self.size)):
                give_back(0)

    def _element_at(self, start: Index, needed: Index) -> ir.Value:
        """A pointer to the first of that many."""
        builder, start = BUILDER.get(), number(start)
        self._require(start, needed)
        typed = builder.bitcast(self.data, self.element.as_pointer())
        return builder.gep(typed, [start.code], True)

    def _pointer(self, start: Index, count: int) -> ir.Value:
        """A pointer to the element at ``start``, or to a vector of ``count`` from there."""
        first, vector = self._element_at(start, max(count, 1)), ir.VectorType(self.element, count)
        return BUILDER.get().bitcast(first, vector.as_pointer()) if count else first

    def _load(self, start: Index, count: int) -> Number:
        return Number(BUILDER.get().load(self._pointer(start, count), align=self.dtype.itemsize))

    def _store(self, start: Index, value: Number) -> None:
        place = self._pointer(start, value.count)
        BUILDER.get().store(value.code, place, align=self.dtype.itemsize)

    def read(self, start: Index, count: int = WIDTH, element: ir.Type | None = None) -> Number:
        wide = FLOAT if self.dtype.kind == "f" else INTEGER
        return self._load(start, count).to(element or wide, signed=self.dtype.kind != "u")

    @property
    def element(self) -> ir.Type:
        return element_type(self.dtype)

    def stored(self, start: Index, count: int = 0) -> Number:
        """Read in the type that it stores."""
        return self.read(start, count, self.element)

    def gather(self, places: Number) -> Number:
        """A vector of what it stores at each place."""
        return stack(
            [self.stored(places[n].to(INTEGER, signed=False)) for n in range(places.count)]
        )

    def __getitem__(self, index: Index) -> Number:
        return self.read(index, 0)

    def __setitem__(self, start: Index, value: Operand) -> None:
        """A vector goes to the elements from ``start`` on."""
        self._store(start, number(value, self.element).to(self.element))

    def scalars(self, count: int) -> list[Number]:
        return [self[index] for index in range(count)]

    def cleared(self) -> "Buffer":
        self._fill_bytes("llvm.memset", _BYTE(0))
        return self

    def copy_from(self, source: "Buffer") -> None:
        """Fill it from the start of another of the same type, which it does not overlap."""
        first = source._element_at(0, self.size)
        self._fill_bytes("llvm.memcpy", BUILDER.get().bitcast(first, _BYTE.as_pointer()))

    def _fill_bytes(self, intrinsic: str, source: ir.Value) -> None:
        builder, size = BUILDER.get(), (self.size * self.dtype.itemsize).code
        target = builder.bitcast(self.data, _BYTE.as_pointer())
        kinds = [target.type, *[source.type] * (intrinsic == "llvm.memcpy"), INTEGER]
        declared = builder.module.declare_intrinsic(intrinsic, kinds)
        builder.call(declared, [target, source, size, FLAG(0)])

    @property
    def address(self) -> Number:
        return Number(BUILDER.get().ptrtoint(self.data, INTEGER))

    def row(self, row: Index) -> Number:
        """Read a row of a buffer shaped (rows, lanes), in the type that it stores."""
        return self.stored(row * self.lanes, self.lanes)

    def set_row(self, row: Index, value: Operand) -> None:
        self[row * self.lanes] = value if number(value).count else full(value, self.lanes)

    def part(self, start: Index, size: Index) -> "Buffer":
        """``buffer[start : start + size]``"""
        return dataclasses.replace(self, data=self._element_at(start, size), size=number(size))

    def aligned(self) -> "Buffer":
        """The part from the first cache line that starts in it.

        A vector that spans two is slow to read.
        """
        skipped = ((0 - self.address) & 63) // self.dtype.itemsize
        return self.part(skipped, self.size - skipped)

    def split(self, rows: Sequence[Index]) -> list["Buffer"]:
        """Consecutive parts, with that many rows each."""
        sizes = [count * self.lanes for count in rows]
        return list(map(self.part, itertools.accumulate(sizes, initial=0), sizes))

    def share(self, worker: Index, rows: Sequence[Index], lanes: int = WIDTH) -> "Buffer":
        """One thread's part of the scratch that a ``Handle`` makes."""
        whole, size = dataclasses.replace(self, lanes=lanes), sum(rows) * lanes
        return whole.view(np.int64).aligned().part(worker * size, size)

    def view(self, dtype: DTypeLike) -> "Buffer":
        """The same bytes as another type. Without float64 on, JAX has no 64-bit arrays to pass."""
        dtype = np.dtype(dtype)
        size = self.size * self.dtype.itemsize // dtype.itemsize
        return dataclasses.replace(self, size=size, dtype=dtype)


#: What a named tuple of buffers holds. Inside a routine that is a ``Buffer``; outside, the same
#: tuple holds the arrays themselves, or their dtypes.
Held = TypeVar("Held", default=Buffer, covariant=True)


def temporary(size: int, dtype: DTypeLike, lanes: int = WIDTH) -> Buffer:
    """Room on the stack, which lasts until the routine returns."""
    room = on_the_stack(ir.ArrayType(element_type(np.dtype(dtype)), size))
    room.align = 64 if lanes > 1 else 16
    return Buffer(room, number(size), np.dtype(dtype), lanes)
