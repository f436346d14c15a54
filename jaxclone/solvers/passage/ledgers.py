"""Runs of the splitting model, and the estimates that their ledgers give."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import PyTree, take
from jaxclone.results.statistics.series import across_replicas
from jaxclone.run.batch import Batch
from jaxclone.run.options import Options
from jaxclone.run.plan import Reader
from jaxclone.solvers.passage.design import Design
from jaxclone.solvers.passage.splitting import Row
from jaxclone.solvers.pipeline import run_to_the_end

#: Estimates that are further apart than this many standard errors disagree.
_DISAGREEMENT = 3.5


class Ledgers(NamedTuple):
    """What populations left. Each array is shaped (replicas, scores)."""

    rows: np.ndarray  # with a last axis over the rows
    squares: np.ndarray  # the sum of the squares of the hits of each first ancestor
    ticks: np.ndarray
    is_unfinished: np.ndarray


def _read_ledgers(batch: Batch) -> list[PyTree]:
    pairs = fetch(batch.population.clones.ledger)
    ledgers = np.stack([np.add(*pair, dtype=float) for pair in pairs], axis=1)
    return [[each.sum(axis=1), np.sum(each[Row.HITS] ** 2)] for each in ledgers]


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


class Estimate(NamedTuple):
    log_value: float
    relative_stderr: float
    variance: float  # of one replica, relative to the value's square
    ancestors: float  # the effective number of first ancestors that carry the hits

    def differs_from(self, log_value: float, relative_stderr: float) -> bool:
        errors = math.hypot(self.relative_stderr, relative_stderr)
        return bool(abs(float(self.log_value) - float(log_value)) > _DISAGREEMENT * errors + 1e-4)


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
