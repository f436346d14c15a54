"""A batch of populations on its way through a run."""

import dataclasses
import math
import time as wall
from typing import Any

import jax
import numpy as np

from jaxclone.base import compensated, streams
from jaxclone.base.pytrees import PyTree, take
from jaxclone.engines.population import Fault, Population
from jaxclone.engines.stepper import Snapshot
from jaxclone.runtime.faults import explain
from jaxclone.runtime.placement import agree, fetch
from jaxclone.runtime.plan import Plan
from jaxclone.statistics.diagnostics import seems_quiet
from jaxclone.statistics.recording import SUMMED, Recording

_CALL_SECONDS = 0.5


@dataclasses.dataclass(frozen=True)
class Batch:
    """Never changed in place, so an interrupted run always holds a consistent one.

    Arrays have one row for each of ``members``, whose tail repeats to fill a compiled call.
    """

    members: np.ndarray
    size: int
    recording: Recording
    fault: np.ndarray
    quiet: np.ndarray  # whether almost nothing happened, though more could have
    log_normalizer: np.ndarray
    inputs: PyTree = None
    population: Population | None = None  # on the devices
    host_copy: Population | None = None  # on the host, with plain states
    snapshot: Snapshot | None = None
    steps: int = 1
    finished: bool = False

    @staticmethod
    def all_of(plan: Plan) -> list["Batch"]:
        width, info = plan.compiled.placement.batch, plan.compiled.shapes[1]
        channels = sum(getattr(info, name).size for name in SUMMED)
        numbers = sum(
            math.prod(x.shape[1:]) for x in jax.tree.leaves(plan.compiled.shapes[2].states)
        )
        empty = Recording.empty(width, plan.windows.edges.size, channels)
        steps = max(1, 2**22 // (width * plan.clones * max(numbers, 64)))
        return [
            Batch(
                np.minimum(np.arange(first, first + width), plan.populations - 1),
                min(width, plan.populations - first),
                empty,
                np.zeros(width, int),
                np.zeros(width, bool),
                np.zeros(width),
                steps=steps,
            )
            for first in range(0, plan.populations, width)
        ]

    def loaded(self, plan: Plan) -> "Batch":
        """With its populations on the devices: new ones, or those that were host_copy."""
        compiled = plan.compiled
        inputs = compiled.inputs(self.members // plan.replicas)
        seeds = streams.population_seeds(plan.seed, *np.divmod(self.members, plan.replicas))
        population = compiled.start(
            inputs, compiled.placement.put(seeds, compiled.placement.by_population)
        )
        compiled.check_ranges(inputs, population)
        batch = dataclasses.replace(self, inputs=inputs, population=population, host_copy=None)
        if self.host_copy is None:
            return batch
        begun = self.host_copy.steps > 0

        def merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.where(begun.reshape(-1, *[1] * (old.ndim - 1)), old, new)

        merged = (
            self.host_copy
            if begun.all()
            else jax.tree.map(merge, self.host_copy, batch.on_host(plan))
        )
        return dataclasses.replace(batch, population=compiled.restore(inputs, merged))

    def next_stop(self, plan: Plan) -> float | None:
        running = self.recording.now[self.fault == Fault.NONE]
        ahead = plan.stops[plan.stops > running.min(initial=np.inf)]
        return float(ahead[0]) if ahead.size else None

    def advanced(self, plan: Plan, stop: float) -> "Batch":
        """After one compiled call, which is kept short enough for Ctrl-C and the progress bar."""
        compiled = plan.compiled
        steps = min(self.steps, compiled.most_steps)
        controls = compiled.controls(stop, plan.longest_step(stop), plan.lag, steps)
        began = wall.monotonic()
        taken, population, records = compiled.advance(self.inputs, self.population, controls)
        summary = taken, records, population.clock, population.growth, population.fault
        taken, records, clock, growth, fault = fetch(summary)
        seconds = max(wall.monotonic() - began, 1e-6)
        records = take(records, (slice(None), slice(max(taken.max(), 1))))
        arrived = np.all(clock == compensated.split(stop), axis=-1)
        recording = self.recording.extended(records, plan.windows.edges, stop, arrived)
        # Steps this short against the time so far would never reach the end.
        stalled = (taken >= 16) & (records.duration.max(axis=1) < 1e-11 * recording.now)
        fault = np.where(stalled & (fault == Fault.NONE), Fault.EXPLODED, fault)
        if taken.max() == steps:
            steps = agree(int(np.clip(steps * _CALL_SECONDS / seconds, 1, 4 * steps)))
        batch = dataclasses.replace(
            self,
            population=population,
            recording=recording,
            fault=fault,
            log_normalizer=growth.astype(np.float64).sum(axis=-1),
            steps=steps,
        )
        measured = np.isfinite(np.concatenate([records.final_mean, records.line_mean], axis=-1))
        unsound = ~measured.all(axis=(1, 2)) & (fault == Fault.NONE)
        batch.raise_faults(plan, np.where(unsound, Fault.BAD_NUMBER, fault))
        return batch

    def raise_faults(self, plan: Plan, fault: np.ndarray) -> None:
        for row in np.flatnonzero((fault != Fault.NONE) & (fault != Fault.EXTINCT))[:1]:
            population = take(self.on_host(plan), row)
            problem = plan.points.problem(self.members[row] // plan.replicas)
            time, suspects = self.recording.now[row], np.isnan(population.weights)
            explain(problem, fault[row], time, population.clones, suspects)

    def look(self, plan: Plan, states: bool = True) -> Snapshot:
        """The populations now, on the host."""
        snapshot = plan.compiled.snapshot(self.inputs, self.population)
        snapshot = fetch(snapshot if states else snapshot._replace(states=None))
        return snapshot._replace(states=take(snapshot.states, (slice(None), slice(plan.clones))))

    def on_host(self, plan: Plan) -> Any:
        """The populations with plain states, or None if they have not started."""
        if self.population is None:
            return self.host_copy
        return fetch(self.population._replace(clones=()))._replace(clones=self.look(plan).states)

    def _is_quiet(self, plan: Plan) -> np.ndarray:
        k = plan.points.tilts[self.members // plan.replicas]
        added = self.recording.increments(plan.windows.first, k.shape[1], plan.measure_size)
        quiet = seems_quiet(*added, k, self.recording.counts[:, 0] / plan.clones)  # type: ignore[call-arg]
        if not quiet.any() or not plan.points.problem(0).observes_anything():
            return np.zeros_like(quiet)
        return quiet & plan.compiled.can_move(self.inputs, self.population)

    def ended(self, plan: Plan) -> "Batch":
        """With the guide's end factor applied, and the devices' memory freed."""
        keep, log_normalizer, snapshot = plan.options.keep_population, self.log_normalizer, None
        if keep or plan.guided:
            snapshot = self.look(plan, states=keep)
            log_normalizer = log_normalizer + snapshot.log_end_factor
        return dataclasses.replace(
            self,
            log_normalizer=log_normalizer,
            quiet=self._is_quiet(plan),
            snapshot=snapshot if keep else None,
            host_copy=self.on_host(plan)
            if plan.options.checkpoint or plan.options.resumable
            else None,
            population=None,
            inputs=None,
            finished=True,
        )


def joined(batches: list[Batch], parts: list[PyTree]) -> PyTree:
    """One row for each population, from one tree for each batch."""
    trimmed = [take(part, slice(batch.size)) for batch, part in zip(batches, parts, strict=True)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trimmed)
