"""A native loop as a kernel: its PTX, and its launch from a JAX program.

The kernel is the CPU's own loop, traced with one lane. Its grid has a row for each population, and
in that a thread for each clone. For each buffer it gets an address, and the elements that one
population has there. So sizes are data here too, and models of all sizes share a kernel.
"""

import functools
import threading

import jax
import numpy as np
from llvmlite import ir

from jaxclone.simulate.native.compiler import bridge, machine
from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.loops import each, function, give_back, when
from jaxclone.simulate.native.compiler.numbers import BUILDER, INTEGER, INTEGER_32, Number
from jaxclone.simulate.native.compiler.routines import Call, Routine
from jaxclone.simulate.native.gpu import driver, launcher
from jaxclone.simulate.native.gpu.thread_memory import Scratch, scratch_words
from jaxclone.simulate.native.handles import Loop, Orders

NAME = "advance"
_BYTES = ir.IntType(8).as_pointer()
#: The PTX of each kernel that has been loaded, by its number. The driver may read it later.
_loaded: dict[int, bytes] = {}
_lock = threading.Lock()


def _intrinsic(name: str, result: ir.Type) -> ir.Value:
    builder, form = BUILDER.get(), ir.FunctionType(result, [])
    return builder.call(ir.Function(builder.module, form, f"llvm.{name}"), [])


def _in_the_grid(register: str) -> Number:
    return Number(_intrinsic(f"nvvm.read.ptx.sreg.{register}", INTEGER_32)).to(INTEGER, False)


def _one_thread(routine: Routine, arguments: list[Number]) -> None:
    clone = _in_the_grid("ctaid.x") * launcher.BLOCK + _in_the_grid("tid.x")
    population = _in_the_grid("ctaid.y")

    def share(address: Number, size: Number, dtype: np.dtype) -> Buffer:
        so_far = Buffer(address.code, (population + 1) * size, dtype)
        return so_far.part(population * size, size)

    found = list(map(share, arguments[::2], arguments[1::2], [*routine.given, *routine.made]))
    given = routine.given._make(found[: len(routine.given)])
    made = routine.made._make([*found[len(given) : -1], Scratch(found[-1])])
    clones = given.remaining.size
    with when(clone >= clones):
        give_back(1)
    # A population that has ended idles while the others go on, so that must cost little.
    with when(given.remaining.stored(clone) == 0):
        made.jumps[clone] = 0
        for place in each(clone, made.sums.size, clones):
            made.sums[place] = 0.0
        give_back(1)
    routine.body(Call(None, clone, given, made, routine.counts))
    give_back(1)


def _build(routine: Routine, module: ir.Module) -> None:
    kinds = [_BYTES, INTEGER] * (len(routine.given) + len(routine.made))
    with function(module, "thread", kinds) as arguments:
        _one_thread(routine, arguments)
    thread = module.get_global("thread")
    thread.linkage = "internal"
    thread.attributes.add("alwaysinline")
    with function(module, NAME, kinds, ir.VoidType()) as arguments:
        builder = BUILDER.get()
        builder.function.calling_convention = "ptx_kernel"
        # No result overlaps a table, so a thread need not read the tables again after each write.
        for address in arguments[::2]:
            address.code.add_attribute("noalias")
        with when(Number(builder.call(thread, [x.code for x in arguments])) == 0):
            _intrinsic("trap", ir.VoidType())
        builder.ret_void()


def ptx(routine: Routine) -> bytes:
    return machine.machine_code(routine.name, functools.partial(_build, routine), for_gpus=True)


def load(routine: Routine) -> None:
    """Load the kernel, which must be done before a program launches it.

    It may raise a ``DriverError``.
    """
    with _lock:
        if routine.number not in _loaded:
            text = ptx(routine)
            launcher.add(routine.number, driver.load(text, NAME))
            _loaded[routine.number] = text


def launch(loop: Loop, orders: Orders, made: bridge.Made) -> bridge.Made:
    """Do as ``handles.call_loop`` does, for tables on the GPU.

    Under ``vmap`` it is still one launch.
    """
    words = scratch_words(orders.remaining.size, loop.code.scratch_rows)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in made]
    shapes.append(jax.ShapeDtypeStruct((words,), np.uint32))
    given = *orders, *loop.tables, made[0]
    in_place = {len(given) - 1: 0}
    call = jax.ffi.ffi_call(
        launcher.TARGET, shapes, input_output_aliases=in_place, vmap_method="broadcast_all"
    )
    return type(made)(*call(*given, kernel=bridge.wide([loop.routine.number]))[:-1])
