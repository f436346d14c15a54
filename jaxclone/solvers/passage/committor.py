"""From the legs of an exploration to a score, through a Markov chain between the cells.

The chain's chance of a hit within n legs is found by iterating. That adds only positive terms, so
a chance of 1e-200 keeps its digits. An error in it costs only variance.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxclone._core.pytrees import take
from jaxclone.processes.goal import NEVER, Goal
from jaxclone.simulate.passage.legs import Ending
from jaxclone.solvers.passage.exploring import Explored, Transitions
from jaxclone.solvers.passage.grid import Grid
from jaxclone.solvers.passage.score import MOST_ENTRIES, Score, rounded_logs
from jaxclone.solvers.passage.walking import Pace

#: A cell from which fewer legs began takes after the nearest that has enough.
_LEAST_LEGS = 24
_MOST_ITERATIONS = 2**13
#: The slices of time until the chain has forgotten its start, and from there to the deadline.
_NEAR_SLICES, _FAR_SLICES = 160, 32
#: A leg ends once the score along the coordinate has risen by this much in its log.
_RISE_A_LEG = 1.0
#: The chain has forgotten its start once the chance grows as at most this power of the legs. With a
#: home it must have all but stopped growing.
_STEADY_POWER, _FINAL_POWER = 1.6, 0.1
#: A cell from which the chain cannot hit scores at most this much less, in its log, than the nearest
#: from which it can. None may score 0, or a path through it would be lost.
_MOST_PENALTY = 30
_MOST_JUDGED_LEGS = 2**19


class Fitted(NamedTuple):
    score: Score
    #: The legs in which the chain forgets its start, or with a deadline at most those until then.
    legs: float
    leg_time: float  # the mean length of one
    flow: float  # the chance of a hit in a leg, in the long run
    #: The relative variance that a leg adds to the score, on the paths that matter. It is NaN if the
    #: target is not rare.
    roughness: float


class _Chain:
    """A chain between *nodes*: the cells from which enough legs began."""

    def __init__(self, taken: Transitions, grid: Grid, goal: Goal):
        self.grid, cells = grid, grid.cells(taken.before)
        counts = np.bincount(cells, minlength=grid.shape.prod())
        self.is_node = counts >= min(_LEAST_LEGS, counts.max())
        self.nodes = (np.cumsum(self.is_node) - 1)[grid.nearest(self.is_node)[0]]
        before, after, size = (
            self.nodes[cells],
            self.nodes[grid.cells(taken.after)],
            self.is_node.sum(),
        )
        weights, hit = np.ones(before.size), taken.endings == Ending.HIT
        goes_on = taken.endings == Ending.GOES_ON
        if goal.has_deadline:
            goes_on |= taken.endings == Ending.EXPIRED
        else:
            # A cell's first clones have little mass, as they came too fast to be typical of it.
            means = np.bincount(before, taken.masses) / np.bincount(before)
            weights = np.clip(taken.masses / means[before], 1e-3, 1)
        weights /= np.bincount(before, weights)[before]
        links = np.bincount(before, hit * weights, size), goes_on * weights
        self.hits, self.moves = (
            links[0],
            scipy.sparse.csr_array((links[1], (before, after)), (size, size)),
        )
        self.start = np.bincount(before[taken.steps == 0], minlength=size) / np.sum(
            taken.steps == 0
        )
        late = taken.steps >= taken.steps.max() // 2
        #: The law in the long run, and the mean length of a leg under it.
        self.usual = np.bincount(before[late], taken.masses[late], size) / taken.masses[late].sum()
        self.leg_time = float(np.average(taken.durations[late], weights=taken.masses[late]))

    def chances(self) -> Iterator[np.ndarray]:
        """Each node's chance of a hit within 0, 1, 2, ... legs."""
        chances = np.zeros(self.hits.size)
        while True:
            yield chances
            chances = self.moves @ chances + self.hits

    def memory(self, has_home: bool, explored: int, most: float) -> tuple[int, float]:
        """The legs in which it forgets its start, up to the ``most``; and its flow by then.

        A quick route may settle long before a slow one begins to count, so it looks well ahead.
        """
        laws = np.array([self.start, self.start if has_home else self.usual])
        pairs = itertools.pairwise(np.einsum("ln,n", laws, each) for each in self.chances())
        power, flows, unsettled = _FINAL_POWER if has_home else _STEADY_POWER, [], 0
        for legs, (earlier, means) in enumerate(pairs, 1):
            flows.append(float(means[1] - earlier[1]))
            if not (means.all() and np.all(legs * (means - earlier) <= power * means)):
                unsettled = legs
            if legs >= min(most, _MOST_ITERATIONS, max(2 * unsettled, 4 * explored)):
                break
        legs = min(unsettled + 1, len(flows))
        return legs, flows[legs - 1]

    def log_table(self, chances: np.ndarray) -> np.ndarray:
        """The log of the score in every cell."""
        may_hit = chances > 1e-300
        if may_hit.all() or not may_hit.any():
            return np.log(chances + ~may_hit)[self.nodes]
        nearest, distances = self.grid.nearest(self.is_node & may_hit[self.nodes])
        penalties = np.minimum(distances[self.is_node], _MOST_PENALTY)
        return (np.log(chances[self.nodes[nearest[self.is_node]]]) - penalties)[self.nodes]


def fit(explored: Explored, goal: Goal, pace: Pace) -> Fitted:
    """The exploration must have reached the target."""
    taken, has_home = explored.transitions, goal.home is not None
    if not (below := taken.before[:, 0] < goal.bar).all():
        taken = take(taken, below)
    most_cells = MOST_ENTRIES // (_NEAR_SLICES + _FAR_SLICES if goal.has_deadline else 4)
    grid = Grid.around(taken.before, explored.levels, most_cells)
    chain, all_legs = _Chain(taken, grid, goal), np.ceil(float(goal.deadline[0]) / pace.span - 0.01)
    legs, flow = chain.memory(
        has_home, explored.hits.size, all_legs if goal.has_deadline else np.inf
    )
    left, keeps_growing = np.array([legs]), goal.has_deadline and not has_home and legs < all_legs
    if goal.has_deadline:
        left = np.unique(np.linspace(1, legs, _NEAR_SLICES).round())
    kept = [x for n, x in enumerate(itertools.islice(chain.chances(), legs + 1)) if n in left]
    if keeps_growing:
        further = np.geomspace(legs, all_legs, 1 + _FAR_SLICES)[1:]
        kept += [np.minimum(kept[-1] + flow * (n - legs), 1) for n in further]
        left = np.concatenate([left, further])
    table = np.array(list(map(chain.log_table, kept)))
    at_nodes = table[np.searchsorted(left, legs), chain.is_node]
    log_usual = scipy.special.logsumexp(table[-1, chain.is_node], b=chain.start)
    order = np.argsort(at_nodes)
    log_median = at_nodes[order[np.searchsorted(chain.usual[order].cumsum(), 0.5)]]

    some = take(taken, slice(None, None, 1 + taken.masses.size // _MOST_JUDGED_LEGS))
    counted = np.minimum(all_legs - some.steps, legs) if goal.has_deadline else np.full(1, legs)
    log_before = table[np.searchsorted(left, counted), grid.cells(some.before)]
    log_after = table[np.searchsorted(left, counted - 1), grid.cells(some.after)]
    log_after = np.where(some.endings == Ending.GOES_ON, log_after, -np.inf)
    log_after[some.endings == Ending.HIT] = 0
    # Beyond the barrier a leg adds little, and so does one that waits for an attempt to begin.
    waits = (log_before < log_median + 1) & (keeps_growing or not (has_home or goal.has_deadline))
    roughness = _roughness(*take((some.masses, log_before, log_after), (log_before < -1) & ~waits))

    ceilings = _ceilings(grid.levels, some, log_before)
    score = Score(
        grid.levels,
        explored.axes._replace(directions=explored.axes.directions / grid.widths[:, None]),
        grid.first_cells,
        np.array([len(table), *grid.shape], np.int32),
        rounded_logs(table.ravel()),
        (left[:-1] + 0.5) * pace.span,
        np.array(legs * pace.span if keeps_growing else NEVER),
        np.full_like(ceilings, NEVER) if goal.has_deadline else ceilings,
        np.array(log_usual if has_home or goal.has_deadline else log_median),
    )
    return Fitted(score, legs, chain.leg_time, flow, roughness)


def _roughness(masses: np.ndarray, log_before: np.ndarray, log_after: np.ndarray) -> float:
    if not masses.size:
        return np.nan
    changes = np.expm1(np.minimum(log_after - log_before, 4)) ** 2
    return float(scipy.special.softmax(np.log(masses) + log_before) @ changes)


@np.errstate(divide="ignore", invalid="ignore")
def _ceilings(levels: np.ndarray, taken: Transitions, log_scores: np.ndarray) -> np.ndarray:
    """For each rung, the level at which the mean score has risen enough."""
    rungs = np.searchsorted(levels, taken.before[:, 0], "right")
    masses = np.bincount(rungs, taken.masses, levels.size + 1)
    means = np.bincount(rungs, taken.masses / masses[rungs] * np.exp(log_scores), masses.size)
    profile = np.maximum.accumulate(np.fmax(np.log(means), -1e3))
    return np.concatenate([levels, [NEVER]])[np.searchsorted(profile, profile + _RISE_A_LEG) - 1]
