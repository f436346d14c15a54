"""Choosing a row in proportion to its weight, for all clones at once.

Sums and searches are unrolled over rows, so that each is one pass with a clone in every lane.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base.cpu import stage
from jaxclone.base.trees import Array

_MOST_UNROLLED = 16

Rows = Array | Sequence[Array]


def total(rows: Any) -> Array:
    return functools.reduce(operator.add, list(rows))


def pick(weights: Rows, target: Array, dtype: Any = jnp.int32) -> Array:
    """The last row of positive weight that starts at or below ``target``.

    So a zero weight is never taken, even if the target is 0 or beyond the rounded sum.
    """

    def search() -> Array:
        start, *others = list(weights)
        index = jnp.zeros(target.shape, start.dtype if target.dtype.kind == "i" else jnp.int32)
        for row, weight in enumerate(others, 1):
            index = jnp.where((start <= target) & (weight > 0), row, index)
            start = start + weight
        return index.astype(dtype)

    return stage(search)


def remainder(weights: Rows, target: Array, index: Array) -> Array:
    """How far into the chosen row the target lies."""

    def subtract() -> Array:
        rows = list(weights)[:-1]
        skipped = sum(jnp.where(index > row, weight, 0) for row, weight in enumerate(rows))
        return jnp.maximum(target - skipped, 0)

    return stage(subtract)


def select(options: Any, index: Array) -> Array:
    """``options[index]`` for each clone."""
    chosen, *others = list(options)
    for row, option in enumerate(others, 1):
        chosen = jnp.where(index == row, option, chosen)
    return chosen


def _fold(weights: Array) -> list[Array]:
    """Equal slices whose sum is the next level of the tree."""
    count = weights.shape[0]
    fan = 8 if count <= 8 * _MOST_UNROLLED else _MOST_UNROLLED
    width = -(-count // fan)
    slices = [weights[start : start + width] for start in range(0, count, width)]
    if short := width - slices[-1].shape[0]:
        slices[-1] = stage(lambda: jnp.pad(slices[-1], ((0, short), (0, 0))))
    return slices


class SumTree:
    """Partial sums of weights shaped (rows, clones)."""

    def __init__(self, weights: Array):
        self.levels = [weights]
        while self.levels[-1].shape[0] > _MOST_UNROLLED:
            self.levels.append(stage(lambda: total(_fold(self.levels[-1]))))
        self.total = stage(lambda: total(self.levels[-1]))

    def choose(self, target: Array) -> tuple[Array, Array]:
        """The row in which ``target`` in [0, total) falls, and how far into it."""
        rows = self.levels[-1]
        index = pick(rows, target)
        target = remainder(rows, target, index)
        for level, above in zip(self.levels[-2::-1], self.levels[:0:-1], strict=True):
            width = above.shape[0]
            rows = _window(level, index, width)
            part = pick(rows, target)
            index, target = part * width + index, remainder(rows, target, part)
        return index, target


def column_sums(function: Callable[..., Array], *tables: Array) -> Array:
    """The sum over rows of an elementwise ``function(*tables)``, which is never stored whole."""
    if tables[0].shape[0] <= _MOST_UNROLLED:
        return stage(lambda: total(map(function, *map(list, tables))))
    return SumTree(stage(lambda: total(map(function, *map(_fold, tables))))).total


def _window(level: Array, index: Array, width: int) -> Array:
    """The rows of ``level`` that were summed into row ``index`` of the level above."""
    if level.shape[0] % width:
        return jnp.stack([row_of(part, index) for part in _fold(level)])
    if width <= 2 * _MOST_UNROLLED and index.size > 1:
        return stage(lambda: select([level[row::width] for row in range(width)], index))
    return row_of(level, index + np.arange(0, level.shape[0], width, dtype=np.int32)[:, None])


def row_of(table: Array, index: Array) -> Array:
    """``table[index[i], i]`` for each clone i."""
    rows, width = table.shape[0], index.shape[-1]
    if rows <= 2 * _MOST_UNROLLED and width > 1 and index.ndim == 1:
        return stage(lambda: select(table, index))
    flat = jnp.broadcast_to(table, (rows, width)).ravel()
    places = index * width + jnp.arange(width, dtype=index.dtype)
    return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
