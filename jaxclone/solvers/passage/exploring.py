"""A trial run that spreads its clones evenly over the cells, however rare those are.

It is the weighted ensemble of Huber and Kim, Biophys. J. 70 (1996). Each clone has a *mass*, the
probability that it stands for. As it needs no score, it also finds routes that the user's
coordinate does not favour. With no deadline, a clone that ends begins again, so that the masses
become stationary.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import PyTree, concatenated, take, where_rows
from jaxclone.simulate.passage.legs import Ending, Legs, Walkers
from jaxclone.solvers.passage.score import MOST_LEVELS, Axes
from jaxclone.solvers.passage.walking import Pace, Walking

#: The clones that a cell should have, and that must have left the ladder for it to be extended.
_CLONES_A_CELL = 6
#: While the flow is unknown, the ladder goes down only as far as this share of the mass does.
_SINKING_SHARE = 0.1
#: A cell whose whole mass is below this share of the flow into the target cannot add much to it.
#: To a mean time it can add far more, if it leads into a deep well.
_NEGLIGIBLE, _NEGLIGIBLE_FOR_A_TIME = 0.03, 0.003
_LEAST_MASS, _MOST_DRIFT = 1e-300, 0.3
#: How many clones of each leg are kept with all their features, and with their states.
_SAMPLED, _KEPT = 64, 2


class Outing(NamedTuple):
    """What one exploration is to do."""

    pace: Pace
    #: From the number of legs so far and that of the first hit, if any, to whether to stop.
    is_enough: Callable[[int, int | None], bool]
    levels: np.ndarray | None = None  # to begin with
    axes: Axes | None = None
    flow: float | None = None  # about the mass that reaches the target in a leg, if that is known


class Transitions(NamedTuple):
    """Legs, on a first axis. A *place* is a height, and then a distance along each direction."""

    before: np.ndarray
    after: np.ndarray
    masses: np.ndarray
    endings: np.ndarray
    durations: np.ndarray
    steps: np.ndarray  # how many legs came before


class Explored(NamedTuple):
    transitions: Transitions
    levels: np.ndarray
    axes: Axes
    #: A few legs' heights and features, shaped (legs, before or after, 1 + features).
    sample: np.ndarray
    states: PyTree  # a few from each step
    hits: np.ndarray  # the mass that moved into the target in each step
    ticks: int
    has_expired: bool  # whether it ended because all its clones had

    @property
    def top(self) -> float:
        return float(self.transitions.after[:, 0].max())

    @property
    def is_drifting(self) -> bool:
        """Whether the bulk of the mass still moved by much of its width in the second half."""
        taken, count = self.transitions, self.hits.size
        quarters = np.searchsorted(taken.steps, [count // 2, 3 * count // 4, count])
        if count < 8:
            return False
        means, variances = [], []
        for first, end in itertools.pairwise(quarters):
            places, masses = taken.before[first:end:7].astype(float), taken.masses[first:end:7]
            means.append(np.average(places, 0, masses))
            variances.append(np.average((places - means[-1]) ** 2, 0, masses))
        return bool(np.any((means[1] - means[0]) ** 2 > _MOST_DRIFT**2 * np.mean(variances, 0)))

    @property
    def flow(self) -> float:
        return float(self.hits[self.hits.size // 2 :].mean())


def _extended(
    levels: np.ndarray, heights: np.ndarray, masses: np.ndarray, least: float
) -> np.ndarray:
    """The ladder, with a level for the clones above it, and for those below if heavy enough."""
    above, below = np.sort(heights[heights > levels[-1]]), heights < levels[0]
    if above.size >= _CLONES_A_CELL:
        levels = np.append(levels, above[[int(0.4 * above.size)]])
    if (
        masses[below].sum() > least
        and below.sum() >= _CLONES_A_CELL
        and levels.size < 0.8 * MOST_LEVELS
    ):
        levels = np.append(np.sort(heights[below])[below.sum() // 2], levels)
    return levels[::-2][::-1] if levels.size > MOST_LEVELS else levels


class _Cells:
    """The cells over which clones are spread. They widen while there are too many."""

    def __init__(self, clones: int):
        self.clones, self.widths = clones, np.ones(3)

    def select(
        self, places: np.ndarray, masses: np.ndarray, negligible: float, offset: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parents of the next clones, and their masses. ``places`` start with the rung."""
        cells = np.fmin(np.fmax(np.floor(places / self.widths), -(2**19)), 2**19).astype(np.int64)
        numbers = cells @ [2**42, 2**21, 1]
        order = np.argsort(numbers)
        firsts = np.diff(numbers[order], prepend=numbers.min() - 1) != 0
        own, masses = np.cumsum(firsts) - 1, masses[order]
        totals = np.bincount(own, masses)
        shares = np.minimum(totals / negligible, 1)
        if shares.sum() > self.clones / _CLONES_A_CELL:
            self.widths[np.argmax(cells[order[firsts]].std(axis=0) * [0.5, 1, 1])] *= 2
        elif shares.sum() < self.clones / _CLONES_A_CELL / 4 and self.widths.max() > 1:
            self.widths[np.argmax(self.widths)] /= 2
        shares *= self.clones / shares.sum()
        expected, marks = shares[own] * (masses / totals[own]), np.arange(self.clones) + offset
        chosen = np.minimum(np.searchsorted(np.cumsum(expected), marks, "right"), own.size - 1)
        # A cell keeps its mass exactly, unless it could have been left empty.
        copies = np.where(shares < 1, shares, np.bincount(own[chosen], minlength=totals.size))
        return order[chosen], totals[own[chosen]] / copies[own[chosen]]


class _Seen(NamedTuple):
    """Clones, with what the host knows of them."""

    walkers: Walkers
    features: np.ndarray
    places: np.ndarray

    @staticmethod
    def of(walkers: Walkers, features: np.ndarray, axes: Axes) -> "_Seen":
        # Clones that a matrix product would hand to BLAS's threads take longer, being so few.
        along = np.einsum("cf,df", features - axes.centre, axes.directions).astype(features.dtype)
        return _Seen(walkers, features, np.column_stack([walkers.heights, along]))

    def rows(self, chosen: np.ndarray) -> "_Seen":
        return jax.tree.map(lambda leaf: leaf.take(chosen, axis=0), self)


def explore(
    walking: Walking, legs: Legs, outing: Outing, seed: np.ndarray, tick: Callable[[], object]
) -> Explored:
    """``tick`` is called after each leg."""
    walkers, features = walking.start(legs, streams.child_seed(seed, 0))
    count, generator, goal = len(features), np.random.default_rng(seed), legs.goal
    axes, cells = outing.axes or Axes.none(features.shape[1]), _Cells(count)
    levels = np.sort(walkers.heights)[[count // 2]] if outing.levels is None else outing.levels
    first = clones = _Seen.of(walkers, features, axes)
    masses, parts, hits, first_hit, ticks = np.full(count, 1 / count), [], list[float](), None, 0
    while not outing.is_enough(step := len(hits), first_hit):
        leg, features = walking.take(
            legs, clones.walkers, outing.pace, streams.child_seed(seed, 1 + step)
        )
        later = _Seen.of(leg.walkers, features, axes)
        some = generator.integers(count, size=_SAMPLED)
        outcome = leg.endings.astype(np.int8), leg.durations, np.full(count, step, np.int16)
        sample = [np.column_stack([x.places[some, 0], x.features[some]]) for x in (clones, later)]
        kept = np.stack(sample, axis=1), take(leg.walkers.states, some[:_KEPT])
        parts.append((Transitions(clones.places, later.places, masses, *outcome), *kept))
        hit = (leg.endings == Ending.HIT) & (clones.walkers.heights < goal.bar)
        hits.append(masses[hit].sum())
        first_hit = step if first_hit is None and hit.any() else first_hit
        goes_on, ticks = leg.endings == Ending.GOES_ON, ticks + int(leg.ticks.sum())
        if not (goal.has_deadline or goes_on.all()):
            later = where_rows(goes_on, later, first)
        living = np.flatnonzero((goes_on | (not goal.has_deadline)) & (masses > _LEAST_MASS))
        if not living.size:
            break
        places, masses, negligible = later.places[living], masses[living], _LEAST_MASS
        sinking = _SINKING_SHARE * masses.sum()
        if outing.flow is not None:
            flow = min(max(outing.flow, np.median(hits[-16:])), masses.sum() / count)
            share = _NEGLIGIBLE if goal.has_deadline or goal.home else _NEGLIGIBLE_FOR_A_TIME
            sinking = negligible = max(share * flow, _LEAST_MASS)
        outside = places[:, 0] < goal.bar
        levels = _extended(levels, places[outside, 0], masses[outside], sinking)
        places[:, 0] = np.searchsorted(levels, places[:, 0], "right")
        parents, masses = cells.select(places, masses, negligible, generator.random())
        clones = later.rows(living[parents])
        tick()
    transitions, sample, states = concatenated(parts)
    return Explored(
        transitions, levels, axes, sample, states, np.array(hits), ticks, not living.size
    )
