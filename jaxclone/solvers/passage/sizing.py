"""Making runs of a design until they meet a tolerance, and judging them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxclone._core.pytrees import concatenated
from jaxclone.run.options import Options
from jaxclone.run.sizing import CLONES_FACTOR
from jaxclone.solvers.passage.design import Design
from jaxclone.solvers.passage.ledgers import Estimate, Ledgers, estimate, measure
from jaxclone.solvers.passage.splitting import Row
from jaxclone.solvers.tails.estimates import AIMED_VARIANCE, REPLICAS, SKEWED_VARIANCE
from jaxclone.solvers.tolerance.phases import advised_budget

_CLONES, _LEAST_CLONES, _MOST_CLONES = 1024, 16, 2**16
#: The replicas of each score in a first run, and the share of the budget that it may take.
FIRST_REPLICAS, _FOR_THE_FIRST_RUN = 8, 1 / 16
_MOST_RUNS, _MOST_RUNS_WITH_NO_HIT = 12, 3
_LEAST_ANCESTORS, _MOST_ERROR = 30, 0.3
#: How many more replicas are planned than a tolerance seems to need.
_SPARE = 1.2
#: Few replicas tell their variance poorly, so a run adds at most this many times as many.
_MOST_GROWTH = 8
#: About the relative variance of a plain simulation's mean time, times its clones.
_PLAIN_VARIANCE = 0.5


class Sizes(NamedTuple):
    """What the user asked for. With a tolerance, the clones and the replicas are the least."""

    tolerance: float | None
    budget: float
    clones: int | None
    replicas: int | None

    def first_clones(self, design: Design) -> int:
        if self.clones or self.tolerance is None:
            return self.clones or _CLONES
        if design.is_plain:
            wanted = _PLAIN_VARIANCE / self.tolerance**2 / REPLICAS
            return int(np.clip(2 ** math.ceil(math.log2(wanted)), _LEAST_CLONES, _CLONES))
        clones, most = _CLONES, _FOR_THE_FIRST_RUN * self.budget / (2 * FIRST_REPLICAS)
        while clones > _LEAST_CLONES and clones * design.unit_cost > most:
            clones //= CLONES_FACTOR
        return clones

    def least_replicas(self, design: Design) -> int:
        """Of each score. A plain mean is hardly skewed, so it needs fewer."""
        usual = REPLICAS // 2 if design.is_plain and self.tolerance else REPLICAS
        return -(-(self.replicas or usual) // 2)


class Answer(NamedTuple):
    log_value: float
    relative_stderr: float
    causes: frozenset[str]
    design: Design | None = None
    clones: int = 0
    replicas: int = 0
    dt_bias: float = 0.0
    budget_needed: float | None = None

    def flagged(self, **verdicts: object) -> "Answer":
        return self._replace(causes=self.causes | {name for name, x in verdicts.items() if x})


#: The mean time of a process that can come to rest outside the target.
ABSORBED = Answer(np.inf, 0.0, frozenset({"absorbed"}))


@dataclasses.dataclass
class Runs:
    """The runs for one level. ``latest`` is kept up to date, for a call that is interrupted."""

    options: Options
    sizes: Sizes
    ticks: int = 0
    count: int = 0
    latest: Answer | None = None

    def make(self, design: Design, clones: int, replicas: int, may_break: bool = False) -> Ledgers:
        """A run with that many replicas of each score."""
        self.count, populations = self.count + 1, replicas * len(design.scores)
        options = self.options.for_run(self.count)
        options = dataclasses.replace(options, clones=clones, replicas=replicas)
        if options.stages:
            error = f"error {self.latest.relative_stderr:.1%}" if self.latest else ""
            options.stages.begin(f"run {self.count}, {populations} x {clones} clones", error)
        ledgers = measure(design, options, self.sizes.budget / clones / populations, may_break)
        self.ticks += int(ledgers.ticks.sum())
        return ledgers

    def to_the_tolerance(self, design: Design, clones: int) -> Answer:
        """With no tolerance this is one run. Otherwise replicas are added, or clones if need be."""
        tolerance, began = self.sizes.tolerance, self.ticks
        least = self.sizes.least_replicas(design)
        first = least if tolerance is None else min(FIRST_REPLICAS, least)
        parts, replicas = list[Ledgers](), first
        for number in range(1, _MOST_RUNS + 1):
            parts.append(self.make(design, clones, replicas))
            ledgers = concatenated(parts)
            found, have = estimate(design, ledgers), len(ledgers.ticks)
            self.latest = answer = _judged(design, ledgers, found, clones)
            if tolerance is None or answer.causes & {"unfinished", "absorbed"}:
                return answer
            variance, each = _variance(design, found, 2 * have), max(ledgers.ticks.sum() / have, 1)
            # Replicas that happen to lack a rare high one are both low and close together. To stop
            # on their spread alone would therefore favour low answers.
            error = max(found.relative_stderr, math.sqrt(variance / (2 * have)))
            if have >= least and error <= tolerance and "uneven" not in answer.causes:
                return answer
            if number >= _MOST_RUNS_WITH_NO_HIT and not found.ancestors:
                return answer
            left = self.sizes.budget - (self.ticks - began)
            # Runs of different sizes are not pooled, so after many it takes more to begin again.
            is_skewed = variance > (AIMED_VARIANCE / 2 if have < least else SKEWED_VARIANCE)
            if is_skewed and clones < _MOST_CLONES and CLONES_FACTOR * each * least < left:
                clones, parts, replicas = clones * CLONES_FACTOR, [], first
                continue
            needed = max(_SPARE * variance / tolerance**2 / 2, least)
            wanted = np.clip(
                needed - have, have / 4 * (have >= least), max(_MOST_GROWTH * have, least)
            )
            if (replicas := math.ceil(min(wanted, left // each))) < max(min(wanted, have / 4), 1):
                break
        assert tolerance is not None
        if not _SPARE * tolerance < found.relative_stderr < np.inf:
            return answer
        needed = advised_budget((self.ticks - began) * (found.relative_stderr / tolerance) ** 2)
        return answer._replace(budget_needed=needed).flagged(budget=True)


def _variance(design: Design, found: Estimate, replicas: int) -> float:
    """The relative variance of one replica. The ancestors tell it better than a few replicas do."""
    by_ancestors = 0 if design.is_plain else replicas / max(found.ancestors, 1)
    return min(max(found.variance, by_ancestors), 64)


def _judged(design: Design, ledgers: Ledgers, found: Estimate, clones: int) -> Answer:
    if design.is_for_time and ledgers.rows[..., Row.EXPIRED].any():
        return ABSORBED
    disagree = False
    if len(ledgers.ticks) > 1 and not design.is_plain:
        first, second = (estimate(design, ledgers, slice(n, n + 1)) for n in range(2))
        disagree = first.differs_from(*second[:2])
    is_few = found.ancestors < _LEAST_ANCESTORS or found.variance > SKEWED_VARIANCE
    return Answer(*found[:2], frozenset(), design, clones, ledgers.ticks.size).flagged(
        unfinished=ledgers.is_unfinished.any(),
        uneven=is_few or not found.relative_stderr <= _MOST_ERROR,
        coordinates=disagree,
    )
