"""The last runs for a probability, with the bias of their time step, which may be shortened."""

import numpy as np

from jaxclone._core.pytrees import concatenated
from jaxclone.diagnostics.time_step import Order, StepBias, shortening, step_bias, step_order
from jaxclone.run.driving import unresolved
from jaxclone.simulate.problems import Problems
from jaxclone.solvers.tails.design import Design
from jaxclone.solvers.tails.ensembles import Ensembles
from jaxclone.solvers.tails.estimates import REPLICAS, Estimate, Group, measure

_MOST_SHORTENINGS = 2


def with_step_bias(designed: Design, budget: float | None) -> tuple[Design, Estimate, StepBias]:
    """The design as it was run in the end, and the estimates of its groups' events in turn.

    With a ``budget``, the step is cut until the tolerances hold.
    """
    ensembles, groups = designed.ensembles, designed.groups
    tolerances = np.concatenate([group.tolerances for group in groups])
    if not ensembles.dt:
        no_bias = StepBias(*np.zeros((2, tolerances.size)))
        return designed, concatenated(measure(ensembles, groups)), no_bias
    # To ask whether a region was entered at all is like a wall, which a step can leap over.
    touching = np.concatenate([[group.at_an_atom] * len(group.events) for group in groups])
    order = np.where(touching, 0.5, step_order(Problems(ensembles.request.problem())))
    for shortened in range(_MOST_SHORTENINGS + 1):
        estimate = concatenated(measure(ensembles, groups))
        bias = _bias(ensembles, groups, estimate, order)
        large = bias.exceeds(tolerances)
        if budget is None or shortened == _MOST_SHORTENINGS or not large.any():
            break
        affordable = min(group.size.affordable_length(budget) for group in groups) / REPLICAS
        factor = min(shortening(bias.value, tolerances / 2, order)[large].max(), affordable)
        if factor < 2:
            break
        ensembles = ensembles.with_step(ensembles.dt / factor)
        groups = [group.resized(group.size.with_shorter_step(factor), budget) for group in groups]
    return designed._replace(ensembles=ensembles, groups=groups), estimate, bias


def _bias(ensembles: Ensembles, groups: list[Group], estimate: Estimate, order: Order) -> StepBias:
    owners = np.repeat(np.arange(len(groups)), [len(group.events) for group in groups])

    def coarser(factor: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wanted, longer = np.unique(owners[rows]), ensembles.with_step(factor * ensembles.dt)
        found = concatenated(measure(longer, [groups[n] for n in wanted], may_break=True))
        places = np.searchsorted(np.flatnonzero(np.isin(owners, wanted)), rows)
        return found.log_value[places], found.relative_stderr[places]

    rows = np.flatnonzero(np.isfinite(estimate.log_value))
    bias = step_bias(estimate.log_value, estimate.relative_stderr, rows, coarser, order)
    too_fast = unresolved(Problems(ensembles.request.problem()), float(ensembles.options.time))
    return bias.unknown_where(too_fast.any())
