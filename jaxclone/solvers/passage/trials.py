"""The trial runs for one level. They choose the length of a leg, the ladder and the scores.

The first follow the user's coordinate alone. A *scout* with much longer legs then spreads out in
other directions too, where a slow detour may be far likelier. Two last explorations give two
independent scores.
"""

import dataclasses
from collections.abc import Callable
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
from jaxclone.solvers.passage.directions import slow_axes
from jaxclone.solvers.passage.exploring import Explored, Outing, explore
from jaxclone.solvers.passage.score import Axes, Score
from jaxclone.solvers.passage.walking import Pace, Walking

#: The best roughness for legs of many ticks, and for those whose own cost is what counts.
_ROUGHNESS, _ROUGHNESS_OF_SHORT_LEGS = 0.3, 1.2
#: The factor within which a roughness is accepted.
_LEEWAY = 2.5
MOST_TICKS = 2**14
#: A leg copies and reads the whole state. This many of its numbers take as long as a tick.
_NUMBERS_A_TICK = 8
#: A deadline is at least this many legs away, but for the scout's.
_LEAST_LEGS = 128
#: The usual legs of an exploration, and the most.
_USUAL_LEGS, _MOST_LEGS = 192, 768
_MOST_ROUNDS, _MOST_SCOUTS = 12, 3
#: How many times longer a scout's legs are.
_SCOUTING = 6
#: A scout's leg crosses about a cell. The last explorations' legs are at least this share of it: a
#: chain between cells that are many strides wide climbs barriers far too easily.
_CROSSING = 1 / 2
#: A ceiling ends the legs that would be roughest, so the last runs' legs may be this much longer.
_WITH_CEILINGS = 2
#: A transit takes about this share of the legs in which a clone forgets its start.
_TRANSIT = 0.4


class Trials(NamedTuple):
    """What the trials found. A journal keeps it."""

    pace: Pace  # for the last runs
    #: Two independent scores; and that of the user's coordinate alone, if they have more.
    scores: list[Score]
    has_directions: PyTree
    legs: PyTree  # in which a clone forgets its start
    leg_time: PyTree
    leg_ticks: PyTree
    rate: PyTree  # of hits, in the long run
    #: The greatest chance that any exploration's own hits gave; or for a mean time, rate.
    promise: PyTree
    is_reached: PyTree
    is_absorbing: PyTree  # whether a clone came to a state that cannot be left
    top: PyTree  # the greatest height that was seen
    ticks: PyTree  # that the trials took
    has_slow_wells: PyTree  # whether the rate of hits changes over the mean time
    is_finished: PyTree  # if not, the scores are only of the user's coordinate

    @property
    def transit(self) -> float:
        """About the time in which a successful attempt reaches the target."""
        return _TRANSIT * float(self.legs * self.leg_time)

    @property
    def mean_time(self) -> float:
        """A rough mean first-passage time."""
        is_rare = self.rate * self.transit < 0.1
        return self.transit + (1 / max(float(self.rate), 1e-290) if is_rare else 3 * self.transit)


TRIALS_FORM = Trials(Pace(0, 0), [Score.flat(0)] * 3, *[0] * 12)


class _Round(NamedTuple):
    """What is kept of an exploration."""

    pace: Pace
    levels: np.ndarray
    axes: Axes | None  # for the next
    fitted: Fitted | None  # if it reached the target
    legs: int
    leg_ticks: float
    flow: float
    has_expired: bool
    setup_ticks: float  # as many as take the time that a leg costs by itself

    @property
    def best_factor(self) -> float:
        """That by which its legs should be longer."""
        assert self.fitted is not None
        if np.isnan(self.fitted.roughness):
            return max(self.fitted.legs / 32, 1)
        length = self.leg_ticks / self.setup_ticks
        aim = _ROUGHNESS + (_ROUGHNESS_OF_SHORT_LEGS - _ROUGHNESS) / (1 + length**2)
        return aim / max(self.fitted.roughness, 1e-9)


def _length(pace: Pace, legs: Legs) -> float:
    return pace.span if legs.goal.has_deadline else pace.ticks


@dataclasses.dataclass
class Explorer:
    """The explorations for one level."""

    walking: Walking
    legs: Legs
    seed: np.ndarray
    budget: float
    stages: Stages
    rounds: int = 0
    ticks: list[int] = dataclasses.field(default_factory=list)
    tops: list[float] = dataclasses.field(default_factory=list)
    promises: list[float] = dataclasses.field(default_factory=list)
    is_absorbing: bool = False
    features: int = 0

    def trials(self, are_enough: Callable[[Trials], bool]) -> Trials:
        """They end early if those along the coordinate ``are_enough``."""
        own = self._along_the_coordinate()
        if own.fitted and are_enough(first := self._summary([own] * 2, own, own.pace, False)):
            return first
        scouted, pace = self._scouted(own) if sum(self.ticks) else (own, own.pace)
        last = [scouted] * 2
        if scouted.fitted:
            longer = pace
            if scouted.axes and self._can_afford(2):
                crossing = self._scaled(scouted.pace, _CROSSING)
                longer = max(pace, crossing, key=lambda each: _length(each, self.legs))
            ratio = _length(longer, self.legs) / _length(scouted.pace, self.legs)
            needed = np.clip(2 * scouted.fitted.legs / ratio, _USUAL_LEGS, _MOST_LEGS)
            # The scout's ladder has the spacing of its long legs, so each of these extends its own.
            known = own.levels, scouted.axes, scouted.flow * ratio
            outing = Outing(longer, lambda legs, _: legs >= needed, *known)
            self._begin("improving the coordinate", 2 * needed)
            last = in_threads(lambda number: self._explore(outing, number), (1, 2), 2)
            last = [each if each.fitted else scouted for each in last]
        return self._summary(last, own, pace, is_finished=True)

    def _summary(self, last: list[_Round], own: _Round, pace: Pace, is_finished: bool) -> Trials:
        """Sum up the trials. The last runs get legs of about the length of ``pace``."""
        flat = Fitted(Score.flat(self.features), 1, 0.0, 0.0, np.nan, False)
        first, second, plain = (each.fitted or flat for each in (*last, own))
        ratio = _length(last[0].pace, self.legs) / _length(pace, self.legs)
        factor = np.clip(ratio * last[0].best_factor, 1 / 2, 1.5) if last[0].fitted else 1
        pace = self._scaled(pace, factor * (1 if self.legs.goal.has_deadline else _WITH_CEILINGS))
        factor = _length(pace, self.legs) / _length(last[0].pace, self.legs)
        return Trials(
            pace,
            [first.score, second.score, plain.score],
            bool(first.score.axes.directions.any() and own.fitted),
            first.legs / factor,
            first.leg_time * factor,
            max(last[0].leg_ticks * factor, 1),
            first.flow / (first.leg_time or 1),
            max(self.promises),
            max(self.tops) >= self.legs.goal.bar,
            self.is_absorbing,
            max(self.tops),
            sum(self.ticks),
            first.has_slow_wells and second.has_slow_wells,
            is_finished,
        )

    def _begin(self, stage: str, legs: float) -> None:
        self.rounds += 1
        self.stages.begin(stage, "")
        self.stages.bar.total = legs

    def _explore(self, outing: Outing, number: int = 0) -> _Round:
        """The last two explorations have a ``number``, and run side by side."""
        seed = streams.child_seed(self.seed, self.rounds, number)
        bar, goal = self.stages.bar, self.legs.goal
        explored = explore(
            self.walking, self.legs, outing, seed, lambda: bar.update(bar.n + 1 < bar.total)
        )
        taken, self.features = explored.transitions, explored.axes.centre.size
        self.ticks.append(explored.ticks)
        self.tops.append(explored.top)
        self.promises.append(self._promise(explored))
        self.is_absorbing |= not goal.has_deadline and bool((taken.endings == Ending.EXPIRED).any())
        if not number:
            self.walking.check_ranges(self.legs, explored.states)
        fitted = fit(explored, goal, outing.pace, bool(number)) if explored.hits.any() else None
        sizes = explored.hits.size, explored.ticks / taken.masses.size, explored.flow
        axes = None if number else slow_axes(explored)
        ends = explored.has_expired, max(self.legs.model.size / _NUMBERS_A_TICK, 1)
        return _Round(outing.pace, explored.levels, axes, fitted, *sizes, *ends)

    def _promise(self, explored: Explored) -> float:
        """An estimate that is rough, but seldom far too high."""
        taken, goal = explored.transitions, self.legs.goal
        if goal.has_deadline:
            return explored.hits.sum()
        if goal.home is not None:
            return explored.hits.sum() / (1 + taken.masses[taken.endings != Ending.GOES_ON].sum())
        late = taken.steps >= explored.hits.size // 2
        leg_time = np.average(taken.durations[late], weights=taken.masses[late])
        return np.median(explored.hits[explored.hits.size // 2 :]) / (leg_time or 1)

    def _can_afford(self, factor: float) -> bool:
        """Whether there is the budget for that many times the ticks of the last exploration."""
        return sum(self.ticks) + factor * self.ticks[-1] < self.budget

    def _first_pace(self) -> Pace:
        """A leg's own cost grows with the state, so it starts with the ticks to pay for that."""
        legs, ticks, span = self.legs, max(self.legs.model.size // _NUMBERS_A_TICK, 2) | 1, NEVER
        if legs.model.time_dependent and not legs.tick_time:
            span = 4 * ticks * kind_of(legs.model).time_scale(legs.model).jump_time
        if not legs.goal.has_deadline:
            return Pace(ticks, span)
        walkers = self.walking.start(legs, self.seed)[0]
        leg = self.walking.take(legs, walkers, Pace(ticks, span), self.seed)[0]
        return self._scaled(Pace(MOST_TICKS, float(np.median(leg.durations)) or NEVER), 1)

    def _scaled(self, pace: Pace, factor: float, least_legs: float = _LEAST_LEGS) -> Pace:
        """With a deadline the clones keep in step, so there a leg is a span of time."""
        legs = self.legs
        if not legs.goal.has_deadline:
            # With an even number, a walk would never be seen on its odd states.
            ticks = int(min(pace.ticks * factor, MOST_TICKS - 1)) | 1
            return Pace(ticks, NEVER if pace.span == NEVER else pace.span * ticks / pace.ticks)
        span = min(pace.span * factor, float(legs.goal.deadline[0]) / least_legs)
        return whole_steps(pace._replace(span=span), legs)

    def _along_the_coordinate(self) -> _Round:
        """Explore with legs of several lengths, until the target is reached with a good one."""
        pace, patience, tried, best = self._first_pace(), float(_USUAL_LEGS), set(), None
        last_factor = 1.0

        def is_enough(legs: int, first_hit: int | None) -> bool:
            if first_hit is None:
                return legs >= patience
            return legs >= max(min(2 * first_hit, _MOST_LEGS), first_hit) + _LEAST_LEGS

        for _ in range(_MOST_ROUNDS):
            self._begin("exploring", patience)
            latest = self._explore(Outing(pace, is_enough))
            tried.add((pace, latest.fitted is None and not latest.has_expired and patience))
            if latest.fitted:
                best, factor = latest, float(np.clip(latest.best_factor, 1 / 8, 8))
                if 1 / _LEEWAY < factor < _LEEWAY:
                    break
                if (factor - 1) * (last_factor - 1) < 0:  # The last change overshot.
                    factor = factor**0.5
            elif (
                best or not self.ticks[-1] or self.tops[-1] <= max(self.tops[:-2], default=-np.inf)
            ):
                break
            else:
                factor = 1 / 4 if latest.has_expired else 4
            pace, last_factor = self._scaled(pace, factor), factor
            patience = min(max(1.25 * patience, latest.legs / factor), _MOST_LEGS)
            if {(pace, False), (pace, patience)} & tried or not self._can_afford(factor):
                break
        return best or latest

    def _scouted(self, own: _Round) -> tuple[_Round, Pace]:
        """The exploration that knows most of the routes, and a pace long enough for them."""
        best, pace = own, own.pace
        legs = _USUAL_LEGS * (1 if own.fitted else 2)
        for _ in range(_MOST_SCOUTS):
            longer = self._scaled(
                pace, _SCOUTING if self._can_afford(_SCOUTING) else 1, _LEAST_LEGS / 2
            )
            flow = best.flow * _length(longer, self.legs) / _length(best.pace, self.legs)
            self._begin("looking for other routes", legs)
            known = max(self.promises)
            scout = self._explore(
                Outing(longer, lambda done, _: done >= legs, best.levels, best.axes, flow)
            )
            is_new = (scout.axes is None) < (best.axes is None)
            if is_new or not best.fitted:
                best = best._replace(levels=scout.levels, axes=scout.axes or best.axes)
            if scout.fitted and (not best.fitted or self.promises[-1] > known / 3):
                best = scout._replace(axes=scout.axes or best.axes)
                # The last explorations should last long enough for the slowest route, as far as
                # their legs stay smooth enough for the others.
                lasting = min(2 * scout.fitted.legs / _MOST_LEGS, _LEEWAY * scout.best_factor)
                factor = max(min(scout.best_factor, 1), lasting)
                shortest = _length(pace, self.legs) / _length(longer, self.legs)
                pace = self._scaled(longer, np.clip(factor, shortest, 2))
                is_new |= scout.fitted.legs > legs and scout.best_factor > 1 / _SCOUTING
            if not (is_new or self.promises[-1] > 10 * known) or not self._can_afford(1):
                break
        return best, pace


def whole_steps(pace: Pace, legs: Legs) -> Pace:
    """The pace, with a span that cuts no time step short."""
    if not legs.tick_time or pace.span >= NEVER:
        return pace
    steps = min(max(round(pace.span / legs.tick_time), 1), MOST_TICKS)
    return pace._replace(span=steps * legs.tick_time)
