"""From the legs of an exploration to a score, through a Markov chain between the cells.

The chain's chance of a hit within n legs is found by iterating. That adds only positive terms, so
a chance of 1e-200 keeps its digits. An error in it costs only variance.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxclone._core.pytrees import take
from jaxclone.processes.goal import NEVER, Goal
from jaxclone.simulate.passage.legs import Ending
from jaxclone.solvers.passage.exploring import Explored
from jaxclone.solvers.passage.score import MOST_ENTRIES, MOST_SLICES, Score
from jaxclone.solvers.passage.walking import Pace

#: A cell from which fewer legs began takes after the nearest that has enough.
_LEAST_LEGS = 24
_MOST_CELLS_A_DIRECTION, _MOST_ITERATIONS = 64, 2**13
#: A leg ends once the score along the coordinate has risen by this much in its log.
_RISE_A_LEG = 1.0
#: The chain has forgotten its start once the chance grows as at most this power of the legs. With a
#: home it must have all but stopped growing.
_STEADY_POWER, _FINAL_POWER = 1.6, 0.1


class Fitted(NamedTuple):
    score: Score
    #: The legs in which the chain forgets its start, or with a deadline at most those until then.
    legs: float
    leg_time: float  # the mean length of one
    flow: float  # the chance of a hit in a leg, in the long run
    #: The relative variance that a leg adds to the score, on the paths that matter.
    roughness: float


class _Grid(NamedTuple):
    """The cells of an exploration. Those from which enough legs began are the chain's *nodes*."""

    levels: np.ndarray
    widths: np.ndarray
    first_cells: np.ndarray
    shape: np.ndarray

    @staticmethod
    def of(explored: Explored, places: np.ndarray, most: int) -> "_Grid":
        widths, rungs = np.ones(places.shape[1] - 1), explored.levels.size + 1
        ends = np.nan_to_num(
            np.quantile(places[:: 1 + len(places) // 2**16, 1:], [1e-4, 1 - 1e-4], axis=0)
        )
        while True:
            first, last = np.floor(ends / widths)
            counts = last - first + 1
            if counts.max() <= _MOST_CELLS_A_DIRECTION and rungs * counts.prod() <= most:
                return _Grid(explored.levels, widths, first, np.array([rungs, *counts]).astype(int))
            widths[np.argmax(counts)] *= 2

    def cells(self, places: np.ndarray) -> np.ndarray:
        cells = np.searchsorted(self.levels, places[:, 0], "right")
        for axis, count in enumerate(self.shape[1:]):
            own = np.floor(places[:, 1 + axis] / self.widths[axis]) - self.first_cells[axis]
            cells = cells * count + np.clip(np.nan_to_num(own), 0, count - 1).astype(int)
        return cells

    def nearest(self, known: np.ndarray) -> np.ndarray:
        """For each cell, the nearest of the known ones. The score changes most from rung to rung."""
        lengths = [3, *[1] * self.widths.size]
        unknown = ~known.reshape(self.shape)
        found = scipy.ndimage.distance_transform_edt(unknown, lengths, False, True)
        return np.ravel_multi_index(tuple(found), self.shape).ravel()


def _slices(legs: float) -> np.ndarray:
    """The numbers of legs left for which the chances are kept."""
    ratio = max(legs / 4, 1) ** (1 / (MOST_SLICES - 5))
    return np.unique(
        np.minimum(
            np.append([1, 2, 3, legs], 4 * ratio ** np.arange(MOST_SLICES - 5)).round(),
            max(round(legs), 1),
        )
    )


def fit(explored: Explored, goal: Goal, pace: Pace, has_home: bool) -> Fitted:
    """The exploration must have reached the target."""
    taken = take(explored.transitions, explored.transitions.before[:, 0] < goal.bar)
    grid = _Grid.of(
        explored, taken.before, MOST_ENTRIES // (MOST_SLICES if goal.has_deadline else 4)
    )
    before, after = grid.cells(taken.before), grid.cells(taken.after)
    counts = np.bincount(before, minlength=grid.shape.prod())
    is_node = counts >= min(_LEAST_LEGS, counts.max())
    nodes = (np.cumsum(is_node) - 1)[grid.nearest(is_node)]
    before, after, size = nodes[before], nodes[after], int(is_node.sum())

    # Legs count by their mass, since a cell's first clones came too fast to be typical of it.
    means = np.bincount(before, taken.masses) / np.bincount(before)
    weights = (
        np.minimum(taken.masses / means[before], 1)
        if not goal.has_deadline
        else np.ones(before.size)
    )
    weights = np.maximum(weights, 1e-3)
    weights /= np.bincount(before, weights)[before]
    goes_on, hit = (
        np.isin(taken.endings, [Ending.GOES_ON, Ending.EXPIRED][: 1 + goal.has_deadline]),
        taken.endings == Ending.HIT,
    )
    moves = scipy.sparse.csr_array(
        (weights[goes_on], (before[goes_on], after[goes_on])), (size,) * 2
    )
    hits = np.bincount(before[hit], weights[hit], size)
    start = np.bincount(before[taken.steps == 0], minlength=size) / np.sum(taken.steps == 0)
    late = taken.steps >= taken.steps.max() // 2
    usual = np.bincount(before[late], taken.masses[late], size) / taken.masses[late].sum()

    left = _slices(float(goal.deadline[0]) / pace.span) if goal.has_deadline else np.array([np.inf])
    chances, kept, laws = np.zeros(size), [], np.array([start, start if has_home else usual])
    for legs in range(1, _MOST_ITERATIONS + 1):
        earlier, chances = chances, moves @ chances + hits
        kept += [chances] * (legs in left)
        means, flows = laws @ chances, laws @ (chances - earlier)
        is_steady = legs * flows <= (_FINAL_POWER if has_home else _STEADY_POWER) * means
        if legs >= left[-1] or (means.all() and is_steady.all()):
            break
    growth = 0 if has_home or not goal.has_deadline else flows[1]
    kept += [np.minimum(chances + growth * (min(n, NEVER) - legs), 1) for n in left[len(kept) :]]

    def filled(chances: np.ndarray) -> np.ndarray:
        """No cell may score 0, or a path through it would be lost."""
        known = is_node & (chances[nodes] > 1e-300)
        return np.log(chances[nodes[grid.nearest(known)]]) if known.any() else 0.0 * nodes

    table = np.array(list(map(filled, kept)))
    node_logs = table[:, is_node]
    own = (
        np.searchsorted(left, np.minimum(left[-1] - taken.steps, legs))
        if goal.has_deadline
        else 0 * before
    )
    log_before = node_logs[own, before]
    log_after = np.where(hit, 0, np.where(goes_on, node_logs[own, after], -np.inf))
    log_usual = scipy.special.logsumexp(node_logs[-1], b=start)
    if not (has_home or goal.has_deadline):
        order = np.argsort(node_logs[0])
        log_usual = node_logs[0, order[np.searchsorted(usual[order].cumsum(), 0.5)]]
    # Beyond the barrier a leg adds little, and so does one that waits for an attempt.
    waits = (log_before < log_usual + 1) & (not has_home and legs < left[-1])
    matters = (log_before < -1) & ~waits
    shares = np.log(taken.masses[matters]) + log_before[matters]
    changes = np.expm1(np.minimum(log_after - log_before, 4)[matters]) ** 2
    roughness = scipy.special.softmax(shares) @ changes if matters.any() else np.nan

    rungs = np.searchsorted(grid.levels, taken.before[:, 0], "right")
    sums = np.bincount(rungs, taken.masses * np.exp(log_before), grid.shape[0])
    with np.errstate(all="ignore"):
        profile = np.fmax.accumulate(np.log(sums / np.bincount(rungs, taken.masses, grid.shape[0])))
    higher = np.searchsorted(
        profile := np.nan_to_num(profile, nan=-1e3, neginf=-1e3), profile + _RISE_A_LEG
    )
    ceilings = np.concatenate([grid.levels, [NEVER]])[np.where(goal.has_deadline, 0, higher) - 1]
    axes = explored.axes._replace(directions=explored.axes.directions / grid.widths[:, None])
    is_finite = goal.has_deadline and legs < left[-1]
    score = Score(
        grid.levels,
        axes,
        grid.first_cells,
        np.array([len(table), *grid.shape], np.int32),
        table.ravel().astype(np.float32),
        np.sqrt(left[:-1] * left[1:]) * pace.span,
        np.array(legs * pace.span if is_finite else NEVER),
        ceilings,
        np.array(log_usual),
    )
    leg_time = np.average(taken.durations[late], weights=taken.masses[late])
    return Fitted(score, legs, float(leg_time), float(flows[1]), float(roughness))
