"""Finding, without a guide, the phase that dominates at each k."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxclone._core.pytrees import PyTree, where_rows
from jaxclone.run.options import Options
from jaxclone.run.sampler import GROWTH_FORM, GrowthRate, Sampler, Stage, with_samplers
from jaxclone.run.scheduler import Task
from jaxclone.simulate.kinds.interface import TimeScale
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.simulate.support import has_cheap_jumps

#: Multiples of k to pass through. A weak tilt lets a glassy phase coarsen, and a strong one
#: nucleates a phase that has a barrier.
_DETOURS = (tuple(2.0 ** np.arange(-8, 0)), (4.0, 2.0))


class Scouted(NamedTuple):
    states: PyTree  # shaped (points, clones, ...)
    growth: GrowthRate


def _stages(
    problem: Problem, options: Options, scale: TimeScale
) -> tuple[Sequence[tuple[float, ...]], float, float]:
    """The detours, the jumps of each clone in a stage, and those to measure the growth by."""
    # Only on the fast lattice paths are detours cheap against the training.
    if not has_cheap_jumps(problem, options.loop):
        return (), 4 * scale.mixing_jumps, 16 * scale.mixing_jumps
    stage = max(12 * scale.mixing_jumps, 6000)
    return _DETOURS, stage, 2 * stage


def scouting_jumps(problem: Problem, options: Options, scale: TimeScale) -> float:
    """About how many jumps ``scout`` takes for each clone."""
    detours, stage, measured = _stages(problem, options, scale)
    return stage * sum(map(len, detours)) + (len(detours) + 1) * (stage + measured)


def scout(
    problem: Problem, options: Options, scale: TimeScale, done: Callable[[int], object] = int
) -> Scouted:
    """For each k, the population that grows fastest of those that came there by different ways."""
    detours, stage, measured = _stages(problem, options, scale)

    def arrive_by(sampler: Sampler, factors: tuple[float, ...]) -> Task[Scouted]:
        sampler.restart()
        for factor in (*factors, 1.0):
            k = factor * problem.k.values[sampler.points]
            sampler.steer(problem.replace(k=Varying(k)), retilted=True)
            yield from sampler.advance(stage)
        growth = yield from sampler.measure(measured)
        return Scouted(sampler.states(), growth)

    def search(sampler: Sampler) -> Task[Scouted]:
        best = yield from arrive_by(sampler, ())
        sampler.batch.raise_faults()
        for detour in detours:
            other = yield from arrive_by(sampler, detour)
            higher = other.growth.value - 2 * other.growth.stderr > best.growth.value
            best = where_rows(higher, other, best)
        done(sampler.batch.size)
        return best

    form = Scouted(Problems(problem).problem(0).state_shape(), GROWTH_FORM)
    return with_samplers(
        problem, options, scale, search, Stage("scouting", (stage, measured), form)
    )
