"""A request: the model, observables and k that the user passed, once checked."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from jaxclone.dynamics.problem import Problem
from jaxclone.guides.guide import Guide, as_guide, starting
from jaxclone.processes.observable import Observable, read_tilts
from jaxclone.processes.process import Process, require_model
from jaxclone.results.scgf import Result
from jaxclone.runtime.advance import Observer
from jaxclone.runtime.plan import Options, Plan
from jaxclone.runtime.problems import Problems, Varying, guiding
from jaxclone.runtime.run import execute
from jaxclone.statistics.summary import Run, summarise
from jaxclone.tracing.identity import tracer


@dataclasses.dataclass(frozen=True)
class Request:
    """A *point* is one k, or one k of one model in a sweep."""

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
    ) -> "Request":
        observables = require_model(model).resolve(observable)
        shape, tilts = read_tilts(observable, len(observables), k)
        vector = isinstance(observable, list | tuple)
        given = observable if vector else [observable]
        names = (each if isinstance(each, str) else "Observable" for each in given)
        guide = None if guide is None else as_guide(guide)
        return Request(model, observables, shape, tilts, vector, ", ".join(names), guide, measure)

    def problem(self) -> Problem:
        model, guide, tilts, steering = self.model, self.guide, self.tilts, None
        if guide is not None:
            steering = guiding(guide, tilts)
            model = starting(guide, model, lambda leaf: Varying(leaf[guide.nearest(tilts)]))
        return Problem(model, self.observables, Varying(tilts), steering, self.measure)

    def digest(self, plan: Plan | None = None) -> str:
        """Of the model and its observables. A ``plan`` that has nothing more saves a trace."""
        zero = Varying(np.zeros_like(self.tilts[:1]))
        untilted = Problems(Problem(self.model, self.observables, zero))
        plain = plan is not None and self.guide is None and not self.measure
        code = (plan.problems if plan and plain else untilted).definition.digest
        numbers = b"".join(leaf.tobytes() for leaf in untilted.leaves)
        return hashlib.sha256(code.encode() + numbers).hexdigest()

    def floor(self, digest: str) -> np.ndarray:
        """For each point, a value that the guide's training showed the SCGF to exceed."""
        guide = self.guide
        if guide is None or guide.phase is None or guide.phase.problem != digest:
            return np.full(len(self.tilts), -np.inf)
        nearest = guide.nearest(self.tilts)
        same = np.isclose(guide.tilts[nearest], self.tilts, rtol=1e-6, atol=0).all(axis=1)
        return np.where(same, guide.phase.floor[nearest], -np.inf)

    def plan(self, options: Options) -> Plan:
        return Plan(Problems(self.problem()), options)

    def summarise(self, plan: Plan, run: Run) -> Result:
        warm, digest = self.guide is not None and self.guide.warm, self.digest(plan)
        settings = plan.settings() | {"observable": self.name, "warm_start": warm}
        settings["problem"] = {"digest": digest, "tracer": tracer()}
        asked = self.shape, self.tilts, self.vector
        fields, by_factor = summarise(run, *asked, settings, self.floor(digest), plan.discrete)
        return Result(**fields, cloning_factor=Result(**by_factor) if by_factor else None)

    def run(self, plan: Plan, observer: Observer | None = None) -> Result:
        return execute(plan, lambda run: self.summarise(plan, run), observer)
