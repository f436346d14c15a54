"""Probes: short runs from promising states, which go on only while they outgrow an estimate.

They find a phase with too many states for a restricted generator to hold. A probe is only evidence
once it is stationary, since any start may grow faster than the SCGF for a while.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, take
from jaxclone.run.batch import Batch
from jaxclone.run.plan import Plan
from jaxclone.run.sampler import GrowthRate, Sampler
from jaxclone.run.scheduler import Task, schedule

#: A probe's stages double in jumps. These are shares of those of the run that is checked: the
#: first two stages; the first that may end in a verdict; and the last.
_FIRST, _JUDGED, _LAST = 1 / 128, 1 / 4, 2
#: The first stages' share for states that have yet to feel the tilt.
_SETTLING = 1 / 20
#: The last stage may have this many jumps in all, however short the run.
_CHEAP_JUMPS = 5e7
_WINDOWS = 16


class Probe(NamedTuple):
    states: PyTree  # a few to start from
    exit_rate: float
    jumps: float  # of one clone in the run that is checked
    ceiling: float  # the value to outgrow
    #: Whether the states were chosen for a high potential, so that their growth can only fall.
    starts_high: bool = True
    #: The probe goes on until its short time costs the floor less than this share of its lead.
    slack: float = 1.0


class Outcome(NamedTuple):
    floor: float  # -inf if it outgrew the estimate, but for too short a time to show anything
    states: PyTree


def run_probes(plan: Plan, probes: dict[int, Probe]) -> dict[int, Outcome]:
    """Run a probe at some points of the plan, with its compiled steps.

    Only promising ones are returned.
    """

    def own(batch: Batch) -> dict[int, Probe]:
        points, replicas = np.divmod(batch.members[: batch.size], plan.replicas)
        return {
            row: probes[points[row]]
            for row in np.flatnonzero(replicas == 0).tolist()
            if points[row] in probes
        }

    def task(batch: Batch) -> Task[dict[int, Outcome]]:
        try:
            found = yield from _probe(Sampler(batch), own(batch))
        except ValueError:
            return {}  # The model's numbers overflow in those states, which the run did not meet.
        return {batch.points[row]: outcome for row, outcome in found.items()}

    tasks = list(map(task, filter(own, Batch.all_of(plan)))) if probes else []
    found = schedule(tasks, plan.placement.threads, plan.placement.resident)
    return {point: outcome for part in found for point, outcome in part.items()}


def _probe(sampler: Sampler, probes: dict[int, Probe]) -> Task[dict[int, Outcome]]:
    """Run the probes, which are given by the batch's rows.

    Its other populations run along, from their own start.
    """
    plan, rows = sampler.plan, list(probes)
    ceilings = np.full(sampler.points.size, np.inf)
    ceilings[rows] = [probe.ceiling for probe in probes.values()]
    sampler.jump_rate[rows] += [probe.exit_rate for probe in probes.values()]
    sampler.batch = sampler.batch.restarted({row: probes[row].states for row in rows})
    # A run that never jumped still took steps.
    jumps, open_ = max(1, *(probe.jumps for probe in probes.values())), ceilings < np.inf
    starts_high = all(probe.starts_high for probe in probes.values())
    slack = min(probe.slack for probe in probes.values())
    stage = jumps * (_FIRST if starts_high else _SETTLING)
    most = max(jumps * _LAST, _CHEAP_JUMPS / plan.clones)
    found: dict[int, Outcome] = {}
    growth, states = (yield from sampler.advance(stage, 2)), None
    open_ &= (growth.value > ceilings) | (not starts_high)
    while open_.any():
        before, earlier = growth, states
        growth = yield from sampler.advance(stage, _WINDOWS)
        open_ &= growth.value - growth.stderr > ceilings
        states = sampler.states() if open_.any() and 2 * stage >= jumps * _JUDGED else None
        if earlier is not None and states is not None:
            open_ &= _stationary(before, growth, ceilings, earlier, states)
            low = growth.value - 4 * growth.stderr
            # What has held for a time loses at most about the inverse of that by holding on.
            floors = low - 2 / growth.time
            shown, last = floors > ceilings, 2 * stage > most
            for row in np.flatnonzero(open_ & (shown | last & (low > ceilings))).tolist():
                if shown[row] or row not in found:
                    found[row] = Outcome(floors[row] if shown[row] else -np.inf, take(states, row))
            open_ &= ~((2 / growth.time < slack * (low - ceilings)) | last)
        stage *= 2
    return found


def _stationary(
    before: GrowthRate, after: GrowthRate, ceilings: np.ndarray, earlier: PyTree, later: PyTree
) -> np.ndarray:
    """Whether the growth, the rate of jumps and the size of the states have all settled."""

    def sizes(states: PyTree) -> PyTree:
        leaves = jax.tree.leaves(states)
        return sum(np.abs(1.0 * leaf).reshape(*leaf.shape[:2], -1).sum(axis=2) for leaf in leaves)

    old, new = sizes(earlier), sizes(later)
    with np.errstate(invalid="ignore"):
        holds = before.value - after.value < 0.15 * (after.value - ceilings) + 2 * before.stderr
    steady = np.abs(np.log(after.jump_rate / before.jump_rate)) < 0.15
    still = np.abs(new.mean(1) - old.mean(1)) <= 2 * (new.std(1) + old.std(1))
    return holds & steady & still
