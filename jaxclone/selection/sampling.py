"""Drawing clones in proportion to weights, exactly, however many there are.

Weights become integers before they are summed. A float sum over a million clones would give zero
weights a sliver of probability and small ones none.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, real, where
from jaxclone._core.reductions import over_clones
from jaxclone.selection.running_sums import count_at_or_below, running_sums

_UNITS, _SEARCHED_AT_ONCE = 2**30, 512
_SUMMED_IN_HALVES = 2**18
_GOLDEN = np.uint32(0x9E3779B9)


def _in_units(weights: Array, total: Array, word: Array) -> Array:
    """Round each weight at random to whole units.

    Steps of the golden ratio from a random start are each uniform.
    """
    dither = streams.uniform(word + _GOLDEN * jnp.arange(weights.size, dtype=jnp.uint32))
    scaled = weights / total * _UNITS
    whole = jnp.floor(scaled)
    return whole.astype(jnp.int32) + (dither < scaled - whole)


def boundaries(weights: Array, word: Array) -> Array:
    """The running sum of the weights, each rounded to a whole number of units by a random word."""
    return running_sums([_in_units(weights, jnp.sum(weights), word)])[0]


def locate(ends: Array, strata: Array, count: Array | int, offsets: Array) -> Array:
    """The clones at the fractions (strata + offsets) / count of the total weight."""
    count, units = jnp.maximum(count, 1).astype(jnp.int32), ends[-1]
    stride, spare = jnp.divmod(units, count)
    inside = real(strata) * (real(spare) / real(count)) + offsets * (real(units) / real(count))
    positions = jnp.clip(strata * stride + inside.astype(jnp.int32), 0, units - 1)
    return count_at_or_below(ends, positions)


def independent(key: Array, weights: Array) -> Array:
    """One independent draw for each clone."""
    count = weights.size
    strata, offsets = streams.words(key, count + 1)
    ends = boundaries(weights, strata[-1])
    return locate(ends, streams.below(strata[:-1], count), count, streams.uniform(offsets[:-1]))


def replace(key: Array, survival: Array, fill: Array) -> Array:
    """Ancestors when clone i stays with chance ``survival[i]`` and ``fill`` weighs the donors.

    Vacancies and their donors are both drawn systematically, which adds the least noise.
    """
    (dither, _), (first_vacancy, first_donor) = zip(*streams.words(key, 2), strict=True)
    # Rounding can leave a vacancy with no donor among equal weights; then any survivor will do.
    fill = jnp.maximum(fill, 0)
    filling, surviving = over_clones(sums=[fill, survival])
    fill, filling = where(filling > 0, (fill, filling), (survival, surviving))
    # A vacancy opens where the running sum of the chances of death passes a whole number.
    # Wrapping int32 sums keep the fraction exactly, in units of 2^-24.
    deaths = ((1 - jnp.clip(survival, 0, 1)) * 2**24).astype(jnp.int32)
    first = (streams.uniform(first_vacancy) * 2**24).astype(jnp.int32)
    units = _in_units(fill, filling, dither)
    if survival.size <= _SUMMED_IN_HALVES:
        # Apart, the halves of those numbers cannot overflow, so their sums count the vacancies too.
        high, low, ends = running_sums([deaths >> 12, deaths & 4095, units])
        vacant = ((high << 12) + low + first) & (2**24 - 1) < deaths
        rank = (high + ((low + first) >> 12)) >> 12
    else:
        running, ends = running_sums([deaths, units])
        vacant = (running + first) & (2**24 - 1) < deaths
        (rank,) = running_sums([vacant.astype(jnp.int32)])
    donors = _donors(ends, rank, streams.uniform(first_donor))
    return jnp.where(vacant, donors, jnp.arange(survival.size, dtype=jnp.int32))


def _donors(ends: Array, rank: Array, offset: Array) -> Array:
    """The clone that fills each vacancy, where the vacancies are ranked from 1."""
    width = -(-rank.size // 8)

    def at_once() -> Array:
        return locate(ends, rank - 1, rank[-1], offset)

    def search(part: Array, found: Array) -> Array:
        strata = part * width + jnp.arange(width, dtype=jnp.int32)
        return lax.dynamic_update_index_in_dim(
            found, locate(ends, strata, rank[-1], offset), part, 0
        )

    def in_parts() -> Array:
        """Most clones stay, so few need the search. But a GPU would wait for their number."""
        found = lax.fori_loop(0, -(-rank[-1] // width), search, jnp.zeros((8, width), jnp.int32))
        return found.ravel().at[rank - 1].get(mode="clip", wrap_negative_indices=False)

    if rank.size <= _SEARCHED_AT_ONCE:
        return at_once()
    return lax.platform_dependent(cpu=in_parts, default=at_once)
