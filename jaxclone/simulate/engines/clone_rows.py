"""Clones stored row by row, for engines that change one at a time and in place."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone._core.pytrees import Array, PyTree
from jaxclone._core.streams import Draw
from jaxclone.simulate.dynamics.protocol import Dynamics, TiltedRates


class CloneRows(NamedTuple):
    """Every field has one row for each clone, and a copy of a clone takes them all."""

    states: PyTree
    exit_rate: Array
    potential: Array
    per_time: Array
    increments: Array
    parents: Array

    def row(self, index: Array) -> "CloneRows":
        return jax.tree.map(lambda leaf: get(leaf, index), self)

    def with_row(self, index: Array, row: "CloneRows") -> "CloneRows":
        return jax.tree.map(lambda leaf, value: put(leaf, index, value), self, row)


def before_writing(read: Callable[[], PyTree], place: Array) -> PyTree:
    """Finish ``read()`` before any write that uses its result.

    Else XLA copies the arrays to be safe.

    Nothing moves out of a branch. This one is always taken, as a ``place`` is never negative.
    """
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(read))
    return lax.cond(place >= 0, read, lambda: blank)


def get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _summary(rates: TiltedRates) -> tuple[Array, Array, Array]:
    zeros = jnp.zeros_like(rates.exit_rate)
    per_time = jnp.stack([zeros if h is None else zeros + h for h in rates.per_time], axis=-1)
    return rates.exit_rate, rates.potential, per_time


def to_rows(dynamics: Dynamics, clones: PyTree, parents: Array) -> CloneRows:
    working = dynamics.begin(clones)
    exit_rate, potential, per_time = _summary(dynamics.tilted_rates(working))
    states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, dynamics.working_axis, 0), working)
    return CloneRows(states, exit_rate, potential, per_time, jnp.zeros_like(per_time), parents)


def from_rows(dynamics: Dynamics, rows: CloneRows) -> PyTree:
    axis = dynamics.working_axis
    return dynamics.end(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, axis), rows.states))


def mutate(
    dynamics: Dynamics, row: CloneRows, words: Array, active: Array
) -> tuple[CloneRows, Array]:
    """One clone after one jump, if it is active, and the logarithm of that jump's weight."""
    lane = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, dynamics.working_axis), row.states)
    event = dynamics.choose(dynamics.tilted_rates(lane), Draw(words[:1], words[1:]))
    jump = dynamics.jump(lane, event, active[None])
    summary = (value[0] for value in _summary(dynamics.tilted_rates(jump.clones)))
    increments = row.increments + jnp.stack([increment[0] for increment in jump.increments])
    states = jax.tree.map(lambda leaf: leaf.squeeze(dynamics.working_axis), jump.clones)
    moved = CloneRows._make([states, *summary, increments, row.parents])
    return moved, jump.log_weight[0] if dynamics.weighted else jnp.zeros(())
