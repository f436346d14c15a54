"""Making a user's ``jax.random`` draws fast on a CPU.

JAX's generator is there a loop that passes over all clones five times and copies them in between.
That is most of the time of a simple chain. Written out, the same generator gives the same bits in
one pass.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree
from jaxclone._core.tracing import jaxprs


def with_generator_written_out(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, which can no longer be differentiated by rules of its own."""

    def rewritten(*arguments: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxprs.evaluate(program, jax.tree.leaves(arguments), _apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    primitive = equation.primitive
    if (inner := jaxprs.called_by(equation)) is not None:
        return jaxprs.evaluate(inner, operands, _apply)
    if primitive.name == "random_bits" and (bits := _bits(operands[0], equation)) is not None:
        return [bits]
    results = primitive.bind(*operands, **equation.params)
    return results if primitive.multiple_results else [results]


def _bits(key: Array, equation: Any) -> Array | None:
    """The bits of a draw of whole words from one key of the default kind; None for any
    other draw."""
    shape, dtype = equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype
    is_usual = key.dtype == streams.example_key().dtype and key.shape == ()
    if not (is_usual and dtype.itemsize >= 4 and jax.config.values["jax_threefry_partitionable"]):
        return None
    places = jax.numpy.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    high, low = streams.threefry(jax.random.key_data(key), np.uint32(0), places)
    return high ^ low if dtype.itemsize == 4 else high.astype(dtype) << 32 | low.astype(dtype)
