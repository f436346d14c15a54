"""The scratch of a GPU's thread, laid out so that neighbouring threads read neighbouring words.

A *warp* is 32 threads that run in step. Its scratch has the first 4-byte word of each thread, then
the second of each, and so on. A small part of fixed size goes on the thread's stack instead. The
GPU interleaves that in the same way, and LLVM keeps in registers what is indexed by constants.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from jaxclone.simulate.native.compiler.buffers import Buffer, temporary
from jaxclone.simulate.native.compiler.loops import each
from jaxclone.simulate.native.compiler.numbers import (
    BUILDER,
    INTEGER,
    INTEGER_32,
    Index,
    Number,
    halves,
    number,
    stack,
)

WARP = 32
#: The limit on a thread's stack, in rows of 8 bytes. It is small because the driver reserves that
#: much for all the threads that a card could hold.
_MOST_ON_THE_STACK = 128
#: LLVM would clear more than this many rows in a loop over single bytes.
_MOST_CLEARED_AT_ONCE = 12


def scratch_words(clones: int, rows: Sequence[Any]) -> int:
    """The words of scratch that one population needs."""
    return -(-clones // WARP) * WARP * 2 * sum(rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Interleaved(Buffer):
    """One thread's words, seen as a buffer without gaps. Its elements have 4 or 8 bytes."""

    @property
    def _words(self) -> int:
        return self.dtype.itemsize // 4

    def _element_at(self, start: Index, needed: Index) -> ir.Value:
        builder, start = BUILDER.get(), number(start)
        self._require(start, needed)
        words = builder.bitcast(self.data, INTEGER_32.as_pointer())
        return builder.gep(words, [(start * (self._words * WARP)).code], True)

    def _places(self, start: Index, count: int) -> list[ir.Value]:
        """Pointers to the words of that many elements."""
        first, words = self._element_at(start, count), range(count * self._words)
        return [BUILDER.get().gep(first, [INTEGER(WARP * word)], True) for word in words]

    def _load(self, start: Index, count: int) -> Number:
        builder = BUILDER.get()
        bits = [Number(builder.load(x, align=4)) for x in self._places(start, max(count, 1))]
        if self._words == 2:
            wide = [word.to(INTEGER, signed=False) for word in bits]
            bits = [low | (high << 32) for low, high in zip(wide[::2], wide[1::2], strict=True)]
        elements = [Number(builder.bitcast(each.code, self.element)) for each in bits]
        return stack(elements) if count else elements[0]

    def _store(self, start: Index, value: Number) -> None:
        builder, kind = BUILDER.get(), INTEGER if self._words == 2 else INTEGER_32
        elements = [value[lane] for lane in range(value.count)] or [value]
        bits = [Number(builder.bitcast(element.code, kind)) for element in elements]
        words = [half for each in bits for half in halves(each)] if self._words == 2 else bits
        for word, place in zip(words, self._places(start, len(elements)), strict=True):
            builder.store(word.code, place, align=4)

    def cleared(self) -> Buffer:
        return _cleared_word_by_word(self)


def _cleared_word_by_word(buffer: Buffer) -> Buffer:
    words = buffer.view(np.int32)
    for word in each(0, words.size):
        words[word] = 0
    return buffer


class Scratch(NamedTuple):
    """A population's scratch, with the methods by which a loop divides that of a CPU."""

    words: Buffer

    def share(self, thread: Number, rows: Sequence[Index], lanes: int) -> "_Share":
        assert lanes == 1
        size = 2 * WARP * sum(rows)
        of_the_warp = self.words.part(thread // WARP * size, size)
        first = of_the_warp.part(thread & (WARP - 1), 0).data
        return _Share(Interleaved(first, number(sum(rows)), np.dtype(np.int64), 1))


class _Share(NamedTuple):
    own: Interleaved

    def cleared(self) -> "_Share":
        """Each part is cleared once it is known where that lies."""
        return self

    def split(self, rows: Sequence[Index]) -> list[Buffer]:
        def placed(part: Buffer, count: Index) -> Buffer:
            if isinstance(count, Number) or count > _MOST_ON_THE_STACK:
                return part.cleared()
            room = temporary(count, np.int64, 1)
            return room.cleared() if count <= _MOST_CLEARED_AT_ONCE else _cleared_word_by_word(room)

        return list(map(placed, self.own.split(rows), rows))
