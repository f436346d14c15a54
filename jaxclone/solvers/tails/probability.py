"""The probability of a fluctuation at a finite time."""

import dataclasses
import operator
from typing import Any

import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import ArrayLike, PyTree, concatenated, real_dtype
from jaxclone._core.storage import writing
from jaxclone._core.storage.archive import Settings
from jaxclone._core.streams import Key
from jaxclone.diagnostics.time_step import StepBias
from jaxclone.guides.guide import GuideLike
from jaxclone.processes.observable import Observed
from jaxclone.processes.process import Process
from jaxclone.results.probability import Probability
from jaxclone.results.statistics import flags
from jaxclone.run.checkpoints.slots import journal_at
from jaxclone.run.execution import handing_back
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.run.sizing import read_budget
from jaxclone.solvers.pipeline import with_a_stable_step
from jaxclone.solvers.tails.design import CLONES, Design, Tails, design
from jaxclone.solvers.tails.ensembles import Ensembles, WorkDone
from jaxclone.solvers.tails.estimates import REPLICAS, Estimate
from jaxclone.solvers.tails.routes import choice
from jaxclone.solvers.tails.time_step import with_step_bias

_TOLERANCE = 0.025


def probability(
    model: Process,
    observable: Observed,
    *,
    time: float,
    above: ArrayLike | None = None,
    below: ArrayLike | None = None,
    key: Key = 0,
    tolerance: float | None = None,
    clones: int | None = None,
    replicas: int | None = None,
    budget: float | None = None,
    guide: GuideLike | None = None,
    start: PyTree = None,
    checkpoint: writing.Path | None = None,
    self_check: bool = True,
    **options: Any,
) -> Probability:
    """P(A_T / T > above), or P(A_T / T < below), at T = ``time``, without bias.

    Small runs find a tilt k under which the level is typical. In fresh populations at that k, each
    clone beyond the level then counts with exp(-k A_T) times its weight and the normaliser, as in
    Del Moral and Garnier, Ann. Appl. Probab. 15 (2005). The error is the spread of the replicas.
    A model with few states, or with another phase, is steered by the odds of reaching the level.

    Args:
        model, key, guide, start: as for ``scgf``.
        observable: one name or ``Observable``.
        time: T, from the model's start; steps for a ``MarkovChain``.
        above, below: a level or an array of them. Pass one of the two.
        tolerance: the relative standard error to aim for. It chooses clones, replicas and a
            diffusion's dt. Default: 0.025, unless ``clones`` or ``replicas`` is given.
        clones, replicas: fixed sizes, by default 1,024 and 32; with ``tolerance``, the least.
        budget: with ``tolerance``, the most jumps for the last run at each tilt. Default: a quarter
            of that of ``scgf``.
        checkpoint: a file that holds all the runs, from which the same call resumes.
        self_check: whether to look for routes to the level that tilted clones would miss, and to
            steer the clones along them.
        options: as for ``scgf``: selection, engine, progress, loop, memory, ...

    Example:
        >>> import jaxclone as jc
        >>> tail = jc.probability(jc.models.random_walk(0.5), "displacement", above=0.8, time=100)
        >>> round(float(tail.log_value))
        -41
    """
    if (above is None) == (below is None):
        raise ValueError(f"above={above!r} and below={below!r} name no tail; pass one of the two.")
    side = "above" if below is None else "below"
    levels = checks.finite_array(side, above if below is None else below)
    if isinstance(observable, list | tuple):
        raise TypeError(f"observable={observable!r} is a list, but a level is of one; pass one.")
    if options.get("burn_in") is not None:
        raise TypeError("burn_in is not an option here, as A counts from time 0; pass start=.")
    if tolerance is not None or (clones is None and replicas is None):
        wanted = _TOLERANCE if tolerance is None else tolerance
        tolerance = float(checks.number("tolerance", wanted, 0, 1, open=True))
    elif budget is not None:
        raise ValueError(f"budget={budget!r} does not limit fixed sizes; pass tolerance too.")
    request = Request.read(model, observable, 0.0, guide, start=start)
    budget = read_budget(budget, model) / (4 if budget is None else 1)
    sizes = (CLONES, choice.CLONES) if clones is None else [checks.integer("clones", clones, 2)] * 2
    clones, steered = sizes[0], sizes[1] * checks.choice("self_check", self_check, (True, False))
    replicas = checks.integer("replicas", REPLICAS if replicas is None else replicas, 2)
    given = Options.read(time=time, key=key, clones=clones, **options | {"burn_in": 0})
    ensembles = Ensembles(request, dataclasses.replace(given, needs_series=False), WorkDone())
    first = ensembles.plan(np.zeros(1), ensembles.sized(clones, replicas))
    asked = Tails(1 if side == "above" else -1, levels.ravel() * first.time, steered)
    settings = first.settings() | {"observable": request.name, "side": side, "tolerance": tolerance}
    nothing = np.zeros(levels.size)
    so_far = [(Design(ensembles, [], nothing > 0, nothing, nothing > 0), list[Estimate]())]

    def unfinished(_: None) -> Probability:
        designed, trials = so_far[-1]
        result = _result(levels, designed, concatenated(trials) if trials else None, None, settings)
        known = np.where(result.log_value > -np.inf, result.log_value, np.nan)[()]
        causes = np.full(levels.shape, "interrupted")[()]
        return dataclasses.replace(result, log_value=known, causes=causes)

    def solve(stable: Request) -> Probability:
        own = dataclasses.replace(ensembles, request=stable)
        designed = design(own, first, asked, tolerance, budget, lambda *x: so_far.append(x))
        if not designed.groups:
            return _result(levels, designed, None, None, settings)
        return _result(levels, *with_step_bias(designed, budget if tolerance else None), settings)

    with journal_at(checkpoint, "probability", request.problem(), key) as journal:
        shared = dataclasses.replace(
            ensembles.options, period=first.timetable.period, checkpoint=journal
        )
        ensembles = dataclasses.replace(ensembles, options=shared)
        with handing_back(unfinished):
            result = with_a_stable_step(request, solve) if tolerance else solve(request)
    flags.warn(result.labels(), result.causes)
    return result


def _result(
    levels: np.ndarray,
    designed: Design,
    estimates: Estimate | None,
    biases: StepBias | None,
    settings: Settings,
) -> Probability:
    """The estimates and their biases are those of the groups' events in turn."""
    ensembles, groups, count = designed.ensembles, designed.groups, levels.size
    found = Estimate(*(np.full(count, x) for x in (-np.inf, np.inf, np.inf, 0.0, -np.inf)))
    bias, places = StepBias(*np.zeros((2, count))), [n for each in groups for n in each.places]
    for whole, part in zip((*found, *bias), (*(estimates or ()), *(biases or ())), strict=False):
        whole[places] = part

    def by_level(name: str, unreached: float) -> np.ndarray:
        values = np.full(count, unreached)
        for group in groups:
            values[group.places] = operator.attrgetter(name)(group)
        return values

    fields = _judged(
        found, bias, designed, settings["tolerance"], by_level("short_of_budget", False)
    )
    # Steered clones are not tilted, so the pilots give the bound. They may have missed a route.
    steered = by_level("is_steered", False)
    bounds = np.where(steered, np.maximum(designed.log_bounds, found.log_value), found.log_bound)
    fields["rate"] = np.where(designed.opposite, 0, -bounds / settings["time"]) + 0.0
    missed = steered & (designed.log_bounds < found.log_value)
    fields["tilt"] = np.where(missed, 0.0, by_level("tilt", 0.0))
    shaped = {name: values.reshape(levels.shape)[()] for name, values in fields.items()}
    sizes = {"clones": by_level("size.clones", 0), "replicas": by_level("replicas", 0)}
    sizes["steered"] = steered
    settings = settings | {name: x.reshape(levels.shape).tolist() for name, x in sizes.items()}
    if ensembles.dt:
        settings |= {"dt": ensembles.dt, "guided": settings["guided"] or bool(ensembles.lookahead)}
    stepped = shaped.pop("dt_bias")
    dt_bias = stepped if ensembles.dt else None
    return Probability(
        levels[()], dt_bias=dt_bias, jumps=ensembles.done.jumps, settings=settings, **shaped
    )


def _judged(
    found: Estimate,
    bias: StepBias,
    designed: Design,
    tolerance: float | None,
    short: np.ndarray,
) -> dict[str, np.ndarray]:
    """The estimates of the events that were asked for, and their causes."""
    opposite, log_bounds = designed.opposite, np.fmax(designed.log_bounds, found.log_value)
    log_value, error, reached = found.log_value, found.relative_stderr, found.log_value > -np.inf
    verdicts = {"uneven": found.verdicts()["uneven"] & reached, "unreached": ~reached}
    verdicts["timestep"] = bias.exceeds(error if tolerance is None else np.fmax(error, tolerance))
    if tolerance:
        error = np.hypot(error, np.nan_to_num(bias.value, posinf=0))
    # Rounding in A counts with the tilt.
    rounding = np.zeros_like(error)
    for group in designed.groups:
        rounding[group.places] = [abs(group.tilt) * event.rounding for event in group.events]
        if group.is_steered and reached[place := group.places[0]]:
            # No tilt was used, and the odds fall about evenly on the way to the level.
            moved = group.events[0].rounding
            share = moved / max(abs(group.events[0].bound), 1e4 * moved, 1e-300)
            rounding[place] = (share + 32 * np.finfo(real_dtype()).eps) * abs(log_value[place])
    error = np.hypot(error, rounding)
    # Where the opposite event is doubtful but surely tiny, its bound serves as the error.
    doubtful = np.any(list(verdicts.values()), axis=0)
    bounded = opposite & doubtful & (log_bounds < np.log(1e-3)) & ~designed.doubted
    verdicts["route"] = designed.doubted
    chance = np.exp(np.minimum(log_value, 0))
    failing = np.where(opposite, np.minimum(chance, 0.5), 0)
    lever = np.where(opposite, -failing / (1 - failing), 1)
    error = np.where(opposite & ~reached, 0, error) * np.abs(lever)
    error = np.where(opposite & doubtful, np.maximum(error, np.exp(log_bounds)), error)
    verdicts["budget"] = short & (error > 1.5 * (tolerance or np.inf))
    return {
        "log_value": np.where(opposite, np.log1p(-failing) + 0.0, log_value),
        "relative_stderr": error,
        "causes": flags.causes({name: x & ~bounded for name, x in verdicts.items()}),
        "dt_bias": np.where(lever != 0, bias.value, 0) * lever + 0.0,
    }
