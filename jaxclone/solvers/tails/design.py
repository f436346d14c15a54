"""The tilts, the guide and the sizes of the runs that give the estimates.

They come from trials, which are then discarded: stopping by an estimate's own error would bias it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxclone.run.plan import Plan
from jaxclone.run.sizing import CLONES_FACTOR, LEAST_JUMPS, Size
from jaxclone.solvers.tails.ensembles import Ensembles, Event
from jaxclone.solvers.tails.estimates import (
    AIMED_VARIANCE,
    REPLICAS,
    SKEWED_VARIANCE,
    TRIAL_REPLICAS,
    Estimate,
    Group,
    measure,
)
from jaxclone.solvers.tails.routes import choice
from jaxclone.solvers.tails.routes.search import RouteSearch
from jaxclone.solvers.tails.tilts import COMMON, Pilot, TiltSearch

CLONES = 1024
_MOST_PILOT_CLONES, _MOST_CLONES = 8192, 2**18
_AMPLE_REPLICAS = 512
#: The most relative variance of one replica that a trial can measure.
_MOST_VARIANCE = 1e3
#: The relative error to aim for in the small chance that an almost certain event fails.
_OPPOSITE_TOLERANCE = 0.1
#: About this many steps take as long as fitting a lookahead and compiling for it.
_LOOKAHEAD_STEPS = 1e9


class Tails(NamedTuple):
    sign: int  # 1 for above, -1 for below
    thresholds: np.ndarray  # of A
    #: The clones of a run that is steered along routes, or 0 if those are not to be looked for.
    steered_clones: int


class Design(NamedTuple):
    ensembles: Ensembles
    groups: list[Group]  # an event that no pilot reached is in none
    opposite: np.ndarray  # for each event, whether it is estimated by the chance that it fails
    log_bounds: np.ndarray  # Chernoff's, on what is estimated
    doubted: np.ndarray  # whether another phase may offer a route that is not sampled


def design(
    ensembles: Ensembles,
    first: Plan,
    asked: Tails,
    tolerance: float | None,
    budget: float,
    tried: Callable[[Design, list[Estimate]], object],
) -> Design:
    """Choose the tilts, the guide and the sizes.

    ``first`` has the sizes that the user gave, which stay if there is no ``tolerance``.

    ``tried`` gets the first estimates, which are all that there is until the last run has ended.
    """
    found = _with_tilts(ensembles, first, asked, tolerance, budget)
    if not (found.groups and (tolerance or ensembles.dt)):
        return found
    trials = _try(ensembles, found.groups)
    tried(found, trials)
    cost, worst = _cost(found, trials), max(trial.variance.max() for trial in trials)
    hard = worst > AIMED_VARIANCE or cost > _LOOKAHEAD_STEPS
    if hard and (looking := ensembles.looking_ahead(first)):
        guided = _with_tilts(looking, first, asked._replace(steered_clones=0), tolerance, budget)
        guided = guided._replace(doubted=found.doubted)
        better = _try(looking, guided.groups, may_break=True)
        if _reached(guided) >= _reached(found) and _cost(guided, better) < cost / 2:
            found, trials = guided, better
    if not tolerance:
        return found
    groups, doubtful = list(found.groups), list(range(len(trials)))
    while doubtful:
        sized = {
            n: _sized(groups[n], trial, budget) for n, trial in zip(doubtful, trials, strict=True)
        }
        groups = [sized[n][0] if n in sized else group for n, group in enumerate(groups)]
        doubtful = [number for number, (_, is_final) in sized.items() if not is_final]
        trials = _try(found.ensembles, [groups[number] for number in doubtful])
    if ensembles.width(1):
        groups = _filling_batches(ensembles, groups, first.replicas, budget)
    return found._replace(groups=groups)


def _try(ensembles: Ensembles, groups: list[Group], may_break: bool = False) -> list[Estimate]:
    free = min((ensembles.width(group.size.clones) // len(groups) for group in groups), default=0)
    return measure(ensembles, groups, max(TRIAL_REPLICAS, free), may_break)


def _filling_batches(
    ensembles: Ensembles, groups: list[Group], least: int, budget: float
) -> list[Group]:
    """On an accelerator, all share one shape, and what a batch has to spare makes more replicas."""
    clones = max(group.size.clones for group in groups)

    def widened(group: Group) -> Group:
        replicas = _in_whole_sets(max(group.replicas * group.size.clones / clones, least))
        size = group.size._replace(clones=clones, length=replicas)
        return group._replace(size=size) if size.cost <= budget else group

    def filled(group: Group) -> Group:
        more = spare // len(alike) // REPLICAS * REPLICAS
        replicas = min(group.replicas + more, group.most_replicas(budget))
        return group._replace(size=group.size._replace(length=replicas))

    groups = list(map(widened, groups))
    alike = [group for group in groups if group.size.clones == clones]
    spare = -sum(group.replicas for group in alike) % ensembles.width(clones)
    return [filled(group) if group.size.clones == clones else group for group in groups]


def _in_whole_sets(replicas: float) -> int:
    return REPLICAS * int(np.ceil(replicas / REPLICAS))


def _with_tilts(
    ensembles: Ensembles, first: Plan, asked: Tails, tolerance: float | None, budget: float
) -> Design:
    clones = first.clones
    search = TiltSearch(ensembles, clones if clones <= _MOST_PILOT_CLONES else CLONES)
    usual = abs(search.pilots[0].mean) + search.pilots[0].spread
    wanted = [Event.beyond(asked.sign, threshold, usual) for threshold in asked.thresholds]
    # Clones would all pass a level on the typical side, and so could not show the error.
    opposite = np.array([search.pilots[0].share(event) > 1 - COMMON for event in wanted])
    events = [x.opposite() if flip else x for x, flip in zip(wanted, opposite, strict=True)]
    own = tolerance or 1.0
    tolerances = np.where(opposite, min(_OPPOSITE_TOLERANCE, own / COMMON), own)
    members: dict[int, tuple[Pilot, list[int]]] = {}
    for place, pilot in enumerate(pilots := search.find(events)):
        if pilot is not None:
            members.setdefault(id(pilot), (pilot, []))[1].append(place)

    def group(pilot: Pilot, places: list[int]) -> Group:
        size = Size(clones, first.replicas, max(pilot.jumps, LEAST_JUMPS), ensembles.dt)
        own = [events[n] for n in places]
        at_an_atom = any(search.is_at_an_atom(event, pilot) for event in own)
        return Group(pilot.tilt, own, places, tolerances[places], size, at_an_atom=at_an_atom)

    bounds = np.array([search.log_bound(event) for event in events])
    groups, doubted = [group(*each) for each in members.values()], np.zeros(len(events), bool)
    if asked.steered_clones:
        # Beside an event that is common, any other route is too rare to matter.
        size = Size(asked.steered_clones, first.replicas)
        alone = {
            n: group(pilot if pilot and pilot.suits(events[n]) else search.pilots[0], [n])._replace(
                size=size
            )
            for n, pilot in enumerate(pilots)
            if pilot is None or pilot.tilt
        }
        routes = RouteSearch(ensembles, search, {place: events[place] for place in alone})
        groups, places = choice.choose(ensembles, routes, groups, alone, budget if tolerance else 0)
        doubted[places] = True
    return Design(ensembles, groups, opposite, bounds, doubted)


def _reached(found: Design) -> set[int]:
    return {place for group in found.groups for place in group.places}


def _replicas_needed(group: Group, trial: Estimate) -> float:
    variance = np.where(np.isnan(trial.log_value), np.inf, trial.variance)
    return 1.2 * float(np.max(np.minimum(variance, _MOST_VARIANCE) / group.tolerances**2))


def _cost(found: Design, trials: list[Estimate]) -> float:
    pairs = zip(found.groups, trials, strict=True)
    return sum(x.size._replace(length=_replicas_needed(x, trial)).cost for x, trial in pairs)


def _sized(group: Group, trial: Estimate, budget: float) -> tuple[Group, bool]:
    """The group at the size that the trial calls for, and False if that needs another trial."""
    size, worst, needed = group.size, trial.variance.max(), _replicas_needed(group, trial)
    while worst > AIMED_VARIANCE or needed > _AMPLE_REPLICAS:
        larger = size.with_more_clones(CLONES_FACTOR, CLONES_FACTOR * _MOST_CLONES)
        room = larger.affordable_length(budget) > REPLICAS + TRIAL_REPLICAS
        if not room or size.clones >= _MOST_CLONES:
            break
        # A large variance is known too poorly to be scaled.
        if worst > SKEWED_VARIANCE:
            return group._replace(size=larger), False
        size, worst, needed = larger, worst / CLONES_FACTOR, needed / CLONES_FACTOR
    return group.resized(
        size._replace(length=_in_whole_sets(max(needed, size.length))), budget
    ), True
