"""Jobs: the calls of routines that are under way, which idle threads may join.

A routine is a C function ``routine(job, worker)`` that returns 1 if it succeeded. Its job is a
record of 8-byte words. Two of those point to lists of buffers, in which each buffer is an address
followed by a number of elements.
"""

from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from llvmlite import ir

from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.loops import Variable, call, on_the_stack, when
from jaxclone.simulate.native.compiler.numbers import (
    BUILDER,
    INTEGER,
    WIDTH,
    Index,
    Number,
    Operand,
    number,
)

#: The words of a job. ``RUN`` is the address of the function that runs one, and ``FRAME`` that of
#: XLA's record of the call.
TAKEN, PRESENT, NEXT_TASK, NEXT_WORKER, FAILED, ROUTINE, WORKERS, GIVEN, MADE, FRAME, RUN = range(
    11
)
JOB_WORDS = 16
#: The length of every list of buffers.
MOST_BUFFERS = 48


def _at(address: Index, word: Index) -> ir.Value:
    return BUILDER.get().inttoptr(number(address + 8 * word).code, INTEGER.as_pointer())


def get(address: Index, word: Index) -> Number:
    return Number(BUILDER.get().load(_at(address, word), align=8))


def put(address: Index, word: Index, value: Operand) -> None:
    BUILDER.get().store(number(value).code, _at(address, word), align=8)


def atomically(operation: str, address: Index, word: Index, value: Operand) -> Number:
    """Apply "add" or "xchg" to a word that threads share. It returns what was there before."""
    place, value = _at(address, word), number(value).code
    return Number(BUILDER.get().atomic_rmw(operation, place, value, "seq_cst"))


def words_on_the_stack(count: int, values: Sequence[Operand] = ()) -> Number:
    """The address of that many words, of which the first hold the ``values``."""
    address = Number(BUILDER.get().ptrtoint(on_the_stack(ir.ArrayType(INTEGER, count)), INTEGER))
    for word, value in enumerate(values):
        put(address, word, value)
    return address


def buffer_at(address: Number, size: Index, dtype: DTypeLike) -> Buffer:
    return Buffer(_at(address, 0), number(size), np.dtype(dtype))


def listed(buffers: Number, place: Index, dtype: DTypeLike) -> Buffer:
    """The buffer in that place of a list."""
    return buffer_at(get(buffers, 2 * place), get(buffers, 2 * place + 1), dtype)


def next_task(job: Number) -> Number:
    """0, 1, 2, ..., each for just one of the job's threads."""
    return atomically("add", job, NEXT_TASK, 1)


def next_clone(job: Number, last: Number) -> Number:
    """The one after this thread's ``last``, at first -1. A task is a vector of them."""
    clone = Variable(last + 1)
    with when((last + 1) & (WIDTH - 1) == 0):
        clone.value = next_task(job) * WIDTH
    return clone.value


def run_another(
    job: Number, routine: Number, workers: Index, given: Number, made: Number
) -> Number:
    """From inside a job, run the routine at that address on up to that many threads."""
    return call(get(job, RUN), get(job, FRAME), routine, workers, given, made)
