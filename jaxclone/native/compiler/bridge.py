"""Calling a Numba loop from a JAX program."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numba import types

from jaxclone.base.cores import cores
from jaxclone.native.compiler.handler import LOOPS, handler
from jaxclone.native.compiler.inlining import Known, compile_c
from jaxclone.native.compiler.numbers import WIDTH

Made = TypeVar("Made", bound=tuple[Any, ...])

_TARGET = "jaxclone_loop"
#: Each loop that a program has asked for, with its signature; and those compiled so far.
_numbers: dict[Any, int] = {}
_compiled: list[Any] = []
_numbers_lock, _compiler_lock = threading.Lock(), threading.Lock()

jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler.ctypes), platform="cpu")


class Signature(NamedTuple):
    """What a loop is compiled for. Sizes are data, so models of all sizes share it."""

    given: Any  # the type and rank of each buffer
    made: Any
    counts: Any


def workers(tasks: int) -> int:
    """The most threads that a call with that many tasks may have."""
    return max(1, min(cores(), tasks // 2))


def wide(values: Any) -> np.ndarray:
    """64-bit integers as pairs of 32, which JAX always takes. The loop undoes it with ``view``."""
    return np.ascontiguousarray(values, np.uint64).view(np.uint32)


def room(numbers: int) -> jax.ShapeDtypeStruct:
    """A result with space for that many 64-bit numbers."""
    return jax.ShapeDtypeStruct((2 * numbers,), np.uint32)


def scratch(tasks: int, rows: Sequence[int], lanes: int = WIDTH) -> jax.ShapeDtypeStruct:
    """Room for each thread to have parts of that many vectors, and to align them."""
    return room((workers(tasks) * sum(rows) + 1) * lanes)


def call(
    loop: Callable[..., int], given: tuple[Any, ...], made: Made, tasks: int = 1, counts: Any = ()
) -> Made:
    """Run ``loop(job, worker, known)`` on up to ``workers(tasks)`` threads. It must return 1.

    ``given`` and ``made`` are named tuples, which the loop gets from ``handler.buffers``. A field
    of ``made`` is the shape of a result, or an array to change in place. The loop's inlined
    functions find ``counts`` in ``known.value``.
    """
    kept = [place for place, each in enumerate(made) if not isinstance(each, jax.ShapeDtypeStruct)]
    given = type(given)(*map(jnp.asarray, given))
    forms = (type(part)(*((x.dtype, x.ndim) for x in part)) for part in (given, made))
    with _numbers_lock:
        number = _numbers.setdefault((loop, Signature._make([*forms, counts])), len(_numbers))
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in made]
    aliases = dict(enumerate(kept, 1 + len(given)))
    function = jax.ffi.ffi_call(_TARGET, shapes, input_output_aliases=aliases)
    order = wide([number, workers(tasks), cores()])
    return type(made)(*function(order, *given, *(made[place] for place in kept)))


def compile_loops() -> None:
    """Those that ``call`` was traced with. It must end before their programs run."""
    with _compiler_lock:
        for (loop, signature), number in list(_numbers.items())[len(_compiled) :]:
            _compiled.append(compile_c(loop, types.int64, types.int64, Known(signature)))
            LOOPS[number] = _compiled[-1].address
