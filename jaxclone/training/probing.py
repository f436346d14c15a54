"""Probes: short runs from promising states, which go on only while they outgrow an estimate.

They find a phase with too many states for a restricted generator to hold. A probe is only evidence
once it is stationary, since any start may grow faster than the SCGF for a while.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclone.base.pytrees import PyTree, take
from jaxclone.runtime.batch import Batch
from jaxclone.runtime.plan import Plan
from jaxclone.runtime.scheduler import Task, schedule
from jaxclone.training.sampler import GrowthRate, Sampler

#: Shares of the jumps of the run that is checked. The first stage is a burn-in.
_STAGES = 1 / 128, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4
_WINDOWS = 16


class Probe(NamedTuple):
    states: PyTree  # a few to start from
    exit_rate: float
    jumps: float  # of one clone in the run that is checked
    ceiling: float  # the value to outgrow


class Outcome(NamedTuple):
    floor: float
    states: PyTree


def run_probes(plan: Plan, probes: dict[int, Probe]) -> dict[int, Outcome]:
    """For some points of the plan, with its compiled steps. Only better phases are returned."""

    def own(batch: Batch) -> dict[int, Probe]:
        points, replicas = np.divmod(batch.members[: batch.size], plan.replicas)
        return {
            row: probes[points[row]]
            for row in np.flatnonzero(replicas == 0).tolist()
            if points[row] in probes
        }

    def task(batch: Batch) -> Task[dict[int, Outcome]]:
        try:
            found = yield from _probe(Sampler(plan, batch), own(batch))
        except ValueError:
            return {}  # The model's numbers overflow in those states, which the run did not meet.
        return {batch.members[row] // plan.replicas: outcome for row, outcome in found.items()}

    tasks = list(map(task, filter(own, Batch.all_of(plan)))) if probes else []
    found = schedule(tasks, plan.placement.threads, plan.placement.resident)
    return {point: outcome for part in found for point, outcome in part.items()}


def _probe(sampler: Sampler, probes: dict[int, Probe]) -> Task[dict[int, Outcome]]:
    """``probes`` are by the batch's rows. Its other populations run along, from their own start."""
    plan, rows = sampler.plan, list(probes)
    ceilings = np.full(sampler.points.size, np.inf)
    ceilings[rows] = [probe.ceiling for probe in probes.values()]
    sampler.jump_rate[rows] += [probe.exit_rate for probe in probes.values()]
    sampler.batch = sampler.batch.restarted(plan, {row: probes[row].states for row in rows})
    jumps, open_ = max(probe.jumps for probe in probes.values()), ceilings < np.inf
    yield from sampler.advance(jumps * _STAGES[0])
    growths, states = [], []
    for share in _STAGES[1:]:
        growths.append((yield from sampler.advance(jumps * share, _WINDOWS)))
        open_ &= growths[-1].value - growths[-1].stderr > ceilings
        if not open_.any():
            return {}
        if share in _STAGES[-2:]:
            states.append(sampler.states())
    last = growths[-1]
    # A phase that has held for a time loses at most about the inverse of that by holding on.
    floors = last.value - 4 * last.stderr - 2 / last.time
    better = open_ & (floors > ceilings) & _stationary(growths[-2], last, ceilings, *states)
    return {row: Outcome(floors[row], take(states[-1], row)) for row in rows if better[row]}


def _stationary(
    before: GrowthRate, after: GrowthRate, ceilings: np.ndarray, earlier: PyTree, later: PyTree
) -> np.ndarray:
    """Whether the growth, the rate of jumps and the size of the states have all settled."""

    def sizes(states: PyTree) -> Any:
        leaves = jax.tree.leaves(states)
        return sum(np.abs(1.0 * leaf).reshape(*leaf.shape[:2], -1).sum(axis=2) for leaf in leaves)

    old, new = sizes(earlier), sizes(later)
    with np.errstate(invalid="ignore"):
        holds = before.value - after.value < 0.15 * (after.value - ceilings) + 2 * before.stderr
    steady = np.abs(np.log(after.jump_rate / before.jump_rate)) < 0.15
    still = np.abs(new.mean(1) - old.mean(1)) <= 2 * (new.std(1) + old.std(1))
    return holds & steady & still
