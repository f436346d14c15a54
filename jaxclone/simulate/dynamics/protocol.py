"""The tilted-dynamics protocol: all that an engine knows of a model."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxclone._core.pytrees import Array, PyTree, Scalar, real
from jaxclone._core.streams import Draw
from jaxclone.processes.process import Model
from jaxclone.simulate.problem import Problem


class TiltedRates(NamedTuple):
    """Each clone's tilted exit rate and potential, in its present state.

    In dynamics that thin, the exit rate is that of the clock, and includes the rejected events.
    A NaN potential marks a state with a bad rate, and -inf a state that kills.
    """

    exit_rate: Array
    potential: Array
    per_time: Sequence[Array | None]  # h of each observable; None stands for 0
    detail: PyTree  # what ``choose`` needs


class Jump(NamedTuple):
    clones: PyTree
    increments: Any  # g of each observable; 0 for an idle clone
    log_weight: PyTree = None  # the part of the tilt that the rates do not carry
    rejected: PyTree = None  # in dynamics that thin, whether an active clone stayed where it was


class Lanes(NamedTuple):
    """Clones on their way through an interval."""

    clones: PyTree
    remaining: Array
    log_weights: Array
    increments: list[Array]
    ticks: Array  # the events that each has tried
    rejected: PyTree = None  # those of them that were not taken, in dynamics that thin

    def running(self, limit: Array) -> Array:
        return (self.remaining > 0) & (self.ticks < limit)


class Dynamics(Generic[Model]):
    """Clones that jump at W exp(k g) and carry the potential V."""

    #: How many clones a CPU should advance at once, so that they stay in its cache; None for all.
    tile: int | None = 256
    #: Whether a tick's event may be rejected.
    thins = False
    #: Whether jumps carry a weight.
    weighted = False
    #: The axis that runs over the clones, in the stored form and in the one that ``begin`` gives.
    clone_axis, working_axis = -1, -1
    #: Whether it has an ``advance`` for a whole interval, in place of the methods for one tick.
    native = False
    #: For a native loop, the dynamics in JAX that go on with a clone that reaches its table's edge.
    successor: "Dynamics | None" = None
    #: Whether an interval is a small program.
    compiles_fast = False
    #: About the most ticks that a clone should make between selections.
    most_ticks = 256
    #: How many ticks an accelerator should run as one piece of code.
    unroll = 1
    #: How many events are possible even in a state that nothing can leave.
    idle_events = 0
    #: The start and the length of the present interval; see ``during``.
    began: Any = None
    duration: Any = None

    def __init__(self, problem: Problem[Model]):
        self.problem, self.k = problem, real(problem.k)

    def for_accelerators(self) -> "Dynamics":
        """The same dynamics, in a form that takes fewer kernels a tick."""
        return self

    def during(self, clock: Array, duration: Scalar) -> Self:
        """The dynamics for an interval that starts at that time, which is a compensated pair."""
        timed = copy.copy(self)
        timed.began, timed.duration = self.problem.time_on(clock), duration
        return timed

    def at(self, remaining: Array) -> Self:
        """The dynamics for clones that have so much of the interval left."""
        return self

    def whole_steps(self, longest: Scalar) -> Scalar:
        """An interval of about that length, which cuts no time step short."""
        return longest

    def integrals(self, clones: PyTree, held: Array) -> dict[int, Array]:
        """The integral of each h that depends on time, over the time that the clones now wait."""
        return {}

    def pack(self, states: PyTree) -> PyTree:
        """The stored form of plain states that are stacked on a first axis."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states)

    def unpack(self, clones: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), clones)

    def begin(self, clones: PyTree) -> PyTree:
        """The form that ``tilted_rates`` and ``jump`` work on, which may add derived data."""
        return clones

    def end(self, clones: PyTree) -> PyTree:
        return clones

    def tilted_rates(self, clones: PyTree) -> TiltedRates:
        raise NotImplementedError

    def choose(self, rates: TiltedRates, draw: Draw) -> PyTree:
        """Each clone's next event: one int32, unless ``no_event`` gives another form."""
        raise NotImplementedError

    def no_event(self, zeros: Array) -> PyTree:
        return zeros

    def jump(self, clones: PyTree, events: PyTree, active: Array) -> Jump:
        """Let the active clones take their events."""
        raise NotImplementedError

    def potentials(self, clones: PyTree) -> Array:
        """The potential of each clone, from the stored form."""
        return self.tilted_rates(self.begin(clones)).potential

    def pending_weights(self, clones: PyTree, step: Array) -> Array | None:
        """In discrete time, the log of the weight that each clone gains before its next move."""
        return None

    def advance(
        self, clones: Array, remaining: Array, first: Scalar, seed: Array, limit: Array
    ) -> Lanes:
        """A whole interval on a native loop. ``first`` is the number of the first clone."""
        raise NotImplementedError

    def use(self, handle: PyTree, beyond: bool) -> None:
        """Say where a native loop's tables are, and whether clones may be beyond them."""
        raise NotImplementedError

    def tilted(self, values: Iterable[Any]) -> Any:
        """The sum of each observable's value times its k."""
        return sum(self.k[axis] * value for axis, value in enumerate(values) if value is not None)

    def summarise(
        self, exit_rate: Array, excess: Scalar, per_time: Sequence[Array | None], detail: PyTree
    ) -> TiltedRates:
        """Make the potential from the tilted exit rate and its excess over the original one."""
        # Zero times an infinite rate is NaN, and cheaper than a test.
        potential = excess + 0 * (exit_rate + excess) + self.tilted(per_time)
        if not self.problem.selects:
            return TiltedRates(exit_rate, 0 * potential, [potential] * len(per_time), detail)
        return TiltedRates(exit_rate, potential, per_time, detail)


def poison_negative(rates: Array) -> Array:
    """NaN for a negative rate, so that it shows in every sum; and 0 for -0, whose wait is -inf."""
    return jnp.where(rates < 0, jnp.nan, jnp.abs(rates))
