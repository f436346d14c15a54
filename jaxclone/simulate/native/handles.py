"""A native loop with its tables, and the handle by which a compiled program finds them.

A *handle* is the address of a short record in the host's memory. It leads to the loop's machine
code, its tables and its room to work in. A program that takes a handle so knows nothing of the
model, and serves all models of all sizes.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxclone._core.cores import cores
from jaxclone._core.pytrees import Array, Node, real_dtype
from jaxclone.simulate.native.compiler import bridge, jobs
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.loops import each, give_back, when
from jaxclone.simulate.native.compiler.numbers import WIDTH, Index, Number
from jaxclone.simulate.native.compiler.routines import Call, Routine, as_listed, dtypes_of

#: The words of the record. The list of the loop's given buffers comes last.
_ROUTINE, _WORKERS, _SCRATCH, _SCRATCH_SIZE, _GIVEN = range(5)


class Orders(NamedTuple):
    """What every loop is given before its tables."""

    remaining: Any  # each clone's time
    seed: Any
    controls: Any  # for a loop in lanes: the number of the first clone, and the most jumps for any


class Code(NamedTuple):
    """The part of a loop that is not an array."""

    body: Callable[[Call], None]
    given: type  # a named tuple, which begins as ``Orders`` does
    made: Any  # a named tuple of dtypes, which ends with that of the scratch
    counts: Any
    scratch_rows: tuple[Index, ...]  # the vectors that each thread needs
    clones_a_task: int  # fewer are not worth waking a thread for
    lanes: int = WIDTH

    def scratch_words(self, workers: int) -> Any:
        """One more vector than the threads need leaves room to align the others."""
        return (workers * sum(self.scratch_rows) + 1) * self.lanes


class Loop(Node):
    """The loop for one k of one model. Its tables may be made in a trace, or on the host."""

    _static = ("code",)

    def __init__(self, code: Code, tables: Sequence[Any]):
        self.code, self.tables = code, tuple(tables)

    @property
    def routine(self) -> Routine:
        code, orders = self.code, (real_dtype(), np.dtype(np.uint32), np.dtype(np.int32))
        given = code.given(*orders, *(each.dtype for each in self.tables))
        return Routine(code.body, given, code.made, code.counts)

    def stopping(self) -> "Loop":
        """The same loop, in which each clone stops at bounds of its own; see ``clocks.Tally``."""
        counts = self.code.counts
        # A loop has at most two groups of lanes, each with its own clocks.
        rows = (*self.code.scratch_rows, 2 * counts.tally.observables)
        counts = counts._replace(tally=counts.tally._replace(stops=True))
        return Loop(self.code._replace(counts=counts, scratch_rows=rows), self.tables)


class Handle:
    """The address and the scratch of a loop, for one call at a time on that many clones.

    It must be kept until the call has ended.
    """

    def __init__(self, loop: Loop, clones: int, cores: int):
        code = loop.code
        workers = bridge.workers(clones // code.clones_a_task, cores)
        self._scratch = scratch = np.empty(code.scratch_words(workers), np.uint64).view(np.uint32)
        self._tables = list(map(np.ascontiguousarray, loop.tables))
        own = loop.routine.address(), workers, scratch.ctypes.data, scratch.size
        given = as_listed([scratch] * len(Orders._fields) + self._tables)
        self._record = np.append(np.array(own, np.uint64), given)
        self.address: int = self._record.ctypes.data


def run_loop(job: Number, handle: Number, orders: Orders, made: Sequence[Buffer]) -> None:
    """Inside a routine, run the loop of a handle. ``made`` has all its results but the scratch."""

    def words(buffers: Sequence[Buffer]) -> list[Number]:
        return [word for buffer in buffers for word in (buffer.address, buffer.size)]

    given = jobs.words_on_the_stack(2 * jobs.MOST_BUFFERS, words(orders))
    for word in each(2 * len(orders), 2 * jobs.MOST_BUFFERS):
        jobs.put(given, word, jobs.get(handle, word + _GIVEN))
    results = [*words(made), jobs.get(handle, _SCRATCH), jobs.get(handle, _SCRATCH_SIZE)]
    listed = jobs.words_on_the_stack(len(results), results)
    loop = jobs.get(handle, _ROUTINE), jobs.get(handle, _WORKERS)
    with when(jobs.run_another(job, *loop, given, listed) == 0):
        give_back(0)


class _Given(NamedTuple, Generic[Held]):
    handle: Held
    remaining: Held
    seed: Held
    controls: Held


def _pass_on(call: Call) -> None:
    handle, *orders = call.given
    run_loop(call.job, handle.view(np.int64)[0], Orders(*orders), call.made)


def call_loop(handle: Array, orders: Orders, made: bridge.Made) -> bridge.Made:
    """Run a loop from a JAX program. ``made`` is as for ``bridge.call``."""
    return bridge.call(_pass_on, _Given(handle, *orders), made, untyped=dtypes_of(made)._fields)


def call_directly(loop: Loop, orders: Orders, made: bridge.Made) -> bridge.Made:
    """Run a loop whose tables are arrays of the JAX program itself, and so need no handle."""
    code = loop.code
    tasks = len(orders.remaining) // code.clones_a_task
    room = bridge.room(int(code.scratch_words(bridge.workers(tasks, cores()))))
    given, results = code.given(*orders, *loop.tables), type(code.made)(*made, room)
    return type(made)(*bridge.call(code.body, given, results, tasks, code.counts)[:-1])
