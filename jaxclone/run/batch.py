"""A batch: the populations that one compiled call advances."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.batching import joined, padded_batches
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree, concatenated, length, take, where_rows
from jaxclone.results.statistics.flags import seems_quiet
from jaxclone.results.statistics.recording import SUMMED, Recording
from jaxclone.results.statistics.summary import Run
from jaxclone.run.batch_programs import Inputs
from jaxclone.run.faults import explain
from jaxclone.run.plan import Plan
from jaxclone.simulate.engines.population import Fault, Population
from jaxclone.simulate.stepper import Snapshot


@dataclasses.dataclass(frozen=True)
class Batch:
    """A batch is never changed in place, so an interrupted run always holds a consistent one.

    Arrays have one row for each of ``members``, whose tail repeats to fill a compiled call. Only
    the first ``size`` rows count.
    """

    plan: Plan
    members: np.ndarray
    size: int
    recording: Recording
    fault: np.ndarray
    quiet: np.ndarray  # whether almost nothing happened, though more could have
    log_normalizer: np.ndarray
    readings: np.ndarray  # how many times the plan's reader has read each population
    notes: list[PyTree]  # what it has made of each, or None
    steps: int  # for the next compiled call
    live: "Live | None" = None
    host_copy: Population | None = None  # on the host, with plain states
    snapshot: Snapshot | None = None
    finished: bool = False

    @staticmethod
    def all_of(plan: Plan) -> list["Batch"]:
        width, (_, info, states) = plan.placement.batch_size, plan.compiled.shapes
        channels = sum(getattr(info, name).size for name in SUMMED)
        numbers = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(states))
        empty = Recording.empty(width, plan.timetable.windows.edges.size, channels)
        steps = 2**22 // (width * plan.clones * max(numbers, 64))
        steps, zeros = int(np.clip(steps, 1, plan.compiled.most_steps)), np.zeros(width, int)
        blank = empty, zeros, zeros > 0, 1.0 * zeros, zeros, [None] * width, steps
        return [
            Batch(plan, members, min(width, plan.populations - members[0]), *blank)
            for members in padded_batches(plan.populations, width)
        ]

    @property
    def points(self) -> np.ndarray:
        return self.members // self.plan.replicas

    @property
    def on_devices(self) -> "Live":
        assert self.live is not None, "The batch has not been loaded, or has ended."
        return self.live

    @property
    def population(self) -> Population:
        return self.on_devices.population

    def with_population(self, population: Population) -> "Batch":
        return dataclasses.replace(self, live=Live(self.on_devices.inputs, population))

    def _inputs_and_seeds(self) -> tuple[Inputs, np.ndarray]:
        plan, (points, replicas) = self.plan, np.divmod(self.members, self.plan.replicas)
        return plan.compiled.inputs(points), streams.population_seeds(plan.seed, points, replicas)

    def first_states(self) -> PyTree:
        """A few states for each population, from the model's start."""
        return self.plan.compiled.first_states(*self._inputs_and_seeds())

    def loaded(self) -> "Batch":
        """The batch with its populations on the devices: new ones, or those of ``host_copy``."""
        compiled, (inputs, seeds) = self.plan.compiled, self._inputs_and_seeds()
        live = Live(inputs, compiled.start(inputs, seeds))
        compiled.check_ranges(*live)
        batch = dataclasses.replace(self, live=live, host_copy=None)._at_the_plans_starts()
        if (stored := self.host_copy) is None:
            return batch
        if not (begun := stored.steps > 0).all():
            stored = where_rows(begun, stored, batch.on_host())
        return batch.with_population(compiled.restore(inputs, stored))

    def _at_the_plans_starts(self) -> "Batch":
        plan = self.plan
        starts = {row: plan.starts[x] for row, x in enumerate(self.points) if x in plan.starts}
        batch = self.restarted(starts) if starts else self
        if not (starts and plan.guided):
            return batch
        # Equal weights stand for the law 1 / r on those states, whose mass the normaliser omits.
        growth, mass = fetch(batch.population.growth).copy(), batch.look(False).log_end_factor
        growth[list(starts), 0] = -mass[list(starts)]
        growth = plan.placement.put(growth, plan.placement.by_population)
        return batch.with_population(batch.population._replace(growth=growth))

    @property
    def _time_reached(self) -> float:
        """The time of the hindmost population that has not stopped; inf if all have."""
        return self.recording.now[self.fault == Fault.NONE].min(initial=np.inf)

    def next_stop(self) -> float | None:
        ahead = self.plan.stops[self.plan.stops > self._time_reached]
        return float(ahead[0]) if ahead.size else None

    def with_readings(self) -> "Batch":
        """The batch after the plan's reader has read it, if it has reached one of the reader's
        times.
        """
        if (reader := self.plan.reader) is None:
            return self
        batch, place = self, self.plan.placement
        for number in range(self.readings.min(), np.sum(reader.times <= self._time_reached)):
            # After a checkpoint, populations that were in other batches may be further on.
            due, new = batch.readings == number, reader.read(batch)
            notes = [new[row] if due[row] else old for row, old in enumerate(batch.notes)]
            batch = dataclasses.replace(batch, notes=notes, readings=batch.readings + due)
            if reader.ends_early and due.all() and self._time_reached == np.inf:
                return dataclasses.replace(batch, readings=np.full(due.size, reader.times.size))
            if reader.follows_lines:
                lineage, everyone = batch.population.lineage, np.arange(self.plan.clones)
                origins = np.where(due[:, None], everyone, fetch(lineage.origin)).astype(np.int32)
                lineage = lineage._replace(origin=place.put(origins, place.by_population))
                batch = batch.with_population(batch.population._replace(lineage=lineage))
        return batch

    @property
    def broken(self) -> np.ndarray:
        return (self.fault != Fault.NONE) & (self.fault != Fault.EXTINCT)

    def raise_faults(self) -> None:
        for row in np.flatnonzero(self.broken & ~self.plan.excused[self.points])[:1]:
            problem = self.plan.problems.problem(self.points[row])
            explain(problem, self.fault[row], take(self.on_host(), row))

    def look(self, states: bool = True, potentials: bool = False) -> Snapshot:
        """The populations now, on the host."""
        return self.plan.compiled.look(*self.on_devices, states, potentials)

    def on_host(self) -> PyTree:
        """The ``Population`` in NumPy's arrays, with plain states."""
        states = self.plan.compiled.states(*self.on_devices)
        return fetch(self.population._replace(clones=()))._replace(clones=states)

    def sample(self) -> tuple[PyTree, np.ndarray]:
        """States and their weights. Each clone of no weight is a copy of one that has some."""
        population = self.on_host()
        weights = np.nan_to_num(population.weights) * (self.fault == Fault.NONE)[:, None]
        rows, clones = np.indices(weights.shape)
        stand_in = np.where(weights > 0, clones, weights.argmax(axis=1)[:, None])
        return take(population.clones, (rows, stand_in)), weights

    def restarted(self, starts: Mapping[int, PyTree]) -> "Batch":
        """The batch with those rows' clones dealt from the given states, at equal weights."""
        moved = np.isin(np.arange(self.members.size), list(starts))
        host = fetch(self.population._replace(clones=())) if moved.all() else self.on_host()
        states = concatenated(
            take(starts[row], np.arange(self.plan.clones)[None] % length(starts[row]))
            if row in starts
            else take(host.clones, [row])
            for row in range(moved.size)
        )
        weights = np.where(moved[:, None], np.ones_like(host.weights), host.weights)
        host = host._replace(clones=states, weights=weights, fault=host.fault * ~moved)
        return self.with_population(self.plan.compiled.restore(self.on_devices.inputs, host))

    def _is_quiet(self) -> np.ndarray:
        plan, k = self.plan, self.plan.problems.tilts[self.points]
        measures = sum(map(math.prod, plan.measure_shapes.values()))
        added = self.recording.per_window(plan.timetable.windows.first, k.shape[1], measures)
        quiet = seems_quiet(added, k, self.recording.counts[:, 0] / plan.clones)
        if not quiet.any() or not plan.problem.observes_anything():
            return np.zeros_like(quiet)
        return quiet & plan.compiled.can_move(*self.on_devices)

    def ended(self) -> "Batch":
        """The finished batch, with the guide's end factor applied and the devices' memory freed."""
        options, log_normalizer, snapshot = self.plan.options, self.log_normalizer, None
        if (keep := options.keep_population) or self.plan.guided:
            snapshot = self.look(states=keep, potentials=keep)
            log_normalizer = log_normalizer + snapshot.log_end_factor
        return dataclasses.replace(
            self,
            log_normalizer=log_normalizer,
            quiet=self._is_quiet(),
            snapshot=snapshot if keep else None,
            host_copy=self.on_host() if options.checkpoint else None,
            live=None,
            finished=True,
        )


class Live(NamedTuple):
    """A batch's arrays on the devices."""

    inputs: Inputs
    population: Population


def collect(batches: Sequence[Batch]) -> Run:
    """The record of all a plan's batches, as far as they have come."""
    plan, count = batches[0].plan, batches[0].plan.populations
    parts = ((x.recording, x.log_normalizer, x.fault, x.quiet, x.broken) for x in batches)
    recording, log_normalizer, fault, quiet, broken = joined(parts, count)
    whole = all(batch.snapshot is not None for batch in batches)
    return Run(
        recording,
        plan.timetable.windows,
        log_normalizer,
        fault == Fault.EXTINCT,
        quiet,
        plan.measure_shapes,
        broken,
        joined((batch.snapshot for batch in batches), count) if whole else None,
        [note for batch in batches for note in batch.notes[: batch.size]],
    )
