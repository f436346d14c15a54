"""A stand-in for NVIDIA's driver, with which a CPU passes for a GPU.

Its functions have the prototypes of ``cuda.h``. It compiles PTX into a host twin, as the real one
compiles it for a card. XLA calls jaxclone's real handler, through a shim that lends it a stream.
"""

import ctypes
import functools
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_int64, c_uint, c_void_p
from typing import NamedTuple

import numpy as np
from simulate.native.gpu.host_twin import Twin

from jaxclone.simulate.native.compiler import frames
from jaxclone.simulate.native.gpu import driver, launcher

INVALID_VALUE, NOT_FOUND = 1, 500
_STREAM = 0x5EED


class Launch(NamedTuple):
    grid: tuple
    parameters: list
    accesses: np.ndarray


_twins = [None]
_twin_of = functools.cache(Twin)


class Driver:
    """``failing`` has an error code for each function that is to fail."""

    def __init__(self):
        self.reset()
        handle, options = POINTER(c_void_p), (c_void_p, c_void_p, c_uint)
        for name, body, *arguments in (
            ("cuInit", lambda flags: flags, c_uint),
            ("cuDeviceGet", lambda device, ordinal: ordinal, POINTER(c_int), c_int),
            ("cuLibraryLoadData", self._load, handle, c_char_p, *options, *options),
            ("cuLibraryGetKernel", self._find, handle, c_void_p, c_char_p),
            ("cuKernelGetAttribute", lambda *_: 0, POINTER(c_int), c_int, c_void_p, c_int),
            ("cuLaunchKernel", self._launch, c_void_p, *[c_uint] * 7, *[c_void_p] * 3),
        ):
            setattr(self, name, CFUNCTYPE(c_int, *arguments)(self._answering(name, body)))

    def reset(self):
        self.failing, self.launches, self.most_accesses, self.errors = {}, [], 0, []

    def _answering(self, name, body):
        def answer(*arguments):
            try:
                return self.failing.get(name) or body(*arguments)
            except Exception as error:  # ctypes would print it, and return anything.
                self.errors.append(error)
                return INVALID_VALUE

        return answer

    def _load(self, library, text, *options):
        assert not any(options)
        _twins.append(_twin_of(text.decode()))
        library[0] = len(_twins) - 1
        return 0

    def _find(self, kernel, library, name):
        kernel[0] = library
        return 0 if name.decode() == _twins[library].name else NOT_FOUND

    def _launch(self, kernel, across, down, deep, block, *rest):
        *block_sides, shared, stream, parameters, extra = rest
        assert [deep, *block_sides, shared, stream, extra] == [1, 1, 1, 0, _STREAM, None]
        assert 0 < down < 2**16 and 0 < block <= 1024
        twin = _twins[kernel]
        values = [x[0] for x in (POINTER(c_int64) * twin.parameters).from_address(parameters)]
        status, accesses = twin.launch(parameters, across, down, block, self.most_accesses)
        self.launches.append(Launch((across, down, block), values, accesses))
        return status


def _copy_of_struct(address):
    """XLA's structs start with their size."""
    size = c_int64.from_address(address).value
    return (c_int64 * (size // 8)).from_buffer_copy(ctypes.string_at(address, size))


@CFUNCTYPE(c_int64, POINTER(c_int64))
def _lend_a_stream(request):
    assert request[0] == 32
    request[3] = _STREAM
    return 0


@CFUNCTYPE(c_int64, c_int64)
def _shim(address):
    frame = (c_int64 * (frames.ATTRIBUTES + 1)).from_buffer_copy(
        ctypes.string_at(address, 8 * (frames.ATTRIBUTES + 1))
    )
    if frame[frames.API]:
        api = _copy_of_struct(frame[frames.API])
        api[frames.GET_STREAM] = ctypes.cast(_lend_a_stream, c_void_p).value
        frame[frames.API] = ctypes.addressof(api)
    return CFUNCTYPE(c_int64, c_void_p)(launcher.HANDLER)(frame)


frames.register(launcher.TARGET, ctypes.cast(_shim, c_void_p).value, "cpu")
DRIVER = Driver()


def install(set_attribute=setattr):
    """A test passes that of its ``monkeypatch``."""
    DRIVER.reset()
    set_attribute(driver, "_library", lambda: DRIVER)
    set_attribute(driver, "PLATFORM", "cpu")
    return DRIVER
