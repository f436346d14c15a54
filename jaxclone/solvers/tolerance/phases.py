"""Which phases to follow at one k for a tolerance, and which of them gives the answer.

A search is opened for each source of states. Those that are outdone, or that repeat another, are
dropped, and the rest share one budget.
"""

import dataclasses
import itertools
import math

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.diagnostics.findings import are_distinct, is_near
from jaxclone.diagnostics.self_check import Evidence, across_k
from jaxclone.processes.states import evenly_weighted
from jaxclone.results.scgf import Result, merge
from jaxclone.results.statistics import flags
from jaxclone.run.request import Request
from jaxclone.run.starts import KEPT_STATES
from jaxclone.solvers.tolerance.search import Search

#: A lower phase that runs by itself is resolved if changing k by this share would put it on top.
_WORTH_RESOLVING = 0.75
#: The least error under a learned guide, as a share of the tolerance. Such a guide is wrong in
#: states too rare to train on, which leaves a bias that the run's own scatter does not show.
_LEAST_GUIDED_ERROR = 1 / 8
#: The settings in which the points of a result may differ.
_OWN_SETTINGS = {"clones", "time", "burn_in", "guided", "warm_start", "dt", "budget_needed"}
#: What a run is expected to cost is seldom enough, as a further one may have to confirm it.
_SPARE = 1.5


def advised_budget(expected: float) -> float:
    return float(f"{_SPARE * expected:.1e}")


class Phases:
    """One ``Search`` from the model's start, and at most one for each other source of states."""

    def __init__(self, first: Search, tolerance: float):
        self.first, self.tolerance, self.first_size = first, tolerance, first.size
        self.searches, self.budget = {"start": first}, first.budget
        #: The highest rigorous or probed bound, and whether a restricted one was left undecided.
        self.floor, self.undecided = -np.inf, False
        self.out_of_reach = False
        #: Whether all that has been run has also been checked, and left nothing to do.
        self.is_settled = False

    def _begun(self) -> list[Search]:
        return [search for search in self.searches.values() if search.runs]

    def leads(self, search: Search) -> bool:
        """Whether it may yet give the answer."""
        if not search.runs:
            return True
        others = [other for other in self.searches.values() if other is not search]
        found = [other.value - 4 * other.stderr for other in others if other.met]
        promised = [other.floor for other in others if not (other.stopped and other.trapped)]
        return search.reach >= max([*found, *promised], default=-np.inf)

    def _is_rival(self, search: Search) -> bool:
        return (search.slopes is not None and search.floor == -np.inf) or any(
            is_near(search.value - other.value, search.slope, other.slope, _WORTH_RESOLVING)
            for other in self._begun()
        )

    def active(self) -> list[Search]:
        unsettled = (each for each in self.searches.values() if not (each.met or each.stopped))
        return [search for search in unsettled if self.leads(search) or self._is_rival(search)]

    def _drop_repeats(self) -> None:
        """Of two searches that have come to one phase, the further goes on for both."""
        # The last run of one that has since taken a guide does not tell where it will be.
        judged = (search for search in self._begun() if search.next_is_comparable)
        going = [s for s in judged if (s.met or not s.stopped) and not s.trapped]
        going.sort(key=lambda s: (not s.met, not s.guided, 2 * s.stderr - s.value))
        for kept, other in itertools.combinations(going, 2):
            close = abs(kept.value - other.value) < 3 * np.hypot(kept.stderr, other.stderr)
            alike = close and not are_distinct(kept.slope, other.slope)
            if alike and kept.ceiling >= other.floor and (kept.met or not kept.stopped):
                kept.absorb(other)

    def share_budget(self) -> None:
        self._drop_repeats()
        if active := self.active():
            left = sum(search.budget for search in self.searches.values())
            for search in self.searches.values():
                search.allow(left / len(active) if search in active else 0)

    def fit_budget(self) -> None:
        """What one search gives up may let another go on."""
        fitted: list[Search] = []
        while waiting := [search for search in self.active() if search not in fitted]:
            self.share_budget()
            waiting[0].fit_budget()
            fitted.append(waiting[0])

    def settle(self) -> None:
        self.is_settled = not self.active()

    def open(self, source: str, states: PyTree, slopes: tuple[float, float] | None = None) -> None:
        """Follow those states from now on, unless that source has a search already."""
        if source not in self.searches:
            size = self.first_size._replace(unit_cost=self.first.size.unit_cost)
            search = Search(self.first.point, 0, size, self.first.widening, states, slopes=slopes)
            self.searches[source] = search
            self.share_budget()
            search.fit_budget()

    def offer(
        self, source: str, floor: float, states: PyTree, slopes: tuple[float, float] | None = None
    ) -> None:
        """Offer states that lead to a value above ``floor``.

        They are followed if no search has it.
        """
        if floor <= max(search.reach for search in self.searches.values()):
            return
        self.open(source, states, slopes=slopes)
        self.searches[source].promise(floor)

    def weigh(self, search: Search, evidence: Evidence) -> None:
        source = "probed" if evidence.probed else "restricted"
        if evidence.probed and search.result.dt_bias is not None:
            # The floor was found with this time step, and holds for shorter ones only roughly.
            evidence = evidence._replace(floor=evidence.floor - 2 * abs(search.result.dt_bias[0]))
            self.open(source, evidence.states)
        self.floor = max(self.floor, evidence.floor)
        # Only a phase that a population holds with ease can draw another's runs into it.
        holds = not {"collapse", "bias"} & search.causes
        distinct = holds and are_distinct(evidence.slope, search.slope)
        slopes = (evidence.slope, search.slope) if distinct else None
        if evidence.states is not None:
            self.offer(source, evidence.floor, evidence.states, slopes)
        if self.leads(search) and search.met:
            self.undecided, self.out_of_reach = evidence.undecided, evidence.out_of_reach
            if evidence.near or evidence.undecided:
                self.open(source, evidence.states, slopes=slopes)

    def best(self) -> Search:
        """The highest; or of those that agree with it, the one that is known best."""
        held = [search for search in self._begun() if not search.strayed]
        top = max(held, key=lambda s: s.value - 2 * np.nan_to_num(s.stderr, posinf=np.inf))

        def agrees(search: Search) -> bool:
            return top.value <= search.ceiling and not are_distinct(search.slope, top.slope)

        alike = [search for search in held if search is top or agrees(search)]
        return min(alike, key=lambda search: (not search.met, search.stderr))

    def rival(self) -> Search | None:
        best = self.best()
        # Slopes near zero differ by their noise alone.
        unlike = (s for s in self._begun() if abs(s.slope - best.slope) > self.tolerance)
        sound = (s for s in unlike if s.met and are_distinct(s.slope, best.slope))
        return max(sound, key=lambda search: search.value, default=None)

    def _budget_needed(self) -> float | None:
        """About what budget would meet the tolerance, if that is what the search lacked."""
        best = self.best()
        if best.met or not 0 < best.wanted_cost < np.inf:
            return None
        return advised_budget(best.widening * (self.budget + best.wanted_cost))

    def answer(self, interrupted: bool = False) -> Result:
        best, rival, searches = self.best(), self.rival(), self.searches.values()
        result = best.result
        unresolved = [s for s in self._begun() if not (s.met or s.strayed) and s is not best]
        higher = [s for s in unresolved if s.reach > best.value + self.tolerance]
        close = any(are_distinct(s.slope, best.slope) for s in higher)
        close |= self.out_of_reach or best.may_separate or (self.undecided and not rival)
        floor = max([self.floor, *(s.floor for s in searches if s.floor > best.ceiling)])
        cut_short = interrupted and not self.is_settled
        starved = not (best.met or cut_short)
        verdicts = {"budget": starved, "transition": close, "interrupted": cut_short}
        result = result._with_evidence(np.array([floor]), **jax.tree.map(np.atleast_1d, verdicts))
        settings = result.settings | {"budget_needed": self._budget_needed() if starved else None}
        result = dataclasses.replace(result, settings=settings)
        if interrupted:  # An unfinished run has kept no population, and the points must be alike.
            result = dataclasses.replace(result, population=None, weights=None, potentials=None)
        if best.guided and not best.guide_is_exact:
            least = np.maximum(result.stderr, _LEAST_GUIDED_ERROR * self.tolerance)
            result = dataclasses.replace(result, stderr=least)
        if result.dt_bias is not None and np.isfinite(result.dt_bias).all():
            whole = np.hypot(result.stderr, result.dt_bias)
            causes = flags.without(result.causes, {"timestep"})
            result = dataclasses.replace(result, stderr=whole, causes=causes)
        none = {
            "value": np.array([-np.inf]),
            "stderr": np.zeros(1),
            "mean": np.zeros_like(result.mean),
        }
        second = {name: getattr(rival.result, name) for name in none} if rival else none
        jumps, times = sum(search.jumps for search in searches), result.times[None]
        return dataclasses.replace(_thinned(result), jumps=jumps, times=times, rival=second)


def _thinned(result: Result) -> Result:
    """The result with a kept population of equal weights, and of a size that all k share."""
    if result.weights is None:
        return result
    kept = jax.tree.map(lambda leaf: leaf[0], (result.population, result.potentials))
    kept = evenly_weighted(kept, np.nan_to_num(result.weights[0]), KEPT_STATES)
    population, potentials = jax.tree.map(lambda leaf: leaf[None], kept)
    weights = np.ones_like(potentials)
    return dataclasses.replace(
        result, population=population, weights=weights, potentials=potentials
    )


def side_by_side(parts: list[Result], shape: tuple[int, ...], **settings: object) -> Result:
    """One result from those of searches, in their order. Each has a single axis."""
    for name in parts[0].settings.keys() & _OWN_SETTINGS:
        each = (np.broadcast_to(np.array(x.settings[name], object), x.value.shape) for x in parts)
        settings[name] = np.concatenate(list(each)).reshape(shape).tolist()
    places = np.split(np.arange(math.prod(shape)), len(parts))
    return merge(parts, places, shape, settings=parts[0].settings | settings)


def follow_along_k(points: list[Phases], request: Request) -> bool:
    """Take each phase to the k where it may be higher, or nearly. Whether any was taken."""
    if len(points) < 2:
        return False
    answers, tilts = [phases.answer() for phases in points], request.tilts
    result = across_k(side_by_side(answers, (len(points),)))
    best, means = [phases.best() for phases in points], result.mean.reshape(tilts.shape)
    for point in np.flatnonzero(flags.has(result.causes, "trapped")):
        tangents = result.value + np.sum((tilts[point] - tilts) * means, axis=1)
        source = np.argmax(np.where(result.reliable, tangents, -np.inf))
        if result.reliable[source] and (name := f"k {source}") not in points[point].searches:
            points[point].offer(name, result._floor[point], best[source].final_states)
    order = np.argsort(tilts[:, 0], kind="stable")
    for kink in np.flatnonzero(result.rate_function().hull):
        for source, point in (order[kink : kink + 2], order[kink : kink + 2][::-1]):
            slopes = float(tilts[point] @ means[source]), best[point].slope
            tangent = result.value[source] + (tilts[point] - tilts[source]) @ means[source]
            near = is_near(min(tangent - result.value[point], 0), *slopes)
            if near and result.reliable[source] and points[point].rival() is None:
                points[point].open(f"k {source}", best[source].final_states, slopes=slopes)
    return any(phases.active() for phases in points)
