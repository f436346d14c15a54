"""Paths for a tail probability: each ends as its sum of U and the log of its weight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone.base import compensated, streams
from jaxclone.base.pytrees import Array, PyTree, take
from jaxclone.eigenfunctions import twisted


class Paths(NamedTuple):
    """Compensated pairs, shaped (2, paths); and what shows whether the system was sound."""

    sums: Array
    log_weights: Array
    largest: Array  # the largest |U| met
    first_path: PyTree
    log_lambda: Array
    own_density: Array


def _begin(operator: twisted.Operator, seed: Array, start: PyTree, paths: int) -> PyTree:
    if start is None:
        return jax.vmap(operator.chain.start)(streams.as_key(streams.derive(seed, 0, paths)))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (paths, *leaf.shape)), start)


def _walk(
    operator: twisted.Operator, move: Any, points: PyTree, along: PyTree, paths: int
) -> tuple[Array, Array, Array, PyTree]:
    def step(carried: Any, given: Any) -> Any:
        points, sums, log_weights = carried
        points, log_factors = move(points, *given)
        values = operator.values(points)
        moved = points, compensated.add(sums, values), compensated.add(log_weights, log_factors)
        return moved, (jnp.max(jnp.abs(values)), take(points, 0))

    zeros = jnp.zeros((2, paths))
    (_, sums, log_weights), (largest, path) = lax.scan(step, (points, zeros, zeros), along)
    return sums, log_weights, jnp.max(largest), path


def plain(
    operator: twisted.Operator,
    tilt: Array,
    seed: Array,
    start: PyTree,
    *,
    clones: int,
    steps: int,
    paths: int,
) -> Paths:
    seeds = streams.derive(seed, 0, 2)

    def move(points: PyTree, time: Array) -> tuple[PyTree, Array]:
        keys = streams.as_key(streams.derive(seeds[1], time, paths))
        return jax.vmap(operator.chain.draw)(keys, points), jnp.zeros(paths)

    walked = _walk(
        operator, move, _begin(operator, seeds[0], start, paths), (jnp.arange(steps),), paths
    )
    return Paths(*walked, jnp.zeros(1), jnp.zeros(()))


def conditional(
    operator: twisted.Operator,
    tilt: Array,
    seed: Array,
    start: PyTree,
    *,
    clones: int,
    steps: int,
    paths: int,
) -> Paths:
    """Proposition 4 of Whiteley and Kantas, with particles that begin where the paths do.

    The weight of a step to the particle z is lambda_p sum_j m(x, z_j) c_j / h_{p+1}(z), and the
    product of these is their (48).
    """
    seeds = streams.derive(seed, 0, 3)
    system = twisted.build(operator, tilt, seeds[2], start, clones=clones, discard=0, steps=steps)

    def move(
        points: PyTree, time: Array, targets: PyTree, log_h: Array, log_c: Array, log_lambda: Array
    ) -> Any:
        words = streams.derive(seeds[1], time, paths)
        chosen, log_total = twisted.twisted_step(operator, targets, log_c, points, words)
        log_factors = jnp.where(
            log_total == -jnp.inf, log_total, log_lambda + log_total - log_h[chosen]
        )
        return take(targets, chosen), log_factors

    along = (
        jnp.arange(steps),
        *take((system.states, system.log_h), slice(1, None)),
        system.log_c,
        system.log_lambda,
    )
    walked = _walk(operator, move, _begin(operator, seeds[0], start, paths), along, paths)
    return Paths(*walked, system.log_lambda, system.own_density)
