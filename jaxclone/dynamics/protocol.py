"""The tilted-dynamics protocol: all that an engine knows of a model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxclone.base.trees import Array, PyTree, real
from jaxclone.dynamics.problem import Problem


class Survey(NamedTuple):
    """What clones are about to do, one value for each clone.

    A NaN potential marks a state with a bad rate, and -inf a state that kills.
    """

    exit_rate: Array
    potential: Array
    flows: Sequence[Any]  # h of each observable; None stands for 0
    detail: Any  # what ``jump`` needs to choose an event


class Jump(NamedTuple):
    clones: PyTree
    gains: Any  # g of each observable; 0 for an idle clone
    log_weight: Any = None  # the part of the tilt that the rates do not carry


class Dynamics:
    """Clones that jump at W exp(k g) and carry the potential V, held on the last axis."""

    #: How many clones a CPU should advance at once, so that they stay in its cache.
    tile = 256
    #: Whether a clone is small enough to be worth moving between tiles.
    compact = False
    #: Whether jumps carry a weight.
    weighted = False

    def __init__(self, problem: Problem):
        self.problem, self.k = problem, real(problem.k)

    def pack(self, states: PyTree) -> PyTree:
        """The stored form of plain states that are stacked on a first axis."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), states)

    def unpack(self, clones: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), clones)

    def begin(self, clones: PyTree) -> PyTree:
        """The form that ``survey`` and ``jump`` work on, which may add derived data."""
        return clones

    def end(self, clones: PyTree) -> PyTree:
        return clones

    def survey(self, clones: PyTree) -> Survey:
        raise NotImplementedError

    def jump(self, clones: PyTree, survey: Survey, bits: Array, active: Array) -> Jump:
        """Let the active clones take one event, chosen by 32 random bits each."""
        raise NotImplementedError

    def tilted(self, values: Sequence[Any]) -> Any:
        """k . values"""
        return sum(self.k[axis] * value for axis, value in enumerate(values) if value is not None)

    def summarise(self, exit_rate: Array, excess: Any, flows: Sequence[Any], detail: Any) -> Survey:
        """A survey from the tilted exit rate and its excess over the original one."""
        # Zero times an infinite rate is NaN, and cheaper than a test.
        potential = excess + 0 * (exit_rate + excess) + self.tilted(flows)
        if not self.problem.selects:
            return Survey(exit_rate, 0 * potential, [potential] * len(flows), detail)
        return Survey(exit_rate, potential, flows, detail)


def poison_negative(rates: Array) -> Array:
    """NaN for a negative rate, so that it shows in every sum."""
    return jnp.where(rates < 0, jnp.nan, rates)
