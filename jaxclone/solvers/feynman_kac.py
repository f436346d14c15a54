"""Feynman-Kac models with a potential and no tilt."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import ArrayLike, PyTree
from jaxclone._core.storage import writing
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.guides.guide import GuideLike
from jaxclone.processes.observable import Measured, Observable
from jaxclone.processes.process import Process
from jaxclone.results.feynman_kac import FeynmanKac, Measures
from jaxclone.run import memory
from jaxclone.run.batch import Batch
from jaxclone.run.checkpoints.slots import file_at, journal_at
from jaxclone.run.options import Options
from jaxclone.run.plan import Reader
from jaxclone.run.request import Request
from jaxclone.run.timetable import read_times
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.problems import Problems
from jaxclone.solvers.pipeline import answer
from jaxclone.solvers.tolerance.measures import at_fixed_times, in_the_limit
from jaxclone.solvers.tolerance.meeting import read_wishes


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
    has_limit = times is None and not (time_dependent or model.time_dependent)
    if time is None and not (wishes and has_limit):
        raise TypeError(
            "time=None leaves the length of the run open; pass time. Only a call with tolerance, "
            "no times and no dependence on time needs none."
        )
    given = Options.read(**options) if time is None else Options.read(time=time, **options)
    given = dataclasses.replace(given, keep_population=True)
    wanted = _read_times(request, given, times)
    if wishes is None:
        given = dataclasses.replace(given, checkpoint=file_at(checkpoint))
        found = _at_the_times(request, given, self_check, wanted)
    else:
        with journal_at(checkpoint, "feynman_kac", request.problem(), given.key) as journal:
            given = dataclasses.replace(given, checkpoint=journal)
            if time is None:
                found = in_the_limit(request, given, wishes)
            else:
                run = functools.partial(_at_the_times, wanted=wanted)
                found = at_fixed_times(request, given, wishes, run)
    found.run._warn()
    return found


def _read_times(request: Request, options: Options, times: ArrayLike | None) -> np.ndarray:
    time = read_times(Problems(request.problem()).problem(0), options)[1]
    wanted = np.atleast_1d(checks.finite_array("times", time if times is None else times))
    whole = np.array_equal(wanted, request.model.timeline.rounded(wanted))
    if wanted.ndim > 1 or wanted.min() < 0 or wanted.max() > time * (1 + 1e-6) or not whole:
        raise ValueError(
            f"times={times!r} is not allowed; pass a list from 0 to time={options.time!r}, of "
            "whole numbers for a MarkovChain."
        )
    return np.minimum(wanted, time)


def _at_the_times(
    request: Request, options: Options, self_check: bool, wanted: np.ndarray
) -> FeynmanKac:
    """The measures of one run."""
    plan = request.plan(options)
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

    updated = Measures(*measures(1)) if request.model.timeline.discrete else None
    return FeynmanKac(*measures(0), outcome.result, updated)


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
