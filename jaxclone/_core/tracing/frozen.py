"""Functions that keep the values which they captured, for results to hold.

No trace may outlive its call: while one lives, JAX reuses its copy of a captured NumPy array. So a
result holds its functions with constants of its own.
"""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import settings
from jaxclone._core.pytrees import Node, PyTree, real_dtype
from jaxclone._core.tracing import jaxprs
from jaxclone._core.tracing.identity import Identity, cached_by_shape, trace
from jaxclone._core.tracing.user_functions import GivenFunction


@dataclasses.dataclass(frozen=True)
class _Code:
    identity: Identity
    jaxpr: Any = dataclasses.field(compare=False)
    constants: list[Any] = dataclasses.field(compare=False)
    arguments: PyTree = dataclasses.field(compare=False)
    results: Any = dataclasses.field(compare=False)
    precision: np.dtype = dataclasses.field(compare=False)


class Frozen(Node):
    """A trace of ``function(tree, *arguments)`` as it is now, for arguments of the examples'
    shapes.

    The tree's leaves stay leaves, so that changing one does not recompile.
    """

    _static = ("code",)

    def __init__(self, function: GivenFunction, tree: PyTree, *examples: PyTree):
        self.leaves = copy.deepcopy(jax.tree.leaves(tree))
        self.code = cached_by_shape(_code, (tree, examples), function)

    def takes(self, *arguments: PyTree) -> bool:
        wanted, given = (jax.tree.map(jnp.shape, x) for x in (self.code.arguments, arguments))
        return wanted == given and self.code.precision == real_dtype()

    def __call__(self, *arguments: PyTree) -> PyTree:
        code = self.code
        pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(code.arguments), strict=True)
        typed = [x if jaxprs.is_key(x) else jnp.asarray(x).astype(old.dtype) for x, old in pairs]
        results = jax.core.eval_jaxpr(code.jaxpr, [], *code.constants, *self.leaves, *typed)
        return code.results.unflatten(map(jnp.asarray, results))


@settings.full_precision()
def _code(shapes: PyTree, function: GivenFunction) -> _Code:
    identity, get_trace, results = trace(lambda whole: function(whole[0], *whole[1]), shapes)
    closed, leaves = get_trace().jaxpr, jax.tree.leaves(shapes)
    # A trace shares the memory of a NumPy array, or is what JAX takes for that array from then on.
    # So the constants are copied, and the jaxpr that is kept has none.
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    bare = jax.make_jaxpr(lambda own, given: jax.core.eval_jaxpr(closed.jaxpr, own, *given))
    return _Code(
        identity, bare(constants, leaves).jaxpr, constants, shapes[1], results, real_dtype()
    )
