"""A *score* is an estimate of the committor: the chance of reaching the target from a state.

It is constant on the *cells* of a grid. One axis is the user's coordinate, which a ladder of levels
cuts into *rungs*. Two more are directions among the state's *features*. With a deadline, there is a
table for each of a few times that may be left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.reductions import total
from jaxclone.processes.goal import NEVER
from jaxclone.simulate.problems import Varying

DIRECTIONS = 2
#: For a mean time, home reaches up to this factor above the usual score.
HOME_FACTOR = 1.5
MOST_ENTRIES = 2**20
#: Scores are padded to these sizes, so that few programs are compiled: each list that is searched,
#: and the tables of a run together.
MOST_LEVELS, _TABLE_SIZES = 255, (2**16, 2 * MOST_ENTRIES)
#: A log is stored as a 16-bit number of these steps.
_LOG_STEP = 1 / 32


def rounded_logs(logs: np.ndarray) -> np.ndarray:
    return np.round(logs / _LOG_STEP).astype(np.int16)


def _rank(rising: Array, values: Array) -> Array:
    """A binary search, which is written out so that it stays one pass over the clones."""
    ranks = jnp.zeros(values.shape, jnp.int32)
    for step in (2 ** np.arange(MOST_LEVELS.bit_length())[::-1]).tolist():
        ranks += jnp.int32(step) * (values >= rising[ranks + step - 1])
    return ranks


class Axes(NamedTuple):
    """Directions among the features, each as long as a cell is wide."""

    centre: PyTree  # (features,)
    directions: PyTree  # (DIRECTIONS, features); 0 for one that is not used

    @staticmethod
    def none(features: int) -> "Axes":
        return Axes(np.zeros(features), np.zeros((DIRECTIONS, features)))


class Score(NamedTuple):
    levels: PyTree  # rising; rung n lies from level n - 1 up to level n
    axes: Axes
    first_cells: PyTree  # along each direction
    shape: PyTree  # of the table: slices of time, rungs, and the cells along each direction
    log_chances: PyTree  # that table, flattened and rounded
    slice_ends: PyTree  # the most time left for which each slice but the last serves
    ceilings: PyTree  # for each rung: the height at which a leg from it ends
    log_usual: PyTree  # about the log of the chance from the start, or from a usual state
    first_entry: PyTree = 0  # of its own table, where several share ``log_chances``

    @staticmethod
    def flat(features: int) -> "Score":
        """The score of plain simulation."""
        none, one, never = np.zeros(0), np.ones(2 + DIRECTIONS, np.int32), np.array([NEVER])
        table = np.zeros(DIRECTIONS), one, rounded_logs(np.zeros(1))
        return Score(none, Axes.none(features), *table, none, never, np.array(0.0))

    @staticmethod
    def for_points(scores: Sequence["Score"]) -> "Score":
        """One score whose leaves vary between the points of a run. They share one long table."""

        def padded(size: int, values: np.ndarray) -> np.ndarray:
            return np.pad(values.astype(float), (0, size - values.size), constant_values=2 * NEVER)

        table = np.concatenate([each.log_chances for each in scores])
        firsts = np.cumsum([0, *(each.log_chances.size for each in scores)], dtype=np.int32)
        own = (
            each._replace(
                levels=padded(MOST_LEVELS, each.levels),
                log_chances=None,
                slice_ends=padded(MOST_LEVELS, each.slice_ends),
                ceilings=padded(MOST_LEVELS + 1, each.ceilings),
                first_entry=first,
            )
            for each, first in zip(scores, firsts, strict=False)
        )
        spare = min(size for size in _TABLE_SIZES if size >= table.size) - table.size
        stacked = jax.tree.map(lambda *leaves: Varying(np.stack(leaves)), *own)
        return stacked._replace(log_chances=np.pad(table, (0, spare)))

    def rungs(self, heights: Array) -> Array:
        return _rank(self.levels, heights)

    def log_chance(self, features: Array, rungs: Array, left: Array | None) -> Array:
        """The clones are on the last axis of the features."""
        features -= self.axes.centre[:, None]
        index = rungs
        if left is not None:
            index += self.shape[1] * _rank(self.slice_ends, left)
        for axis, direction in enumerate(self.axes.directions):
            places = jnp.floor(total(features * direction[:, None])) - self.first_cells[axis]
            cells = jnp.clip(jnp.nan_to_num(places), 0, self.shape[2 + axis] - 1)
            index = index * self.shape[2 + axis] + cells.astype(jnp.int32)
        return real(self.log_chances[self.first_entry + index]) * _LOG_STEP
