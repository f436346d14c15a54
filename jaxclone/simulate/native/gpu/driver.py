"""The few functions that jaxclone needs of NVIDIA's driver. They came with CUDA 12."""

import ctypes
import functools
from typing import Any

#: What JAX calls the devices that take the kernels.
PLATFORM = "gpu"
_LIBRARY = "libcuda.so.1"
_MOST_THREADS_A_BLOCK = 0  # an attribute of a kernel


class DriverError(RuntimeError):
    """The driver is missing, too old, or refused something."""


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(_LIBRARY)


def _function(name: str) -> Any:
    try:
        return getattr(_library(), name)
    except (OSError, AttributeError) as error:
        raise DriverError(str(error)) from error


def _call(name: str, *arguments: object) -> None:
    if status := _function(name)(*arguments):
        raise DriverError(f"{name} gave the CUDA error {status}")


def trouble() -> str | None:
    """Why no kernel can be loaded, if that is so."""
    try:
        _function("cuLibraryLoadData")
        _call("cuInit", 0)
    except DriverError as error:
        return str(error)
    return None


def load(ptx: bytes, name: str) -> int:
    """The handle of the kernel of that name. It belongs to no context, so it serves every GPU."""
    library, kernel, no_options = ctypes.c_void_p(), ctypes.c_void_p(), (None, None, 0)
    device, threads = ctypes.c_int(), ctypes.c_int()
    _call("cuLibraryLoadData", ctypes.byref(library), ptx, *no_options, *no_options)
    _call("cuLibraryGetKernel", ctypes.byref(kernel), library, name.encode())
    # The driver may put off compiling until a device needs the kernel. A failure should come now,
    # while the array program can still take over.
    _call("cuDeviceGet", ctypes.byref(device), 0)
    _call("cuKernelGetAttribute", ctypes.byref(threads), _MOST_THREADS_A_BLOCK, kernel, device)
    return kernel.value or 0


def address_of_launch() -> int:
    return ctypes.cast(_function("cuLaunchKernel"), ctypes.c_void_p).value or 0
