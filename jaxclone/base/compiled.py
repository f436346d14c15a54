"""``jit`` for functions of a user's model, keyed by what the model computes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxclone.base import jaxprs
from jaxclone.base.trees import PyTree


@dataclasses.dataclass(frozen=True)
class _Structure:
    identity: Any
    definition: Any = dataclasses.field(compare=False)


class Traced:
    """A pytree with functions in it, and a digest of their trace.

    ``jit`` alone would compile again for a lambda that is written out again, and would not notice
    a change in what one captures.
    """

    def __init__(self, tree: Any):
        """The tree's ``parts()`` lists pairs of a subtree and a function that exercises it."""
        self.leaves, definition = jax.tree.flatten(tree)
        code = tuple(jaxprs.fingerprint(exercise, part) for part, exercise in tree.parts())
        self.structure = _Structure((jaxprs.outline(tree), code), definition)

    def call(self, function: Callable[..., Any], /, *arguments: PyTree, **static: Any) -> Any:
        """``function(tree, *arguments, **static)``, compiled."""
        return _run(function, self.structure, tuple(sorted(static.items())), self.leaves, arguments)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(function: Any, structure: _Structure, static: Any, leaves: Any, arguments: Any) -> Any:
    return function(structure.definition.unflatten(leaves), *arguments, **dict(static))
