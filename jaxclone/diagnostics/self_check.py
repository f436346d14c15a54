"""Checking a run against evidence of a better phase."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, take
from jaxclone._core.tracing.cache import Cache
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.diagnostics import convexity, walks
from jaxclone.diagnostics.findings import Estimate, Finding, is_near
from jaxclone.diagnostics.landmarks import Landmarks
from jaxclone.diagnostics.probing import Probe, run_probes
from jaxclone.guides.guide import PHASE_STATES
from jaxclone.results.scgf import Result
from jaxclone.results.statistics import flags
from jaxclone.run import memory
from jaxclone.run.batch import Batch
from jaxclone.run.plan import Plan
from jaxclone.simulate.kinds.interface import kind_of, time_step_of
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.stepper import FEW_CLONES
from jaxclone.simulate.survey.definition import table_for
from jaxclone.simulate.survey.point import Point

_KEPT_FINDINGS = 8
_MOST_PROBED_BYTES = 2**31


def has_scgf(problem: Problem) -> bool:
    return not problem.time_dependent


class Evidence(NamedTuple):
    """What is known of the best phase that was found apart from the run's own."""

    floor: float = -np.inf
    undecided: bool = False  # whether it may yet be higher than the run's
    near: bool = False  # whether it is another phase, which would be higher at a nearby k
    slope: float = np.nan  # k times its mean of A/T
    states: PyTree = None
    probed: bool = False  # whether a probe found it, or a restricted generator
    out_of_reach: bool = False  # whether the longest walks were still finding better states


class SelfCheck:
    """The evidence of other phases at each point of a plan, or of later runs of some of them.

    This class probes the states that the kind of model offers. Its subclass finds its own.
    """

    def __init__(self, plan: Plan):
        self.plan, self.problems = plan, plan.problems
        self._rivals = Cache(2)

    @staticmethod
    def of(plan: Plan, time: float, thorough: bool = False) -> "SelfCheck | None":
        """The check for runs of up to about that ``time``.

        None if the problem has no SCGF to check.
        """
        if not has_scgf(plan.problem):
            return None
        walks = kind_of(plan.problem.model).checks.walks
        return _ByWalks(plan, time, thorough) if walks else SelfCheck(plan)

    def prepare(self) -> None:
        """Do the work that need not wait for the run."""

    def _look(
        self, plan: Plan, index: int, estimate: Estimate, may_probe: bool
    ) -> tuple[Evidence, Probe | None]:
        """The evidence that takes no run, and a probe if one may find more."""

        def rivals() -> PyTree | None:
            point = Point(Jitted(), self.problems.buildable(index))
            return kind_of(point.problem.model).checks.rival_states(point)

        states = self._rivals.get(self.problems.model_key(index), rivals) if may_probe else None
        if states is None:
            return Evidence(), None
        jumps = estimate.jumps / plan.clones / plan.replicas
        rate = 1 / dt if (dt := time_step_of(plan.problem.model)) else jumps / plan.time
        # No restricted generator gives a floor here, so the probe's own must be a close one.
        probe = Probe(states, rate, jumps, estimate.ceiling, starts_high=False, slack=0.2)
        return Evidence(), probe

    def _overflows(self, index: int) -> bool:
        """Whether the model's numbers go wrong in the states that were probed."""
        return False

    @jax.disable_jit(False)
    def examine(
        self,
        plan: Plan,
        points: Sequence[int],
        result: Result,
        jumps: np.ndarray,
        probed: np.ndarray,
    ) -> list[Evidence]:
        """Weigh a run of those points, given its ``jumps`` at each and where it may be
        ``probed``."""
        found, probes = self.gather(plan, points, result, jumps, probed)
        kept = np.arange(PHASE_STATES) * plan.clones // PHASE_STATES
        for row, (floor, states) in run_probes(plan, probes).items():
            if not self._overflows(points[row]):
                best, further = max(floor, found[row].floor), found[row].out_of_reach
                known = {"states": take(states, kept), "probed": True, "out_of_reach": further}
                found[row] = Evidence(best, floor == -np.inf, **known)
        return found

    @jax.disable_jit(False)
    def gather(
        self,
        plan: Plan,
        points: Sequence[int],
        result: Result,
        jumps: np.ndarray,
        probed: np.ndarray,
    ) -> tuple[list[Evidence], dict[int, Probe]]:
        """The evidence that takes no further run, and the probes that may find more."""
        tilts = self.problems.tilts[list(points)]
        with np.errstate(invalid="ignore"):  # The mean is infinite where the SCGF is.
            slopes = np.sum(tilts * np.reshape(result.mean, tilts.shape), axis=1)
        columns = map(np.ravel, (result.value, result.stderr, result._ceiling, slopes, jumps))
        estimates = [Estimate(*row) for row in zip(*columns, strict=True)]
        found, probes = [Evidence()] * len(points), {}
        for row, (point, estimate) in enumerate(zip(points, estimates, strict=True)):
            if tilts[row].any() and np.isfinite(estimate.ceiling):
                found[row], probe = self._look(plan, point, estimate, probed[row])
                if probe:
                    probes[row] = probe
        return found, probes


class _ByWalks(SelfCheck):
    """A check that walks to the model's extreme states, and bounds the SCGF by paths near them.

    Long walks are for the points that may be probed, or for all if it is ``thorough``.
    """

    def __init__(self, plan: Plan, time: float, thorough: bool):
        super().__init__(plan)
        self.time, self.thorough = time, thorough
        self._batches = Batch.all_of(plan)
        self._walked: dict[bytes, Landmarks] = {}
        self._findings: dict[Hashable, Finding] = {}
        self._tables = Cache(2)
        self._loaded: tuple[int, PyTree] = -1, None

    def _starts(self, index: int) -> PyTree:
        """The walkers' first states.

        They are drawn as the run's own are, so they need no other program.
        """
        plan = self.plan
        number, row = divmod(index * plan.replicas, plan.placement.batch_size)
        if self._loaded[0] != number:
            self._loaded = number, self._batches[number].first_states()
        return take(self._loaded[1], (row, np.arange(walks.WALKERS) % FEW_CLONES))

    @functools.cached_property
    def _of_the_definition(self) -> Jitted:
        """The search calls no function of the model's that the run does not."""
        return Jitted(users_code=self.problems.identity)

    def _point(self, index: int) -> Point:
        buildable, model = self.problems.buildable(index), self.problems.model_key(index)
        shared = self.plan.compiled.pattern_tables
        table = self._tables.get(model, lambda: table_for(shared, self.problems, index))
        return Point(shared.jitted if table else self._of_the_definition, buildable, table)

    def _landmarks(self, index: int) -> Landmarks:
        model = self.problems.model_key(index)
        if model not in self._walked:
            starts = self._starts(index)
            self._walked[model] = Landmarks(self._point(index), starts, self.time, self.plan.clones)
        return self._walked[model]

    def prepare(self) -> None:
        """Compile and walk, which need not wait for the run."""
        for index in np.flatnonzero(self.problems.tilts.any(axis=1))[:1].tolist():
            self._landmarks(index)

    def _finding(self, index: int) -> Finding:
        landmarks = self._landmarks(index)
        key = self.problems.model_key(index), self.problems.tilts[index].tobytes(), landmarks.steps
        found = self._findings.pop(key, None) or Finding.at(self._point(index), landmarks.states)
        self._findings = dict(list(self._findings.items())[1 - _KEPT_FINDINGS :]) | {key: found}
        return found

    def _walk_further(self, index: int, estimate: Estimate) -> bool:
        """Walk on if better states could refute the estimate.

        Return whether some may lie further yet.
        """
        landmarks = self._landmarks(index)
        if not landmarks.unfinished or self._finding(index).limit <= estimate.ceiling:
            return False
        landmarks.extend(self._point(index))
        return landmarks.unfinished

    def _look(
        self, plan: Plan, index: int, estimate: Estimate, may_probe: bool
    ) -> tuple[Evidence, Probe | None]:
        further = (may_probe or self.thorough) and self._walk_further(index, estimate)
        finding = self._finding(index)
        finding.weigh(estimate, self.thorough)
        evidence = _restricted(finding, estimate)._replace(out_of_reach=further)
        return evidence, _probe(plan, finding, estimate) if may_probe else None

    def _overflows(self, index: int) -> bool:
        return self._finding(index).overflows()


def _restricted(finding: Finding, estimate: Estimate) -> Evidence:
    if (finding.floor > estimate.ceiling or finding.undecided) and finding.overflows():
        return Evidence()
    slope = finding.restriction.slope
    near = is_near(finding.floor + finding.gain - estimate.value, slope, estimate.slope)
    matters = finding.floor > estimate.value or near or finding.undecided
    states = finding.restriction.typical_states(PHASE_STATES) if matters else None
    return Evidence(finding.floor, finding.undecided, near, slope, states)


def _probe(plan: Plan, finding: Finding, estimate: Estimate) -> Probe | None:
    """A probe from the states with the highest potential and diagonal entry, if one is worth
    running.
    """
    seen, table_range = finding.landmarks, plan.compiled.table_range
    usable = np.isfinite(seen.potential)
    if table_range is not None:
        # Leaving the native loop's table would cost a compilation.
        values = seen.states.reshape(usable.size, -1) - table_range[0]
        usable &= np.all((values >= 0) & (values < 0.75 * table_range[1]), axis=1)
    best = [np.argmax(np.where(usable, x, -np.inf)) for x in (seen.potential, seen.diagonal)]
    # The populations pass through the host as plain states.
    clones = plan.clones * plan.placement.batch_size * plan.placement.threads
    need = clones * memory.estimate(0, (6, take(seen.states, [0])))
    hopeful = usable.any() and finding.floor <= estimate.ceiling < seen.potential[best[0]]
    if (
        not hopeful
        or finding.is_exact
        or need > min(plan.options.memory or np.inf, _MOST_PROBED_BYTES)
    ):
        return None
    jumps = estimate.jumps / plan.clones / plan.replicas
    return Probe(take(seen.states, best), seen.exit_rate[best[0]], jumps, estimate.ceiling)


def across_k(result: Result) -> Result:
    """The result, with each point checked against the others of its model."""
    count = np.size(result.value)
    each = count if result.axes is None else len(result.axes.get("k", [0]))
    trusted = flags.without(result.causes, {"trapped", "transition"}) == ""
    k, mean, mean_stderr = (
        np.reshape(x, (count // each, each, -1))
        for x in (result.k, result.mean, result.mean_stderr)
    )
    value, stderr, trusted = (
        np.reshape(x, (-1, each)) for x in (result.value, result.stderr, trusted)
    )
    mean, mean_stderr = (np.where(np.isinf(x), np.nan, x) for x in (mean, mean_stderr))
    value = np.where(value == np.inf, np.nan, value)
    curves = map(convexity.Curve, k, value, stderr, mean, mean_stderr, trusted)
    floors = np.concatenate(list(map(convexity.floors, curves)))
    refuted = floors > np.ravel(result._ceiling)
    return result._with_evidence(np.where(refuted, floors, -np.inf))
