"""Cutting rows of work into batches of one size, so that one compiled program serves them all."""

from collections.abc import Callable, Iterable

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, concatenated, length, take


def padded_batches(count: int, size: int) -> np.ndarray:
    """The numbers of the rows in each batch. The last batch repeats its last row to fill up."""
    return np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)


def joined(parts: Iterable[PyTree], count: int) -> PyTree:
    """The results of such batches, on the host and without the padding."""
    return take(concatenated(parts), slice(count))


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, together: bool = True) -> PyTree:
    """The function's results for each row of a batch: all ``together``, or one after another."""
    if length(rows) == 1:  # This gives a simpler program than either.
        return take(function(take(rows, 0)), None)
    return jax.vmap(function)(rows) if together else jax.lax.map(function, rows)
