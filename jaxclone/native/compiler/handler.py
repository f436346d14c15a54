"""The one function that XLA calls. It runs a routine on this thread and on XLA's idle ones.

Fields are counted in 8-byte words of the structs in ``xla/ffi/api/c_api.h``, which JAX ships under
``jax.ffi.include_dir()``. That interface grows only at the ends of its structs, and XLA refuses a
handler whose version it no longer serves.
"""

import ctypes
import sys
from typing import Any

import jax
import numpy as np
from llvmlite import ir

from jaxclone.base.cores import RUNNING, cores
from jaxclone.native.compiler import jobs, machine
from jaxclone.native.compiler.jobs import atomically, get, put
from jaxclone.native.compiler.loops import (
    Variable,
    call,
    each,
    fold,
    function,
    give_back,
    repeatedly,
    when,
)
from jaxclone.native.compiler.numbers import BUILDER, INTEGER, Number, where

TARGET = "jaxclone_routine"

_EXTENSION, _API, _CONTEXT = 1, 2, 3  # in XLA_FFI_CallFrame
_ARGUMENT_COUNT, _ARGUMENTS, _RESULT_COUNT, _RESULTS = 7, 9, 12, 14
_DATA, _RANK, _DIMENSIONS = 3, 4, 5  # in XLA_FFI_Buffer
_CREATE_ERROR, _DESTROY_ERROR, _SCHEDULE = 6, 8, 17  # in XLA_FFI_Api
_METADATA, _VERSION_0_1, _INTERNAL_ERROR = 1, 1 << 32, 13

#: The words of every call's first argument.
_NUMBER, _MOST_WORKERS = range(2)
#: Machine code is kept on disk, so it holds no address. It finds these in a list that is filled in
#: after loading.
_JOBS, _ROUTINES, _RUNNING, _CORES, _MESSAGE, _GIVE_WAY = range(6)

# A thread can wake after its call has ended, so jobs live here for good. One that finds a later
# call in the same place simply joins that.
_OPEN, _MOST_JOBS, _MOST_ROUTINES = 1 << 32, 1024, 2**13
_jobs = np.zeros((_MOST_JOBS, jobs.JOB_WORDS), np.int64)
#: A hash table of each loaded routine's number and address.
_routines = np.zeros((_MOST_ROUTINES, 2), np.int64)
_message = ctypes.create_string_buffer(
    b"a native loop of jaxclone was not compiled yet, or left its buffers"
)


def _address(name: str) -> Number:
    builder = BUILDER.get()
    return Number(builder.ptrtoint(builder.module.get_global(name), INTEGER))


def _linked(word: int) -> Number:
    return get(_address("links"), word)


def _ask_xla(frame: Number, function: int, *fields: Any) -> Number:
    """XLA's functions take a struct that has its size, an extension, and then their fields."""
    struct = jobs.words_on_the_stack(len(fields) + 2, [8 * len(fields) + 16, 0, *fields])
    return call(get(get(frame, _API), function), struct)


def _work(job: Number) -> None:
    with when(atomically("add", job, jobs.PRESENT, 1) >= _OPEN):
        worker = atomically("add", job, jobs.NEXT_WORKER, 1)
        with when(worker < get(job, jobs.WORKERS)):
            atomically("add", job, jobs.FAILED, 1 - call(get(job, jobs.ROUTINE), job, worker))
    give_back(atomically("add", job, jobs.PRESENT, -1))


def _run(frame: Number, routine: Number, workers: Number, given: Number, made: Number) -> None:
    place = Variable(0)
    with repeatedly() as go_on_if:
        job = _linked(_JOBS) + 8 * jobs.JOB_WORDS * place.value
        go_on_if(atomically("xchg", job, jobs.TAKEN, 1) > 0)
        place.value = (place.value + 1) & (_MOST_JOBS - 1)
    words = 0, 0, 0, routine, workers, given, made, frame, _address("run")
    for word, value in enumerate(words, jobs.NEXT_TASK):
        put(job, word, value)
    atomically("add", job, jobs.PRESENT, _OPEN)
    calls = atomically("add", _linked(_RUNNING), 0, 0)
    for present in each(1, workers):
        with when(present * calls < _linked(_CORES)):
            error = _ask_xla(frame, _SCHEDULE, get(frame, _CONTEXT), _address("work"), job)
            with when(~(error == 0)):  # There is no pool, so this thread does it all.
                _ask_xla(frame, _DESTROY_ERROR, error)
    call(_address("work"), job)
    # Only threads that have joined are waited for, so a busy pool cannot cause a deadlock.
    atomically("add", job, jobs.PRESENT, -_OPEN)
    with repeatedly() as go_on_if:
        go_on_if(atomically("add", job, jobs.PRESENT, 0) > 0)
        call(_linked(_GIVE_WAY))
    failed = get(job, jobs.FAILED)
    atomically("xchg", job, jobs.TAKEN, 0)
    give_back(where(failed > 0, 0, 1))


def _buffers(headers: Number, first: int, count: Number) -> Number:
    """XLA's buffers from the ``first`` on, as a job lists them."""
    found = jobs.words_on_the_stack(2 * jobs.MOST_BUFFERS)
    for place in each(0, count - first):
        header = get(headers, place + first)

        def times_axis(axis: Number, size: Number, header: Number = header) -> list[Number]:
            return [size * get(get(header, _DIMENSIONS), axis)]

        put(found, 2 * place, get(header, _DATA))
        put(found, 2 * place + 1, fold(times_axis, get(header, _RANK), [1])[0])
    return found


def _routine_numbered(number: Number) -> Number:
    """Its address, or 0 if it has not been loaded."""
    place = Variable(number)
    with repeatedly() as go_on_if:
        row = _linked(_ROUTINES) + 16 * (place.value & (_MOST_ROUTINES - 1))
        go_on_if(~(get(row, 0) == number) & (get(row, 0) > 0))
        place.value += 1
    return where(get(row, 0) == number, get(row, 1), 0)


def _handle(frame: Number) -> None:
    extension = get(frame, _EXTENSION)
    with when(~(extension == 0)), when(get(extension, 1) & 0xFFFFFFFF == _METADATA):
        put(get(extension, 3), 3, _VERSION_0_1)
        give_back(0)
    order = get(get(get(frame, _ARGUMENTS), 0), _DATA)
    routine = _routine_numbered(get(order, _NUMBER))
    given = _buffers(get(frame, _ARGUMENTS), 1, get(frame, _ARGUMENT_COUNT))
    made = _buffers(get(frame, _RESULTS), 0, get(frame, _RESULT_COUNT))
    with when(~(routine == 0)):
        succeeded = call(_address("run"), frame, routine, get(order, _MOST_WORKERS), given, made)
        with when(succeeded > 0):
            give_back(0)
    give_back(_ask_xla(frame, _CREATE_ERROR, _linked(_MESSAGE), _INTERNAL_ERROR))


def _build(module: ir.Module) -> None:
    links = ir.GlobalVariable(module, ir.ArrayType(INTEGER, 6), "links")
    links.initializer = links.value_type([1] * 6)
    for name, body, count in (("work", _work, 1), ("run", _run, 5), ("handle", _handle, 1)):
        with function(module, name, count) as arguments:
            body(*arguments)  # type: ignore[operator]


def list_routine(number: int, address: int) -> None:
    """Let calls find a routine by its number, which is positive."""
    places = (number + np.arange(_MOST_ROUTINES)) % _MOST_ROUTINES
    # One row always stays empty, to end a search.
    place, _ = places[_routines[places, 0] == 0][:2]
    _routines[place, 1] = address
    _routines[place, 0] = number


def _register() -> None:
    address_of = machine.load(machine.machine_code("handler", _build))
    if sys.platform == "win32":
        give_way = ctypes.windll.kernel32.SwitchToThread
    else:
        give_way = ctypes.CDLL(None).sched_yield
    (ctypes.c_uint64 * 6).from_address(address_of("links"))[:] = [
        *(array.ctypes.data for array in (_jobs, _routines, RUNNING)),
        cores(),
        ctypes.addressof(_message),
        ctypes.cast(give_way, ctypes.c_void_p).value or 0,
    ]
    handle = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address_of("handle"))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handle), platform="cpu")


_register()
