"""The populations that scouting and training draw from. Their tilt and guide change on the way.

They run for a number of jumps, as the rate of jumps in the phase that they find is not yet known.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, take
from jaxclone.processes.states import evenly_weighted
from jaxclone.results.statistics.series import estimate
from jaxclone.run.advance import Call, advance
from jaxclone.run.batch import Batch, joined
from jaxclone.run.plan import Options, Plan
from jaxclone.run.problems import Problems
from jaxclone.run.scheduler import Task, in_threads, schedule
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.problem import Problem
from jaxclone.solvers.training.objective import Sample
from jaxclone.solvers.training.time_scale import TimeScale

_MOST_JUMPS_PER_CALL = 2**22


class GrowthRate(NamedTuple):
    """Each population's estimate of the SCGF over a stretch of time; -inf after a fault."""

    value: np.ndarray
    stderr: np.ndarray
    noise: np.ndarray  # the variance that the log of the normaliser gains in unit time
    time: np.ndarray
    jump_rate: np.ndarray  # of one clone


class _ForJumps:
    """The goal of about ``jumps`` jumps for each clone, in at least ``windows`` steps."""

    def __init__(self, plan: Plan, jumps: float, windows: int, jump_rate: np.ndarray):
        self.plan, self.jumps, self.windows, self.jump_rate = plan, jumps, windows, jump_rate
        self.made, self.left = np.zeros(jump_rate.size), jumps
        self.steps: list[tuple[Any, Any]] = []

    def limits(self, batch: Batch) -> tuple[float, float, float] | None:
        longest = 1.0 if self.plan.discrete else self.jumps / self.windows / self.jump_rate.max()
        return (1e30, longest, np.inf) if self.left > 0 else None

    def record(self, batch: Batch, call: Call) -> tuple[Batch, float]:
        records, clones, sound = call.records, self.plan.clones, batch.fault == Fault.NONE
        self.steps.append((records.duration, records.log_growth))
        # A step counts as a jump, so that a population that is absorbed also comes to an end.
        added = np.maximum(records.counts.sum(axis=1)[:, :2] @ [256.0, 1.0] / clones, batch.steps)
        jump_rate = added / np.maximum(records.duration.sum(axis=1, dtype=float), 1e-300)
        self.jump_rate = np.where(sound, np.maximum(jump_rate, 1e-6 / self.plan.time), 1e-300)
        self.made += added
        self.left = max(0.8 * self.jumps - self.made[sound].min(initial=np.inf), 0)
        share = min(self.left, _MOST_JUMPS_PER_CALL / clones)
        return batch, batch.steps * share / added[sound].min(initial=np.inf)

    def growth_rate(self, sound: np.ndarray) -> GrowthRate:
        steps, windows = np.concatenate(self.steps, axis=-1), self.windows
        series, times = np.zeros((sound.size, 1, windows)), np.ones(sound.size)
        for row in np.flatnonzero(sound):
            clock, total = (np.append(0, part[row].cumsum(dtype=float)) for part in steps)
            times[row] = clock[-1]
            at_edges = np.interp(np.linspace(0, clock[-1], windows + 1), clock, total)
            series[row] = np.diff(at_edges) * windows / clock[-1]
        value, stderr, variance = estimate(series)
        noise = np.where(sound, variance * times, np.inf)
        return GrowthRate(np.where(sound, value, -np.inf), stderr, noise, times, self.made / times)


class Sampler:
    """One batch, with one population for each of its ``points``."""

    def __init__(self, plan: Plan, batch: Batch):
        self.plan, self.points, self.batch = plan, batch.members, batch.loaded(plan)
        self.start: Any = self.batch.population
        self.jump_rate = np.full(self.points.size, 1 / plan.time)

    def steer(self, problem: Problem, retilted: bool = False) -> None:
        """Go on under a problem of the same structure. A new k may need steps of another length."""
        inputs = self.plan.compiled.inputs(np.arange(self.points.size), Problems(problem))
        population: Any = self.batch.population
        population = population._replace(timing=self.start.timing) if retilted else population
        self.batch = dataclasses.replace(self.batch, inputs=inputs, population=population)

    def restart(self, states: PyTree = None) -> None:
        """From the model's start, or from states shaped (populations, clones, ...)."""
        self.batch = dataclasses.replace(self.batch, population=self.start)
        if states is not None:
            each = {row: take(states, row) for row in range(self.points.size)}
            self.batch = self.batch.restarted(self.plan, each)

    def advance(self, jumps: float, windows: int = 1) -> Task[GrowthRate]:
        goal = _ForJumps(self.plan, jumps, windows, self.jump_rate)
        self.batch = yield from advance(self.plan, dataclasses.replace(self.batch, steps=1), goal)
        self.jump_rate = np.where(self.sound, goal.jump_rate, 1 / self.plan.time)
        return goal.growth_rate(self.sound)

    def measure(self, jumps: float) -> Task[GrowthRate]:
        """The same, in enough windows for an error bar."""
        return self.advance(jumps, windows=64)

    @property
    def sound(self) -> np.ndarray:
        return self.batch.fault == Fault.NONE

    def sample(self) -> Sample:
        """Shaped (populations, clones, ...)."""
        return Sample._make(self.batch.sample(self.plan))

    def states(self) -> PyTree:
        """The populations, resampled systematically to equal weights."""
        return evenly_weighted(*self.batch.sample(self.plan), self.plan.clones)


def with_samplers(
    problem: Problem,
    options: Options,
    scale: TimeScale,
    work: Callable[[Sampler], Task[PyTree]],
    prepare: Callable[[np.ndarray], Any] = len,
) -> PyTree:
    """What ``work`` returns for each batch, joined on a first axis over the points.

    ``prepare`` gets the first batch's points, and runs while the steps are compiled.
    """
    kept = {name: getattr(options, name) for name in ("key", "batched", "loop", "memory")}
    plan = Plan(Problems(problem), Options(options.clones, scale.jump_time, 0, **kept))

    def task(batch: Batch) -> Task[PyTree]:
        return jax.tree.map(np.asarray, (yield from work(Sampler(plan, batch))))

    batches = Batch.all_of(plan)
    both = (lambda: plan.compiled.prepare(snapshots=True)), lambda: prepare(batches[0].members)
    in_threads(operator.call, both, 2)
    return joined(batches, schedule(list(map(task, batches)), plan.placement.threads))
