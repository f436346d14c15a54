"""What the legs of every kind of model share."""

import enum
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import compensated
from jaxclone._core.pytrees import Array, Node, PyTree, flat, real
from jaxclone.processes.goal import Goal
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Model
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.problem import Problem

#: What is left of the time joins this leg, if it exceeds the span by less than this factor.
_LAST_SPAN = 1.001
_MOST_PLAIN_FEATURES, _LARGE_ARRAY = 128, 16


class Ending(enum.IntEnum):
    GOES_ON = 0
    HIT = 1
    HOME = 2
    EXPIRED = 3  # the deadline came; or with none, the state cannot be left
    BROKEN = 4  # a rate, a step or the coordinate was not a usable number
    UNFOLLOWED = 5  # a native loop's form of the coordinate or of home proved wrong


class Walkers(NamedTuple):
    """Clones on a first axis."""

    states: PyTree
    heights: PyTree
    clocks: PyTree  # each one's own time, as a compensated pair on the last axis
    has_moved: PyTree  # until then it is not tested for being at home


class Limits(NamedTuple):
    ticks: PyTree
    spans: PyTree  # of time; 0 for a clone that stays where it is
    ceilings: PyTree


class Motion(NamedTuple):
    """What a kind's own code reports of a leg."""

    states: PyTree
    durations: Array
    ticks: Array
    moved: Array
    ran_out: Array  # whether the span was used up
    endings: Array  # those that the last state does not show


class Leg(NamedTuple):
    walkers: Walkers
    durations: PyTree
    ticks: PyTree
    endings: PyTree


def nothing(state: PyTree) -> float:
    return 0.0


class Legs(Node, Generic[Model]):
    """A model and a goal. A kind of model supplies a subclass that has ``move``."""

    #: The name of the back end.
    loop = "array"

    def __init__(self, model: Model, goal: Goal):
        self.model, self.goal = model, goal

    @property
    def tile(self) -> int | None:
        """How many clones a CPU should advance at once; None for all."""
        return None

    @property
    def tick_time(self) -> float:
        """The length of every tick, or 0 if that is random."""
        return 0.0

    def step_order(self) -> float:
        """The power of the time step to which its bias is proportional."""
        return 1.0

    def move(self, walkers: Walkers, limits: Limits, layout: Layout, seed: Array) -> Motion:
        raise NotImplementedError

    def features(self, state: PyTree) -> Array:
        """The numbers from which a better coordinate may be mixed.

        They are the state's own, unless it has many; and a few averages over each large array.
        """
        found = [flat(state)] * (flat(state).size <= _MOST_PLAIN_FEATURES)
        for leaf in map(real, jax.tree.leaves(state)):
            if leaf.size > _LARGE_ARRAY:
                beside = (leaf * jnp.roll(leaf, 1, axis) for axis in range(leaf.ndim))
                found.append(jnp.stack([jnp.mean(each) for each in (leaf, leaf * leaf, *beside)]))
            elif flat(state).size > _MOST_PLAIN_FEATURES:
                found.append(leaf.ravel())
        return jnp.concatenate(found)

    def plain_problem(self) -> Problem[Model]:
        """The model with no tilt, and with the goal's functions as its measures."""
        measures = {"coordinate": self.goal.coordinate, "before": self.goal.home or nothing}
        return Problem(self.model, (Observable(per_time=nothing),), np.zeros(1), None, measures)

    def start(self, key: Array) -> Walkers:
        """One clone."""
        state = self.model.start(key)
        return Walkers(state, self.goal.height(state), real(np.zeros(2)), jnp.array(False))

    def time_left(self, walkers: Walkers) -> Array:
        return compensated.difference(real(self.goal.deadline), walkers.clocks.T)

    def take(self, walkers: Walkers, limits: Limits, layout: Layout, seed: Array) -> Leg:
        goal, left = self.goal, self.time_left(walkers)
        is_last = left <= _LAST_SPAN * limits.spans
        runs = (limits.spans > 0) & (walkers.heights < goal.bar)
        spans = jnp.where(runs, jnp.where(is_last, left, limits.spans), 0)
        ceilings = jnp.broadcast_to(jnp.minimum(limits.ceilings, goal.bar), spans.shape)
        motion = self.move(walkers, Limits(limits.ticks, spans, ceilings), layout, seed)
        heights, has_moved = jax.vmap(goal.height)(motion.states), walkers.has_moved | motion.moved
        durations = jnp.where(runs, jnp.where(motion.ran_out, spans, motion.durations), 0)
        clocks = compensated.add(walkers.clocks.T, durations).T
        moved = Walkers(motion.states, heights, clocks, has_moved)
        in_order = [
            (jnp.isnan(heights), Ending.BROKEN),
            (motion.endings >= Ending.BROKEN, motion.endings),
            (heights >= goal.bar, Ending.HIT),
            (motion.endings != Ending.GOES_ON, motion.endings),
            (has_moved & jax.vmap(goal.is_home)(motion.states), Ending.HOME),
            ((is_last & motion.ran_out) | (self.time_left(moved) <= 0), Ending.EXPIRED),
        ]
        endings = jnp.zeros(spans.shape, jnp.int32)
        for holds, ending in reversed(in_order):
            endings = jnp.where(holds, jnp.int32(ending), endings)
        return Leg(moved, durations, motion.ticks, endings)
