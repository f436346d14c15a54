"""Populations that run to the end at a tilt, while each clone keeps its whole A.

That A is a compensated pair of its own, as the ancestral sums are centred, which would blur a tie
with the level.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxclone._core import streams
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree, real_dtype
from jaxclone.guides.family import Family, Guiding
from jaxclone.run.batch import Batch
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan, Reader
from jaxclone.run.request import Request
from jaxclone.run.sizing import free_lanes
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.kinds.interface import kind_of, time_step_of
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.solvers.pipeline import run_to_the_end

_WIDEST_BATCH = 512


class Ends(NamedTuple):
    """The living clones of a population at the end, in float64.

    For any f, the sum of exp(log_weights) f(totals) is unbiased for E[exp(tilt A) f(A)].
    """

    tilt: float
    totals: np.ndarray
    log_weights: np.ndarray


class Keeping(NamedTuple):
    """What to keep of each population at its end, and a name for that in a checkpoint."""

    name: str
    function: Callable[[int, Ends], PyTree]  # It also gets the number of the population's tilt.


class AtTilt(NamedTuple):
    """The replicas of a run at one tilt."""

    replicas: list[PyTree]  # what was kept of each
    jumps: float  # of one clone
    broken: bool  # whether a replica stopped at a fault


class Event(NamedTuple):
    """The event that ``sign`` times A exceeds ``bound``."""

    sign: int
    bound: float
    rounding: float  # by which the bound was moved

    @staticmethod
    def beyond(sign: int, threshold: float, usual: float) -> "Event":
        """A total that equals the threshold but for rounding has not passed it.

        ``usual`` is the size of the untilted totals, whose terms may cancel at a threshold of 0.
        """
        rounding = min(16 * np.finfo(real_dtype()).eps * max(abs(threshold), 4 * usual), 0.25)
        return Event(sign, sign * threshold + rounding, rounding)

    def holds(self, totals: np.ndarray) -> np.ndarray:
        return self.sign * totals > self.bound

    def opposite(self) -> "Event":
        return Event(-self.sign, float(np.nextafter(-self.bound, -np.inf)), self.rounding)


@dataclasses.dataclass
class WorkDone:
    """The runs and the jumps of one call so far."""

    runs: int = 0
    jumps: int = 0


@dataclasses.dataclass(frozen=True)
class Ensembles:
    """Runs of one model and observable, each with a key that no other has."""

    request: Request
    options: Options
    done: WorkDone
    lookahead: Family | None = None

    @property
    def dt(self) -> float:
        return time_step_of(self.request.model)

    def with_step(self, dt: float) -> "Ensembles":
        return dataclasses.replace(self, request=self.request.with_time_step(dt))

    def width(self, clones: int) -> int:
        """The populations of every batch on an accelerator, which so compiles once; else 0."""
        return min(-(-free_lanes(self.request.model, self.options) // clones), _WIDEST_BATCH)

    def at(self, tilts: np.ndarray) -> Request:
        return dataclasses.replace(self.request, shape=tilts.shape, tilts=tilts[:, None])

    def sized(self, clones: int, replicas: int) -> Options:
        width = self.width(clones)
        return dataclasses.replace(self.options, clones=clones, replicas=replicas, width=width)

    def plan(self, tilts: np.ndarray, options: Options) -> Plan:
        problem = self.at(tilts).problem().replace(keeps_totals=True)
        if self.lookahead is not None:
            problem = problem.replace(guide=Guiding(self.lookahead, Varying(tilts)))
        return Plan.of(Problems(problem), options)

    def next_options(self, clones: int, replicas: int) -> Options:
        self.done.runs += 1
        return self.sized(clones, replicas).for_run(self.done.runs)

    def looking_ahead(self, first: Plan) -> "Ensembles | None":
        """The same runs under a guide that knows the time left, if the kind of model has one."""
        if first.guided:
            return None
        seed = streams.child_seed(self.options.key, self.done.runs + 1)
        found = kind_of(first.problem.model).guides.lookahead(first.problem, first.time, seed)
        self.done.runs += found is not None
        return None if found is None else dataclasses.replace(self, lookahead=found)

    def run(
        self,
        tilts: np.ndarray,
        clones: int,
        replicas: int,
        keep: Keeping,
        most_jumps: float | None = None,
    ) -> list[AtTilt]:
        """Make one run at each tilt. With ``most_jumps``, a fault is no error."""
        plan = self.plan(tilts, self.next_options(clones, replicas))
        # A lookahead ends with r = 1, so only the user's guide has a factor to undo.
        ends = functools.partial(_ends, guided=plan.guided and self.lookahead is None)
        return self.run_plan(plan, ends, keep, most_jumps)

    def run_plan(
        self,
        plan: Plan,
        ends: Callable[[Batch], list[Ends]],
        keep: Keeping,
        most_jumps: float | None,
    ) -> list[AtTilt]:
        clones, replicas = plan.clones, plan.replicas
        if most_jumps is not None:
            plan = dataclasses.replace(plan, excused=~plan.excused, most_jumps=most_jumps)

        def read(batch: Batch) -> list[PyTree]:
            return list(map(keep.function, batch.points, ends(batch)))

        reader = Reader(keep.name, np.array([float(plan.time)]), read)
        run = run_to_the_end(dataclasses.replace(plan, reader=reader))
        jumps = run.jumps(replicas)
        self.done.jumps += int(jumps.sum())
        rows = np.arange(plan.populations).reshape(-1, replicas)
        return [
            AtTilt(
                [run.notes[n] for n in row], made / replicas / clones, bool(run.broken[row].any())
            )
            for row, made in zip(rows, jumps, strict=True)
        ]


def _ends(batch: Batch, guided: bool) -> list[Ends]:
    plan, population = batch.plan, batch.population
    totals, weights = fetch((population.totals, population.weights))
    logs, tilts = batch.log_normalizer, plan.problems.tilts[batch.points, 0]
    if guided:
        seen = batch.look(states=False)
        weights, logs = seen.weights, logs + seen.log_end_factor

    def of(row: int) -> Ends:
        alive = (weights[row] > 0) & (batch.fault[row] == Fault.NONE)
        log_weights = logs[row] + np.log(weights[row, alive].astype(float) / plan.clones)
        return Ends(float(tilts[row]), totals[row][:, alive].sum(axis=0, dtype=float), log_weights)

    return list(map(of, range(batch.members.size)))
