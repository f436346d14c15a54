"""Populations that run to the end at a tilt, while each clone keeps its whole A."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxclone._core import streams
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import real_dtype
from jaxclone.guides.family import Guiding
from jaxclone.run.batch import Batch
from jaxclone.run.execution import Interrupted, execute
from jaxclone.run.plan import Options, Plan, free_lanes
from jaxclone.run.problems import Problems, Varying
from jaxclone.run.request import Request
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.kinds.diffusions.lookahead import MOST_COORDINATES, Lookahead, fit_lookahead

_WIDEST_BATCH = 512


class Ends(NamedTuple):
    """The living clones of a population at the end, in float64.

    For any f, the sum of exp(log_weights) f(totals) is unbiased for E[exp(tilt A) f(A)].
    """

    tilt: float
    totals: np.ndarray
    log_weights: np.ndarray


class Outcome(NamedTuple):
    """At one tilt."""

    replicas: list[Any]  # what was kept of each
    jumps: float  # of one clone
    broken: bool  # whether a replica stopped at a fault


class Event(NamedTuple):
    """That ``sign`` times A exceeds ``bound``."""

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


class Ensembles:
    """Runs of one model and observable, each with a key that no other has."""

    def __init__(self, request: Request, options: Options):
        self.request, self.runs, self.jumps = request, 0, 0
        self.lookahead: Lookahead | None = None
        self.options = dataclasses.replace(options, burn_in=0)
        self._lanes = free_lanes(request.model, options)
        self.first = self._plan(np.zeros(1), options.clones, 1, options.key)
        self.options = dataclasses.replace(self.options, period=self.first.period)

    def width(self, clones: int) -> int:
        """The populations of every batch on an accelerator, which so compiles once; else 0."""
        return min(-(-self._lanes // clones), _WIDEST_BATCH)

    def _plan(self, tilts: np.ndarray, clones: int, replicas: int, key: Any) -> Plan:
        asked = dataclasses.replace(self.request, shape=tilts.shape, tilts=tilts[:, None])
        sizes = {"clones": clones, "replicas": replicas, "key": key, "width": self.width(clones)}
        problem = asked.problem().replace(keeps_totals=True)
        if self.lookahead is not None:
            problem = problem.replace(guide=Guiding(self.lookahead, Varying(tilts)))
        plan = Plan(Problems(problem), dataclasses.replace(self.options, **sizes))
        plan.stops, plan.needs_series = plan.stops[-1:], False
        return plan

    def _new_seed(self) -> np.ndarray:
        self.runs += 1
        return streams.child_seed(self.options.key, self.runs)

    def look_ahead(self) -> bool:
        """Guide the runs from now on, if the model allows it."""
        request, first = self.request, self.first
        if first.diffuses and request.guide is None and request.model.size <= MOST_COORDINATES:
            self.lookahead = fit_lookahead(first.problems.problem(0), first.time, self._new_seed())
        return self.lookahead is not None

    @property
    def dt(self) -> float:
        return float(self.request.model.dt)  # type: ignore[attr-defined]

    def with_step(self, dt: float) -> None:
        self.request = dataclasses.replace(self.request, model=self.request.model.replace(dt=dt))

    def run(
        self,
        tilts: np.ndarray,
        clones: int,
        replicas: int,
        keep: Callable[[int, Ends], Any],
        most_jumps: float | None = None,
    ) -> list[Outcome]:
        """``keep`` gets a tilt's number and a replica. With ``most_jumps``, faults do not raise."""
        plan = self._plan(tilts, clones, replicas, self._new_seed())
        if most_jumps is not None:
            plan.excused[:], plan.most_jumps = True, most_jumps
        kept: list[Any] = [None] * plan.populations
        broken = np.zeros(plan.populations, bool)

        def observe(batch: Batch, stop: float) -> Batch:
            guided = plan.guided and self.lookahead is None  # That one ends with r = 1.
            for row, ends in enumerate(_ends(plan, batch, guided) if stop == plan.time else ()):
                member = batch.members[row]
                kept[member] = keep(member // replicas, ends)
                broken[member] = batch.fault[row] not in (Fault.NONE, Fault.EXTINCT)
            return batch

        def keep_none(member: int) -> Any:
            broken[member] = True
            return keep(member // replicas, Ends(0.0, np.zeros(0), np.zeros(0)))

        try:
            counts = execute(plan, lambda run: run.recording.counts[:, 0], observe)
        except Interrupted:
            raise KeyboardInterrupt from None
        self.jumps += int(counts.sum())
        kept = [keep_none(member) if each is None else each for member, each in enumerate(kept)]
        rows = np.arange(plan.populations).reshape(-1, replicas)
        return [
            Outcome([kept[n] for n in row], counts[row].mean() / clones, bool(broken[row].any()))
            for row in rows
        ]


def _ends(plan: Plan, batch: Batch, guided: bool) -> list[Ends]:
    population: Any = batch.population
    totals, weights = fetch((population.totals, population.weights))
    logs, tilts = batch.log_normalizer, plan.problems.tilts[batch.members // plan.replicas, 0]
    if guided:
        seen = batch.look(plan, states=False)
        weights, logs = seen.weights, logs + seen.log_end_factor

    def of(row: int) -> Ends:
        alive = (weights[row] > 0) & (batch.fault[row] == Fault.NONE)
        log_weights = logs[row] + np.log(weights[row, alive].astype(float) / plan.clones)
        return Ends(float(tilts[row]), totals[row][:, alive].sum(axis=0, dtype=float), log_weights)

    return list(map(of, range(batch.size)))
