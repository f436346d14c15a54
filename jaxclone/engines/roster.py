"""Clones stored row by row, for engines that change one at a time and in place."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone.base.streams import Draw
from jaxclone.base.trees import Array, PyTree
from jaxclone.dynamics.protocol import Dynamics, Survey


class Roster(NamedTuple):
    """Every field has one row for each clone, and a copy of a clone takes them all."""

    states: PyTree
    exit_rate: Array
    potential: Array
    flows: Array
    gains: Array
    parents: Array

    def row(self, index: Array) -> "Roster":
        return jax.tree.map(lambda leaf: get(leaf, index), self)

    def with_row(self, index: Array, row: "Roster") -> "Roster":
        return jax.tree.map(lambda leaf, value: put(leaf, index, value), self, row)


def before_writing(read: Callable[[], Any], place: Array) -> Any:
    """``read()``, finished before any write that uses it. Else XLA copies the arrays to be safe.

    Nothing moves out of a branch. This one is always taken, as a ``place`` is never negative.
    """
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(read))
    return lax.cond(place >= 0, read, lambda: blank)


def get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _summary(survey: Survey) -> tuple[Array, Array, Array]:
    zeros = jnp.zeros_like(survey.exit_rate)
    flows = jnp.stack([zeros if flow is None else zeros + flow for flow in survey.flows], axis=-1)
    return survey.exit_rate, survey.potential, flows


def enrol(dynamics: Dynamics, clones: PyTree, parents: Array) -> Roster:
    working = dynamics.begin(clones)
    exit_rate, potential, flows = _summary(dynamics.survey(working))
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, dynamics.working_axis, 0), working)
    return Roster(states, exit_rate, potential, flows, jnp.zeros_like(flows), parents)


def discharge(dynamics: Dynamics, roster: Roster) -> PyTree:
    axis = dynamics.working_axis
    return dynamics.end(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), roster.states))


def mutate(dynamics: Dynamics, row: Roster, words: Array, active: Array) -> tuple[Roster, Array]:
    """One clone after one jump, if it is active, and the logarithm of that jump's weight."""
    lane = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, dynamics.working_axis), row.states)
    event = dynamics.choose(dynamics.survey(lane), Draw(words[:1], words[1:]))
    jump = dynamics.jump(lane, event, active[None])
    summary = (value[0] for value in _summary(dynamics.survey(jump.clones)))
    gains = row.gains + jnp.stack([gain[0] for gain in jump.gains])
    states = jax.tree.map(lambda leaf: leaf.squeeze(dynamics.working_axis), jump.clones)
    moved = Roster(states, *summary, gains, row.parents)  # type: ignore[call-arg]
    return moved, jump.log_weight[0] if dynamics.weighted else jnp.zeros(())
