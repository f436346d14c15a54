"""``jit`` for pytrees that hold a user's functions."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxclone._core import settings
from jaxclone._core.batching import map_rows
from jaxclone._core.devices import AXIS, default_devices, fetch, usable_on
from jaxclone._core.pytrees import PyTree, flatten, length, real_dtype, shapes_of, take
from jaxclone._core.tracing import programs
from jaxclone._core.tracing.identity import cached_by_shape, trace
from jaxclone._core.tracing.user_functions import GivenFunction


class Jitted:
    """A pytree to call compiled functions on, in the precision in which it was made.

    Each function is traced once in its life, so it must not outlive a public call unless its own
    functions are frozen. A caller who knows the identity of all the ``users_code`` that will be
    called can pass it, and so spare later runs those traces.
    """

    def __init__(self, tree: PyTree = None, users_code: Hashable = None):
        self._users_code = users_code
        self.tree, self._double = tree, real_dtype().itemsize == 8
        self._programs: dict[Any, Any] = {}

    def program(
        self, function: GivenFunction, /, *arguments: PyTree, **static: Hashable
    ) -> programs.Program:
        """The function, compiled for arguments of these shapes."""
        with settings.float64(self._double):
            whole, fixed = (self.tree, arguments), tuple(sorted(static.items()))
            shapes, structure = flatten(shapes_of(arguments))
            signature = function, fixed, structure, tuple(shapes), settings.of_a_trace()
            if signature not in self._programs:
                self._programs[signature] = cached_by_shape(
                    _compile, whole, function, fixed, users_code=self._users_code
                )
            return self._programs[signature]

    def call(self, function: GivenFunction, /, *arguments: PyTree, **static: Hashable) -> PyTree:
        """Call ``function(tree, *arguments, **static)``, and bring the results to the host."""
        program, whole = self.program(function, *arguments, **static), (self.tree, arguments)
        with settings.float64(self._double):
            return fetch(program(usable_on(_devices(static), whole)))

    def mapped(
        self, function: GivenFunction, *shared: PyTree, devices: Any = (), **static: Hashable
    ) -> GivenFunction:
        """Map ``function(tree, *arguments, *shared, **static)`` over the arguments' first axis.

        With several ``devices``, each takes an equal share of it. ``run=False`` only compiles it.
        """
        static |= {"each": function, "devices": tuple(devices) if len(devices) > 1 else ()}

        def apply(*arguments: PyTree, run: bool = True) -> PyTree:
            return (self.call if run else self.program)(_mapped, arguments, shared, **static)

        return apply


def _mapped(
    *inputs: PyTree, each: GivenFunction, devices: tuple[jax.Device, ...], **static: Hashable
) -> PyTree:
    def on_a_device(tree: PyTree, arguments: PyTree, shared: PyTree) -> PyTree:
        def one(own: PyTree) -> PyTree:
            return each(tree, *own, *shared, **static)

        if devices:
            share = length(arguments) // len(devices)
            arguments = take(arguments, jax.lax.axis_index(AXIS) * share + np.arange(share))
        return map_rows(one, arguments)

    if not devices:
        return on_a_device(*inputs)
    mesh, whole, split = Mesh(np.array(devices), (AXIS,)), PartitionSpec(), PartitionSpec(AXIS)
    spread = jax.shard_map(on_a_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return spread(*inputs)


@settings.full_precision()
def _compile(shapes: PyTree, function: GivenFunction, static: Any) -> programs.Program:
    identity, traced, results = trace(lambda x: function(x[0], *x[1], **dict(static)), shapes)
    # Only the operations matter, so lattices of all sizes may share a program.
    key = identity._replace(outlines=tuple(map(repr, jax.tree.leaves(shapes))))
    devices = _devices(dict(static))
    made = programs.kept(key, devices, lambda: programs.Compiled(traced().lower().compile(), {}))
    return programs.Program(made.executable, results)


def _devices(static: dict[str, Any]) -> Sequence[jax.Device]:
    """The devices of a mapped function, or else the one on which ``jit`` runs by default."""
    own = [x for x in default_devices() if x.process_index == jax.process_index()]
    return static.get("devices") or own[:1]
