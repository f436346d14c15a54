"""The function that XLA calls on a GPU. It launches a kernel on XLA's own stream, and returns.

The first operand has the clones on its last axis, and the populations on all others. The last
operand is also the first result. Operands lie in the GPU's memory, which the host cannot read, so
the kernel's number is an attribute of the call.
"""

import ctypes

import numpy as np
from llvmlite import ir

from jaxclone.simulate.native.compiler import frames, jobs, machine
from jaxclone.simulate.native.compiler.frames import linked
from jaxclone.simulate.native.compiler.jobs import get, put
from jaxclone.simulate.native.compiler.loops import call, each, function, give_back, when
from jaxclone.simulate.native.compiler.numbers import Number
from jaxclone.simulate.native.gpu import driver

TARGET = "jaxclone_kernel"
#: The threads of a block. Few, so that a small population still spreads over the card.
BLOCK = 64

_LINKS = _KERNELS, _LAUNCH, _NOT_LOADED, _NOT_LAUNCHED = range(4)
_ARRAY_DATA, _STREAM = 2, 3  # in XLA_FFI_Array, and in XLA_FFI_Stream_Get_Args
_DIGITS = 3
_kernels = frames.Directory()
_messages = [
    ctypes.create_string_buffer(b"a fused kernel of jaxclone was not loaded yet"),
    ctypes.create_string_buffer(
        b"000 is the CUDA error with which a fused kernel of jaxclone failed; pass loop='array'"
    ),
]


def _parameters(frame: Number) -> tuple[Number, Number, Number]:
    """The clones, the populations, and a list of the addresses of the kernel's parameters."""
    operands, results = get(frame, frames.ARGUMENTS), get(frame, frames.RESULTS)
    given, made = get(frame, frames.ARGUMENT_COUNT) - 1, get(frame, frames.RESULT_COUNT)
    lists = frames.buffers(operands, 0, given), frames.buffers(results, 0, made)
    first = get(operands, 0)
    clones = get(get(first, frames.DIMENSIONS), get(first, frames.RANK) - 1)
    populations = get(lists[0], 1) // clones
    parameters = jobs.words_on_the_stack(4 * jobs.MOST_BUFFERS)
    for listed, start, count in zip(lists, (0, given), (given, made), strict=True):
        for place in each(0, count):
            put(listed, 2 * place + 1, get(listed, 2 * place + 1) // populations)
            for word in range(2):
                put(parameters, 2 * (start + place) + word, listed + 8 * (2 * place + word))
    return clones, populations, parameters


def _handle(frame: Number) -> None:
    frames.return_if_asked_for_the_version(frame)
    number = get(get(get(get(frame, frames.ATTRIBUTES), 0), _ARRAY_DATA), 0)
    kernel = frames.Directory.find(linked(_KERNELS), number)
    with when(kernel == 0):
        frames.fail(frame, linked(_NOT_LOADED))
    asked = frames.request(get(frame, frames.CONTEXT), 0)
    error = frames.ask_xla(frame, frames.GET_STREAM, asked)
    with when(~(error == 0)):
        give_back(error)
    clones, populations, parameters = _parameters(frame)
    grid, block = ((clones + BLOCK - 1) // BLOCK, populations, 1), (BLOCK, 1, 1)
    launched = call(linked(_LAUNCH), kernel, *grid, *block, 0, get(asked, _STREAM), parameters, 0)
    status = launched & 0xFFFFFFFF
    with when(status == 0):
        give_back(0)
    digits = jobs.buffer_at(linked(_NOT_LAUNCHED), _DIGITS, np.uint8)
    for place in reversed(range(_DIGITS)):
        digits[place], status = ord("0") + status - status // 10 * 10, status // 10
    frames.fail(frame, linked(_NOT_LAUNCHED))


def _build(module: ir.Module) -> None:
    frames.add_links(module, len(_LINKS))
    with function(module, "handle", 1) as (frame,):
        _handle(frame)


def _link(launch: int) -> None:
    frames.set_links(_loaded, [_kernels.address, launch, *map(ctypes.addressof, _messages)])


def add(number: int, kernel: int) -> None:
    """Let programs launch the kernel that the driver has loaded."""
    _link(driver.address_of_launch())
    _kernels.add(number, kernel)


# Programs can be compiled without a driver.
_loaded = machine.load(machine.machine_code("launcher", _build))
_link(0)
HANDLER = _loaded("handle")
frames.register(TARGET, HANDLER, "CUDA")
