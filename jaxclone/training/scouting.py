"""Finding, without a guide, the phase that dominates at each k."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxclone.base.pytrees import PyTree, where_rows
from jaxclone.dynamics import counts_rules
from jaxclone.dynamics.problem import Problem
from jaxclone.runtime.plan import Options, Plan
from jaxclone.runtime.problems import Problems, Varying
from jaxclone.training.sampler import GrowthRate, Sampler, over_herds

#: Multiples of k to pass through. A weak tilt lets a glassy phase coarsen, and a strong one
#: nucleates a phase that has a barrier.
_DETOURS = (tuple(2.0 ** np.arange(-8, 0)), (4.0, 2.0))


class Scouted(NamedTuple):
    states: PyTree  # shaped (points, clones, ...)
    growth: GrowthRate


def _schedule(problem: Problem, mixing_jumps: float) -> tuple[Any, float, float]:
    """The detours, the jumps of each clone in a stage, and those to measure the growth by."""
    # Only on the fast lattice paths are detours cheap against the training.
    if not counts_rules(problem):
        return (), 4 * mixing_jumps, 16 * mixing_jumps
    stage = max(12 * mixing_jumps, 6000)
    return _DETOURS, stage, 2 * stage


def scouting_jumps(problem: Problem, mixing_jumps: float) -> float:
    """About how many jumps ``scout`` takes for each clone."""
    detours, stage, measured = _schedule(problem, mixing_jumps)
    return stage * sum(map(len, detours)) + (len(detours) + 1) * (stage + measured)


def scout(
    problem: Problem, options: Options, mixing_jumps: float, done: Callable[[int], Any] = int
) -> Scouted:
    """For each k, the population that grows fastest of those that came there by different ways."""
    detours, stage, measured = _schedule(problem, mixing_jumps)

    def search(sampler: Sampler) -> Scouted:
        def arrive_by(factors: tuple[float, ...]) -> Scouted:
            sampler.restart()
            for factor in (*factors, 1.0):
                sampler.retilt(
                    problem.replace(k=Varying(factor * problem.k.values[sampler.points]))
                )
                sampler.advance(stage)
            growth = sampler.measure(measured)
            return Scouted(sampler.states(), growth)

        best = arrive_by(())
        sampler.raise_faults()
        for other in map(arrive_by, detours):
            higher = other.growth.value - 2 * other.growth.stderr > best.growth.value
            best = where_rows(higher, other, best)
        done(sampler.batch.size)
        return best

    return over_herds(Plan(Problems(problem), options), search)
