"""The one loop that advances a batch: a compiled call of many steps, again and again."""

import dataclasses
import time as wall
from typing import NamedTuple, Protocol

import numpy as np

from jaxclone._core import compensated
from jaxclone._core.devices import agree, fetch
from jaxclone._core.pytrees import PyTree, take
from jaxclone.run.batch import Batch
from jaxclone.run.scheduler import Task
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.engines.uniformized import warn_if_ticks_are_wasted

#: Short enough for Ctrl-C and the progress bar.
_CALL_SECONDS = 0.5


class Call(NamedTuple):
    """What one compiled call did. Arrays have one row for each population."""

    until: float
    steps: np.ndarray
    records: PyTree  # with a second axis over the steps
    clock: np.ndarray
    seconds: float


class Goal(Protocol):
    def limits(self, batch: Batch) -> tuple[float, float, float] | None:
        """The ``until``, ``longest`` and ``lag`` of the next steps, or None at the goal."""

    def record(self, batch: Batch, call: Call) -> tuple[Batch, float]:
        """The batch to go on with, and how many steps its next call should take."""


def advance(batch: Batch, goal: Goal) -> Task[Batch]:
    while (limits := goal.limits(batch)) is not None:
        yield batch
        batch, steps = goal.record(*_call(batch, limits))
        most = min(4 * batch.steps, batch.plan.compiled.most_steps)
        batch = dataclasses.replace(batch, steps=int(np.clip(steps, 1, most)))
    return batch


def _call(batch: Batch, limits: tuple[float, float, float]) -> tuple[Batch, Call]:
    began, compiled = wall.monotonic(), batch.plan.compiled
    controls = compiled.controls(*limits, batch.steps)
    taken, population, records = compiled.advance(*batch.on_devices, controls)
    summary = taken, records, population.clock, population.growth, population.fault
    taken, records, clock, growth, fault = fetch(summary)
    records = take(records, (slice(None), slice(max(taken.max(), 1))))
    if units := compiled.units:
        records = records._replace(line_covariance=records.line_covariance / np.outer(units, units))
    logs = growth.astype(np.float64).sum(axis=-1)
    batch = dataclasses.replace(batch.with_population(population), fault=fault, log_normalizer=logs)
    return batch, Call(limits[0], taken, records, clock, max(wall.monotonic() - began, 1e-6))


class ThroughTheStops:
    """The goal of a cloning run: each of its plan's stops in turn, with every step recorded."""

    def limits(self, batch: Batch) -> tuple[float, float, float] | None:
        stop, timetable = batch.next_stop(), batch.plan.timetable
        return None if stop is None else (stop, timetable.longest_step(stop), timetable.lag)

    def record(self, batch: Batch, call: Call) -> tuple[Batch, float]:
        plan, stop, records = batch.plan, call.until, call.records
        arrived = np.all(call.clock == compensated.split(stop), axis=-1)
        recording = batch.recording.extended(records, plan.timetable.windows.edges, stop, arrived)
        # Steps this short against the time so far would never reach the end.
        stalled = (call.steps >= 16) & (records.duration.max(axis=1) < 1e-11 * recording.now)
        stalled |= recording.counts[:, 0] > plan.most_jumps * plan.clones
        measured = np.isfinite(np.concatenate([records.final_mean, records.line_mean], axis=-1))
        causes = batch.fault != Fault.NONE, stalled, ~measured.all(axis=(1, 2))
        fault = np.select(causes, [batch.fault, Fault.EXPLODED, Fault.BAD_NUMBER], Fault.NONE)
        batch = dataclasses.replace(batch, recording=recording, fault=fault)
        batch.raise_faults()
        if plan.options.engine == "uniformized":
            last = records.counts[np.arange(call.steps.size), call.steps - 1, :2] @ [256.0, 1.0]
            ticks = fetch(batch.population.timing.ticks) * (call.steps > 0)
            warn_if_ticks_are_wasted(ticks, last, plan.clones)
        full = call.steps.max() == batch.steps
        steps = batch.steps * (agree(_CALL_SECONDS / call.seconds) if full else 1)
        block = plan.compiled.steps_a_block
        return batch.with_readings(), max(steps // block, 1) * block
