"""Populations that are paced by their jumps, and whose tilt and guide may change on the way.

Training needs that, as the rate of jumps in the phase that it finds is not known beforehand.
"""

import concurrent.futures as futures
import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclone.base.pytrees import PyTree, float64, real_dtype, take
from jaxclone.dynamics.problem import Problem
from jaxclone.engines.population import Fault
from jaxclone.processes.process import Process
from jaxclone.runtime.batch import Batch, joined
from jaxclone.runtime.placement import fetch
from jaxclone.runtime.plan import Options, Plan
from jaxclone.runtime.problems import Problems
from jaxclone.statistics.series import estimate
from jaxclone.training.objective import Sample
from jaxclone.training.time_scales import jump_scale

_MOST_JUMPS_PER_CALL = 2**22


class GrowthRate(NamedTuple):
    """Each population's estimate of the SCGF over a stretch of time; -inf after a fault."""

    value: np.ndarray
    stderr: np.ndarray
    noise: np.ndarray  # the variance that the log of the normaliser gains in unit time


class Sampler:
    """One batch of a plan whose options are ``paced``."""

    def __init__(self, plan: Plan, batch: Batch, cancelled: threading.Event):
        self.plan, self.cancelled, self.points = plan, cancelled, batch.members
        self.batch = self.fresh = batch.loaded(plan)
        self.jump_rate = np.full(self.points.size, 1 / plan.time)
        self.fault = np.zeros(self.points.size, int)

    def steer(self, problem: Problem) -> None:
        """Go on under a problem of the same structure, with one point for each population."""
        inputs = self.plan.compiled.inputs_for(Problems(problem))
        self.batch = dataclasses.replace(self.batch, inputs=inputs)

    def retilt(self, problem: Problem) -> None:
        """``steer``, where the rates may change so much that the last step's length is no guide."""
        self.steer(problem)
        population, fresh = self.batch.population, self.fresh.population
        assert population is not None and fresh is not None
        self.batch = dataclasses.replace(
            self.batch, population=population._replace(timing=fresh.timing)
        )

    def restart(self, states: PyTree = None) -> None:
        """From the model's start, or from states shaped (populations, clones, ...)."""
        population: Any = self.fresh.population
        if states is not None:
            host = fetch(population._replace(clones=()))
            even = host._replace(
                clones=states, weights=np.ones_like(host.weights), fault=0 * host.fault
            )
            population = self.plan.compiled.restore(self.batch.inputs, even)
        self.batch = dataclasses.replace(self.batch, population=population)

    def advance(self, jumps: float, windows: int = 1) -> GrowthRate:
        """Until each population has made about that many jumps for each clone."""
        compiled, clones = self.plan.compiled, self.plan.clones
        population, made, steps, parts = self.batch.population, np.zeros(self.points.size), 1, []
        while True:
            if self.cancelled.is_set():
                raise futures.CancelledError
            longest = 1.0 if self.plan.discrete else jumps / windows / self.jump_rate.max()
            controls = compiled.controls(1e30, longest, np.inf, steps)
            taken, population, records = compiled.advance(self.batch.inputs, population, controls)
            taken, records, self.fault = fetch((taken, records, population.fault))
            records = take(records, (slice(None), slice(max(taken.max(), 1))))
            parts.append((records.duration, records.log_growth))
            # A step counts as a jump, so that a population that is absorbed also comes to an end.
            added = np.maximum(records.counts.sum(axis=1)[:, :2] @ [256.0, 1.0] / clones, steps)
            made, sound = made + added, self.fault == Fault.NONE
            jump_rate = added / np.maximum(records.duration.sum(axis=1, dtype=float), 1e-300)
            self.jump_rate = np.where(sound, np.maximum(jump_rate, 1e-6 / self.plan.time), 1e-300)
            if not sound.any() or made[sound].min() >= 0.8 * jumps:
                break
            share = min(0.8 * jumps - made[sound].min(), _MOST_JUMPS_PER_CALL / clones)
            most = min(4 * steps, compiled.most_steps)
            steps = int(np.clip(steps * share / added[sound].min(), 1, most))
        self.jump_rate = np.where(sound, self.jump_rate, 1 / self.plan.time)
        self.batch = dataclasses.replace(self.batch, population=population)
        durations, growths = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        return _growth(durations, growths, sound, windows)

    def measure(self, jumps: float) -> GrowthRate:
        """The same, in enough windows for an error bar."""
        return self.advance(jumps, windows=64)

    def raise_faults(self) -> None:
        """For populations that are under the plan's own problem."""
        population: Any = self.batch.population
        now = fetch(population.clock).sum(axis=-1)
        recording = self.batch.recording._replace(now=now)
        dataclasses.replace(self.batch, recording=recording).raise_faults(self.plan, self.fault)

    def sample(self) -> Sample:
        """Shaped (populations, clones, ...). Each clone of no weight is a copy of one that has."""
        population = self.batch.on_host(self.plan)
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


def _growth(
    durations: np.ndarray, growths: np.ndarray, sound: np.ndarray, windows: int
) -> GrowthRate:
    series, times = np.zeros((sound.size, 1, windows)), np.ones(sound.size)
    for row in np.flatnonzero(sound):
        clock, total = (
            np.append(0, part[row].cumsum(dtype=float)) for part in (durations, growths)
        )
        times[row] = clock[-1]
        at_edges = np.interp(np.linspace(0, clock[-1], windows + 1), clock, total)
        series[row] = np.diff(at_edges) * windows / clock[-1]
    value, stderr, variance = estimate(series)
    return GrowthRate(
        np.where(sound, value, -np.inf), stderr, np.where(sound, variance * times, np.inf)
    )


def paced(model: Process, options: Options) -> tuple[Options, float]:
    """Options for herds, and a mixing_jumps: the jumps in which each event fires a few times."""
    mixing_jumps, jump_time = jump_scale(model, 60, 4)
    kept = {
        name: getattr(options, name) for name in ("key", "batched", "loop", "memory", "progress")
    }
    return Options(options.clones, jump_time, 0, **kept), mixing_jumps


def over_herds(plan: Plan, work: Callable[[Sampler], PyTree]) -> PyTree:
    """What ``work`` returns for each batch, joined on a first axis over the points."""
    compiled, batches = plan.compiled, Batch.all_of(plan)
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
            2, lambda name: getattr(compiled, name), ("steps", "start", "snapshot", "out_of_range")
        )
        parts = results(
            compiled.placement.threads, lambda g: work(Sampler(plan, g, cancelled)), batches
        )
    finally:
        cancelled.set()
    return joined(batches, jax.tree.map(np.asarray, parts))
