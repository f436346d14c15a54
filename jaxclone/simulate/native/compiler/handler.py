"""The function that XLA calls on a CPU. It runs a routine on this thread and on XLA's idle ones."""

import ctypes
import sys

import numpy as np
from llvmlite import ir

from jaxclone._core.cores import RUNNING, cores
from jaxclone.simulate.native.compiler import frames, jobs, machine
from jaxclone.simulate.native.compiler.frames import address_of, ask_xla, linked, request
from jaxclone.simulate.native.compiler.jobs import atomically, get, put
from jaxclone.simulate.native.compiler.loops import (
    Variable,
    call,
    each,
    function,
    give_back,
    repeatedly,
    when,
)
from jaxclone.simulate.native.compiler.numbers import Index, Number, where

TARGET = "jaxclone_routine"

#: The words of every call's first argument.
_NUMBER, _MOST_WORKERS = range(2)
_LINKS = _JOBS, _ROUTINES, _RUNNING, _CORES, _MESSAGE, _GIVE_WAY = range(6)

# A thread can wake after its call has ended, so jobs live here for good. One that finds a later
# call in the same place simply joins that.
_OPEN, _MOST_JOBS = 1 << 32, 1024
_jobs = np.zeros((_MOST_JOBS, jobs.JOB_WORDS), np.int64)
#: The address of each routine that has been loaded.
DIRECTORY = frames.Directory()
_message = ctypes.create_string_buffer(
    b"a native loop of jaxclone was not compiled yet, or left its buffers"
)


def _work(job: Number) -> None:
    with when(atomically("add", job, jobs.PRESENT, 1) >= _OPEN):
        worker = atomically("add", job, jobs.NEXT_WORKER, 1)
        with when(worker < get(job, jobs.WORKERS)):
            atomically("add", job, jobs.FAILED, 1 - call(get(job, jobs.ROUTINE), job, worker))
    give_back(atomically("add", job, jobs.PRESENT, -1))


def _run(frame: Number, routine: Number, workers: Number, given: Number, made: Number) -> None:
    place = Variable(0)
    with repeatedly() as go_on_if:
        job = linked(_JOBS) + 8 * jobs.JOB_WORDS * place.value
        go_on_if(atomically("xchg", job, jobs.TAKEN, 1) > 0)
        place.value = (place.value + 1) & (_MOST_JOBS - 1)
    words: list[Index] = [0, 0, 0, routine, workers, given, made, frame, address_of("run")]
    for word, value in enumerate(words, jobs.NEXT_TASK):
        put(job, word, value)
    atomically("add", job, jobs.PRESENT, _OPEN)
    calls = atomically("add", linked(_RUNNING), 0, 0)
    for present in each(1, workers):
        with when(present * calls < linked(_CORES)):
            task = request(get(frame, frames.CONTEXT), address_of("work"), job)
            error = ask_xla(frame, frames.SCHEDULE, task)
            with when(~(error == 0)):  # There is no pool, so this thread does it all.
                ask_xla(frame, frames.DESTROY_ERROR, request(error))
    call(address_of("work"), job)
    # Only threads that have joined are waited for, so a busy pool cannot cause a deadlock.
    atomically("add", job, jobs.PRESENT, -_OPEN)
    with repeatedly() as go_on_if:
        go_on_if(atomically("add", job, jobs.PRESENT, 0) > 0)
        call(linked(_GIVE_WAY))
    failed = get(job, jobs.FAILED)
    atomically("xchg", job, jobs.TAKEN, 0)
    give_back(where(failed > 0, 0, 1))


def _handle(frame: Number) -> None:
    frames.return_if_asked_for_the_version(frame)
    arguments = get(frame, frames.ARGUMENTS)
    order = get(get(arguments, 0), frames.DATA)
    routine = frames.Directory.find(linked(_ROUTINES), get(order, _NUMBER))
    given = frames.buffers(arguments, 1, get(frame, frames.ARGUMENT_COUNT))
    made = frames.buffers(get(frame, frames.RESULTS), 0, get(frame, frames.RESULT_COUNT))
    with when(~(routine == 0)):
        succeeded = call(address_of("run"), frame, routine, get(order, _MOST_WORKERS), given, made)
        with when(succeeded > 0):
            give_back(0)
    frames.fail(frame, linked(_MESSAGE))


def _build(module: ir.Module) -> None:
    frames.add_links(module, len(_LINKS))
    for name, body, count in (("work", _work, 1), ("run", _run, 5), ("handle", _handle, 1)):
        with function(module, name, count) as arguments:
            body(*arguments)


def _register() -> None:
    loaded = machine.load(machine.machine_code("handler", _build))
    if sys.platform == "win32":
        give_way = ctypes.windll.kernel32.SwitchToThread
    else:
        give_way = ctypes.CDLL(None).sched_yield
    places = _jobs.ctypes.data, DIRECTORY.address, RUNNING.ctypes.data
    others = cores(), ctypes.addressof(_message), ctypes.cast(give_way, ctypes.c_void_p).value or 0
    frames.set_links(loaded, [*places, *others])
    frames.register(TARGET, loaded("handle"), "cpu")


_register()
