"""A request: the model, observables and k that the user passed, once checked."""

import dataclasses
import hashlib
import operator
from collections.abc import Sequence

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import ArrayLike, PyTree, length, real_dtype, take
from jaxclone._core.tracing.identity import tracer
from jaxclone.guides.guide import Guide, GuideLike, as_guide, starting
from jaxclone.processes.observable import Measured, Observable, Observed, read_tilts
from jaxclone.processes.process import Process, require_model
from jaxclone.processes.states import starting_among
from jaxclone.results.scgf import Result
from jaxclone.results.statistics.summary import Run, summarise
from jaxclone.run import memory
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan
from jaxclone.run.starts import read_start
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying, guiding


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
    measure: Measured | None = None
    starts: PyTree = None  # as ``read_start`` gives them; None for the model's own

    @staticmethod
    def read(
        model: Process,
        observable: Observed,
        k: ArrayLike,
        guide: GuideLike | None = None,
        measure: Measured | None = None,
        start: PyTree = None,
    ) -> "Request":
        observables = require_model(model).resolve(observable)
        # A range or a broadcast array takes no memory until it is read.
        memory.require_room_for_records(getattr(k, "size", 0) or operator.length_hint(k))
        shape, tilts = read_tilts(observable, len(observables), k)
        vector = isinstance(observable, list | tuple)
        given = observable if isinstance(observable, list | tuple) else [observable]
        names = (each if isinstance(each, str) else "Observable" for each in given)
        guide = None if guide is None else as_guide(guide)
        if start is not None and guide is not None and guide.warm:
            raise ValueError("start and guide.warm_start() both say where to begin; pass one.")
        starts = None if start is None else read_start(start, model, tilts)
        name = ", ".join(names)
        return Request(model, observables, shape, tilts, vector, name, guide, measure, starts)

    @property
    def started_model(self) -> Process:
        """The model, with a start that is drawn from those of all the points."""
        if self.starts is None:
            return self.model
        pooled = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), self.starts)
        return starting_among(self.model, pooled)

    def part(self, points: Sequence[int]) -> "Request":
        """The request for some of its points, as a flat list."""
        own = self.starts is not None and length(self.starts) > 1
        starts = take(self.starts, points) if own else self.starts
        tilts = self.tilts[points]
        return dataclasses.replace(self, shape=(len(tilts),), tilts=tilts, starts=starts)

    def problem(self) -> Problem:
        model, guide, tilts, steering = self.model, self.guide, self.tilts, None
        if self.starts is not None:
            each = lambda x: Varying(x) if len(x) == len(tilts) else x[0]  # noqa: E731
            model = starting_among(model, jax.tree.map(each, self.starts))
        if guide is not None:
            steering = guiding(guide, tilts)
            model = starting(guide, model, lambda leaf: Varying(leaf[guide.nearest(tilts)]))
        return Problem(model, self.observables, Varying(tilts), steering, self.measure)

    def _untilted(self) -> Problems:
        return Problems(
            Problem(self.model, self.observables, Varying(np.zeros_like(self.tilts[:1])))
        )

    def _with_numbers(self, code: str) -> str:
        numbers = b"".join(leaf.tobytes() for leaf in self._untilted().leaves)
        return hashlib.sha256(code.encode() + numbers).hexdigest()

    def digest(self) -> str:
        """A digest of the model and its observables, from their trace. Saved guides hold one."""
        return self._with_numbers(self._untilted().definition.digest)

    def _quick_digest(self, plan: Plan) -> str:
        """Another digest of those, which takes no further trace if that can be helped."""
        plain = self.guide is None and not self.measure and self.starts is None
        return self._with_numbers((plan.problems if plain else self._untilted()).code)

    def floor(self) -> np.ndarray:
        """For each point, a value that the guide's training showed the SCGF to exceed."""
        guide = self.guide
        if (
            not (guide and guide.phase)
            or guide.tilts is None
            or guide.phase.problem != self.digest()
        ):
            return np.full(len(self.tilts), -np.inf)
        nearest = guide.nearest(self.tilts)
        same = np.isclose(guide.tilts[nearest], self.tilts, rtol=1e-6, atol=0).all(axis=1)
        # Another start may conserve other quantities.
        return np.where(same & (self.starts is None), guide.phase.floor[nearest], -np.inf)

    def plan(self, options: Options) -> Plan:
        return Plan.of(Problems(self.problem()), options)

    def summarise(self, plan: Plan, run: Run) -> Result:
        warm = self.starts is not None or (self.guide is not None and self.guide.warm)
        settings = plan.settings() | {"observable": self.name, "warm_start": warm}
        settings["problem"] = {"digest": self._quick_digest(plan), "tracer": tracer()}
        asked = self.shape, self.tilts, self.vector
        fields, by_factor = summarise(run, *asked, settings, self.floor(), plan.may_oscillate)
        if not (plan.compiled.units or plan.problem.keeps_totals):
            means = np.reshape(fields["mean"], self.tilts.shape)
            # Where the SCGF is infinite, the clones have run away, and that is said elsewhere.
            _warn_if_squares_are_lost(np.where(plan.excused, 0, np.abs(means.T)) * plan.time)
        return Result(**fields, cloning_factor=Result(**by_factor) if by_factor else None)

    def with_time_step(self, dt: float) -> "Request":
        """The request with that time step, for a model that has one.

        A ``dt`` of 0 changes nothing.
        """
        return dataclasses.replace(self, model=self.model.replace(dt=dt)) if dt else self


def _warn_if_squares_are_lost(totals: np.ndarray) -> None:
    """With no k that shows the size of A, it is squared in the user's own units."""
    size = np.max(totals, where=np.isfinite(totals), initial=0)
    if real_dtype() == np.float32 and size and not 1e-17 < size < 1e19:
        checks.warn(
            f"A is about {size:.0e}, whose square float32 cannot hold, so variance may be wrong. "
            "Add a k of the size of 1 / A, rescale the observable, or switch on float64."
        )
