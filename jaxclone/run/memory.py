"""How much memory there is, and a generous estimate of what a run needs. All is in bytes."""

import jax
import numpy as np

from jaxclone._core import checks, limits
from jaxclone._core.devices import agree, default_devices
from jaxclone._core.pytrees import PyTree, real_dtype
from jaxclone.simulate.problem import Problem

#: A population's series at its coarsest, with the copies that are made to summarise it.
_LEAST_RECORD = 2**13


def usable(device: jax.Device | None = None) -> float:
    """The bytes that a run may use on a device, or on the host.

    CPU devices share what the host has, within any limit on it.
    """
    if device is None:
        return 0.8 * limits.memory()
    if own := (device.memory_stats() or {}).get("bytes_limit"):
        return 0.8 * own
    return usable() / len(jax.local_devices(backend=device.platform))


def estimate(reals: float, *held: tuple[float, PyTree]) -> float:
    """The bytes of that many real numbers, and of so many copies of each tree of shapes."""
    leaves = ((copies, leaf) for copies, shapes in held for leaf in jax.tree.leaves(shapes))
    return reals * real_dtype().itemsize + sum(n * x.size * x.dtype.itemsize for n, x in leaves)


def require(need: float, available: float, what: str, fix: str) -> None:
    if need > available:
        raise checks.TooLargeError(
            f"{what} about {need / 1e9:.3g} GB of memory, of {available / 1e9:.3g} GB; {fix}."
        )


def require_room_for_records(points: int, replicas: int = 1) -> None:
    """Raise if the host cannot hold even the shortest series of so many populations."""
    what = f"{points:,} value(s) of k and the parameters, with replicas={replicas}, need"
    fix = "pass fewer values or replicas at a time"
    require(_LEAST_RECORD * points * replicas, usable(), what, fix)


def for_measures(
    problem: Problem, populations: int, windows: int, limit: float | None, readings: int = 0
) -> float:
    """What the host needs for the measures' series and readings. It raises if that is too much."""
    if not (size := sum(each.size for each in problem.measure_shapes().values())):
        return 0.0
    # Two averages in float64; the series is copied as it is joined and as it is summarised.
    copies = 2 * populations * (4 * windows + 2 * readings)
    need = estimate(0, (copies, jax.ShapeDtypeStruct((size,), np.float64)))
    if limit and default_devices()[0].platform == "cpu":
        available = limit * len(jax.local_devices(backend="cpu"))
    else:
        available = agree(float(usable()))
    what = f"measure gives {size:,} numbers, whose series in {populations} population(s) need"
    fix = "measure fewer numbers, pass fewer k or replicas at a time, or raise memory"
    require(need, available, what, fix)
    return need
