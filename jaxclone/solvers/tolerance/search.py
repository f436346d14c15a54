"""How large the next run should be, for one phase at one k to meet a tolerance."""

import dataclasses
import math

import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.diagnostics.time_step import shortening
from jaxclone.guides.guide import Guide
from jaxclone.results.scgf import Result
from jaxclone.run.sizing import CLONES_FACTOR, LEAST_JUMPS, Size

_MOST_CLONES = 2**16
_MOST_RUNS = 12
#: A run that is too short to judge by is made this many times as long, while it costs under that.
_LONGER, _CHEAP_COST = 4, 2e7
#: A run that has missed a rare excursion is off, and its error is too small to show it. So one of
#: fewer correlation times than this is not the last, if a longer one costs less than that.
_AMPLE_CORRELATION_TIMES, _SPARE_COST = 200, 1e8
_LEAST_GUIDED_JUMPS = 2e6
#: The jumps that each clone should make. A phase may be far slower than the start, by which the
#: first run was sized.
_LEAST_JUMPS_EACH = 1000
#: In tolerances: the bias of a time step that is too large, and that at which the next one aims.
_MOST_STEP_BIAS, _AIMED_STEP_BIAS = 1 / 5, 1 / 7
_MOST_HALVINGS = 6
#: A guide is trained again if a run under it has this many times the noise of its trial.
_OUTGROWN, _MOST_TRAININGS = 4, 3
#: An ``instability`` is rough. Above the first of these it is worth a training, and above the
#: second it shows that a training has not yet reached the phase.
_SUSPECT, _UNSTABLE = 0.7, 1.1
_TOO_SHORT = {"quiet", "periodic", "drift", "short", "replicas"}


def _step_bias(result: Result) -> float:
    return 0.0 if result.dt_bias is None else abs(result.dt_bias[0])


@dataclasses.dataclass(eq=False)
class Search:
    """The way to the answer of one phase at one k. Only its own methods change it.

    Costs are in unguided jumps, of which ``widening`` count as one, since an accelerator makes them
    side by side.
    """

    point: int
    budget: float  # what is left of it
    size: Size  # of the next run
    widening: int = 1
    start: PyTree = None  # states in the phase; None for the model's own start
    floor: float = -np.inf  # what the phase is known to exceed
    #: The mean of A/T in the phase and in another, into which a run may stray, each times k.
    slopes: tuple[float, float] | None = None
    jumps: int = 0
    results: tuple[Result, ...] = ()  # only the last is kept
    runs: int = 0
    final_states: PyTree = None  # where the last run ended
    guide: Guide | None = None
    guide_is_exact: bool = False
    trained_states: PyTree = None  # where the guide's training ended
    trainings: int = 0
    trial_noise: float = np.inf  # of one clone, in the trial of its learned guide
    wanted_cost: float = 0.0  # of the next run, had there been the budget
    instability: float = 0.0  # of the longest waves in the last run; see ``long_waves.py``
    was_probed: bool = False
    was_only_too_short: bool = False  # whether nothing else could be learnt from the last run
    next_is_comparable: bool = False  # whether the next run has the last one's guide and start
    met: bool = False
    stopped: bool = False

    @property
    def result(self) -> Result:
        """The result of the last run."""
        return self.results[-1]

    @property
    def causes(self) -> set[str]:
        return set(self.result.causes[0].split())

    @property
    def guided(self) -> bool:
        return self.guide is not None

    @property
    def value(self) -> float:
        return self.result.value[0]

    @property
    def stderr(self) -> float:
        return self.result.stderr[0]

    @property
    def error(self) -> float:
        """What must be within the tolerance."""
        return 2.2 * np.hypot(self.stderr, _step_bias(self.result)) + 2 * abs(self.result.bias[0])

    @property
    def ceiling(self) -> float:
        return self.result._ceiling[0]

    @property
    def reach(self) -> float:
        """The most that it is expected to give. A phase that promises more takes its place."""
        return max(self.floor, self._run_reach) if self.runs else self.floor

    @property
    def _run_reach(self) -> float:
        unsettled = {"short", "drift", "collapse"} & self.causes
        return self.value if unsettled and not self.guided else self.ceiling

    @property
    def slope(self) -> float:
        return float(np.sum(self.result.k * self.result.mean))

    @property
    def strayed(self) -> bool:
        # At a rounded transition, the run that reaches the floor is a mixture of the two phases.
        if self.slopes is None or self._run_reach >= self.floor > -np.inf:
            return False
        own, other = self.slopes
        return abs(self.slope - own) > abs(self.slope - other)

    @property
    def trapped(self) -> bool:
        """Whether the last run was not in the phase, or was too low for it."""
        return bool(not self.runs or self.strayed or self.ceiling < self.floor)

    @property
    def noise(self) -> float:
        """The variance that the log of one clone's weight gained in unit time, in the last run."""
        return -2 * self.result.bias[0] * self.result.settings["clones"]

    @property
    def has_outgrown_its_guide(self) -> bool:
        """Whether the last run came to states that the guide's training had not seen.

        It is then far noisier than the guide's trial, or is still on its way somewhere.
        """
        judged = self.next_is_comparable and self.trainings < _MOST_TRAININGS
        if not (judged and self.trial_noise < np.inf):
            return False
        return self.noise > _OUTGROWN * self.trial_noise or bool(self.causes & {"short", "drift"})

    @property
    def may_separate(self) -> bool:
        """Whether the last run was uniform, where a guide may yet find a separated phase."""
        limit = _UNSTABLE if self.trainings else _SUSPECT
        return self.instability > limit and self.trainings < _MOST_TRAININGS

    def allow(self, budget: float) -> None:
        self.budget = budget

    def resize(self, clones: int, time: float) -> None:
        self.size = self.size._replace(clones=clones, length=time)

    def promise(self, floor: float) -> None:
        """Its phase is now known to exceed that value, so an answer below it will not do."""
        self.floor, self.met = floor, False

    def absorb(self, other: "Search") -> None:
        """Go on for another search too, which has come to the same phase."""
        self.floor, other.floor, other.stopped = max(self.floor, other.floor), -np.inf, True

    def note_probe(self) -> None:
        self.was_probed = True

    def note_instability(self, instability: float, training_cost: float) -> None:
        self.instability = instability
        self.met &= not (self.may_separate and self.budget > training_cost)

    def note_scouting(self, cost: float, states: PyTree) -> None:
        self.budget, self.final_states = self.budget - cost, states

    def note_training(self, cost: float, states: PyTree, floor: float) -> None:
        self.budget, self.trained_states = self.budget - cost, states
        self.trainings, self.trial_noise = self.trainings + 1, np.inf
        self.instability = 0.0
        # A floor that was found with a longer time step need not hold.
        self.floor = self.floor if self.size.dt else max(self.floor, floor)

    def take_learned_guide(
        self, guide: Guide, noise: float, slowdown: float, clones: int, time: float
    ) -> None:
        """Go on under that guide, from where its training ended and with the same clones."""
        unit_cost = self.size.unit_cost * (1 if self.guided else slowdown)
        self.guide, self.trial_noise, self.next_is_comparable = guide, noise, False
        self.start, size = (
            self.trained_states,
            self.size._replace(clones=clones, unit_cost=unit_cost),
        )
        # What a good guide leaves of the noise is rare events, which a brief run would miss.
        least = size.affordable_length(_LEAST_GUIDED_JUMPS * slowdown)
        self.size = size._replace(length=max(time, least))

    def take_exact_guide(self, guide: Guide, start: PyTree) -> None:
        """The value is then exact from any start, but the mean needs one in the right phase."""
        self.guide, self.guide_is_exact, self.next_is_comparable = guide, True, False
        self.start = start
        self.trained_states = start if self.runs else None

    def review(
        self, result: Result, states: PyTree, tolerance: float, slowdown: float, compiling: float
    ) -> None:
        """Judge the latest run, which ended in those states, and size the next.

        Another number of clones would have the cost ``compiling``.
        """
        earlier = self.result if self.next_is_comparable else None
        self.results, self.next_is_comparable, self.runs = (result,), True, self.runs + 1
        spent = result.jumps * (slowdown if self.guided else 1) / self.widening
        self.jumps, self.budget = self.jumps + result.jumps, self.budget - spent
        clones, time, self.final_states = self.size.clones, result.settings["time"], states
        unit_cost = max(spent, LEAST_JUMPS * clones / self.widening) / clones / time
        self.size = self.size._replace(length=time, unit_cost=unit_cost)
        # A smaller and shorter run must agree, since no single run shows every slow mode.
        agrees = earlier is not None and abs(self.value - earlier.value[0]) <= (
            3 * np.hypot(self.stderr, earlier.stderr[0])
            + 2 * abs(earlier.bias[0])
            + 2 * _step_bias(earlier)
        )
        causes, trained = self.causes - {"timestep"}, self.trained_states is not None
        self.met = bool(agrees and not causes and self.error <= tolerance and not self.trapped)
        cheap = _LONGER * self.size.cost < _CHEAP_COST
        self.was_only_too_short = bool(causes & {"short", "drift"}) and cheap
        if self.met and self._is_hasty():
            self.met, self.was_only_too_short = False, True
        self.stopped = self.runs >= _MOST_RUNS or (trained and (self.strayed or "edge" in causes))
        if self.guided and not (self.guide_is_exact or self.trapped):
            # The slowest modes of a large system relax over all the runs together.
            self.start = states
        if self.was_only_too_short:
            # Such a run's error says little about the next one's, and time is cheap.
            self.resize(clones, time * _LONGER)
        else:
            slow = self.trapped or causes & _TOO_SHORT or (earlier is not None and not agrees)
            self._grow(bool(slow), tolerance, compiling)
        self.wanted_cost = 0.0 if self.stopped or self.met else self.size.cost

    def take_unfinished(self, result: Result) -> None:
        """Keep what an interrupted run had found, if that is the best so far."""
        self.jumps += result.jumps
        if not self.runs or result.stderr[0] < self.stderr:
            self.results, self.runs, self.met = (result,), self.runs + 1, False

    def _grow(self, slow: bool, tolerance: float, compiling: float) -> None:
        """Size the next run from the last one's error and bias.

        ``slow`` says that the last run showed signs of a slow mode.
        """
        size, result, stderr, bias = self.size, self.result, self.stderr, abs(self.result.bias[0])
        lacking = _LEAST_JUMPS_EACH * size.clones / max(result.jumps, 1)
        wanted = max(80 * result.correlation_time[0] / size.length, lacking)
        longer = max(3 if slow else 1.5, min(wanted, 8))
        effort = min((3.2 * stderr / tolerance) ** 2, 1e12)
        # Time cuts the noise as well as clones do, and needs no new program.
        cheap = size.cost * effort < 4 * compiling
        larger = max(1 if cheap else effort / longer, 12 * bias / tolerance, 1)
        if stderr > 0:
            # The bias must also end well within the error bar.
            larger = max(larger, 4 * longer * (bias / stderr) ** 2 if np.isfinite(stderr) else 4)
            larger = max(larger, 2 * cheap * np.sqrt(effort) * bias / stderr)
        if self.causes & {"collapse", "extinct"}:
            larger = max(larger, 4)
        clones = size.with_more_clones(larger, _MOST_CLONES).clones
        self.resize(clones, size.length * max(longer, effort * size.clones / clones))

    def _is_hasty(self) -> bool:
        """Whether the last run was brief, with runs and budget left for what a longer one shows."""
        brief = self.size.length < _AMPLE_CORRELATION_TIMES * self.result.correlation_time[0]
        affordable = _LONGER * self.size.cost < min(_SPARE_COST, self.budget / 10)
        return bool(brief and affordable and self.runs < _MOST_RUNS - 3 and not self.guide_is_exact)

    def shorten_step(self, tolerance: float, order: float) -> None:
        """Shorten the time step if the last run's was too long.

        It goes by halves, so that points can share runs.
        """
        bias, error = _step_bias(self.result), self.result.dt_bias_stderr
        clear = bias == np.inf or (error is not None and bias > 2 * error[0])
        if clear and not self.met and bias > _MOST_STEP_BIAS * tolerance:
            needed = shortening(np.array(bias), _AIMED_STEP_BIAS * tolerance, order)
            factor = 2 ** min(math.ceil(np.log2(needed)), _MOST_HALVINGS)
            self.size, time = self.size.with_shorter_step(factor), self.size.length
            if self.guided:
                # What a good guide leaves of the variance falls with dt.
                last = self.result.settings["time"]
                self.resize(self.size.clones, max(time / factor, min(time, last)))

    def fit_budget(self) -> None:
        """Shrink the next run to what is left. Stop if that is no more than the last one had."""
        if not self.runs:
            self.stopped = self.budget < self.size.cost
            return
        if not self.next_is_comparable:
            self.size = self.size.within(0.2 * self.budget)
            self.stopped = self.size.length <= 0
            return
        size, last, usable = self.size, self.result.settings, 0.9 * self.budget
        while size.cost > usable and size.clones >= CLONES_FACTOR * last["clones"]:
            if size.affordable_length(usable) >= 1.5 * last["time"]:
                break
            size = size._replace(clones=size.clones // CLONES_FACTOR)
        size, finer = size.within(usable), last["dt"] / size.dt if size.dt else 1
        while finer > 1.5 and size.length < 0.9 * last["time"]:
            size, finer = size.with_shorter_step(1 / 2)._replace(length=2 * size.length), finer / 2
        self.size = size
        self.stopped = finer * size.clones * size.length < 1.2 * last["clones"] * last["time"]
