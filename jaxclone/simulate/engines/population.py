"""The state of one population, and what an engine does to it in one step."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, Scalar, real, real_dtype
from jaxclone._core.reductions import over_clones
from jaxclone.simulate.problem import Problem


class Fault(enum.IntEnum):
    """Why a population stopped. It takes no more steps after any of these."""

    NONE = 0
    BAD_NUMBER = 1  # a rate, an observable or a guide was negative, NaN or infinite
    EXTINCT = 2
    EXPLODED = 3
    CLONE_EVENT_TOO_LARGE = 4
    NOT_PROPORTIONAL = 5
    BAD_START = 6
    BAD_SELECTION = 7
    OUT_OF_RANGE = 8  # an integer overflowed, or a float was too large to count


class Timing(NamedTuple):
    """What the lockstep engine chooses its next interval from."""

    interval: Array  # 0 before the first step
    duration: Array  # of the last step, which a stop may have cut short
    ticks: Array
    unselected_time: Array
    unselected_growth: Array


class Lineage(NamedTuple):
    """Sums along ancestral lines, since two staggered starts: the older first."""

    sums: Array  # (2, observables + measures, clones), less their weighted mean
    covariance: Array  # (2, observables, observables)
    age: Array  # of the younger start
    family: Array  # each clone's ancestor when the families were last dealt
    origin: Array  # each clone's ancestor at the last frame of ``trajectories``


class Population(NamedTuple):
    """The state that ``init`` makes and ``step`` advances."""

    clones: PyTree  # in the stored form of the dynamics
    weights: Array  # mean 1
    seed: Array
    steps: Array
    clock: Array  # time, as a compensated pair
    growth: Array  # the log of the product of mean weights, as a compensated pair
    timing: Timing
    lineage: Lineage
    fault: Array
    totals: Array | None = (
        None  # if kept, the first observable's A of each clone, as a compensated pair
    )

    @property
    def time(self) -> Array:
        return self.clock.sum(axis=-1)

    @property
    def log_normalizer(self) -> Array:
        """The logarithm of an unbiased estimate of E[exp(k A_time)].

        It is NaN after a fault, -inf if extinct.
        """
        sound = (self.fault == Fault.NONE) | (self.fault == Fault.EXTINCT)
        return jnp.where(sound, self.growth.sum(axis=-1), jnp.nan)


class Info(NamedTuple):
    """What one step added to each running total."""

    duration: Array
    log_growth: Array
    log_factor: Array
    collapses: Array
    line_mean: Array  # observables, then measures
    line_covariance: Array
    final_mean: Array  # duration times the measures' average at the step's end
    counts: Array  # jumps // 256, jumps % 256 and selections, since jumps may pass 2^31

    @property
    def jumps(self) -> Array:
        return 256 * real(self.counts[..., 0]) + real(self.counts[..., 1])


class Replay(NamedTuple):
    """Whether an interval must be run again, as some clone ran out of ticks; and if so, how."""

    due: PyTree = False
    duration: PyTree = 0.0
    limit: PyTree = 0  # of a clone's ticks


class Move(NamedTuple):
    """One step of an engine: selection, then motion."""

    clones: PyTree
    parents: Array
    weights: Array  # after selection, mean 1
    log_weights: Array  # gained in the motion, for each clone
    increments: Array  # (observables, clones)
    duration: Array
    jumps: Array  # counts, spread in any way over the clones
    selections: Array
    timing: Timing
    log_growth: Scalar = 0.0  # gained by all clones alike
    log_factor: Scalar = 0.0  # growth of the cloning factor, with the level added back
    fault: Scalar = Fault.NONE
    replay: Replay = Replay()  # if it is due, all the rest is void


class Engine(NamedTuple):
    """A way to select clones and move them.

    ``move`` takes the dynamics, the kernel, the layout, the population, two independent seeds and
    the most time to advance by.
    """

    name: str
    move: Callable[..., Move]
    #: Whether clones jump and are replaced one at a time, so that a kernel must give rates.
    by_events: bool = False
    #: Whether ``move`` takes a last argument, the ``Replay`` of its earlier attempt.
    replays: bool = False


def unstarted(problem: Problem, clones: int, xp: Any = np) -> tuple[Population, Info]:
    """A population at time 0 that still lacks its clones and its seed, and an empty record.

    ``xp`` is NumPy or ``jax.numpy``.
    """

    def zeros(*shape: int, dtype: Any = None) -> Any:
        return xp.zeros(shape, dtype or real_dtype())

    observables = len(problem.observables)
    measures = sum(each.size for each in problem.measure_shapes().values())
    lines, square = observables + measures, (observables, observables)
    everyone, zero = xp.arange(clones, dtype=np.int32), zeros()
    population = Population(
        clones=None,
        weights=zeros(clones) + 1,
        seed=zeros(2, dtype=np.uint32),
        steps=zeros(dtype=np.uint32),
        clock=zeros(2),
        growth=zeros(2),
        timing=Timing(zero, zero, zeros(dtype=np.int32), zero, zero),
        lineage=Lineage(zeros(2, lines, clones), zeros(2, *square), zero, everyone, everyone),
        fault=zeros(dtype=np.int32),
        totals=zeros(2, clones) if problem.keeps_totals else None,
    )
    averages = zeros(lines), zeros(*square), zeros(measures)
    return population, Info(zero, zero, zero, zero, *averages, zeros(3, dtype=np.int32))


class Weighed(NamedTuple):
    """Weights times factors that are divided by the largest, before they are given the mean 1."""

    raw: Array
    total: Array
    growth: Array  # the log of the factor by which the mean grew

    @property
    def weights(self) -> Array:
        return jnp.where(self.total > 0, self.raw * (self.raw.size / self.total), 0)


def weigh(weights: Array, log_factors: Array) -> Weighed:
    log_factors = jnp.where(weights > 0, log_factors, -jnp.inf)
    (top,) = over_clones(maxima=[log_factors])
    shifted = log_factors - jnp.where(top == -jnp.inf, 0, top)
    new = weights * jnp.exp(shifted)
    # Near 1, the mean's logarithm needs expm1 to keep the digits of a small k.
    before, after, lost = over_clones(sums=[weights, new, weights * jnp.expm1(shifted)])
    loss = lost / before
    growth = top + jnp.where(loss > -0.5, jnp.log1p(loss), jnp.log(after / before))
    return Weighed(new, after, growth)


def reweigh(weights: Array, log_factors: Array) -> tuple[Array, Array]:
    """The new weights with mean 1, and the log of the factor by which their mean grew."""
    weighed = weigh(weights, log_factors)
    return weighed.weights, weighed.growth
