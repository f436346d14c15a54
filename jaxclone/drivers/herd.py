"""Populations that are paced by their jumps, and whose tilt and guide may change on the way.

Training needs this pace, as the rate of jumps in the phase that it finds is not known beforehand.
"""

import concurrent.futures as futures
import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclone.base.trees import PyTree, float64, real_dtype, take
from jaxclone.drivers.group import Group, joined
from jaxclone.drivers.placement import fetch
from jaxclone.drivers.plan import Options, Plan
from jaxclone.drivers.points import Points
from jaxclone.drivers.scales import jump_scale
from jaxclone.dynamics.problem import Problem
from jaxclone.engines.population import Fault
from jaxclone.guides.objective import Sample
from jaxclone.processes.process import Process
from jaxclone.results.series import estimate

_MOST_JUMPS_PER_CALL = 2**22


class Growth(NamedTuple):
    """Each population's estimate of the SCGF over a stretch of time; -inf after a fault."""

    value: np.ndarray
    stderr: np.ndarray
    noise: np.ndarray  # the variance that the log of the normaliser gains in unit time


class Herd:
    """One group of a plan whose options are ``paced``."""

    def __init__(self, plan: Plan, group: Group, cancelled: threading.Event):
        self.plan, self.cancelled, self.points = plan, cancelled, group.members
        self.group = self.fresh = group.loaded(plan)
        self.pace = np.full(self.points.size, 1 / plan.time)
        self.fault = np.zeros(self.points.size, int)

    def steer(self, problem: Problem) -> None:
        """Go on under a problem of the same structure, with one point for each population."""
        inputs = self.plan.programs.inputs_for(Points(problem))
        self.group = dataclasses.replace(self.group, inputs=inputs)

    def retilt(self, problem: Problem) -> None:
        """``steer``, where the rates may change so much that the last step's length is no guide."""
        self.steer(problem)
        population, fresh = self.group.population, self.fresh.population
        assert population is not None and fresh is not None
        self.group = dataclasses.replace(
            self.group, population=population._replace(pace=fresh.pace)
        )

    def restart(self, states: PyTree = None) -> None:
        """From the model's start, or from states shaped (populations, clones, ...)."""
        population: Any = self.fresh.population
        if states is not None:
            host = fetch(population._replace(clones=()))
            even = host._replace(
                clones=states, weights=np.ones_like(host.weights), fault=0 * host.fault
            )
            population = self.plan.programs.restore(self.group.inputs, even)
        self.group = dataclasses.replace(self.group, population=population)

    def advance(self, jumps: float, windows: int = 1) -> Growth:
        """Until each population has made about that many jumps for each clone."""
        programs, clones = self.plan.programs, self.plan.clones
        population, made, steps, parts = self.group.population, np.zeros(self.points.size), 1, []
        while True:
            if self.cancelled.is_set():
                raise futures.CancelledError
            longest = 1.0 if self.plan.discrete else jumps / windows / self.pace.max()
            controls = programs.controls(1e30, longest, np.inf, steps)
            taken, population, records = programs.advance(self.group.inputs, population, controls)
            taken, records, self.fault = fetch((taken, records, population.fault))
            records = take(records, (slice(None), slice(max(taken.max(), 1))))
            parts.append((records.duration, records.log_growth))
            # A step counts as a jump, so that a population that is absorbed also comes to an end.
            added = np.maximum(records.counts.sum(axis=1)[:, :2] @ [256.0, 1.0] / clones, steps)
            made, sound = made + added, self.fault == Fault.NONE
            pace = added / np.maximum(records.duration.sum(axis=1, dtype=float), 1e-300)
            self.pace = np.where(sound, np.maximum(pace, 1e-6 / self.plan.time), 1e-300)
            if not sound.any() or made[sound].min() >= 0.8 * jumps:
                break
            share = min(0.8 * jumps - made[sound].min(), _MOST_JUMPS_PER_CALL / clones)
            most = min(4 * steps, programs.most_steps)
            steps = int(np.clip(steps * share / added[sound].min(), 1, most))
        self.pace = np.where(sound, self.pace, 1 / self.plan.time)
        self.group = dataclasses.replace(self.group, population=population)
        durations, growths = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        return _growth(durations, growths, sound, windows)

    def measure(self, jumps: float) -> Growth:
        """The same, in enough windows for an error bar."""
        return self.advance(jumps, windows=64)

    def raise_faults(self) -> None:
        """For populations that are under the plan's own problem."""
        population: Any = self.group.population
        now = fetch(population.clock).sum(axis=-1)
        recording = self.group.recording._replace(now=now)
        dataclasses.replace(self.group, recording=recording).raise_faults(self.plan, self.fault)

    def sample(self) -> Sample:
        """Shaped (populations, clones, ...). Each clone of no weight is a copy of one that has."""
        population = self.group.on_host(self.plan)
        weights = np.nan_to_num(population.weights) * (self.fault == Fault.NONE)[:, None]
        stand_in = np.where(
            weights > 0, np.arange(weights.shape[1]), weights.argmax(axis=1)[:, None]
        )
        return Sample(
            take(population.clones, (np.arange(len(weights))[:, None], stand_in)), weights
        )

    def states(self) -> PyTree:
        """The populations, resampled systematically to equal weights."""
        states, weights = self.sample()
        marks = (np.arange(weights.shape[1]) + 0.5) / weights.shape[1]
        chosen = [
            np.searchsorted(row, marks * row[-1]) for row in weights.cumsum(axis=1, dtype=float)
        ]
        return take(states, (np.arange(len(weights))[:, None], np.array(chosen)))


def _growth(durations: np.ndarray, growths: np.ndarray, sound: np.ndarray, windows: int) -> Growth:
    series, times = np.zeros((sound.size, 1, windows)), np.ones(sound.size)
    for row in np.flatnonzero(sound):
        clock, total = (
            np.append(0, part[row].cumsum(dtype=float)) for part in (durations, growths)
        )
        times[row] = clock[-1]
        at_edges = np.interp(np.linspace(0, clock[-1], windows + 1), clock, total)
        series[row] = np.diff(at_edges) * windows / clock[-1]
    value, stderr, variance = estimate(series)
    return Growth(
        np.where(sound, value, -np.inf), stderr, np.where(sound, variance * times, np.inf)
    )


def paced(model: Process, options: Options) -> tuple[Options, float]:
    """Options for herds, and a sweep: the jumps in which each event fires a few times."""
    sweep, jump_time = jump_scale(model, 60, 4)
    kept = {
        name: getattr(options, name) for name in ("key", "batched", "loop", "memory", "progress")
    }
    return Options(options.clones, jump_time, 0, **kept), sweep


def over_herds(plan: Plan, work: Callable[[Herd], PyTree]) -> PyTree:
    """What ``work`` returns for each group, joined on a first axis over the points."""
    programs, groups = plan.programs, Group.all_of(plan)
    double, cancelled = real_dtype() == np.float64, threading.Event()

    def in_thread(function: Callable[..., Any], *arguments: Any) -> Any:
        with float64(double):  # JAX's precision is local to a thread.
            return function(*arguments)

    def results(threads: int, function: Callable[[Any], Any], items: Any) -> list[Any]:
        pool = futures.ThreadPoolExecutor(threads)
        try:
            return list(pool.map(lambda item: in_thread(function, item), items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    try:
        results(
            2, lambda name: getattr(programs, name), ("steps", "start", "snapshot", "out_of_range")
        )
        parts = results(
            programs.placement.threads, lambda g: work(Herd(plan, g, cancelled)), groups
        )
    finally:
        cancelled.set()
    return joined(groups, jax.tree.map(np.asarray, parts))
