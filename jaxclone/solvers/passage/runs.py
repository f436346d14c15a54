"""Runs of the splitting model, and the estimates that their ledgers give."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree, concatenated, take
from jaxclone.processes.goal import NEVER
from jaxclone.processes.observable import Observable
from jaxclone.results.statistics.series import across_replicas
from jaxclone.run.batch import Batch
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan, Reader
from jaxclone.simulate.passage.legs import Legs, nothing
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.solvers.passage.score import Score
from jaxclone.solvers.passage.splitting import Row, Splitting
from jaxclone.solvers.passage.trials import MOST_TICKS, whole_steps
from jaxclone.solvers.passage.walking import Pace
from jaxclone.solvers.pipeline import run_to_the_end

#: A run is given up after this many times the legs that it was expected to take.
_PATIENCE = 32


class Design(NamedTuple):
    """How to split for one level. Each score is a point of the run."""

    legs: Legs
    scores: Sequence[Score]
    pace: Pace
    length: float  # the legs that a run is expected to take
    leg_ticks: float
    settling: Sequence[float]  # for each score; 0 if there are no cycles
    window: float
    is_for_time: bool

    @property
    def has_cycles(self) -> bool:
        return self.settling[0] > 0

    @property
    def unit_cost(self) -> float:
        """The ticks of one clone."""
        return self.length * self.leg_ticks

    def with_scores(self, *numbers: int) -> "Design":
        scores, settling = ([each[n] for n in numbers] for each in (self.scores, self.settling))
        return self._replace(scores=scores, settling=settling)

    def with_step(self, dt: float) -> "Design":
        """The design for another time step, with legs of about the same duration."""
        legs, factor = (
            self.legs.replace(model=self.legs.model.replace(dt=dt)),
            self.legs.tick_time / dt,
        )
        if self.pace.span < NEVER:
            pace = whole_steps(self.pace, legs)
            longer = pace.span / self.pace.span
        else:
            pace = Pace(int(np.clip(round(self.pace.ticks * factor), 1, MOST_TICKS)))
            longer = pace.ticks / self.pace.ticks / factor
        settling = [each / longer for each in self.settling]
        sizes = self.length / longer, self.leg_ticks * longer * factor
        return Design(
            legs, self.scores, pace, *sizes, settling, self.window / longer, self.is_for_time
        )

    def plan(self, options: Options, most_ticks: float) -> Plan:
        """``most_ticks`` are for one clone."""
        scores = Score.for_points(self.scores)
        pace = Pace(np.int32(self.pace.ticks), np.float64(self.pace.span))
        model = Splitting(
            self.legs,
            scores,
            pace,
            Varying(np.ceil(self.settling).astype(np.int32)),
            np.int32(np.ceil(self.window)),
        )
        problem = Problem(
            model, (Observable(per_time=nothing),), Varying(np.zeros((len(self.scores), 1)))
        )
        length = max(
            min(_PATIENCE * (self.length + 64), most_ticks / self.leg_ticks), 2 * self.length
        )
        options = dataclasses.replace(
            options,
            time=int(min(length + 1, 2**31 - 1)),
            burn_in=0,
            needs_series=False,
            shard_clones=False,
            loop="array" if options.loop == "array" else None,
        )
        return Plan.of(Problems(problem), options)


class Ledgers(NamedTuple):
    """What populations left. Each array is shaped (replicas, scores)."""

    rows: np.ndarray  # with a last axis over the rows
    squares: np.ndarray  # the sum of the squares of the hits of each first ancestor
    ticks: np.ndarray
    is_unfinished: np.ndarray


def _read_ledgers(batch: Batch) -> list[PyTree]:
    ledgers = fetch(batch.population.clones.ledger).sum(axis=2, dtype=float)
    return [[each.sum(axis=0), np.sum(each[:, Row.HITS] ** 2)] for each in ledgers]


def measure(
    design: Design, options: Options, most_ticks: float, may_break: bool = False
) -> Ledgers:
    """A population that broke down has NaN in its ledger, if it ``may_break``."""
    plan = design.plan(options, most_ticks)
    reader = Reader("ledgers", np.array([float(plan.time)]), _read_ledgers)
    run = run_to_the_end(dataclasses.replace(plan, reader=reader, excused=plan.excused | may_break))
    rows, squares = (np.array(each) for each in zip(*run.notes, strict=True))
    rows[run.broken] = np.nan
    found = rows, squares, run.recording.counts[:, 0], ~run.extinct
    return Ledgers._make(x.reshape(-1, plan.replicas, *x.shape[1:]).swapaxes(0, 1) for x in found)


def joined(parts: Sequence[Ledgers]) -> Ledgers:
    return concatenated(parts)


class Estimate(NamedTuple):
    log_value: float
    relative_stderr: float
    variance: float  # of one replica, relative to the value's square
    ancestors: float  # the effective number of first ancestors that carry the hits


@np.errstate(all="ignore")
def estimate(design: Design, ledgers: Ledgers, scores: slice = slice(None)) -> Estimate:
    """The estimate from the replicas of those scores."""
    units = np.array([float(each.log_usual) for each in design.scores])[scores]
    rows, squares = take(ledgers[:2], np.s_[:, scores])
    log_unit, factors = units.max(), np.exp(units - units.max())
    hits, times = (rows[..., Row.HITS] * factors).ravel(), rows[..., Row.TIME].ravel()
    ancestors, values = np.nan_to_num(hits.sum() ** 2 / np.sum(squares * factors**2)), hits
    if design.has_cycles:
        # The mean is a ratio, and each replica stands for its own pull on that.
        cycles, survivors = times.mean() / hits.mean(), 1 - rows[..., Row.EARLY_HITS].ravel()
        pulls = survivors.mean() * (times - cycles * hits) / hits.mean()
        values = rows[..., Row.EARLY_TIME].ravel() * np.exp(log_unit) + survivors * cycles + pulls
        log_unit = -log_unit
    elif design.is_for_time:
        values, log_unit = times, 0.0
    if not hits.any() and np.isfinite(hits).all():
        return Estimate(np.inf if design.is_for_time else -np.inf, np.inf, np.inf, 0.0)
    mean = values.mean()
    if mean == 0:  # Every start is in the target.
        return Estimate(-np.inf, 0.0, 0.0, ancestors)
    error, variance = float(across_replicas(values / mean)[1]), np.var(values / mean, ddof=1)
    return Estimate(log_unit + np.log(mean), error, variance, ancestors)
