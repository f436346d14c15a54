"""Reading traced programs."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

_USERS = "<code of a user>"


def _walk(program: Any) -> Iterator[Any]:
    """Every equation and constant of a jaxpr and of those nested in it."""
    if isinstance(program, Jaxpr):
        yield from getattr(program, "consts", ())
        atoms = list(program.outvars)
        for equation in program.eqns:
            yield equation
            atoms += equation.invars
            yield from _walk(tuple(equation.params.values()))
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))
    elif hasattr(program, "consts"):  # Before JAX 0.11, a wrapper holds the constants.
        yield from program.consts
        yield from _walk(program.jaxpr)
    elif isinstance(program, tuple | list):
        for part in program:
            yield from _walk(part)


def digest(program: Any) -> str:
    """Equal for two traces only if they compute the same thing from the same constants."""
    state = hashlib.sha256(str(program).encode())
    for item in _walk(program):
        if hasattr(item, "primitive"):
            continue
        if isinstance(item, jax.Array) and jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        state.update(np.asarray(item).tobytes())
    return state.hexdigest()


def remembered(function: Callable[..., Any], tree: Any, *static: Any) -> Any:
    """``function(shapes of tree, *static)``, cached unless the tree holds a user's function.

    What a user's function captures may have changed since the last call.
    """
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
    compute = _remembered.__wrapped__ if _USERS in repr(outline(tree)) else _remembered
    return compute(function, structure, shapes, static, jnp.result_type(float))


@functools.lru_cache(256)
def _remembered(function: Any, structure: Any, shapes: Any, static: Any, precision: Any) -> Any:
    return function(structure.unflatten(shapes), *static)


def fingerprint(exercise: Callable[[Any], Any], tree: Any) -> str:
    """The digest of ``exercise(tree)``."""
    return remembered(_fingerprint, tree, exercise)


def _fingerprint(shapes: Any, exercise: Callable[[Any], Any]) -> str:
    return digest(jax.make_jaxpr(lambda tree: exercise(tree))(shapes))


def outline(tree: Any) -> Any:
    """A hashable form of a pytree's structure, in which all of a user's functions look alike."""

    def scrub(value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple(map(scrub, value))
        if not callable(value):
            return repr(value)
        name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '<')}"
        return name if name.startswith("jaxclone.") and "<" not in name else _USERS

    def walk(structure: Any) -> Any:
        kind, data = structure.node_data() or (None, None)
        # A user's subclass has methods, which may capture values too.
        foreign = kind and not kind.__module__.startswith(("jaxclone.", "builtins"))
        return kind, _USERS if foreign else "", scrub(data), tuple(map(walk, structure.children()))

    return walk(jax.tree.structure(tree))
