"""A *score* is an estimate of the committor: the chance of reaching the target from a state.

It is constant on the *cells* of a grid. One axis is the user's coordinate, which a ladder of levels
cuts into *rungs*. Two more are directions among the state's *features*. With a deadline, there is a
table for each of a few times that may be left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, flat, real
from jaxclone.processes.goal import NEVER

DIRECTIONS = 2
#: A score is padded to these sizes, so that one compiled program serves all.
MOST_LEVELS, MOST_SLICES, MOST_ENTRIES = 255, 32, 2**19
_MOST_PLAIN_FEATURES, _LARGE_ARRAY = 128, 16


def features_of(state: PyTree) -> Array:
    """A state's own numbers, unless it has many; and a few averages over each large array."""
    found = [flat(state)] * (flat(state).size <= _MOST_PLAIN_FEATURES)
    for leaf in map(real, jax.tree.leaves(state)):
        if leaf.size > _LARGE_ARRAY:
            beside = (jnp.roll(leaf, 1, axis) for axis in range(leaf.ndim))
            found.append(jnp.stack([jnp.mean(leaf * other) for other in (1, leaf, *beside)]))
        elif flat(state).size > _MOST_PLAIN_FEATURES:
            found.append(leaf.ravel())
    return jnp.concatenate(found)


class Axes(NamedTuple):
    """Directions among the features, each as long as a cell is wide."""

    centre: PyTree  # (features,)
    directions: PyTree  # (DIRECTIONS, features); 0 for one that is not used

    @staticmethod
    def none(features: int) -> "Axes":
        return Axes(np.zeros(features), np.zeros((DIRECTIONS, features)))

    def places(self, features: Any) -> Any:
        return ((features - self.centre)[..., None, :] * self.directions).sum(axis=-1)


class Score(NamedTuple):
    levels: PyTree  # rising; rung n lies from level n - 1 up to level n
    axes: Axes
    first_cells: PyTree  # along each direction
    shape: PyTree  # of the table: slices of time, rungs, and the cells along each direction
    log_chances: PyTree  # that table, flattened
    slice_ends: PyTree  # the most time left for which each slice but the last serves
    #: The time left beyond which the chance just grows in proportion to it.
    horizon: PyTree
    ceilings: PyTree  # for each rung: the height at which a leg from it ends
    log_usual: PyTree  # about the log of the chance from the start, or from a usual state

    @staticmethod
    def flat(features: int) -> "Score":
        """The score of plain simulation."""
        none, one, never = np.zeros(0), np.ones(2 + DIRECTIONS, np.int32), np.array(NEVER)
        table = np.zeros(DIRECTIONS), one, np.zeros(1, np.float32)
        return Score(none, Axes.none(features), *table, none, never, never[None], np.array(0.0))

    def padded(self) -> "Score":
        def to(size: int, values: np.ndarray) -> np.ndarray:
            return np.pad(values, (0, size - values.size), constant_values=2 * NEVER)

        return self._replace(
            levels=to(MOST_LEVELS, self.levels),
            log_chances=to(MOST_ENTRIES, self.log_chances),
            slice_ends=to(MOST_SLICES - 1, self.slice_ends),
            ceilings=to(MOST_LEVELS + 1, self.ceilings),
        )

    def rungs(self, heights: Array) -> Array:
        """A binary search, which is written out so that it stays one pass over the clones."""
        rungs = jnp.zeros(heights.shape, jnp.int32)
        for step in 2 ** np.arange(MOST_LEVELS.bit_length())[::-1]:
            rungs += int(step) * (heights >= self.levels[rungs + int(step - 1)])
        return rungs.astype(jnp.int32)

    def counted_time(self, elapsed: Array, left: Array) -> Array:
        """The time left that a clone is scored for.

        Far from the deadline, a waiting clone's chance is nearly all from attempts that it has yet
        to begin. Counting only the next of them leaves more clones for those that are under way.
        At first all count, or an early burst of hits could crowd the waiting clones out.
        """
        fading = left * jnp.exp(-jnp.minimum(4 * elapsed / self.horizon, 80))
        return jnp.minimum(left, jnp.maximum(self.horizon, fading))

    def log_chance(self, states: PyTree, rungs: Array, left: Array | None) -> Array:
        places = jnp.floor(self.axes.places(jax.vmap(features_of)(states))) - self.first_cells
        cells = jnp.clip(jnp.nan_to_num(places), 0, self.shape[2:] - 1).astype(jnp.int32)
        index = rungs
        if left is not None:
            index += self.shape[1] * jnp.sum(left > self.slice_ends[:, None], axis=0)
        for axis in range(DIRECTIONS):
            index = index * self.shape[2 + axis] + cells[:, axis]
        return real(self.log_chances[index])
