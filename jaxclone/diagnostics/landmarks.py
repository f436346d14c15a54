"""The states that the walks pass in one model, and how far the walks should go."""

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, concatenated, take
from jaxclone.diagnostics import walks
from jaxclone.diagnostics.restriction import Restriction
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.survey.definition import Seen, survey
from jaxclone.simulate.survey.point import Point

FEW_STATES = 64
#: The numbers that a leg of the walks may read at first, unless a long run pays for more; and ever.
_USUAL_NUMBERS, _MOST_NUMBERS = 2**25, 2**31
_MOST_STEPS, _GROWTH = 2**20, 4


class Landmarks:
    """The extreme states of a model, which serve all its k.

    The walks are sized for a run of about that ``time`` with those ``clones``.

    Attributes:
        states: all that the model has, if they are few.
        unfinished: whether the walks were cut short for their cost, and may yet find better states.
    """

    def __init__(self, point: Point, starts: PyTree, time: float, clones: int):
        seen, self._starts = survey(point, starts), starts
        self._width = sum(leaf[0].size for leaf in jax.tree.leaves(starts))
        self.states, self.steps, self.unfinished = _all_states(point, seen), 0, False
        if self.states is None:
            checks, model = kind_of(point.problem.model).checks, point.problem.model
            self._cost, self._leaps = checks.cost_of_a_move(model), checks.leaps(point, starts)
            jumps = np.nan_to_num(np.median(seen.exit_rate)) * time
            affordable = self._steps_for(max(_USUAL_NUMBERS, jumps * clones / 4))
            # A probe must be able to come back from wherever a walk went.
            self._walk(point, min(max(jumps / 4, self._width**2, 64), affordable))

    def _steps_for(self, numbers: float) -> float:
        return min(numbers / self._cost / walks.WALKERS, _MOST_STEPS)

    def _walk(self, point: Point, steps: float) -> None:
        self.steps = max(int(steps), 1)
        self.states, cut_short = walks.walk(point, self._starts, self.steps)
        if self._leaps is not None:
            self.states = walks.distinct(concatenated([self._leaps, self.states]))
        # To gather the particles of a lattice takes up to the square of its sites.
        self.unfinished = cut_short and self.steps < self._width**2

    def extend(self, point: Point) -> None:
        """Walk further, for as long as that finds better states at this point."""
        most = int(min(self._steps_for(_MOST_NUMBERS), self._width**2))
        while self.unfinished and self.steps < most:
            before = survey(point, self.states).staying.max()
            self._walk(point, most if 2 * _GROWTH * self.steps > most else _GROWTH * self.steps)
            self.unfinished &= bool(survey(point, self.states).staying.max() > before)


def _all_states(point: Point, starts: Seen) -> PyTree:
    """All the states of a model that has only a few, or else None."""
    restriction = Restriction(point, take(starts, [0]))
    restriction.grow(FEW_STATES + 1)
    whole = restriction.closed and np.isin(starts.hashes, restriction.members.hashes).all()
    return restriction.members.states if whole and point.has_moves else None
