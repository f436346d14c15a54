"""Arguments that have one number for each coordinate of a state, such as a noise or a mass."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, PyTree, flat, flatten, is_traced, real


def broadcast(state: PyTree, given: PyTree) -> Array | None:
    """A flat vector from one number, or from values that broadcast to the state; else None."""
    leaves, structure = flatten(state)
    sizes = [int(np.prod(np.shape(leaf))) for leaf in leaves]
    if structure == jax.tree.structure(given):
        parts = jax.tree.leaves(given)
    elif jax.tree_util.all_leaves([given]) and jnp.ndim(given) == 0:
        parts = [given] * len(leaves)
    elif jax.tree_util.all_leaves([given]) and jnp.shape(given) == (sum(sizes),):
        return real(given)
    else:
        return None
    if len(leaves) == 1 and jnp.size(parts[0]) == sizes[0] == 1:
        return flat(parts)
    try:
        return flat([jnp.broadcast_to(a, np.shape(b)) for a, b in zip(parts, leaves, strict=True)])
    except ValueError:
        return None


def along(name: str, given: PyTree, state: PyTree) -> Array:
    """The same vector for the argument ``name``, which must fit."""
    if (found := broadcast(state, given)) is None:
        raise ValueError(
            f"{name} has shape {jax.tree.map(jnp.shape, given)}, and the state "
            f"{jax.tree.map(np.shape, state)}; pass a number, or one for each coordinate."
        )
    return found


def _each_array(given: PyTree, read_one: Callable[[ArrayLike], ArrayLike]) -> PyTree:
    """A list or a tuple of numbers is one array; a dict or a record has one for each field."""

    def is_array(part: PyTree) -> bool:
        plain = part is None or type(part) in (list, tuple)
        return plain and not any(np.ndim(x) for x in jax.tree.leaves(part))

    return jax.tree.map(
        lambda part: real(part) if is_traced(part) else read_one(part),
        given,
        is_leaf=lambda part: type(part) is list or is_array(part),
    )


def read(name: str, given: PyTree, least: float = -np.inf) -> PyTree:
    """Finite numbers of at least ``least``. Tracers pass."""

    def read_one(value: ArrayLike) -> np.ndarray:
        if (numbers := checks.finite_array(name, value)).min() < least:
            wanted = "above 0" if least else "of at least 0"
            raise ValueError(f"{name}={value!r} is not allowed; pass numbers {wanted}.")
        return numbers

    return _each_array(given, read_one)


def read_wrap(given: PyTree) -> PyTree:
    def read_one(value: ArrayLike) -> np.ndarray:
        lengths = np.asarray(value)
        if lengths.dtype.kind not in "iuf" or not (lengths.size and np.all(lengths > 0)):
            raise ValueError(
                f"wrap={value!r} is not allowed; pass lengths above 0, with inf for a coordinate "
                "that does not repeat."
            )
        return lengths.astype(np.float64)

    return _each_array(given, read_one)
