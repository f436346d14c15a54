"""Saving a run's state, and resuming from it."""

import dataclasses
import functools
import hashlib
import time as wall
from typing import Any

import jax
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.devices import agree
from jaxclone._core.pytrees import PyTree, take
from jaxclone._core.storage import archive, writing
from jaxclone._core.tracing.identity import tracer
from jaxclone.processes.lattice import Lattice
from jaxclone.results.statistics.recording import Recording
from jaxclone.run.batch import Batch, joined
from jaxclone.run.plan import Plan
from jaxclone.simulate.engines.population import Lineage, Population, Timing

_LEAST_SECONDS_APART = 2.0
_RUN_PER_WRITE = 20
_PROBES = 16
#: What files call ``Population.timing``.
_TIMING = "pace"


class OtherRunError(ValueError):
    """The file is a sound checkpoint, but not this run's."""


@archive.storable("checkpoint")
@dataclasses.dataclass(frozen=True, eq=False)
class SavedRun:
    """Plain states and named arrays, so that neither the devices nor the tuning matter."""

    identity: dict[str, Any]
    code: str
    tracer: str
    probe_states: list[np.ndarray]
    probe_values: dict[str, list[np.ndarray]]
    time: float
    burn_in: float
    edges: np.ndarray
    recording: dict[str, np.ndarray]
    population: dict[str, Any]


class Checkpoint:
    def __init__(self, plan: Plan):
        self.plan = plan
        self.path = writing.require_writable("checkpoint", plan.options.checkpoint)
        if self.path.exists() and not self.path.is_file():
            raise ValueError(
                f"checkpoint={str(self.path)!r} is a pipe or a device, from which no run can "
                "resume; pass a file name."
            )
        self.due, self.failed = wall.monotonic() + _LEAST_SECONDS_APART, False
        self.probe: tuple[list[np.ndarray], dict[str, Any]] | None = None

    def _arguments(self) -> dict[str, Any]:
        """What must be equal for a run to be the same one."""

        def brief(array: np.ndarray) -> Any:
            digest = hashlib.sha256(array.tobytes()).hexdigest()[:12]
            small = array.size <= 64
            return array.squeeze().tolist() if small else f"array{list(array.shape)}:{digest}"

        settings, problems = self.plan.settings(), self.plan.problems
        names = "model", "precision", "clones", "replicas", "engine", "selection", "guided"
        states = jax.tree.leaves(self.plan.compiled.shapes[2])
        return {
            **{name: settings[name] for name in names},
            "key": settings["seed"],
            "the model's state": [f"{leaf.dtype}{list(leaf.shape[1:])}" for leaf in states],
            "measure": {name: list(shape) for name, shape in self.plan.measure_shapes.items()},
            **{
                name: brief(leaf)
                for name, leaf in zip(problems.names, problems.leaves, strict=True)
            },
        }

    def _inspect(self, leaves: list[np.ndarray]) -> dict[str, list[np.ndarray]]:
        """What the model's functions say about some states."""
        problem = self.plan.problems.problem(0)
        states = jax.tree.unflatten(jax.tree.structure(problem.state_shape()), leaves)
        keys = streams.as_key(np.zeros((_PROBES, 2), np.uint32))
        found = problem.inspect_all(keys, states)
        # Random draws may change between versions of JAX, so they are no evidence.
        drawn = () if problem.model.has_moves else ("g", "targets")
        return {name: jax.tree.leaves(part) for name, part in found.items() if name not in drawn}

    def _refuse(self, difference: str, kind: type[ValueError] = OtherRunError) -> None:
        raise kind(
            f"checkpoint={str(self.path)!r} is from another run: {difference}. Repeat that run's "
            "arguments, or pass another path. The file is unchanged."
        )

    def _difference(self, stored: SavedRun) -> str | None:
        now, plan = self._arguments(), self.plan
        # Another release may build the same observable from other numbers; the probes judge that.
        renamed = {name for name in now.keys() ^ stored.identity.keys() if ".per_jump." in name}
        excused = renamed if stored.tracer != tracer() else set()
        names = (name for name in now | stored.identity if name not in excused)
        if changed := [name for name in names if now.get(name) != stored.identity.get(name)]:
            return "; ".join(
                f"{name} was {stored.identity.get(name)} and is {now.get(name)}"
                for name in changed[:4]
            )
        if plan.options.burn_in is not None and plan.burn_in != stored.burn_in:
            return f"burn_in was {stored.burn_in} and is {plan.burn_in}"
        if plan.time < stored.time:
            return f"time was {stored.time} and is {plan.time}, but can only grow"
        self.probe = stored.probe_states, self._inspect(stored.probe_states)
        owners = {"g": "observable", "h": "observable", "log_r": "guide", "measures": "measure"}
        owners["per_displacement"] = "observable"
        # The rates first, as g is compared where they are positive.
        for name, new in sorted(self.probe[1].items(), key=lambda item: item[0] != "rates"):
            pairs = list(zip(stored.probe_values[name], new, strict=True))
            if name == "g":  # That of an event which cannot happen means nothing.
                possible = self.probe[1]["rates"][0] > 0
                pairs = [(a[possible], b[possible]) for a, b in pairs]
            if not all(
                a.shape == b.shape and np.allclose(a, b, 1e-4, 1e-30, True) for a, b in pairs
            ):
                return f"the {owners.get(name, 'model')} differs, in its {name}"
        if stored.tracer == tracer() and stored.code != plan.problems.definition.digest:
            return "the code of the model, observable, guide or measure differs"
        return None

    def _unpack(self, stored: SavedRun) -> tuple[Recording, Any]:
        plan, fields = self.plan, dict(stored.population)
        recording, (one, _, shapes) = Recording(**stored.recording), plan.compiled.shapes
        if not np.array_equal(stored.edges, plan.windows.edges):
            recording = recording.regridded(stored.edges, plan.windows.edges)
        states = jax.tree.unflatten(jax.tree.structure(shapes), fields["clones"])
        timing, lineage = Timing(**fields.pop(_TIMING)), Lineage(**fields["lineage"])
        nested: Any = {"timing": timing, "lineage": lineage}
        population: Any = Population(**fields | nested | {"clones": states})

        def require_shape(found: np.ndarray, *shape: int) -> None:
            if found.shape != (plan.populations, *shape):
                raise ValueError(f"an array has the shape {found.shape}")

        plain = (each._replace(clones=()) for each in (population, one))
        jax.tree.map(lambda found, each: require_shape(found, *each.shape), *plain)
        jax.tree.map(lambda a, b: require_shape(a, plan.clones, *b.shape[1:]), states, shapes)
        for found, each in zip(recording, Batch.all_of(plan)[0].recording, strict=True):
            require_shape(found, *each.shape[1:])
        return recording, population

    def _verify_states(self, population: Population) -> None:
        """Narrow storage would silently change a value that the lattice cannot hold."""
        model, states = self.plan.problems.problem(0).model, population.clones
        largest = model.largest_value if isinstance(model, Lattice) else None
        if largest is not None and (states.min() < 0 or states.max() > largest):
            found = f"{states.min()} to {states.max()}"
            self._refuse(f"its clones hold the values {found}, but the model's are 0 to {largest}")

    def resume(self) -> list[Batch]:
        """The batches as the file has them, or new ones if there is no file."""
        plan = self.plan
        if not self.path.exists():
            return Batch.all_of(plan)
        stored = archive.read(self.path, "checkpoint")
        if not isinstance(stored, SavedRun):
            self._refuse(f"it holds a saved {type(stored).__name__}, not a checkpoint", ValueError)
        damaged = functools.partial(archive.blaming_the_file, f"checkpoint={str(self.path)!r}")
        with damaged():
            difference = self._difference(stored)
        if difference:
            self._refuse(difference)
        with damaged():
            plan.set_times(stored.burn_in)
            recording, population = self._unpack(stored)
        self._verify_states(population)
        return [
            dataclasses.replace(
                batch,
                recording=take(recording, batch.members),
                host_copy=take(population, batch.members),
                fault=population.fault[batch.members],
                log_normalizer=population.growth[batch.members].astype(np.float64).sum(axis=-1),
            )
            for batch in Batch.all_of(plan)
        ]

    def is_due(self) -> bool:
        return agree(wall.monotonic() >= self.due)

    def save_alone(self, batches: list[Batch]) -> None:
        """Save after Ctrl-C, unless that would wait for processes that may not have stopped."""
        if jax.process_count() == 1:
            self.save(batches)

    def save(self, batches: list[Batch]) -> None:
        """A failed write leaves the earlier file, and warns: the run in memory is still good."""
        began, plan = wall.monotonic(), self.plan
        parts: list[PyTree] = [batch.on_host(plan) for batch in batches]
        started = [part for part in parts if part is not None]
        if not started:
            return
        blank = jax.tree.map(np.zeros_like, started[0])
        population = joined(batches, [blank if part is None else part for part in parts])
        if self.probe is None:
            states = jax.tree.leaves(take(started[0].clones, (0, np.arange(_PROBES) % plan.clones)))
            self.probe, began = (states, self._inspect(states)), wall.monotonic()
        fields = population._replace(
            clones=jax.tree.leaves(population.clones), lineage=population.lineage._asdict()
        )._asdict()
        fields[_TIMING] = fields.pop("timing")._asdict()
        del fields["totals"]  # No run that keeps them has a checkpoint.
        stored = SavedRun(
            self._arguments(),
            plan.problems.definition.digest,
            tracer(),
            self.probe[0],
            self.probe[1],
            plan.time,
            plan.burn_in,
            plan.windows.edges,
            joined(batches, [batch.recording for batch in batches])._asdict(),
            fields,
        )
        try:
            archive.write(self.path, stored)
        except OSError as error:
            if not self.failed:
                checks.warn(
                    f"checkpoint={str(self.path)!r} could not be written ({error}); the run goes "
                    "on, and any earlier checkpoint is intact. Free some space."
                )
            self.failed = True
        self.due = wall.monotonic() + max(
            _LEAST_SECONDS_APART, _RUN_PER_WRITE * (wall.monotonic() - began)
        )
