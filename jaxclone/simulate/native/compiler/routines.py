"""Routines: Python functions that are traced into machine code, much as JAX traces into XLA's."""

import collections
import ctypes
import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from jaxclone._core.tracing.cache import cached
from jaxclone.simulate.native.compiler import buffers, handler, jobs, machine
from jaxclone.simulate.native.compiler.loops import function, give_back
from jaxclone.simulate.native.compiler.numbers import Number

#: The address of each routine that has been loaded, by its number.
_addresses: dict[int, int] = {}
_lock = threading.Lock()


class Call(NamedTuple):
    """What a routine's body is traced with."""

    job: Any  # None on a GPU
    worker: Number  # this thread's number in the job; on a GPU, that of its clone
    given: Any  # a named tuple of buffers
    made: Any
    counts: Any


class Routine(NamedTuple):
    """All that a routine is compiled for. Sizes are data, so models of all sizes share it.

    ``given`` and ``made`` are named tuples that hold each buffer's dtype. ``counts`` is whatever
    else the body needs to know while it is traced.
    """

    body: Callable[[Call], None]
    given: Any
    made: Any
    counts: Hashable = ()

    @property
    def name(self) -> str:
        body = f"{self.body.__module__}.{self.body.__qualname__}"
        return f"{body} {self[1:]} {buffers.CHECKS_BOUNDS}"

    @property
    def number(self) -> int:
        """Its number is the same in every process, so a program that holds it can be
        kept on disk."""
        return int.from_bytes(hashlib.sha256(self.name.encode()).digest()[:8]) >> 2 | 1 << 62

    def code(self) -> bytes:
        return cached(("machine code", self), lambda: machine.machine_code(self.name, self._build))

    def address(self) -> int:
        """Where its code lies. It is compiled and loaded when first asked for."""
        return cached(
            self, lambda: _addresses.get(self.number) or install(self.number, self.code())
        )

    def _build(self, module: ir.Module) -> None:
        with function(module, "routine", 2) as (job, worker):

            def named(dtypes: Any, word: int) -> Any:
                listed = jobs.get(job, word)
                return type(dtypes)(*(jobs.listed(listed, *each) for each in enumerate(dtypes)))

            given, made = named(self.given, jobs.GIVEN), named(self.made, jobs.MADE)
            self.body(Call(job, worker, given, made, self.counts))
            give_back(1)


def install(number: int, code: bytes) -> int:
    """Load a routine's machine code, unless it is there already, and return its address."""
    with _lock:
        if number not in _addresses:
            address = machine.load(code)("routine")
            handler.DIRECTORY.add(number, address)
            _addresses[number] = address
        return _addresses[number]


def named_buffers(fields: Sequence[str]) -> Any:
    """A type of named tuple, for a routine whose buffers are those of several others."""
    return collections.namedtuple("Buffers", fields)


def dtypes_of(arrays: Any) -> Any:
    """The same named tuple, with the dtype of each array."""
    return type(arrays)(*(np.dtype(each.dtype) for each in arrays))


def as_listed(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Contiguous arrays of the host, as a job lists them. They must outlive the list."""
    assert all(each.flags.c_contiguous for each in arrays)
    found = np.zeros((jobs.MOST_BUFFERS, 2), np.uint64)
    found[: len(arrays)] = [(each.ctypes.data, each.size) for each in arrays]
    return found


def run_on_the_host(body: Callable[[Call], None], given: Any, made: Any) -> None:
    """Run a routine on this thread alone, with named tuples of NumPy arrays.

    ``made`` changes in place.
    """
    address = Routine(body, dtypes_of(given), dtypes_of(made)).address()
    job, lists = np.zeros(jobs.JOB_WORDS, np.uint64), (as_listed(given), as_listed(made))
    job[[jobs.GIVEN, jobs.MADE]] = [each.ctypes.data for each in lists]
    if not ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(address)(job.ctypes.data, 0):
        raise IndexError("a native loop of jaxclone left its buffers")
