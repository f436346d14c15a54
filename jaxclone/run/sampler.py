"""The populations that scouting and training draw from. Their tilt and guide change on the way.

They run for a number of jumps, as the rate of jumps in the phase that they find is not yet known.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core.batching import joined
from jaxclone._core.pytrees import Array, PyTree, take, to_numpy
from jaxclone.guides.guide import PHASE_STATES
from jaxclone.processes.states import evenly_weighted
from jaxclone.results.statistics.series import estimate
from jaxclone.run.advance import Call, advance
from jaxclone.run.batch import Batch, Live
from jaxclone.run.checkpoints.fingerprint import digest
from jaxclone.run.checkpoints.slots import Journal
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan, Reader
from jaxclone.run.scheduler import Task, in_threads, schedule
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.kinds.interface import TimeScale
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems

_MOST_JUMPS_PER_CALL = 2**22


class Sample(NamedTuple):
    """States of a population on a first axis, and their weights."""

    states: PyTree
    weights: Array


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
        self.steps: list[tuple[np.ndarray, np.ndarray]] = []

    def limits(self, batch: Batch) -> tuple[float, float, float] | None:
        longest = self.jumps / self.windows / self.jump_rate.max()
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

    def __init__(self, batch: Batch):
        self.plan, self.points, self.batch = batch.plan, batch.members, batch.loaded()
        self.start = self.batch.population
        self.jump_rate = np.full(self.points.size, 1 / self.plan.time)

    def steer(self, problem: Problem, retilted: bool = False) -> None:
        """Go on under a problem of the same structure. A new k may need steps of another length."""
        inputs = self.plan.compiled.inputs(np.arange(self.points.size), Problems(problem))
        population = self.batch.population
        population = population._replace(timing=self.start.timing) if retilted else population
        self.batch = dataclasses.replace(self.batch, live=Live(inputs, population))

    def restart(self, states: PyTree = None) -> None:
        """Begin again from the model's start, or from states shaped (populations, clones, ...)."""
        self.batch = self.batch.with_population(self.start)
        if states is not None:
            each = {row: take(states, row) for row in range(self.points.size)}
            self.batch = self.batch.restarted(each)

    def advance(self, jumps: float, windows: int = 1) -> Task[GrowthRate]:
        goal = _ForJumps(self.plan, jumps, windows, self.jump_rate)
        self.batch = yield from advance(dataclasses.replace(self.batch, steps=1), goal)
        self.jump_rate = np.where(self.sound, goal.jump_rate, 1 / self.plan.time)
        return goal.growth_rate(self.sound)

    def measure(self, jumps: float) -> Task[GrowthRate]:
        """Advance in enough windows for an error bar."""
        return self.advance(jumps, windows=64)

    @property
    def sound(self) -> np.ndarray:
        return self.batch.fault == Fault.NONE

    def sample(self) -> Sample:
        """The clones and their weights, shaped (populations, clones, ...)."""
        return Sample._make(self.batch.sample())

    def states(self) -> PyTree:
        """The populations, resampled systematically to equal weights."""
        return evenly_weighted(*self.batch.sample(), self.plan.clones)


class Stage(NamedTuple):
    """What a journal needs in order to keep the result of some work on samplers."""

    name: str  # with the settings of the work
    inputs: PyTree  # the numbers that it depends on, beside the problem
    form: PyTree  # any tree with the structure of its result


#: A ``Stage.form`` for a growth rate.
GROWTH_FORM = GrowthRate(*np.zeros((5, 1)))


def with_samplers(
    problem: Problem,
    options: Options,
    scale: TimeScale,
    work: Callable[[Sampler], Task[PyTree]],
    stage: Stage | None,
    prepare: Callable[[np.ndarray], object] = len,
) -> PyTree:
    """What ``work`` returns for each batch, joined on a first axis over the points.

    ``prepare`` gets the first batch's points, and runs while the steps are compiled. If the options
    have a journal, it keeps each batch's result of the ``stage``.
    """
    kept = {name: getattr(options, name) for name in ("key", "batched", "loop", "memory")}
    plan = Plan.of(Problems(problem), Options(options.clones, scale.jump_time, 0, **kept))
    batches, journal = Batch.all_of(plan), options.checkpoint
    found, names = dict[int, PyTree](), list[str]()
    if stage and isinstance(journal, Journal):
        numbers = plan.problems.leaves, plan.seed, plan.clones, stage.inputs
        code = f"{stage.name} {plan.problems.definition.digest}"
        names = [f"{code} {digest((numbers, batch.members))}" for batch in batches]
        found = {n: x for n, name in enumerate(names) if (x := journal.stage(name, stage.form))}
    waiting = [number for number in range(len(batches)) if number not in found]

    def task(number: int) -> Task[PyTree]:
        found[number] = to_numpy((yield from work(Sampler(batches[number]))))

    def keep(place: int, yielded: Batch | None) -> None:
        if yielded is None and names and isinstance(journal, Journal):
            journal.keep_stage(names[waiting[place]], found[waiting[place]])

    if waiting:
        both = (lambda: plan.compiled.prepare(snapshots=True)), lambda: prepare(batches[0].members)
        in_threads(operator.call, both, 2)
        schedule(list(map(task, waiting)), plan.placement.threads, watch=keep)
    return joined((found[number] for number in range(len(batches))), plan.populations)


def final_states(time: float) -> Reader:
    """Notes the leaves of a few states of equal weight, for each population at that time."""

    def read(batch: Batch) -> list[PyTree]:
        leaves = jax.tree.leaves(evenly_weighted(*batch.sample(), PHASE_STATES))
        return [take(leaves, row) for row in range(batch.members.size)]

    return Reader("final states", np.array([float(time)]), read)
