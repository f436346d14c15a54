"""Comparing algorithms, and measuring how estimates converge."""

import time as wall
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxclone import exact
from jaxclone._core import checks, streams
from jaxclone._core.pytrees import ArrayLike
from jaxclone._core.streams import Key
from jaxclone.guides.guide import GuideLike
from jaxclone.processes.observable import Observed
from jaxclone.processes.process import Process, require_model
from jaxclone.results.comparison import Comparison
from jaxclone.results.convergence import Convergence
from jaxclone.results.statistics import flags
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.selection import Cloning, KillClone, Multinomial, Pairwise, Residual, Systematic
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.solvers.pipeline import estimate


def _usual_algorithms(model: Process) -> dict[str, dict[str, Any]]:
    if "event" not in kind_of(require_model(model)).engines or model.time_dependent:
        kernels = Residual(), Pairwise(), Systematic(), Multinomial()
        return {type(kernel).__name__: {"selection": kernel} for kernel in kernels}
    papers = {
        "(3.6)": KillClone(0.0),
        "(3.7)": Pairwise(),
        "(3.8)": Residual(),
        "(3.22)": Cloning(0.0),
    }
    events = {name: {"engine": "event", "selection": kernel} for name, kernel in papers.items()}
    return {"lockstep": {}} | events


def compare(
    model: Process,
    observable: Observed,
    k: ArrayLike,
    algorithms: Mapping[str, Mapping[str, Any]] | None = None,
    **options: Any,
) -> Comparison:
    """Run several algorithms on one problem.

    Args:
        model, observable, k: as for ``scgf``.
        algorithms: for each name, its own arguments, such as ``{"engine": "event"}``. Default:
            the lockstep engine and the papers' four; where the event engine cannot run, four
            resampling schemes. One that
            uses ``Cloning`` also gives a row for its cloning factor.
        options: the arguments that all share: clones, time, burn_in, key, replicas, ...
    """
    plans = {}
    for name, own in (_usual_algorithms(model) if algorithms is None else algorithms).items():
        if not isinstance(own, Mapping):
            raise TypeError(
                f"algorithms[{name!r}]={own!r} is not a dict; pass {{'selection': ...}}."
            )
        given = options | dict(own)
        asked = (given.pop(each, None) for each in ("guide", "measure", "start"))
        request = Request.read(model, observable, k, *asked)
        plans[name] = request, request.plan(Options.read(**given))
    if not plans:
        raise ValueError("algorithms={} names none; pass at least one, or None.")
    results, seconds = {}, {}
    for name, (request, plan) in plans.items():
        began = wall.perf_counter()
        results[name] = estimate(request, plan).result
        seconds[name] = wall.perf_counter() - began
        if (factor := results[name].cloning_factor) is not None:
            row = f"{name} cloning factor"
            results[row], seconds[row] = factor, seconds[name]
    return Comparison(results, seconds)


def convergence(
    model: Process,
    observable: Observed,
    k: ArrayLike,
    *,
    clones: Any,
    times: ArrayLike,
    replicas: int = 200,
    burn_in: float = 0,
    truth: float | None = None,
    key: Key = 0,
    guide: GuideLike | None = None,
    **options: Any,
) -> Convergence:
    """The error and bias of one population's estimate, for each number of clones and each time.

    Args:
        model, observable, burn_in, key, guide: as for ``scgf``.
        k: one tilt.
        clones, times: the values to try.
        replicas: the independent populations for each pair.
        truth: the SCGF. Default: from ``jaxclone.exact``.
        options: as for ``scgf``: selection, engine, ...
    """
    request = Request.read(model, observable, k, guide, start=options.pop("start", None))
    if request.shape:
        raise ValueError(f"k={k!r} has several values; pass one.")
    replicas, seed = checks.integer("replicas", replicas, 2), np.asarray(streams.seed_of(key))
    sizes, lengths = (
        np.unique(checks.finite_array(*pair)) for pair in (("clones", clones), ("times", times))
    )
    truth = float(
        exact.scgf(model, observable, k) if truth is None else checks.number("truth", truth)
    )
    values = np.zeros((sizes.size, lengths.size, replicas))
    for row, column in np.ndindex(values.shape[:2]):
        own = streams.child_seed(seed, row, column)
        settings = {"clones": sizes[row], "time": lengths[column], "burn_in": burn_in, "key": own}
        plan = request.plan(Options.read(replicas=replicas, **settings, **options))
        result = estimate(request, plan).result
        values[row, column] = result.replica_values - truth
    spread, error = values.std(axis=-1, ddof=1), np.sqrt(np.mean(values**2, axis=-1))
    tried = {"seed": seed.tolist(), "clones": sizes.tolist(), "time": lengths.tolist()}
    recorded = result.settings | tried
    bias = values.mean(axis=-1), spread / np.sqrt(replicas)
    study = Convergence(sizes.astype(int), lengths, truth, spread, *bias, error, recorded)
    labels = {name: study.columns()[name] for name in ("clones", "time")}
    flags.warn(labels, np.where(study.reliable, "", "extinct"))
    return study
