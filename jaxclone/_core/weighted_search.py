"""Choosing a row in proportion to its weight.

Sums and searches are unrolled over rows, so that each is one pass over the clones.

Each stage of a choice rounds its weights at random to 2^30 whole units. A running sum in float32
would lose a rare event that follows a fast one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, real, where

_MOST_UNROLLED, _UNITS = 16, 2.0**30 * (1 - 2.0**-21)

Rows = Array | Sequence[Array]


def rows_of(table: Any, axis: int = 0) -> list[Array]:
    if not isinstance(table, Array):
        return list(table)
    # Iterating over an array would split it in one operation, which XLA does not fuse as well.
    return [lax.index_in_dim(table, row, axis, False) for row in range(table.shape[axis])]


def total(rows: Any) -> Array:
    """Add the rows in pairs.

    If it shared its partial sums with ``pick``, XLA would store each of them.
    """
    rows = rows_of(rows)
    while len(rows) > 1:
        half = len(rows) // 2
        rows = [a + b for a, b in zip(rows[:half], rows[half:], strict=False)] + rows[2 * half :]
    return rows[0]


def pick(weights: Rows, target: Array, dtype: DTypeLike = jnp.int32) -> Array:
    """The last row of positive weight that starts at or below ``target``.

    So a zero weight is never taken, even if the target is 0 or beyond the rounded sum.
    """
    start, *others = rows_of(weights)
    index = jnp.zeros(target.shape, start.dtype if target.dtype.kind == "i" else jnp.int32)
    for row, weight in enumerate(others, 1):
        index = jnp.where((start <= target) & (weight > 0), row, index)
        start = start + weight
    return index.astype(dtype)


def draw_row(weights: Rows, draw: streams.Draw, dtype: DTypeLike = jnp.int32) -> Array:
    """A row in proportion to its weight, however small that is beside the others.

    A running sum of floats would lose a small weight. So each is rounded at random to a whole
    number of units, which keeps its mean.
    """
    rows = [real(row) for row in rows_of(weights)]
    if len(rows) == 1:
        return jnp.zeros(draw.first.shape, dtype)
    inverse, dither = 1 / total(rows), streams.fine(draw.second)
    units = [jnp.ceil(row * inverse * _UNITS - dither).astype(jnp.int32) for row in rows]
    # The units fall just short of 2^30, and a target beyond them is thrown again.
    target, again = ((x >> 2).astype(jnp.int32) for x in (draw.first, draw.stirred().first))
    return pick(units, jnp.where(target < total(units), target, again), dtype)


def remainder(weights: Rows, target: Array, index: Array) -> Array:
    """How far into the chosen row the target lies."""
    # The last row is never skipped. But were it left out, XLA would sum the others again here.
    skipped = sum(jnp.where(index > row, weight, 0) for row, weight in enumerate(rows_of(weights)))
    return jnp.maximum(target - skipped, 0)


def select(options: Any, index: Array) -> Array:
    """``options[index]`` for each clone."""
    chosen, *others = rows_of(options)
    for row, option in enumerate(others, 1):
        chosen = where(index == row, option, chosen)
    return chosen


def _width(rows: int) -> int:
    """The number of rows in the level above. A multiple of 8 fills a CPU's vectors."""
    if 8 * _MOST_UNROLLED < rows <= 2 * _MOST_UNROLLED**2:
        return _MOST_UNROLLED  # A wide fan costs less than one more level.
    fan = 8 if rows <= 8 * _MOST_UNROLLED else _MOST_UNROLLED
    return -(-rows // (8 * fan)) * 8


def _same(weights: Array) -> Array:
    return weights


class SumTree:
    """Partial sums of the weights ``function(*tables)``, which is elementwise and never stored.

    Each level is the sum of equal slices of the one below. ``axis`` runs over the rows.
    """

    def __init__(self, *tables: Any, function: Callable[..., Array] = _same, axis: int = 0):
        self.axis, self.levels = axis, []
        while not isinstance(tables[0], list) and tables[0].shape[axis] > _MOST_UNROLLED:
            self.levels.append((function, tables))
            function, tables = _same, (self._fold(function, tables),)
        self.top = rows_of(function(*tables), axis)
        self.total = total(self.top)

    def _fold(self, function: Callable[..., Array], tables: Sequence[Array]) -> Array:
        count, axis = tables[0].shape[self.axis], self.axis
        width, slices = _width(count), []
        for start in range(0, count, width):
            end = min(start + width, count)
            part = function(*(lax.slice_in_dim(table, start, end, axis=axis) for table in tables))
            spare = [(0, (start + width - end) * (each == axis)) for each in range(part.ndim)]
            slices.append(part if end - start == width else jnp.pad(part, spare))
        return total(slices)

    def _children(self, level: int, index: Array) -> tuple[int, list[Array]]:
        """How far apart they are, and their weights."""
        function, tables = self.levels[level]
        count = tables[0].shape[self.axis]
        width, rows = _width(count), []
        for start in range(0, count, width):
            whole = start + width <= count
            place = index + start if whole else jnp.minimum(index + start, count - 1)
            weight = function(*(row_of(table, place, self.axis) for table in tables))
            rows.append(weight if whole else jnp.where(index + start < count, weight, 0))
        return width, rows

    def choose(self, draw: streams.Draw) -> Array:
        """A row in proportion to its weight."""
        index = draw_row(self.top, draw)
        for level in reversed(range(len(self.levels))):
            (width, rows), draw = self._children(level, index), draw.stirred()
            index += draw_row(rows, draw) * width
        return index

    def locate(self, target: Array) -> tuple[Array, Array]:
        """The row in which ``target`` falls, and how far into it, for weights that are whole
        numbers.
        """
        index = pick(self.top, target)
        target = remainder(self.top, target, index)
        for level in reversed(range(len(self.levels))):
            width, rows = self._children(level, index)
            part = pick(rows, target)
            index, target = part * width + index, remainder(rows, target, part)
        return index, target


def row_of(table: Any, index: Array, axis: int = 0) -> Array:
    """Each clone's row, of those along ``axis``. A table without clones has only that axis."""
    if isinstance(table, list):
        return select(table, index)
    if table.ndim > 1:
        rows, clones = table.shape[axis], jnp.arange(index.size, dtype=index.dtype)
        if axis == 0 and rows <= 2 * _MOST_UNROLLED and index.size > 1:
            return select(table, index)
        index = clones * rows + index if axis else index * index.size + clones
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
