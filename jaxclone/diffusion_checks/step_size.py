"""The bias of a run's time step, from runs beside it with longer steps."""

import dataclasses
import functools
import os

import numpy as np

from jaxclone.base import streams
from jaxclone.evidence.divergence import kills
from jaxclone.evidence.point import Point
from jaxclone.results.scgf import Result
from jaxclone.runtime.checkpoint import OtherRunError
from jaxclone.runtime.plan import Plan
from jaxclone.runtime.problems import Problems
from jaxclone.runtime.request import Request
from jaxclone.statistics import diagnostics
from jaxclone.statistics.time_step import step_bias
from jaxclone.storage import writing
from jaxclone.tracing.jitted import Jitted


def has_wall(problems: Problems) -> bool:
    observed = any(each.per_time for each in problems.problem(0).observables)
    return observed and kills(Point(Jitted(), problems.buildable(0)))


def judge_step(
    request: Request, plan: Plan, result: Result, wall: bool
) -> tuple[Result, np.ndarray]:
    """The result with its ``dt_bias``, and the steps that this took at each point."""
    value, stderr = np.ravel(result.value), np.ravel(result.stderr)
    rows = np.flatnonzero(np.isfinite(value + stderr) & plan.problems.tilts.any(axis=1))
    steps = np.zeros(value.size, int)
    bias = step_bias(value, stderr, rows, functools.partial(_coarser, request, plan, steps), wall)
    shaped = (each.reshape(np.shape(result.value))[()] for each in bias)
    result = dataclasses.replace(result, dt_bias=next(shaped), dt_bias_stderr=next(shaped))
    return result._with_causes(timestep=bias.exceeds(stderr)), steps


def _coarser(
    request: Request, plan: Plan, steps: np.ndarray, factor: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    path = plan.options.checkpoint
    path = path and f"{writing.as_path('checkpoint', path)}.{factor}dt"
    key = streams.child_seed(plan.seed, factor, 2**32 - 2)
    coarse = plan.beside(rows, factor, key=key, checkpoint=path)
    asked = dataclasses.replace(request, starts=None).part(rows)
    try:
        result, made = asked.run_and_count(coarse, None)
    except OtherRunError:
        # The run's own checkpoint was accepted, so this one is left from an earlier run.
        os.remove(str(path))
        result, made = asked.run_and_count(coarse, None)
    steps[rows] += made
    broke = diagnostics.has(result.causes, "interrupted")
    return np.where(broke, np.nan, result.value), result.stderr
