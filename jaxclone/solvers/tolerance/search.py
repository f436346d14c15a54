"""How large the next run should be, for one phase at one k to meet a tolerance."""

import dataclasses
from typing import Any

import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.results.scgf import Result

_MOST_CLONES = 2**16
_MOST_RUNS = 12
_LONGER, _CHEAP_COST = 4, 2e7
#: A run that has missed a rare excursion is off, and its error is too small to show it. So one of
#: fewer correlation times than this is not the last, if a longer one costs less than that.
_AMPLE_CORRELATION_TIMES, _SPARE_COST = 200, 1e8
_LEAST_GUIDED_JUMPS = 2e6
#: For each clone. A phase may be far slower than the start, by which the first run was sized.
_LEAST_JUMPS_EACH = 1000
#: In tolerances: the bias of a time step that is too large, and that at which the next one aims.
_MOST_STEP_BIAS, _AIMED_STEP_BIAS = 1 / 5, 1 / 7
_MOST_HALVINGS = 6
_TOO_SHORT = {"quiet", "periodic", "drift", "short", "replicas"}


def _step_bias(result: Result) -> float:
    return 0.0 if result.dt_bias is None else abs(result.dt_bias[0])


@dataclasses.dataclass(eq=False)
class Search:
    """The way to the answer of one phase at one k. Costs are in unguided jumps, of which
    ``widening`` count as one, since an accelerator makes them side by side."""

    point: int
    left: float
    clones: int
    time: float
    start: PyTree = None  # states in the phase; None for the model's own start
    floor: float = -np.inf  # what the phase is known to exceed
    #: The mean of A/T in the phase and in another, into which a run may stray, each times k.
    slopes: tuple[float, float] | None = None
    jumps: int = 0
    runs: int = 0
    result: Any = None
    states: PyTree = None  # where the last run ended
    guide: Any = None
    trained: PyTree = None  # the states where its training ended
    exact: bool = False  # whether the guide is
    probed: bool = False
    lengthened: bool = False  # whether the last run was only too short to judge by
    met: bool = False
    over: bool = False
    comparable: bool = False  # whether the next run is of the same kind as the last
    unit_cost: float = 0.0  # the cost of one clone for one unit of time
    dt: float | None = None  # of a diffusion
    widening: int = 1

    @property
    def cost(self) -> float:
        return self.unit_cost * self.clones * self.time

    @property
    def guided(self) -> bool:
        return self.guide is not None

    @property
    def value(self) -> float:
        return self.result.value[0]

    @property
    def ceiling(self) -> float:
        return self.result._ceiling[0]

    @property
    def reach(self) -> float:
        """The most that it is expected to give. A phase that promises more takes its place."""
        return self.floor if self.result is None else max(self.floor, self._run_reach)

    @property
    def _run_reach(self) -> float:
        unsettled = {"short", "drift", "collapse"} & set(self.result.causes[0].split())
        return self.value if unsettled and not self.guided else self.ceiling

    @property
    def stderr(self) -> float:
        return self.result.stderr[0]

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
        return bool(self.result is None or self.strayed or self.ceiling < self.floor)

    @property
    def at_edge(self) -> bool:
        return "edge" in self.result.causes[0].split()

    def shorten_step(self, tolerance: float, wall: bool) -> None:
        """By halves, so that points can share a run. At a ``wall`` the bias is as its root."""
        bias = _step_bias(self.result)
        clear = bias == np.inf or bias > 2 * self.result.dt_bias_stderr[0]
        if self.dt and clear and not self.met and bias > _MOST_STEP_BIAS * tolerance:
            needed = (1 + wall) * np.log2(bias / _AIMED_STEP_BIAS / tolerance)
            factor = 4 if bias == np.inf else 2 ** min(np.ceil(needed), _MOST_HALVINGS)
            self.dt, self.unit_cost = self.dt / factor, self.unit_cost * factor
            if self.guided:
                # What a good guide leaves of the variance falls with dt.
                self.time = max(self.time / factor, min(self.time, self.result.settings["time"]))

    def review(self, result: Result, tolerance: float, slowdown: float, compiling: float) -> None:
        """Judge the latest run, and size the next. Other clones have the cost ``compiling``."""
        value, stderr, bias, tau = (
            x[0] for x in (result.value, result.stderr, result.bias, result.correlation_time)
        )
        causes, earlier = set(result.causes[0].split()), self.result if self.comparable else None
        causes -= {"timestep"}
        self.result, self.comparable, self.runs = result, True, self.runs + 1
        spent = result.jumps * (slowdown if self.guided else 1) / self.widening
        self.jumps, self.left = self.jumps + result.jumps, self.left - spent
        # Steps cost something even where nothing jumps.
        self.unit_cost = max(spent, 64 * self.clones / self.widening) / self.clones / self.time
        # A smaller and shorter run must agree, since no single run shows every slow mode.
        agrees = earlier is not None and abs(value - earlier.value[0]) <= (
            3 * np.hypot(stderr, earlier.stderr[0])
            + 2 * abs(earlier.bias[0])
            + 2 * _step_bias(earlier)
        )
        error = np.hypot(stderr, _step_bias(result))
        self.met = bool(agrees and not causes and 2.2 * error + 2 * abs(bias) <= tolerance)
        self.met &= not self.trapped
        self.lengthened = bool(causes & {"short", "drift"}) and _LONGER * self.cost < _CHEAP_COST
        if self.met and self._is_hasty(tau):
            self.met, self.lengthened = False, True
        self.over = self.runs >= _MOST_RUNS or (self.strayed and self.trained is not None)
        self.over |= self.at_edge and self.trained is not None
        if self.trapped and self.guided and self.start is None and self.trained is not None:
            self.start, self.comparable = self.trained, False
            return
        if self.lengthened:
            # Such a run's error says little about the next one's, and time is cheap.
            self.time *= _LONGER
            return
        slow = self.trapped or causes & _TOO_SHORT or (earlier is not None and not agrees)
        lacking = _LEAST_JUMPS_EACH * self.clones / max(result.jumps, 1)
        longer = max(3 if slow else 1.5, min(max(80 * tau / self.time, lacking), 8))
        effort = min((3.2 * stderr / tolerance) ** 2, 1e12)
        # Time cuts the noise as well as clones do, and needs no new program.
        cheap = self.cost * effort < 4 * compiling
        larger = max(1 if cheap else effort / longer, 12 * abs(bias) / tolerance, 1)
        if stderr > 0:
            # The bias must also end well within the error bar.
            larger = max(larger, 4 * longer * (bias / stderr) ** 2 if np.isfinite(stderr) else 4)
            larger = max(larger, 2 * cheap * np.sqrt(effort) * abs(bias) / stderr)
        if causes & {"collapse", "extinct"}:
            larger = max(larger, 4)
        # Powers of 4 keep the number of compilations small.
        wanted = self.clones * 4 ** np.ceil(np.log(larger) / np.log(4) - 0.25)
        clones = int(min(wanted, max(_MOST_CLONES, self.clones)))
        self.time *= max(longer, effort * self.clones / clones)
        self.clones = clones

    def _is_hasty(self, tau: float) -> bool:
        """Whether the last run was brief, with runs and budget left for what a longer one shows."""
        brief = not self.exact and self.time < _AMPLE_CORRELATION_TIMES * tau
        affordable = _LONGER * self.cost < min(_SPARE_COST, self.left / 10)
        return bool(brief and affordable and self.runs < _MOST_RUNS - 3)

    def take_guide(self, guide: Any, slowdown: float, clones: int, time: float) -> None:
        """Start again under the learned guide, whose training has compiled for these clones."""
        self.guide, self.comparable = guide, False
        self.start = None if self.start is None else self.trained
        self.clones, self.unit_cost = clones, self.unit_cost * slowdown
        # What a good guide leaves of the noise is rare events, which a brief run would miss.
        self.time = max(time, _LEAST_GUIDED_JUMPS * slowdown / self.unit_cost / clones)

    def fit_budget(self) -> None:
        """Shrink the next run to what is left. Stop if that is no more than the last one had."""
        if self.result is None:
            self.over = self.left < self.cost
            return
        if not self.comparable:
            self.time = min(self.time, 0.2 * self.left / self.unit_cost / self.clones)
            self.over = self.time <= 0
            return
        last = self.result.settings
        while self.cost > 0.9 * self.left and self.clones >= 4 * last["clones"]:
            smaller_time = 0.9 * self.left / self.unit_cost / self.clones
            if smaller_time >= 1.5 * last["time"]:
                break
            self.clones //= 4
        self.time = min(self.time, 0.9 * self.left / self.unit_cost / self.clones)
        finer = last["dt"] / self.dt if self.dt else 1
        while self.dt and finer > 1.5 and self.time < 0.9 * last["time"]:
            self.dt, self.unit_cost = 2 * self.dt, self.unit_cost / 2
            self.time, finer = 2 * self.time, finer / 2
        self.over = finer * self.clones * self.time < 1.2 * last["clones"] * last["time"]
