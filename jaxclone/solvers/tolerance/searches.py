"""Choosing clones, time, burn-in, time step and guide to meet a tolerance."""

import dataclasses
import itertools
import operator
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import concatenated, take
from jaxclone.diagnostics.domain import Domain
from jaxclone.diagnostics.self_check import SelfCheck, across_k
from jaxclone.diagnostics.time_step import step_order
from jaxclone.guides.guide import PHASE_STATES, Guide
from jaxclone.results.scgf import Result
from jaxclone.run.batch import Batch, collect
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan
from jaxclone.run.request import Request
from jaxclone.run.sampler import GrowthRate, final_states
from jaxclone.run.sizing import Size, free_lanes, read_budget
from jaxclone.simulate.kinds.interface import kind_of, time_step_of
from jaxclone.simulate.problems import Problems, guiding
from jaxclone.simulate.support import has_cheap_jumps, lacks, runs_natively
from jaxclone.simulate.survey.definition import patterns_for
from jaxclone.solvers.pipeline import Outcome, estimate
from jaxclone.solvers.tolerance.batches import FIRST_CLONES, alike, together, widening
from jaxclone.solvers.tolerance.long_waves import instability, is_a_closed_gas
from jaxclone.solvers.tolerance.phases import Phases, follow_along_k, side_by_side
from jaxclone.solvers.tolerance.search import Search
from jaxclone.solvers.training import learn_guide
from jaxclone.solvers.training.exact_guide import exact_guide
from jaxclone.solvers.training.scouting import Scouted, scout, scouting_jumps

#: A probe is sized for a run of at least this many jumps for each clone.
_PROBED_JUMPS = 2e4
#: What training a guide takes from the budget, in guided jumps.
_TRAINING_JUMPS = 2e7
#: With its fits and compilations, it takes about this many times as long as those jumps.
_TRAINING_OVERHEAD = 5
#: A training is begun only with this many times its cost in hand.
_SPARE = 1.2
#: About this many unguided jumps take as long as compiling a program for other clones.
_COMPILING_JUMPS = 3e8
#: Training ends when the potential's spread is below this many tolerances.
_ENOUGH = 2
_MOST_SOLVED_STATES = 100_000
#: A smaller lattice has no barriers that the runs themselves would not cross.
_LEAST_SCOUTED_SITES = 16
#: The cost of a guided jump in unguided ones: on a lattice's native loop and in its array program;
#: where the guide takes a network or a matrix off the native loop; and for any other model.
_SLOWER_NATIVE, _SLOWER_ARRAYS, _SLOWER_OFF_NATIVE, _SLOWER_ELSEWHERE = 8, 20, 100, 4


class Wishes(NamedTuple):
    """What the user asked for, beside the options of the runs."""

    tolerance: float
    budget: float | None
    clones: int | None  # of the first run, and its time
    time: float | None
    self_check: bool


class Searches:
    """The ``Phases`` of each k, and the work that they share."""

    def __init__(self, request: Request, options: Options, wishes: Wishes, edge: np.ndarray):
        """``edge`` marks the points that are close to where the SCGF turns infinite."""
        self.request, self.options, self.tolerance = request, options, wishes.tolerance
        model, problems, self.edge = request.model, Problems(request.problem()), edge
        self.problem = problems.problem(0)
        self.guides, self.replicas = (
            kind_of(model).guides,
            checks.integer("replicas", options.replicas, 1),
        )
        self.scale = scale = kind_of(model).time_scale(request.started_model)
        time = max(400, 40 * scale.events) * scale.jump_time
        time = time if wishes.time is None else checks.positive("time", wishes.time)
        points, self.lanes = range(len(request.tilts)), free_lanes(model, options)
        # Lanes that would be idle raise the default budget, and a budget that is given limits them.
        own, usual = read_budget(wishes.budget, model), read_budget(None, model)
        room = 1 if wishes.clones is not None else np.inf if wishes.budget is None else own / usual
        self.widening = wider = widening(self.lanes, len(points) * self.replicas, room)
        self.budget = own * (wider if wishes.budget is None else 1)
        clones = wider * FIRST_CLONES if wishes.clones is None else wishes.clones
        clones = checks.integer("clones", clones, 2)
        if not model.timeline.discrete:
            time = min(time, self.budget / 4 / clones / self.replicas * scale.jump_time)
        self.first_size = Size(clones, time, dt=time_step_of(model))
        firsts = (Search(point, self.budget / wider, self.first_size, wider) for point in points)
        self.all = [Phases(search, self.tolerance) for search in firsts]
        #: On an accelerator, the points for which a batch of each number of clones has room.
        self.widths: dict[int, int] = {}
        self.runs, self.step_order = itertools.count(), step_order(problems)
        self.cheap_jumps = has_cheap_jumps(self.problem, options.loop)
        native = runs_natively(self.problem, options.loop, options.engine)
        if self.cheap_jumps:
            self.slowdown = _SLOWER_NATIVE if native else _SLOWER_ARRAYS
        else:
            self.slowdown = _SLOWER_OFF_NATIVE if native else _SLOWER_ELSEWHERE
        self.training_cost = _TRAINING_JUMPS * min(self.slowdown, _SLOWER_ARRAYS)
        self.may_learn = request.guide is None and self.guides.worth_learning(model)
        self.may_learn &= options.engine != "event" and not self.problem.time_dependent
        self.may_solve = self.guides.prefers_tables and not request.measure
        self.wants_check = wishes.self_check
        self.check: SelfCheck | None = None
        self.running = [phases.first for phases in self.all]

    def to_the_end(self) -> None:
        self._try_exact_guide()
        for number in itertools.count():
            for members in (together if self.lanes else alike)(self._active()):
                self._run(members)
            if number == 0:
                self._scout()
            self._consider_guides()
            for phases in self.all:
                phases.fit_budget()
                phases.settle()
            if not (self._active() or (self.check and follow_along_k(self.all, self.request))):
                return

    def answer(self, interrupted: bool = False) -> Result:
        seed = np.asarray(streams.seed_of(self.options.key)).tolist()
        asked = {"tolerance": float(self.tolerance), "budget": self.budget, "seed": seed}
        parts = [phases.answer(interrupted) for phases in self.all]
        result = side_by_side(parts, self.request.shape, **asked)
        return across_k(result) if self.check else result

    def so_far(self, partial: object) -> Result:
        """The answer after Ctrl-C, given what the run or the training in hand had found."""
        if not isinstance(partial, Result) and not self.all[-1].first.runs:
            asked, plan = self._planned(self.running)
            partial = asked.summarise(plan, collect(Batch.all_of(plan)))
        if not isinstance(partial, Result):
            return self.answer(interrupted=True)
        for row, search in enumerate(self.running):
            single = _point_of(partial, row, search, partial.jumps // len(self.running))
            if search.size.dt and single.dt_bias is None:
                unknown = np.array([np.nan])
                single = dataclasses.replace(single, dt_bias=unknown, dt_bias_stderr=unknown)
            search.take_unfinished(single)
        return self.answer(interrupted=True)

    def reached(self) -> str:
        """How far the search has come, for the progress bar."""
        if not (begun := [phases.best() for phases in self.all if phases.first.runs]):
            return f"tolerance {self.tolerance:.2g}"
        met = f", {sum(x.met for x in begun)} of {len(self.all)} k met" * (len(self.all) > 1)
        return f"error {max(x.error for x in begun):.2g}, tolerance {self.tolerance:.2g}{met}"

    def _begin(self, stage: str) -> None:
        if self.options.stages:
            self.options.stages.begin(stage, self.reached())

    def _try_exact_guide(self) -> None:
        """Use the exact guide of a small model.

        It leaves no variance, but makes ``measure`` noisier.
        """
        listed = self.may_learn and self.request.model.has_moves and not self.request.measure
        if not listed or not (guide := exact_guide(self.request)):
            return
        guided = self.problem.replace(guide=guiding(guide, self.request.tilts))
        if self.options.loop != "native" or not lacks(guided):
            self.may_learn = self.wants_check = False
            for search in self._active():
                own_start = self.request.starts is not None
                search.take_exact_guide(
                    guide, None if own_start else guide._states_at(search.point)
                )

    def _active(self) -> list[Search]:
        return [search for phases in self.all for search in phases.active()]

    def _width(self, members: list[Search]) -> int:
        """On an accelerator a batch keeps its shape, and so its program, as searches end."""
        if not self.lanes:
            return 0
        clones = members[0].size.clones
        as_at_first = len(self.all) * min(self.first_size.clones, clones) // clones
        self.widths[clones] = max(self.widths.get(clones, as_at_first), len(members))
        return self.widths[clones] * self.replicas

    def _next_options(self, clones: int) -> Options:
        return dataclasses.replace(self.options.for_run(next(self.runs)), clones=clones)

    def _unmeasured(self, members: list[Search]) -> Request:
        """The request for just those searches, with no measures."""
        return dataclasses.replace(self.request.part([x.point for x in members]), measure=None)

    def _planned(self, members: list[Search]) -> tuple[Request, Plan]:
        first, points = members[0], [search.point for search in members]
        time = min(search.size.length for search in members)
        if self.request.model.timeline.discrete:
            time = max(5 * int(time / 5), 400)
        asked = self.request.part(points).with_time_step(first.size.dt)
        asked = dataclasses.replace(asked, guide=first.guide or asked.guide)
        options = dataclasses.replace(
            self._next_options(first.size.clones),
            time=time,
            burn_in=None,
            merged_populations=len(self.all) * self.replicas,
            width=self._width(members),
        )
        return asked, asked.plan(options)

    def _run(self, members: list[Search]) -> None:
        self.running, first = members, members[0]
        self._begin(f"run {first.runs + 1}, {first.size.clones} {'guided ' * first.guided}clones")
        (asked, plan), meanwhile = self._planned(members), None
        if self.wants_check:
            # The first run is of all the points, in their order.
            longest = max(plan.time, _PROBED_JUMPS * self.scale.jump_time)
            self.check, self.wants_check = SelfCheck.of(plan, longest, thorough=True), False
            meanwhile = self.check.prepare if self.check else None
        starts = {row: each.start for row, each in enumerate(members) if each.start is not None}
        reader = final_states(plan.time)
        needs_states = bool(self.check or self.may_learn)
        plan = dataclasses.replace(plan, starts=starts, reader=reader if needs_states else None)
        domain = Domain(np.zeros(len(members), bool), self.edge[[x.point for x in members]])
        self._review(members, estimate(asked, plan, domain, True, meanwhile))

    def _review(self, members: list[Search], outcome: Outcome) -> None:
        plan, run, result, jumps = outcome
        structure = jax.tree.structure(self.problem.state_shape())
        for row, search in enumerate(members):
            single, leaves = (
                _point_of(result, row, search, jumps[row]),
                run.notes[row * plan.replicas],
            )
            states = leaves and jax.tree.unflatten(structure, leaves)
            slowdown = min(self.slowdown, _SLOWER_ARRAYS if search.guide_is_exact else np.inf)
            search.review(single, states, self.tolerance, slowdown, _COMPILING_JUMPS)
            search.shorten_step(self.tolerance, self.step_order)
            self._look_at_long_waves(search, plan, row)
        if self.check:
            self._begin("checking for other phases")
            due = np.array(list(map(self._is_due_for_a_probe, members)))
            sizes = np.maximum(
                run.jumps(plan.replicas), _PROBED_JUMPS * plan.clones * plan.replicas
            )
            found = self.check.examine(plan, [each.point for each in members], result, sizes, due)
            for search, evidence, probed in zip(members, found, due, strict=True):
                if probed:
                    search.note_probe()
                self.all[search.point].weigh(search, evidence)

    def _look_at_long_waves(self, search: Search, plan: Plan, row: int) -> None:
        if not (self.check and self.may_learn and self.request.model.size >= _LEAST_SCOUTED_SITES):
            return
        table = patterns_for(plan.compiled.pattern_tables, plan.problems, row)
        if table and is_a_closed_gas(table) and self.all[search.point].leads(search):
            k = self.request.tilts[search.point]
            found = instability(table, k, search.final_states, self.tolerance)
            search.note_instability(found, _SPARE * self.training_cost)

    def _is_due_for_a_probe(self, search: Search) -> bool:
        """A probe waits for an estimate that is good, or that is about to cost a training."""
        if search.was_probed or search.guide_is_exact:
            return False
        return (search.met or self._needs_guide(search)) and self.all[search.point].leads(search)

    def _scout(self) -> None:
        """Look for a phase that lies beyond a weaker or a stronger tilt, where that is cheap."""
        large = self.request.model.size >= _LEAST_SCOUTED_SITES
        if not (self.may_learn and self.cheap_jumps and large):
            return
        options = self._next_options(FIRST_CLONES)
        cost = FIRST_CLONES * scouting_jumps(self.problem, options, self.scale)
        if members := [phases.first for phases in self.all if phases.first.budget > 10 * cost]:
            self._begin("scouting for other phases")
            states, growth = scout(self._unmeasured(members).problem(), options, self.scale)
            floors = growth.value - 6 * growth.stderr - 2 / growth.time - self.tolerance
            kept = np.arange(PHASE_STATES) * FIRST_CLONES // PHASE_STATES
            for row, search in enumerate(members):
                search.note_scouting(cost, take(states, (row, kept)))
                self.all[search.point].offer("scouted", floors[row], search.final_states)

    def _needs_guide(self, search: Search) -> bool:
        """Whether it is trapped, or its next run would take longer than the training."""
        if not self.may_learn or not search.runs:
            return False
        affordable = search.budget > _SPARE * self.training_cost
        if search.may_separate:
            return affordable
        if search.trained_states is not None and not search.has_outgrown_its_guide:
            return False
        at_edge = "edge" in search.causes
        if search.was_only_too_short and not (search.strayed or at_edge):
            return False
        slow = search.size.cost > min(_TRAINING_OVERHEAD * self.training_cost, search.budget / 2)
        slow = (slow or at_edge) and self.all[search.point].leads(search)
        return affordable and (search.trapped or slow)

    def _consider_guides(self) -> None:
        for phases in self.all:
            phases.share_budget()
        # A guide has room for one phase at each k.
        while hard := {each.point: each for each in filter(self._needs_guide, self._active())}:
            guide = next(iter(hard.values())).guide
            members = [search for search in hard.values() if search.guide is guide]
            if guide or not self._solve(members):
                self._train(members, guide)

    def _solve(self, hard: list[Search]) -> bool:
        """Off a lattice, diagonalising many more states still beats a guide that is learned."""
        guide = exact_guide(self._unmeasured(hard), _MOST_SOLVED_STATES) if self.may_solve else None
        self.may_solve = guide is not None
        if guide is not None:
            for row, search in enumerate(hard):
                search.take_exact_guide(guide, guide._states_at(row))
                search.resize(self.widening * FIRST_CLONES, self.first_size.length)
        return self.may_solve

    def _train(self, hard: list[Search], earlier: Guide | None) -> None:
        """Learn a guide, or improve on the ``earlier`` one that these searches have."""
        self._begin("learning a guide")
        options = self._next_options(learn_guide.CLONES)
        method = learn_guide.read_method()._replace(enough=_ENOUGH * self.tolerance)
        asked, scouted = self._unmeasured(hard), concatenated(map(_as_scouted, hard))
        held = any(search.trapped and search.slopes is not None for search in hard)
        family = self.guides.for_holding_a_phase(asked.model) if held else None
        learned, phase, gains, noises = learn_guide.learn(
            asked,
            options,
            earlier.family if earlier else family,
            method,
            self.scale,
            scouted,
            earlier,
        )
        trapped, helps = [search.trapped for search in hard], learned.helps
        guide = learned._with(phase=None, helps=helps | trapped)
        clones = max(learn_guide.CLONES, self.widening * FIRST_CLONES)
        for row, search in enumerate(hard):
            pays = gains[row] > self.slowdown or search.value < phase.floor[row]
            pays |= search.guided or search.may_separate
            floor = phase.floor[row] - self.tolerance if helps[row] else -np.inf
            search.note_training(self.training_cost, take(phase.states, row), floor)
            if trapped[row] or (helps[row] and (pays or "edge" in search.causes)):
                search.take_learned_guide(
                    guide, noises[row], self.slowdown, clones, self.first_size.length
                )


def _point_of(result: Result, row: int, search: Search, jumps: int) -> Result:
    """One search's part of the result of a run."""
    settings = result.settings | {
        "warm_start": result.settings["warm_start"] or search.start is not None
    }
    own = operator.itemgetter(slice(row, row + 1))
    return result.map_points(own, jumps=int(jumps), settings=settings)


def _as_scouted(search: Search) -> Scouted:
    """Where to train, and the plain growth to compare with, as for one point."""
    result, settings = search.result, search.result.settings
    states = search.start if search.trapped and search.start is not None else search.final_states
    noise = np.array([search.noise / learn_guide.CLONES])
    time = np.array([float(settings["time"])])
    jump_rate = result.jumps / settings["clones"] / settings["replicas"] / time
    growth = GrowthRate(result.value, result.stderr, noise, time, jump_rate)
    return Scouted(take(states, np.arange(learn_guide.CLONES)[None] % PHASE_STATES), growth)
