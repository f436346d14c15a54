"""The self-check of ``scgf``, for a finite time.

A route through another phase can only matter if that phase grows faster than the clones do, at the
tilt that suits the level. It need not last for ever, so a probe here is simply a run of the same
length from the promising states.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.diagnostics.findings import are_distinct
from jaxclone.diagnostics.self_check import SelfCheck
from jaxclone.run.plan import Plan
from jaxclone.run.sampler import final_states
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.survey.point import Point
from jaxclone.solvers.pipeline import Outcome, estimate
from jaxclone.solvers.tails.ensembles import Ensembles

#: A route counts if the log of its weight, as far as that is known, is higher by this much.
_MARGIN = 2.0


class Rival(NamedTuple):
    states: PyTree
    #: Whether it grows faster than the tilted clones. If not, it is their own phase.
    is_higher: bool
    #: Whether it may be likely enough that an estimate which leaves it out is in doubt.
    is_threat: bool


def phases_at(
    ensembles: Ensembles, clones: int, tilts: np.ndarray, most_jumps: float
) -> list[Rival | None]:
    """The best phase that is found at each tilt; None where the run broke down."""
    options = dataclasses.replace(
        ensembles.sized(clones, 1).for_run(0), burn_in=None, needs_series=True, checkpoint=None
    )
    plan, request = ensembles.plan(tilts, options), ensembles.at(tilts)
    plan = dataclasses.replace(
        plan, excused=~plan.excused, most_jumps=most_jumps, reader=final_states(plan.time)
    )
    check = SelfCheck.of(plan, plan.time)
    assert check is not None
    usual = estimate(request, plan, meanwhile=check.prepare)
    ensembles.done.jumps += int(usual.jumps.sum())
    sound, ceilings = ~usual.run.broken, usual.result._ceiling
    evidence, probes = check.gather(plan, range(tilts.size), usual.result, usual.jumps, sound)
    found = [Rival(_ends(usual, row), False, False) if x else None for row, x in enumerate(sound)]
    for row, each in enumerate(evidence):
        if each.states is not None and (each.floor > ceilings[row] or each.undecided):
            found[row] = Rival(each.states, True, True)
            probes.pop(row, None)
    if not probes:
        return found
    starts = {row: probe.states for row, probe in probes.items()}
    probed = estimate(request, dataclasses.replace(plan, starts=starts))
    ensembles.done.jumps += int(probed.jumps.sum())
    leads = probed.result.value - 4 * probed.result.stderr - ceilings
    for row in (row for row in probes if not probed.run.broken[row] and leads[row] > 0):
        if (
            are_distinct(*(tilts[row] * each.result.mean[row] for each in (usual, probed)))
            or leads[row] * plan.time > 10 * _MARGIN
        ):
            states = _ends(probed, row)
            found[row] = Rival(states, True, _pays_its_way(plan, row, states, leads[row]))
    return found


def _ends(outcome: Outcome, row: int) -> PyTree:
    structure = jax.tree.structure(outcome.plan.problem.state_shape())
    return jax.tree.unflatten(structure, outcome.run.notes[row])


def _pays_its_way(plan: Plan, row: int, states: PyTree, lead: float) -> bool:
    """Whether a phase that leads by that rate may gain more than it costs to enter."""
    point = Point(Jitted(), plan.problems.buildable(row))
    ways = kind_of(point.problem.model).checks.ways_in(point, take(states, 0))
    costs, times = (np.zeros(1), np.zeros(1)) if ways is None else ways
    return bool(np.any(lead * (plan.time - times) - costs > _MARGIN))
