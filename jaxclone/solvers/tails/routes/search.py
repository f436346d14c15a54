"""Looking for routes to the levels, and steering by them.

A model with few states is solved, which finds all its routes. Any other is searched for other
phases, and lumped around one that is found.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxclone.diagnostics.self_check import has_scgf
from jaxclone.solvers.tails.ensembles import Ensembles, Event
from jaxclone.solvers.tails.routes import lumps, odds
from jaxclone.solvers.tails.routes.phases import Rival, phases_at
from jaxclone.solvers.tails.routes.steered import STEPS, Route, Steering
from jaxclone.solvers.tails.tilts import Pilot, TiltSearch


class Proposal(NamedTuple):
    steering: Steering
    cost: float  # of one clone
    is_exact: bool  # whether its odds are those of the model itself


class RouteSearch:
    """The routes to some events, each of which is known by its place among all that were asked."""

    def __init__(self, ensembles: Ensembles, tilts: TiltSearch, events: dict[int, Event]):
        self._ensembles, self._tilts, self._events = ensembles, tilts, events
        self._model, self._time = ensembles.request.started_model, float(ensembles.options.time)
        self._observable = ensembles.request.observables[0]
        self._applies = bool(events) and has_scgf(ensembles.request.problem())
        self.can_steer = self._applies and self._model.has_moves

    def _pilot(self, place: int) -> Pilot:
        """The one that suits the event, or else the one that came closest."""
        event = self._events[place]
        sound = [pilot for pilot in self._tilts.along(event) if pilot.totals.size]
        return min(sound or self._tilts.pilots[:1], key=lambda pilot: abs(pilot.gap(event)))

    @functools.cached_property
    def _whole(self) -> lumps.Lumped | None:
        return lumps.whole(self._model, self._observable) if self.can_steer else None

    def by_solving(self) -> dict[int, Proposal]:
        """Steering from the model's own odds, if it is small enough."""
        return self._proposals(self._whole, list(self._events), True) if self._whole else {}

    def by_lumping(self, rivals: dict[int, Rival]) -> dict[int, Proposal]:
        """Steering that knows the way to the phase in which those states lie."""
        found: dict[int, Proposal] = {}
        for sign in (1, -1) if self.can_steer and not self._whole else ():
            if places := [place for place in rivals if self._events[place].sign == sign]:
                furthest = max(places, key=lambda place: self._events[place].bound)
                if lumped := lumps.around(self._model, self._observable, rivals[furthest].states):
                    found |= self._proposals(lumped, places, False)
        return found

    def _proposals(
        self, lumped: lumps.Lumped, places: list[int], is_whole: bool
    ) -> dict[int, Proposal]:
        graph, untilted, found = lumped.graph, self._tilts.pilots[0], {}
        for sign in {self._events[place].sign for place in places}:
            own = [place for place in places if self._events[place].sign == sign]
            bounds = np.array([self._events[place].bound for place in own])
            signed = graph._replace(g=sign * graph.g, h=sign * graph.h)
            solved = odds.solve(
                signed,
                self._model.timeline,
                self._time,
                bounds,
                abs(untilted.mean) + 4 * untilted.spread,
            )
            if solved is None:
                continue
            route = Route(sign, lumped.rows, solved.odds, lumped.start)
            for place, lead, chance in zip(own, solved.leads, solved.chances, strict=True):
                ticks = self._pilot(place).jumps + len(solved.odds.spans)
                if chance > odds.SMALLEST:
                    steering = Steering(route, lead, math.ceil(1.2 * ticks / STEPS))
                    cost = max(ticks, STEPS) * lumped.cost
                    found[place] = Proposal(steering, cost, is_whole and solved.is_exact)
        return found

    def rivals(self, places: list[int], hard: set[int]) -> dict[int, Rival]:
        """For those events that have one, a phase that grows faster at their tilt.

        For one that tilted clones find ``hard``, their own phase will do, to show them the way in.
        """
        tilts = {place: self._pilot(place).tilt for place in places if self._applies}
        distinct = np.array(sorted(set(tilts.values()) - {0.0}))
        if not distinct.size:
            return {}
        most_jumps = 100 * max(self._pilot(place).jumps for place in places) + 1e4
        found = dict(
            zip(
                distinct.tolist(),
                phases_at(self._ensembles, self._tilts.clones, distinct, most_jumps),
                strict=True,
            )
        )
        return {
            place: rival
            for place, tilt in tilts.items()
            if (rival := found.get(tilt)) and (rival.is_higher or place in hard)
        }
