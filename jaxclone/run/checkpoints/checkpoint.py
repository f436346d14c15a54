"""Turning a run's batches into a checkpoint, and back."""

import dataclasses
import time as wall
from collections.abc import Sequence

import jax
import numpy as np

from jaxclone._core.batching import joined
from jaxclone._core.pytrees import take
from jaxclone._core.storage import archive
from jaxclone.results.statistics.recording import Recording
from jaxclone.run.batch import Batch
from jaxclone.run.checkpoints.fingerprint import (
    PROBES,
    Fingerprint,
    SavedRun,
    brief,
    digest,
    parameters_of,
)
from jaxclone.run.checkpoints.slots import Journal, Slot
from jaxclone.run.plan import Plan
from jaxclone.simulate.engines.population import Lineage, Population, Timing

#: What files call ``Population.timing``.
_TIMING = "pace"


class Checkpoint:
    def __init__(self, plan: Plan, slot: Slot):
        self.plan, self.slot, self.identity = plan, slot, _identity(plan)
        self._fingerprint: Fingerprint | None = None

    def resume(self) -> list[Batch]:
        """The batches as they were saved, or new ones if nothing was."""
        plan, slot = self.plan, self.slot
        if (stored := slot.read(self.identity)) is None:
            return Batch.all_of(plan)
        with archive.blaming_the_file(slot.title):
            difference = self._difference(stored)
        if difference:
            return Batch.all_of(plan) if slot.replaceable else slot.refuse(difference)
        with archive.blaming_the_file(slot.title):
            batches = _batches(plan.with_burn_in(stored.burn_in), stored)
        # Narrow storage would silently change a value that a lattice cannot hold.
        if (largest := plan.problem.model.largest_value) is not None:
            (states,) = stored.population["clones"]
            if states.min() < 0 or states.max() > largest:
                found = f"the values {states.min()} to {states.max()}"
                slot.refuse(f"its clones hold {found}, but the model's are 0 to {largest}")
        return batches

    def _difference(self, stored: SavedRun) -> str | None:
        plan, burn_in = self.plan, self.plan.timetable.burn_in
        if difference := stored.difference(plan.problems, self.identity):
            return difference
        if plan.options.burn_in is not None and burn_in != stored.burn_in:
            return f"burn_in was {stored.burn_in} and is {burn_in}"
        if plan.time < stored.time:
            return f"time was {stored.time} and is {plan.time}, but can only grow"
        return None

    def save(self, batches: Sequence[Batch]) -> None:
        began, plan, count = wall.monotonic(), batches[0].plan, self.plan.populations
        parts = [batch.on_host() if batch.live else batch.host_copy for batch in batches]
        if not (started := [part for part in parts if part is not None]):
            return
        blank = jax.tree.map(np.zeros_like, started[0])
        population = joined((blank if part is None else part for part in parts), count)
        if self._fingerprint is None:
            states = take(started[0].clones, (0, np.arange(PROBES) % plan.clones))
            self._fingerprint = Fingerprint.of(plan.problems, self.identity, states, plan.time)
            began = wall.monotonic()
        fields = {name: x for name, x in population._asdict().items() if x is not None}
        fields |= {"clones": jax.tree.leaves(population.clones)}
        fields |= {"lineage": population.lineage._asdict(), _TIMING: fields.pop("timing")._asdict()}
        if plan.reader:
            fields["readings"] = joined((batch.readings for batch in batches), count)
            fields["notes"] = [note for batch in batches for note in batch.notes[: batch.size]]
        stored = SavedRun(
            **vars(self._fingerprint),
            time=plan.time,
            burn_in=plan.timetable.burn_in,
            edges=plan.timetable.windows.edges,
            recording=joined((batch.recording for batch in batches), count)._asdict(),
            population=fields,
        )
        self.slot.write(stored, began)


def _identity(plan: Plan) -> dict[str, object]:
    """What must be equal for a run to be the same one."""
    settings, states = plan.settings(), jax.tree.leaves(plan.compiled.shapes[2])
    names = "model", "precision", "clones", "replicas", "engine", "selection", "guided"
    identity = {name: settings[name] for name in names} | {
        "key": settings["seed"],
        "the model's state": [f"{leaf.dtype}{list(leaf.shape[1:])}" for leaf in states],
        "measure": {name: list(shape) for name, shape in plan.measure_shapes.items()},
        **parameters_of(plan.problems),
    }
    if plan.starts:
        identity["start"] = digest(list(plan.starts.items()))
    # The notes are for these very times, so a run that is read cannot be made longer.
    if reader := plan.reader:
        identity |= {"function": reader.name, "times": brief(reader.times), "time": plan.time}
    elif isinstance(plan.options.checkpoint, Journal):
        identity["time"] = plan.time
    return identity


def _batches(plan: Plan, stored: SavedRun) -> list[Batch]:
    fields, new, edges = dict(stored.population), Batch.all_of(plan), plan.timetable.windows.edges
    recording, (one, _, shapes) = Recording(**stored.recording), plan.compiled.shapes
    if not np.array_equal(stored.edges, edges):
        recording = recording.regridded(stored.edges, edges)
    readings = fields.pop("readings", np.zeros(plan.populations, int))
    notes = fields.pop("notes", [None] * plan.populations)
    fields["clones"] = jax.tree.unflatten(jax.tree.structure(shapes), fields["clones"])
    fields |= {"timing": Timing(**fields.pop(_TIMING)), "lineage": Lineage(**fields["lineage"])}
    population = Population(**fields)

    def require_shape(found: np.ndarray, *shape: int) -> None:
        if found.shape != (plan.populations, *shape):
            raise ValueError(f"an array has the shape {found.shape}")

    plain = (each._replace(clones=()) for each in (population, one))
    jax.tree.map(lambda found, each: require_shape(found, *each.shape), *plain)
    jax.tree.map(lambda a, b: require_shape(a, plan.clones, *b.shape[1:]), fields["clones"], shapes)
    for found, each in zip(recording, new[0].recording, strict=True):
        require_shape(found, *each.shape[1:])
    growth, faults = np.asarray(population.growth, np.float64), np.asarray(population.fault)
    return [
        dataclasses.replace(
            batch,
            recording=take(recording, batch.members),
            host_copy=take(population, batch.members),
            fault=faults[batch.members],
            log_normalizer=growth[batch.members].sum(axis=-1),
            readings=readings[batch.members],
            notes=[notes[member] for member in batch.members],
        )
        for batch in new
    ]
