"""Whether an event is estimated by steered clones or by tilted ones.

Exact odds are always used. Rough ones must first prove themselves in a trial beside the tilt.
Rare routes make either estimate too low and never too high, so a clearly higher one wins.
"""

from typing import NamedTuple

import numpy as np

from jaxclone._core.pytrees import take
from jaxclone.run.sizing import CLONES_FACTOR, Size
from jaxclone.solvers.tails.ensembles import Ensembles
from jaxclone.solvers.tails.estimates import (
    AIMED_VARIANCE,
    TRIAL_REPLICAS,
    Estimate,
    Group,
    measure,
)
from jaxclone.solvers.tails.routes.search import Proposal, RouteSearch

#: Steered clones differ so little that fewer will do.
CLONES = 256
_MOST_TRIALS = 2


class Choice(NamedTuple):
    groups: list[Group]
    #: The places of the events to which another phase may offer a route that was not sampled.
    doubted: list[int]


def choose(
    ensembles: Ensembles,
    search: RouteSearch,
    tilted: list[Group],
    alone: dict[int, Group],
    budget: float,
) -> Choice:
    """``alone`` has a group of its own for each event that may be steered, at its first size.

    With a ``budget`` above 0, a trial may be made again with more clones.
    """

    def groups_for(proposals: dict[int, Proposal]) -> dict[int, Group]:
        return {
            place: alone[place]._replace(
                steering=each.steering, size=Size(*alone[place].size[:2], each.cost)
            )
            for place, each in proposals.items()
        }

    solved = search.by_solving()
    chosen = groups_for({place: each for place, each in solved.items() if each.is_exact})
    rough = groups_for({place: each for place, each in solved.items() if not each.is_exact})
    wanted = alone.keys() - chosen.keys() if search.can_steer else set()
    tried = [group for group in tilted if wanted & set(group.places)]
    trials = zip(tried, measure(ensembles, tried, TRIAL_REPLICAS), strict=True)
    usual = {place: take(trial, n) for x, trial in trials for n, place in enumerate(x.places)}
    won, settled = _compared(ensembles, rough, usual, budget)
    open_ = [place for place in alone if place not in {*chosen, *settled}]
    hard = {x for x in open_ if x not in usual or usual[x].variance > AIMED_VARIANCE}
    rivals = search.rivals(open_, hard)
    more, cleared = _compared(ensembles, groups_for(search.by_lumping(rivals)), usual, budget)
    chosen |= won | more
    kept = filter(None, (group.without(set(chosen)) for group in tilted))
    doubted = [place for place, x in rivals.items() if x.is_threat and place not in cleared]
    return Choice([*kept, *chosen.values()], doubted)


def _compared(
    ensembles: Ensembles, steered: dict[int, Group], usual: dict[int, Estimate], budget: float
) -> tuple[dict[int, Group], set[int]]:
    """The steered groups that won, and the places at which a trial came to any verdict."""
    won, settled = {}, set()
    for _ in range(_MOST_TRIALS):
        trials_now = measure(ensembles, list(steered.values()), TRIAL_REPLICAS, may_break=True)
        for (place, group), trial in zip(steered.items(), trials_now, strict=True):
            lead, is_sound = _lead(take(trial, 0), usual.get(place)), not trial.verdicts()["uneven"]
            if lead > 3 or (is_sound and lead > -3):
                won[place] = group
            if place in won or (is_sound and not np.isnan(lead)):
                settled.add(place)
        larger = {
            place: group._replace(
                size=group.size._replace(clones=CLONES_FACTOR * group.size.clones)
            )
            for place, group in steered.items()
            if place not in settled
        }
        steered = {place: x for place, x in larger.items() if x.size.cost < budget / 2}
    return won, settled


def _lead(steered: Estimate, usual: Estimate | None) -> float:
    """By how many errors the steered estimate is the higher. NaN if it broke or found nothing."""
    if not np.isfinite(steered.log_value):
        return np.nan
    if usual is None or usual.log_value == -np.inf:
        return np.inf
    error = np.hypot(steered.relative_stderr, usual.relative_stderr)
    return float((steered.log_value - usual.log_value) / max(error, 1e-3))
