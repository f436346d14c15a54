"""The chance to end beyond a level, from each state of a finite chain and at each time.

It solves the backward equation of the chain that also counts its *lead*: by how much A is beyond
the level so far, which is negative while A falls short. A tilt exp(k A) cannot stand in for this.
Where two phases compete, every k favours paths that stay in one, and the level lies between them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
import scipy.sparse

from jaxclone._core.pytrees import Array, Node, Numbers, real
from jaxclone.processes.timeline import Timeline

MOST_STATES = 4096
_KNOTS = 64
#: The limits of the table: states times bins, the bins alone, and the entries of its matrix.
_MOST_CELLS, _LEAST_BINS, _MOST_BINS, _MOST_ENTRIES = 2**18, 32, 4096, 1e7
#: In products of two numbers, of which a second holds about 1e9. An exact table is worth more.
_MOST_WORK, _MOST_EXACT_WORK, _WORK_A_TICK = 2e9, 6e9, 1e4
#: Chances below this are lost to float64.
SMALLEST = 1e-280
_BLOCK = 32


class Graph(NamedTuple):
    """A finite chain, whose gains g and h add to the lead."""

    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray  # probabilities, in discrete time
    g: np.ndarray
    h: np.ndarray  # of each state
    starts: np.ndarray

    @property
    def size(self) -> int:
        return self.h.size

    def merged(self) -> "Graph":
        """The same chain with no edge twice."""
        edges, places = np.unique(
            np.column_stack([self.sources, self.targets, self.g]), axis=0, return_inverse=True
        )
        sources, targets = edges[:, :2].T.astype(int)
        rates = np.bincount(places.ravel(), self.rates, len(edges))
        return Graph(sources, targets, rates, edges[:, 2], self.h, self.starts)

    def unit(self) -> float:
        """That of which every lead is a whole multiple, or 0 if there is none."""
        sizes = np.abs(self.g[self.g != 0])
        for unit in sizes.min() / np.arange(1, 11) if sizes.size and not self.h.any() else ():
            if np.allclose(sizes / unit, np.round(sizes / unit), 0, 1e-5):
                return float(unit)
        return 0.0


class Odds(Node):
    """The logarithms of those chances, shaped (knots, states, bins).

    The knots are the times at which they are known, and crowd towards the end. The bins hold leads
    that are ``width`` apart, from ``lowest`` on, and none holds 0.
    """

    def __init__(self, spans: Numbers, lowest: float, width: float, logs: Numbers):
        self.spans, self.lowest, self.width, self.logs = spans, lowest, width, logs

    def log_chance(self, knot: Array, row: Array, lead: Array) -> Array:
        logs, last = real(self.logs), self.logs.shape[-1] - 1
        # A lead that is on a bin but for rounding must get nothing of the next, which may be huge.
        place = jnp.clip(jnp.round(256 * (lead - self.lowest) / self.width) / 256, 0, last)
        below = jnp.minimum(place.astype(jnp.int32), last - 1)
        share = place - below
        return jnp.logaddexp(
            logs[knot, row, below] + jnp.log1p(-share), logs[knot, row, below + 1] + jnp.log(share)
        )


class Solved(NamedTuple):
    odds: Odds
    leads: np.ndarray  # at the start, for each bound
    chances: np.ndarray  # from the best start, for each bound
    is_exact: bool  # whether the bins hold every lead as it is


def solve(
    graph: Graph, timeline: Timeline, time: float, bounds: np.ndarray, usual: float
) -> Solved | None:
    """The odds that the gains exceed each of the bounds, or None if that takes too long.

    ``usual`` is a size that their total seldom exceeds.
    """
    chain = (_InWholeSteps if timeline.discrete else _InContinuousTime)(graph, time)
    graph = chain.graph
    gains = np.append(graph.g, graph.h)
    rises, falls = gains.max() > 0, gains.min() < 0
    # A lead that can only rise needs no bins beyond 0. Any other may go far and come back.
    margin = rises * falls * (usual + np.abs(bounds).max() / 4 + 4 * np.abs(graph.g).max(initial=0))
    low = (min(-bounds.max(), 0) - margin) * rises
    high = (max(-bounds.min(), 0) + margin) * falls
    unit, most = graph.unit(), _MOST_CELLS // graph.size
    widths = [(unit, _MOST_EXACT_WORK)] if unit and (high - low) / unit + 4 <= most else []
    counts = np.geomspace(min(most, _MOST_BINS), _LEAST_BINS, 12) if high > low else ()
    widths += [((high - low) / count, _MOST_WORK) for count in counts]
    for width, work in widths:
        leads = width * (np.arange(math.floor(low / width) - 2, math.ceil(high / width) + 2) + 0.5)
        entries = leads.size * (graph.rates.size * (1 if width == unit else 2) + 2 * graph.size)
        clock = chain.clock(width)
        each = entries + 8 * graph.size * leads.size + _WORK_A_TICK
        if entries > _MOST_ENTRIES or chain.ticks(clock, leads.size) * each > work:
            continue
        first = -unit * (np.floor(bounds / unit) + 0.5) if width == unit else -bounds
        cells = graph.starts[:, None] * leads.size + np.searchsorted(leads[:-1], first - width / 2)
        tick, ends = _tick(graph, leads.size, width, clock), np.tile(1.0 * (leads > 0), graph.size)
        table = chain.table(tick, ends, clock, cells)
        logs = np.log(np.maximum(table, 1e-300))
        # A move that the table calls hopeless keeps a chance, as the table may be a rough one.
        logs = np.where(table > 1e-300, logs, logs.min(where=table > 1e-300, initial=0) - 10)
        logs = logs.astype(np.float32).reshape(len(table), graph.size, leads.size)
        odds = Odds(-np.diff(chain.left), leads[0], width, logs)
        return Solved(odds, first, table[0, cells].max(axis=0), width == unit)
    return None


def _tick(graph: Graph, bins: int, width: float, clock: float) -> scipy.sparse.csr_array:
    """The stochastic matrix of one tick. A gain between two bins is shared out to both."""
    states, shifts = np.arange(graph.size), graph.g / width
    shifts = np.where(np.abs(shifts - np.round(shifts)) < 1e-4, np.round(shifts), shifts)
    below, share, flows = np.floor(shifts), shifts % 1, np.abs(graph.h) / width
    stays = np.maximum(clock - flows - np.bincount(graph.sources, graph.rates, graph.size), 0)
    parts = (
        (graph.sources, graph.targets, below, graph.rates * (1 - share)),
        (graph.sources, graph.targets, below + 1, graph.rates * share),
        (states, states, np.sign(graph.h), flows),
        (states, states, 0 * flows, stays),
    )
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    sources, targets, steps, rates = (column[columns[3] > 0, None] for column in columns)
    places = np.arange(bins, dtype=np.int32)
    reached = np.clip(places + np.clip(steps, -bins, bins).astype(np.int32), 0, bins - 1)
    ends = (sources * bins + places).ravel(), (targets * bins + reached).ravel()
    entries = np.repeat(rates.ravel() / clock, bins)
    return scipy.sparse.csr_array((entries, ends), (graph.size * bins,) * 2)


class _InContinuousTime:
    """A chain whose ticks are those of a Poisson clock."""

    def __init__(self, graph: Graph, time: float):
        self.graph, self.time = graph.merged(), time
        #: The time that is left at each knot.
        self.left = time * np.linspace(1, 0, _KNOTS + 1) ** 2

    def clock(self, width: float) -> float:
        """A rate that no state's events exceed. An h counts as jumps to the next bin."""
        graph = self.graph
        exits = np.bincount(graph.sources, graph.rates, graph.size) + np.abs(graph.h) / width
        return max(exits.max(), 1 / self.time)

    def ticks(self, clock: float, bins: int) -> float:
        return clock * self.time + 8 * (clock * self.time) ** 0.5 + bins

    def table(
        self, tick: scipy.sparse.csr_array, ends: np.ndarray, clock: float, cells: np.ndarray
    ) -> np.ndarray:
        """Poisson mixtures of the ticks, with terms enough to settle the ``cells`` at the start."""
        means = clock * self.left
        table, powers, done = np.zeros((means.size, ends.size)), np.empty((_BLOCK, ends.size)), 0
        while True:
            for row in range(_BLOCK):
                powers[row], ends = ends, tick @ ends
            ends[ends < 1e-300] = 0  # Subnormal numbers are slow.
            weights = scipy.stats.poisson.pmf(done + np.arange(_BLOCK), means[:, None])
            weights[weights < 1e-300] = 0
            used = np.flatnonzero(weights.any(axis=1))
            table[used] += weights[used] @ powers
            done += _BLOCK
            least = max(table[0, cells].max(axis=0).min(), SMALLEST)
            if scipy.stats.poisson.sf(done - 1, means[0]) < 1e-6 * least:
                return table


class _InWholeSteps(_InContinuousTime):
    """A chain whose ticks are its steps. The h of a state is gained as it is left."""

    def __init__(self, graph: Graph, time: float):
        gains, sums = graph.g + graph.h[graph.sources], np.bincount(graph.sources, graph.rates)
        # What a row lacks of 1 is a chance to stay, so make sure that rounding leaves none.
        rates = graph.rates / sums[graph.sources] * (1 + 1e-14)
        super().__init__(graph._replace(rates=rates, g=gains, h=0 * graph.h), time)
        self.left = np.union1d(np.round(self.left), np.arange(min(time, 8)))[::-1]

    def clock(self, width: float) -> float:
        return 1.0

    def ticks(self, clock: float, bins: int) -> float:
        return self.time

    def table(
        self, tick: scipy.sparse.csr_array, ends: np.ndarray, clock: float, cells: np.ndarray
    ) -> np.ndarray:
        found = [ends]
        for count in np.diff(self.left[::-1]).astype(int):
            for _ in range(count):
                ends = tick @ ends
            found.append(ends)
        return np.array(found[::-1])
