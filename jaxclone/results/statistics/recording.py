"""Running totals of a batch of populations, in float64, on a fixed grid of times."""

from typing import NamedTuple

import numpy as np

from jaxclone.processes.timeline import Timeline
from jaxclone.simulate.engines.population import Info

#: The fields of an engine's step record that are summed, in the order of the channels.
SUMMED = ("log_growth", "log_factor", "collapses", "line_mean", "line_covariance", "final_mean")


class Windows(NamedTuple):
    """Equal windows for the burn-in, and equal windows for the measured time after it."""

    edges: np.ndarray
    first: int  # the number of burn-in windows
    #: Under a periodic drive: the whole periods that are measured, and the windows in each. The
    #: edges then stop short of the run's end, and the series is ``shown`` on the usual ones.
    periods: int | None = None
    cycle: int = 1
    shown: np.ndarray | None = None

    @staticmethod
    def plan(burn_in: float, time: float, populations: int, timeline: Timeline) -> "Windows":
        # Very many populations get coarser series, so that these take no more than the states.
        count = int(np.clip(2**20 // populations, 32, 256))
        early = int(np.clip(np.ceil(count * burn_in / (time - burn_in)), 0, count // 2))
        count = int(min(count, timeline.most_windows(time - burn_in)))
        early = int(min(early, timeline.most_windows(burn_in)))
        before = np.linspace(0, burn_in, early + 1)[:-1]
        return Windows(np.append(before, np.linspace(burn_in, time, count + 1)), early)

    def on_periods(self, period: float, shortest: float) -> "Windows":
        """Windows of a period times a power of 2, so that a longer run keeps the edges of a
        shorter.
        """
        start, span = self.edges[self.first], self.edges[-1] - self.edges[self.first]
        # A time that is meant to hold whole periods may be short of that by its rounding.
        whole = int(span / period * (1 + 1e-6))
        if whole < 1:
            return self._replace(periods=0)
        least = max(whole / (self.edges.size - 1 - self.first), shortest / period)
        width = 2.0 ** min(np.ceil(np.log2(least)), np.floor(np.log2(whole / 8)))
        count = int(whole / width)
        later = np.minimum(start + period * width * np.arange(count + 1), self.edges[-1])
        edges, cycle = np.append(self.edges[: self.first], later), max(int(1 / width), 1)
        return Windows(edges, self.first, int(count * width), cycle, self.edges)


class Recording(NamedTuple):
    """The running totals of some populations.

    Its size does not depend on the run's length, nor its values on how the steps were cut up.
    """

    now: np.ndarray  # (populations,)
    totals: np.ndarray  # (populations, channels)
    at_edges: np.ndarray  # (populations, edges, channels); the totals, where the edge was reached
    counts: np.ndarray  # (populations, 2): jumps and selections

    @staticmethod
    def empty(populations: int, edges: int, channels: int) -> "Recording":
        shapes = (populations,), (populations, channels), (populations, edges, channels)
        now, totals, at_edges = map(np.zeros, shapes)
        return Recording(now, totals, at_edges, np.zeros((populations, 2), np.int64))

    def extended(
        self, steps: Info, edges: np.ndarray, stop: float, arrived: np.ndarray
    ) -> "Recording":
        """The recording after more steps, which are shaped (populations, steps, ...).

        Unused ones are zero.
        """
        size = steps.duration.shape
        added = np.concatenate(
            [getattr(steps, name).reshape(*size, -1) for name in SUMMED], axis=-1
        )
        added = np.where(np.isfinite(added), added, 0)
        totals = np.cumsum(np.concatenate([self.totals[:, None], added], axis=1), axis=1)
        times = np.cumsum(np.concatenate([self.now[:, None], steps.duration], axis=1), axis=1)
        ended = arrived[:, None] & (times >= times[:, -1:])
        times = np.maximum(np.where(ended, stop, np.minimum(times, stop)), self.now[:, None])
        at_edges = self.at_edges.copy()
        rows, crossed = np.nonzero((edges > self.now[:, None]) & (edges <= times[:, -1:]))
        after = np.sum(times[rows] < edges[crossed, None], axis=1)
        start, end = times[rows, after - 1], times[rows, after]
        left = ((end - edges[crossed]) / (end - start))[:, None]
        at_edges[rows, crossed] = totals[rows, after] - left * added[rows, after - 1]
        high, low, selections = steps.counts.sum(axis=1, dtype=np.int64).T
        counts = self.counts + np.stack([256 * high + low, selections], axis=1)
        return Recording(times[:, -1], totals[:, -1], at_edges, counts)

    def of_mean(self) -> "Recording":
        """The recording with the first observable's mean in the place of the growth."""
        order = np.r_[3, 1 : self.totals.shape[1]]
        return self._replace(totals=self.totals[:, order], at_edges=self.at_edges[..., order])

    def per_window(self, first: int, observables: int, measures: int) -> list[np.ndarray]:
        """What each window from ``first`` on added to the growth, and to each mean and variance of
        A.
        """
        spreads = 3 + observables + measures + np.arange(observables) * (observables + 1)
        channels = 0, 3 + np.arange(observables), spreads
        return [np.diff(self.at_edges[:, first:][..., each], axis=1) for each in channels]

    def regridded(self, old: np.ndarray, new: np.ndarray) -> "Recording":
        """The recording on other edges, which are the same for all populations or given
        for each."""
        new = np.broadcast_to(new, (self.now.size, new.shape[-1]))
        at_edges = np.zeros((*new.shape, self.totals.shape[1]))
        for row, now in enumerate(self.now):
            times = np.append(old[old < now], now)
            values = np.vstack([self.at_edges[row, old < now], self.totals[row]])
            for channel, column in enumerate(values.T):
                at_edges[row, :, channel] = np.interp(new[row], times, column)
        return self._replace(at_edges=at_edges)
