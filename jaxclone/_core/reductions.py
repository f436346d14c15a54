"""Sums and maxima, in forms that suit XLA."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array

#: Terms are added in groups of this many, then the groups likewise, which keeps float32 accurate.
_GROUP = 64
_FEW = 8


def over_clones(*, sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> Sequence[Array]:
    """Reduce arrays of one shape over their last axis. The sums come first, then the maxima.

    A step needs a dozen. Each alone is four small programs for XLA to compile and to run.
    """
    arrays = [*sums, *maxima]
    lowest = [-np.inf if x.dtype.kind == "f" else np.iinfo(x.dtype).min for x in maxima]
    neutral = [np.array(v, x.dtype) for v, x in zip([0] * len(sums) + lowest, arrays, strict=True)]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [a + b if place < len(sums) else jnp.maximum(a, b) for place, (a, b) in pairs]

    def grouped(array: Array, fill: np.ndarray) -> Array:
        spare = [(0, 0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % _GROUP, 0)]
        return lax.pad(array, fill, spare).reshape(*array.shape[:-1], _GROUP, -1)

    def at_once(*arrays: Array) -> list[Array]:
        return list(lax.reduce(list(arrays), neutral, combine, [axis]))

    def in_groups(*arrays: Array) -> list[Array]:
        while arrays[0].shape[-1] > _GROUP:
            arrays = lax.reduce(list(map(grouped, arrays, neutral)), neutral, combine, [axis])
        return at_once(*arrays)

    axis = arrays[0].ndim - 1
    # An accelerator's threads add in groups anyway.
    return lax.platform_dependent(*arrays, cpu=in_groups, default=at_once)


def parted(vector: Array) -> Array | list[Array]:
    """A short vector as a list of its entries, over which XLA vectorises far better on a CPU."""
    return list(vector) if len(vector) <= _FEW else vector


def total(array: Array) -> Array:
    """Sum over the first axis. A short sum is written out, so that XLA fuses it with its terms."""
    return functools.reduce(jnp.add, list(array)) if len(array) <= _FEW else array.sum(axis=0)
