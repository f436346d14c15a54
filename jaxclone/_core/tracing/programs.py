"""XLA's compiled programs, kept for this process and on disk for later ones."""

import contextlib
import dataclasses
import functools
import os
import pickle
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import Primitive, primitives

from jaxclone._core.pytrees import Array, PyTree, flatten
from jaxclone._core.tracing import disk
from jaxclone._core.tracing.cache import cached
from jaxclone._core.tracing.identity import Identity

#: JAX's own operations that it exports under no public name in some version.
_UNEXPORTED = (
    *("pjit", "closed_call", "checkpoint", "remat2", "platform_index", "shard_map"),
    *("random_wrap", "random_unwrap", "custom_vmap_call", "empty", "empty2"),
)


class Compiled(NamedTuple):
    """A program from a list of arrays to a list of arrays, so that it holds no Python object."""

    executable: Any
    #: The native routines that it calls, as the machine code of each under its number.
    routines: dict[int, bytes]


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled function of pytrees."""

    executable: Any
    results: Any  # their structure

    def __call__(self, *arguments: PyTree) -> PyTree:
        # For an array that some live trace captured, JAX would pass on its old 32-bit copy.
        leaves = [x.view() if type(x) is np.ndarray else x for x in jax.tree.leaves(arguments)]
        return self.results.unflatten(self.executable(leaves))


def on_leaves(function: Callable[..., PyTree], *arguments: PyTree) -> Any:
    """The trace of ``function(*arguments)``, in the form that ``Compiled`` holds."""
    leaves, structure = flatten(arguments)

    def flat(leaves: list[Array]) -> list[Array]:
        return jax.tree.leaves(function(*structure.unflatten(leaves)))

    flat.__name__ = function.__name__
    return jax.jit(flat).trace(leaves)


def kept(key: Hashable, devices: Sequence[jax.Device], make: Callable[[], Compiled]) -> Compiled:
    """What ``make`` gave for an equal key, in this process or in an earlier one.

    The key is made of tuples, plain values, classes, this package's functions and identities.
    """

    def load_or_make() -> Compiled:
        name = _name_on_disk(key, devices)
        if name is not None and (content := disk.read(name)):
            # XLA has the last word on whether it can load the code.
            with contextlib.suppress(Exception):
                serialized, routines = pickle.loads(content)
                load: Any = serialize_executable.deserialize_and_load
                return Compiled(load(*serialized, devices[0].client, list(devices)), routines)
        made = make()
        if name is not None and not _jax_keeps_programs():
            with contextlib.suppress(Exception):  # Not every device's programs can be saved.
                serialized = serialize_executable.serialize(made.executable)
                disk.write(name, pickle.dumps((serialized, made.routines)))
        return made

    return cached(("program", key, tuple(devices)), load_or_make)


def _jax_keeps_programs() -> bool:
    """A program that came out of JAX's own cache is saved without its code, and fails when run."""
    values = jax.config.values
    return bool(values["jax_compilation_cache_dir"] and values["jax_enable_compilation_cache"])


class Unshared(NamedTuple):
    """A part of a key that keeps its program off the disk."""

    part: Hashable


class _LocalError(Exception):
    """The key holds an object that means nothing to another process."""


def _name_on_disk(key: Hashable, devices: Sequence[jax.Device]) -> str | None:
    if jax.process_count() > 1 or not disk.is_on():
        return None
    hardware = [(x.id, x.device_kind, x.client.platform_version) for x in devices]
    flags = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    try:
        return f"{described(key)} {hardware} {flags}"
    except _LocalError:
        return None


@functools.cache
def _operations_of_jax() -> set[Primitive]:
    modules = primitives, jax.lax, jax.lax.linalg, jax.random
    return {x for module in modules for x in vars(module).values() if isinstance(x, Primitive)}


def _is_local(attachment: object) -> bool:
    """Whether a digest leaves its meaning open, as it does for a callback or a user's primitive."""
    if not isinstance(attachment, Primitive):
        return type(attachment) is object
    known = attachment in _operations_of_jax() or attachment.name in _UNEXPORTED
    return not known or "callback" in attachment.name


def described(part: object) -> str:
    """A text that is the same in every process for an equal key."""
    if isinstance(part, Unshared):
        raise _LocalError
    if isinstance(part, Identity):
        if any(map(_is_local, part.attachments)):
            raise _LocalError
        return described((part.digest, part.outlines, part.settings))
    if isinstance(part, tuple | list):
        return f"({', '.join(map(described, part))})"
    if hasattr(part, "__qualname__"):
        return f"{part.__module__}.{part.__qualname__}"
    if " at 0x" in (text := repr(part)):
        raise _LocalError
    return text
