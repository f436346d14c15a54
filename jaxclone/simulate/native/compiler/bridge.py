"""Calling a routine from a JAX program."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.cores import cores
from jaxclone.simulate.native.compiler import handler, jobs
from jaxclone.simulate.native.compiler.routines import Call, Routine, dtypes_of

Made = TypeVar("Made", bound=tuple[Any, ...])

_called: contextvars.ContextVar[set[Routine]] = contextvars.ContextVar("called")


def workers(tasks: int, cores: int) -> int:
    """The most threads that a call with that many tasks may have."""
    return max(1, min(cores, tasks // 2))


def wide(values: Sequence[int] | np.ndarray) -> np.ndarray:
    """64-bit integers as pairs of 32, which JAX always takes. A routine undoes it with ``view``."""
    return np.ascontiguousarray(values, np.uint64).view(np.uint32)


def room(numbers: int) -> jax.ShapeDtypeStruct:
    """A result with space for that many 64-bit numbers."""
    return jax.ShapeDtypeStruct((2 * numbers,), np.uint32)


@contextlib.contextmanager
def collecting() -> Iterator[set[Routine]]:
    """The routines that a trace calls. Each must be loaded before the program runs."""
    called: set[Routine] = set()
    token = _called.set(called)
    try:
        yield called
    finally:
        _called.reset(token)


def call(
    body: Callable[[Call], None],
    given: tuple[object, ...],
    made: Made,
    tasks: int = 1,
    counts: Hashable = (),
    untyped: Sequence[str] = (),
) -> Made:
    """Run ``body`` on up to as many threads as its ``tasks`` are worth.

    ``given`` and ``made`` are named tuples. A field of ``made`` is the shape of a result, or an
    array to change in place. The routine is not compiled for the types of the ``untyped`` results,
    so it may only pass them on.
    """
    kept = [place for place, each in enumerate(made) if not isinstance(each, jax.ShapeDtypeStruct)]
    given = type(given)(*map(jnp.asarray, given))
    assert max(len(given) + len(kept), len(made)) <= jobs.MOST_BUFFERS
    results = dtypes_of(made)._replace(**dict.fromkeys(untyped, np.dtype(np.uint8)))
    routine = Routine(body, dtypes_of(given), results, counts)
    _called.get(set()).add(routine)
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in made]
    aliases = dict(enumerate(kept, 1 + len(given)))
    function = jax.ffi.ffi_call(handler.TARGET, shapes, input_output_aliases=aliases)
    order = wide([routine.number, workers(tasks, cores())])
    return type(made)(*function(order, *given, *(made[place] for place in kept)))
