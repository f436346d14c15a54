"""The trial runs for one level. They choose the length of a leg, the ladder and the scores."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxclone._core import streams
from jaxclone._core.progress import Stages
from jaxclone._core.pytrees import PyTree
from jaxclone.processes.goal import NEVER
from jaxclone.run.scheduler import in_threads
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.passage.legs import Ending, Legs
from jaxclone.solvers.passage.committor import Fitted, fit
from jaxclone.solvers.passage.exploring import Explored, Outing, explore, slow_axes
from jaxclone.solvers.passage.score import Score
from jaxclone.solvers.passage.walking import Pace, Walking, check_ranges

#: The roughness of a leg at which the trials aim, and within what factor they accept it.
_ROUGHNESS, _LEEWAY = 0.3, 2.5
MOST_TICKS = 2**14
#: A deadline is at least this many legs away.
_LEAST_LEGS = 128
#: The legs of an exploration that has yet to reach the target, at first; and of any.
_FIRST_LEGS, _MOST_LEGS = 192, 1024
_MOST_ROUNDS = 12


class Trials(NamedTuple):
    """What the trials found. A journal keeps it."""

    pace: Pace
    #: Two independent scores; and that of the user's coordinate alone, if they have more.
    scores: list[Score]
    has_directions: PyTree
    legs: PyTree  # in which a clone forgets its start
    leg_time: PyTree
    leg_ticks: PyTree
    flow: PyTree
    is_reached: PyTree
    is_absorbing: PyTree  # whether a clone came to a state that cannot be left
    top: PyTree  # the greatest height that was seen
    ticks: PyTree  # that the trials took


TRIALS_FORM = Trials(Pace(0, 0), [Score.flat(0)] * 3, *[0] * 9)


@dataclasses.dataclass
class Explorer:
    """The explorations for one level."""

    walking: Walking
    legs: Legs
    seed: np.ndarray
    budget: float
    stages: Stages
    ticks: int = 0
    rounds: int = 0

    def trials(self) -> Trials:
        pace, explored, fitted = self._along_the_coordinate()
        check_ranges(self.legs, explored.states)
        axes, found = slow_axes(explored), [fitted] * 2
        has_deadline = self.legs.goal.has_deadline
        is_absorbing = not has_deadline and (explored.transitions.endings == Ending.EXPIRED).any()
        if explored.ticks and (fitted or axes):
            needed = (
                np.clip(2 * fitted.legs, _FIRST_LEGS, 0.75 * _MOST_LEGS)
                if fitted
                else _MOST_LEGS / 2
            )
            flow = explored.hits[explored.hits.size // 2 :].mean()
            outing = Outing(pace, lambda legs, _: legs >= needed, explored.levels, axes, flow)
            self._begin("exploring other routes" if axes else "exploring again", 2 * needed)
            found = in_threads(
                lambda n: self._fit(self._explore(outing, n), pace) or fitted, (1, 2), 2
            )
            found = [found[0] or found[1], found[1] or found[0]]
        flat = Fitted(Score.flat(explored.axes.centre.size), 1, 0.0, 0.0, np.nan)
        first, second, own = (each or flat for each in (*found, fitted))
        hit = (explored.transitions.endings == Ending.HIT).any() or found[0] is not None
        return Trials(
            pace,
            [first.score, second.score, own.score],
            axes is not None and fitted is not None,
            max(first.legs, second.legs),
            first.leg_time,
            max(explored.ticks / explored.transitions.masses.size, 1),
            (first.flow + second.flow) / 2,
            hit,
            is_absorbing,
            explored.top,
            self.ticks,
        )

    def _begin(self, stage: str, legs: float) -> None:
        self.rounds += 1
        self.stages.begin(stage, "")
        self.stages.bar.total = legs

    def _explore(self, outing: Outing, number: int = 0) -> Explored:
        seed, bar = streams.child_seed(self.seed, self.rounds, number), self.stages.bar
        explored = explore(
            self.walking, self.legs, outing, seed, lambda: bar.update(bar.n < bar.total)
        )
        self.ticks += explored.ticks
        return explored

    def _fit(self, explored: Explored, pace: Pace) -> Fitted | None:
        return fit(explored, self.legs.goal, pace) if explored.hits.any() else None

    def _first_pace(self) -> Pace:
        """A leg's own cost grows with the state, so it starts with the ticks to pay for that."""
        legs, ticks = self.legs, max(self.legs.model.size // 8, 2)
        span = NEVER
        if legs.model.time_dependent and not legs.tick_time:
            span = 4 * ticks * kind_of(legs.model).time_scale(legs.model).jump_time
        if not legs.goal.has_deadline:
            return Pace(ticks, span)
        walkers = self.walking.start(legs, self.seed)[0]
        leg = self.walking.take(legs, walkers, Pace(ticks, span), self.seed)[0]
        return self._scaled(Pace(MOST_TICKS, float(np.median(leg.durations)) or NEVER), 1)

    def _scaled(self, pace: Pace, factor: float) -> Pace:
        """With a deadline the clones keep in step, so there a leg is a span of time."""
        legs = self.legs
        if not legs.goal.has_deadline:
            ticks = int(np.clip(round(pace.ticks * factor), 1, MOST_TICKS))
            return Pace(ticks, NEVER if pace.span == NEVER else pace.span * ticks / pace.ticks)
        span = min(pace.span * factor, float(legs.goal.deadline[0]) / _LEAST_LEGS)
        return whole_steps(pace._replace(span=span), legs)

    def _along_the_coordinate(self) -> tuple[Pace, Explored, Fitted | None]:
        """Explore with legs of several lengths, until the target is reached with a good one."""
        pace, patience, tops, best = self._first_pace(), _FIRST_LEGS, [-np.inf] * 2, None
        tried = set()

        def is_enough(legs: int, first_hit: int | None) -> bool:
            return legs >= (patience if first_hit is None else min(2 * first_hit + 128, _MOST_LEGS))

        for _ in range(_MOST_ROUNDS):
            self._begin("exploring", patience)
            explored = self._explore(Outing(pace, is_enough))
            tried.add(pace)
            if fitted := self._fit(explored, pace):
                best, factor = (pace, explored, fitted), _ROUGHNESS / max(fitted.roughness, 1e-9)
                if np.isnan(factor):  # The target is not rare.
                    factor = max(fitted.legs / 32, 1)
                if 1 / _LEEWAY < factor < _LEEWAY:
                    break
            elif explored.top <= tops[-2] or not explored.ticks:
                break
            else:
                factor = 1 / 4 if explored.has_expired else 4
                patience = min(patience * (4 if explored.has_expired else 1.25), _MOST_LEGS)
            tops.append(max(explored.top, tops[-1]))
            factor = float(np.clip(factor, 1 / 8, 8))
            following = self._scaled(pace, factor)
            is_new = following not in tried or (
                not fitted and explored.hits.size < patience and not explored.has_expired
            )
            if not is_new or self.ticks + factor * explored.ticks > self.budget:
                break
            pace = following
        return best or (pace, explored, None)


def whole_steps(pace: Pace, legs: Legs) -> Pace:
    """The pace, with a span that cuts no time step short."""
    if not legs.tick_time or pace.span >= NEVER:
        return pace
    return pace._replace(
        span=np.clip(round(pace.span / legs.tick_time), 1, MOST_TICKS) * legs.tick_time
    )
