"""How far a condition is from holding, read off the comparisons of which it is made.

For ``x < 1`` that is x - 1. A diffusion needs it to tell whether it crossed an edge between two
steps, and a native loop to tell when to stop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.tracing import jaxprs

_COMPARISONS: dict[str, Callable[[Array], Array]] = {
    **dict.fromkeys(("lt", "le"), jnp.positive),
    **dict.fromkeys(("gt", "ge"), jnp.negative),
    "eq": jnp.abs,
}
_REARRANGING = ("squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "slice")


def distance_to_true(condition: Callable[[PyTree], Array], argument: PyTree) -> Array | None:
    """A number that is at most 0 where the condition holds, and at least 0 elsewhere.

    It is None unless the condition is comparisons that are joined by and, or and not.
    """
    # Each truth value is kept beside its distance, so that no other array takes its id.
    known: dict[int, tuple[Array, Array]] = {}

    def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        primitive, inner = equation.primitive, jaxprs.called_by(equation)
        if inner is not None:
            return jaxprs.evaluate(inner, operands, apply)
        result = primitive.bind(*operands, **equation.params)
        if primitive.multiple_results:
            return result
        distances = [known[id(each)][1] for each in operands if id(each) in known]
        if primitive.name in _COMPARISONS and not distances:
            gap = real(operands[0]) - real(operands[1])
            known[id(result)] = result, _COMPARISONS[primitive.name](gap)
        elif 0 < len(distances) == len(operands):
            joined = _joined(equation, distances)
            if joined is not None:
                known[id(result)] = result, joined
        return [result]

    (truth,) = jaxprs.evaluate(
        jax.make_jaxpr(condition)(argument), jax.tree.leaves(argument), apply
    )
    return known[id(truth)][1] if id(truth) in known else None


def _joined(equation: JaxprEqn, distances: list[Array]) -> Array | None:
    name, axes = equation.primitive.name, equation.params.get("axes", 0)
    if name == "not":
        return -distances[0]
    if name in _REARRANGING:
        return equation.primitive.bind(*distances, **equation.params)
    each: Any = distances[0]
    if name in ("and", "or"):
        each = jnp.stack(jnp.broadcast_arrays(*distances))
    if name in ("or", "reduce_or"):
        return each.min(axes)
    if name in ("and", "reduce_and"):
        # As a sum, the distance from an empty system stays linear in its counts.
        return jnp.maximum(each, 0).sum(axes) + jnp.minimum(each.max(axes), 0)
    return None
