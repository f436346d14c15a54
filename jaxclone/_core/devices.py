"""The devices that a call may use, which may belong to several processes."""

import contextlib
import pathlib
import platform
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxclone._core import settings
from jaxclone._core.cores import cores
from jaxclone._core.pytrees import PyTree

#: The name of a mesh's one axis.
AXIS = "devices"
#: About the clones that keep one device busy, by its platform. A large GPU holds twice as many
#: threads at once, and a small one a third as many.
_LANES, _LANES_OF_AN_ACCELERATOR = {"cpu": 0}, 2**17


def fetch(tree: PyTree) -> PyTree:
    """Host copies, gathered from other processes where needed."""

    def one(leaf: PyTree) -> np.ndarray:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        from jax.experimental import multihost_utils

        return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))

    return jax.tree.map(one, tree)


def usable_on(devices: Sequence[jax.Device], tree: PyTree) -> PyTree:
    """The same values, in a form that a program compiled for these devices accepts.

    Such a program refuses an array that was *committed* elsewhere, as by ``jax.device_put``.
    """

    def one(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.Array) or not leaf.committed or leaf.devices() == set(devices):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = fetch(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return fetch(leaf)

    return jax.tree.map(one, tree)


def agree(value: Any) -> Any:
    """The first process's value, so that decisions made from the wall clock are the same in all."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return type(value)(multihost_utils.broadcast_one_to_all(np.asarray(value)))


def default_devices() -> list[jax.Device]:
    chosen = settings.read("default_device")
    if chosen is None or isinstance(chosen, str):
        return jax.devices(chosen)
    return [chosen]


def lanes_to_fill() -> int:
    """How many clones the devices advance in about the time of one. It is 0 for CPUs."""
    devices = default_devices()
    return len(devices) * _LANES.get(devices[0].platform, _LANES_OF_AN_ACCELERATOR)


def on_the_host() -> contextlib.AbstractContextManager[object]:
    """A context in which JAX computes on this process's CPU, if it may use that at all."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


def hardware() -> str:
    devices = default_devices()
    if devices[0].platform != "cpu":
        return f"{len(devices)} x {devices[0].device_kind}"
    info, name = pathlib.Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            name = line.partition(":")[2].strip()
    return f"{cores()} CPU core(s), {name}"
