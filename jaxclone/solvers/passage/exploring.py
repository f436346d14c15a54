"""A trial run that spreads its clones evenly over the cells, however rare those are.

It is the weighted ensemble of Huber and Kim, Biophys. J. 70 (1996). Each clone has a *mass*, the
probability that it stands for. As it needs no score, it also finds routes that the user's
coordinate does not favour. With no deadline, a clone that ends begins again, so that the masses
become stationary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import PyTree, concatenated, take, where_rows
from jaxclone.simulate.passage.legs import Ending, Legs
from jaxclone.solvers.passage.score import MOST_LEVELS, Axes
from jaxclone.solvers.passage.walking import Pace, Walking

#: The clones that a cell should have, and that must have passed the top level for another to be set.
_CLONES_A_CELL = 6
#: A level is set below the lowest once this share of the mass lies there.
_SINKING_SHARE = 0.1
#: A cell whose whole mass is below this share of the flow into the target cannot add much to it.
_NEGLIGIBLE = 0.3
_LEAST_MASS = 1e-300
#: How many clones of each leg are kept with all their features.
_SAMPLED = 64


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
    states: PyTree  # a few from each leg
    hits: np.ndarray  # the mass that reached the target in each step
    ticks: int
    has_expired: bool  # whether it ended because all its clones had

    @property
    def top(self) -> float:
        return float(self.transitions.after[:, 0].max())


def _extended(levels: np.ndarray, heights: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The ladder, with a level for the clones that have left it at either end."""
    above, below = heights[heights > levels[-1]], heights < levels[0]
    if above.size >= _CLONES_A_CELL:
        levels = np.append(levels, np.quantile(above, 0.4, method="lower"))
    if masses[below].sum() > _SINKING_SHARE * masses.sum():
        levels = np.append(np.quantile(heights[below], 0.5, method="lower"), levels)
    return levels[::-2][::-1] if levels.size > MOST_LEVELS else levels


class _Cells:
    """The cells over which clones are spread. They widen when there are too many."""

    def __init__(self, clones: int):
        self.clones, self.widths = clones, np.ones(3)

    def select(
        self, places: np.ndarray, masses: np.ndarray, negligible: float, offset: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parents of the next clones, and their masses. ``places`` start with the rung."""
        cells = np.clip(np.floor(places / self.widths), -(2**19), 2**19).astype(np.int64)
        numbers = cells @ [2**42, 2**21, 1]
        order = np.argsort(numbers)
        firsts = np.diff(numbers[order], prepend=numbers.min() - 1) != 0
        own, masses = np.cumsum(firsts) - 1, masses[order]
        totals = np.bincount(own, masses)
        shares = np.minimum(totals / negligible, 1)
        if shares.sum() > self.clones / _CLONES_A_CELL:
            extents = cells[order[firsts][shares == 1]].std(axis=0) * [0.5, 1, 1]
            self.widths[np.argmax(extents)] *= 2
        expected = (shares * self.clones / shares.sum())[own] * (masses / totals[own])
        marks = np.arange(self.clones) + offset
        chosen = np.minimum(np.searchsorted(np.cumsum(expected), marks, "right"), own.size - 1)
        # A cell keeps its mass exactly, unless it could have been left empty.
        copies = np.maximum(np.bincount(own[chosen], minlength=totals.size), 1)
        copies = np.where(np.bincount(own, expected) < 1, np.bincount(own, expected), copies)
        return order[chosen], totals[own[chosen]] / copies[own[chosen]]


class Outing(NamedTuple):
    """What one exploration is to do."""

    pace: Pace
    #: From the number of legs so far and that of the first hit, if any, to whether to stop.
    is_enough: Callable[[int, int | None], bool]
    levels: np.ndarray | None = None  # by default the ladder is built on the way
    axes: Axes | None = None
    flow: float = 0.0  # about the mass that reaches the target in a leg, if that is known


def explore(
    walking: Walking, legs: Legs, plan: Outing, seed: np.ndarray, tick: Callable[[], object]
) -> Explored:
    """``tick`` is called after each leg."""
    first = walkers, features = walking.start(legs, streams.child_seed(seed, 0))
    count, generator = len(features), np.random.default_rng(seed)
    axes, cells = plan.axes or Axes.none(features.shape[1]), _Cells(count)
    levels = (
        np.quantile(walkers.heights, [0.5], method="lower") if plan.levels is None else plan.levels
    )
    masses, parts, hits, first_hit, ticks = np.full(count, 1 / count), [], [], None, 0

    def places(heights: np.ndarray, features: np.ndarray) -> np.ndarray:
        return np.column_stack([heights, (features - axes.centre) @ axes.directions.T])

    while not plan.is_enough(step := len(hits), first_hit):
        leg, later = walking.take(legs, walkers, plan.pace, streams.child_seed(seed, 1 + step))
        ends = places(walkers.heights, features), places(leg.walkers.heights, later)
        ends = tuple(each.astype(features.dtype) for each in ends)
        legs_taken = Transitions(
            *ends, masses, leg.endings, leg.durations, np.full(count, step, np.int16)
        )
        some = generator.integers(count, size=_SAMPLED)
        pairs = (walkers.heights, features), (leg.walkers.heights, later)
        sample = np.stack([np.column_stack(take(pair, some)) for pair in pairs], axis=1)
        parts.append((legs_taken, sample, take(leg.walkers.states, some[:2])))
        hit = (leg.endings == Ending.HIT) & (walkers.heights < legs.goal.bar)
        hits.append(masses[hit].sum())
        first_hit = step if first_hit is None and hit.any() else first_hit
        goes_on, ticks = leg.endings == Ending.GOES_ON, ticks + int(leg.ticks.sum())
        walkers, features, living = (
            leg.walkers,
            later,
            np.flatnonzero(goes_on & (masses > _LEAST_MASS)),
        )
        if not legs.goal.has_deadline and not goes_on.all():
            walkers, features = where_rows(goes_on, (walkers, features), first)
            living = np.flatnonzero(masses > _LEAST_MASS)
        if not living.size:
            break
        here, masses = places(walkers.heights[living], features[living]), masses[living]
        if plan.levels is None:
            below_the_bar = here[:, 0] < legs.goal.bar
            levels = _extended(levels, here[below_the_bar, 0], masses[below_the_bar]).astype(
                levels.dtype
            )
        here[:, 0] = np.searchsorted(levels, here[:, 0], "right")
        flow = min(max(plan.flow, np.median(hits[-16:])), masses.sum() / count)
        negligible = max(_NEGLIGIBLE * flow * (plan.axes is not None), _LEAST_MASS)
        parents, masses = cells.select(here, masses, negligible, generator.random())
        walkers, features = jax.tree.map(
            lambda x, rows=living[parents]: x.take(rows, 0), (walkers, features)
        )
        tick()
    transitions, sample, states = concatenated(parts)
    return Explored(
        transitions, levels, axes, sample, states, np.array(hits), ticks, not living.size
    )


def slow_axes(explored: Explored) -> Axes | None:
    """The slowest directions of what the height leaves open, or None if it leaves nothing.

    They solve the eigenproblem of the features' covariances across a leg and at one time, as in
    Molgedey and Schuster, Phys. Rev. Lett. 72 (1994).
    """
    sample = explored.sample[np.isfinite(explored.sample).all(axis=(1, 2))].astype(float)
    rungs = np.searchsorted(explored.levels, sample[..., 0], "right")
    sums = np.zeros((rungs.max(initial=0) + 1, sample.shape[-1]))
    np.add.at(sums, rungs, sample)
    left = sample - sums[rungs] / np.bincount(rungs.ravel())[rungs][..., None]
    with np.errstate(all="ignore"):
        # What varies within a rung in step with the height is explained too.
        products = np.zeros_like(sums)
        np.add.at(products, rungs, left * left[..., :1])
        left = (left - left[..., :1] * np.nan_to_num(products / products[:, :1])[rungs])[..., 1:]
        strides = np.diff(sample[..., 1:], axis=1)[:, 0]
        sizes = np.sqrt(np.mean(strides**2, axis=0) + np.mean(left**2, axis=(0, 1)) / 1e4)
        units = np.where(sizes > 0, 1 / sizes, 0)
    first, second = np.moveaxis(left * units, 1, 0)
    variances, basis = np.linalg.eigh(first.T @ first + second.T @ second)
    # A direction that is this narrow beside a leg's stride is only the ladder's own width.
    wide = variances > 2 * len(first) * 0.2**2
    if not wide.any():
        return None
    whitening = basis[:, wide] / np.sqrt(variances[wide])
    lagged = whitening.T @ (first.T @ second) @ whitening
    slowest = np.linalg.eigh(lagged + lagged.T)[1][:, ::-1]
    axes = Axes.none(units.size)._replace(centre=sample[:, 0, 1:].mean(axis=0))
    for row, direction in zip(axes.directions, (whitening @ slowest).T * units, strict=False):
        width = max(np.sqrt(np.mean((strides @ direction) ** 2)), np.std(left @ direction) / 3)
        row[:] = direction / width
    return axes
