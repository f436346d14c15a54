"""Finding out whether the range of a number type changed what a function returns.

The function is evaluated again with each overflow, or each lost unit, moved towards the true value.
One that no result feels, as in the branch that ``where`` drops, then raises no alarm.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxclone._core.pytrees import Array, PyTree, Scalar, real
from jaxclone._core.tracing import jaxprs

_INTEGERS, _FLOATS = 1, 2
_GROWING = {
    *("add", "sub", "mul", "neg", "abs", "square", "integer_pow", "dot_general"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod"),
}
_CONTROL = ("scan", "while", "cond")


def three_ways(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The results on a new first axis: as they are, with signed integers that saturate in place of
    wrapping round, and with floats that do not lose a unit.

    One program computes all three, so that they differ in nothing else.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves = jax.tree.leaves(arguments)
    results = lax.map(lambda mode: _evaluate(program, leaves, mode), jnp.arange(3))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def saturating_if(flag: Array, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The first two of those ways, for a caller who runs one compiled program twice. That compiles
    much faster than a program that also compares them."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _evaluate(program, jax.tree.leaves(arguments), jnp.where(flag, _INTEGERS, 0))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(program: Any, arguments: list[Array], mode: Scalar) -> list[Array]:
    return jaxprs.evaluate(program, arguments, functools.partial(_apply, mode=mode))


def _apply(equation: JaxprEqn, operands: list[Array], mode: Scalar) -> list[Array]:
    primitive, params = equation.primitive, equation.params
    if (inner := jaxprs.called_by(equation)) is not None:
        is_sampler = primitive.name.endswith("jit") and any(map(jaxprs.is_key, operands))
        if not (is_sampler and params.get("name", "").startswith("_")):
            return _evaluate(inner, operands, mode)

    def plain() -> Any:
        return primitive.bind(*operands, **params)

    if primitive.name in _CONTROL:
        saturating = {name: _saturating(value) for name, value in params.items()}
        return lax.cond(mode == _INTEGERS, lambda: primitive.bind(*operands, **saturating), plain)
    if primitive.multiple_results:
        return plain()
    result, name = plain(), primitive.name
    if jaxprs.is_key(result):
        return [result]
    if name in ("scatter-add", "scatter_add"):
        zeros = jnp.zeros_like(result)
        name, operands = "add", [operands[0], primitive.bind(zeros, *operands[1:], **params)]
        primitive, params = lax.add_p, {}
    if jnp.issubdtype(result.dtype, jnp.signedinteger):
        truth = _estimate(name, primitive, params, operands, result)
        if truth is not None:
            limits = jnp.iinfo(result.dtype)
            wrapped = (mode == _INTEGERS) & (jnp.abs(truth - real(result)) > float(limits.max))
            most, least = np.array([limits.max, limits.min], result.dtype)
            result = jnp.where(wrapped, jnp.where(truth > 0, most, least), result)
    elif result.dtype.kind == "f" and (lost := _lost(name, operands, result)) is not None:
        nearer = jnp.nextafter(result, jnp.where(lost > 0, np.inf, -np.inf).astype(result.dtype))
        result = jnp.where((mode == _FLOATS) & (jnp.abs(lost) >= 0.25), nearer, result)
    return [result]


def _saturating(value: Any) -> Any:
    """A loop's body, or a tuple of branches, with the same signature."""
    if jaxprs.is_program(value):
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in value.in_avals]
        return jax.make_jaxpr(lambda *leaves: _evaluate(value, list(leaves), _INTEGERS))(*shapes)
    return tuple(map(_saturating, value)) if type(value) is tuple else value


def _estimate(name: str, primitive: Any, params: Any, operands: list[Array], result: Array) -> Any:
    """What an operation on integers should give, worked out in floats; None if it
    cannot overflow."""
    if not all(jnp.issubdtype(x.dtype, jnp.signedinteger) for x in operands):
        return None
    if name == "convert_element_type" and operands[0].dtype.itemsize > result.dtype.itemsize:
        return real(operands[0])
    if name == "shift_left":
        return real(operands[0]) * jnp.exp2(real(operands[1]))
    if name not in _GROWING:
        return None
    untyped = dict.fromkeys(params.keys() & {"preferred_element_type", "out_dtype"})
    return primitive.bind(*map(real, operands), **params | untyped)


def _lost(name: str, operands: list[Array], result: Array) -> Any:
    """What rounding took from a count, or from a sum if that is much of the smaller term."""
    if name == "convert_element_type" and operands[0].dtype in (np.int32, np.int64):
        return (operands[0] - result.astype(operands[0].dtype)).astype(result.dtype)
    if name not in ("add", "sub"):
        return None
    first, second = operands[0], operands[1] if name == "add" else -operands[1]
    ordered = jnp.abs(first) >= jnp.abs(second)
    large, small = jnp.where(ordered, first, second), jnp.where(ordered, second, first)
    lost = small - (result - large)
    return jnp.where(jnp.isfinite(result) & (16 * jnp.abs(lost) > jnp.abs(small)), lost, 0)
