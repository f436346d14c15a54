"""Feynman-Kac measures to a tolerance: in the limit of long times, or at fixed times."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from jaxclone._core import checks
from jaxclone.diagnostics.self_check import has_scgf
from jaxclone.results.feynman_kac import LONG_TIME, FeynmanKac
from jaxclone.results.scgf import Result
from jaxclone.results.statistics.series import across_replicas
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.run.sizing import CLONES_FACTOR, LEAST_JUMPS, Size, read_budget
from jaxclone.solvers.tolerance.batches import FIRST_CLONES
from jaxclone.solvers.tolerance.meeting import meet_tolerance
from jaxclone.solvers.tolerance.phases import advised_budget
from jaxclone.solvers.tolerance.searches import Wishes

#: The errors at a fixed time come from the spread of the replicas.
_LEAST_REPLICAS, _MOST_REPLICAS = 16, 4096
_MOST_CLONES = 2**18
#: How many times larger a run is than one whose error was infinite, as when all its clones died.
_BLIND_EFFORT = 16
#: This sets the keys of the runs of fixed time apart from those of a search.
_FIXED_TIME = 1

#: A function from a request, its options and ``self_check`` to the measures of one run.
Measuring = Callable[[Request, Options, bool], FeynmanKac]


def in_the_limit(request: Request, options: Options, wishes: Wishes) -> FeynmanKac:
    """The long-time averages of the last run of a search, as the measures at its end."""
    run = meet_tolerance(request, options, wishes)
    run = dataclasses.replace(run, settings=run.settings | {LONG_TIME: True})
    logs, end = run.log_normalizer[:, None], np.array([float(run.settings["time"])])
    averages = {name: np.tile(x, logs.shape + (1,) * np.ndim(x)) for name, x in run.final.items()}
    return FeynmanKac(end, logs, averages, run)


def at_fixed_times(
    request: Request, options: Options, wishes: Wishes, measuring: Measuring
) -> FeynmanKac:
    """The given time may be too short for the eigenvalue, so that has a search of its own."""
    if not has_scgf(request.problem()):
        found, needed = _raise_the_clones(request, options, wishes, measuring, with_value=True)
        return dataclasses.replace(found, run=_with_budget(found.run, needed))
    unchecked = wishes._replace(self_check=False)
    run = meet_tolerance(request, options, wishes)
    request = request.with_time_step(run.settings.get("dt", 0))
    found, needed = _raise_the_clones(request, options, unchecked, measuring, with_value=False)
    # A run that looks stationary, but grows more slowly than the eigenvalue, has missed a phase.
    stationary = not {"drift", "short", "quiet"} & set(found.causes.split())
    missed = stationary and found.run._ceiling < run.value - wishes.tolerance
    return dataclasses.replace(found, run=_with_budget(run._with_causes(trapped=missed), needed))


def _with_budget(run: Result, needed: float | None) -> Result:
    if needed is None:
        return run
    settings = run.settings | {"budget_needed": max(needed, run.settings.get("budget_needed") or 0)}
    return dataclasses.replace(run, settings=settings)._with_causes(budget=True)


def _largest_error(found: FeynmanKac, time: float, with_value: bool) -> float:
    """The largest of the standard errors that a tolerance applies to."""
    # This is the error of the log of the replicas' mean, as some of them may be extinct.
    with np.errstate(invalid="ignore"):
        shares = np.exp(found.log_normalizer - found.log_normalizer.max(axis=0))
        mean, stderr = across_replicas(shares, axis=0)
    errors = [stderr / mean / time, *found.mu_stderr.values(), found.stderr if with_value else 0]
    return max(np.max(np.where(np.isnan(each), np.inf, each), initial=0) for each in errors)


def _raise_the_clones(
    request: Request, options: Options, wishes: Wishes, measuring: Measuring, with_value: bool
) -> tuple[FeynmanKac, float | None]:
    """The last of ever larger runs; and if that is not good enough, about what budget would do."""
    budget, spent = read_budget(wishes.budget, request.model), 0.0
    replicas = max(checks.integer("replicas", options.replicas, 1), _LEAST_REPLICAS)
    size, numbers = Size(wishes.clones or FIRST_CLONES, replicas), itertools.count()
    while True:
        own = options.for_run(next(numbers), _FIXED_TIME)
        own = dataclasses.replace(own, clones=size.clones, replicas=int(size.length))
        found = measuring(request, own, wishes.self_check)
        error = _largest_error(found, options.time, with_value)
        if 2.2 * error <= wishes.tolerance:
            return found, None
        cost = max(found.run.jumps, LEAST_JUMPS * size.clones * size.length)
        wanted = (3.2 * error / wishes.tolerance) ** 2 if error < np.inf else _BLIND_EFFORT
        spent += cost
        effort = min(wanted, (budget - spent) / cost)
        clones = size.with_more_clones(max(effort / CLONES_FACTOR, 1), _MOST_CLONES).clones
        length = np.clip(size.length * effort * size.clones // clones, replicas, _MOST_REPLICAS)
        if clones * length < 1.5 * size.clones * size.length:
            return found, advised_budget(spent + wanted * cost)
        size = Size(clones, length)
