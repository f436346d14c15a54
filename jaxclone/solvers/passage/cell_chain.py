"""A Markov chain between the cells of an exploration, of which a step is a leg.

Its chances come from sums of positive terms alone, so one of 1e-200 keeps its digits.
"""

import collections
import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from jaxclone.exact.absorption import Absorbing
from jaxclone.exact.approximate import resolvent
from jaxclone.exact.generator import UncertifiedError
from jaxclone.processes.goal import Goal
from jaxclone.simulate.passage.legs import Ending
from jaxclone.solvers.passage.exploring import Transitions
from jaxclone.solvers.passage.grid import Grid

#: A cell from which fewer legs began takes after the nearest that has enough.
_LEAST_LEGS = 24
_MOST_ITERATIONS = 2**13
#: A flow is averaged over up to this many legs, a multiple of any short period of the chain.
_PERIODS = 12
#: The chain has forgotten its start once the chance grows as at most this power of the legs. With a
#: home it must have all but stopped growing.
_STEADY_POWER, _FINAL_POWER = 1.6, 0.1
_ARRIVED = 0.95
#: A cell from which the chain cannot hit scores at most this much less, in its log, than the
#: nearest from which it can. None may score 0, or a path through it would be lost.
_MOST_PENALTY = 30
#: A path of more legs than this is not counted, which keeps a closed set of cells harmless.
_LONGEST_PATH = 1e7
#: How far a wait may be from an exponential one. This much is a leak of 1% into another well.
_MOST_MISFIT = 0.005


class CellChain:
    """A chain between *nodes*: the cells from which enough legs began."""

    def __init__(self, taken: Transitions, grid: Grid, goal: Goal):
        self.grid, cells = grid, grid.cells(taken.before)
        counts = np.bincount(cells, minlength=grid.shape.prod())
        self.is_node = counts >= min(_LEAST_LEGS, int(counts.max()))
        self.nodes = (np.cumsum(self.is_node) - 1)[grid.nearest(self.is_node)[0]]
        before, after = self.nodes[cells], self.nodes[grid.cells(taken.after)]
        size, is_first = self.is_node.sum(), taken.steps == 0
        weights, hit = np.ones(before.size), taken.endings == Ending.HIT
        goes_on = taken.endings == Ending.GOES_ON
        if goal.has_deadline:
            goes_on |= taken.endings == Ending.EXPIRED
        else:
            # A cell's first clones have little mass, as they came too fast to be typical of it.
            means = np.bincount(before, taken.masses) / np.bincount(before)
            weights = np.clip(taken.masses / means[before], 1e-3, 10)
        weights /= np.bincount(before, weights)[before]
        self.hits = np.bincount(before, hit * weights, size)
        self.moves = scipy.sparse.csr_array((goes_on * weights, (before, after)), (size, size))
        self.start = np.bincount(before[is_first], minlength=size) / is_first.sum()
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
        heaviest = np.argsort(-self.usual)
        heavier = self.usual[heaviest].cumsum() - self.usual[heaviest]
        is_typical = heavier[np.argsort(heaviest)] < 0.5
        typical = self.usual * is_typical / self.usual[is_typical].sum()
        laws = np.array([self.start, self.start if has_home else typical])
        arrived = 1.0 * is_typical
        power, flows, unsettled = _FINAL_POWER if has_home else _STEADY_POWER, [], 0
        recent = collections.deque([np.zeros(2)], 1 + _PERIODS)
        for legs, chances in enumerate(itertools.islice(self.chances(), 1, None), 1):
            recent.append(means := np.einsum("ln,n", laws, chances))
            back = min(2 * (1 + legs // 8), len(recent) - 1)
            flow = (means - recent[-1 - back]) / back
            flows.append(float(flow[1]))
            if not (means.all() and np.all(legs * flow <= power * means)):
                unsettled = legs
            # Half of those legs must bring nearly all clones to a typical state or to the target.
            if not has_home and legs % 2 == 0 and legs <= 2 * explored:
                arrived = np.where(is_typical, 1, self.moves @ arrived + self.hits)
                unsettled = legs if self.start @ arrived < _ARRIVED else unsettled
            if legs >= min(most, _MOST_ITERATIONS, max(2 * unsettled, 4 * explored)):
                break
        legs = min(unsettled + 1, len(flows))
        return legs, flows[legs - 1]

    def committor(self, is_home: np.ndarray, at_home: np.ndarray) -> np.ndarray:
        """Each node's chance of a hit, however late, if those at home have the given ones."""
        away = scipy.sparse.diags_array(1.0 * ~is_home)
        known = np.where(is_home, at_home, self.hits)
        return np.clip(resolvent(away @ self.moves, 1 + 1 / _LONGEST_PATH, known), 0, 1)

    def has_slow_wells(self, is_home: np.ndarray, legs: int) -> bool:
        """Whether cycles that begin after some times so many legs are unlike the later ones.

        Their flow is compared with the chance of a hit before a random time, which is of the order
        of the whole wait.
        """
        law, laws, onward = self.start, 0 * self.start, self.moves.T.tocsr()
        for number in range(4 * legs + _PERIODS):
            law, laws = onward @ law, laws + law * (number >= 4 * legs) / _PERIODS
        attempts = self.hits + self.moves @ (direct := self.committor(is_home, 0 * law))
        waiting = laws * (1 - direct)
        flow = laws @ (is_home * attempts) / max(waiting.sum(), 1e-300)
        if not 0 < flow * legs < _MOST_MISFIT:
            return False
        links = self.moves.tocoo()
        kept = (links.data > 0) & (links.row != links.col)
        chain = Absorbing(links.row[kept], links.col[kept], links.data[kept], self.hits + flow / 3)
        try:
            chance = np.exp(chain.log_mean(self.hits, waiting / waiting.sum()))
        except UncertifiedError:
            return False
        return bool(abs(chance - 3 / 4) > _MOST_MISFIT)

    def log_table(self, chances: np.ndarray) -> np.ndarray:
        """The log of the score in every cell."""
        may_hit = chances > 1e-300
        if may_hit.all() or not may_hit.any():
            return np.log(chances + ~may_hit)[self.nodes]
        nearest, distances = self.grid.nearest(self.is_node & may_hit[self.nodes])
        penalties = np.minimum(distances[self.is_node], _MOST_PENALTY)
        borrowed = self.nodes[nearest[self.is_node]]
        logs = np.log(chances[borrowed]) - penalties
        return logs[self.nodes]
