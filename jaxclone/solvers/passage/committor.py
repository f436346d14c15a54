"""From the legs of an exploration to a score. An error in it costs only variance."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from jaxclone._core.pytrees import take
from jaxclone.processes.goal import NEVER, Goal
from jaxclone.simulate.passage.legs import Ending
from jaxclone.solvers.passage.cell_chain import CellChain
from jaxclone.solvers.passage.exploring import Explored, Transitions
from jaxclone.solvers.passage.grid import Grid
from jaxclone.solvers.passage.score import HOME_FACTOR, MOST_ENTRIES, Score, rounded_logs
from jaxclone.solvers.passage.walking import Pace

#: The slices of time until the chain has forgotten its start, and from there to the deadline.
_NEAR_SLICES, _FAR_SLICES = 160, 32
#: A leg ends once the score along the coordinate has risen by this much in its log.
_RISE_A_LEG = 1.0
_MOST_JUDGED_LEGS = 2**19


class Fitted(NamedTuple):
    score: Score
    #: The legs in which the chain forgets its start, or with a deadline at most those until then.
    legs: float
    leg_time: float  # the mean length of one
    flow: float  # the chance of a hit in a leg, in the long run
    #: The relative variance that a leg adds to the score, on the paths that matter. It is NaN if
    #: the target is not rare.
    roughness: float
    has_slow_wells: bool


def _median(values: np.ndarray, law: np.ndarray) -> float:
    order = np.argsort(values)
    return values[order[np.searchsorted(law[order].cumsum(), 0.5)]]


def fit(explored: Explored, goal: Goal, pace: Pace, is_last: bool) -> Fitted:
    """The exploration must have reached the target. Only the last are checked for wells."""
    taken, has_home = explored.transitions, goal.home is not None
    if not (below := taken.before[:, 0] < goal.bar).all():
        taken = take(taken, below)
    most_cells = MOST_ENTRIES // (_NEAR_SLICES + _FAR_SLICES if goal.has_deadline else 4)
    grid = Grid.around(taken.before, explored.levels, most_cells)
    chain, is_for_time = CellChain(taken, grid, goal), not (has_home or goal.has_deadline)
    all_legs = np.ceil(float(goal.deadline[0]) / pace.span - 0.01) if goal.has_deadline else np.inf
    legs, flow = chain.memory(has_home, explored.hits.size, all_legs)
    if is_drifting := not has_home and explored.is_drifting:
        legs = int(min(max(legs, 2 * explored.hits.size), all_legs))
    # A waiting clone makes one attempt after another, unless home or the deadline ends that.
    repeats = not has_home and legs < all_legs
    left = np.unique(np.linspace(legs, 1, _NEAR_SLICES if goal.has_deadline else 1).round())
    kept = [x for n, x in enumerate(itertools.islice(chain.chances(), legs + 1)) if n in left]
    median = _median(kept[-1], chain.usual)
    is_home = is_for_time & (kept[-1] <= HOME_FACTOR * median)
    if goal.has_deadline and repeats:
        further = np.geomspace(legs, all_legs, 1 + _FAR_SLICES)[1:]
        kept += [np.minimum(kept[-1] + flow * (n - legs), 1) for n in further]
        left = np.concatenate([left, further])
    elif legs < all_legs:
        # A well on the way may hold a clone for far longer than those legs.
        kept.append(np.maximum(kept[-1], chain.committor(is_home, kept[-1])))
        if goal.has_deadline:
            left = np.concatenate([left, [all_legs]])
        else:
            kept = kept[1:]
    table = np.array(list(map(chain.log_table, kept)))
    log_median = _median(table[np.searchsorted(left, legs), chain.is_node], chain.usual)
    log_start = scipy.special.logsumexp(table[-1, chain.is_node], b=chain.start)

    some = take(taken, slice(None, None, 1 + taken.masses.size // _MOST_JUDGED_LEGS))
    counted = np.minimum(all_legs - some.steps.astype(float), legs)
    log_before = table[np.searchsorted(left, counted), grid.cells(some.before)]
    log_after = table[np.searchsorted(left, counted - 1), grid.cells(some.after)]
    log_after = np.where(some.endings == Ending.GOES_ON, log_after, -np.inf)
    log_after[some.endings == Ending.HIT] = 0
    # Beyond the barrier a leg adds little, and so does one that waits for an attempt to begin.
    matters = (log_before < -1) & ~(repeats & (log_before < log_median + 1))
    roughness = _roughness(*take((some.masses, log_before, log_after), matters))

    ceilings = _ceilings(grid.levels, some, log_before)
    score = Score(
        grid.levels,
        explored.axes._replace(directions=explored.axes.directions / grid.widths[:, None]),
        grid.first_cells,
        np.array([len(table), *grid.shape], np.int32),
        rounded_logs(table.ravel()),
        (left[:-1] + 0.5) * pace.span,
        np.full_like(ceilings, NEVER) if goal.has_deadline else ceilings,
        np.array(log_median if is_for_time else log_start),
    )
    has_wells = is_last and is_for_time and (is_drifting or chain.has_slow_wells(is_home, legs))
    return Fitted(score, legs, chain.leg_time, flow, roughness, has_wells)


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
