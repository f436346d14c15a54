"""Choosing clones, time, burn-in and a guide to meet a tolerance."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxclone.api.tolerance_search import Search
from jaxclone.base import checks, streams
from jaxclone.base.devices import default_devices
from jaxclone.base.pytrees import take
from jaxclone.native.choice import is_fast_lattice, lacks, runs_natively
from jaxclone.processes.chain import MarkovChain
from jaxclone.results.scgf import Result, merge
from jaxclone.runtime.plan import Options
from jaxclone.runtime.problems import guiding
from jaxclone.runtime.request import Request
from jaxclone.runtime.run import execute
from jaxclone.statistics.summary import Run
from jaxclone.training import learn_guide
from jaxclone.training.exact_guide import exact_guide
from jaxclone.training.scouting import scout, scouting_jumps
from jaxclone.training.time_scale import TimeScale

_DEFAULT_BUDGET = 2e9
_FIRST_CLONES = 256
_MOST_ROUNDS = 12
#: What training a guide takes from the budget, in guided jumps.
_TRAINING_JUMPS = 2e7
#: With its fits and compilations, it takes about this many times as long as those jumps.
_TRAINING_OVERHEAD = 5
#: On a CPU, about this many unguided jumps take as long as compiling for other clones.
_COMPILING_JUMPS = 3e8
#: Training ends when the potential's spread is below this many tolerances.
_ENOUGH = 2
#: A smaller lattice has no barriers that the runs themselves would not cross.
_LEAST_SCOUTED_SITES = 16


def meet_tolerance(request: Request, options: Options, tolerance: Any, budget: Any) -> Result:
    tolerance = checks.positive("tolerance", tolerance)
    budget = _DEFAULT_BUDGET if budget is None else float(checks.positive("budget", budget))
    for name in ("checkpoint", "burn_in", "keep_population"):
        if getattr(options, name):
            raise ValueError(
                f"{name}={getattr(options, name)!r} needs one run with fixed settings, and "
                "tolerance makes several; leave one of them out."
            )
    searches = _Searches(request, options, tolerance, budget)
    searches.try_exact_guide()
    for number in range(_MOST_ROUNDS):
        for members in searches.alike():
            searches.run(members)
        if number == 0:
            searches.scout()
        searches.consider_guide()
        for search in searches.active():
            search.fit_budget()
    seed = np.asarray(streams.seed_of(options.key)).tolist()
    return _merged(searches.all, request, tolerance=float(tolerance), budget=budget, seed=seed)


class _Searches:
    """One ``Search`` for each k, and the work that they share."""

    def __init__(self, request: Request, options: Options, tolerance: float, budget: float):
        self.request, self.options, self.tolerance = request, options, tolerance
        model, self.discrete = request.model, isinstance(request.model, MarkovChain)
        self.replicas = checks.integer("replicas", options.replicas, 1)
        self.scale = scale = TimeScale.of(model)
        time, clones = max(400, 40 * scale.events) * scale.jump_time, _FIRST_CLONES
        time = time if options.time is None else checks.positive("time", options.time)
        clones = clones if options.clones is None else checks.integer("clones", options.clones, 2)
        if not self.discrete:
            time = min(time, budget / 4 / clones / self.replicas * scale.jump_time)
        self.all = [Search(point, budget, clones, time) for point in range(len(request.tilts))]
        self.first_time, self.runs, self.problem = time, itertools.count(), request.problem()
        self.fast = is_fast_lattice(self.problem, options.loop)
        native = runs_natively(self.problem, options.loop, options.engine)
        #: The cost of a guided jump, in unguided ones.
        self.slowdown = (8 if native else 20) if self.fast else 4
        self.compiling = _COMPILING_JUMPS * (default_devices()[0].platform == "cpu")
        self.may_learn = request.guide is None and model.has_moves and options.engine != "event"
        self.guides: dict[int, Any] = {}
        self.scouted: Any = None
        self.scouted_rows: dict[int, int] = {}

    def try_exact_guide(self) -> None:
        """It leaves no variance, but would make the averages of ``measure`` noisier."""
        if not self.may_learn or self.request.measure or not (guide := exact_guide(self.request)):
            return
        guided = self.problem.replace(guide=guiding(guide, self.request.tilts))
        if self.options.loop != "native" or not lacks(guided):
            self.may_learn = False
            for search in self.all:
                self.guides[search.point], search.guided = guide, True

    def active(self) -> list[Search]:
        return [search for search in self.all if not (search.met or search.over)]

    def alike(self) -> list[list[Search]]:
        """The active searches, with those together whose next runs are alike."""
        found: dict[Any, list[Search]] = {}
        for search in self.active():
            guide = id(self.guides[search.point]) if search.guided else None
            kind = guide, search.warm, search.clones, int(2 * np.log2(search.time))
            found.setdefault(kind, []).append(search)
        return list(found.values())

    def _options(self, **settings: Any) -> Options:
        """With a key that no other run has."""
        key = streams.child_seed(self.options.key, next(self.runs))
        return dataclasses.replace(self.options, key=key, **settings)

    def _part(self, members: list[Search], guide: Any = None) -> Request:
        tilts = self.request.tilts[[search.point for search in members]]
        return dataclasses.replace(self.request, shape=(len(tilts),), tilts=tilts, guide=guide)

    def run(self, members: list[Search]) -> None:
        first, time = members[0], min(search.time for search in members)
        time = max(5 * int(time / 5), 400) if self.discrete else time
        guide: Any = self.guides[first.point] if first.guided else self.request.guide
        asked = self._part(members, guide.warm_start() if first.warm else guide)
        merged = len(self.all) * self.replicas
        options = self._options(
            clones=first.clones, time=time, burn_in=None, merged_populations=merged
        )
        plan, jumps = asked.plan(options), np.zeros(len(members), int)

        def finish(run: Run) -> Result:
            jumps[:] = run.recording.counts[:, 0].reshape(-1, plan.replicas).sum(axis=1)
            return asked.summarise(plan, run)

        result = execute(plan, finish)
        for row, search in enumerate(members):
            search.time = time
            single = result.map_points(lambda x, row=row: x[row : row + 1], jumps=int(jumps[row]))
            search.review(single, self.tolerance, self.slowdown, self.compiling)

    def scout(self) -> None:
        """Look for a phase that runs from the model's start would miss, where that is cheap."""
        model: Any = self.request.model
        cheap = self.fast and model.sites >= _LEAST_SCOUTED_SITES
        if not (self.may_learn and cheap):
            return
        options = self._options(clones=_FIRST_CLONES)
        cost = _FIRST_CLONES * scouting_jumps(self.problem, options, self.scale)
        if members := [search for search in self.all if search.left > 10 * cost]:
            problem = self._part(members).problem().replace(measures={})
            self.scouted = scout(problem, options, self.scale)
            floors = self.scouted.growth.value - 6 * self.scouted.growth.stderr
            for row, search in enumerate(members):
                search.floor, search.left = floors[row], search.left - cost
                self.scouted_rows[search.point] = row

    def consider_guide(self) -> None:
        """Learn one for each k that is trapped, or whose next run would take longer."""
        training = _TRAINING_JUMPS * self.slowdown

        def needs_one(search: Search) -> bool:
            slow = search.cost > min(_TRAINING_OVERHEAD * training, search.left / 2)
            affordable = search.point not in self.guides and search.left > 1.2 * training
            return self.may_learn and affordable and (search.trapped or slow)

        if not (hard := list(filter(needs_one, self.active()))):
            return
        asked, scouted = dataclasses.replace(self._part(hard), measure=None), None
        if None not in (rows := [self.scouted_rows.get(search.point) for search in hard]):
            scouted = take(self.scouted, rows).with_clones(learn_guide.CLONES)
        options = self._options(clones=learn_guide.CLONES)
        method = learn_guide.read_method()._replace(enough=_ENOUGH * self.tolerance)
        guide: Any = learn_guide.learn(asked, options, None, method, self.scale, scouted)
        floors = guide.phase.floor
        for search, helps, gain, floor in zip(hard, guide.helps, guide.gain, floors, strict=True):
            self.guides[search.point], search.floor = guide, floor
            search.left -= training
            if (helps and gain > self.slowdown) or search.result.value[0] < floor:
                search.take_guide(self.slowdown, learn_guide.CLONES, self.first_time)


def _merged(searches: list[Search], request: Request, **settings: Any) -> Result:
    parts = []
    for search in searches:
        result = search.result
        names = result.causes[0].split()
        if not search.met:
            names = list(dict.fromkeys(["budget", *["trapped"] * search.trapped, *names]))
        causes = np.array([" ".join(names)])
        changes: Any = {"causes": causes, "jumps": search.jumps, "times": result.times[None]}
        parts.append(dataclasses.replace(result, **changes))
    for name in ("clones", "time", "burn_in", "guided", "warm_start"):
        each = [part.settings[name] for part in parts]
        settings[name] = np.reshape(each, request.shape).tolist()
    places = [np.array([search.point]) for search in searches]
    return merge(parts, places, request.shape, settings=parts[0].settings | settings)
