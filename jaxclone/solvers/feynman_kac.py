"""Feynman-Kac models with a potential and no tilt."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import ArrayLike, PyTree
from jaxclone._core.storage import writing
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.diagnostics.self_check import has_scgf
from jaxclone.guides.guide import GuideLike
from jaxclone.processes.observable import Measured, Observable
from jaxclone.processes.process import Process
from jaxclone.results.feynman_kac import LONG_TIME, FeynmanKac, Measures
from jaxclone.results.statistics.series import across_replicas
from jaxclone.run import memory
from jaxclone.run.batch import Batch
from jaxclone.run.checkpoints.slots import file_at, journal_at
from jaxclone.run.options import Options
from jaxclone.run.plan import Reader
from jaxclone.run.request import Request
from jaxclone.run.sizing import CLONES_FACTOR, LEAST_JUMPS, Size, read_budget
from jaxclone.simulate.engines.population import Fault
from jaxclone.solvers.pipeline import answer
from jaxclone.solvers.tolerance.batches import FIRST_CLONES
from jaxclone.solvers.tolerance.meeting import meet_tolerance, read_wishes
from jaxclone.solvers.tolerance.searches import Wishes

#: The errors at a fixed time come from the spread of the replicas.
_LEAST_REPLICAS, _MOST_REPLICAS = 16, 4096
_MOST_CLONES, _BLIND_EFFORT = 2**18, 16
#: This sets the keys of the runs of fixed time apart from those of a search.
_FIXED_TIME = 1


def feynman_kac(
    model: Process,
    potential: Callable[..., ArrayLike],
    *,
    time: float | None = None,
    times: ArrayLike | None = None,
    tolerance: float | None = None,
    budget: float | None = None,
    measure: Measured | None = None,
    time_dependent: bool = False,
    guide: GuideLike | None = None,
    checkpoint: writing.Path | None = None,
    self_check: bool = True,
    **options: Any,
) -> FeynmanKac:
    """The measures nu_t(f) = E[f(X_t) exp(integral of V)] and mu_t = nu_t / nu_t(1).

    A potential of -inf kills, so mu_t tends to the quasi-stationary distribution and ``value`` to
    minus the decay rate.

    Args:
        model: any model.
        potential: ``potential(state)`` is V, or log G for a ``MarkovChain``.
        time: the length of the run. With ``tolerance`` it may be left out, and the measures are
            then those of the limit of long times.
        times: when to take the measures. Default: at the end.
        tolerance: a target absolute error of ``value``, which is met as in ``scgf``. With a
            ``time``, the measures come from 16 replicas or more, whose clones are raised until it
            is also the error of each mu_t(f), and of log nu_t(1) / time.
        measure: the named functions f.
        time_dependent: the potential is ``potential(state, t)``; for a chain, t counts the steps.
        checkpoint: a file from which the same call resumes.
        guide, budget, self_check, options: as for ``scgf``: clones, key, replicas, start, ...

    Example:
        >>> import jax.numpy as jnp, jaxclone as jc
        >>> model = jc.JumpProcess.from_matrix([[0, 0, 0], [1, 0, 1], [0, 1, 0]], start=2)
        >>> killed = lambda x: jnp.where(x == 0, -jnp.inf, 0.0)
        >>> result = jc.feynman_kac(model, killed, time=200.0, measure={"x": lambda x: x})
        >>> round(float(result.value), 1)
        -0.4
    """
    potential = as_node("potential", potential, "lambda state: V")
    observable = Observable(per_time=potential, time_dependent=time_dependent)
    request = Request.read(model, observable, 1.0, guide, measure, options.pop("start", None))
    wishes = read_wishes(tolerance, budget, options.get("clones"), None, self_check)
    if time is None and (
        wishes is None or times is not None or time_dependent or model.time_dependent
    ):
        raise TypeError(
            "time=None leaves the length of the run open; pass time. Only a call with tolerance, "
            "no times and no dependence on time needs none."
        )
    given = Options.read(**options) if time is None else Options.read(time=time, **options)
    given = dataclasses.replace(given, keep_population=True)
    if wishes is None:
        given = dataclasses.replace(given, checkpoint=file_at(checkpoint))
        found = _at_the_times(request, given, times, self_check)
    else:
        with journal_at(checkpoint, "feynman_kac", request.problem(), given.key) as journal:
            given = dataclasses.replace(given, checkpoint=journal)
            found = (
                _in_the_limit(request, given, wishes)
                if time is None
                else _to_a_tolerance(request, given, times, wishes)
            )
    found.run._warn()
    return found


def _at_the_times(
    request: Request, options: Options, times: ArrayLike | None, self_check: bool
) -> FeynmanKac:
    """The measures of one run."""
    plan, timeline = request.plan(options), request.model.timeline
    wanted = np.atleast_1d(checks.finite_array("times", plan.time if times is None else times))
    whole = np.array_equal(wanted, timeline.rounded(wanted))
    if wanted.ndim > 1 or wanted.min() < 0 or wanted.max() > plan.time * (1 + 1e-6) or not whole:
        raise ValueError(
            f"times={times!r} is not allowed; pass a list from 0 to time={options.time!r}, of "
            "whole numbers for a MarkovChain."
        )
    wanted = np.minimum(wanted, plan.time)
    windows = plan.timetable.windows.edges.size
    memory.for_measures(plan.problem, plan.populations, windows, options.memory, wanted.size)
    distinct, places = np.unique(wanted, return_inverse=True)
    plan = dataclasses.replace(plan, reader=Reader("feynman_kac", distinct, _read_measures))
    outcome = answer(request, plan, self_check)
    readings = np.array(outcome.run.notes)[:, places]

    def measures(kind: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        sizes = [1, *map(math.prod, plan.measure_shapes.values())]
        logs, *parts = np.split(readings[:, :, kind], np.cumsum(sizes), axis=-1)
        named = zip(plan.measure_shapes.items(), parts, strict=False)
        averages = {name: x.reshape(logs.shape[:2] + shape) for (name, shape), x in named}
        return wanted, logs[..., 0], averages

    updated = Measures(*measures(1)) if timeline.discrete else None
    return FeynmanKac(*measures(0), outcome.result, updated)


def _in_the_limit(request: Request, options: Options, wishes: Wishes) -> FeynmanKac:
    """The long-time averages of the last run of a search, as the measures at its end."""
    run = meet_tolerance(request, options, wishes)
    run = dataclasses.replace(run, settings=run.settings | {LONG_TIME: True})
    logs, end = run.log_normalizer[:, None], np.array([float(run.settings["time"])])
    averages = {name: np.tile(x, logs.shape + (1,) * np.ndim(x)) for name, x in run.final.items()}
    return FeynmanKac(end, logs, averages, run)


def _largest_error(found: FeynmanKac, time: float, with_value: bool) -> float:
    """The largest of the standard errors that a tolerance applies to."""
    # This is the error of the log of the replicas' mean. Some of them may be extinct.
    with np.errstate(invalid="ignore"):
        shares = np.exp(found.log_normalizer - found.log_normalizer.max(axis=0))
        mean, stderr = across_replicas(shares, axis=0)
    errors = [stderr / mean / time, *found.mu_stderr.values(), found.stderr if with_value else 0]
    return max(np.max(np.nan_to_num(each, nan=np.inf), initial=0) for each in errors)


def _to_a_tolerance(
    request: Request, options: Options, times: ArrayLike | None, wishes: Wishes
) -> FeynmanKac:
    """Raise the clones, and then the replicas, of a run of fixed time from the model's start.

    That time may be too short for the eigenvalue, which has a search of its own if it exists.
    """
    has_limit, budget = has_scgf(request.problem()), read_budget(wishes.budget, request.model)
    replicas = max(checks.integer("replicas", options.replicas, 1), _LEAST_REPLICAS)
    size, spent = Size(wishes.clones or FIRST_CLONES, replicas), 0.0
    for number in itertools.count():
        sized = {"clones": size.clones, "replicas": int(size.length)}
        own = dataclasses.replace(options.for_run(number, _FIXED_TIME), **sized)
        # Only the check of the time step applies to a finite time.
        found = _at_the_times(request, own, times, wishes.self_check and not has_limit)
        cost = max(found.run.jumps, LEAST_JUMPS * size.clones * size.length)
        error = _largest_error(found, options.time, not has_limit)
        size = size._replace(unit_cost=cost / size.clones / size.length)
        spent, effort = spent + cost, min((3.2 * error / wishes.tolerance) ** 2, 1e12)
        if met := 2.2 * error <= wishes.tolerance:
            break
        # An error that is infinite, as when all have died, does not tell how much is lacking.
        effort = effort if np.isfinite(error) else _BLIND_EFFORT
        needed, effort = spent + effort * cost, min(effort, (budget - spent) / cost)
        if effort < 1.5:
            break
        clones = size.with_more_clones(max(effort / CLONES_FACTOR, 1), _MOST_CLONES).clones
        length = min(size.length * effort * size.clones / clones, _MOST_REPLICAS)
        if clones == size.clones and int(length) <= size.length:
            break
        size = size._replace(clones=clones, length=max(int(length), replicas))
    run = meet_tolerance(request, options, wishes) if has_limit else found.run
    if not met:
        most = max(float(f"{1.5 * needed:.1e}"), run.settings.get("budget_needed") or 0)
        run = dataclasses.replace(run, settings=run.settings | {"budget_needed": most})
    return dataclasses.replace(found, run=run._with_causes(budget=not met))


def _read_measures(batch: Batch) -> list[PyTree]:
    """One more reading for each population: a row for its prediction measure, and one for its
    updated measure. Each row has log nu(1), and then the averages."""
    seen, growth = batch.look(states=False), fetch(batch.population.growth)
    log = growth.astype(np.float64).sum(axis=-1) + seen.log_end_factor
    rows = (log, seen.averages), (log + seen.log_update, seen.updated)
    new = np.stack([np.column_stack(row) for row in rows], axis=1)
    new = np.where((batch.fault == Fault.EXTINCT)[:, None, None], 0, new)
    new[batch.fault == Fault.EXTINCT, :, 0] = -np.inf
    return [[*(old or ()), each] for old, each in zip(batch.notes, new, strict=True)]
