"""Where a run is saved: in a file of its own, or in a journal with the other runs of its call."""

import contextlib
import hashlib
import json
import time as wall
from collections.abc import Iterator, Mapping
from typing import NoReturn, TypeVar

import jax
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.devices import agree
from jaxclone._core.pytrees import PyTree, real_dtype
from jaxclone._core.storage import archive, writing
from jaxclone._core.streams import Key
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.process import Process
from jaxclone.run.checkpoints.fingerprint import (
    PROBES,
    Fingerprint,
    SavedRun,
    SavedRuns,
    parameters_of,
)
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems

Stored = TypeVar("Stored", bound=Fingerprint)

_LEAST_SECONDS_APART = 2.0
#: The run goes on for at least this many times as long as the last write took.
_RUN_PER_WRITE = 20


class CheckpointFile:
    """A file that holds one run. If it is ``replaceable``, another run's is simply written over."""

    def __init__(self, path: writing.Path, replaceable: bool = False):
        self.path, self.replaceable = writing.require_writable("checkpoint", path), replaceable
        self.title = f"checkpoint={str(self.path)!r}"
        if self.path.exists() and not self.path.is_file():
            raise ValueError(
                f"{self.title} is a pipe or a device, from which no run can resume; pass a file "
                "name."
            )
        self._due, self._failed = wall.monotonic() + _LEAST_SECONDS_APART, False

    def beside(self, suffix: str, replaceable: bool = False) -> "CheckpointFile":
        return CheckpointFile(f"{self.path}.{suffix}", replaceable)

    def refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"{self.title} is from another run: {difference}. Repeat that run's arguments, or pass "
            "another path. The file is unchanged."
        )

    def content(self, wanted: type[Stored]) -> Stored | None:
        if not self.path.exists():
            return None
        stored = archive.read(self.path, "checkpoint")
        if isinstance(stored, wanted):
            return stored
        if isinstance(stored, Fingerprint):
            self.refuse("it was made by another function, or with or without tolerance=")
        self.refuse(f"it holds a saved {type(stored).__name__}, not a checkpoint")

    def read(self, identity: Mapping[str, object]) -> SavedRun | None:
        return self.content(SavedRun)

    def is_due(self) -> bool:
        return agree(wall.monotonic() >= self._due)

    def write(self, content: Fingerprint, began: float) -> None:
        """A failed write leaves the earlier file, and warns: the run in memory is still good.

        ``began`` is the moment from which this write has held up the run.
        """
        try:
            archive.write(self.path, content)
        except OSError as error:
            if not self._failed:
                checks.warn(
                    f"{self.title} could not be written ({error}); the run goes on, and any "
                    "earlier checkpoint is intact. Free some space."
                )
            self._failed = True
        now = wall.monotonic()
        self._due = now + max(_LEAST_SECONDS_APART, _RUN_PER_WRITE * (now - began))


class Journal:
    """One file for a call that chooses its own runs.

    The choices follow from the key and from the results so far. So a call that is repeated asks for
    the same runs in the same order, and finds them done. A run that is not found is simply made.
    """

    replaceable = True

    def __init__(self, path: writing.Path, function: str, problems: Problems, key: Key):
        self._file = file = CheckpointFile(path)
        self.title, self.refuse, self.is_due = file.title, file.refuse, file.is_due
        seed, model = np.asarray(streams.seed_of(key)).tolist(), problems.problem(0).model
        identity: dict[str, object] = {"function": function, "key": seed}
        identity |= {"model": type(model).__name__}
        identity |= {"precision": real_dtype().name, **parameters_of(problems)}
        if (stored := file.content(SavedRuns)) is None:
            found = Fingerprint.of(problems, identity, Jitted(model).call(_some_starts))
            stored = SavedRuns(**vars(found), runs={}, stages={})
        else:
            with archive.blaming_the_file(file.title):
                difference = stored.difference(problems, identity)
            if difference:
                file.refuse(difference)
        self._saved = stored

    @property
    def holds_work(self) -> bool:
        return bool(self._saved.runs or self._saved.stages)

    def beside(self, suffix: str, replaceable: bool = False) -> "Journal":
        return self

    def read(self, identity: Mapping[str, object]) -> SavedRun | None:
        return self._saved.runs.get(_name(identity))

    def write(self, content: SavedRun, began: float) -> None:
        self._saved.runs[_name(content.identity)] = content
        if self.is_due():
            self.flush(began)

    def stage(self, name: str, form: PyTree) -> PyTree | None:
        """What ``keep_stage`` was given under that name, in the structure of ``form``."""
        leaves = self._saved.stages.get(name)
        return leaves and jax.tree.unflatten(jax.tree.structure(form), map(np.asarray, leaves))

    def keep_stage(self, name: str, result: PyTree) -> None:
        self._saved.stages[name] = jax.tree.leaves(result)
        self.flush(wall.monotonic())

    def flush(self, began: float) -> None:
        self._file.write(self._saved, began)


def _some_starts(model: Process) -> PyTree:
    return jax.vmap(model.start)(jax.random.split(streams.example_key(), PROBES))


def _name(identity: Mapping[str, object]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


Slot = CheckpointFile | Journal


def file_at(path: writing.Path | None) -> CheckpointFile | None:
    return None if path is None else CheckpointFile(path)


@contextlib.contextmanager
def journal_at(
    path: writing.Path | None, function: str, problem: Problem, key: Key
) -> Iterator[Journal | None]:
    """The journal of a call of that function, which is written out however the call ends."""
    journal = None if path is None else Journal(path, function, Problems(problem), key)
    try:
        yield journal
    finally:
        if journal and journal.holds_work:
            journal.flush(wall.monotonic())
