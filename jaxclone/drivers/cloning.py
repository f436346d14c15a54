"""One cloning run over a set of tilts, with fixed settings."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxclone.drivers.plan import Options, Plan
from jaxclone.drivers.points import Points, Varying, guiding
from jaxclone.drivers.runner import Interrupted, Observer, execute
from jaxclone.dynamics.problem import Problem
from jaxclone.guides.guide import Guide, as_guide
from jaxclone.processes.observable import Observable, read_tilts
from jaxclone.processes.process import Process, require_model
from jaxclone.results import diagnostics
from jaxclone.results.scgf import Result
from jaxclone.results.summary import Run, summarise


@dataclasses.dataclass(frozen=True)
class Question:
    """What is asked, once checked: a model, its observables and the tilts."""

    model: Process
    observables: tuple[Observable, ...]
    shape: tuple[int, ...]
    tilts: np.ndarray  # (points, observables)
    vector: bool
    name: str
    guide: Guide | None = None
    measure: Any = None

    @staticmethod
    def read(
        model: Any, observable: Any, k: Any, guide: Any = None, measure: Any = None
    ) -> "Question":
        observables = require_model(model).resolve(observable)
        shape, tilts = read_tilts(observable, len(observables), k)
        vector = isinstance(observable, list | tuple)
        names = (
            each if isinstance(each, str) else "Observable"
            for each in (observable if vector else [observable])
        )
        guide = None if guide is None else as_guide(guide)
        return Question(model, observables, shape, tilts, vector, ", ".join(names), guide, measure)

    def problem(self) -> Problem:
        guide = None if self.guide is None else guiding(self.guide, self.tilts)
        return Problem(self.model, self.observables, Varying(self.tilts), guide, self.measure)

    def plan(self, options: Options) -> Plan:
        return Plan(Points(self.problem()), options)

    def summarise(self, plan: Plan, run: Run) -> Result:
        settings = plan.settings() | {"observable": self.name}
        return summarise(run, self.shape, self.tilts, self.vector, settings)

    def run(self, plan: Plan, observer: Observer | None = None) -> Result:
        return execute(plan, lambda run: self.summarise(plan, run), observer)

    def run_counting(self, plan: Plan) -> tuple[Result, np.ndarray]:
        """The result, and the jumps of each point."""

        def finish(run: Run) -> tuple[Result, np.ndarray]:
            jumps = run.recording.counts[:, 0].reshape(-1, plan.replicas).sum(axis=1)
            return self.summarise(plan, run), jumps

        try:
            return execute(plan, finish)
        except Interrupted as interrupted:
            raise Interrupted(interrupted.result[0]) from None


def warn_if_unreliable(result: Result) -> None:
    def labels() -> Iterator[str]:
        columns = {name: np.ravel(values) for name, values in result.labels().items()}
        for row in zip(*columns.values(), strict=True):
            cells = (f"{v:.6g}" if isinstance(v, float) else str(v) for v in row)
            yield ", ".join(f"{name}={cell}" for name, cell in zip(columns, cells, strict=True))

    if not np.all(result.reliable):
        diagnostics.warn(labels(), result.causes, stacklevel=4)
