"""The probability of a fluctuation at a finite time."""

from typing import Any

import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import concatenated
from jaxclone.diagnostics.time_step import StepBias
from jaxclone.processes.process import Process
from jaxclone.results.probability import Probability
from jaxclone.results.statistics import flags
from jaxclone.run.plan import Options, read_budget
from jaxclone.run.request import Request
from jaxclone.solvers.tails.design import CLONES, Design, Tails, design
from jaxclone.solvers.tails.ensembles import Ensembles
from jaxclone.solvers.tails.estimates import REPLICAS, Estimate, measure
from jaxclone.solvers.tails.time_step import with_step_bias

_TOLERANCE = 0.025


def probability(
    model: Process,
    observable: Any,
    *,
    time: float,
    above: Any = None,
    below: Any = None,
    key: Any = 0,
    tolerance: float | None = None,
    clones: int | None = None,
    replicas: int | None = None,
    budget: float | None = None,
    guide: Any = None,
    start: Any = None,
    **options: Any,
) -> Probability:
    """P(A_T / T > above), or P(A_T / T < below), at T = ``time``, without bias.

    Small runs find a tilt k under which the level is typical. In fresh populations at that k, each
    clone beyond the level then counts with exp(-k A_T) times its weight and the normaliser, as in
    Del Moral and Garnier, Ann. Appl. Probab. 15 (2005). The error is the spread of the replicas.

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
        given = _TOLERANCE if tolerance is None else tolerance
        tolerance = float(checks.number("tolerance", given, 0, 1, open=True))
    elif budget is not None:
        raise ValueError(f"budget={budget!r} does not limit fixed sizes; pass tolerance too.")
    request = Request.read(model, observable, 0.0, guide, start=start)
    budget = read_budget(budget, model) / (4 if budget is None else 1)
    clones = checks.integer("clones", CLONES if clones is None else clones, 2)
    replicas = checks.integer("replicas", REPLICAS if replicas is None else replicas, 2)
    ensembles = Ensembles(request, Options.read(time=time, key=key, clones=clones, **options))
    first = ensembles.first
    asked = Tails(1 if side == "above" else -1, levels.ravel() * first.time)
    designed = design(ensembles, asked, replicas, tolerance, budget)
    found, bias = _estimates(ensembles, designed, budget if tolerance else None)

    def by_level(name: str, unreached: Any) -> np.ndarray:
        values = np.full(levels.size, unreached)
        for group in designed.groups:
            values[group.places] = getattr(group, name)
        return values

    fields = _judged(found, bias, designed, tolerance, by_level("short_of_budget", False))
    fields["rate"] = np.where(designed.opposite, 0, -found.log_bound / first.time) + 0.0
    fields["tilt"] = by_level("tilt", 0.0)
    shaped: Any = {name: values.reshape(levels.shape)[()] for name, values in fields.items()}
    settings = first.settings() | {"observable": request.name, "side": side, "tolerance": tolerance}
    settings |= {n: by_level(n, 0).reshape(levels.shape).tolist() for n in ("clones", "replicas")}
    if first.diffuses:
        settings |= {"dt": ensembles.dt, "guided": first.guided or bool(ensembles.lookahead)}
    else:
        shaped["dt_bias"] = None
    result = Probability(levels[()], jumps=ensembles.jumps, settings=settings, **shaped)
    flags.warn(result.labels(), result.causes)
    return result


def _estimates(
    ensembles: Ensembles, designed: Design, budget: float | None
) -> tuple[Estimate, StepBias]:
    """For all the events, in their order."""
    groups, count = designed.groups, designed.opposite.size
    found = Estimate(*(np.full(count, x) for x in (-np.inf, np.inf, np.inf, 0.0, -np.inf)))
    bias, places = StepBias(*np.zeros((2, count))), [n for each in groups for n in each.places]
    if groups and ensembles.first.diffuses:
        measured = [part for each in with_step_bias(ensembles, groups, budget) for part in each]
    else:
        measured = concatenated(measure(ensembles, groups)) if groups else []
    for whole, part in zip((*found, *bias), measured, strict=False):
        whole[places] = part
    return found, bias


def _judged(
    found: Estimate,
    bias: StepBias,
    designed: Design,
    tolerance: float | None,
    short: np.ndarray,
) -> dict[str, np.ndarray]:
    """The estimates of the events that were asked for, and their causes."""
    _, opposite, log_bounds = designed
    log_value, error, reached = found.log_value, found.relative_stderr, found.log_value > -np.inf
    verdicts = {"uneven": found.verdicts()["uneven"] & reached, "unreached": ~reached}
    verdicts["timestep"] = bias.exceeds(error if tolerance is None else np.fmax(error, tolerance))
    if tolerance:
        error = np.hypot(error, np.nan_to_num(bias.value, posinf=0))
    # Rounding in A counts with the tilt.
    rounding = np.zeros_like(error)
    for group in designed.groups:
        rounding[group.places] = [abs(group.tilt) * event.rounding for event in group.events]
    error = np.hypot(error, rounding)
    # Where the opposite event is doubtful but surely tiny, its bound serves as the error.
    doubtful = np.any(list(verdicts.values()), axis=0)
    bounded = opposite & doubtful & (log_bounds < np.log(1e-3))
    failing = np.where(opposite, np.minimum(np.exp(np.minimum(log_value, 0)), 0.5), 0)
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
