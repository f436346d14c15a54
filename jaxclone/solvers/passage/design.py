"""How to split for one level, given what the trials found."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxclone.processes.goal import NEVER
from jaxclone.processes.observable import Observable
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan
from jaxclone.simulate.passage.legs import Legs, nothing
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.solvers.passage.score import Score
from jaxclone.solvers.passage.splitting import Splitting
from jaxclone.solvers.passage.trials import MOST_TICKS, Trials, whole_steps
from jaxclone.solvers.passage.walking import Pace

#: Plain simulation lasts about this many mean times, each of about that many legs.
_LIFETIMES, _LEGS_A_LIFETIME = 4, 32
_LEAST_WINDOW = 8
#: A run is given up once it has taken this many times the legs that it was expected to, and this
#: share of its budget. A check is given up much sooner.
_PATIENCE, _SHARE_FOR_WAITING, _PATIENCE_OF_A_CHECK = 32, 1 / 8, 2


class Design(NamedTuple):
    """How to split for one level. Each score is a point of the run."""

    legs: Legs
    scores: Sequence[Score]
    pace: Pace
    length: float  # the legs that a run is expected to take
    leg_ticks: float
    settling: Sequence[float]  # for each score; 0 if there are no cycles
    window: float
    is_for_time: bool
    is_a_check: bool = False

    @property
    def has_cycles(self) -> bool:
        return self.settling[0] > 0

    @property
    def is_plain(self) -> bool:
        return self.is_for_time and not self.has_cycles

    @property
    def unit_cost(self) -> float:
        """The ticks of one clone."""
        return self.length * self.leg_ticks

    def with_scores(self, *numbers: int) -> "Design":
        scores = [self.scores[number] for number in numbers]
        return self._replace(scores=scores, settling=[self.settling[number] for number in numbers])

    def with_step(self, dt: float) -> "Design":
        """The design for another time step, with legs of about the same duration."""
        legs = self.legs.replace(model=self.legs.model.replace(dt=dt))
        factor = self.legs.tick_time / dt
        if self.pace.span < NEVER:
            pace = whole_steps(self.pace, legs)
            longer = pace.span / self.pace.span
        else:
            pace = Pace(int(np.clip(round(self.pace.ticks * factor), 1, MOST_TICKS)))
            longer = pace.ticks / self.pace.ticks / factor
        settling = [each / longer for each in self.settling]
        sizes = self.length / longer, self.leg_ticks * longer * factor
        return Design(
            legs, self.scores, pace, *sizes, settling, self.window / longer, self.is_for_time
        )

    def plan(self, options: Options, most_ticks: float) -> Plan:
        """``most_ticks`` are for one clone."""
        scores = Score.for_points(self.scores)
        pace = Pace(np.int32(self.pace.ticks), np.float64(self.pace.span))
        model = Splitting(
            self.legs,
            scores,
            pace,
            np.float64(self.length),
            Varying(np.ceil(self.settling).astype(np.int32)),
            np.int32(np.ceil(self.window)),
        )
        problem = Problem(
            model, (Observable(per_time=nothing),), Varying(np.zeros((len(self.scores), 1)))
        )
        affordable, expected = most_ticks / self.leg_ticks, self.length + 64
        patience = max(_PATIENCE * expected, _SHARE_FOR_WAITING * affordable)
        patience = _PATIENCE_OF_A_CHECK * expected if self.is_a_check else patience
        length = max(min(patience, affordable), 2 * self.length)
        options = dataclasses.replace(
            options,
            time=int(min(length + 1, 2**31 - 1)),
            burn_in=0,
            needs_series=False,
            shard_clones=False,
            loop="array" if options.loop == "array" else None,
        )
        return Plan.of(Problems(problem), options)


def by_splitting(legs: Legs, trials: Trials, is_for_time: bool) -> Design:
    """A design with all three scores of the trials."""
    pace, memory = Pace(int(trials.pace.ticks), float(trials.pace.span)), float(trials.legs)
    ticks = float(trials.leg_ticks)
    if legs.goal.has_deadline:
        length = float(legs.goal.deadline[0]) / pace.span
        length = length if legs.goal.home is None else min(length, 2 * memory)
        return Design(legs, trials.scores, pace, length, ticks, [0] * 3, 0, False)
    if not is_for_time:
        return Design(legs, trials.scores, pace, memory, ticks, [0] * 3, 0, False)
    # With cycles, a leg's length is drawn from up to twice that of the pace.
    memory, ticks = memory / 1.5, 1.5 * ticks
    window = max(memory / 2, _LEAST_WINDOW)
    # The two scores disagree if the shorter settling is not enough.
    settling = [window, 2 * window, window]
    return Design(legs, trials.scores, pace, memory + 2.5 * window, ticks, settling, window, True)


def by_plain_simulation(legs: Legs, trials: Trials, mean: float) -> Design:
    """For a mean time of about that. A clone that has hit makes way for a copy of another."""
    # Legs take no time if every start is in the target.
    lifetime = max(float(mean / trials.leg_time * trials.leg_ticks) if trials.leg_time else 0, 1)
    ticks = int(np.clip(lifetime / _LEGS_A_LIFETIME, 1, MOST_TICKS))
    span = float(trials.pace.span)
    pace = Pace(ticks, NEVER if span == NEVER else span * ticks / int(trials.pace.ticks))
    flat, length = Score.flat(trials.scores[0].axes.centre.size), _LIFETIMES * lifetime / ticks
    return Design(legs, [flat] * 2, pace, length, ticks, [0] * 2, 0, True)
