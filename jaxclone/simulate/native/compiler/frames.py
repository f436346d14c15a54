"""What a *handler*, a function that XLA calls, reads from the *frame* that describes the call.

Fields are counted in 8-byte words of the structs in ``xla/ffi/api/c_api.h``, which JAX ships under
``jax.ffi.include_dir()``. That interface grows only at the ends of its structs, and XLA refuses a
handler that declares an old version. So ours declare that of the header.
"""

import ctypes
import pathlib
import re
from collections.abc import Callable, Sequence

import jax
import numpy as np
from llvmlite import ir

from jaxclone.simulate.native.compiler import jobs
from jaxclone.simulate.native.compiler.jobs import get, put
from jaxclone.simulate.native.compiler.loops import (
    Variable,
    call,
    each,
    fold,
    give_back,
    repeatedly,
    when,
)
from jaxclone.simulate.native.compiler.numbers import BUILDER, INTEGER, Number, Operand, where

_EXTENSION, API, CONTEXT = 1, 2, 3  # in XLA_FFI_CallFrame
ARGUMENT_COUNT, ARGUMENTS, RESULT_COUNT, RESULTS, ATTRIBUTES = 7, 9, 12, 14, 20
DATA, RANK, DIMENSIONS = 3, 4, 5  # in XLA_FFI_Buffer
_CREATE_ERROR, DESTROY_ERROR, GET_STREAM, SCHEDULE = 6, 8, 10, 17  # in XLA_FFI_Api
_METADATA, _INTERNAL_ERROR = 1, 13
_DIRECTORY_ROWS = 2**13


class Directory:
    """A hash table that leads a handler from a routine's number to what was loaded for it."""

    def __init__(self) -> None:
        self._rows = np.zeros((_DIRECTORY_ROWS, 2), np.int64)
        self.address: int = self._rows.ctypes.data

    def add(self, number: int, loaded: int) -> None:
        """The number is positive."""
        places = (number + np.arange(_DIRECTORY_ROWS)) % _DIRECTORY_ROWS
        # One row always stays empty, to end a search.
        place, _ = places[self._rows[places, 0] == 0][:2]
        self._rows[place, 1] = loaded
        self._rows[place, 0] = number

    @staticmethod
    def find(address: Number, number: Number) -> Number:
        """Look up a routine from inside a handler. It is 0 if nothing has been loaded."""
        place = Variable(number)
        with repeatedly() as go_on_if:
            row = address + 16 * (place.value & (_DIRECTORY_ROWS - 1))
            go_on_if(~(get(row, 0) == number) & (get(row, 0) > 0))
            place.value += 1
        return where(get(row, 0) == number, get(row, 1), 0)


def address_of(name: str) -> Number:
    builder = BUILDER.get()
    return Number(builder.ptrtoint(builder.module.get_global(name), INTEGER))


def add_links(module: ir.Module, count: int) -> None:
    """Machine code is kept on disk, so it holds no address. It finds those that it needs among its
    *links*, which are filled in after loading."""
    links = ir.GlobalVariable(module, ir.ArrayType(INTEGER, count), "links")
    links.initializer = links.value_type([1] * count)


def linked(word: int) -> Number:
    return get(address_of("links"), word)


def set_links(loaded: Callable[[str], int], links: Sequence[int]) -> None:
    (ctypes.c_uint64 * len(links)).from_address(loaded("links"))[:] = [*links]


def register(target: str, address: int, platform: str) -> None:
    handle = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address)
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handle), platform=platform)


def request(*fields: Operand) -> Number:
    """XLA's functions take a struct that has its size, an extension, and then their fields."""
    return jobs.words_on_the_stack(len(fields) + 2, [8 * len(fields) + 16, 0, *fields])


def ask_xla(frame: Number, function: int, struct: Number) -> Number:
    return call(get(get(frame, API), function), struct)


def fail(frame: Number, message: Number) -> None:
    give_back(ask_xla(frame, _CREATE_ERROR, request(message, _INTERNAL_ERROR)))


def installed_version() -> int:
    """The version of the installed header, as the word that a handler declares."""
    header = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    found = dict(re.findall(rb"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header.read_bytes()))
    # Another major version may move the fields, which are counted here for version 0.
    if found.get(b"MAJOR") != b"0" or b"MINOR" not in found:
        raise OSError(f"JAX {jax.__version__} has a foreign function interface that is too new")
    return int(found[b"MINOR"]) << 32


def return_if_asked_for_the_version(frame: Number) -> None:
    extension = get(frame, _EXTENSION)
    with when(~(extension == 0)), when(get(extension, 1) & 0xFFFFFFFF == _METADATA):
        put(get(extension, 3), 3, installed_version())
        give_back(0)


def buffers(headers: Number, first: int, count: Number) -> Number:
    """XLA's buffers from the ``first`` on, as a job lists them."""
    found = jobs.words_on_the_stack(2 * jobs.MOST_BUFFERS)
    for place in each(0, count - first):
        header = get(headers, place + first)

        def times_axis(axis: Number, size: Number, header: Number = header) -> list[Number]:
            return [size * get(get(header, DIMENSIONS), axis)]

        put(found, 2 * place, get(header, DATA))
        put(found, 2 * place + 1, fold(times_axis, get(header, RANK), [1])[0])
    return found
