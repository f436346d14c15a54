"""When a run stops, and the windows of time in which it is recorded."""

from typing import NamedTuple

import numpy as np

from jaxclone.results.statistics.recording import Windows
from jaxclone.run.driving import periods_of
from jaxclone.run.options import Options
from jaxclone.simulate.kinds.interface import time_step_of
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems

#: Each stop cuts a time step short, so a window of a periodic drive holds at least this many.
_LEAST_STEPS_A_WINDOW = 32
_STEPS_A_PERIOD = 32


def read_times(problem: Problem, options: Options) -> tuple[float, float]:
    """The burn-in and the length of the run, once they are checked."""
    end = problem.model.timeline.read_end(options.time)
    start = problem.model.timeline.read_burn_in(options.burn_in, end)
    if start >= end:
        raise ValueError(
            f"burn_in={options.burn_in!r} leaves nothing of time={options.time!r}, which includes "
            "it; pass a burn_in below time."
        )
    return start, end


def find_periods(problems: Problems, options: Options) -> np.ndarray:
    """The period of each point's dependence on time; inf if it has none."""
    if not problems.problem(0).timed:
        return np.full(problems.count, np.inf)
    return periods_of(problems, *read_times(problems.problem(0), options))


class Timetable(NamedTuple):
    burn_in: float
    time: float
    period: float  # inf if there is none
    windows: Windows
    stops: np.ndarray  # the times at which all populations of a batch wait for one another
    needs_series: bool
    #: Whether short steps must help to average over a period.
    resolves_period: bool

    @staticmethod
    def of(problem: Problem, options: Options, populations: int, period: float) -> "Timetable":
        (burn_in, time), model = read_times(problem, options), problem.model
        populations, dt = max(populations, options.merged_populations), time_step_of(model)
        windows = Windows.plan(burn_in, time, populations, model.timeline)
        stops = np.unique([burn_in, time]).astype(float)
        if period < np.inf:
            windows = windows.on_periods(period, _LEAST_STEPS_A_WINDOW * dt)
            # Totals between stops are interpolated, which would leave some of the drive in them.
            stops = np.union1d(stops, windows.edges[windows.first :])
        varying_h = any(each.time_dependent and each.per_time for each in problem.observables)
        resolves = bool(problem.measures) or (varying_h and not dt)
        stops = stops if options.needs_series else stops[-1:]
        return Timetable(burn_in, time, period, windows, stops, options.needs_series, resolves)

    @property
    def lag(self) -> float:
        """How far the ancestral sums look back, at least."""
        return max(self.burn_in, (self.time - self.burn_in) / 8)

    def longest_step(self, stop: float) -> float:
        """Short enough that the measured time has a step for every fourth window of its series."""
        span = max(self.time - self.burn_in, stop if stop <= self.burn_in else 0)
        windows = self.windows.edges.size - 1 - self.windows.first
        longest = 4 * span / windows if self.needs_series or self.resolves_period else span
        return min(longest, self.period / _STEPS_A_PERIOD) if self.resolves_period else longest
