"""Feynman-Kac models with a potential and no tilt."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process
from jaxclone.results.feynman_kac import FeynmanKac, Measures
from jaxclone.results.statistics import flags
from jaxclone.run.batch import Batch
from jaxclone.run.plan import Options
from jaxclone.run.request import Request
from jaxclone.solvers.pipeline import run_diffusion


def feynman_kac(
    model: Process,
    potential: Callable[..., Any],
    *,
    time: float,
    times: Any = None,
    measure: Mapping[str, Callable[[PyTree], Any]] | None = None,
    time_dependent: bool = False,
    guide: Any = None,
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
        guide, options: as for ``scgf``: clones, burn_in, key, replicas, start, engine, ...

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
    plan = request.plan(dataclasses.replace(given, keep_population=True))
    wanted = np.atleast_1d(checks.finite_array("times", plan.time if times is None else times))
    whole = not (plan.discrete and (wanted % 1).any())
    if wanted.ndim > 1 or wanted.min() < 0 or wanted.max() > plan.time * (1 + 1e-6) or not whole:
        raise ValueError(
            f"times={times!r} is not allowed; pass a list from 0 to time={time!r}, of whole "
            "numbers for a MarkovChain."
        )
    wanted = np.minimum(wanted, plan.time)
    plan.require_room_for_measures(wanted.size)
    plan.stops = np.union1d(plan.stops, wanted)
    sizes = [math.prod(shape) for shape in plan.measure_shapes.values()]
    # First the prediction measures, then the updated ones.
    logs = np.full((2, plan.replicas, wanted.size), -np.inf)
    averages = np.zeros((*logs.shape, sum(sizes)))

    def observe(batch: Batch, stop: float) -> Batch:
        for column in np.flatnonzero(wanted == stop):
            assert batch.population is not None
            seen, growth = batch.look(plan, states=False), fetch(batch.population.growth)
            log = growth.astype(np.float64).sum(axis=-1) + seen.log_end_factor
            logs[:, batch.members, column] = log, log + seen.log_update
            averages[:, batch.members, column] = seen.averages, seen.updated
        return batch

    def measures(kind: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        parts = np.split(averages[kind], np.cumsum(sizes), axis=-1)
        named = zip(plan.measure_shapes.items(), parts, strict=False)
        return wanted, logs[kind], {n: x.reshape(logs.shape[1:] + shape) for (n, shape), x in named}

    run = run_diffusion(request, plan, observe) if plan.diffuses else request.run(plan, observe)
    flags.warn(run.labels(), run.causes)
    return FeynmanKac(*measures(0), run, Measures(*measures(1)) if plan.discrete else None)
