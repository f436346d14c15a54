"""Feynman-Kac models with a potential and no tilt."""

import dataclasses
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
from jaxclone.run.checkpoints.slots import file_at
from jaxclone.run.options import Options
from jaxclone.run.plan import Reader
from jaxclone.run.request import Request
from jaxclone.simulate.engines.population import Fault
from jaxclone.solvers.pipeline import answer, concluded


def feynman_kac(
    model: Process,
    potential: Callable[..., ArrayLike],
    *,
    time: float,
    times: ArrayLike | None = None,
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
        time: the length of the run.
        times: when to take the measures. Default: at the end.
        measure: the named functions f.
        time_dependent: the potential is ``potential(state, t)``; for a chain, t counts the steps.
        checkpoint: a file from which the same call resumes.
        guide, self_check, options: as for ``scgf``: clones, burn_in, key, replicas, start, ...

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
    given = Options.read(time=time, **options)
    plan = request.plan(
        dataclasses.replace(given, keep_population=True, checkpoint=file_at(checkpoint))
    )
    wanted = np.atleast_1d(checks.finite_array("times", plan.time if times is None else times))
    whole = np.array_equal(wanted, model.timeline.rounded(wanted))
    if wanted.ndim > 1 or wanted.min() < 0 or wanted.max() > plan.time * (1 + 1e-6) or not whole:
        raise ValueError(
            f"times={times!r} is not allowed; pass a list from 0 to time={time!r}, of whole "
            "numbers for a MarkovChain."
        )
    wanted = np.minimum(wanted, plan.time)
    windows = plan.timetable.windows.edges.size
    memory.for_measures(plan.problem, plan.populations, windows, given.memory, wanted.size)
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

    updated = Measures(*measures(1)) if model.timeline.discrete else None
    return FeynmanKac(*measures(0), concluded(outcome.result, plan, self_check), updated)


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
