"""``jit`` for pytrees that hold a user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxclone.base import settings
from jaxclone.base.devices import AXIS, fetch
from jaxclone.base.pytrees import PyTree, flatten, length, real_dtype, shapes_of, take
from jaxclone.tracing.cache import cached
from jaxclone.tracing.identity import cached_by_shape, trace


class Jitted:
    """A pytree to call compiled functions on, in the precision in which it was made.

    Each function is traced once in its life, so it must not outlive a public call unless its own
    functions are frozen.
    """

    def __init__(self, tree: PyTree = None):
        self.tree, self._double = tree, real_dtype().itemsize == 8
        self._programs: dict[Any, Any] = {}

    def program(self, function: Callable[..., Any], /, *arguments: PyTree, **static: Any) -> Any:
        """Compiled for arguments of these shapes."""
        with settings.float64(self._double):
            whole, fixed = (self.tree, arguments), tuple(sorted(static.items()))
            shapes, structure = flatten(shapes_of(arguments))
            signature = function, fixed, structure, tuple(shapes), settings.of_a_trace()
            if signature not in self._programs:
                self._programs[signature] = cached_by_shape(_compile, whole, function, fixed)
            return self._programs[signature]

    def call(self, function: Callable[..., Any], /, *arguments: PyTree, **static: Any) -> Any:
        """``function(tree, *arguments, **static)``, with the results on the host."""
        program, whole = self.program(function, *arguments, **static), (self.tree, arguments)
        with settings.float64(self._double):
            # For an array that some live trace captured, JAX would pass on its old 32-bit copy.
            leaves = [x.view() if type(x) is np.ndarray else x for x in jax.tree.leaves(whole)]
            return fetch(program(leaves))

    def mapped(
        self, function: Callable[..., Any], *shared: PyTree, devices: Any = (), **static: Any
    ) -> Any:
        """``function(tree, *arguments, *shared, **static)``, over the arguments' first axis.

        With several ``devices``, each takes an equal share of it. ``run=False`` only compiles it.
        """
        static |= {"each": function, "devices": tuple(devices) if len(devices) > 1 else ()}

        def apply(*arguments: PyTree, run: bool = True) -> Any:
            return (self.call if run else self.program)(_mapped, arguments, shared, **static)

        return apply


def _mapped(*inputs: PyTree, each: Any, devices: tuple[Any, ...], **static: Any) -> Any:
    def on_a_device(tree: PyTree, arguments: PyTree, shared: PyTree) -> PyTree:
        def one(own: PyTree) -> PyTree:
            return each(tree, *own, *shared, **static)

        if devices:
            share = length(arguments) // len(devices)
            arguments = take(arguments, jax.lax.axis_index(AXIS) * share + np.arange(share))
        single = length(arguments) == 1
        return take(one(take(arguments, 0)), None) if single else jax.vmap(one)(arguments)

    if not devices:
        return on_a_device(*inputs)
    mesh, whole, split = Mesh(np.array(devices), (AXIS,)), PartitionSpec(), PartitionSpec(AXIS)
    spread = jax.shard_map(on_a_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return spread(*inputs)


@settings.full_precision()
def _compile(shapes: PyTree, function: Callable[..., Any], static: Any) -> Any:
    identity, traced = trace(lambda whole: function(whole[0], *whole[1], **dict(static)), shapes)
    return cached(("program", identity), lambda: traced().lower().compile())
