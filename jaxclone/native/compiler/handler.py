"""The one function that XLA calls. It runs a loop on this thread and on XLA's idle ones.

Fields are counted in 8-byte words of the structs in ``xla/ffi/api/c_api.h``, which JAX ships under
``jax.ffi.include_dir()``. That interface grows only at the ends of its structs, and XLA refuses a
handler whose version it no longer serves.
"""

import ctypes
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from jaxclone.base.cores import RUNNING
from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.inlining import compile_c, inlined
from jaxclone.native.compiler.numbers import BUILDER, INTEGER, WIDTH, Number, number

_EXTENSION, _API, _CONTEXT, _ARGUMENTS, _RESULTS = 1, 2, 3, 9, 14  # in XLA_FFI_CallFrame
_DATA, _RANK, _DIMENSIONS = 3, 4, 5  # in XLA_FFI_Buffer
_CREATE_ERROR, _DESTROY_ERROR, _SCHEDULE = 6, 8, 17  # in XLA_FFI_Api
_METADATA, _VERSION_0_1, _INTERNAL_ERROR = 1, 1 << 32, 13

#: The address of each compiled ``loop(job, worker, known)``.
LOOPS = np.zeros(2**12, np.int64)
#: The fields of every call's first argument.
_LOOP, _MOST_WORKERS, _CORES = range(3)

# A job is a call that other threads may join. A thread can wake after its call has ended, so jobs
# live here for good, and one that finds a later call in the same place simply joins that.
_TAKEN, _PRESENT, _FRAME, _NEXT_TASK, _NEXT_WORKER, _FAILED = range(6)
_OPEN, _JOB_BYTES, _MOST_JOBS = 1 << 32, 128, 1024
_jobs = np.zeros(_MOST_JOBS * _JOB_BYTES // 8, np.int64)
_message = ctypes.create_string_buffer(
    b"a native loop of jaxclone was not compiled yet, or raised the error above"
)
_JOBS, _LOOPS, _RUNNING = (array.ctypes.data for array in (_jobs, LOOPS, RUNNING))
_MESSAGE = ctypes.addressof(_message)
if sys.platform == "win32":
    _GIVE_WAY = ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
else:
    _GIVE_WAY = ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value


def _at(address: Any, field: Any) -> Any:
    return BUILDER.get().inttoptr(number(address + 8 * field).code, INTEGER.as_pointer())


@inlined
def _get(address: Any, field: Any) -> Any:
    return Number(BUILDER.get().load_atomic(_at(address, field), "seq_cst", 8))


@inlined
def _add(address: Any, field: Any, value: Any) -> Any:
    """Atomically. It returns what was there before, as ``_set`` does."""
    return Number(
        BUILDER.get().atomic_rmw("add", _at(address, field), number(value).code, "seq_cst")
    )


@inlined
def _set(address: Any, field: Any, value: Any) -> Any:
    place = _at(address, field)
    return Number(BUILDER.get().atomic_rmw("xchg", place, number(value).code, "seq_cst"))


@inlined
def _call(function: Any, *arguments: Any) -> Any:
    builder, form = BUILDER.get(), ir.FunctionType(INTEGER, [INTEGER] * len(arguments))
    codes = [number(each).code for each in arguments]
    return Number(builder.call(builder.inttoptr(function.code, form.as_pointer()), codes))


@inlined
def _ask_xla(frame: Any, function: Any, *fields: Any) -> Any:
    """XLA's functions take a struct that has its size, an extension, and then their fields."""
    builder = BUILDER.get()
    words = [number(each).code for each in (8 * len(fields) + 16, 0, *fields)]
    struct = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
    return _call(_get(_get(frame, _API), function), Number(builder.ptrtoint(struct, INTEGER)))


@inlined
def _ordered(frame: Any, field: Any) -> Any:
    return _get(_get(_get(_get(frame, _ARGUMENTS), 0), _DATA), field)


def _buffer(header: Number, dtype: np.dtype, rank: int) -> Buffer:
    size = number(1)
    for axis in range(rank):
        size *= _get(_get(header, _DIMENSIONS), axis)
    return Buffer(_at(_get(header, _DATA), 0), size, dtype)


@inlined
def buffers(job: Any, known: Any) -> Any:
    """What a loop is given, and what it makes."""
    frame = _get(job, _FRAME)

    def named(forms: Any, field: int, first: int) -> Any:
        headers = _get(frame, field)
        return type(forms)(
            *(_buffer(_get(headers, n), *form) for n, form in enumerate(forms, first))
        )

    return named(known.value.given, _ARGUMENTS, 1), named(known.value.made, _RESULTS, 0)


@inlined
def next_task(job: Any) -> Any:
    """0, 1, 2, ..., each for just one of the job's threads."""
    return _add(job, _NEXT_TASK, 1)


@inlined
def next_clone(job: Any, last: Any) -> Any:
    """The one after this thread's ``last``, at first -1. A task is a vector of them."""
    place = cgutils.alloca_once_value(BUILDER.get(), (last + 1).code)
    with BUILDER.get().if_then(((last + 1) & (WIDTH - 1) == 0).code):
        BUILDER.get().store((next_task(job) * WIDTH).code, place)
    return Number(BUILDER.get().load(place))


def _work(job: int) -> int:
    if _add(job, _PRESENT, 1) >= _OPEN:
        frame, worker = _get(job, _FRAME), _add(job, _NEXT_WORKER, 1)
        if worker < _ordered(frame, _MOST_WORKERS):
            loop = _get(_LOOPS, _ordered(frame, _LOOP))
            _add(job, _FAILED, 1 - _call(loop, job, worker, 0) if loop else 1)
    return _add(job, _PRESENT, -1)


def _handle(frame: int) -> int:
    extension = _get(frame, _EXTENSION)
    if extension and _get(extension, 1) & 0xFFFFFFFF == _METADATA:
        _set(_get(extension, 3), 3, _VERSION_0_1)
        return 0
    job = _JOBS
    while _set(job, _TAKEN, 1):
        job = _JOBS + (job - _JOBS + _JOB_BYTES) % (_MOST_JOBS * _JOB_BYTES)
    _open(job, frame)
    workers, calls = 1, _get(_RUNNING, 0)
    while workers < _ordered(frame, _MOST_WORKERS) and workers * calls < _ordered(frame, _CORES):
        workers += 1
        error = _ask_xla(frame, _SCHEDULE, _get(frame, _CONTEXT), _WORK, job)
        if error:  # There is no pool, so this thread does it all.
            _ask_xla(frame, _DESTROY_ERROR, error)
    _call(_WORK, job)
    # Only threads that have joined are waited for, so a busy pool cannot cause a deadlock.
    _add(job, _PRESENT, -_OPEN)
    while _get(job, _PRESENT):
        _call(_GIVE_WAY)
    failed = _get(job, _FAILED)
    _set(job, _TAKEN, 0)
    return _ask_xla(frame, _CREATE_ERROR, _MESSAGE, _INTERNAL_ERROR) if failed else 0


@inlined
def _open(job: Any, frame: Any) -> None:
    _set(job, _FRAME, frame)
    for field in (_NEXT_TASK, _NEXT_WORKER, _FAILED):
        _set(job, field, 0)
    _add(job, _PRESENT, _OPEN)


_compiled_work = compile_c(_work, types.int64)
_WORK = _compiled_work.address
handler = compile_c(_handle, types.int64)
