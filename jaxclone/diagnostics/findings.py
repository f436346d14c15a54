"""Weighing one estimate against the phases that the walks came near."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, real_dtype, take
from jaxclone.diagnostics.landmarks import FEW_STATES
from jaxclone.diagnostics.restriction import Restriction
from jaxclone.simulate.survey.definition import Seen, survey
from jaxclone.simulate.survey.point import Point

#: A set of states grows by this factor at a time. Each time, the bound gains about half as much as
#: before; its outlook allows for three quarters.
_GROWTH, _OUTLOOK = 4, 3
_FIRST_STATES, _USUAL_STATES, _AMPLE_STATES, _MOST_STATES = 16, 256, 4096, 2**16
#: A bound that has refuted an estimate is tightened on ample states. After a run of under a million
#: jumps that would take many times as long as the run, so it stops at the usual size.
_TINY_RUN = 1e6
_MOST_NUMBERS = 2**22
#: A state costs as much as some 5,000 jumps, so this keeps the search to a twentieth of the run.
_JUMPS_PER_STATE = 1e5


class Estimate(NamedTuple):
    value: float
    stderr: float
    ceiling: float  # a bound above this refutes it
    slope: float  # k times the mean of A/T
    jumps: float


def are_distinct(slope: float, other: float) -> bool:
    """Whether two values of k times the mean of A/T must belong to different phases."""
    return bool(abs(slope - other) > 0.5 * np.maximum(abs(slope), abs(other)))


def is_near(gap: float, slope: float, other: float, share: float = 0.25) -> bool:
    """Whether two phases, whose values are ``gap`` apart, cross within that share of k."""
    return bool(are_distinct(slope, other) and abs(gap) < share * abs(slope - other))


@dataclasses.dataclass
class Finding:
    """What is known at one point.

    Attributes:
        landmarks: the states that the walks passed.
        floor: a lower bound on the SCGF.
        undecided: whether another phase's bound was still rising towards the estimate.
    """

    point: Point
    landmarks: Seen
    restriction: Restriction
    floor: float = -np.inf
    gain: float = np.inf
    undecided: bool = False

    @staticmethod
    def at(point: Point, states: PyTree) -> "Finding":
        seen = survey(point, states)
        seed = np.argmax(seen.staying)
        restriction = Restriction(point, take(seen, [seed]))
        if (
            seen.hashes.size <= FEW_STATES
            and np.isin(seen.targets[seen.entries > 0], seen.hashes).all()
        ):
            restriction.grow(FEW_STATES + 1)
        return Finding(point, seen, restriction)

    @property
    def outlook(self) -> float:
        """What the bound may rise to."""
        return self.floor + _OUTLOOK * self.gain if self.gain < np.inf else np.inf

    @property
    def limit(self) -> float:
        """About the most that slower states could give: the highest k h."""
        return self.landmarks.unhurried.max()

    @property
    def is_exact(self) -> bool:
        """Whether the set holds all the states that were found, and all that they lead to."""
        restriction = self.restriction
        listed = np.isin(self.landmarks.hashes, restriction.members.hashes).all()
        whole = restriction.closed and restriction.inside.size == restriction.size
        return bool(self.point.has_moves and whole and listed)

    def weigh(self, estimate: Estimate, thorough: bool) -> None:
        """Grow the set for as long as it may yet refute the estimate, or much improve on it."""
        restriction = self.restriction
        width = sum(leaf[0].size for leaf in jax.tree.leaves(self.landmarks.states))
        most = np.clip(_MOST_NUMBERS // width, _USUAL_STATES, _MOST_STATES)
        usual = np.clip(estimate.jumps / _JUMPS_PER_STATE, _USUAL_STATES, min(most, _AMPLE_STATES))
        is_tiny = estimate.jumps < _TINY_RUN and not thorough
        ample = usual if is_tiny else min(most, _AMPLE_STATES)
        scale = abs(estimate.value) + self.landmarks.exit_rate[np.argmax(self.landmarks.diagonal)]
        rounding = 100 * np.finfo(real_dtype()).eps * scale
        while True:
            refuted = self.floor > estimate.ceiling
            hopeful = self.outlook > estimate.ceiling
            distinct = are_distinct(restriction.slope, estimate.slope)
            rival, limit = hopeful and distinct and not refuted, usual
            if distinct:
                limit = ample if refuted else most
            size = max(_FIRST_STATES, _GROWTH * restriction.size)
            promising = hopeful and self.gain > max(estimate.stderr, rounding) / 4
            # No gain may only mean that no cycle of moves has closed yet.
            early = size <= FEW_STATES and (hopeful or self.gain == 0)
            wanted = early or (promising and size <= limit)
            if not wanted or (restriction.closed and self.gain < np.inf):
                self.undecided = bool(rival and promising and not restriction.closed)
                return
            before = restriction.bound
            restriction.grow(size)
            restriction.solve(max(estimate.stderr / 16, rounding))
            self.floor = restriction.bound - rounding
            grew = restriction.bound > before and not restriction.closed
            self.gain = restriction.bound - before if grew else 0.0

    def overflows(self) -> bool:
        """Whether the model's numbers go wrong in these states, which voids the evidence."""
        return self.point.overflows_in(self.landmarks.states, self.restriction.members.states)
