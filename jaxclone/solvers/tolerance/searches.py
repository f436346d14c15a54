"""Choosing clones, time, burn-in and a guide to meet a tolerance."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import concatenated, take
from jaxclone.diagnostics.self_check import SelfCheck, across_k, has_scgf
from jaxclone.guides.guide import PHASE_STATES
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.states import evenly_weighted
from jaxclone.results.scgf import Result
from jaxclone.run.batch import Batch
from jaxclone.run.plan import Options, Plan, free_lanes, read_budget
from jaxclone.run.problems import Problems, guiding
from jaxclone.run.request import Request
from jaxclone.run.sampler import GrowthRate
from jaxclone.simulate.native.choice import is_fast_lattice, lacks, runs_natively
from jaxclone.solvers.tolerance.batches import FIRST_CLONES, alike, together, widening
from jaxclone.solvers.tolerance.phases import Phases, follow_along_k, merged
from jaxclone.solvers.tolerance.search import Search
from jaxclone.solvers.training import learn_guide
from jaxclone.solvers.training.exact_guide import exact_guide
from jaxclone.solvers.training.family_choice import for_holding_a_phase
from jaxclone.solvers.training.scouting import Scouted, scout, scouting_jumps
from jaxclone.solvers.training.time_scale import TimeScale

#: A probe is sized for a run of at least this many jumps for each clone.
_PROBED_JUMPS = 2e4
#: What training a guide takes from the budget, in guided jumps.
_TRAINING_JUMPS = 2e7
#: With its fits and compilations, it takes about this many times as long as those jumps.
_TRAINING_OVERHEAD = 5
#: About this many unguided jumps take as long as compiling a program for other clones.
_COMPILING_JUMPS = 3e8
#: Training ends when the potential's spread is below this many tolerances.
_ENOUGH = 2
_MOST_SOLVED_STATES = 100_000
#: A smaller lattice has no barriers that the runs themselves would not cross.
_LEAST_SCOUTED_SITES = 16


def meet_tolerance(
    request: Request,
    options: Options,
    tolerance: Any,
    budget: Any,
    self_check: bool,
    kind: Any = None,
) -> Result:
    """``kind`` makes a subclass of ``Searches``."""
    tolerance = checks.positive("tolerance", tolerance)
    for name in ("checkpoint", "burn_in"):
        if getattr(options, name):
            raise ValueError(
                f"{name}={getattr(options, name)!r} needs one run with fixed settings, and "
                "tolerance makes several; leave one of them out."
            )
    searches = (kind or Searches)(request, options, tolerance, budget, self_check)
    searches.try_exact_guide()
    for number in itertools.count():
        for members in searches.next_runs():
            searches.run(members)
        if number == 0:
            searches.scout()
        searches.consider_guide()
        for phases in searches.all:
            phases.fit_budget()
        if not searches.active() and not (searches.check and follow_along_k(searches.all, request)):
            break
    seed = np.asarray(streams.seed_of(options.key)).tolist()
    asked = {"tolerance": float(tolerance), "budget": searches.budget, "seed": seed}
    result = merged(searches.all, request, **asked)
    return across_k(result) if searches.check else result


class Searches:
    """The ``Phases`` of each k, and the work that they share."""

    def __init__(
        self, request: Request, options: Options, tolerance: float, budget: Any, self_check: bool
    ):
        self.request, self.options, self.tolerance = request, options, tolerance
        model, self.discrete = request.model, isinstance(request.model, MarkovChain)
        self.replicas = checks.integer("replicas", options.replicas, 1)
        self.scale = scale = TimeScale.of(request.started_model)
        time = max(400, 40 * scale.events) * scale.jump_time
        time = time if options.time is None else checks.positive("time", options.time)
        points, self.lanes = range(len(request.tilts)), free_lanes(model, options)
        # Lanes that would be idle raise the default budget, and a budget that is given limits them.
        own, usual = read_budget(budget, model), read_budget(None, model)
        room = 1 if options.clones is not None else np.inf if budget is None else own / usual
        self.widening = wider = widening(self.lanes, len(points) * self.replicas, room)
        self.budget = own * (wider if budget is None else 1)
        clones = wider * FIRST_CLONES if options.clones is None else options.clones
        self.first_clones = clones = checks.integer("clones", clones, 2)
        if not self.discrete:
            time = min(time, self.budget / 4 / clones / self.replicas * scale.jump_time)
        firsts = (Search(x, self.budget / wider, clones, time, widening=wider) for x in points)
        self.all = [Phases(search, tolerance) for search in firsts]
        #: On an accelerator, the points for which a batch of each number of clones has room.
        self.widths: dict[int, int] = {}
        self.first_time, self.runs, self.problem = time, itertools.count(), request.problem()
        self.fast = is_fast_lattice(self.problem, options.loop)
        native = runs_natively(self.problem, options.loop, options.engine)
        #: The cost of a guided jump, in unguided ones.
        self.slowdown = (8 if native else 20) if self.fast else 4
        self.training = _TRAINING_JUMPS * self.slowdown
        if native and not self.fast:
            # A learned guide takes a network off the native loop.
            self.slowdown, self.training = 100, _TRAINING_JUMPS * 20
        self.may_learn = request.guide is None and model.has_moves and options.engine != "event"
        self.may_learn &= not self.problem.timed
        self.checks = self_check and has_scgf(Problems(self.problem))
        self.solvable: Any = not isinstance(model, Lattice) and not request.measure
        self.check: SelfCheck | None = None

    def try_exact_guide(self) -> None:
        """It leaves no variance, but would make the averages of ``measure`` noisier."""
        listed = self.may_learn and self.request.model.has_moves
        if not listed or self.request.measure or not (guide := exact_guide(self.request)):
            return
        guided = self.problem.replace(guide=guiding(guide, self.request.tilts))
        if self.options.loop != "native" or not lacks(guided):
            self.may_learn = self.checks = False
            for search in self.active():
                search.guide, search.exact = guide, True
                # The value is exact from any start, but the mean needs the right phase.
                if self.request.starts is None:
                    search.start = take(guide.phase.states, search.point)

    def active(self) -> list[Search]:
        return [search for phases in self.all for search in phases.active()]

    def next_runs(self) -> list[list[Search]]:
        """The active searches, by the runs that they share."""
        return (together if self.lanes else alike)(self.active())

    def _width(self, members: list[Search]) -> int:
        """On an accelerator a batch keeps its shape, and so its program, as searches end."""
        if not self.lanes:
            return 0
        clones = members[0].clones
        as_at_first = len(self.all) * min(self.first_clones, clones) // clones
        self.widths[clones] = max(self.widths.get(clones, as_at_first), len(members))
        return self.widths[clones] * self.replicas

    def _options(self, **settings: Any) -> Options:
        """With a key that no other run has."""
        key = streams.child_seed(self.options.key, next(self.runs))
        return dataclasses.replace(self.options, key=key, **settings)

    def _part(self, members: list[Search], **changes: Any) -> Request:
        return dataclasses.replace(self.request.part([each.point for each in members]), **changes)

    def _asked(self, members: list[Search]) -> Request:
        return self._part(members, guide=members[0].guide or self.request.guide)

    def run(self, members: list[Search]) -> None:
        first, time = members[0], min(search.time for search in members)
        time = max(5 * int(time / 5), 400) if self.discrete else time
        asked = self._asked(members)
        shape = {"merged_populations": len(self.all) * self.replicas, "width": self._width(members)}
        plan = asked.plan(self._options(clones=first.clones, time=time, burn_in=None, **shape))
        meanwhile = None
        if self.checks and self.check is None:
            # The first run is of all the points, in their order.
            longest = max(time, _PROBED_JUMPS * self.scale.jump_time)
            self.check = SelfCheck(plan, longest, thorough=True)
            meanwhile = self.check.prepare
        observed = self.checks or self.may_learn or first.start is not None
        observer = functools.partial(_observe, plan, members) if observed else None
        self._review(members, asked, plan, *asked.run_and_count(plan, observer, meanwhile))

    def _review(
        self, members: list[Search], asked: Request, plan: Plan, result: Result, jumps: np.ndarray
    ) -> None:
        for row, search in enumerate(members):
            search.time = plan.time
            single = result.map_points(lambda x, row=row: x[row : row + 1], jumps=int(jumps[row]))
            warm = single.settings["warm_start"] or search.start is not None
            single = dataclasses.replace(single, settings=single.settings | {"warm_start": warm})
            slowdown = min(self.slowdown, 20) if search.exact else self.slowdown
            search.review(single, self.tolerance, slowdown, _COMPILING_JUMPS)
        if check := self.check:
            # Probes wait for an estimate that is good, or that is about to cost a training.
            due = np.array(
                [not (s.probed or s.exact) and (s.met or self._needs_guide(s)) for s in members]
            )
            due &= [self.all[search.point].leads(search) for search in members]
            sizes = np.maximum(jumps, _PROBED_JUMPS * plan.clones * plan.replicas)
            found = check.examine(plan, [search.point for search in members], result, sizes, due)
            for search, evidence, probed in zip(members, found, due, strict=True):
                search.probed |= probed
                self.all[search.point].weigh(search, evidence)

    def scout(self) -> None:
        """Look for a phase that lies beyond a weaker or a stronger tilt, where that is cheap."""
        model: Any = self.request.model
        cheap = self.fast and model.sites >= _LEAST_SCOUTED_SITES
        if not (self.may_learn and cheap):
            return
        options = self._options(clones=FIRST_CLONES)
        cost = FIRST_CLONES * scouting_jumps(self.problem, options, self.scale)
        firsts = (phases.first for phases in self.all)
        if members := [search for search in firsts if search.left > 10 * cost]:
            found = scout(self._part(members, measure=None).problem(), options, self.scale)
            floors = found.growth.value - 6 * found.growth.stderr - 2 / found.growth.time
            kept = np.arange(PHASE_STATES) * FIRST_CLONES // PHASE_STATES
            for row, search in enumerate(members):
                search.left, search.states = search.left - cost, take(found.states, (row, kept))
                self.all[search.point].offer("scouted", floors[row] - self.tolerance, search.states)

    def _needs_guide(self, search: Search) -> bool:
        """If it is trapped, or if its next run would take longer than the training."""
        training = self.training
        if not self.may_learn or search.result is None or search.trained is not None:
            return False
        slow = search.cost > min(_TRAINING_OVERHEAD * training, search.left / 2)
        slow |= search.at_edge
        if search.lengthened and not (search.strayed or search.at_edge):
            return False
        slow &= self.all[search.point].leads(search)
        return search.left > 1.2 * training and (search.trapped or slow)

    def consider_guide(self) -> None:
        for phases in self.all:
            phases.share_budget()
        # A guide has room for one phase at each k.
        while hard := {s.point: s for s in filter(self._needs_guide, self.active())}:
            if not self._solve(list(hard.values())):
                self._train(list(hard.values()))

    def _solve(self, hard: list[Search]) -> bool:
        """Off a lattice, diagonalising many more states still beats a guide that is learned."""
        if self.solvable:
            self.solvable = guide = exact_guide(self._part(hard), _MOST_SOLVED_STATES)
        for row, search in enumerate(hard if self.solvable else []):
            search.start = search.trained = take(guide.phase.states, row)
            search.guide, search.comparable, search.exact = guide, False, True
            search.clones, search.time = self.widening * FIRST_CLONES, self.first_time
        return bool(self.solvable)

    def _train(self, hard: list[Search]) -> None:
        options = self._options(clones=learn_guide.CLONES)
        method = learn_guide.read_method()._replace(enough=_ENOUGH * self.tolerance)
        asked, scouted = self._part(hard, measure=None), concatenated(map(_as_scouted, hard))
        held = any(search.trapped and search.slopes is not None for search in hard)
        family = for_holding_a_phase(asked.model) if held else None
        guide: Any = learn_guide.learn(asked, options, family, method, self.scale, scouted)
        phase, guide.phase, helps = guide.phase, None, guide.helps
        guide.helps = helps | [search.trapped for search in hard]
        for row, search in enumerate(hard):
            search.left -= self.training
            search.trained = take(phase.states, row)
            pays = guide.gain[row] > self.slowdown or search.value < phase.floor[row]
            if search.trapped or (helps[row] and (pays or search.at_edge)):
                clones = max(learn_guide.CLONES, self.widening * FIRST_CLONES)
                search.take_guide(guide, self.slowdown, clones, self.first_time)
            # A floor that was found with a longer time step need not hold.
            if helps[row] and not search.dt:
                search.floor = max(search.floor, phase.floor[row] - self.tolerance)


def _observe(plan: Plan, members: list[Search], batch: Batch, stop: float) -> Batch:
    """Put each population in its phase at the start, and keep some of its states at the end."""
    searches = [members[member // plan.replicas] for member in batch.members]
    starts = {row: each.start for row, each in enumerate(searches) if each.start is not None}
    if stop == 0 and starts:
        return _started(plan, batch, starts)
    if stop == plan.time:
        states = evenly_weighted(*batch.sample(plan), PHASE_STATES)
        for row in np.flatnonzero(batch.members % plan.replicas == 0):
            searches[row].states = take(states, row)
    return batch


def _started(plan: Plan, batch: Batch, starts: dict[int, Any]) -> Batch:
    """Unlike ``start=``, this needs no new program."""
    batch = batch.restarted(plan, starts)
    if not plan.guided:
        return batch
    # Equal weights stand for the law 1 / r on those states, whose mass the normaliser leaves out.
    population: Any = batch.population
    growth, mass = fetch(population.growth).copy(), batch.look(plan, states=False).log_end_factor
    growth[list(starts), 0] = -mass[list(starts)]
    growth = plan.placement.put(growth, plan.placement.by_population)
    return dataclasses.replace(batch, population=population._replace(growth=growth))


def _as_scouted(search: Search) -> Scouted:
    """Where to train, and the plain growth to compare with, as for one point."""
    result = search.result
    states = search.start if search.trapped and search.start is not None else search.states
    noise = -2 * result.bias * result.settings["clones"] / learn_guide.CLONES
    time = np.array([float(result.settings["time"])])
    jump_rate = result.jumps / result.settings["clones"] / result.settings["replicas"] / time
    growth = GrowthRate(result.value, result.stderr, noise, time, jump_rate)
    return Scouted(take(states, np.arange(learn_guide.CLONES)[None] % PHASE_STATES), growth)
