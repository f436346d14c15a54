"""Choosing clones, time, burn-in and a guide to meet a tolerance."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxclone.base import checks, streams
from jaxclone.drivers.cloning import Question
from jaxclone.drivers.learning import learn
from jaxclone.drivers.plan import Options
from jaxclone.drivers.scales import time_scale
from jaxclone.dynamics import dynamics_type
from jaxclone.dynamics.tallied import Tallied
from jaxclone.processes.chain import MarkovChain
from jaxclone.results.scgf import Result, merge

_DEFAULT_BUDGET = 2e9
_MOST_ROUNDS = 12
_MOST_CLONES = 2**16
#: About what training a guide costs, in guided jumps.
_TRAINING_JUMPS = 2e7


@dataclasses.dataclass
class _Search:
    """One k's way to its answer. Costs are in unguided jumps."""

    point: int
    left: float
    clones: int
    time: float
    jumps: int = 0
    result: Any = None
    guided: bool = False
    met: bool = False
    over: bool = False
    pace: float = 0.0  # the cost of one clone for one unit of time

    @property
    def cost(self) -> float:
        return self.pace * self.clones * self.time

    def review(self, result: Result, tolerance: float, slowdown: float) -> None:
        """Judge the latest run, and size the next."""
        value, stderr, bias, tau = (
            x[0] for x in (result.value, result.stderr, result.bias, result.correlation_time)
        )
        causes, earlier, self.result = set(result.causes[0].split()), self.result, result
        spent = result.jumps * (slowdown if self.guided else 1)
        self.jumps, self.left = self.jumps + result.jumps, self.left - spent
        # Steps cost something even where nothing jumps.
        self.pace = max(spent, 64 * self.clones) / self.clones / self.time
        # A smaller and shorter run must agree, since no single run shows every slow mode.
        agrees = earlier is not None and abs(value - earlier.value[0]) <= (
            3 * np.hypot(stderr, earlier.stderr[0]) + 2 * abs(earlier.bias[0])
        )
        self.met = bool(agrees and not causes and 2.2 * stderr + 2 * abs(bias) <= tolerance)
        if self.met:
            return
        slow = bool(causes & {"drift", "short", "replicas"}) or (earlier is not None and not agrees)
        longer = max(3 if slow else 1.5, min(80 * tau / self.time, 8))
        effort = min((3.2 * stderr / tolerance) ** 2, 1e12)
        larger = max(effort / longer, 12 * abs(bias) / tolerance, 1)
        if stderr > 0:
            # The bias must also end well within the error bar.
            larger = max(larger, 4 * longer * (bias / stderr) ** 2 if np.isfinite(stderr) else 4)
        if causes & {"collapse", "extinct"}:
            larger = max(larger, 4)
        # Powers of 4 keep the number of compilations small.
        clones = int(
            min(
                self.clones * 4 ** np.ceil(np.log(larger) / np.log(4) - 0.25),
                max(_MOST_CLONES, self.clones),
            )
        )
        self.time *= max(longer, effort * self.clones / clones)
        self.clones = clones

    def fit_budget(self) -> None:
        """Shrink the next run to what is left. Stop if that is no more than the last one had."""
        last = self.result.settings
        while self.cost > 0.9 * self.left and self.clones >= 4 * last["clones"]:
            smaller_time = 0.9 * self.left / self.pace / self.clones
            if smaller_time >= 1.5 * last["time"]:
                break
            self.clones //= 4
        self.time = min(self.time, 0.9 * self.left / self.pace / self.clones)
        self.over = self.clones * self.time < 1.2 * last["clones"] * last["time"]


def meet_tolerance(question: Question, options: Options, tolerance: Any, budget: Any) -> Result:
    tolerance = checks.positive("tolerance", tolerance)
    budget = _DEFAULT_BUDGET if budget is None else float(checks.positive("budget", budget))
    for name in ("checkpoint", "burn_in", "keep_population"):
        if getattr(options, name):
            raise ValueError(
                f"{name}={getattr(options, name)!r} needs one run with fixed settings, and "
                "tolerance makes several; leave one of them out."
            )
    problem, discrete = question.problem(), isinstance(question.model, MarkovChain)
    replicas = checks.integer("replicas", options.replicas, 1)
    time = (
        time_scale(problem, 400, 40)
        if options.time is None
        else checks.positive("time", options.time)
    )
    # A guide takes a lattice off its tuned path.
    slowdown = 20 if issubclass(dynamics_type(problem.replace(guide=None)), Tallied) else 4
    clones = 256 if options.clones is None else checks.integer("clones", options.clones, 2)
    if not discrete:
        time = min(time, budget / 4 / clones / replicas * time_scale(problem, 1, 0))
    searches = [_Search(point, budget, clones, time) for point in range(len(question.tilts))]
    seed, runs = np.asarray(streams.seed_of(options.key)), iter(range(2**31))

    def next_key() -> np.ndarray:
        return streams.population_seeds(seed, np.array([next(runs)]), np.array([2**32 - 1]))[0]

    def part(members: list[_Search], guide: Any) -> Question:
        tilts = question.tilts[[search.point for search in members]]
        return dataclasses.replace(question, shape=(len(tilts),), tilts=tilts, guide=guide)

    def run(members: list[_Search], guide: Any) -> None:
        clones, time = members[0].clones, min(search.time for search in members)
        time = max(5 * int(time / 5), 400) if discrete else time
        settings: Any = {"clones": clones, "time": time, "burn_in": None, "key": next_key()}
        own = dataclasses.replace(options, merged_populations=len(searches) * replicas, **settings)
        asked = part(members, guide)
        plan = asked.plan(own)
        result, jumps = asked.run_counting(plan)
        for row, search in enumerate(members):
            search.time = time
            single = result.map_points(lambda x, row=row: x[row : row + 1], jumps=int(jumps[row]))
            search.review(single, tolerance, slowdown)

    learned, may_learn = None, question.guide is None and question.model.has_moves
    for _ in range(_MOST_ROUNDS):
        active = [search for search in searches if not (search.met or search.over)]
        batches: dict[Any, list[_Search]] = {}
        for search in active:
            batches.setdefault(
                (search.guided, search.clones, int(2 * np.log2(search.time))), []
            ).append(search)
        for (guided, _, _), members in batches.items():
            run(members, learned if guided else question.guide)
        active = [search for search in active if not search.met]
        training = _TRAINING_JUMPS * slowdown
        hard = [
            search
            for search in active
            if search.cost > 1.5 * training and search.left > 1.2 * training
        ]
        if hard and may_learn and options.engine == "lockstep":
            may_learn = False
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Whether it helps is judged here.
                learned = learn(part(hard, None), key=next_key(), progress=options.progress)
            for search, helps, gain in zip(hard, learned.helps, learned.gain, strict=True):
                search.left -= training
                if helps and gain > slowdown:
                    last = search.result.settings
                    search.guided, search.clones, search.time = True, 256, last["time"]
                    search.result = None
        for search in active:
            if search.result is not None:
                search.fit_budget()
    return _merged(
        searches, question, tolerance=float(tolerance), budget=budget, seed=seed.tolist()
    )


def _merged(searches: list[_Search], question: Question, **settings: Any) -> Result:
    parts = []
    for search in searches:
        result = search.result
        causes = result.causes if search.met else np.array([f"budget {result.causes[0]}".strip()])
        parts.append(
            dataclasses.replace(result, causes=causes, jumps=search.jumps, times=result.times[None])
        )
    for name in ("clones", "time", "burn_in", "guided"):
        settings[name] = np.reshape(
            [part.settings[name] for part in parts], question.shape
        ).tolist()
    places = [np.array([search.point]) for search in searches]
    return merge(parts, places, question.shape, settings=parts[0].settings | settings)
