"""The bias that a diffusion's time step gives a probability, and a step that is short enough."""

import numpy as np

from jaxclone._core.pytrees import concatenated
from jaxclone.diagnostics.time_step import StepBias, step_bias
from jaxclone.solvers.tails.ensembles import Ensembles
from jaxclone.solvers.tails.estimates import REPLICAS, Estimate, Group, measure

_MOST_SHORTENINGS = 2


def with_step_bias(
    ensembles: Ensembles, groups: list[Group], budget: float | None
) -> tuple[Estimate, StepBias]:
    """Of the groups' events in turn. With a ``budget``, dt is cut until the tolerances hold."""
    tolerances = np.concatenate([group.tolerances for group in groups])
    for shortened in range(_MOST_SHORTENINGS + 1):
        estimate = concatenated(measure(ensembles, groups))
        bias = _bias(ensembles, groups, estimate)
        large = bias.exceeds(tolerances)
        if budget is None or shortened == _MOST_SHORTENINGS or not large.any():
            break
        sizes = np.where(np.isinf(bias.value), 2 * tolerances, np.abs(bias.value))
        affordable = budget / max(group.cost for group in groups) / REPLICAS
        factor = min(2 * np.max((sizes / tolerances)[large]), affordable)
        if factor < 2:
            break
        ensembles.with_step(ensembles.dt / factor)
        for group in groups:
            group.jumps *= factor
            group.fit(budget)
    return estimate, bias


def _bias(ensembles: Ensembles, groups: list[Group], estimate: Estimate) -> StepBias:
    dt = ensembles.dt
    owners = np.repeat(np.arange(len(groups)), [len(group.events) for group in groups])

    def coarser(factor: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted = np.unique(owners[rows])
        ensembles.with_step(factor * dt)
        found = concatenated(measure(ensembles, [groups[n] for n in wanted], may_break=True))
        ensembles.with_step(dt)
        places = np.searchsorted(np.flatnonzero(np.isin(owners, wanted)), rows)
        return found.log_value[places], found.relative_stderr[places]

    rows = np.flatnonzero(np.isfinite(estimate.log_value))
    return step_bias(estimate.log_value, estimate.relative_stderr, rows, coarser)
