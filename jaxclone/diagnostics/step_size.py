"""The bias of a run's time step, from runs beside it with longer steps."""

import dataclasses
import os

import numpy as np

from jaxclone._core import streams
from jaxclone._core.storage import writing
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.diagnostics.time_step import FAR, step_bias
from jaxclone.results.scgf import Result
from jaxclone.results.statistics import flags
from jaxclone.run.checkpoint import OtherRunError
from jaxclone.run.plan import Plan
from jaxclone.run.problems import Problems
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.diffusions.divergence import kills
from jaxclone.simulate.survey.point import Point


def has_wall(problems: Problems) -> bool:
    observed = any(each.per_time for each in problems.problem(0).observables)
    return observed and kills(Point(Jitted(), problems.buildable(0)))


class LongerSteps:
    """The runs for one plan. ``steps`` counts what they took at each of its points."""

    def __init__(self, request: Request, plan: Plan):
        self.request, self.plan = dataclasses.replace(request, starts=None), plan
        self.steps = np.zeros(plan.problems.count, int)
        self._tilted = np.flatnonzero(plan.problems.tilts.any(axis=1) & ~plan.excused)
        self._far: tuple[np.ndarray, np.ndarray] | None = None
        self._far_plan = self._plan(FAR, self._tilted) if self._tilted.size else None

    def _plan(self, factor: int, rows: np.ndarray) -> Plan:
        path = self.plan.options.checkpoint
        path = path and f"{writing.as_path('checkpoint', path)}.{factor}dt"
        key = streams.child_seed(self.plan.seed, factor, 2**32 - 2)
        return self.plan.beside(rows, factor, key=key, checkpoint=path)

    def _run(self, plan: Plan, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            result, made = self.request.part(rows).run_and_count(plan, None)
        except OtherRunError:
            # The run's own checkpoint was accepted, so this one is left from an earlier run.
            os.remove(str(plan.options.checkpoint))
            result, made = self.request.part(rows).run_and_count(plan, None)
        self.steps[rows] += made
        broke = flags.has(result.causes, "interrupted")
        return np.where(broke, np.nan, result.value), result.stderr

    @property
    def has_a_core(self) -> bool:
        """Whether the first can run at the same time as the plan itself."""
        plan = self.plan
        return plan.placement.threads > plan.populations and not plan.options.checkpoint

    def run_first(self) -> None:
        """It does not depend on the plan's result."""
        if self._far is None and self._far_plan is not None:
            self._far = self._run(self._far_plan, self._tilted)

    def cancel(self) -> None:
        if self._far_plan is not None:
            self._far_plan.most_jumps = 0

    def _coarser(self, factor: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if factor != FAR:
            return self._run(self._plan(factor, rows), rows)
        self.run_first()
        assert self._far is not None
        places = np.searchsorted(self._tilted, rows)
        return self._far[0][places], self._far[1][places]

    def judge(self, result: Result, wall: bool) -> Result:
        """With its ``dt_bias``."""
        value, stderr = np.ravel(result.value), np.ravel(result.stderr)
        rows = self._tilted[np.isfinite(value + stderr)[self._tilted]]
        bias = step_bias(value, stderr, rows, self._coarser, wall)
        shaped = (each.reshape(np.shape(result.value))[()] for each in bias)
        result = dataclasses.replace(result, dt_bias=next(shaped), dt_bias_stderr=next(shaped))
        return result._with_causes(timestep=bias.exceeds(stderr))
