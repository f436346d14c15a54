"""Objects whose numbers are pytree leaves, so that changing them does not recompile."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

#: Arrays in any nest of tuples, dicts and registered classes. No static type can say that.
PyTree = Any
Array: TypeAlias = jax.Array
#: An array on a device or on the host.
Numbers: TypeAlias = Array | np.ndarray
#: One number, which may be traced.
Scalar: TypeAlias = float | Numbers
#: Whatever can be made into an array, as users may pass it or return it.
ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence["ArrayLike"]
#: An array in the shape that the user gave k. For a single k it is a NumPy scalar, which has the
#: same methods.
Shaped: TypeAlias = np.ndarray


class Node:
    """A pytree whose children are its attributes, except for those named in ``_static``."""

    _static: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = vars(self)
        names = tuple(sorted(name for name in fields if name not in self._static))
        static = tuple((name, fields[name]) for name in self._static if name in fields)
        return [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names], (names, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, static = structure
        node = object.__new__(cls)
        vars(node).update(zip(names, children, strict=True), **dict(static))
        return node

    def replace(self, **fields: Any) -> Self:
        """A copy with some attributes changed."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **fields)
        return node


class Formula(Node):
    """A function with bound arguments.

    Its ``parameters`` are leaves, so new values need no compiling.
    """

    _static = ("function", "fixed")

    def __init__(self, function: Callable[..., Any], /, *fixed: Any, **parameters: PyTree):
        self.function, self.fixed, self.parameters = function, fixed, parameters

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.fixed, *arguments, **self.parameters)


def real_dtype() -> np.dtype:
    """float32, or float64 when JAX has it switched on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def real(value: ArrayLike) -> Array:
    return jnp.asarray(value).astype(real_dtype())


def dot(left: ArrayLike, right: ArrayLike) -> Array:
    """Multiply matrices in full precision, which an accelerator would not do by default."""
    return jnp.matmul(real(left), real(right), precision=jax.lax.Precision.HIGHEST)


def like(template: PyTree, tree: PyTree) -> PyTree:
    """``tree`` with the element types of ``template``."""
    return jax.tree.map(lambda old, new: jnp.asarray(new).astype(old.dtype), template, tree)


def where(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def where_rows(chosen: Numbers, first: PyTree, second: PyTree) -> PyTree:
    """Take each row from the first tree where it is chosen, and else from the second,
    on the host."""
    return jax.tree.map(lambda a, b: np.where(chosen, a.T, b.T).T, first, second)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """The flag; under vmap, whether it is set anywhere in the batch.

    A loop on it runs for the whole batch together. On the flag itself, vmap would copy all that
    the loop carries at every turn.
    """
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flags)), False


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """``jax.tree.flatten``, whose own annotation type checkers cannot resolve."""
    return jax.tree.flatten(tree)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def flat(tree: PyTree) -> Array:
    """All the numbers of a tree, as one vector of reals."""
    return jnp.concatenate([real(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenated(trees: Iterable[PyTree]) -> PyTree:
    """Join trees along the first axis of their leaves, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def shapes_of(tree: PyTree) -> PyTree:
    def of(leaf: PyTree) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)

    return jax.tree.map(of, tree)


def length(tree: PyTree) -> int:
    return jax.tree.leaves(tree)[0].shape[0]


def to_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, tree)
