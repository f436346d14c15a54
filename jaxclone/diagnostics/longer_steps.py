"""The runs with longer time steps that give the bias of a run's SCGF."""

import dataclasses

import numpy as np

from jaxclone.diagnostics.time_step import FAR, step_bias, step_order
from jaxclone.results.scgf import Result
from jaxclone.results.statistics import flags
from jaxclone.results.statistics.summary import summarise
from jaxclone.run.driving import unresolved
from jaxclone.run.execution import Execution, execute
from jaxclone.run.plan import Plan


class LongerSteps:
    """The runs with longer steps that check one plan.

    The first does not depend on its result, and so runs beside it.
    """

    def __init__(self, plan: Plan):
        self._plan = plan
        self._tilted = np.flatnonzero(plan.problems.tilts.any(axis=1) & ~plan.excused)
        self.first = [self._execution(FAR, self._tilted)] if self._tilted.size else []

    def _execution(self, factor: int, rows: np.ndarray) -> Execution:
        return Execution(self._plan.with_longer_steps(factor, rows))

    def judge(self, result: Result) -> tuple[Result, np.ndarray]:
        """The result with its ``dt_bias``, and the steps that this took at each point."""
        value, stderr = np.ravel(result.value), np.ravel(result.stderr)
        steps = np.zeros(value.size, int)

        def coarser(factor: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if factor == FAR:
                (made,), ran = self.first, self._tilted
            else:
                made, ran = self._execution(factor, rows), rows
                execute([made])
            plan, run, wanted = made.plan, made.collect(), np.searchsorted(ran, rows)
            steps[ran] += run.jumps(plan.replicas)
            shape = (ran.size,), plan.problems.tilts, True
            found = summarise(run, *shape, plan.settings(), -np.inf, plan.may_oscillate)[0]
            values = np.where(flags.has(found["causes"], "interrupted"), np.nan, found["value"])
            return values[wanted], found["stderr"][wanted]

        rows = self._tilted[np.isfinite(value + stderr)[self._tilted]]
        bias = step_bias(value, stderr, rows, coarser, step_order(self._plan.problems))
        too_fast = unresolved(self._plan.problems, self._plan.time)
        bias = bias.unknown_where(too_fast & np.isin(np.arange(value.size), rows))
        shaped = (each.reshape(np.shape(result.value))[()] for each in bias)
        result = dataclasses.replace(result, dt_bias=next(shaped), dt_bias_stderr=next(shaped))
        return result._with_causes(timestep=bias.exceeds(stderr)), steps
