"""Estimates from independent replicas at a tilt."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxclone.results.statistics.series import across_replicas
from jaxclone.run.checkpoints.fingerprint import digest
from jaxclone.run.sizing import Size
from jaxclone.solvers.tails.ensembles import Ends, Ensembles, Event, Keeping
from jaxclone.solvers.tails.routes.steered import Steering, run_steered

REPLICAS, TRIAL_REPLICAS = 32, 16
#: From this relative variance of one replica, a mean is too skewed for its error bar.
SKEWED_VARIANCE = 2.0
#: That at which the sizes aim.
AIMED_VARIANCE = 0.5
_LEAST_HITS = 30


class Group(NamedTuple):
    """The events that share a tilt, and the size of their run, whose length is its replicas."""

    tilt: float
    events: list[Event]
    places: list[int]  # of those events, among all that were asked for
    tolerances: np.ndarray
    size: Size
    short_of_budget: bool = False
    #: Whether a level is next to a value of A that many paths have exactly.
    at_an_atom: bool = False
    #: If there is one, it takes the place of the tilt, and the group has one event.
    steering: Steering | None = None

    @property
    def replicas(self) -> int:
        return int(self.size.length)

    @property
    def is_steered(self) -> bool:
        return self.steering is not None

    def without(self, places: set[int]) -> "Group | None":
        kept = [n for n, place in enumerate(self.places) if place not in places]
        events, own = [self.events[n] for n in kept], [self.places[n] for n in kept]
        rest = self._replace(events=events, places=own, tolerances=self.tolerances[kept])
        return rest if kept else None

    def most_replicas(self, budget: float) -> int:
        return max(int(self.size.affordable_length(budget) / REPLICAS), 1) * REPLICAS

    def resized(self, size: Size, budget: float) -> "Group":
        """The group with that size, or with as many of its replicas as the budget pays for."""
        most = self._replace(size=size).most_replicas(budget)
        short = self.short_of_budget or most < size.length
        return self._replace(
            size=size._replace(length=min(size.length, most)), short_of_budget=short
        )


class Estimate(NamedTuple):
    """The estimates of some events. Each field has an entry for each event."""

    log_value: np.ndarray
    relative_stderr: np.ndarray
    variance: np.ndarray  # of one replica, relative to the value's square
    hits: np.ndarray  # the effective number of clones that carry it
    log_bound: np.ndarray  # Chernoff's, at the best tilt

    def verdicts(self) -> dict[str, np.ndarray]:
        few = (self.hits < _LEAST_HITS) | (self.variance > SKEWED_VARIANCE)
        return {"uneven": few | (self.relative_stderr > 0.3)}


def _sums(events: list[Event], ends: Ends) -> np.ndarray:
    """For each event, the logs of the sum of its terms and of their squares; then the bound's."""
    terms, found = ends.log_weights - ends.tilt * ends.totals, np.full((3, len(events)), -np.inf)
    for sign in {event.sign for event in events} if terms.size else ():
        own = [place for place, event in enumerate(events) if event.sign == sign]
        order, bounds = np.argsort(-sign * ends.totals), np.array([events[n].bound for n in own])
        hits = np.searchsorted(-sign * ends.totals[order], -bounds)
        for power in (1, 2):
            running = np.append(-np.inf, np.logaddexp.accumulate(power * terms[order]))
            found[power - 1, own] = running[hits]
        found[2, own] = chernoff_bound(ends, sign, bounds)
    return found


def chernoff_bound(ends: Ends, sign: int, bounds: np.ndarray) -> np.ndarray:
    """The least of log E[exp(k A)] - k a T over the nearby k, as for a Gaussian A."""
    log_normalizer = logsumexp(ends.log_weights)
    weights = np.exp(ends.log_weights - log_normalizer)
    mean = weights @ ends.totals
    variance = max(weights @ (ends.totals - mean) ** 2, 1e-300)
    size, gaps = abs(ends.tilt), bounds - sign * mean
    with np.errstate(over="ignore"):
        shifts = np.clip(gaps / variance, max(-size, -2 / variance**0.5), 2 / variance**0.5)
    return log_normalizer - size * bounds - shifts * (gaps - shifts * variance / 2)


def _combine(sums: np.ndarray) -> Estimate:
    """Combine what ``_sums`` gave for each replica."""
    logs, squares, bounds = np.moveaxis(sums, 1, 0)
    total, count = logsumexp(logs, axis=0), len(logs)
    reached = total > -np.inf
    level = np.where(reached, total, 0)
    shares = count * np.exp(logs - level)
    stderr = np.where(reached, across_replicas(shares, axis=0)[1], np.inf)
    # The logs show a long tail before the values themselves do.
    seen = np.ma.masked_invalid(logs).var(axis=0, ddof=1).filled(0)
    if_log_normal = np.expm1(np.minimum(seen, 30))
    variance = np.maximum(shares.var(axis=0, ddof=1), if_log_normal)
    log_squares = np.where(reached, logsumexp(squares, axis=0), 0)
    hits = reached * np.exp(2 * level - log_squares)
    log_bound = np.minimum(logsumexp(bounds, axis=0) - np.log(count), 0)
    return Estimate(
        total - np.log(count), stderr, np.where(reached, variance, np.inf), hits, log_bound
    )


def _keeping_sums(events: list[list[Event]]) -> Keeping:
    return Keeping(f"sums {digest(events)}", lambda point, ends: _sums(events[point], ends))


def measure(
    ensembles: Ensembles, groups: list[Group], replicas: int | None = None, may_break: bool = False
) -> list[Estimate]:
    """Run each group, by default with its own replicas.

    If one ``may_break`` and does, it gives NaN.
    """
    found, forms = {}, [(x.size.clones, x.steering and x.steering.route.sign) for x in groups]
    for clones, side in dict.fromkeys(forms):
        alike = [number for number, form in enumerate(forms) if form == (clones, side)]
        counts = [replicas or groups[number].replicas for number in alike]
        each = int(np.gcd.reduce(counts))
        owners = np.repeat(alike, np.array(counts) // each)
        tilts = np.array([groups[number].tilt for number in owners])
        keep = _keeping_sums([groups[number].events for number in owners])
        sizes = clones, each, keep, np.inf if may_break else None
        if steerings := [x for number in owners if (x := groups[number].steering)]:
            outcomes = run_steered(ensembles, steerings, *sizes)
        else:
            outcomes = ensembles.run(tilts, *sizes)
        for number in alike:
            own = [outcomes[point] for point in np.flatnonzero(owners == number)]
            found[number] = _combine(np.array([sums for x in own for sums in x.replicas]))
            found[number].log_value[:] += np.nan if any(x.broken for x in own) else 0
    return [found[number] for number in range(len(groups))]
