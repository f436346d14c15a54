"""Checking a run of a diffusion: for an infinite SCGF, and for the bias of its time step."""

import dataclasses
import functools
import os
from typing import Any

import numpy as np

from jaxclone.base import streams
from jaxclone.evidence.divergence import kills
from jaxclone.evidence.point import Point
from jaxclone.results.scgf import Result
from jaxclone.runtime.advance import Observer
from jaxclone.runtime.checkpoint import OtherRunError
from jaxclone.runtime.domain import domain_of
from jaxclone.runtime.plan import Plan
from jaxclone.runtime.problems import Problems
from jaxclone.runtime.request import Request
from jaxclone.runtime.run import Interrupted
from jaxclone.statistics import diagnostics
from jaxclone.statistics.time_step import step_bias
from jaxclone.storage import writing
from jaxclone.tracing.jitted import Jitted


def run_diffusion(
    request: Request, plan: Plan, observer: Observer | None = None, with_step_bias: bool = True
) -> Result:
    domain = domain_of(plan.problems, plan.time)
    plan.excused = domain.infinite
    result = as_infinite(
        near_edge(request, request.run(plan, observer), domain.edge), domain.infinite
    )
    try:
        return (
            judge_step(request, plan, result, has_wall(plan.problems))[0]
            if with_step_bias
            else result
        )
    except KeyboardInterrupt:
        raise Interrupted(_with_cause(result, "interrupted", True)) from None


def _with_cause(result: Result, name: str, points: Any) -> Result:
    return dataclasses.replace(result, causes=diagnostics.with_more(result.causes, {name: points}))


def near_edge(request: Request, result: Result, points: np.ndarray) -> Result:
    """Flagged at those of the points that no guide steers."""
    guide, steered = request.guide, np.array(request.guide is not None)
    if guide is not None and guide.tilts is not None:
        steered = np.ravel(guide.helps)[guide.nearest(request.tilts)]
    return _with_cause(result, "edge", points & ~steered)


def as_infinite(result: Result, points: np.ndarray, *more: str) -> Result:
    """What the populations gave there says only how far they got. ``more`` names further fields."""
    names = "value", "stderr", "mean", "mean_stderr", "variance", "variance_stderr", *more
    shape, fields = np.shape(result.value), {"bias": 0.0, "causes": "infinite"}
    for name, value in (dict.fromkeys(names, np.inf) | fields).items():
        old = getattr(result, name)
        where = points.reshape(shape + (1,) * (np.ndim(old) - len(shape)))
        result = dataclasses.replace(result, **{name: np.where(where, value, old)[()]})
    return result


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
    return _with_cause(result, "timestep", bias.exceeds(stderr)), steps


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
