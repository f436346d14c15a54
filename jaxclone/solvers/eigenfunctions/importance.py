"""Paths for a tail probability: each ends as its sum of U and the log of its weight."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone._core import compensated, streams
from jaxclone._core.pytrees import Array, PyTree, take
from jaxclone.solvers.eigenfunctions import passes, twisted
from jaxclone.solvers.eigenfunctions.operator import Operator


class Paths(NamedTuple):
    """Compensated pairs, shaped (2, paths); and what shows whether the passes were sound."""

    sums: Array
    log_weights: Array
    largest: Array  # the largest |U| met
    first_path: PyTree
    log_lambda: Array
    own_density: Array


def _walk(
    operator: Operator, move: Callable[..., PyTree], states: PyTree, along: PyTree, paths: int
) -> tuple[Array, Array, Array, PyTree]:
    def step(carried: PyTree, given: PyTree) -> PyTree:
        states, sums, log_weights = carried
        states, log_factors = move(states, *given)
        values = operator.values(states)
        moved = states, compensated.add(sums, values), compensated.add(log_weights, log_factors)
        return moved, (jnp.max(jnp.abs(values)), take(states, 0))

    zeros = jnp.zeros((2, paths))
    (_, sums, log_weights), (largest, path) = lax.scan(step, (states, zeros, zeros), along)
    return sums, log_weights, jnp.max(largest), path


def plain(
    operator: Operator,
    tilt: Array,
    seed: Array,
    start: PyTree,
    *,
    steps: int,
    paths: int,
    **_: object,
) -> Paths:
    seeds = streams.derive(seed, 0, 2)

    def move(states: PyTree, time: Array) -> tuple[PyTree, Array]:
        keys = passes.keys(seeds[1], time, paths)
        return jax.vmap(operator.chain.draw)(keys, states), jnp.zeros(paths)

    first = passes.starts(operator, seeds[0], start, paths)
    walked = _walk(operator, move, first, (jnp.arange(steps),), paths)
    return Paths(*walked, jnp.zeros(1), jnp.zeros(()))


def conditional(
    operator: Operator,
    tilt: Array,
    seed: Array,
    start: PyTree,
    *,
    clones: int,
    steps: int,
    paths: int,
) -> Paths:
    """Proposition 4 of Whiteley and Kantas, with clones that begin where the paths do.

    The weight of a step to the clone z is lambda_p sum_j m(x, z_j) c_j / h_{p+1}(z), and the
    product of these is their (48).
    """
    seeds = streams.derive(seed, 0, 3)
    made = passes.forward_and_back(operator, tilt, seeds[2], start, clones=clones, steps=steps)

    def move(
        states: PyTree, time: Array, targets: PyTree, log_h: Array, log_c: Array, log_lambda: Array
    ) -> PyTree:
        words = streams.derive(seeds[1], time, paths)
        chosen, log_total = twisted.twisted_step(operator, targets, log_c, states, words)
        log_factors = log_lambda + log_total - log_h[chosen]
        return take(targets, chosen), jnp.where(log_total == -jnp.inf, log_total, log_factors)

    later = take((made.states, made.log_h), slice(1, None))
    along = jnp.arange(steps), *later, made.log_c, made.log_lambda
    walked = _walk(operator, move, passes.starts(operator, seeds[0], start, paths), along, paths)
    return Paths(*walked, made.log_lambda, made.own_density)
