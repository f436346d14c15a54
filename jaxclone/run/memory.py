"""How much memory there is, and a generous estimate of what a run needs. All is in bytes."""

from typing import Any

import jax

from jaxclone._core import checks, limits
from jaxclone._core.pytrees import PyTree, real_dtype


def usable(device: Any = None) -> float:
    """Of a device, or of the host. CPU devices share what the host has, within any limit on it."""
    if device is None:
        return 0.8 * limits.memory()
    if own := (device.memory_stats() or {}).get("bytes_limit"):
        return 0.8 * own
    return usable() / len(jax.local_devices(backend=device.platform))


def estimate(reals: float, *held: tuple[float, PyTree]) -> float:
    """For that many real numbers, and for pairs (copies, shapes)."""
    leaves = ((copies, leaf) for copies, shapes in held for leaf in jax.tree.leaves(shapes))
    return reals * real_dtype().itemsize + sum(n * x.size * x.dtype.itemsize for n, x in leaves)


def require(need: float, available: float, what: str, fix: str) -> None:
    if need > available:
        raise checks.TooLargeError(
            f"{what} about {need / 1e9:.3g} GB of memory, of {available / 1e9:.3g} GB; {fix}."
        )
