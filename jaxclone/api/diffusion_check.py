"""Checking a run of a diffusion: for an infinite SCGF, and for the bias of its time step."""

import dataclasses
import functools
import os

import numpy as np

from jaxclone.base import streams
from jaxclone.evidence.divergence import kills
from jaxclone.evidence.point import Point
from jaxclone.results.scgf import Result
from jaxclone.runtime.advance import Observer
from jaxclone.runtime.checkpoint import OtherRunError
from jaxclone.runtime.domain import infinite_points
from jaxclone.runtime.plan import Plan
from jaxclone.runtime.request import Request
from jaxclone.runtime.run import Interrupted
from jaxclone.statistics import diagnostics
from jaxclone.statistics.time_step import step_bias
from jaxclone.storage import writing
from jaxclone.tracing.jitted import Jitted


def run_diffusion(
    request: Request, plan: Plan, observer: Observer | None = None, with_step_bias: bool = True
) -> Result:
    plan.excused = infinite_points(plan.problems, plan.time)
    result = as_infinite(request.run(plan, observer), plan.excused)
    try:
        return judge_step(request, plan, result)[0] if with_step_bias else result
    except KeyboardInterrupt:
        causes = diagnostics.with_more(result.causes, {"interrupted": True})
        raise Interrupted(dataclasses.replace(result, causes=causes)) from None


def as_infinite(result: Result, points: np.ndarray) -> Result:
    """What the populations gave there says only how far they got."""
    shape = np.shape(result.value)
    fields = dict.fromkeys(("value", "stderr", "mean_stderr", "variance_stderr"), np.inf)
    for name, value in (fields | {"bias": 0.0, "causes": "infinite"}).items():
        old = getattr(result, name)
        where = points.reshape(shape + (1,) * (np.ndim(old) - len(shape)))
        result = dataclasses.replace(result, **{name: np.where(where, value, old)[()]})
    return result


def judge_step(request: Request, plan: Plan, result: Result) -> tuple[Result, np.ndarray]:
    """The result with its ``dt_bias``, and the steps that this took at each point."""
    value, stderr, steps = (
        np.ravel(result.value),
        np.ravel(result.stderr),
        np.zeros(plan.problems.count),
    )
    rows = np.flatnonzero(np.isfinite(value + stderr) & plan.problems.tilts.any(axis=1))
    problem = plan.problems.problem(0)
    has_wall = any(x.per_time for x in problem.observables) and kills(
        Point(Jitted(), plan.problems.buildable(0))
    )
    bias = step_bias(
        value, stderr, rows, functools.partial(_coarser, request, plan, steps), has_wall
    )
    shape = np.shape(result.value)
    return dataclasses.replace(
        result,
        dt_bias=bias.value.reshape(shape)[()],
        dt_bias_stderr=bias.stderr.reshape(shape)[()],
        causes=diagnostics.with_more(result.causes, {"timestep": bias.exceeds(stderr)}),
    ), steps


def _coarser(
    request: Request, plan: Plan, steps: np.ndarray, factor: int, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    path = plan.options.checkpoint
    path = path and f"{writing.as_path('checkpoint', path)}.{factor}dt"
    options = dataclasses.replace(
        plan.options,
        burn_in=plan.burn_in,
        key=streams.child_seed(plan.seed, factor, 2**32 - 2),
        checkpoint=path,
        keep_population=False,
        period=plan.period,
    )
    coarse = Plan(plan.problems.part(rows).with_longer_steps(factor), options)
    coarse.excused[:] = True
    asked = dataclasses.replace(request, shape=rows.shape, tilts=request.tilts[rows], starts=None)
    try:
        result, made = asked.run_and_count(coarse, None)
    except OtherRunError:
        # The run's own checkpoint was accepted, so this one is left from an earlier run.
        os.remove(str(path))
        result, made = asked.run_and_count(coarse, None)
    steps[rows] += made
    broke = diagnostics.has(result.causes, "interrupted")
    return np.where(broke, np.nan, result.value), result.stderr
