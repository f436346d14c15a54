"""Drawing clones in proportion to weights, exactly, however many there are.

Weights become integers before they are summed. A float sum over a million clones would give zero
weights a sliver of probability and small ones none.
"""

import jax.numpy as jnp

from jaxclone.base import streams
from jaxclone.base.trees import Array, real

_UNITS = 2**30


def boundaries(weights: Array, dither: Array) -> Array:
    """The running sum of the weights, each rounded at random to a whole number of units."""
    scaled = weights / jnp.sum(weights) * _UNITS
    whole = jnp.floor(scaled)
    return jnp.cumsum(whole.astype(jnp.int32) + (dither < scaled - whole), dtype=jnp.int32)


def locate(ends: Array, strata: Array, count: Array | int, offsets: Array) -> Array:
    """The clones at the fractions (strata + offsets) / count of the total weight."""
    count, units = jnp.maximum(count, 1).astype(jnp.int32), ends[-1]
    stride, spare = jnp.divmod(units, count)
    inside = real(strata) * (real(spare) / real(count)) + offsets * (real(units) / real(count))
    positions = jnp.clip(strata * stride + inside.astype(jnp.int32), 0, units - 1)
    # Branch-free bisection for the number of ends at or below each position.
    found, size = jnp.zeros_like(positions), ends.size
    while size > 1:
        half = size // 2
        probe = ends.at[found + half - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        found, size = jnp.where(probe <= positions, found + half, found), size - half
    return found


def independent(key: Array, weights: Array) -> Array:
    """One independent draw for each clone."""
    count = weights.size
    dither, offsets = streams.uniform_pairs(key, count)
    counters = jnp.arange(count, dtype=jnp.uint32)
    bits, _ = streams.threefry(streams.seed_of(key), counters, jnp.uint32(1))
    return locate(boundaries(weights, dither), streams.below(bits, count), count, offsets)


def replace(key: Array, survival: Array, fill: Array) -> Array:
    """Ancestors when clone i stays with chance ``survival[i]`` and ``fill`` weighs the donors.

    Vacancies and their donors are both drawn systematically, which adds the least noise.
    """
    count = survival.size
    dither, shared = streams.uniform_pairs(key, count)
    # A vacancy opens where the running sum of the chances of death passes a whole number.
    # Wrapping uint32 sums keep the fraction exactly, in units of 2^-24.
    deaths = ((1 - jnp.clip(survival, 0, 1)) * 2**24).astype(jnp.int32).astype(jnp.uint32)
    running = jnp.cumsum(deaths, dtype=jnp.uint32) + (shared[0] * 2**24).astype(jnp.uint32)
    vacant = (running & (2**24 - 1)) < deaths
    rank = jnp.cumsum(vacant, dtype=jnp.int32)
    # Rounding can leave a vacancy with no donor among equal weights; then any survivor will do.
    fill = jnp.maximum(fill, 0)
    fill = jnp.where(jnp.sum(fill) > 0, fill, survival)
    donors = locate(boundaries(fill, dither), rank - 1, rank[-1], shared[-1])
    return jnp.where(vacant, donors, jnp.arange(count, dtype=jnp.int32))
