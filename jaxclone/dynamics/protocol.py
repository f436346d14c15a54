"""The tilted-dynamics protocol: all that an engine knows of a model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxclone.base.pytrees import Array, PyTree, real
from jaxclone.base.streams import Draw
from jaxclone.dynamics.problem import Problem


class TiltedRates(NamedTuple):
    """Each clone's tilted exit rate and potential, in its present state.

    A NaN potential marks a state with a bad rate, and -inf a state that kills.
    """

    exit_rate: Array
    potential: Array
    per_time: Sequence[Any]  # h of each observable; None stands for 0
    detail: Any  # what ``choose`` needs


class Jump(NamedTuple):
    clones: PyTree
    increments: Any  # g of each observable; 0 for an idle clone
    log_weight: Any = None  # the part of the tilt that the rates do not carry


class Lanes(NamedTuple):
    """Clones on their way through an interval."""

    clones: PyTree
    remaining: Array
    log_weights: Array
    increments: list[Array]
    jumps: Array


class Dynamics:
    """Clones that jump at W exp(k g) and carry the potential V."""

    #: How many clones a CPU should advance at once, so that they stay in its cache.
    tile = 256
    #: Whether jumps carry a weight.
    weighted = False
    #: The axis that runs over the clones, in the stored form and in the one that ``begin`` gives.
    clone_axis, working_axis = -1, -1
    #: Whether it has an ``advance`` for a whole interval, in place of the methods for one tick.
    native = False
    #: Whether an interval is a small program.
    compiles_fast = False
    #: About the most jumps that a clone should make between selections.
    most_ticks = 256

    def __init__(self, problem: Problem):
        self.problem, self.k = problem, real(problem.k)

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

    def choose(self, rates: TiltedRates, draw: Draw) -> Array:
        """Each clone's next event, as one int32."""
        raise NotImplementedError

    def jump(self, clones: PyTree, events: Array, active: Array) -> Jump:
        """Let the active clones take their events."""
        raise NotImplementedError

    def potentials(self, clones: PyTree) -> Array:
        """Of clones in the stored form."""
        return self.tilted_rates(self.begin(clones)).potential

    def tilted(self, values: Sequence[Any]) -> Any:
        """k . values"""
        return sum(self.k[axis] * value for axis, value in enumerate(values) if value is not None)

    def summarise(
        self, exit_rate: Array, excess: Any, per_time: Sequence[Any], detail: Any
    ) -> TiltedRates:
        """From the tilted exit rate and its excess over the original one."""
        # Zero times an infinite rate is NaN, and cheaper than a test.
        potential = excess + 0 * (exit_rate + excess) + self.tilted(per_time)
        if not self.problem.selects:
            return TiltedRates(exit_rate, 0 * potential, [potential] * len(per_time), detail)
        return TiltedRates(exit_rate, potential, per_time, detail)


def poison_negative(rates: Array) -> Array:
    """NaN for a negative rate, so that it shows in every sum; and 0 for -0, whose wait is -inf."""
    return jnp.where(rates < 0, jnp.nan, jnp.abs(rates))
