"""Mapping a function of one state over many clones, held on the last axis.

``jax.vmap`` moves the mapped axis to the front for many operations, and turns an indexed update
into a scatter. On a CPU both run element by element. In a tuned program this module maps the
traced function itself, keeping the clones last so that each fills one vector lane.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxclone.base import cpu
from jaxclone.base.trees import Array, PyTree

_MOST_MASKED_UPDATES = 8


class _Value(NamedTuple):
    array: Any
    mapped: bool

    @property
    def lanes(self) -> Array:
        """With a last axis, which has length 1 if all clones share the value."""
        return self.array if self.mapped else jnp.asarray(self.array)[..., None]


def over_lanes(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """``vmap`` over last axes. An output that all clones share may have a last axis of 1."""
    if not cpu.tuned():
        return jax.vmap(function, in_axes=-1, out_axes=-1)(*arguments)
    leaves = jax.tree.leaves(arguments)
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
    program, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*one)
    outputs = _evaluate(program, [_Value(leaf, True) for leaf in leaves], leaves[0].shape[-1])
    return jax.tree.unflatten(jax.tree.structure(shapes), [value.lanes for value in outputs])


def _evaluate(program: Any, inputs: list[_Value], width: int) -> list[_Value]:
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {v: _Value(c, False) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], width)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bind(equation: Any, *arrays: Any) -> list[Array]:
    primitive = equation.primitive
    outputs = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def _apply(equation: Any, inputs: list[_Value], width: int) -> list[_Value]:
    name, arrays = equation.primitive.name, [value.array for value in inputs]
    if not any(value.mapped for value in inputs):
        return [_Value(array, False) for array in _bind(equation, *arrays)]
    if name in ("optimization_barrier", "xla_metadata_value"):
        return inputs  # The marks of a stage, which is made anew around the mapped code.
    if name in ("jit", "custom_jvp_call"):
        inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        if not cpu.is_stage(inner):
            return _evaluate(inner, inputs, width)
        staged = cpu.stage(lambda: [value.lanes for value in _evaluate(inner, inputs, width)])
        return [_Value(jnp.broadcast_to(x, (*x.shape[:-1], width)), True) for x in staged]
    rule = _elementwise if name in cpu.ELEMENTWISE else _RULES.get(name)
    if rule is not None:
        output = rule(equation, inputs, (*equation.outvars[0].aval.shape, width))
        if output is not None:
            return [_Value(output, True)]
    axes = tuple(-1 if value.mapped else None for value in inputs)
    outputs = jax.vmap(functools.partial(_bind, equation), axes, -1)(*arrays)
    return [_Value(array, True) for array in outputs]


Shape = tuple[int, ...]


def _elementwise(equation: Any, inputs: list[_Value], shape: Shape) -> Array:
    return _bind(equation, *(jnp.broadcast_to(value.lanes, shape) for value in inputs))[0]


def _reshape(equation: Any, inputs: list[_Value], shape: Shape) -> Array | None:
    permutes = equation.primitive.name == "reshape" and equation.params["dimensions"] is not None
    return None if permutes else inputs[0].array.reshape(shape)


def _broadcast(equation: Any, inputs: list[_Value], shape: Shape) -> Array:
    axes = (*equation.params["broadcast_dimensions"], len(shape) - 1)
    return lax.broadcast_in_dim(inputs[0].array, shape, axes)


def _join(equation: Any, inputs: list[_Value], shape: Shape) -> Array:
    def whole(value: _Value) -> Array:
        return cpu.stage(
            lambda: jnp.broadcast_to(value.lanes, (*value.lanes.shape[:-1], shape[-1]))
        )

    # Alone, a concatenation is a block copy; fused, it is a branch on every element.
    parts = [whole(value) for value in inputs]
    if equation.primitive.name == "stack":
        return cpu.stage(lambda: jnp.stack(parts, equation.params["axis"]))
    return cpu.stage(lambda: jnp.concatenate(parts, equation.params["dimension"]))


def _elements(operand: _Value, indices: list[Array], width: int) -> Array:
    """``operand[indices]`` for each clone, with the indices clamped as XLA does."""
    sizes = operand.lanes.shape[:-1]
    flat: Any = 0
    for index, size in zip(indices, sizes, strict=True):
        flat = flat * size + jnp.clip(index.astype(jnp.int32), 0, size - 1)
    if operand.mapped:
        flat = flat * width + jnp.arange(width, dtype=jnp.int32)
    return jnp.ravel(operand.array).at[flat].get(mode="promise_in_bounds")


def _dynamic_slice(equation: Any, inputs: list[_Value], shape: Shape) -> Array | None:
    if math.prod(shape[:-1]) != 1 or len(inputs) == 1:
        return None
    return _elements(inputs[0], [start.lanes for start in inputs[1:]], shape[-1]).reshape(shape)


def _gather(equation: Any, inputs: list[_Value], shape: Shape) -> Array | None:
    (operand, indices), parameters = inputs, equation.params
    axes, rank = parameters["dimension_numbers"], operand.lanes.ndim - 1
    single = set(parameters["slice_sizes"]) == {1} and axes.start_index_map == tuple(range(rank))
    trailing = all(axis >= indices.lanes.ndim - 2 for axis in axes.offset_dims)
    fills = parameters["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not (single and trailing) or fills or axes.operand_batching_dims:
        return None
    if indices.mapped:
        columns = [indices.array[..., axis, :] for axis in range(rank)]
        return _elements(operand, columns, shape[-1]).reshape(shape)
    rows = tuple(jnp.asarray(indices.array)[..., axis] for axis in range(rank))
    return operand.array.at[rows].get(mode="clip", wrap_negative_indices=False).reshape(shape)


def _scatter(equation: Any, inputs: list[_Value], shape: Shape) -> Array | None:
    """A few single-element updates, as masked passes over the array."""
    axes, rank = equation.params["dimension_numbers"], len(shape) - 1
    operand, indices, updates = (value.lanes for value in inputs)
    count = math.prod(updates.shape[:-1])
    single = axes.inserted_window_dims == axes.scatter_dims_to_operand_dims == tuple(range(rank))
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
    if not single or clips or rank == 0 or not 0 < count <= _MOST_MASKED_UPDATES:
        return None
    adds = equation.primitive.name == "scatter-add"
    indices, updates = cpu.stage(
        lambda: (indices.reshape(count, rank, -1).astype(jnp.int32), updates.reshape(count, -1))
    )
    for index, update in zip(indices, updates, strict=True):
        hits = [lax.broadcasted_iota(jnp.int32, shape, axis) == index[axis] for axis in range(rank)]
        hit = functools.reduce(jnp.logical_and, hits)
        operand = jnp.where(hit, operand + update if adds else update, operand)
    return operand


_RULES: dict[str, Callable[[Any, list[_Value], Shape], Array | None]] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "concatenate": _join,
    "stack": _join,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
