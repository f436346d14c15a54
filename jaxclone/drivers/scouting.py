"""Finding, without a guide, the phase that dominates at each k."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxclone.base.trees import PyTree, where_rows
from jaxclone.drivers.herd import Growth, Herd, over_herds
from jaxclone.drivers.plan import Options, Plan
from jaxclone.drivers.points import Points, Varying
from jaxclone.dynamics import is_tallied
from jaxclone.dynamics.problem import Problem

#: Multiples of k to pass through. A weak tilt lets a glassy phase coarsen, and a strong one
#: nucleates a phase that has a barrier.
_DETOURS = (tuple(2.0 ** np.arange(-8, 0)), (4.0, 2.0))


class Scouted(NamedTuple):
    states: PyTree  # shaped (points, clones, ...)
    growth: Growth


def _schedule(problem: Problem, sweep: float) -> tuple[Any, float, float]:
    """The detours, the jumps of each clone in a stage, and those to measure the growth by."""
    # Only on the fast lattice paths are detours cheap against the training.
    if not is_tallied(problem):
        return (), 4 * sweep, 16 * sweep
    stage = max(12 * sweep, 6000)
    return _DETOURS, stage, 2 * stage


def scouting_jumps(problem: Problem, sweep: float) -> float:
    """About how many jumps ``scout`` takes for each clone."""
    detours, stage, measured = _schedule(problem, sweep)
    return stage * sum(map(len, detours)) + (len(detours) + 1) * (stage + measured)


def scout(
    problem: Problem, options: Options, sweep: float, done: Callable[[int], Any] = int
) -> Scouted:
    """For each k, the population that grows fastest of those that came there by different ways."""
    detours, stage, measured = _schedule(problem, sweep)

    def search(herd: Herd) -> Scouted:
        def arrive_by(factors: tuple[float, ...]) -> Scouted:
            herd.restart()
            for factor in (*factors, 1.0):
                herd.retilt(problem.replace(k=Varying(factor * problem.k.values[herd.points])))
                herd.advance(stage)
            growth = herd.measure(measured)
            return Scouted(herd.states(), growth)

        best = arrive_by(())
        herd.raise_faults()
        for other in map(arrive_by, detours):
            higher = other.growth.value - 2 * other.growth.stderr > best.growth.value
            best = where_rows(higher, other, best)
        done(herd.group.size)
        return best

    return over_herds(Plan(Points(problem), options), search)
