"""Turning a population's fault into an error that names its cause."""

import jax
import numpy as np

from jaxclone.base.pytrees import PyTree, real_dtype, take
from jaxclone.dynamics.problem import Problem
from jaxclone.engines.population import Fault
from jaxclone.exact.states import in_the_state, refuse_bad_numbers
from jaxclone.processes.rate_bound import holds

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
        "init gave a configuration outside the lattice's levels, or with another number of "
        "particles; make it agree with the model."
    ),
    Fault.BAD_SELECTION: "selection gave a negative, NaN or infinite rate; keep it finite, >= 0.",
}


def explain(
    problem: Problem, fault: int, time: float, states: PyTree, suspects: np.ndarray
) -> None:
    """Raise. ``suspects`` marks the clones among ``states`` that met a bad number."""
    k = np.squeeze(problem.k)
    where = f"At k={k} and time {time:.6g}"
    if fault != Fault.BAD_NUMBER:
        raise ValueError(f"{where}, {_MESSAGES[Fault(fault)]}")
    chosen = np.resize(
        np.flatnonzero(suspects) if suspects.any() else np.arange(suspects.size), 256
    )
    states, keys = take(states, chosen), jax.random.split(jax.random.key(0), chosen.size)
    step = np.int32(max(time - 1, 0) if time < 2**31 else 0)
    found = problem.inspect_all(keys, states, step)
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
                "exceeds, or leave rate_bound out."
            )
    if np.any(np.isinf(found["h"]) & (np.asarray(problem.k) <= 0)):
        raise ValueError(f"{where}, the observable's per_time is -inf; killing needs k > 0.")
    if not np.isfinite(found["measures"]).all():
        raise ValueError(f"{where}, a function in measure gave NaN or infinity; keep it finite.")
    culprit = "exp(k g) or the potential"
    if problem.guide is not None:
        culprit = "the guide's log_r is NaN or infinite, or its ratio r(y) / r(x) or " + culprit
    raise ValueError(
        f"{where}, {culprit} overflows {real_dtype()} or is NaN; pass a smaller |k|, rescale the "
        "observable and keep it finite, or switch on float64."
    )
