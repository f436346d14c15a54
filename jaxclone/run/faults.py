"""Turning a population's fault into an error that names its cause."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, length, real_dtype, take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.exact.states import in_the_state, refuse_bad_numbers
from jaxclone.processes.rate_bound import holds
from jaxclone.simulate.engines.population import Fault, Population
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.problem import Problem

_MESSAGES = {
    Fault.EXPLODED: (
        "rates grew so large that time no longer advances; bound them, so that the process "
        "cannot explode."
    ),
    Fault.CLONE_EVENT_TOO_LARGE: (
        "a clone event would exceed the population, as (V - level) / (tilted exit rate) or the "
        "size drawn is above clones; use more clones, a higher level, or KillClone(level)."
    ),
    Fault.NOT_PROPORTIONAL: (
        "selection=Rejection() needs a potential proportional to the exit rate, which this model "
        "and observable lack; pass selection=Pairwise()."
    ),
    Fault.BAD_START: (
        "init gave a configuration outside the model's levels, or with another number of "
        "particles; make it agree with the model."
    ),
    Fault.OUT_OF_RANGE: (
        "a coordinate is so large that rounding spoils its steps; pass wrap= if the model repeats "
        "along it, measure it from a nearer origin, or switch on float64."
    ),
    Fault.BAD_SELECTION: "selection gave a negative, NaN or infinite rate; keep it finite, >= 0.",
}


def explain(problem: Problem, fault: int, population: Population) -> None:
    """Raise. The population is on the host, with plain states."""
    time = float(population.clock.sum(dtype=float))
    suspects = np.isnan(np.asarray(population.weights))
    tilt = f"At k={np.squeeze(problem.k)!s}"
    where = f"{tilt} and time {time:.6g}"
    if fault != Fault.BAD_NUMBER:
        raise ValueError(f"{where}, {_MESSAGES[Fault(fault)]}")
    chosen = np.resize(
        np.flatnonzero(suspects) if suspects.any() else np.arange(suspects.size), 256
    )
    states, span = take(population.clones, chosen), float(population.timing.duration)
    refuse_bad_states(problem, states, time, span, f"{tilt} and")
    culprit = "exp(k g) or the potential"
    if problem.guide is not None:
        culprit = "the guide's log_r is NaN or infinite, or its ratio r(y) / r(x) or " + culprit
    fix = "pass a smaller |k|, rescale the observable and keep it finite, or switch on float64"
    if problem.timed and problem.model.rate_bound is not None:
        culprit = "the rates are briefly bad or above rate_bound, or " + culprit
    raise ValueError(f"{where}, {culprit} overflows {real_dtype()} or is NaN; {fix}.")


def refuse_bad_states(problem: Problem, states: PyTree, time: float, span: float, at: str) -> None:
    """Raise if the functions show why clones broke down in those states, in the span up to a time.

    ``at`` are the message's first words, which the time follows.
    """
    keys = jax.random.split(jax.random.key(0), length(states))
    steps: PyTree = [np.int32(max(time - 1, 0) if time < 2**31 else 0)]
    if problem.timed:
        steps = (time - span * np.linspace(1, 0, 257)).astype(real_dtype())
    inspect = Jitted(problem)
    for step in steps:
        found = problem.inspect_all(keys, states, step, inspect)
        when = f"{at} time {step if problem.timed else time:.6g}"
        kind_of(problem.model).checks.explain(problem.model, when, states, found)
        _refuse_what_was_found(problem, when, states, found)


def _refuse_what_was_found(
    problem: Problem, where: str, states: PyTree, found: Mapping[str, PyTree]
) -> None:
    try:
        refuse_bad_numbers(problem.model, states, found["rates"], found["g"], found["h"])
    except ValueError as error:
        raise ValueError(f"{where}, {error}") from None
    if "rate_bound" in found:
        exit_rates, bounds = found["rate_bound"]
        for row in np.flatnonzero(~holds(exit_rates, bounds))[:1]:
            raise ValueError(
                f"{where}, rate_bound is {bounds[row]:.7g} {in_the_state(states, row)}, whose exit "
                f"rate is {exit_rates[row]:.7g}; pass a finite bound that no sum of the rates "
                f"exceeds{'' if problem.model.time_dependent else ', or leave rate_bound out'}."
            )
    if np.any(np.isinf(found["h"]) & (np.asarray(problem.k) <= 0)):
        raise ValueError(f"{where}, the observable's per_time is -inf; killing needs k > 0.")
    if not np.isfinite(found["measures"]).all():
        raise ValueError(f"{where}, a function in measure gave NaN or infinity; keep it finite.")
