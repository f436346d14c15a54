"""The tilts, the guide and the sizes of the runs that give the estimates.

They come from trials, which are then discarded: stopping by an estimate's own error would bias it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclone.solvers.tails.ensembles import Ensembles, Event
from jaxclone.solvers.tails.estimates import REPLICAS, SKEWED_VARIANCE, Estimate, Group, measure
from jaxclone.solvers.tails.tilts import COMMON, TiltSearch

CLONES = 1024
_MOST_PILOT_CLONES, _MOST_CLONES = 8192, 2**18
_TRIAL_REPLICAS, _AMPLE_REPLICAS = 16, 512
#: Of one replica, relative to the value's square. One above the last is not known at all.
_AIMED_VARIANCE, _MOST_VARIANCE = 0.5, 1e3
#: Of the small chance that an almost certain event fails.
_OPPOSITE_TOLERANCE = 0.1
#: About this many steps take as long as fitting a lookahead and compiling for it.
_LOOKAHEAD_STEPS = 1e9


class Tails(NamedTuple):
    sign: int  # 1 for above, -1 for below
    thresholds: np.ndarray  # of A


class Design(NamedTuple):
    groups: list[Group]  # an event that no pilot reached is in none
    opposite: np.ndarray  # for each event, whether it is estimated by the chance that it fails
    log_bounds: np.ndarray  # Chernoff's, on what is estimated


def design(
    ensembles: Ensembles, asked: Tails, replicas: int, tolerance: float | None, budget: float
) -> Design:
    """With no ``tolerance``, the sizes stay as they were given."""
    found = _with_tilts(ensembles, asked, replicas, tolerance)
    if not (found.groups and (tolerance or ensembles.first.diffuses)):
        return found
    trials = _try(ensembles, found.groups)
    cost, worst = _cost(found, trials), max(trial.variance.max() for trial in trials)
    if (worst > _AIMED_VARIANCE or cost > _LOOKAHEAD_STEPS) and ensembles.look_ahead():
        guided = _with_tilts(ensembles, asked, replicas, tolerance)
        better = _try(ensembles, guided.groups, may_break=True)
        if _reached(guided) >= _reached(found) and _cost(guided, better) < cost / 2:
            found, trials = guided, better
        else:
            ensembles.lookahead = None
    pairs = zip(found.groups, trials, strict=True)
    while tolerance and (
        doubtful := [each for each, trial in pairs if not _size(each, trial, budget)]
    ):
        pairs = zip(doubtful, _try(ensembles, doubtful), strict=True)
    if tolerance and ensembles.width(1):
        _fill_batches(ensembles, found.groups, replicas, budget)
    return found


def _try(ensembles: Ensembles, groups: list[Group], may_break: bool = False) -> list[Estimate]:
    free = min((ensembles.width(group.clones) // len(groups) for group in groups), default=0)
    return measure(ensembles, groups, max(_TRIAL_REPLICAS, free), may_break)


def _fill_batches(ensembles: Ensembles, groups: list[Group], least: int, budget: float) -> None:
    """On an accelerator, all share one shape, and what a batch has to spare makes more replicas."""
    clones = max(group.clones for group in groups)
    for group in groups:
        wanted = max(group.replicas * group.clones / clones, least)
        replicas = REPLICAS * int(np.ceil(wanted / REPLICAS))
        if group.cost / group.clones * clones * replicas <= budget:
            group.clones, group.replicas = clones, replicas
    alike = [group for group in groups if group.clones == clones]
    spare = -sum(group.replicas for group in alike) % ensembles.width(clones)
    for group in alike:
        more = spare // len(alike) // REPLICAS * REPLICAS
        group.replicas = min(group.replicas + more, group.most_replicas(budget))


def _with_tilts(
    ensembles: Ensembles, asked: Tails, replicas: int, tolerance: float | None
) -> Design:
    clones = ensembles.first.clones
    search = TiltSearch(ensembles, clones if clones <= _MOST_PILOT_CLONES else CLONES)
    usual = abs(search.pilots[0].mean) + search.pilots[0].spread
    wanted = [Event.beyond(asked.sign, threshold, usual) for threshold in asked.thresholds]
    # Clones would all pass a level on the typical side, and so could not show the error.
    opposite = np.array([search.pilots[0].share(event) > 1 - COMMON for event in wanted])
    events = [x.opposite() if flip else x for x, flip in zip(wanted, opposite, strict=True)]
    own = tolerance or 1.0
    tolerances = np.where(opposite, min(_OPPOSITE_TOLERANCE, own / COMMON), own)
    pilots: list[Any] = search.find(events)
    members: dict[int, list[int]] = {}
    for place in (place for place, pilot in enumerate(pilots) if pilot is not None):
        members.setdefault(id(pilots[place]), []).append(place)

    def group(places: list[int]) -> Group:
        shared, pilot = [events[place] for place in places], pilots[places[0]]
        return Group(pilot.tilt, shared, places, tolerances[places], pilot.jumps, clones, replicas)

    bounds = np.array([search.log_bound(event) for event in events])
    return Design(list(map(group, members.values())), opposite, bounds)


def _reached(found: Design) -> set[int]:
    return {place for group in found.groups for place in group.places}


def _replicas_needed(group: Group, trial: Estimate) -> float:
    variance = np.where(np.isnan(trial.log_value), np.inf, trial.variance)
    return 1.2 * float(np.max(np.minimum(variance, _MOST_VARIANCE) / group.tolerances**2))


def _cost(found: Design, trials: list[Estimate]) -> float:
    pairs = zip(found.groups, trials, strict=True)
    return sum(group.cost * _replicas_needed(group, trial) for group, trial in pairs)


def _size(group: Group, trial: Estimate, budget: float) -> bool:
    """False if it has been given more clones, which need a trial of their own."""
    worst, needed = trial.variance.max(), _replicas_needed(group, trial)
    while worst > _AIMED_VARIANCE or needed > _AMPLE_REPLICAS:
        room = 4 * group.cost * (REPLICAS + _TRIAL_REPLICAS) < budget
        if not room or group.clones >= _MOST_CLONES:
            break
        group.clones *= 4
        # A large variance is known too poorly to be scaled.
        if worst > SKEWED_VARIANCE:
            return False
        worst, needed = worst / 4, needed / 4
    group.replicas = REPLICAS * int(np.ceil(max(needed, group.replicas) / REPLICAS))
    group.fit(budget)
    return True
