"""The way to the answer for one level: its trials, the choice of a design, and the checks."""

import dataclasses
import math

import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import PyTree, to_numpy
from jaxclone.diagnostics.time_step import StepBias, shortening, step_bias
from jaxclone.run.checkpoints.fingerprint import digest
from jaxclone.run.checkpoints.slots import Journal
from jaxclone.simulate.kinds.interface import time_step_of
from jaxclone.simulate.passage.legs import Legs
from jaxclone.solvers.passage.design import by_plain_simulation, by_splitting
from jaxclone.solvers.passage.ledgers import estimate
from jaxclone.solvers.passage.sizing import ABSORBED, FIRST_REPLICAS, Answer, Runs
from jaxclone.solvers.passage.trials import TRIALS_FORM, Explorer, Trials
from jaxclone.solvers.passage.walking import Walking

#: The share of the budget for the trials.
_FOR_TRIALS = 1 / 8
_MOST_SHORTENINGS = 2
#: An unbiased estimate is this many times the truth with at most the inverse of that chance.
_FAR_HIGHER = 30
#: Cycles are off by about the time of a transit. That may be this share of the tolerance, or of
#: that error for fixed sizes. Beyond the last share of the mean they are not used at any cost.
_SHARE_OF_TOLERANCE, _USUAL_ERROR, _MOST_TRANSIT = 1 / 4, 0.02, 0.1
#: In transits: a deadline that is far, and the time after which hits come at a constant rate.
_LONG_WAIT, _EARLY_TRANSITS = 64, 6


@dataclasses.dataclass
class Level:
    walking: Walking
    legs: Legs
    runs: Runs
    is_for_time: bool
    top: float = np.nan  # the greatest height that the trials saw

    def solve(self) -> Answer:
        trials = self._trials()
        self.runs.ticks, self.top = int(trials.ticks), float(trials.top)
        if self.is_for_time and trials.is_absorbing:
            return ABSORBED
        if not trials.is_reached:
            return Answer(np.inf if self.is_for_time else -np.inf, np.inf, frozenset({"unreached"}))
        if self._is_a_long_wait(trials) and (whole := self._in_two_parts(trials)):
            return whole
        answer = self._mean_time(trials) if self.is_for_time else self._by_splitting(trials)
        log_found = -answer.log_value if self.is_for_time else answer.log_value
        answer = answer.flagged(
            coordinates=trials.promise > _FAR_HIGHER * math.exp(min(log_found, 99)) > 0
        )
        if time_step_of(self.legs.model) and np.isfinite(answer.log_value):
            answer = self._with_step_bias(answer)
        return answer

    def _trials(self) -> Trials:
        options, sizes = self.runs.options, self.runs.sizes
        journal, seed = options.checkpoint, streams.child_seed(options.key, 0)
        # For a mean time, the sizes decide how far the trials go.
        asked = sizes if self.is_for_time else sizes.budget
        name = f"trials {self.legs.loop} {digest((self.legs, seed))} {asked}"
        if isinstance(journal, Journal) and (kept := journal.stage(name, TRIALS_FORM)):
            return kept
        assert options.stages is not None
        explorer = Explorer(
            self.walking, self.legs, seed, _FOR_TRIALS * sizes.budget, options.stages
        )
        trials = to_numpy(explorer.trials(lambda first: self._is_plain(first, 2 * first.mean_time)))
        if isinstance(journal, Journal):
            journal.keep_stage(name, trials)
        return trials

    def _is_plain(self, trials: Trials, mean: float) -> bool:
        """Whether a mean time of about that should come from plain simulation, not cycles."""
        if not (self.is_for_time and trials.leg_time) or self.legs.model.time_dependent:
            return self.is_for_time
        sizes, design = self.runs.sizes, by_plain_simulation(self.legs, trials, mean)
        cost = design.unit_cost * sizes.first_clones(design) * 2 * sizes.least_replicas(design)
        allowed = _SHARE_OF_TOLERANCE * (sizes.tolerance or _USUAL_ERROR)
        return trials.transit >= mean * (
            allowed if cost < sizes.budget else max(allowed, _MOST_TRANSIT)
        )

    def _mean_time(self, trials: Trials) -> Answer:
        mean = trials.mean_time
        if trials.is_finished and not self._is_plain(trials, mean):
            answer = self._by_splitting(trials)
            mean = math.exp(min(answer.log_value, 700))
            if answer.design is None or not self._is_plain(trials, 2 * mean):
                error = math.hypot(answer.relative_stderr, trials.transit / mean)
                return answer._replace(relative_stderr=error).flagged(
                    wells=trials.has_slow_wells and answer.design
                )
        design = by_plain_simulation(self.legs, trials, mean)
        return self.runs.to_the_tolerance(design, self.runs.sizes.first_clones(design))

    def _is_a_long_wait(self, trials: Trials) -> bool:
        """Whether a deadline is so far that splitting all the way there would be a waste."""
        goal, tolerance = self.legs.goal, self.runs.sizes.tolerance
        if goal.time is None or goal.home or self.legs.model.time_dependent or not tolerance:
            return False
        is_rare = trials.rate * trials.transit < _SHARE_OF_TOLERANCE * tolerance / 4
        return bool(is_rare and goal.time > _LONG_WAIT * trials.transit > 0)

    def _in_two_parts(self, trials: Trials) -> Answer | None:
        """The chance of a hit while the start is remembered, or after that at a constant rate.

        It is None if cycles do not give that rate.
        """
        model, goal, options = self.legs.model, self.legs.goal, self.runs.options
        memory = float(model.timeline.rounded(np.array(_EARLY_TRANSITS * trials.transit))) or 1.0

        def part(time: float | None) -> Answer:
            runs = Runs(options.for_run(time is None, 0), self.runs.sizes)
            legs = self.legs.replace(goal=goal.until(time))
            answer = Level(self.walking, legs, runs, time is None).solve()
            self.runs.ticks += runs.ticks
            return answer

        wait = part(None)
        if wait.causes - {"budget", "timestep"} or not (wait.design and wait.design.has_cycles):
            return None
        early = part(memory)
        at_first = math.exp(early.log_value)
        # Those that hit at first add nearly nothing to the mean time.
        expected = ((goal.time or 0) - memory) * max(1 - at_first, 0) * math.exp(-wait.log_value)
        total = at_first - (1 - at_first) * math.expm1(-expected)
        # How the log of the total changes with that of each part.
        pulls = np.array([at_first, -(1 - at_first) * expected]) * math.exp(-expected) / total
        errors = np.nan_to_num([early.relative_stderr, wait.relative_stderr], posinf=0)
        return (early if at_first > total / 2 else wait)._replace(
            log_value=math.log(total),
            relative_stderr=math.hypot(*pulls * errors),
            causes=wait.causes | (early.causes - {"unreached"}),
            dt_bias=float(pulls @ [early.dt_bias, wait.dt_bias]),
        )

    def _by_splitting(self, trials: Trials) -> Answer:
        """The answer of the two learned scores, checked against the user's coordinate alone."""
        design = by_splitting(self.legs, trials, self.is_for_time)
        clones = self.runs.sizes.first_clones(design)
        answer = self.runs.to_the_tolerance(design.with_scores(0, 1), clones)
        if not trials.has_directions or answer.design is None:
            return answer
        own = design.with_scores(2)._replace(is_a_check=True)
        other = estimate(own, self.runs.make(own, clones, FIRST_REPLICAS, may_break=True))
        # A poor coordinate mostly finds too few hits, so only finding more is evidence.
        gain = (float(other.log_value) - answer.log_value) * (-1 if self.is_for_time else 1)
        is_clear = other.differs_from(*answer[:2]) or gain > math.log(_FAR_HIGHER)
        return answer.flagged(coordinates=gain > 0 and is_clear)

    def _with_step_bias(self, answer: Answer) -> Answer:
        """The answer with the bias of its time step. Under a tolerance, the step is shortened."""
        sizes, order = self.runs.sizes, self.legs.step_order()
        tolerance, kept = sizes.tolerance, answer.causes & {"coordinates", "wells"}
        for shortened in range(_MOST_SHORTENINGS + 1):
            if (design := answer.design) is None:
                return answer
            bias = self._step_bias(answer, order)
            is_large = bias.exceeds(np.fmax([answer.relative_stderr], tolerance or 0))[0]
            if not (is_large and tolerance) or shortened == _MOST_SHORTENINGS:
                break
            affordable = sizes.budget / (design.unit_cost * answer.clones * answer.replicas)
            if (factor := min(shortening(bias.value, tolerance / 2, order)[0], affordable)) < 2:
                break
            answer = self.runs.to_the_tolerance(
                design.with_step(design.legs.tick_time / factor), answer.clones
            )
        error = math.hypot(
            answer.relative_stderr, np.nan_to_num(bias.value[0], posinf=0) if tolerance else 0
        )
        answer = answer._replace(
            relative_stderr=error, causes=answer.causes | kept, dt_bias=float(bias.value[0])
        )
        return answer.flagged(timestep=is_large)

    def _step_bias(self, answer: Answer, order: float) -> StepBias:
        def coarser(factor: int, _: np.ndarray) -> PyTree:
            assert answer.design is not None
            design = answer.design.with_step(factor * answer.design.legs.tick_time)
            ledgers = self.runs.make(design, answer.clones, answer.replicas // 2, may_break=True)
            return estimate(design, ledgers)[:2]

        value, error = np.array([answer.log_value]), np.array([answer.relative_stderr])
        return step_bias(value, error, np.arange(1), coarser, order)
