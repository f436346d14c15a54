"""Running sums of int32 over the clones, and the search in them.

A CPU takes the forms with the least work. An accelerator pays for each pass over the clones, so it
works in a few levels of blocks, and compares each number with all others of its block.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array

_WIDEST_BLOCK = 64


def _block_width(count: int) -> int:
    """The least power of two that needs no more levels than the widest block would."""
    bits = max((count - 1).bit_length(), 1)
    levels = math.ceil(bits / math.log2(_WIDEST_BLOCK))
    return 2 ** math.ceil(bits / levels)


def _in_blocks(values: Array, width: int, fill: int) -> Array:
    spare = [(0, 0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % width, 0)]
    return lax.pad(values, np.int32(fill), spare).reshape(*values.shape[:-1], -1, width)


def running_sums(rows: Sequence[Array]) -> list[Array]:
    """The running sums of each row. They wrap round."""

    def in_order(rows: Sequence[Array]) -> list[Array]:
        return list(jnp.cumsum(jnp.stack(rows), 1, jnp.int32))

    return lax.platform_dependent(rows, cpu=in_order, default=sums_by_blocks)


def sums_by_blocks(rows: Sequence[Array]) -> list[Array]:
    count = rows[0].size
    if count <= _WIDEST_BLOCK:
        return _sums_within(rows)
    within = _sums_within([_in_blocks(row, _block_width(count), 0) for row in rows])
    through = sums_by_blocks([blocks[:, -1] for blocks in within])
    return [
        (blocks + (ends - blocks[:, -1])[:, None]).ravel()[:count]
        for blocks, ends in zip(within, through, strict=True)
    ]


def _sums_within(rows: Sequence[Array]) -> list[Array]:
    places = jnp.arange(rows[0].shape[-1], dtype=jnp.int32)
    terms = [jnp.where(places <= places[:, None], row[..., None, :], 0) for row in rows]
    zeros, axis = [np.int32(0)] * len(rows), terms[0].ndim - 1
    return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), [axis]))


def count_at_or_below(ends: Array, positions: Array) -> Array:
    """How many of the sorted ``ends`` are at or below each position. The last is above all."""
    return lax.platform_dependent(ends, positions, cpu=search_by_halves, default=search_by_blocks)


def search_by_halves(ends: Array, positions: Array) -> Array:
    halves, size = [], ends.size
    while size > 1:
        halves.append(size // 2)
        size -= size // 2

    def narrow(found: Array, half: Array) -> tuple[Array, None]:
        probe = ends.at[found + half - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(probe <= positions, found + half, found), None

    # Without a loop, XLA would repeat each half's work in the next.
    return lax.scan(narrow, jnp.zeros_like(positions), jnp.array(halves, jnp.int32))[0]


def search_by_blocks(ends: Array, positions: Array) -> Array:
    if ends.size <= _WIDEST_BLOCK:
        return jnp.sum(ends[:-1] <= positions[..., None], axis=-1, dtype=jnp.int32)
    width = _block_width(ends.size)
    blocks = _in_blocks(ends, width, 2**31 - 1)
    block = search_by_blocks(blocks[:, -1], positions)
    rows = blocks.at[block].get(mode="promise_in_bounds", wrap_negative_indices=False)
    # Written out, this sum shares a kernel with what uses it.
    passed = ((rows[..., n] <= positions).astype(jnp.int32) for n in range(width - 1))
    return sum(passed, block * width)
