"""Finding, for each event, a tilt under which it is typical."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxclone.solvers.tails.ensembles import AtTilt, Ends, Ensembles, Event, Keeping
from jaxclone.solvers.tails.estimates import chernoff_bound

_PILOT_CLONES = 2048
_AT_ONCE = 8
_MOST_ROUNDS, _MOST_STALLS, _MOST_NARROWINGS = 64, 8, 10
#: The share of the untilted clones from which an event needs no tilt.
COMMON = 0.1
_ALL_CLONES = Keeping("all clones", lambda _, ends: ends)


class Pilot(NamedTuple):
    """The clones of a few small populations at one tilt, pooled."""

    tilt: float
    totals: np.ndarray  # empty if a population broke down, or all died
    weights: np.ndarray  # they sum to 1
    log_normalizer: float
    jumps: float

    @staticmethod
    def of(tilt: float, outcome: AtTilt) -> "Pilot":
        alive: list[Ends] = [each for each in outcome.replicas if each.totals.size]
        if outcome.broken or not alive:
            return Pilot(tilt, np.zeros(0), np.zeros(0), -np.inf, outcome.jumps)
        # Replicas count alike, since one that is far ahead by chance would hide the others.
        logs = np.array([logsumexp(each.log_weights) for each in alive])
        shares = [np.exp(each.log_weights - log) for each, log in zip(alive, logs, strict=True)]
        totals, weights = np.concatenate([each.totals for each in alive]), np.concatenate(shares)
        log_mean = logsumexp(logs) - np.log(len(outcome.replicas))
        return Pilot(alive[0].tilt, totals, weights / len(alive), log_mean, outcome.jumps)

    @property
    def mean(self) -> float:
        return float(self.weights @ self.totals)

    @property
    def spread(self) -> float:
        varies = self.totals.size and np.ptp(self.totals) > 1e-6 * np.abs(self.totals).max()
        return float(np.sqrt(self.weights @ (self.totals - self.mean) ** 2)) if varies else 0.0

    def share(self, event: Event) -> float:
        return float(self.weights @ event.holds(self.totals))

    def gap(self, event: Event) -> float:
        """The distance from the mean up to the event."""
        return event.bound - event.sign * self.mean

    def suits(self, event: Event) -> bool:
        share = self.share(event)
        if not self.tilt:
            return share >= COMMON
        central = abs(self.gap(event)) <= 0.75 * self.spread and share >= COMMON / 2
        return self.tilt * event.sign > 0 and (central or 0.25 <= share <= 0.75)

    def is_past(self, event: Event) -> bool:
        return not self.totals.size or self.share(event) > 0.5

    def log_bound(self, event: Event) -> float:
        """Chernoff's, on the event's probability."""
        if not (self.tilt and self.totals.size):
            return 0.0
        if not self.suits(event):
            return self.log_normalizer - abs(self.tilt) * event.bound
        with np.errstate(divide="ignore"):
            ends = Ends(self.tilt, self.totals, self.log_normalizer + np.log(self.weights))
        return float(chernoff_bound(ends, event.sign, np.array(event.bound)))


class TiltSearch:
    """All events share the pilots. None of them is reused for an estimate, which so has no bias."""

    def __init__(self, ensembles: Ensembles, clones: int):
        self.ensembles, self.clones = ensembles, clones
        self.pilots: list[Pilot] = []
        self._try([0.0], None)

    def _try(self, tilts: list[float], most_jumps: float | None) -> None:
        free = self.ensembles.width(self.clones) // _AT_ONCE
        sizes = self.clones, max(2, -(-_PILOT_CLONES // self.clones), free)
        outcomes = self.ensembles.run(np.array(tilts), *sizes, _ALL_CLONES, most_jumps)
        self.pilots += map(Pilot.of, tilts, outcomes)

    def along(self, event: Event) -> list[Pilot]:
        """The pilots that lean towards the event, from the untilted one on."""
        leaning = (pilot for pilot in self.pilots if pilot.tilt * event.sign >= 0)
        return sorted(leaning, key=lambda pilot: abs(pilot.tilt))

    def find(self, events: list[Event]) -> list[Pilot | None]:
        """Few pilots that serve them all; None for an event that no clone reached."""
        narrowings = dict.fromkeys(events, 0)
        for _ in range(_MOST_ROUNDS):
            proposals: list[tuple[float, float]] = []
            for event in sorted(narrowings, key=lambda event: event.bound):
                pilots = self.along(event)
                if any(pilot.suits(event) for pilot in pilots) or len(proposals) == _AT_ONCE:
                    continue
                bracketed = any(pilot.is_past(event) for pilot in pilots)
                found = _between(pilots, event) if bracketed else _further(pilots, event)
                if found is None or narrowings[event] == _MOST_NARROWINGS:
                    continue
                tilt, spread = event.sign * found[0], found[1]
                if all(abs(tilt - other) * max(spread, s) > 1 for other, s in proposals):
                    proposals.append((tilt, spread))
                    narrowings[event] += bracketed
            if not proposals:
                break
            sound = max(pilot.jumps for pilot in self.pilots if pilot.totals.size)
            self._try([tilt for tilt, _ in proposals], 100 * sound + 1e4)
        return self._cover(events)

    def _cover(self, events: list[Event]) -> list[Pilot | None]:
        suited = np.array([[pilot.suits(event) for event in events] for pilot in self.pilots])
        chosen = [self._nearest(event) for event in events]
        while suited.any():
            best = np.argmax(suited.sum(axis=1))
            for place in np.flatnonzero(suited[best]):
                chosen[place] = self.pilots[best]
            suited &= ~suited[best]
        return chosen

    def _nearest(self, event: Event) -> Pilot | None:
        hitting = (pilot for pilot in self.along(event) if pilot.share(event) > 0)
        return min(hitting, key=lambda pilot: abs(pilot.share(event) - 0.5), default=None)

    def is_at_an_atom(self, event: Event, pilot: Pilot) -> bool:
        """Whether many clones have the same A, close to the level of an event of that pilot."""
        totals = np.concatenate([self.pilots[0].totals, pilot.totals])
        values, counts = np.unique(totals, return_counts=True)
        atom, others = values[counts.argmax()], np.delete(values, counts.argmax())
        if counts.max() < COMMON / 4 * totals.size or not others.size:
            return False
        return bool(abs(event.sign * event.bound - atom) < 0.1 * np.abs(others - atom).mean())

    def log_bound(self, event: Event) -> float:
        return min(pilot.log_bound(event) for pilot in self.along(event))


def _between(pilots: list[Pilot], event: Event) -> tuple[float, float]:
    """The size of the next tilt, and about the spread of A there."""
    first = next(place for place, pilot in enumerate(pilots) if pilot.is_past(event))
    low, high, share = pilots[max(first - 1, 0)], pilots[first], 0.5
    if high.totals.size and low.gap(event) > high.gap(event):
        share = np.clip(low.gap(event) / (low.gap(event) - high.gap(event)), 0.15, 0.85)
    return abs(low.tilt + share * (high.tilt - low.tilt)), max(low.spread, high.spread)


def _further(pilots: list[Pilot], event: Event) -> tuple[float, float] | None:
    """The next tilt and the spread there by Newton's method, or None if the event comes
    no closer."""
    distances = np.array([p.gap(event) / p.spread if p.spread else np.inf for p in pilots])
    closer = distances < 0.9 * np.minimum.accumulate(np.append(np.inf, distances[:-1]))
    if len(pilots) > _MOST_STALLS and not closer[-_MOST_STALLS:].any():
        return None
    last = pilots[-1]
    size, gap = abs(last.tilt), last.gap(event)
    if not last.spread:
        # Nothing has happened yet, or all that can. Only the event's distance gives a scale.
        return 4 * size or 1 / (gap if gap > 1e-4 * abs(event.bound) else abs(event.bound) or 1), 0
    # A count grows exponentially with the tilt, so steps may only double.
    scale = max(last.spread, np.abs(last.totals - last.mean).max() / 4)
    longest = max(2 / scale, size)
    return size + min(max(gap, last.spread) / last.spread**2, longest), last.spread
