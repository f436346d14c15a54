"""A batch: the populations that one compiled call advances."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree, concatenated, length, take
from jaxclone.results.statistics.flags import seems_quiet
from jaxclone.results.statistics.recording import SUMMED, Recording
from jaxclone.run.faults import explain
from jaxclone.run.plan import Plan
from jaxclone.simulate.engines.population import Fault, Population
from jaxclone.simulate.stepper import Snapshot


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
    inputs: Any = None
    population: Population | None = None  # on the devices
    host_copy: Population | None = None  # on the host, with plain states
    snapshot: Snapshot | None = None
    steps: int = 1  # for the next compiled call
    finished: bool = False

    @staticmethod
    def all_of(plan: Plan) -> list["Batch"]:
        width, (_, info, states) = plan.placement.batch_size, plan.compiled.shapes
        channels = sum(getattr(info, name).size for name in SUMMED)
        numbers = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(states))
        empty = Recording.empty(width, plan.windows.edges.size, channels)
        steps = 2**22 // (width * plan.clones * max(numbers, 64))
        return [
            Batch(
                np.minimum(np.arange(first, first + width), plan.populations - 1),
                min(width, plan.populations - first),
                empty,
                np.zeros(width, int),
                np.zeros(width, bool),
                np.zeros(width),
                steps=int(np.clip(steps, 1, plan.compiled.most_steps)),
            )
            for first in range(0, plan.populations, width)
        ]

    def _inputs_and_seeds(self, plan: Plan) -> tuple[Any, np.ndarray]:
        points, replicas = np.divmod(self.members, plan.replicas)
        return plan.compiled.inputs(points), streams.population_seeds(plan.seed, points, replicas)

    def first_states(self, plan: Plan) -> PyTree:
        """A few for each population, from the model's start."""
        return plan.compiled.first_states(*self._inputs_and_seeds(plan))

    def loaded(self, plan: Plan) -> "Batch":
        """With its populations on the devices: new ones, or those of ``host_copy``."""
        compiled, (inputs, seeds) = plan.compiled, self._inputs_and_seeds(plan)
        population = compiled.start(inputs, seeds)
        compiled.check_ranges(inputs, population)
        batch = dataclasses.replace(self, inputs=inputs, population=population, host_copy=None)
        if self.host_copy is None:
            return batch
        begun = self.host_copy.steps > 0

        def merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.where(begun.reshape(-1, *[1] * (old.ndim - 1)), old, new)

        merged = self.host_copy
        if not begun.all():
            merged = jax.tree.map(merge, merged, batch.on_host(plan))
        return dataclasses.replace(batch, population=compiled.restore(inputs, merged))

    def next_stop(self, plan: Plan) -> float | None:
        running = self.recording.now[self.fault == Fault.NONE]
        ahead = plan.stops[plan.stops > running.min(initial=np.inf)]
        return float(ahead[0]) if ahead.size else None

    def raise_faults(self, plan: Plan) -> None:
        faulty = (self.fault != Fault.NONE) & (self.fault != Fault.EXTINCT)
        for row in np.flatnonzero(faulty & ~plan.excused[self.members // plan.replicas])[:1]:
            population = take(self.on_host(plan), row)
            problem = plan.problems.problem(self.members[row] // plan.replicas)
            explain(problem, self.fault[row], population)

    def look(self, plan: Plan, states: bool = True, potentials: bool = False) -> Snapshot:
        """The populations now, on the host."""
        return plan.compiled.look(self.inputs, self.population, states, potentials)

    def on_host(self, plan: Plan) -> Any:
        """The populations with plain states, or None if they have not started."""
        if self.population is None:
            return self.host_copy
        return fetch(self.population._replace(clones=()))._replace(clones=self.look(plan).states)

    def sample(self, plan: Plan) -> tuple[PyTree, np.ndarray]:
        """States and their weights. Each clone of no weight is a copy of one that has some."""
        population = self.on_host(plan)
        weights = np.nan_to_num(population.weights) * (self.fault == Fault.NONE)[:, None]
        rows, clones = np.indices(weights.shape)
        stand_in = np.where(weights > 0, clones, weights.argmax(axis=1)[:, None])
        return take(population.clones, (rows, stand_in)), weights

    def restarted(self, plan: Plan, starts: dict[int, PyTree]) -> "Batch":
        """With those rows' clones dealt from the given states, at equal weights."""
        population: Any = self.population
        moved, clones = np.isin(np.arange(self.members.size), list(starts)), np.arange(plan.clones)
        host = fetch(population._replace(clones=())) if moved.all() else self.on_host(plan)
        states = concatenated(
            take(starts[row], clones[None] % length(starts[row]))
            if row in starts
            else take(host.clones, [row])
            for row in range(moved.size)
        )
        weights = np.where(moved[:, None], np.ones_like(host.weights), host.weights)
        host = host._replace(clones=states, weights=weights, fault=host.fault * ~moved)
        return dataclasses.replace(self, population=plan.compiled.restore(self.inputs, host))

    def _is_quiet(self, plan: Plan) -> np.ndarray:
        k = plan.problems.tilts[self.members // plan.replicas]
        added = self.recording.per_window(plan.windows.first, k.shape[1], plan.measure_size)
        quiet = seems_quiet(*added, k, self.recording.counts[:, 0] / plan.clones)  # type: ignore[call-arg]
        if not quiet.any() or not plan.problems.problem(0).observes_anything():
            return np.zeros_like(quiet)
        return quiet & plan.compiled.can_move(self.inputs, self.population)

    def ended(self, plan: Plan) -> "Batch":
        """With the guide's end factor applied, and the devices' memory freed."""
        keep, log_normalizer, snapshot = plan.options.keep_population, self.log_normalizer, None
        if keep or plan.guided:
            snapshot = self.look(plan, states=keep, potentials=keep)
            log_normalizer = log_normalizer + snapshot.log_end_factor
        return dataclasses.replace(
            self,
            log_normalizer=log_normalizer,
            quiet=self._is_quiet(plan),
            snapshot=snapshot if keep else None,
            host_copy=self.on_host(plan) if plan.options.checkpoint else None,
            population=None,
            inputs=None,
            finished=True,
        )


def joined(batches: list[Batch], parts: list[PyTree]) -> PyTree:
    """One row for each population, from one tree for each batch."""
    trimmed = [take(part, slice(batch.size)) for batch, part in zip(batches, parts, strict=True)]
    return concatenated(trimmed)
