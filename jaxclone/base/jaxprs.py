"""Reading traced programs."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def _walk(program: Any) -> Iterator[Any]:
    """Every equation and constant of a jaxpr and of those nested in it."""
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
        yield from _walk(program.jaxpr)
    elif isinstance(program, Jaxpr):
        atoms = list(program.outvars)
        for equation in program.eqns:
            yield equation
            atoms += equation.invars
            yield from _walk(tuple(equation.params.values()))
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    elif isinstance(program, tuple | list):
        for part in program:
            yield from _walk(part)


def primitives(program: ClosedJaxpr) -> set[str]:
    return {item.primitive.name for item in _walk(program) if hasattr(item, "primitive")}


def digest(program: ClosedJaxpr) -> str:
    """Equal for two traces only if they compute the same thing from the same constants."""
    state = hashlib.sha256(str(program).encode())
    for item in _walk(program):
        if hasattr(item, "primitive"):
            continue
        if isinstance(item, jax.Array) and jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        state.update(np.asarray(item).tobytes())
    return state.hexdigest()


def outline(tree: Any) -> Any:
    """A hashable form of a pytree's structure, in which all functions look alike."""

    def scrub(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple(map(scrub, value))
        return "function" if callable(value) else repr(value)

    def walk(structure: Any) -> Any:
        kind, data = structure.node_data() or (None, None)
        return kind, scrub(data), tuple(map(walk, structure.children()))

    return walk(jax.tree.structure(tree))
