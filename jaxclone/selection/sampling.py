"""Drawing clones in proportion to weights, exactly, however many there are.

Weights become integers before they are summed. A float sum over a million clones would give zero
weights a sliver of probability and small ones none.
"""

import jax.numpy as jnp
from jax import lax

from jaxclone.base import cpu, streams
from jaxclone.base.trees import Array, real

_UNITS = 2**30
_LANES = 32


def running_sum(values: Array) -> Array:
    """``cumsum``, which on a CPU is faster as 32 running sums side by side in one vector."""
    if not cpu.tuned() or values.size < 8 * _LANES:
        return jnp.cumsum(values, dtype=values.dtype)
    rows = cpu.stage(lambda: jnp.pad(values, (0, -values.size % _LANES)).reshape(_LANES, -1).T)
    totals, rows = lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(rows[0]), rows)
    starts = cpu.stage(lambda: jnp.cumsum(totals, dtype=values.dtype) - totals)
    return cpu.stage(lambda: (rows + starts).T.ravel()[: values.size])


def boundaries(weights: Array, dither: Array) -> Array:
    """The running sum of the weights, each rounded at random to a whole number of units."""
    scaled = weights / jnp.sum(weights) * _UNITS
    whole = jnp.floor(scaled)
    return running_sum(cpu.stage(lambda: whole.astype(jnp.int32) + (dither < scaled - whole)))


def locate(ends: Array, strata: Array, count: Array | int, offsets: Array) -> Array:
    """The clones at the fractions (strata + offsets) / count of the total weight."""
    count, units = jnp.maximum(count, 1).astype(jnp.int32), ends[-1]
    stride, spare = jnp.divmod(units, count)
    inside = real(strata) * (real(spare) / real(count)) + offsets * (real(units) / real(count))
    positions = jnp.clip(strata * stride + inside.astype(jnp.int32), 0, units - 1)
    # Branch-free bisection for the number of ends at or below each position.
    halves, size = [], ends.size
    while size > 1:
        halves.append(size // 2)
        size -= size // 2

    def narrow(found: Array, half: Array) -> tuple[Array, None]:
        probe = ends.at[found + half - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(probe <= positions, found + half, found), None

    # Unrolled, an accelerator fuses the steps; a CPU only takes longer to compile them.
    steps = jnp.array(halves, jnp.int32)
    return lax.scan(narrow, jnp.zeros_like(positions), steps, unroll=not cpu.tuned())[0]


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
    running = running_sum(cpu.stage(lambda: deaths)) + (shared[0] * 2**24).astype(jnp.uint32)
    vacant = (running & (2**24 - 1)) < deaths
    rank = running_sum(cpu.stage(lambda: vacant.astype(jnp.int32)))
    # Rounding can leave a vacancy with no donor among equal weights; then any survivor will do.
    fill = jnp.maximum(fill, 0)
    fill = jnp.where(jnp.sum(fill) > 0, fill, survival)
    ends, width = boundaries(fill, dither), 2 * _LANES
    if cpu.tuned() and count > 4 * width:
        # Most clones stay, so search only for as many donors as there are vacancies.
        def search(part: Array, donors: Array) -> Array:
            strata = part * width + jnp.arange(width, dtype=jnp.int32)
            found = locate(ends, strata, rank[-1], shared[-1])
            return lax.dynamic_update_slice_in_dim(donors, found, part * width, 0)

        donors = lax.fori_loop(
            0, -(-rank[-1] // width), search, jnp.zeros(count + width, jnp.int32)
        )
        donors = donors.at[rank - 1].get(mode="clip", wrap_negative_indices=False)
    else:
        donors = locate(ends, rank - 1, rank[-1], shared[-1])
    return jnp.where(vacant, donors, jnp.arange(count, dtype=jnp.int32))
