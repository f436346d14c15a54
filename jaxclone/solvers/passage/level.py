"""The way to the answer for one level: its trials, the sizes of its runs, and their verdicts."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import PyTree, to_numpy
from jaxclone.diagnostics.time_step import StepBias, shortening, step_bias
from jaxclone.processes.goal import NEVER
from jaxclone.run.checkpoints.fingerprint import digest
from jaxclone.run.checkpoints.slots import Journal
from jaxclone.run.options import Options
from jaxclone.run.sizing import CLONES_FACTOR
from jaxclone.simulate.kinds.interface import time_step_of
from jaxclone.simulate.passage.legs import Legs
from jaxclone.solvers.passage.runs import Design, Estimate, Ledgers, estimate, joined, measure
from jaxclone.solvers.passage.score import Score
from jaxclone.solvers.passage.splitting import Row
from jaxclone.solvers.passage.trials import MOST_TICKS, TRIALS_FORM, Explorer, Trials
from jaxclone.solvers.passage.walking import Pace, Walking
from jaxclone.solvers.tails.estimates import AIMED_VARIANCE, REPLICAS, SKEWED_VARIANCE
from jaxclone.solvers.tolerance.phases import advised_budget

CLONES = 1024
_LEAST_CLONES, _MOST_CLONES = 16, 2**16
#: The shares of the budget for the trials, and for the first run.
_FOR_TRIALS, _FOR_THE_FIRST_RUN = 1 / 8, 1 / 16
#: The replicas of each score in the first run.
_FIRST_REPLICAS = 8
_MOST_RUNS, _MOST_RUNS_WITH_NO_HIT, _MOST_SHORTENINGS = 8, 2, 2
_LEAST_ANCESTORS = 30
#: Estimates that are further apart than this many standard errors disagree.
_DISAGREEMENT = 3.5
#: An unbiased estimate is this many times the truth with at most the inverse of that chance.
_FAR_HIGHER = 30
#: Cycles are off by about the time to forget the start. It may be this share of the error.
_SHARE_OF_MEMORY = 1 / 4
#: Plain simulation lasts about this many mean times, each of about that many legs.
_LIFETIMES, _LEGS_A_LIFETIME = 4, 32
#: A chain between cells takes about this share of its ``Trials.legs`` to carry a clone to the target.
_TRANSIT = 0.4


class Sizes(NamedTuple):
    """What the user asked for. With a tolerance, the clones and the replicas are the least."""

    tolerance: float | None
    budget: float
    clones: int | None
    replicas: int | None


class Answer(NamedTuple):
    log_value: float
    relative_stderr: float
    verdicts: dict[str, bool]
    dt_bias: float = 0.0
    design: Design | None = None
    clones: int = 0
    replicas: int = 0
    budget_needed: float | None = None


@dataclasses.dataclass
class Level:
    """``latest`` is kept up to date, for a call that is interrupted."""

    walking: Walking
    legs: Legs
    options: Options
    sizes: Sizes
    is_for_time: bool
    ticks: int = 0
    runs: int = 0
    latest: Answer | None = None
    top: float = np.nan  # the greatest height that the trials saw

    def solve(self) -> Answer:
        trials = self._trials()
        self.ticks, self.top = self.ticks + int(trials.ticks), float(trials.top)
        if self.is_for_time and trials.is_absorbing:
            return Answer(np.inf, 0.0, {"absorbed": True})
        if not trials.is_reached:
            return Answer(np.inf if self.is_for_time else -np.inf, np.inf, {"unreached": True})
        answer = self._first_answer(trials)
        log_found = -answer.log_value if self.is_for_time else answer.log_value
        if trials.promise > _FAR_HIGHER * np.exp(min(log_found, 700)) > 0:
            answer = answer._replace(verdicts=answer.verdicts | {"coordinates": True})
        if time_step_of(self.legs.model) and np.isfinite(answer.log_value):
            answer = self._with_step_bias(answer)
        return answer

    def _trials(self) -> Trials:
        journal, seed = self.options.checkpoint, streams.child_seed(self.options.key, 0)
        budget = _FOR_TRIALS * self.sizes.budget
        name = f"trials {self.legs.loop} {digest((self.legs, seed, budget))}"
        if isinstance(journal, Journal) and (kept := journal.stage(name, TRIALS_FORM)):
            return kept
        assert self.options.stages is not None
        trials = to_numpy(
            Explorer(self.walking, self.legs, seed, budget, self.options.stages).trials()
        )
        if isinstance(journal, Journal):
            journal.keep_stage(name, trials)
        return trials

    def _first_answer(self, trials: Trials) -> Answer:
        """A mean time comes from cycles if it is far longer than a clone's memory of its start."""
        if not self.is_for_time:
            return self._checked(self._design(trials), trials)
        memory = _TRANSIT * float(trials.legs * trials.leg_time)
        is_rare = trials.rate * trials.legs * trials.leg_time < 0.2
        mean = 1 / max(float(trials.rate), 1e-300) + memory if is_rare else 4 * memory
        allowed = _SHARE_OF_MEMORY * (self.sizes.tolerance or 0.02)

        def is_plain(mean: float) -> bool:
            cost = self._plain(trials, mean).unit_cost * self._plain_clones() * REPLICAS
            is_affordable = cost < self.sizes.budget or memory > 0.1 * mean
            return self.legs.model.time_dependent or (memory >= allowed * mean and is_affordable)

        if not is_plain(mean):
            answer = self._checked(self._design(trials), trials)
            mean = math.exp(min(answer.log_value, 700))
            if answer.verdicts.get("absorbed") or not is_plain(2 * mean):
                return answer._replace(
                    relative_stderr=math.hypot(answer.relative_stderr, memory / mean)
                )
        return self._to_the_tolerance(self._plain(trials, mean), self._plain_clones())

    def _design(self, trials: Trials) -> Design:
        pace, legs, ticks = (
            Pace(int(trials.pace.ticks), float(trials.pace.span)),
            float(trials.legs),
            float(trials.leg_ticks),
        )
        if self.legs.goal.has_deadline:
            length = float(self.legs.goal.deadline[0]) / pace.span
            length = length if self.legs.goal.home is None else min(length, 2 * legs)
            return Design(self.legs, trials.scores, pace, length, ticks, [0] * 3, 0, False)
        # With cycles, a leg's length is drawn from up to twice that of the pace.
        longer = 1.5 if self.is_for_time else 1
        window = self.is_for_time * max(legs / longer, 16) / 2
        settling, length = [window, 2 * window, window], legs / longer + 2.5 * window
        sizes = length, longer * ticks, settling, window
        return Design(self.legs, trials.scores, pace, *sizes, self.is_for_time)

    def _plain(self, trials: Trials, mean: float) -> Design:
        """Plain simulation, in which a clone that has hit makes way for a copy of another."""
        lifetime = mean / float(trials.leg_time) * float(trials.leg_ticks) if mean else 1
        ticks = int(np.clip(lifetime / _LEGS_A_LIFETIME, 1, MOST_TICKS))
        span = min(float(trials.pace.span) * ticks / int(trials.pace.ticks), NEVER)
        pace = Pace(ticks, NEVER if trials.pace.span > NEVER / 2 else span)
        flat = Score.flat(trials.scores[0].axes.centre.size)
        return Design(
            self.legs, [flat] * 2, pace, _LIFETIMES * lifetime / ticks, ticks, [0] * 2, 0, True
        )

    def _plain_clones(self) -> int:
        if self.sizes.tolerance is None:
            return self.sizes.clones or CLONES
        wanted = 2 ** math.ceil(math.log2(1 / self.sizes.tolerance**2 / REPLICAS))
        return self.sizes.clones or int(np.clip(wanted, _LEAST_CLONES, CLONES))

    def _run(self, design: Design, clones: int, replicas: int, may_break: bool = False) -> Ledgers:
        """A run with that many replicas of each score."""
        self.runs += 1
        options = dataclasses.replace(
            self.options.for_run(self.runs), clones=clones, replicas=replicas
        )
        if options.stages:
            error = f"error {self.latest.relative_stderr:.1%}" if self.latest else ""
            options.stages.begin(
                f"run {self.runs}, {replicas * len(design.scores)} x {clones} clones", error
            )
        most_ticks = self.sizes.budget / (clones * replicas * len(design.scores))
        ledgers = measure(design, options, most_ticks, may_break)
        self.ticks += int(ledgers.ticks.sum())
        return ledgers

    def _checked(self, design: Design, trials: Trials) -> Answer:
        """The answer of the two learned scores, checked against the user's coordinate alone."""
        clones = self.sizes.clones or CLONES
        first = _FOR_THE_FIRST_RUN * self.sizes.budget / (2 * _FIRST_REPLICAS * design.unit_cost)
        while self.sizes.tolerance and not self.sizes.clones and clones > max(first, _LEAST_CLONES):
            clones //= CLONES_FACTOR
        answer = self._to_the_tolerance(design.with_scores(0, 1), clones)
        if not trials.has_directions or answer.verdicts.get("absorbed"):
            return answer
        own = design.with_scores(2)
        other = estimate(own, self._run(own, clones, _FIRST_REPLICAS, may_break=True))
        # A poor coordinate mostly finds too few hits, so only finding more is evidence.
        gain = (other.log_value - answer.log_value) * (-1 if self.is_for_time else 1)
        is_higher = gain > 0 and _differ(other, answer) or gain > math.log(_FAR_HIGHER)
        disagree = answer.verdicts["coordinates"] or bool(is_higher)
        return answer._replace(verdicts=answer.verdicts | {"coordinates": disagree})

    def _to_the_tolerance(self, design: Design, clones: int) -> Answer:
        tolerance, least = self.sizes.tolerance, -(-(self.sizes.replicas or REPLICAS) // 2)
        parts: list[Ledgers] = []
        replicas, began = least if tolerance is None else min(_FIRST_REPLICAS, least), self.ticks
        for number in range(_MOST_RUNS):
            parts.append(self._run(design, clones, replicas))
            ledgers = joined(parts)
            found, have = estimate(design, ledgers), len(ledgers.ticks)
            self.latest = answer = _judged(design, ledgers, found, clones)
            if tolerance is None or answer.verdicts["unfinished"] or answer.verdicts["absorbed"]:
                return answer
            if (
                have >= least
                and found.relative_stderr <= tolerance
                and not answer.verdicts["uneven"]
            ):
                return answer
            if number >= _MOST_RUNS_WITH_NO_HIT and not found.ancestors:
                break
            # The ancestors tell the variance better than a few replicas do.
            by_ancestors = (
                2 * have / max(found.ancestors, 1) * (design.has_cycles or not self.is_for_time)
            )
            variance = min(max(found.variance, 0.7 * by_ancestors), 64)
            each = max(ledgers.ticks.sum() / have, 1)
            needed, left = (
                max(0.6 * variance / tolerance**2, least),
                self.sizes.budget - (self.ticks - began),
            )
            # Runs of another size are not pooled, so after many it takes more to begin again.
            is_skewed = variance > (AIMED_VARIANCE / 2 if have < least else SKEWED_VARIANCE)
            if is_skewed and clones < _MOST_CLONES and CLONES_FACTOR * each * least < left:
                clones, parts, replicas = clones * CLONES_FACTOR, [], min(_FIRST_REPLICAS, least)
                continue
            wanted = max(needed - have, have / 4 * (have >= least))
            if (replicas := math.ceil(min(wanted, left // each))) < max(min(wanted, have / 4), 1):
                break
        needed = advised_budget(
            (self.ticks - began) * max(found.relative_stderr / tolerance, 1) ** 2
        )
        short = found.relative_stderr > 1.2 * tolerance
        verdicts = answer.verdicts | {"budget": short}
        return answer._replace(
            verdicts=verdicts, budget_needed=needed if short and needed < np.inf else None
        )

    def _with_step_bias(self, answer: Answer) -> Answer:
        """The answer with the bias of its time step. Under a tolerance, the step is shortened."""
        tolerance, order = self.sizes.tolerance, self.legs.step_order()
        for shortened in range(_MOST_SHORTENINGS + 1):
            design, bias = answer.design, self._step_bias(answer, order)
            assert design is not None
            is_large = bias.exceeds(np.fmax([answer.relative_stderr], tolerance or 0))[0]
            if not (is_large and tolerance) or shortened == _MOST_SHORTENINGS:
                break
            affordable = self.sizes.budget / (design.unit_cost * answer.clones * answer.replicas)
            if (factor := min(shortening(bias.value, tolerance / 2, order)[0], affordable)) < 2:
                break
            finer = self._to_the_tolerance(
                design.with_step(design.legs.tick_time / factor), answer.clones
            )
            disagree = answer.verdicts["coordinates"] or finer.verdicts["coordinates"]
            answer = finer._replace(verdicts=finer.verdicts | {"coordinates": disagree})
        error = answer.relative_stderr
        error = math.hypot(error, np.nan_to_num(bias.value[0], posinf=0)) if tolerance else error
        verdicts = answer.verdicts | {"timestep": bool(is_large)}
        return answer._replace(
            relative_stderr=error, dt_bias=float(bias.value[0]), verdicts=verdicts
        )

    def _step_bias(self, answer: Answer, order: float) -> StepBias:
        def coarser(factor: int, _: np.ndarray) -> PyTree:
            assert answer.design is not None
            design = answer.design.with_step(factor * answer.design.legs.tick_time)
            return estimate(design, self._run(design, answer.clones, answer.replicas // 2, True))[
                :2
            ]

        value, error = np.array([answer.log_value]), np.array([answer.relative_stderr])
        return step_bias(value, error, np.arange(1), coarser, order)


def _differ(first: Estimate, second: Estimate | Answer) -> bool:
    errors = math.hypot(first.relative_stderr, second.relative_stderr)
    return bool(abs(first.log_value - second.log_value) > _DISAGREEMENT * errors + 1e-4)


def _judged(design: Design, ledgers: Ledgers, found: Estimate, clones: int) -> Answer:
    halves = (estimate(design, ledgers, slice(n, n + 1)) for n in range(2))
    is_few = found.ancestors < _LEAST_ANCESTORS or found.variance > SKEWED_VARIANCE
    verdicts = {
        "absorbed": design.is_for_time and bool(ledgers.rows[..., Row.EXPIRED].any()),
        "unfinished": bool(ledgers.is_unfinished.any()),
        "uneven": is_few or not found.relative_stderr <= 0.3,
        "coordinates": len(ledgers.ticks) > 1 and _differ(*halves),
    }
    if verdicts["absorbed"]:
        return Answer(np.inf, 0.0, dict.fromkeys(verdicts, False) | {"absorbed": True})
    return Answer(*found[:2], verdicts, 0.0, design, clones, ledgers.ticks.size)
